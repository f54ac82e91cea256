"""The times of a table's rows: numbers as they stand, or time stamps counted from a start."""

import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from datetime import date, time
from typing import TypeAlias

import numpy as np

from fracinv.arrays import Floats, as_number
from fracinv.errors import FracinvError, listing, warn
from fracinv.io.tables import names, stamps, units
from fracinv.io.tables.dialect import cells_of
from fracinv.io.tables.stamps import DAY, Stamp
from fracinv.io.tables.table import Table
from fracinv.measurements.files.columns import complete_column
from fracinv.measurements.files.stamp_columns import (
    LIKE,
    TimeColumns,
    grouped,
    minutes_and_seconds,
    spelled_out,
    stamps_in,
)

Start: TypeAlias = str | float | date | time | np.datetime64 | None

# A "timestamp" beyond this counts the seconds since 1970, not those of an experiment.
_EPOCH_SIZE = 1e8
# A spreadsheet counts more days than this for any date since 1955.
_SERIAL_SIZE = 2e4
_HOUR = 3600.0


@dataclass(frozen=True)
class Times:
    """Times, and their `unit` where it is known."""

    values: Floats
    unit: str | None


def _parsed(start: Start) -> Stamp | float | None:
    if start is None:
        return None
    if isinstance(start, np.datetime64):
        start = str(start.astype("datetime64[ns]"))
    text = start.isoformat() if isinstance(start, date | time) else start
    if not isinstance(text, str):
        return as_number(text, "start")
    stamp = stamps.stamp_of(text.strip())
    if stamp and (stamp.date is None or list(stamps.readings_of(stamp.date)) == ["ymd"]):
        return stamp
    try:
        return as_number(float(text), "start")
    except ValueError:
        raise FracinvError(
            f"start must be a moment with the year first, {LIKE}, or a number; got {text!r:.60}."
        ) from None


