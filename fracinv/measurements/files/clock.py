"""The times of a table's rows: numbers as they stand, or time stamps counted from a start."""

import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from datetime import date, time
from typing import TypeAlias

import numpy as np

from fracinv.arrays import Floats, Indices, as_number
from fracinv.errors import FracinvError, listing, warn
from fracinv.io.tables import names, stamps, units
from fracinv.io.tables.dialect import cells_of
from fracinv.io.tables.stamps import DAY, Stamp
from fracinv.io.tables.table import Table
from fracinv.measurements.files.columns import complete_column
from fracinv.measurements.files.stamp_columns import (
    TimeColumns,
    by_format,
    grouped,
    minutes_and_seconds,
    spelled_out,
    stamps_in,
)

Start: TypeAlias = str | float | date | time | np.datetime64 | None

_LIKE = "such as '2025-03-04 09:00:00'"
# A clock beyond this counts the seconds since 1970, if it spans less than this share of its time.
_EPOCH_SIZE = 1e8
_EPOCH_SPAN = 0.1
# A spreadsheet counts more days than this for any date since 1955.
_SERIAL_SIZE = 2e4
# Rows are in order if at most this share of their steps go back. Stamps come from a logger, so one
# such step is always a fault, whereas a few numbers may have been typed in any order.
_TURNS = 0.2
_UNKNOWN_UNIT = re.compile(
    r"(?:(?<=[(\[/])|(?<= in )|(?<=^t_)|(?<=^time_)(?!stamp|elapsed)) *[^\W\d]+|month", re.I
)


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
            f"start must be a moment with the year first, {_LIKE}, or a number; got {text!r:.60}."
        ) from None


class Clock:
    """Counts times from `start`, in `unit`. Without one, numbers keep theirs and stamps give s."""

    def __init__(
        self, start: Start, unit: str | None, date_order: str | None, form: str | None
    ) -> None:
        self._form = form
        self._start = _parsed(start)
        self._unit = None if unit is None else units.time_symbol(str(unit))
        self._order = date_order
        if unit is not None and self._unit is None:
            raise FracinvError(f"time_unit must be one of {listing(units.SECONDS)}, not {unit!r}.")
        if date_order not in (None, *stamps.ORDERS):
            raise FracinvError(
                f"date_order must be one of {listing(stamps.ORDERS)}, not {date_order!r}."
            )

    def respelled(self, table: Table) -> Table:
        """Return the table with the stamps of the user's ``time_format`` in the usual form."""
        if self._form is None:
            return table
        day = self._start.date if isinstance(self._start, Stamp) else None
        return by_format(table, str(self._form), stamps.readings_of(day or "2000-1-1")["ymd"])

    def columns(self, table: Table, taken: Collection[int] = ()) -> list[TimeColumns]:
        """Return the columns of the time. There are several where each sensor has its own."""
        free = [k for k in range(len(table.columns)) if k not in taken]
        stamped = [k for k in free if table.holds_stamps(k)]
        titles = {k: table.name(k) for k in free if k not in stamped}
        best = names.time_among(list(titles.values()))
        if stamped and (best is None or isinstance(self._start, Stamp)):
            return grouped(table, stamped, free)
        best = best or next(filter(names.is_time, titles.values()), None)  # At last even T will do.
        if best is None:
            return []
        alike = [k for k, title in titles.items() if _stem(title) == _stem(best)]
        return [(k,) for k in alike if titles[k] == best or names.is_time(titles[k])]

    def times(self, table: Table, columns: TimeColumns, sensor: Indices | None = None) -> Times:
        """Read the time of each row. They are one log, unless each has the number of a `sensor`."""
        column = columns[0]
        if spelled := spelled_out(table, column, bare_dates=isinstance(self._start, Stamp)):
            return self.times(spelled, (0,), sensor)
        if (seconds := minutes_and_seconds(table, column)) is not None:
            times = self.counted(seconds, "s")
        elif table.holds_stamps(column):
            times = self._converted(self._seconds(table, columns, sensor is None), "s")
        else:
            times = self.counted(self._numbers(table, column), _unit_of(table, column))
        _check_direction(table, column, times.values, sensor)
        return times

    def _numbers(self, table: Table, column: int) -> Floats:
        if table.sample(column) and not table.holds_numbers(column):
            raise FracinvError(
                f"Column {table.label(column)} holds {table.sample(column)[0]!r:.60}, which is no "
                "number or usual time stamp; give the stamps' form with time_format=."
            )
        values = complete_column(table, column) if table.sample(column) else _evenly(table, column)
        is_calendar = "stamp" in table.name(column).lower() or names.is_date(table.name(column))
        is_far = values.min() > _EPOCH_SIZE and np.ptp(values) < _EPOCH_SPAN * values.min()
        if self._start is None and (is_far or (is_calendar and values.min() > _SERIAL_SIZE)):
            raise FracinvError(
                f"Column {table.label(column)} seems to count from an epoch; pass its value at "
                f"t = 0, perhaps {values.min():.12g} or else 0, as start= (--start)."
            )
        return values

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
        if unit not in units.SECONDS:
            raise FracinvError(
                f"The times are in {unit!r}, which cannot be converted; rename that unit to one of "
                f"{listing(units.SECONDS)}, or leave out time_unit= (--time-unit)."
            )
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
            like = _LIKE if rows[0].date else "such as '09:00:00', or '0:00:00' for elapsed times"
            raise FracinvError(
                f"Column {table.label(columns[0])} holds time stamps from {first!r} on; name the "
                f"moment of t = 0 with start= (--start), {like}."
            )
        title = table.name(columns[0])
        seconds = clocks - (start.clock or 0.0) - _zone_shifts(rows, start, title)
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
    named = re.search(
        r"(?:GMT|UTC)(?:[+-]\d\d?(?::?\d\d)?)?(?![-+\d.:±])", title.upper().replace(" ", "")
    )
    default = stamps.zone_offset(named[0]) if named else None
    zones = [default if stamp.zone is None else stamp.zone for stamp in rows]
    if start.zone is None:
        if len(set(zones)) > 1:
            raise FracinvError("The stamps change their zone; give start one too, as in +01:00.")
        return np.zeros(len(rows))
    if zones[0] is None:
        raise FracinvError("The stamps state no zone; give start without one, by their clock.")
    return np.array(zones, dtype=float) - start.zone


