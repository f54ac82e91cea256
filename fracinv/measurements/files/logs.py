"""Reads a logged profile from a table of times and values."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from fracinv.arrays import Floats, PathLike
from fracinv.errors import FracinvError, collected_warnings
from fracinv.io.files import existing_file, naming, read_bytes, reading
from fracinv.io.mesh_files import is_mesh_file
from fracinv.io.tables import names
from fracinv.io.tables.sources import read_table
from fracinv.io.tables.table import Hints, Table
from fracinv.measurements.files.agreement import agree_on_unit
from fracinv.measurements.files.clock import Clock, Start
from fracinv.measurements.files.columns import (
    axis_columns,
    check_one_quantity,
    counts_rows,
    units_by_row,
    value_columns,
)
from fracinv.measurements.files.gaps import Gaps, Marks
from fracinv.measurements.files.stamp_columns import TimeColumns, clock_for
from fracinv.series import Series

# A recovered profile is written with this column beside its values, and may be read back.
STD_COLUMN = "std"


def read_series(
    path: PathLike,
    name: str | None = None,
    *,
    steps: bool = False,
    decimal: str | None = None,
    start: Start = None,
    time_unit: str | None = None,
    missing: Marks = (),
    date_order: str | None = None,
    sheet: str | None = None,
    header: int | None = None,
    time_format: str | None = None,
    columns: Sequence[str] | None = None,
) -> Series:
    """Read a log, as tolerantly as `read_sensors`. Rows without a reading are left out.

    The times are in the column that is called so or holds time stamps, or else in the first.

    Parameters
    ----------
    path : path-like
        The log.
    name : str, optional
        The column of the values, where there are several.
    steps : bool
        As in `Series`.
    decimal, start, time_unit, missing, date_order, sheet, header, time_format, columns
        As in `read_sensors`, except that rows before t = 0 are kept.
    """
    path = existing_file(path)
    gaps = Gaps(missing)
    clock = Clock(start, time_unit, date_order, time_format)
    hints = Hints(decimal, gaps.words, sheet, header, columns)
    with reading(path):
        if is_mesh_file(path):
            raise FracinvError("A log must be a table; save the columns time, value as CSV.")
        table = clock.respelled(read_table(read_bytes(path), hints, name))
        chosen = [] if name is None else table.find(name)
        timed = _time_columns(table, clock, chosen)
        column = _value_column(table, timed, chosen)
        values = gaps.column(table, column)
        check_one_quantity(table, values, np.zeros(len(values), dtype=np.int64))
        times = clock.times(table, timed)
        agree_on_unit("times", [times.unit])
        agree_on_unit("readings", units_by_row(table, column)[:1])
        return Series(*_rows(table, times.values, values, column), steps)


def is_log(
    path: PathLike,
    name: str | None = None,
    *,
    decimal: str | None = None,
    missing: Marks = (),
    sheet: str | None = None,
) -> bool | None:
    """Tell a log from a field, or return ``None`` where the file leaves it open."""
    file = existing_file(path)
    if is_mesh_file(file) or file.suffix.lower() == ".npy":
        return False
    hints = Hints(decimal, Gaps(missing).words, sheet)
    with naming(path), collected_warnings():
        table = read_table(read_bytes(path), hints, name, row_as_column=True)
        if axis_columns(table) or len(table.columns) == 1:
            return False
    is_stamped = any(map(table.holds_stamps, range(len(table.columns))))
    return True if is_stamped or names.time_among(table.header) else None


def _time_columns(table: Table, clock: Clock, chosen: list[int]) -> TimeColumns:
    capitals = [k for k, title in enumerate(table.header) if names.is_capital_t(title)]
    found = clock.columns(table, [*chosen, *capitals])
    is_repeated = len({table.name(own[0]) for own in found}) == 1
    if is_repeated and len(chosen) == 1 and all(b[0] > max(a) + 1 for a, b in pairwise(found)):
        return clock_for(found, chosen[0])  # Each channel has its own times.
    if len(found) > 1:
        raise FracinvError(
            f"Columns {table.label(found[0][0])} and {table.label(found[1][0])} both name the "
            "time; rename one."
        )
    if found:
        return found[0]
    columns = [k for k in range(len(table.columns)) if table.holds_numbers(k)]
    others = [k for k in columns if not counts_rows(table, k)]
    columns = others if len(others) > 1 else columns
    is_other = len(columns) < 2 or columns[0] in (*chosen, *axis_columns(table).values())
    # A first column of text may hold dates, and the numbers after it are then no times.
    if is_other or not all(map(table.holds_numbers, range(columns[0]))):
        raise FracinvError(
            "No column holds the times; a log needs the columns time, value, as numbers or stamps. "
            "Give the form of unusual stamps with time_format=."
        )
    return (columns[0],)


def _value_column(table: Table, timed: TimeColumns, chosen: list[int]) -> int:
    rest = [k for k in range(len(table.columns)) if k not in timed]
    columns = chosen or value_columns(table, rest)
    uncounted = [k for k in columns if not counts_rows(table, k)]
    if not all(names.is_upkeep(table.name(k)) for k in uncounted):
        columns = uncounted
    columns = [
        k for k in columns if table.name(k) != STD_COLUMN and k not in table.flags
    ] or columns
    if not columns:
        raise FracinvError("No column beside the times holds numbers; add the values.")
    if len(columns) > 1:
        cure = "name one" if table.header else "add a header line such as time,a,b and name one"
        spelled = ", ".join(table.label(k) for k in columns[:20])
        raise FracinvError(f"There are several value columns ({spelled}); {cure}, as in FILE:NAME.")
    return columns[0]


def _rows(table: Table, times: Floats, values: Floats, column: int) -> tuple[Floats, Floats]:
    """Return the distinct times that have a reading, and those readings."""
    rows = np.flatnonzero(~np.isnan(values))
    if not len(rows):
        raise FracinvError(f"Column {table.label(column)} has no readings; fill it in.")
    moments, first, moment = np.unique(times[rows], return_index=True, return_inverse=True)
    earlier = rows[first[moment]]
    if (differs := values[rows] != values[earlier]).any():
        row = rows[differs][0]
        raise FracinvError(
            f"Lines {table.lines[earlier[differs][0]]} and {table.lines[row]} give different "
            f"values at the time {times[row]:g}; keep one. For a jump, read the log in steps "
            "(steps:FILE), or move one of the times a little."
        )
    return moments, values[rows[first]]