class Clock:
    """Counts times from `start`, in `unit`. Without one, numbers keep theirs and stamps give s."""

    def __init__(self, start: Start, unit: str | None, date_order: str | None) -> None:
        self._start = _parsed(start)
        self._unit = None if unit is None else units.time_symbol(str(unit))
        self._order = date_order
        if unit is not None and self._unit is None:
            raise FracinvError(f"time_unit must be one of {listing(units.SECONDS)}, not {unit!r}.")
        if date_order not in (None, *stamps.ORDERS):
            raise FracinvError(
                f"date_order must be one of {listing(stamps.ORDERS)}, not {date_order!r}."
            )

    def columns(self, table: Table, taken: Collection[int] = ()) -> list[TimeColumns]:
        """Return the columns of the time. There are several where each sensor has its own."""
        free = [k for k in range(len(table.columns)) if k not in taken]
        stamped = [k for k in free if table.holds_stamps(k)]
        titles = {k: table.name(k) for k in free if k not in stamped}
        best = names.time_among(list(titles.values()))
        if stamped and (best is None or isinstance(self._start, Stamp)):
            return grouped(table, stamped, free)
        if best is None:
            # A unit may stand for the time, as in "hours", and at last even a capital T.
            spans = [t for t in titles.values() if _is_span(t)]
            rest = [t for t in titles.values() if names.is_time(t)]
            best = spans[0] if len(spans) == 1 else next(iter(rest), None)
        if best is None:
            return []
        return [(k,) for k, title in titles.items() if _stem(title) == _stem(best)]

    def times(self, table: Table, columns: TimeColumns, *, in_order: bool = True) -> Times:
        """Read the time of each row. Rows `in_order` may pass midnight without a date."""
        column = columns[0]
        if (seconds := minutes_and_seconds(table, column)) is not None:
            return self.counted(seconds, "s")
        if spelled := spelled_out(table, column, bare_dates=isinstance(self._start, Stamp)):
            return self.times(spelled, (0,), in_order=in_order)
        if table.holds_stamps(column):
            return self._converted(self._seconds(table, columns, in_order), "s")
        values = complete_column(table, column) if table.sample(column) else _evenly(table, column)
        title = table.name(column)
        if self._start is None and "stamp" in title.lower() and values.min() > _EPOCH_SIZE:
            raise FracinvError(
                f"Column {table.label(column)} counts from an epoch; pass its value at t = 0, "
                f"perhaps {values.min():.0f}, as start= (--start)."
            )
        unit = _unit_of(table, column)
        if self._unit and unit is None and re.search(r"[(\[]\s*[^\W\d]", title):
            known = listing(units.SECONDS)
            warn([f"The unit in {title!r} is none of {known}, so the times are not converted."])
        return self.counted(values, unit)

    def counted(self, values: Floats, unit: str | None) -> Times:
        """Take numbers in the file's `unit` to times."""
        if isinstance(self._start, Stamp):
            if values.min() > _SERIAL_SIZE:
                raise FracinvError(
                    f"The times begin at {values.min():.12g}, so they may be dates as numbers; "
                    "save them as dates, or give start as such a number."
                )
            warn(["The times are numbers, which are taken as they stand; start has no effect."])
        return self._converted(
            values - (self._start if isinstance(self._start, float) else 0), unit
        )

    def _converted(self, values: Floats, unit: str | None) -> Times:
        if unit is None or self._unit is None:
            return Times(values, unit)
        return Times(values * units.SECONDS[unit] / units.SECONDS[self._unit], self._unit)

    def _seconds(self, table: Table, columns: TimeColumns, in_order: bool) -> Floats:
        """Return the seconds from the start to each stamp."""
        rows = stamps_in(table, columns)
        clocks = np.array([stamp.clock or 0.0 for stamp in rows])
        if rows[0].is_duration:
            return clocks - (self._start if isinstance(self._start, float) else 0)
        start = self._start
        if not isinstance(start, Stamp) or (rows[0].date and not start.date):
            first = " ".join(table.columns[k][0].strip() for k in columns)
            like = LIKE if rows[0].date else "such as '09:00:00', or '0:00:00' for elapsed times"
            raise FracinvError(
                f"Column {table.label(columns[0])} holds time stamps from {first!r} on; name the "
                f"moment of t = 0 with start= (--start), {like}."
            )
        title = table.name(columns[0])
        seconds = clocks - (start.clock or 0.0) - _zone_shifts(rows, start, title)
        if in_order and _wraps_at_one(clocks, rows):
            doubt = (
                "The clock times fall back by hours and never reach 13:00. They are read on a "
                "24-hour clock; if the logger's has 12 hours, add AM and PM."
            )
            warn([doubt])
        if rows[0].date is None:
            if start.clock and seconds[0] > DAY / 2:
                raise FracinvError("The clock times may begin the day before start; add dates.")
            seconds += DAY * _midnights(seconds, in_order)
            if seconds[0] < -DAY / 2 and seconds.max() < 0:
                raise FracinvError("The clock times may begin the day after start; add dates.")
            return seconds
        origin = stamps.readings_of(start.date)["ymd"]
        dates = list(dict.fromkeys(str(stamp.date) for stamp in rows))
        days = stamps.calendar(dates, origin, self._order or _order_in(title))
        return seconds + DAY * np.array([(days[str(stamp.date)] - origin).days for stamp in rows])


def _is_span(title: str) -> bool:
    word = names.plain(title)
    return word.removesuffix("s") in ("second", "minute", "hour", "day", "week", "month", "year")


def _stem(title: str) -> str:
    """Drop the unit, and the number with which pandas tells equal names apart."""
    return "T" * names.is_capital_t(title) + re.sub(r"\.\d+$", "", names.plain(title))


def _order_in(title: str) -> str | None:
    """Return the order that a name such as ``Date (dd/mm/yyyy)`` states."""
    match = re.search(r"\b([dmy])\1+[-/.]([dmy])\2+[-/.]([dmy])\3+", title.lower())
    order = "".join(match.groups()) if match else None
    return order if order in stamps.ORDERS else None


