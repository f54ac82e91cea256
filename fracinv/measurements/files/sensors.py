"""Reads sensor readings from a long or a wide table."""

import re

import numpy as np
from numpy.typing import ArrayLike

from fracinv.arrays import Floats, PathLike, as_positive
from fracinv.errors import FracinvError, listing
from fracinv.io.files import existing_file, naming, read_bytes
from fracinv.io.tables import names
from fracinv.io.tables.reader import Table, read_table
from fracinv.measurements.data import SensorData
from fracinv.measurements.files.samples import axis_columns, complete_column, is_counter

_SENSOR = re.compile(
    r"(sensor|probe|station|gauge|channel|name|id)[ _-]*(name|id|no|nr|number)?\.?"
)
_SUMMARY = re.compile(r"(grand )?totals?|sum|summe|gesamt|mean|average|mittelwert")
_NUMBER = re.compile(r"[+-]?(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?")

# Times, the sensors' names, their points if the table has them, and (time, sensor) readings.
_Readings = tuple[Floats, list[str], Floats | None, Floats]


def read_sensors(
    path: PathLike,
    name: str | None = None,
    *,
    positions: PathLike | None = None,
    noise: ArrayLike | None = None,
    scale: float = 1.0,
    decimal: str | None = None,
) -> SensorData:
    """Read sensor readings, as tolerantly as `read_field`. An empty cell is a missing reading.

    The table needs a header. It is long (``time, x, y, value``, perhaps with ``sensor``), wide
    with a row per sensor (``x, y, t=0.2, t=0.4``), or wide with a row per time (``time, A, B``).

    Parameters
    ----------
    path : path-like
        The readings.
    name : str, optional
        The value column of a long table that has several.
    positions : path-like, optional
        A table ``sensor, x, y``, where the readings carry names only. A column's name may also
        give the position, as in ``A (0.3, 0.4)``.
    noise : float or array_like, optional
        As in `SensorData`, with the times in ascending order.
    scale, decimal
        As in `read_field`.
    """
    factor = as_positive(scale, "scale")
    path = existing_file(path)
    with naming(path):
        times, sensors, points, values = _readings(read_table(read_bytes(path), decimal), name)
    if positions is not None:
        with naming(existing_file(positions)):
            points = _looked_up(sensors, read_table(read_bytes(positions), decimal))
    with naming(path):
        points = _in_names(sensors) if points is None else points
        order = np.argsort(times)
        return SensorData(times[order], factor * points, values[order], noise, names=sensors)


def _points(table: Table) -> Floats | None:
    axes = axis_columns(table)
    if not axes:
        return None
    points = np.zeros((len(table.lines), max(axes) + 1))
    for axis, column in axes.items():
        points[:, axis] = complete_column(table, column)
    return points


def _name_column(table: Table) -> int | None:
    columns = range(len(table.header))
    named = [k for k in columns if _SENSOR.fullmatch(names.plain(table.header[k]))]
    return next(iter(named), None)


def _row_names(table: Table) -> list[str] | None:
    column = _name_column(table)
    if column is None:
        texts = [
            k for k, cells in enumerate(table.columns) if all(cells) and not table.holds_numbers(k)
        ]
        column = next((k for k in texts if len(set(table.columns[k])) > 1), None)
    return None if column is None else [cell.strip() for cell in table.columns[column]]


