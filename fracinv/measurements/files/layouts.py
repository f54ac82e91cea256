"""Reads the sensors of one table: long, with a row per sensor, or with a row per time."""

import re
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from fracinv.arrays import Floats, Indices
from fracinv.errors import FracinvError, listing, warn
from fracinv.io.tables import names
from fracinv.io.tables.stamps import is_stamp
from fracinv.io.tables.table import Table
from fracinv.measurements.files import positions
from fracinv.measurements.files.agreement import agree_on_unit
from fracinv.measurements.files.clock import Clock, Times
from fracinv.measurements.files.columns import (
    axis_columns,
    check_one_quantity,
    counts_rows,
    is_blank,
    is_counter,
    units_by_row,
    value_columns,
)
from fracinv.measurements.files.gaps import Gaps
from fracinv.measurements.files.stamp_columns import TimeColumns, clock_for


@dataclass(frozen=True)
class Log:
    """One sensor's readings, with the `lines` that they stand in, and its `point` if known."""

    name: str
    point: Floats | None
    times: Times
    values: Floats
    lines: Sequence[int] | Indices
    unit: str = ""


@dataclass(frozen=True)
class Request:
    """What the user asks of a table.

    `listed` are the positions by name, and `in_order` counts those that come in a list instead.
    `title` is what the user or the file's name calls a table that is one sensor's log.
    """

    clock: Clock
    gaps: Gaps
    name: str | None = None
    listed: Mapping[str, Floats] = field(default_factory=dict)
    in_order: int = 0
    title: str = ""
    is_one_of_several: bool = False
    has_columns: bool = False


def logs_in(table: Table, request: Request) -> list[Log]:
    table = request.clock.respelled(table)
    chosen = None if request.name is None else table.find(request.name)
    axes = {axis: k for axis, k in axis_columns(table).items() if [k] != chosen}
    clocks = request.clock.columns(table, [*axes.values(), *(chosen or ())])
    label = positions.name_column(table)
    is_bare_log = not table.header and (_own_point(request) is not None or request.in_order)
    is_listed = request.has_columns and not axes and label is None
    if not clocks and len(table.columns) > 1 and (is_bare_log or is_listed):
        clocks = [(0,)]
    if not clocks:
        return _row_per_sensor(table, request, axes, chosen)
    if not axes and label is None and not request.listed and not request.in_order:
        axes = _depth(table, clocks[0])
    if axes or label is not None:
        return _long(table, request, axes, clocks[0], chosen)
    return _row_per_time(table, request, clocks, chosen)


def _depth(table: Table, clock: TimeColumns) -> dict[int, int]:
    """Take a depth for the position where the times repeat. Otherwise it is a reading."""
    found = [k for k, title in enumerate(table.header) if names.plain(title) == "depth"]
    moments = list(zip(*(table.columns[k] for k in clock), strict=True)) if found else []
    return {0: found[0]} if len(set(moments)) < len(moments) else {}


def _placed(labels: Sequence[str], request: Request) -> dict[str, Floats]:
    """Return the points that the user lists for these names, or else those in the names."""
    if not request.listed:
        return positions.in_names(labels)
    found = positions.listed_names(labels, request.listed)
    return {label: request.listed[key] for label, key in found.items()}


def _own_point(request: Request) -> Floats | None:
    return _placed([request.title], request).get(request.title)


def _row_per_sensor(
    table: Table, request: Request, axes: Mapping[int, int], chosen: list[int] | None
) -> list[Log]:
    labels = positions.row_names(table)
    rest = [k for k in chosen or range(len(table.header)) if k not in axes.values()]
    timed = [k for k in rest if is_stamp(_after_at(table.name(k))) or table.time_of(k) is not None]
    if not timed or (not axes and labels is None):
        raise FracinvError(
            "The header names no times. Use the columns time, x, y, value; or x, y, t=0.2, "
            "t=0.4, ...; or time and one column per sensor. Or give the header's line with "
            "header=, the time's column first in columns=, or the stamps' form with time_format=."
        )
    others = set(rest) - set(timed) - {positions.label_column(table)}
    for column in sorted(others):
        title = table.name(column)
        is_aside = is_blank(table, column) or names.is_remark(title) or title.startswith("vtk")
        if not is_aside and not is_counter(table.numbers(column), title):
            raise FracinvError(f"Column {table.label(column)} names no time; rename or remove it.")
    quantities = {table.name(k).rpartition("@")[0].strip() for k in timed}
    if len(quantities) > 1:
        raise FracinvError(f"Name the quantity to read; there are {listing(sorted(quantities))}.")
    times = _times_in_names(table, timed, request.clock)
    values = np.array([request.gaps.column(table, k) for k in timed])
    sensors = labels or [f"line {line}" for line in table.lines]
    points = _row_points(table, axes, sensors, np.arange(len(sensors)), request)
    agree_on_unit("readings", map(table.unit, timed))
    rows = zip(sensors, points, values.T, table.lines, units_by_row(table, timed[0]), strict=True)
    return [
        Log(sensor, point, times, own, np.full(len(own), line), unit)
        for sensor, point, own, line, unit in rows
    ]