def _zone_shifts(rows: Sequence[Stamp], start: Stamp, title: str) -> Floats:
    """Return how far each stamp's zone is ahead of the start's. One without is on their clock."""
    named = re.search(r"\b(?:GMT|UTC)(?: ?[+-]\d\d?(?::?\d\d)?)?", title)
    default = stamps.zone_offset(named[0]) if named else None
    zones = [default if stamp.zone is None else stamp.zone for stamp in rows]
    if start.zone is None:
        if len(set(zones)) > 1:
            raise FracinvError("The stamps change their zone; give start one too, as in +01:00.")
        return np.zeros(len(rows))
    if zones[0] is None:
        raise FracinvError("The stamps state no zone; give start without one, by their clock.")
    return np.array(zones, dtype=float) - start.zone


def _wraps_at_one(clocks: Floats, rows: Sequence[Stamp]) -> bool:
    """Tell a log that runs forward but for a long step back within a day, as from 12:59 to 1:00."""
    if clocks.min() < _HOUR or clocks.max() >= 13 * _HOUR:
        return False
    dates = np.array([str(stamp.date) for stamp in rows])
    steps = np.diff(clocks)[dates[1:] == dates[:-1]]
    back = steps[steps < 0]
    return 0 < len(back) <= len(steps) / 2 and bool((back < -6 * _HOUR).all())


def _midnights(seconds: Floats, in_order: bool) -> Floats:
    """Count the midnights before each row of a log without dates."""
    steps = np.diff(seconds)
    passes = steps < -DAY / 2
    is_ascending = in_order and (steps[~passes] >= 0).all()
    is_descending = (steps < 0).sum() > (steps > 0).sum()
    if (passes.any() and not is_ascending) or (is_descending and (steps > DAY / 2).any()):
        raise FracinvError("The clock times jump by over 12 hours, perhaps at midnight; add dates.")
    return np.concatenate([[0], np.cumsum(passes)]).astype(float)


def _noted_rows(table: Table) -> list[list[str]]:
    return [cells_of(note, table.separator) or [""] for note in table.notes]


def _unit_of(table: Table, column: int) -> str | None:
    """Return the unit after the numbers, in the column's name, or in a line of units."""
    if unit := table.unit(column):
        if units.time_symbol(unit) is None:
            raise FracinvError(
                f"The times in column {table.label(column)} are in {unit!r}; use one of "
                f"{listing(units.SECONDS)}."
            )
        return units.time_symbol(unit)
    rows = [cells for cells in _noted_rows(table)[-2:] if len(cells) == len(table.columns)]
    noted = (units.time_symbol(cells[column]) for cells in rows)
    return units.time_unit_in(table.name(column)) or next(filter(None, noted), None)


def _evenly(table: Table, column: int) -> Floats:
    """Fill an empty column from the first time and the step above it, as LabVIEW leaves them."""
    noted = {cells[0]: set(cells[1:]) - {""} for cells in _noted_rows(table)}
    stated = [list(noted.get(key, ())) for key in ("X0", "Delta_X")]
    is_one_run = table.lines[-1] - table.lines[0] + 1 == len(table.lines)
    if not is_one_run or any(len(cells) != 1 for cells in stated):
        return complete_column(table, column)
    both = Table(["X0", "Delta_X"], stated, [0], decimal=min(table.marks, default=None))
    first, step = (complete_column(both, k)[0] for k in range(2))
    return first + step * np.arange(len(table.lines))


def check_one_unit(times: Sequence[Times]) -> None:
    """Refuse times that are to be joined, but state different units."""
    if len(found := sorted({own.unit for own in times if own.unit})) > 1:
        raise FracinvError(
            f"The times are in different units ({listing(found)}); name the one to convert them "
            "to with time_unit= (--time-unit)."
        )