def _readings(table: Table, name: str | None) -> _Readings:
    points = _points(table)
    labels = _row_names(table)
    for line, label in zip(table.lines, labels or (), strict=False):
        if _SUMMARY.fullmatch(names.plain(label)):
            raise FracinvError(f"Line {line}, {label!r}, is a summary, not a sensor; remove it.")
    chosen = None if name is None else table.find(name)
    rest = [k for k in range(len(table.header)) if k not in axis_columns(table).values()]
    clocks = [k for k in rest if names.is_time(table.header[k]) and k != chosen]
    # Beside "time" or "t", a column "T" is a temperature.
    clock = min(
        clocks,
        key=lambda k: (len(names.plain(table.header[k])) == 1, table.header[k][0] == "T"),
        default=None,
    )
    if clock is None:
        timed = {k: time for k in rest if (time := names.time_in(table.header[k])) is not None}
        if not timed or (points is None and labels is None):
            raise FracinvError(
                "The header names no times. Use the columns time, x, y, value; or x, y, t=0.2, "
                "t=0.4, ...; or time and one column per sensor."
            )
        stray = [
            k
            for k in rest
            if k not in timed and k != _name_column(table) and table.holds_numbers(k)
        ]
        if stray := [k for k in stray if not is_counter(table.numbers(k), table.header[k])]:
            raise FracinvError(
                f"Column {table.label(stray[0])} names no time; rename or remove it."
            )
        sensors = labels or [f"line {line}" for line in table.lines]
        return (
            np.array(list(timed.values())),
            sensors,
            points,
            np.array([table.numbers(k) for k in timed]),
        )

    times = complete_column(table, clock)
    long = points is not None or _name_column(table) is not None
    rest = [k for k in rest if k not in (clock, _name_column(table))]
    rest = [
        k
        for k in rest
        if table.holds_numbers(k) or (not long and table.header[k] and not any(table.columns[k]))
    ]
    rest = [
        k
        for k in rest
        if not (names.is_index(table.header[k]) and is_counter(table.numbers(k), table.header[k]))
    ]
    if not rest:
        raise FracinvError("No column beside the times and positions holds readings; add them.")
    if long and chosen is None and len(rest) > 1:
        raise FracinvError(
            f"Name the column of the readings; there are {listing(table.header[k] for k in rest)}."
        )
    if not long:
        values = np.column_stack([table.numbers(k) for k in rest])
        return times, [table.header[k] for k in rest], None, values
    return _pivoted(
        table, times, labels, points, table.numbers(rest[0] if chosen is None else chosen)
    )


def _pivoted(
    table: Table, times: Floats, labels: list[str] | None, points: Floats | None, values: Floats
) -> _Readings:
    keys = np.array(labels) if points is None or _name_column(table) is not None else points
    _, first, sensor = np.unique(keys, axis=0, return_index=True, return_inverse=True)
    moments, moment = np.unique(times, return_inverse=True)
    sensor = sensor.ravel()
    if points is not None and (moved := (points != points[first[sensor]]).any(axis=1)).any():
        raise FracinvError(
            f"Line {table.lines[moved.argmax()]} puts a sensor at a second position; give each "
            "position its own name."
        )
    grid = np.full((len(moments), len(first)), np.nan)
    given = ~np.isnan(values)
    grid[moment[given], sensor[given]] = values[given]
    if (twice := given & (grid[moment, sensor] != values)).any():
        raise FracinvError(
            f"Line {table.lines[twice.argmax()]} and a later one give different readings of one "
            "sensor at one time; average them or remove one."
        )
    sensors = [labels[row] if labels else f"line {table.lines[row]}" for row in first]
    return moments, sensors, None if points is None else points[first], grid


def _looked_up(sensors: list[str], table: Table) -> Floats:
    points = _points(table)
    labels = _row_names(table)
    if points is None or labels is None or len(set(labels)) < len(labels):
        raise FracinvError("Positions need the columns sensor, x, y, with each sensor once.")
    rows = (
        {names.plain(label): row for row, label in enumerate(labels)}
        if len(set(map(names.plain, labels))) == len(labels)
        else {}
    )
    rows |= {label: row for row, label in enumerate(labels)}
    if missing := [s for s in sensors if s not in rows and names.plain(s) not in rows]:
        raise FracinvError(f"There is no position for sensor {listing(missing)}; add it.")
    return points[[rows[s] if s in rows else rows[names.plain(s)] for s in sensors]]


def _in_names(sensors: list[str]) -> Floats:
    points = []
    for sensor in sensors:
        inside = re.search(r"[(\[]([-+.,;\deE\s]+)[)\]]", sensor)
        text = inside[1] if inside else " ".join(re.findall(r"\b[xyz]\s*=\s*(\S+)", sensor))
        text = text.replace(",", ".") if ";" in text else text
        points.append([float(number) for number in _NUMBER.findall(text)])
        if not points[-1] or len(points[-1]) != len(points[0]):
            raise FracinvError(
                f"Sensor {sensor!r} has no position; give a table of positions (--positions), or "
                "name it like 'A (0.3, 0.4)'."
            )
    return np.array(points)
