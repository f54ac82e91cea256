"""What stands for a missing reading: the user's marks, those of loggers, and columns of flags."""

from collections.abc import Iterable
from itertools import compress
from typing import TypeAlias

import numpy as np

from fracinv.arrays import Floats, Mask, as_number
from fracinv.errors import FracinvError, listing, warn
from fracinv.io.tables import names
from fracinv.io.tables.numbers import is_number
from fracinv.io.tables.table import Table

Marks: TypeAlias = float | str | Iterable[float | str]

# Marks are rows of nines, the ends of the integers' ranges, and a few numbers that are customary.
_NINES = [
    (10**digits - 1) / 10**decimals for digits in range(3, 8) for decimals in range(digits - 2)
]
_INTEGER_ENDS = [-32768, -32767, 32767, 65535, -(2**31), 2**31 - 1, 2**32 - 1]
_SURE = [*(-nines for nines in _NINES), *_INTEGER_ENDS, -999.25, -7999, -6999, -888.88]
# These are marks for some and readings for others.
_DOUBTFUL = [*_NINES, -99, -99.9, -99.99, -888, -8888, 6999, 7999, -327.68, 3276.7, 6553.5, 1e20]
# Beyond this size lie the marks of floating-point formats, and a file has only a few of those.
_HUGE = 1e29
_MOST_HUGE = 3
# A mark stands out if no reading comes within this share of its size.
_REACH = 0.5


class Gaps:
    """Turns marks into NaN. `words` are the user's marks that are no numbers."""

    def __init__(self, missing: Marks) -> None:
        is_list = isinstance(missing, Iterable) and not isinstance(missing, str)
        marks = list(missing) if is_list else [missing]  # type: ignore[arg-type]
        texts = [str(mark).strip() for mark in marks if isinstance(mark, str | float)]
        self.words = frozenset(text.lower() for text in texts if not _is_finite(text))
        given = [str(mark).replace(",", ".") if isinstance(mark, str) else mark for mark in marks]
        self._numbers = [
            as_number(float(mark) if isinstance(mark, str) else mark, "A mark in missing")
            for mark in given
            if _is_finite(str(mark)) or not isinstance(mark, str | float)
        ]
        self.are_expected = bool(marks)

    def cleared(self, values: Floats, label: str) -> Floats:
        """Return the readings with NaN for each mark, and warn of marks that were not named."""
        values = np.array(values, dtype=float)
        values[_among(values, self._numbers)] = np.nan
        is_huge = np.isfinite(values) & (np.abs(values) > _HUGE)
        is_sure = _among(values, _SURE) | (is_huge & (len(set(values[is_huge])) <= _MOST_HUGE))
        is_doubtful = _among(values, [] if "nan" in self.words else _DOUBTFUL)
        others = values[np.isfinite(values) & ~is_sure & ~is_doubtful]
        for mark in np.unique(values[is_sure | is_doubtful]):
            places = values == mark
            subject = f"{label} holds {mark:.10g} {places.sum()} time(s)"
            cure = f"missing={mark:.10g}"
            if (np.abs(others - mark) <= _REACH * abs(mark)).any():
                if is_sure[places].all() and not others.min() < mark < others.max():
                    warn([f"{subject}, which is taken as a reading; if not, pass {cure}."])
            elif is_sure[places].all():
                values[places] = np.nan
                warn([f"{subject}, which is taken as missing; {cure} confirms it."])
            else:
                raise FracinvError(
                    f"{subject}, far from the other readings. If that marks a missing one, pass "
                    f"{cure} (--missing); if it is a reading, pass missing='nan'."
                )
        return values

    def column(self, table: Table, column: int) -> Floats:
        """Return a column of readings."""
        values = np.where(flagged(table, column), np.nan, table.numbers(column))
        values = self.cleared(values, f"Column {table.label(column)}")
        if np.isinf(values).any():
            raise FracinvError(
                f"{table.place(int(np.isinf(values).argmax()), column)} is infinite; correct it "
                "or, if it marks a missing reading, pass it as missing= (--missing)."
            )
        return values


def flagged(table: Table, column: int) -> Mask:
    """Mark the rows in which another column disowns this one's reading."""
    is_bad = np.zeros(len(table.lines), bool)
    for flag in (k for k in table.flags if table.bears(k, column)):
        own = table.says_bad(flag)
        _check_meaning(table, flag, own)
        is_bad |= invalid(own, f"Column {table.label(flag)}")
    return is_bad


def _check_meaning(table: Table, flag: int, is_bad: Mask) -> None:
    """Refuse flags that change and may mean either, until the user has said which are bad."""
    title = table.name(flag)
    is_about_others = names.is_flag(title) and names.subject_of(title) and not table.subjects[flag]
    words = set(map(str.strip, table.columns[flag]))
    is_told = any(own.startswith(f"{title.lower()}=") for own in table.missing)
    is_told |= any(word.lower() in table.missing for word in words)
    if (
        is_told
        or is_about_others
        or len(words) == 1
        or names.is_comment(title)
        or names.is_validity(title)
    ):
        return
    rest = set(map(str.strip, compress(table.columns[flag], ~is_bad))) - {""}
    if unknown := sorted(word for word in rest if not names.says_good(word)):
        raise FracinvError(
            f"Column {table.label(flag)} flags readings as {listing(unknown, 8)}. Name the flags "
            f"of bad ones, as in missing={title + '=FLAG'!r} (--missing), or none by "
            f"{title + '='!r}; or leave the column out with columns=."
        )


def _is_finite(text: str) -> bool:
    try:
        return is_number(text) and bool(np.isfinite(float(text.replace(",", "."))))
    except ValueError:
        return False


def _among(values: Floats, marks: list[float]) -> Mask:
    """Find marks, also after they went through single precision."""
    with np.errstate(over="ignore"):
        single = np.array(marks, np.float32)
    return np.isin(values, [*marks, *single[np.isfinite(single)].tolist()])


def invalid(is_bad: Mask, source: str) -> Mask:
    """Pass on what the file itself rules out, with a warning."""
    if is_bad.any():
        warn([f"{source} marks {is_bad.sum()} point(s) as invalid, which are taken as missing."])
    return is_bad
