"""What the name of a column says about it."""

import re
import unicodedata
from collections.abc import Callable, Iterable, Sequence

from fracinv.io.contents import VALID_POINTS
from fracinv.io.tables.numbers import number_in_name
from fracinv.io.tables.units import length_in, time_symbol, unit_in

_UNIT = re.compile(r"\s*(\[[^\[\]]*\]|\([^()]*\)|\s/.*|/\w+$|\sin\s.*|@.*)")
_LENGTH = r"([ _,-]*([mckµμun]?m|in|inch|ft|met(er|re)s?))?"
_PLACE = r"(coord(inate)?s?|koord(inate)?|pos(ition)?|loc(ation)?|points?|node|axis)"
_AXIS = re.compile(rf"({_PLACE}[ _.:-]*)?(?P<axis>[xyz])([ _.-]*{_PLACE})?{_LENGTH}")
_COMPONENT = re.compile(r"(points?|coord(inate)?s?)[ _:](?P<axis>[012])")
_TIME = re.compile(
    r"(t|((elapsed|relative|rel\.?|run|solution|flow|test)[ _-]?)?times?([ _]?(stamp|elapsed))?"
    r"|elapsed|zeit|temps|tiempo|x_value)"
    r"(?P<unit>[ _,-]+[^\W\d]+|(?<=time)(m?s|sec|min|h))?(\.\d+)?"
)
_SPAN = re.compile(r"(second|minute|hour|day|week|month|year)s?")
_REMARK = re.compile(
    r"(.*[ _.-])?(comment|remark|note|status|state|flag|quality|qc|unit|label|name|id|tag|type|kind"
    r"|operator|event|description|file|alarm|kommentar|bemerkung|einheit)s?( \d+)?"
    r"|(material|region|zone|group|part|boundary|site|location)s?"
    # A HOBO logger has a column for each of these events.
    r"|coupler (de|at)tached|host connect(ed)?|button (up|down)|started|stopped|(bad|good) battery"
)
_FLAG = re.compile(
    r"(?:^|[ _.:-])(?:status|flags?|quality|q[acf]|(?:in)?valid(?:ity)?|fault|bad|outlier)"
    r"(?=[ _.:-]|$)"
)
_GOOD = re.compile(r"ok(ay)?|good|valid|pass(ed)?|normal|gut|i\.? ?o\.?", re.I)
_BAD = re.compile(
    r"(sensor )?(bad\w*|fault|err(or)?|invalid|fail(ed|ure)?|suspect|reject(ed)?|fehler|not? ?ok)"
    r"([ _:-].*)?",
    re.I,
)
_DISTANCE = re.compile(r"length|distance|depth|position|radius")
_MOMENT = (
    r"(?P<number>(?:(?<=[=@])-)?\d[\d.,]*(?:e[+-]?\d+)?|[.,]\d+) ?"
    r"(?P<unit>\[\w+\]|\(\w+\)|[^\W\d]+)?"
)
_STATED = re.compile(
    r"(?:(?<![^\W_])(?:(?-i:t)|time|zeit)(?: ?[(\[](?P<ahead>\w+)[)\]])?\s*=\s*"
    rf"|^time(?: ?\(\w+\))?:\s*|@\s*){_MOMENT}"
    r"(?=$|[,;)\]]|\s+\w+=|\[\d+\]$)",
    re.I,
)
_BARE = re.compile(rf"(?:.*\b(?=t))?(?:t(?:ime)?\s*[=_:]?\s*)?{_MOMENT}", re.I)


def plain(name: str) -> str:
    """Drop the case and the unit."""
    return " ".join(_UNIT.sub("", name[:200]).lower().split())


def _called(pattern: str) -> Callable[[str], bool]:
    """Return a test of whether a name, in any case or unit, fits the pattern."""
    return lambda name: re.fullmatch(pattern, plain(name)) is not None


is_date = _called(
    r"(date|datum|fecha)([ _&-]*(and )?(time|zeit|uhrzeit))?(,.*| (gmt|utc).*)?|uhrzeit"
)
is_index = _called(
    r"|#|unnamed: ?\d+|column ?\d+|(vtkoriginal)?"
    r"(node|point|vertex|row|dof|knoten"
    r"|record|rec|scan|sample|line|(time )?step|iter(ation)?)?[ _.-]*"
    r"(ids?|index|idx|number|num|nbr|nr|no|tag|label|#)?\.?|[ijkn]"
)
is_sensor = _called(r"(sensor|probe|station|gauge|channel|name|id)[ _-]*(name|id|no|nr|number)?\.?")
is_value = _called(r"u|val(ue)?s?|readings?|(mess)?wert")
is_comment = _called(r"comments?|remarks?|notes?")
is_units = _called(r"(.*[ _])?(units?|einheit)([ _]label)?")
# The words in such a column say what each row measures.
is_kind = _called(
    r"quantity|variable|parameter|measurand|(sensor|probe|station|gauge|channel)[ _-]*(name|id)?"
)
# A logger records these of itself, such as its battery's voltage.
is_upkeep = _called(r"batt.*|.*[ _]batt.*|v_?batt?|ptemp.*|panel[ _]?t.*|supply.*|rssi")


