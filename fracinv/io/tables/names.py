"""What the name of a column says about it."""

import re

_UNIT = re.compile(r"\s*(\[[^\[\]]*\]|\([^()]*\)|\s/.*|/\w+$|\sin\s.*|@.*)")
_LENGTH = r"([ _,-]*([mckµμun]?m|in|inch|ft|met(er|re)s?))?"
_PLACE = r"(coord(inate)?s?|koord(inate)?|pos(ition)?|loc(ation)?|points?|node|axis)"
_AXIS = re.compile(rf"({_PLACE}[ _.:-]*)?(?P<axis>[xyz])([ _.-]*{_PLACE})?{_LENGTH}")
_COMPONENT = re.compile(r"(points?|coord(inate)?s?)[ _:](?P<axis>[012])")
_TIME = re.compile(r"(t|times?|zeit|temps|tiempo)([ _,-]*(m?s|sec|seconds|min|h))?")
_INDEX = re.compile(
    r"|#|unnamed: ?\d+|column ?\d+|(vtkoriginal)?(node|point|vertex|row|dof|knoten)?[ _.-]*"
    r"(ids?|index|idx|number|num|nr|no|tag|label|#)?\.?|[ijkn]"
)


def plain(name: str) -> str:
    """Drop the case and the unit."""
    return " ".join(_UNIT.sub("", name[:200]).lower().split())


def axis_of(name: str) -> int | None:
    if match := _AXIS.fullmatch(plain(name)):
        return "xyz".index(match["axis"])
    match = _COMPONENT.fullmatch(plain(name))
    return int(match["axis"]) if match else None


def is_time(name: str) -> bool:
    return _TIME.fullmatch(plain(name)) is not None


def is_index(name: str) -> bool:
    return _INDEX.fullmatch(plain(name)) is not None


def time_in(name: str) -> float | None:
    """Return the time in a name such as ``0.2``, ``t=0,2 s`` or ``u (m) @ t=0.2``."""
    number = r"(\d+(?:[.,]\d*)?(?:e[+-]?\d+)?|[.,]\d+)"
    pattern = rf"(?:.*@\s*|.*\b(?=t))?(?:t(?:ime)?\s*[=_:]?\s*)?{number}\s*(?:s|\[s\]|\(s\))?"
    match = re.fullmatch(pattern, name[:200].strip().lower())
    return float(match[1].replace(",", ".")) if match else None
