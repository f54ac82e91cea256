"""Numbers in the spellings of spreadsheets, Fortran and other countries."""

import re
from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from fracinv.arrays import Floats
from fracinv.errors import FracinvError
from fracinv.io.tables.units import split_unit

_NUMBER = re.compile(
    r"[+-]?(\d[\d.,'’ ]*|[.,]\d+)([edq][+-]?\d+|[+-]\d{3})?|[+-]?inf(inity)?", re.I
)
_MISSING = re.compile(r"|[+-]?nan|nat|n/?a|<na>|#n/a|#nv|null|none|missing|-{1,3}|[–—?.]", re.I)
_GROUPED = {
    mark: re.compile(rf"[+-]?[1-9]\d{{0,2}}([{group}'’ ]\d{{3}})+([{mark}]\d*)?")
    for mark, group in (".,", ",.")
}
_BARE_EXPONENT = re.compile(r"(?<=\d)(?=[+-]\d{3}$)")  # Fortran drops the letter from 1.0E-100.
_LIKE_A_NUMBER = re.compile(r"[<>~≤≥]?=? ?[+-]?[.,]?\d")
_CURE = "correct it or, if it marks a missing reading, pass it as missing= (--missing)"
_EXPONENTS = str.maketrans("dDqQ", "eeee")


def is_number(cell: str) -> bool:
    return len(cell) < 100 and _NUMBER.fullmatch(cell) is not None and _readings(cell) != {}


def is_quantity(cell: str) -> bool:
    """Tell a number, with or without a unit."""
    return is_number(cell) or is_number(split_unit(cell)[0])


def is_like_a_number(cell: str) -> bool:
    """Tell a cell that was meant as a value, such as ``<0.1``."""
    return _LIKE_A_NUMBER.match(cell) is not None


def is_missing(cell: str) -> bool:
    return _MISSING.fullmatch(cell) is not None


def _read(cell: str, mark: str) -> float | None:
    """Read a cell with the given decimal mark."""
    other = "," if mark == "." else "."
    if _GROUPED[mark].fullmatch(cell):
        cell = re.sub(rf"[{other}'’ ]", "", cell)
    if other not in cell and "_" not in cell:
        with suppress(ValueError):
            return float(_BARE_EXPONENT.sub("e", cell).translate(_EXPONENTS).replace(",", "."))
    return None


def _readings(cell: str) -> dict[str, float]:
    return {mark: value for mark in ".," if (value := _read(cell, mark)) is not None}


def decimal_marks(cells: Sequence[str]) -> set[str]:
    """Return the marks that these cells prove to be decimal: 0,5 does, and 1,234 does not."""
    readings = (_readings(cell) for cell in cells if len(cell) < 100)
    return {mark for each in readings if len(each) == 1 for mark in each}


def number_in_name(text: str, name: str, marks: set[str], decimal: str | None) -> float | None:
    """Read a number in a column's name.

    The mark in 1,000 is decimal where the table's `marks` agree. Only a `decimal` mark that the
    user has named makes it a separator of thousands, since names are often typed in another style.
    """
    readings = _readings(text)
    if len(set(readings.values())) < 2:
        return next(iter(readings.values()), None)
    if decimal:
        return readings[decimal]
    own = "," if "," in text else "."
    if (marks or {"."}) == {own}:
        return readings[own]
    raise FracinvError(
        f"The time in {name!r:.60} may be {readings['.']:g} or {readings[',']:g}; write it without "
        "a separator of thousands, or name the decimal mark with decimal= (--decimal)."
    )


def _plain_numbers(cells: Sequence[str], mark: str) -> Floats | None:
    """Read a column at once, if it has no words and no separators of thousands."""
    text = "\n".join(cells)
    if ("," if mark == "." else ".") not in text and "_" not in text:
        with suppress(ValueError):
            return np.fromiter(map(float, cells), float, len(cells))
        with suppress(ValueError):  # There are gaps, decimal commas or Fortran's exponents.
            plain = text.replace(",", ".").translate(_EXPONENTS).split("\n")
            return np.fromiter((float(cell or "nan") for cell in plain), float, len(cells))
    return None


def parse_column(
    cells: Sequence[str], lines: Sequence[int], label: str, marks: set[str], usual: str | None
) -> Floats:
    """Read a column; a missing value is NaN.

    A cell such as 1,234 follows the decimal `marks` that the table proves, or else the `usual` one.
    Without a usual one, the user has named the mark, and a cell with the other is no number.
    """
    mark = next(iter(marks)) if len(marks) == 1 else None if marks else usual
    if mark is not None and (plain := _plain_numbers(cells, mark)) is not None:
        return plain
    own = decimal_marks([cell.strip() for cell in cells])
    values = np.full(len(cells), np.nan)
    for row, raw in enumerate(cells):
        if is_missing(cell := raw.strip()):
            continue
        readings = _readings(cell) if len(cell) < 100 else {}
        readings = {own: value for own, value in readings.items() if usual or own == mark}
        if not readings:
            raise FracinvError(
                f"Line {lines[row]}, column {label}: {cell!r:.60} is not a number; {_CURE}."
            )
        # Reading a mark as a thousands separator needs proof from the column itself.
        chosen = next(iter(own)) if len(own) == 1 else mark if mark and mark in cell else None
        if len(set(readings.values())) > 1 and (chosen is None or len(own) > 1):
            raise FracinvError(
                f"Line {lines[row]}, column {label}: {cell!r} may be {readings['.']:g} or "
                f"{readings[',']:g}; name the decimal mark with decimal= (--decimal)."
            )
        values[row] = readings.get(chosen or ".", next(iter(readings.values())))
    return values
