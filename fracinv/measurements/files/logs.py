"""Reads a logged profile from a table of times and values."""

import numpy as np

from fracinv.arrays import Floats, PathLike
from fracinv.errors import FracinvError
from fracinv.io.files import existing_file, naming, read_bytes
from fracinv.io.mesh_files import is_mesh_file
from fracinv.io.tables import names
from fracinv.io.tables.reader import Table, read_table
from fracinv.measurements.files.samples import axis_columns, complete_column, is_counter
from fracinv.series import Series

# A recovered profile is written with this column beside its values, and may be read back.
STD_COLUMN = "std"


def read_series(
    path: PathLike, name: str | None = None, *, steps: bool = False, decimal: str | None = None
) -> Series:
    """Read a log, as tolerantly as `read_field`. Rows without a reading are left out.

    The times are in the column that is called so, or else in the first. `name` picks the column of
    the values, where there are several.
    """
    path = existing_file(path)
    with naming(path):
        if not _is_table(path):
            raise FracinvError("A log must be a text table; save the columns time, value as CSV.")
        table = read_table(read_bytes(path), decimal)
        chosen = None if name is None else table.find(name)
        clock = _time_column(table, chosen)
        column = _value_column(table, clock) if chosen is None else chosen
        times, values = _rows(table, clock, column)
        return Series(times, values, steps)


def is_log(path: PathLike, decimal: str | None = None) -> bool | None:
    """Tell a log from a field, or return ``None`` where the file leaves it open."""
    if not _is_table(path):
        return False
    with naming(path):
        table = read_table(read_bytes(path), decimal, row_as_column=True)
        if axis_columns(table) or len(table.columns) == 1:
            return False
    return True if _named_times(table) else None


def _is_table(path: PathLike) -> bool:
    file = existing_file(path)
    return not is_mesh_file(file) and file.suffix.lower() != ".npy"


def _named_times(table: Table) -> list[int]:
    """Return the columns that are called time. A column T is a temperature."""
    timed = [k for k, title in enumerate(table.header) if names.is_time(title)]
    return [k for k in timed if table.header[k][0] != "T" or len(names.plain(table.header[k])) > 1]


def _is_index(table: Table, column: int) -> bool:
    title = table.name(column)
    return bool(table.header) and names.is_index(title) and is_counter(table.numbers(column), title)


def _numeric_columns(table: Table) -> list[int]:
    """Return the columns of numbers, but for one that counts the rows beside two others."""
    columns = [k for k in range(len(table.columns)) if table.holds_numbers(k)]
    others = [k for k in columns if not _is_index(table, k)]
    return others if len(others) > 1 else columns


def _time_column(table: Table, chosen: int | None) -> int:
    named = [k for k in _named_times(table) if k != chosen]
    if len(named) > 1:
        raise FracinvError(
            f"Columns {table.label(named[0])} and {table.label(named[1])} both name the time; "
            "rename one."
        )
    if named:
        return named[0]
    columns = _numeric_columns(table)
    is_other = len(columns) < 2 or columns[0] in (chosen, *axis_columns(table).values())
    # A first column of text may hold dates, and the numbers after it are then no times.
    if is_other or not all(map(table.holds_numbers, range(columns[0]))):
        raise FracinvError(
            "No column holds the times; a log needs the columns time, value, both as numbers."
        )
    return columns[0]


def _value_column(table: Table, clock: int) -> int:
    columns = [k for k in _numeric_columns(table) if k != clock]
    columns = [k for k in columns if table.name(k) != STD_COLUMN] or columns
    if not columns:
        raise FracinvError(
            "No column beside the times holds numbers; add the values, without units."
        )
    if len(columns) > 1:
        cure = "name one" if table.header else "add a header line such as time,a,b and name one"
        spelled = ", ".join(table.label(k) for k in columns)
        raise FracinvError(f"There are several value columns ({spelled}); {cure}, as in FILE:NAME.")
    return columns[0]


def _rows(table: Table, clock: int, column: int) -> tuple[Floats, Floats]:
    """Return the distinct times that have a reading, and those readings."""
    times = complete_column(table, clock)
    values = table.numbers(column)
    if np.isinf(values).any():
        line = table.lines[int(np.isinf(values).argmax())]
        raise FracinvError(f"Line {line}, column {table.label(column)} is infinite; correct it.")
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
