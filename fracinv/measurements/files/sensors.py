"""Reads sensor readings from one table or from several, and puts them on common times."""

from __future__ import annotations

import os
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from fracinv.arrays import Floats, PathLike, as_positive
from fracinv.errors import FracinvError, listing, warn
from fracinv.io.files import existing_file, read_bytes, reading
from fracinv.io.mesh_files import without_compression
from fracinv.io.tables.names import folded
from fracinv.io.tables.sources import read_table
from fracinv.io.tables.table import Hints
from fracinv.measurements.data import SensorData, check_matrix_size, joined_times
from fracinv.measurements.files.agreement import agree_on_unit
from fracinv.measurements.files.clock import Clock, Start
from fracinv.measurements.files.gaps import Gaps, Marks
from fracinv.measurements.files.layouts import Log, Request, logs_in
from fracinv.measurements.files.positions import Positions, as_points, is_listing, listed_positions

Logs: TypeAlias = PathLike | Sequence[PathLike] | Mapping[str, PathLike]


def read_sensors(
    path: Logs,
    name: str | None = None,
    *,
    positions: Positions = None,
    noise: ArrayLike | None = None,
    scale: float = 1.0,
    decimal: str | None = None,
    start: Start = None,
    time_unit: str | None = None,
    missing: Marks = (),
    date_order: str | None = None,
    sheet: str | None = None,
    header: int | None = None,
    time_format: str | None = None,
    columns: Sequence[str] | None = None,
) -> SensorData:
    """Read sensor readings, as tolerantly as `read_field`. An empty cell is a missing reading.

    A table is long (``time, x, y, value``, perhaps with ``sensor``), wide with a row per sensor
    (``x, y, t=0.2, t=0.4``), wide with a row per time (``time, A, B``), or one sensor's log.

    Parameters
    ----------
    path : path-like, or a list or mapping of them
        The readings. A log of one sensor is called by its key, or else by its file's name without
        the suffix. A sensor is NaN at the times that only others have.
    name : str, optional
        The value column or the quantity, where there are several.
    positions : path-like, mapping or array_like, optional
        A table ``sensor, x, y``, a point for each name, or the points in the sensors' order. A
        column's name may also give the position, as in ``A (0.3, 0.4)``.
    noise : float or array_like, optional
        As in `SensorData`, with the times in ascending order.
    start : str, datetime or float, optional
        The moment of t = 0: a stamp such as ``"2025-03-04 09:00:00"``, or a number where the times
        are numbers. Earlier readings are left out, with a warning.
    time_unit : {"s", "ms", "us", "ns", "min", "h", "d", "week", "year"}, optional
        The unit of the result, to which stamps and numbers of a stated unit are converted. By
        default stamps give seconds, and numbers stay as they are.
    date_order : {"dmy", "mdy", "ymd"}, optional
        The order of day, month and year, where the dates leave it open.
    time_format : str, optional
        The form of stamps that are not recognised, as for `strptime`. A space joins the parts that
        stand in adjacent columns.
    scale, decimal, missing, sheet, header, columns
        As in `read_field`.
    """
    factor = as_positive(scale, "scale")
    files = _titled(path)
    gaps = Gaps(missing)
    hints = Hints(decimal, gaps.words, sheet, header, columns)
    request = Request(
        Clock(start, time_unit, date_order, time_format),
        gaps,
        name,
        listed_positions(positions, hints) if is_listing(positions) else {},
        in_order=0 if positions is None or is_listing(positions) else len(as_points(positions)),
        is_one_of_several=not isinstance(path, str | os.PathLike),
        has_columns=columns is not None,
    )
    logs = []
    for title, file in files.items():
        with reading(file):
            table = read_table(read_bytes(file), hints, name)
            logs.append(logs_in(table, replace(request, title=title)))
    with reading(", ".join(map(str, files.values()))):
        sensors = _by_sensor(logs)
        if request.in_order:
            sensors = _placed_in_order(sensors, as_points(positions))
        sensors = _placed(sensors)
        times, values = _on_common_times(sensors)
        with np.errstate(over="ignore"):
            places = factor * np.array([own[0].point for own in sensors])
        return SensorData(times, places, values, noise, names=[own[0].name for own in sensors])


