"""Which columns of a table hold coordinates, which count its rows, and which may be values."""

from collections.abc import Iterable

import numpy as np

from fracinv.arrays import Floats, Indices
from fracinv.errors import FracinvError
from fracinv.io.tables import names, units
from fracinv.io.tables.numbers import is_like_a_number
from fracinv.io.tables.table import Table
from fracinv.measurements.files.agreement import agree_on_unit

# Beyond this, doubles no longer hold every whole number.
_LARGEST_COUNT = 2**53


def axis_columns(table: Table) -> dict[int, int]:
    """Return the column of each coordinate that the header names."""
    columns: dict[int, int] = {}
    for column, title in enumerate(table.header):
        axis = names.axis_of(title)
        if axis is not None and columns.setdefault(axis, column) != column:
            raise FracinvError(
                f"Columns {table.label(columns[axis])} and {table.label(column)} both name the "
                f"{'xyz'[axis]} coordinate; rename one."
            )
    return dict(sorted(columns.items()))


def check_axis_units(table: Table, columns: Iterable[int]) -> None:
    """Refuse coordinates that state different units, since one scale holds for them all."""
    stated = [table.unit(k) or units.length_in(table.name(k)) for k in columns]
    agree_on_unit("coordinates", stated)


def units_by_row(table: Table, column: int) -> list[str]:
    """Return the unit of each reading: its column's, and that in a column of units."""
    own = table.unit(column)
    stating = (k for k in table.kinds if names.is_units(table.name(k)) and table.bears(k, column))
    for cells in (table.columns[k] for k in stating):
        symbols = {cell: units.symbol(cell) for cell in set(cells) if units.is_unit(cell)}
        return [symbols.get(cell, own) for cell in cells]
    return [own] * len(table.lines)


def check_one_quantity(table: Table, values: Floats, sensor: Indices) -> None:
    """Refuse the readings of one `sensor`, which is given for each row, if they differ in kind."""
    read = np.flatnonzero(~np.isnan(values))
    for column in table.kinds:
        kinds = np.char.strip(np.array(table.columns[column], dtype=str))
        rows = read[kinds[read] != ""]
        _, first, group = np.unique(sensor[rows], return_index=True, return_inverse=True)
        earlier = rows[first[group]]
        spellings, spelling = np.unique(kinds, return_inverse=True)
        meaning = names.folded if names.is_sensor(table.name(column)) else units.symbol
        meant = np.array(list(map(meaning, spellings)))[spelling]
        if (differs := meant[rows] != meant[earlier]).any():
            row, other = rows[differs][0], earlier[differs][0]
            raise FracinvError(
                f"{table.place(row, column)} says {str(kinds[row])!r} after {str(kinds[other])!r}, "
                "so the readings are not one series; keep the rows of one of them."
            )


def complete_column(table: Table, column: int) -> Floats:
    values = table.numbers(column)
    if not np.isfinite(values).all():
        row = int(np.isfinite(values).argmin())
        fault = "is infinite; correct it" if np.isinf(values[row]) else "has no value; fill it in"
        raise FracinvError(f"{table.place(row, column)} {fault}.")
    return values


def is_counter(values: Floats, title: str) -> bool:
    """Tell an index: distinct whole numbers under such a name, or that count the rows."""
    is_whole = (values >= 0) & (values < _LARGEST_COUNT) & (values == np.floor(values))
    if names.is_value(title) or not is_whole.all() or len(np.unique(values)) < len(values):
        return False
    return names.is_index(title) or bool(np.ptp(values) + 1 == len(values) and values.min() <= 1)


def counts_rows(table: Table, column: int) -> bool:
    """Tell a logger's record number: whole numbers under such a name, which may start again."""
    title = table.name(column)
    if not table.header or not names.is_index(title) or not table.holds_numbers(column):
        return False
    values = table.numbers(column)
    if len(title) == 1 and title.isalpha():  # A sensor may be called K.
        return bool((np.diff(values) == 1).all())
    return bool((values == np.floor(values)).all())


def is_blank(table: Table, column: int) -> bool:
    """Tell a column in which nothing looks like a reading."""
    return table.holds_stamps(column) or not any(map(is_like_a_number, table.sample(column)))


def value_columns(table: Table, columns: Iterable[int]) -> list[int]:
    """Return the columns that may hold the values.

    A column of words or gaps may be a failed measurement, and its neighbour must not stand in for
    it. So it is left out only where a name tells that it is not the value, or that another is.
    """
    own = [
        k
        for k in columns
        if not table.name(k).lower().startswith("vtk") and not table.holds_stamps(k)
    ]
    numeric = {k for k in own if table.holds_numbers(k)}
    has_value = any(names.is_value(table.name(k)) for k in numeric)

    def is_aside(column: int) -> bool:
        title = table.name(column)
        if title:
            return not names.is_value(title) and (has_value or names.is_remark(title))
        if not table.header and 0 < column < max(numeric, default=0):
            return False
        is_between = min(numeric, default=column) < column < max(numeric, default=column)
        return is_blank(table, column) and not (is_between and table.sample(column))

    return [k for k in own if k in numeric or not is_aside(k)]
