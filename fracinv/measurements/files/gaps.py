"""The marks that stand for a missing reading: the user's, and those that loggers use."""

from collections.abc import Iterable
from typing import TypeAlias

import numpy as np

from fracinv.arrays import Floats, Mask, as_number
from fracinv.errors import FracinvError, warn
from fracinv.io.tables.names import VALIDITY
from fracinv.io.tables.numbers import is_number
from fracinv.io.tables.table import Table

Marks: TypeAlias = float | str | Iterable[float | str]

# After the rows of nines come the marks of well logs, of Campbell's and Onset's loggers, of an
# overloaded instrument, of NetCDF, and of OpenFOAM's probes outside the mesh.
_SENTINELS = (
    *(-9999, -9999.9, -9999.99, -99999, -999999),
    *(-999.25, -7999, -6999, -888.88, 9.9e37, -9.9e37, 9.91e37, 9.96921e36, -1e300, -1.79769e307),
)
# These are marks for some and readings for others.
_SUSPECTS = (-999, -999.9, -999.99, 999.9, 9999, 99999)
# A mark that went through single precision differs by this share.
_SINGLE = 1e-7
# A usual mark is taken for one only where no reading reaches this share of it.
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
        for mark in self._numbers:
            values[_equal(values, mark)] = np.nan
        large = np.unique(values[np.abs(values) > min(map(abs, _SENTINELS)) - 1])
        found = {m: _equal(values, m) for m in (*_SENTINELS, *_SUSPECTS) if _equal(large, m).any()}
        others = values[~np.any([np.isnan(values), *found.values()], axis=0)]
        for mark, places in found.items():
            stands_out = not (others / mark > _REACH).any()
            subject = f"{label} holds {mark:g} {places.sum()} time(s)"
            if stands_out and mark in _SENTINELS:
                values[places] = np.nan
                warn([f"{subject}, which is taken as missing; missing={mark:g} confirms it."])
            elif stands_out or mark == _SENTINELS[0]:
                warn([f"{subject}, which is taken as a reading; if not, pass missing={mark:g}."])
        return values

    def column(self, table: Table, column: int) -> Floats:
        """Return a column of readings."""
        values = self.cleared(table.numbers(column), f"Column {table.label(column)}")
        if (mask := invalid_rows(table)) is not None:
            values[mask] = np.nan
        if np.isinf(values).any():
            raise FracinvError(
                f"{table.place(int(np.isinf(values).argmax()), column)} is infinite; correct it "
                "or, if it marks a missing reading, pass it as missing= (--missing)."
            )
        return values


def _is_finite(text: str) -> bool:
    try:
        return is_number(text) and bool(np.isfinite(float(text.replace(",", "."))))
    except ValueError:
        return False


def _equal(values: Floats, mark: float) -> Mask:
    with np.errstate(over="ignore"):
        return np.asarray(np.abs(values - mark) <= _SINGLE * abs(mark))


def invalid(validity: Floats) -> Mask:
    """Mark the points that ParaView's mask rules out, with a warning."""
    if count := (validity == 0).sum():
        warn([f"{VALIDITY} marks {count} point(s) as invalid, which are taken as missing."])
    return np.asarray(validity == 0)


def invalid_rows(table: Table) -> Mask | None:
    return None if table.validity is None else invalid(table.numbers(table.validity))