def folded(name: str) -> str:
    """Drop what a slip of the hand changes in a sensor's name."""
    return " ".join(name.casefold().split()).rstrip(".")


def axis_of(name: str) -> int | None:
    if match := _AXIS.fullmatch(plain(name)):
        return "xyz".index(match["axis"])
    match = _COMPONENT.fullmatch(plain(name))
    return int(match["axis"]) if match else None


def is_time(name: str) -> bool:
    match = None if "@" in name else _TIME.fullmatch(plain(name))
    if match is None or unit_in(name) in ("°C", "°F", "K"):
        return False
    return not match["unit"] or bool(time_symbol(match["unit"].strip("_,-")))


def is_capital_t(name: str) -> bool:
    """Tell ``T`` or ``T (K)``, which is more often a temperature than the time."""
    return name.startswith("T") and re.match(r"t(?![a-z]{2})", plain(name)) is not None


def time_among(titles: Sequence[str]) -> str | None:
    """Return the name that is likeliest to be the time's, which is never T.

    ``time`` goes before ``t``, and before a unit that stands for the time, as ``hours`` does.
    """
    timed = [title for title in titles if is_time(title) and not is_capital_t(title)]
    spans = [title for title in titles if _SPAN.fullmatch(plain(title))]
    likely = [title for title in titles if title in timed or [title] == spans]
    return min(likely, key=lambda title: len(plain(title)) == 1 or title in spans, default=None)


def roles_of(titles: Sequence[str]) -> set[object]:
    """Return what the names stand for, among the coordinates, the time and the sensor."""
    roles: set[object] = {axis for axis in map(axis_of, titles) if axis is not None}
    roles |= {"time" for title in titles if is_time(title) or is_date(title)}
    return roles | {"sensor" for title in titles if is_sensor(title)}


def is_remark(name: str) -> bool:
    return _REMARK.fullmatch(plain(name)) is not None or is_sensor(name)


def is_validity(name: str) -> bool:
    return name.lower().replace(" ", "") == VALID_POINTS.lower()


def subject_of(name: str) -> str:
    """Return the ``A`` of ``A_status``, ``QC A`` or ``A unit``; nothing if that is any reading."""
    subject = re.sub(
        r"\b(units?|sensor|data|code)\b|_(unit|code)s?$", "", _FLAG.sub("", plain(name))
    )
    return subject.strip(" _.:-")


def is_flag(name: str) -> bool:
    return _FLAG.search(plain(name)) is not None or is_validity(name)


def says_good(flag: str) -> bool:
    return _GOOD.fullmatch(flag) is not None


def says_bad(flag: str) -> bool:
    return _BAD.fullmatch(flag) is not None


def is_distance(name: str) -> bool:
    return _DISTANCE.fullmatch(plain(name)) is not None or bool(length_in(name))


def matcher(titles: Sequence[str]) -> Callable[[str], list[int]]:
    """Return a search for the titles that a name means: as it is, in any case, or without unit."""

    def indexed(spellings: Iterable[str]) -> dict[str, list[int]]:
        places: dict[str, list[int]] = {}
        for place, spelling in enumerate(spellings):
            places.setdefault(" ".join(spelling.split()), []).append(place)
        return places

    stems = [re.split(r"[(\[@]|, ", title)[0] for title in titles]
    timeless = [title.partition("@")[0] for title in titles]
    spellings = (titles, timeless, map(str.lower, titles), stems, map(plain, titles))
    indices = [*map(indexed, spellings), indexed(map(str.lower, stems))]

    def matching(name: str) -> list[int]:
        wanted = " ".join(unicodedata.normalize("NFC", str(name)).split())
        # The brackets of Tc(1) and what follows an @ tell columns apart, unlike a unit.
        bare = wanted.lower() if re.search(r"[(\[]\s*[-+.\d]|@|:", wanted) else plain(wanted)
        keys = (wanted, wanted, wanted.lower(), wanted, bare, bare)
        return next(filter(None, map(dict.get, indices, keys)), [])

    return matching


def moment_in(name: str, *, bare: bool = True) -> tuple[str, str | None] | None:
    """Return the number and the unit of the time in a name such as ``u (m) @ t=0,2 s``.

    A `bare` number such as ``0.2`` or ``t0.2`` counts too.
    """
    text = name[:200].strip()
    match = _STATED.search(text) or (
        _STATED.search(text.lower()) or _BARE.fullmatch(text) if bare else None
    )
    if match is None:
        return None
    unit = match["unit"] or match.groupdict().get("ahead")
    if unit and not time_symbol(unit):
        return None
    return match["number"].rstrip(","), unit and time_symbol(unit)


def time_in(name: str, *, bare: bool = True) -> float | None:
    """Return the time in a name that has no table around it."""
    moment = moment_in(name, bare=bare)
    return None if moment is None else number_in_name(moment[0], name, set(), None)