def _titled(given: Logs) -> dict[str, Path]:
    if isinstance(given, Mapping):
        files = {str(title): existing_file(file) for title, file in given.items()}
    else:
        is_list = isinstance(given, Iterable) and not isinstance(given, str | bytes)
        paths = list(map(existing_file, given if is_list else [given]))  # type: ignore[arg-type]
        files = {without_compression(path).stem: path for path in paths}
        if len(files) < len(paths):
            raise FracinvError("Two logs have one name; rename one, or pass {name: path}.")
    if not files:
        raise FracinvError("There are no files of readings; give at least one.")
    return files


def _by_sensor(files: list[list[Log]]) -> list[list[Log]]:
    """Gather each sensor's logs. One goes on in another file under the same name and position."""
    sensors: dict[object, list[Log]] = {}
    for logs in files:
        seen: Counter[object] = Counter()
        for log in logs:
            key = (folded(log.name), None if log.point is None else log.point.tobytes())
            seen[key] += 1
            sensors.setdefault((key, seen[key]), []).append(log)
    return list(sensors.values())


def _placed_in_order(sensors: list[list[Log]], points: Floats) -> list[list[Log]]:
    if len(points) != len(sensors):
        raise FracinvError(
            f"There are {len(points)} positions for the {len(sensors)} sensors "
            f"{listing(own[0].name for own in sensors)}; give one for each."
        )
    pairs = zip(sensors, points, strict=True)
    return [[replace(log, point=point) for log in own] for own, point in pairs]


def _placed(sensors: list[list[Log]]) -> list[list[Log]]:
    """Return the sensors but for those that are listed without coordinates."""
    if unplaced := [own[0].name for own in sensors if own[0].point is None]:
        others = f", nor has {listing(unplaced[1:], 10)}" if unplaced[1:] else ""
        raise FracinvError(
            f"Sensor {unplaced[0]!r} has no position{others}. "
            "List it in a table of positions (--positions), or name it like 'A (0.3, 0.4)' or "
            "'A x=30', since a bare whole number may count channels. To leave it out, list it with "
            "empty coordinates, or name the others with columns=."
        )
    kept = [own for own in sensors if not np.isnan(np.asarray(own[0].point)).any()]
    if len({np.size(own[0].point) for own in kept}) != 1:  # type: ignore[arg-type]
        raise FracinvError(
            "The sensors' positions differ in their number of coordinates, or none is left; give "
            "a table of positions (--positions)."
        )
    agree_on_unit("readings", (log.unit for own in kept for log in own))
    return kept


def _on_common_times(sensors: list[list[Log]]) -> tuple[Floats, Floats]:
    """Return all times from 0 on, and ``(time, sensor)`` readings with NaN in the gaps."""
    logs = [log for own in sensors for log in own]
    clocks = list({id(log.times): log.times for log in logs}.values())
    agree_on_unit("times", (clock.unit for clock in clocks))
    every = np.unique(np.concatenate([clock.values for clock in clocks]))
    if every[-1] < 0:
        raise FracinvError("All readings were taken before t = 0; check the times and start.")
    if early := (every < 0).sum():
        warn([f"The readings of {early} time(s) before t = 0 are left out."])
    times = joined_times([every[early:]])[0]
    check_matrix_size(len(times), len(sensors), sum(len(log.values) for log in logs))
    values = np.full((len(times), len(sensors)), np.nan)
    for column, own in zip(values.T, sensors, strict=True):
        for log in own:
            _fill(column, times, log)
    return times, values


def _fill(column: Floats, times: Floats, log: Log) -> None:
    given = np.flatnonzero(~np.isnan(log.values) & (log.times.values >= 0))
    rows = np.searchsorted(times, log.times.values[given], side="right") - 1
    values = log.values[given]
    earlier = column[rows]
    column[rows] = values
    if (twice := (column[rows] != values) | (~np.isnan(earlier) & (earlier != values))).any():
        raise FracinvError(
            f"Line {log.lines[given[twice.argmax()]]} and another give different readings of "
            f"sensor {log.name!r} at the time {times[rows[twice.argmax()]]:g}; average them or "
            "remove one."
        )
