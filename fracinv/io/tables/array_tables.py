"""Lays named arrays out as the table that one would have written instead."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fracinv.errors import FracinvError
from fracinv.io.tables import names
from fracinv.io.tables.array_files import Arrays
from fracinv.io.tables.table import NumericColumn, Table

_POINTS = re.compile(r"points?|coord(inate)?s?|pos(itions?)?|nodes|vertices|xyz?")
_NAMES = re.compile(r"names|labels|sensors|channels")
_Columns = list[tuple[str, NDArray[Any]]]


def table_of(given: Arrays, name: str | None = None, *, is_field: bool = False) -> Table:
    """Make a column of each vector, and of each time or sensor of a matrix.

    The arrays are known by the names that columns have, and ``points`` and ``names``. Where `name`
    is one of them, the other values are left out. A field has a row for each node, also without
    coordinates.
    """
    arrays = _shortened({key: array.squeeze() for key, array in given.items() if array.size})
    chosen = name if name in arrays else None
    clock = names.time_among([key for key in arrays if key != chosen and _may_be_time(arrays[key])])
    times = arrays.pop(clock).ravel() if clock else None
    labels = next((k for k in arrays if _NAMES.fullmatch(k) or names.is_sensor(k)), None)
    sensors = arrays.pop(labels).ravel() if labels else None
    axes = {key: arrays.pop(key) for key in list(arrays) if key != chosen and _is_place(key)}
    values = {
        key: array
        for key, array in arrays.items()
        if key == chosen or (chosen is None and array.ndim and array.dtype.kind in "fiuc")
    }
    if not values and sensors is None:
        raise FracinvError(f"No array holds values ({_shapes(given)}); save them as numbers.")
    if axes:
        columns = _by_place(axes, values, times, clock or "")
        columns += [] if sensors is None else [("sensor", sensors)]
    elif is_field and times is not None and any(array.ndim == 2 for array in values.values()):
        columns = [own for key in values for own in _steps(key, values[key], times, None)]
    else:
        columns = _by_time(values, times, clock or "", sensors)
    return numeric_table(columns, given)


def numeric_table(columns: _Columns, given: Arrays | None = None) -> Table:
    """Return the table of some named vectors, which may have been made from `given` arrays."""
    if len({array.shape for _, array in columns}) > 1 or columns[0][1].ndim != 1:
        raise FracinvError(
            f"The arrays do not fit together ({_shapes(given or dict(columns))}); name the values, "
            "or save times (m), points (k, dim) and values (m, k)."
        )
    header = [key for key, _ in columns]
    cells = [_cells(key, array) for key, array in columns]
    return Table(header if any(header) else [], cells, range(1, len(cells[0]) + 1), decimal=".")


def _shortened(arrays: Arrays) -> Arrays:
    """Call a structure's fields by their own names, where that confuses none."""
    short = {key.rpartition(".")[2]: array for key, array in arrays.items()}
    return short if len(short) == len(arrays) else arrays


def _shapes(arrays: Arrays) -> str:
    return ", ".join(f"{key} {array.shape}" for key, array in list(arrays.items())[:20]) or "none"


def _square(key: str, cure: str) -> FracinvError:
    return FracinvError(
        f"{key!r} has as many times as points, so its axes could be either; {cure}, or save a "
        "table with a header."
    )


def _may_be_time(array: NDArray[Any]) -> bool:
    return array.ndim < 2


def _is_place(key: str) -> bool:
    return names.axis_of(key) is not None or _POINTS.fullmatch(key.lower()) is not None


def _cells(key: str, array: NDArray[Any]) -> Sequence[str]:
    if array.dtype.kind in "fiub":
        with np.errstate(all="ignore"):
            return NumericColumn(array.astype(float))
    if array.dtype.kind == "m":
        return [f"{seconds!r} s" for seconds in (array / np.timedelta64(1, "s")).tolist()]
    if array.dtype.kind not in "USM":
        raise FracinvError(f"{key!r} holds {array.dtype}; save real numbers.")
    return [text.strip() for text in array.astype(str).tolist()]