def _after_at(title: str) -> str:
    return title.rpartition("@")[2].strip().removeprefix("t=")


def _times_in_names(table: Table, columns: list[int], clock: Clock) -> Times:
    titles = [table.name(k) for k in columns]
    endings = list(map(_after_at, titles))
    if any(map(is_stamp, endings)):
        stamps = Table(["names"], [endings], [table.lines[0] - 1] * len(titles))
        return clock.times(stamps, (0,))
    stated = [(names.moment_in(title) or ("", None))[1] for title in titles]
    each = [
        clock.counted(np.array([table.time_of(k)]), unit)
        for k, unit in zip(columns, stated, strict=True)
    ]
    agree_on_unit("times", (own.unit for own in each))
    return Times(np.concatenate([own.values for own in each]), each[0].unit)


def _row_points(
    table: Table, axes: Mapping[int, int], sensors: list[str], rows: Indices, request: Request
) -> list[Floats | None]:
    """Return the points of sensors that stand in rows. The user's positions come first."""
    if axes and not request.listed:
        return list(positions.points_of(table, axes)[rows])
    placed = _placed(sensors, request)
    return [placed.get(sensor) for sensor in sensors]


def _readings_column(table: Table, columns: Sequence[int], chosen: list[int] | None) -> int:
    """Return the one column of readings, in a table that can have but one."""
    found = chosen or [k for k in value_columns(table, columns) if not counts_rows(table, k)]
    if not found:
        raise FracinvError("No column beside the times and positions holds readings; add them.")
    if len(found) > 1:
        spelled = ", ".join(map(table.label, found[:20]))
        raise FracinvError(f"Name the column of the readings; there are {spelled}.")
    return found[0]


def _others(table: Table, taken: Sequence[int | None]) -> list[int]:
    """Return the columns that are not taken, and are no further spelling of the time."""
    titles = {k: table.name(k) for k in range(len(table.columns)) if k not in taken}
    return [k for k, own in titles.items() if names.is_capital_t(own) or not names.is_time(own)]


def _long(
    table: Table,
    request: Request,
    axes: Mapping[int, int],
    clock: TimeColumns,
    chosen: list[int] | None,
) -> list[Log]:
    named = positions.name_column(table)
    column = _readings_column(table, _others(table, [*axes.values(), *clock, named]), chosen)
    values = request.gaps.column(table, column)
    labels = positions.row_names(table)
    labels = labels and _in_one_spelling(labels, table.columns[clock[-1]], request)
    points = positions.points_of(table, axes) if axes else None
    keys = np.array(labels) if points is None or named is not None else points
    _, first, sensor = np.unique(keys, axis=0, return_index=True, return_inverse=True)
    sensor = sensor.ravel()
    if points is not None and (moved := (points != points[first[sensor]]).any(axis=1)).any():
        raise FracinvError(
            f"Line {table.lines[moved.argmax()]} puts a sensor at a second position; give each "
            "position its own name."
        )
    check_one_quantity(table, values, sensor)
    times = request.clock.times(table, clock, sensor)
    sensors = [labels[row] if labels else f"line {table.lines[row]}" for row in first]
    places = _row_points(table, axes, sensors, first, request)
    groups = np.split(np.argsort(sensor, kind="stable"), np.cumsum(np.bincount(sensor))[:-1])
    lines = np.asarray(table.lines)
    stated = units_by_row(table, column)
    logs = []
    for name, point, rows in zip(sensors, places, groups, strict=True):
        own = Times(times.values[rows], times.unit)
        unit = stated[rows[np.isnan(values[rows]).argmin()]]
        logs.append(Log(name, point, own, values[rows], lines[rows], unit))
    return _as_they_appear(logs) if request.in_order and named is not None else logs


def _in_one_spelling(labels: list[str], moments: Sequence[str], request: Request) -> list[str]:
    """Join names that differ only by a slip, unless they are read at one time, or both listed."""
    counts = Counter(labels)
    usual = {names.folded(label): label for label, _ in reversed(counts.most_common())}
    if len(usual) == len(counts):
        return labels
    spelled = {own: own if own in request.listed else usual[names.folded(own)] for own in counts}
    joined = [spelled[label] for label in labels]
    before, after = (len(set(zip(own, moments, strict=True))) for own in (labels, joined))
    return joined if after == before else labels


