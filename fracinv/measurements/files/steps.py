"""Picks one time step of a field. A time that is asked for is never ignored."""

import re
from collections.abc import Sequence

import numpy as np

from fracinv.errors import FracinvError, listing
from fracinv.io.fields import nearest_step
from fracinv.io.tables import names
from fracinv.io.tables.table import Table
from fracinv.measurements.files.columns import axis_columns

# Exports round their times, some to five digits.
_ROUNDING = 5e-5
# Above the rows, "at t = 0.2" or "Time: 0.2" stamps the table, and "end time = 5" does not.
_NOTED_TIME = re.compile(
    r"(?:^\W*(?i:solution |snapshot )?|\bat |[,;] *|=\S+ +)"
    r"((?:t|(?i:time))(?: ?\(\w+\))? ?[=:].*?)[\s,;|\"]*$"
)


def at_time(stated: Sequence[float | None], time: float | None) -> list[int]:
    """Return the places of the step at `time`; or all places, if none states a time."""
    moments = sorted(own for own in set(stated) if own is not None and not np.isnan(own))
    if time is None or not moments:
        return list(range(len(stated)))
    if places := nearest_step(stated, time, _ROUNDING):
        return places
    raise FracinvError(
        f"The file holds the time(s) {listing(moments, 8)}, not {time:g}; ask for one of those, "
        "or check that it is the right file."
    )


def columns_at_time(table: Table, columns: list[int], time: float | None) -> list[int]:
    """Narrow columns down by their names. A lone column called 0 or T1 states no time."""
    if time is None:
        return columns
    stated = [table.time_of(k, bare=False) for k in columns]
    if len(columns) > 1 and set(stated) == {None}:
        stated = [table.time_of(k) for k in columns]
    return [columns[k] for k in at_time(stated, time)]


def rows_at_time(table: Table, time: float | None, named: list[int]) -> tuple[Table, int | None]:
    """Return the rows of one time, and the column of the times if there is one."""
    numeric = [k for k, title in enumerate(table.header) if names.is_time(title) and k not in named]
    for column in filter(table.holds_numbers, numeric):
        title = table.name(column)
        moments = table.numbers(column)
        distinct = np.unique(moments)
        if not _is_clock(table, column, len(distinct), time):
            continue
        if time is None and len(distinct) > 1:
            raise FracinvError(
                f"Column {title!r} holds the times {listing(distinct.tolist(), 8)}; ask for one of "
                "them with time=."
            )
        rows = np.array(at_time(moments.tolist(), time))
        return (table if len(rows) == len(moments) else table.rows(rows)), column
    named_times = (table.time_of(k, bare=False) for k in range(len(table.header)))
    if time is not None and set(named_times) <= {None}:
        found = filter(None, map(_NOTED_TIME.search, table.notes))
        at_time([names.time_in(match[1], bare=False) for match in found], time)
    return table, None


def _is_clock(table: Table, column: int, distinct: int, time: float | None) -> bool:
    """Tell the time from a temperature, which may be called T or t too."""
    title = table.name(column)
    if len(names.plain(title)) > 1 and not names.is_capital_t(title):
        return True
    is_only_value = len(table.header) - len(axis_columns(table)) == 1
    if is_only_value or 2 * distinct > len(table.lines):
        return False
    if names.is_capital_t(title):
        return distinct == 1 if time is None else time in table.numbers(column)
    return distinct == 1 or time is not None