def _coordinates(axes: Arrays, values: Arrays, count: int) -> _Columns:
    """Return the coordinates under their names. `count` is the number of times."""
    columns: _Columns = []
    for key, array in axes.items():
        if names.axis_of(key) is not None:
            columns.append((key, array))
            continue
        sizes = {size for own in values.values() for size in (*own.shape, own.size // count)}
        points = array.reshape(len(array) if array.ndim else 1, -1)
        if points.shape[1] > 3 or (len(points) not in sizes and points.shape[1] in sizes):
            points = points.T
        columns += zip("xyz", points.T, strict=False)
    return sorted(columns, key=lambda column: names.axis_of(column[0]) or 0)


def _on_grid(places: _Columns, values: Arrays, count: int) -> _Columns:
    """Where the coordinates are the lines of a grid, return them for each of its points."""
    lengths = [array.size for _, array in places]
    sizes = sorted(lengths if count == 1 else [*lengths, count])
    shape = next((own.shape for own in values.values() if sorted(own.shape) == sizes), None)
    if shape is None or len(places) < 2 or places[0][1].ndim != 1:
        return places
    if len(set(sizes)) < len(sizes):
        raise FracinvError(
            f"The axes of values of the shape {shape} cannot be told apart; save the coordinates "
            "of every point, as meshgrid gives them."
        )
    ordered = sorted(places, key=lambda place: shape.index(place[1].size))
    grids = np.meshgrid(*(array for _, array in ordered), indexing="ij")
    return [(key, grid) for (key, _), grid in zip(ordered, grids, strict=True)]


def _by_place(axes: Arrays, values: Arrays, times: NDArray[Any] | None, clock: str) -> _Columns:
    """Return a row for each point, and a column for each time."""
    count = 1 if times is None else len(times)
    places = _on_grid(_coordinates(axes, values, count), values, count)
    shape = places[0][1].shape
    columns = [(key, array.ravel()) for key, array in places]
    if times is not None and count == 1:
        columns.append((clock, np.repeat(times, places[0][1].size)))
    elif times is not None and all(array.shape == shape == (count,) for array in values.values()):
        return [*columns, (clock, times), *values.items()]
    for key, array in values.items():
        if times is None or count == 1:
            columns.append((key, array.ravel() if array.shape == shape else array))
        else:
            columns += _steps(key, array, times, shape)
    return columns


def _steps(
    key: str, array: NDArray[Any], times: NDArray[Any], shape: tuple[int, ...] | None
) -> _Columns:
    """Return a column for each time, which runs along the first axis or the last.

    `shape` is that of the coordinates. An array that fits neither way is returned as no column.
    """
    is_first = array.shape[0] == len(times) and shape in (None, array.shape[1:])
    is_last = array.shape[-1] == len(times) and shape in (None, array.shape[:-1])
    if is_first and is_last and array.ndim > 1:
        raise _square(key, "flatten the times, points and values into vectors of one length")
    if not is_first and not is_last:
        return [(key, array[None])]
    steps = zip(
        _cells("times", times), array if is_first else np.moveaxis(array, -1, 0), strict=True
    )
    return [(f"{key} @ t={time}", step.ravel()) for time, step in steps]


def _by_time(
    values: Arrays, times: NDArray[Any] | None, clock: str, sensors: NDArray[Any] | None
) -> _Columns:
    """Return a row for each time or node, and a column for each sensor."""
    if times is None and len(values) == 1 and (only := next(iter(values.values()))).ndim == 2:
        return [("", column) for column in (only.T if len(only) >= only.shape[1] else only)]
    columns: _Columns = []
    for key, array in values.items():
        if array.ndim != 2 or times is None:
            columns.append((key, array))
            continue
        if len(array) == array.shape[1]:
            raise _square(key, "save a vector for each sensor")
        series = array.T if len(array) == len(times) else array
        is_named = sensors is not None and len(sensors) == len(series)
        own = _cells("names", sensors) if sensors is not None and is_named else None
        columns += [(own[k] if own else f"{key}[{k}]", row) for k, row in enumerate(series)]
    if sensors is not None and all(array.shape == sensors.shape for array in values.values()):
        columns.append(("sensor", sensors))
    if times is not None:
        columns.insert(
            0, (clock, np.repeat(times, columns[0][1].size) if len(times) == 1 else times)
        )
    return columns