def _as_they_appear(logs: list[Log]) -> list[Log]:
    """Order sensors for a list of positions, where their rows and their names agree on an order."""
    appearing = sorted(logs, key=lambda log: log.lines[0])
    labels = [log.name for log in appearing]
    padded = [re.sub(r"\d+", lambda digits: digits[0].zfill(20), label) for label in labels]
    if labels != sorted(labels) and padded != sorted(padded):
        raise FracinvError(
            f"The sensors appear as {listing(labels, 10)}, which is not the order of their names; "
            "give the positions by name, as a mapping or a table."
        )
    return appearing


def _row_per_time(
    table: Table, request: Request, clocks: list[TimeColumns], chosen: list[int] | None
) -> list[Log]:
    columns = chosen or _others(table, [k for clock in clocks for k in clock])
    placed = _placed([table.name(k) for k in columns], request)
    noted = {} if request.listed else positions.in_notes(table)
    placed |= noted
    own = _own_point(request)
    measured = [k for k in value_columns(table, columns) if not counts_rows(table, k)]
    is_single = len(measured) == 1 and request.is_one_of_several
    if (own is not None and (is_single or not placed)) or (is_single and not placed):
        column = _readings_column(table, columns, chosen)
        return [_log(table, request, clocks, column, request.title, own, {})]
    sensors = [k for k in columns if table.name(k) in placed or not _is_aside(table, k)]
    dead = [k for k in columns if not table.sample(k) and not names.is_remark(table.name(k))]
    if len({*sensors, *dead}) == request.in_order:
        sensors = sorted({*sensors, *dead})
    if not sensors:
        raise FracinvError(
            f"No column beside the times holds readings (line {table.lines[0]} reads "
            f"{listing(column[0] for column in table.columns)}); add them."
        )
    upkeep = [
        k
        for k in sensors
        if table.name(k) not in placed
        and (names.is_upkeep(table.name(k)) or names.is_remark(table.name(k)) or k in table.flags)
    ]
    if upkeep and (placed or request.in_order):
        warn([f"{listing(map(table.name, upkeep))}: no sensor by its name, so left out."])
        sensors = [k for k in sensors if k not in upkeep]
    sensors = [k for k in sensors if not np.isnan(placed.get(table.name(k), 0)).any()]
    times: dict[TimeColumns, tuple[Indices, Times]] = {}
    logs = [
        _log(table, request, clocks, k, table.name(k) or str(k), placed.get(table.name(k)), times)
        for k in sensors
    ]
    # A solver's probe that never gave a value stands outside its mesh.
    return [log for log in logs if log.name not in noted or not np.isnan(log.values).all()] or logs


def _is_aside(table: Table, column: int) -> bool:
    """Tell a column without a position that has nothing to lose: words, gaps or row numbers."""
    is_remark = names.is_remark(table.name(column)) and not table.holds_numbers(column)
    is_remark |= table.name(column).lower().startswith("vtk")
    return is_remark or is_blank(table, column) or counts_rows(table, column)


def _log(
    table: Table,
    request: Request,
    clocks: list[TimeColumns],
    column: int,
    name: str,
    point: Floats | None,
    known: dict[TimeColumns, tuple[Indices, Times]],
) -> Log:
    """Read one column. `known` keeps the rows that have a time, and those times, for the next."""
    clock = clock_for(clocks, column)
    values = request.gaps.column(table, column)
    if clock not in known:
        rows: Indices = np.arange(len(values))
        # Where each sensor has its own times, those of a short log end early.
        if len(clocks) > 1 and table.sample(clock[0]):
            rows = np.flatnonzero([bool(cell.strip()) for cell in table.columns[clock[0]]])
        timed = table if len(rows) == len(values) else table.rows(rows)
        known[clock] = (rows, request.clock.times(timed, clock))
    rows, times = known[clock]
    if len(untimed := np.setdiff1d(np.flatnonzero(~np.isnan(values)), rows, assume_unique=True)):
        raise FracinvError(f"{table.place(untimed[0], clock[0])} has no value; fill it in.")
    lines = table.lines if len(rows) == len(values) else np.asarray(table.lines)[rows]
    check_one_quantity(table, values, np.zeros(len(values), np.int64))
    return Log(name, point, times, values[rows], lines, units_by_row(table, column)[0])