def _check_direction(table: Table, column: int, times: Floats, sensor: Indices | None) -> None:
    """Refuse a clock that turns round in a log that is otherwise in order, up or down."""
    sensor = np.zeros(len(times), np.int64) if sensor is None else sensor
    order = np.lexsort((times, sensor))
    is_repeat = (np.diff(times[order]) == 0) & (np.diff(sensor[order]) == 0)
    rows = np.setdiff1d(order, order[1:][is_repeat])
    rows = rows[np.argsort(sensor[rows], kind="stable")]
    steps = np.sign(np.diff(times[rows])) * (np.diff(sensor[rows]) == 0)
    turns = np.flatnonzero(steps < 0 if steps.sum() >= 0 else steps > 0)
    if 0 < len(turns) <= max(_TURNS * np.count_nonzero(steps), table.holds_stamps(column)):
        raise FracinvError(
            f"The clock runs backwards in line {table.lines[rows[turns[0] + 1]]} of a log that is "
            "otherwise in order. If it was set back, or has 12 hours without AM and PM, correct "
            "the times; if they are right, sort the rows."
        )


def _midnights(seconds: Floats, in_order: bool) -> Floats:
    """Count the midnights before each row of a log without dates."""
    steps = np.diff(seconds)
    passes = steps < -DAY / 2
    is_ascending = in_order and (steps[~passes] >= 0).all()
    is_descending = (steps < 0).sum() > (steps > 0).sum()
    if (passes.any() and not is_ascending) or (is_descending and (steps > DAY / 2).any()):
        raise FracinvError("The clock times jump by over 12 hours, perhaps at midnight; add dates.")
    return np.concatenate([[0], np.cumsum(passes)]).astype(float)


def _unit_of(table: Table, column: int) -> str | None:
    """Return the unit that a column of times states, as it is written if it is not known."""
    title = table.name(column)
    if multiple := re.search(r"[(\[](\S*\d ?[^\W\d]+)[)\]]", title):  # Such as (10^3 s).
        return multiple[1]
    noted = (units.time_unit_in(note) for note in table.notes if re.match(r"(?i)time.unit", note))
    unknown = _UNKNOWN_UNIT.search(title)
    known = units.time_unit_in(title) or next(noted, None)
    return table.unit(column) or known or (unknown and unknown[0].strip())


def _evenly(table: Table, column: int) -> Floats:
    """Fill an empty column from the first time and the step above it, as LabVIEW leaves them."""
    rows = (cells_of(note, table.separator) or [""] for note in table.notes)
    noted = {cells[0]: set(cells[1:]) - {""} for cells in rows}
    stated = [list(noted.get(key, ())) for key in ("X0", "Delta_X")]
    is_one_run = table.lines[-1] - table.lines[0] + 1 == len(table.lines)
    if not is_one_run or any(len(cells) != 1 for cells in stated):
        return complete_column(table, column)
    both = Table(["X0", "Delta_X"], [*stated], [0], decimal=min(table.marks, default=None))
    first, step = (complete_column(both, k)[0] for k in range(2))
    return first + step * np.arange(len(table.lines))
