"""Boundary conditions on the command line, such as ``robin:5:20`` or ``neumann:x@exp(-t)``."""

from collections.abc import Iterator
from typing import Any

from fracinv.cli.inputs import STEPS, Inputs, file_and_name, looks_like_a_file, names_a_file
from fracinv.errors import FracinvError
from fracinv.formulas.formula import is_formula, names_in, refusal

FORMS = "dirichlet[:VALUE], neumann[:FLUX] or robin:COEFFICIENT[:AMBIENT]"


def condition_of(text: str, inputs: Inputs) -> dict[str, Any]:
    word, colon, rest = text.partition(":")
    kind = word.strip().lower()
    if kind in ("dirichlet", "neumann") and _has_one_part(rest):
        key = "value" if kind == "dirichlet" else "flux"
        return {"type": kind.title(), **_value(key, rest if colon else "0", inputs)}
    if kind == "robin" and colon:
        first, second = _robin_parts(rest)
        if _has_one_part(second):
            coefficient = inputs.coefficient(first, "Robin coefficient")
            return {"type": "Robin", "coefficient": coefficient} | _value("ambient", second, inputs)
    raise FracinvError(f"Cannot read the condition {text!r:.60}; write {FORMS}.")


def _splits(text: str, mark: str) -> Iterator[tuple[str, str]]:
    """Yield the ways to cut a text at a mark, which names of files and columns may hold too."""
    return ((text[:k], text[k + 1 :]) for k, letter in enumerate(text) if letter == mark)


def _has_one_part(text: str) -> bool:
    """Tell whether each colon in a value belongs to a file."""
    return all(
        ":" not in part or looks_like_a_file(part) or part.startswith(STEPS)
        for part in _value_parts(text)
    )


def _value_parts(text: str) -> tuple[str, ...]:
    """Split VALUE@PROFILE. In ``data.vtu:u@0.2`` the mark is part of the field's name."""
    for value, profile in _splits(text, "@"):
        if is_formula(value):
            return value, profile
        if names_a_file(value) and (_is_profile(profile) or not file_and_name(value)[1]):
            return value, profile
    return (text,)


def _is_profile(text: str) -> bool:
    if is_formula(text):
        return "t" in names_in(text)
    bare = text.removeprefix(STEPS)
    return names_a_file(bare) or ("@" not in bare and looks_like_a_file(bare))


def _robin_parts(text: str) -> tuple[str, str]:
    """Split COEFFICIENT[:AMBIENT]. What follows a file is its column, unless it is a value."""
    # A file that exists settles the cut before one that was merely meant.
    for is_file in (names_a_file, looks_like_a_file):
        for coefficient, ambient in _splits(text, ":"):
            value = _value_parts(ambient)[0].removeprefix(STEPS)
            if names_a_file(coefficient) and (is_formula(value) or is_file(value)):
                return coefficient, ambient
    coefficient, colon, ambient = text.partition(":")
    if is_formula(coefficient) or not names_a_file(text):
        return coefficient, ambient if colon else "0"
    return text, "0"


def _value(key: str, text: str, inputs: Inputs) -> dict[str, Any]:
    """Return the field, under this `key`, and any profile of VALUE, PROFILE or VALUE@PROFILE."""
    value, *profile = _value_parts(text)
    names = set() if looks_like_a_file(value) else names_in(value)
    if "u" in names:
        raise refusal(
            value,
            "depends on the solution u, which is not supported; a flux h*(ambient - u) is "
            "robin:COEFFICIENT:AMBIENT",
        )
    if "t" in names and names & set("xyz"):
        raise refusal(
            value,
            "depends on both the position and the time, but a condition is a field times a "
            "profile; write it as VALUE@PROFILE, like x@exp(-t)",
        )
    is_profile = "t" in names or inputs.is_log(value)
    if profile and is_profile:
        raise FracinvError(
            f"In {text!r:.60}, what stands before @ depends on time; write VALUE@PROFILE."
        )
    if profile:
        return {key: inputs.in_space(value), "profile": inputs.profile(profile[0])}
    if is_profile is None:
        raise FracinvError(
            f"{file_and_name(value)[0]} may be a log in time or a field; name its columns time or "
            f"x, y, z in a header, or for a log write 1@{value}."
        )
    if is_profile:
        return {key: 1.0, "profile": inputs.profile(value)}
    return {key: inputs.in_space(value)}
