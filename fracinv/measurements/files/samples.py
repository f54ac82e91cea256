"""Picks one field and its positions out of a table, an array or a mesh file."""

import io
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from fracinv.arrays import Floats, Indices
from fracinv.errors import FracinvError, listing
from fracinv.io.files import read_bytes
from fracinv.io.mesh_files import is_mesh_file, parse_mesh_file
from fracinv.io.records import MeshFile
from fracinv.io.tables import names
from fracinv.io.tables.reader import Table, read_table


@dataclass(frozen=True)
class Samples:
    """Values, with their coordinates along some `axes`, or else with an `index` or bare."""

    values: Floats
    lines: Sequence[int] | None = None
    label: str = ""
    axes: tuple[int, ...] = ()
    points: Floats = field(default_factory=lambda: np.empty((0, 0)))
    index: Indices | None = None

    def place(self, row: int) -> str:
        return f"entry {row + 1}" if self.lines is None else f"line {self.lines[row]}"


def read_samples(
    path: Path, dim: int, name: str | None, time: float | None, decimal: str | None
) -> list[Samples]:
    """Return the ways to read a file, the likeliest first. There are several without a header."""
    if is_mesh_file(path):
        return [_from_mesh(parse_mesh_file(path), name, time)]
    content = read_bytes(path)
    if path.suffix.lower() == ".npy" or content.startswith(b"\x93NUMPY"):
        return _from_array(content, dim, name)
    return _from_table(read_table(content, decimal, row_as_column=True), dim, name, time)


def _at_time(labels: list[str], time: float | None) -> list[str]:
    """Narrow several names down to the one that carries the time, if one does."""
    if time is None or len(labels) < 2:
        return labels
    moments = [names.time_in(label) for label in labels]
    chosen = [a for a, t in zip(labels, moments, strict=True) if t and np.isclose(t, time, 1e-6, 0)]
    return chosen or labels


def _from_mesh(source: MeshFile, name: str | None, time: float | None) -> Samples:
    if not source.fields:
        raise FracinvError("The file holds no point data; export the field at the nodes.")
    labels = list(source.fields)
    if name is not None:
        steps = [
            label for label in labels if label.startswith((f"{name}@", f"{name}#", f"{name}["))
        ]
        labels = [name] if name in labels else steps
    if len(labels := _at_time(labels, time)) != 1:
        cause = "several fields or time steps" if labels else f"no field {name!r}"
        raise FracinvError(
            f"The file holds {cause}; name one of {listing(labels or source.fields)}."
        )
    values = source.fields[labels[0]]
    return Samples(values, None, repr(labels[0]), (0, 1, 2), source.points)


def _from_array(content: bytes, dim: int, name: str | None) -> list[Samples]:
    if name is not None:
        raise FracinvError(f"A .npy file has no names; leave out {name!r}.")
    stream = io.BytesIO(content)
    try:
        first = np.lib.format.read_magic(stream) == (1, 0)
        read = np.lib.format.read_array_header_1_0 if first else np.lib.format.read_array_header_2_0
        shape, by_column, dtype = read(stream)
        if dtype.kind not in "fiu":
            raise ValueError(f"it holds {dtype}")
        flat = np.frombuffer(content, dtype, offset=stream.tell())
        array = flat.reshape(shape, order="F" if by_column else "C").astype(float).squeeze()
    except Exception as error:  # NumPy's parser of the header raises many kinds.
        raise FracinvError(
            f"This is not a whole .npy file of real numbers ({error}); save a float array with "
            "numpy.save. Pickled objects are never loaded."
        ) from error
    if array.ndim == 1:
        return [Samples(array)]
    if array.ndim == 2 and array.shape[1] in (dim + 1, 4):
        return _by_position(list(array.T), dim, None)
    raise FracinvError(f"The array has the shape {shape}; save one value per degree of freedom.")


def _by_position(columns: list[Floats], dim: int, lines: Sequence[int] | None) -> list[Samples]:
    """Without names, the coordinates stand in order, before the value or after it."""
    if not dim + 1 <= len(columns) <= 4:
        return []
    axes = tuple(range(len(columns) - 1))
    return [
        Samples(values, lines, "", axes, np.column_stack(points))
        for values, points in ((columns[-1], columns[:-1]), (columns[0], columns[1:]))
    ]


def axis_columns(table: Table) -> dict[int, int]:
    """Return the column of each coordinate that the header names."""
    columns: dict[int, int] = {}
    for column, title in enumerate(table.header):
        if (axis := names.axis_of(title)) is not None and columns.setdefault(
            axis, column
        ) != column:
            raise FracinvError(
                f"Columns {table.label(columns[axis])} and {table.label(column)} both name the "
                f"{'xyz'[axis]} coordinate; rename one."
            )
    return dict(sorted(columns.items()))


def complete_column(table: Table, column: int) -> Floats:
    values = table.numbers(column)
    if not np.isfinite(values).all():
        line = table.lines[int(np.isfinite(values).argmin())]
        raise FracinvError(f"Line {line}, column {table.label(column)} has no value; fill it in.")
    return values


def is_counter(values: Floats, title: str) -> bool:
    """Tell an index: distinct whole numbers under such a name, or that count the rows."""
    if not (np.isfinite(values).all() and (values == np.floor(values)).all()):
        return False
    distinct = len(np.unique(values)) == len(values) and values.min() >= 0
    return distinct and (
        names.is_index(title) or bool(np.ptp(values) + 1 == len(values) and values.min() <= 1)
    )


def _rows(table: Table, rows: Indices) -> Table:
    columns = [[column[row] for row in rows] for column in table.columns]
    return replace(table, columns=columns, lines=[table.lines[row] for row in rows])


def _one_time(table: Table, time: float | None, chosen: int | None) -> tuple[Table, int | None]:
    """Return the rows of one time and the time's column. A column T may be a temperature."""
    for column, title in enumerate(table.header):
        if names.is_time(title) and column != chosen and table.holds_numbers(column):
            moments = table.numbers(column)
            rows = np.flatnonzero(
                np.isclose(moments, moments[0] if time is None else time, 1e-6, 0)
            )
            spelled_out = len(names.plain(title)) > 1
            if len(rows) == len(moments):
                return table, column
            if time is not None and len(rows) > 2:
                return _rows(table, rows), column
            if spelled_out:
                raise FracinvError(
                    f"Column {table.label(column)} holds the times "
                    f"{listing(np.unique(moments).tolist(), 8)}; ask for one of them with time=."
                )
    return table, None


def _without_default_header(table: Table) -> Table:
    """Drop the line ``0,1,2`` that pandas writes above unnamed columns, beside its own index."""
    first = [column[0].strip() for column in table.columns]
    if not table.header and len(first) > 1 and first == ["", *map(str, range(len(first) - 1))]:
        return _rows(table, np.arange(1, len(table.lines)))
    return table


def _from_table(table: Table, dim: int, name: str | None, time: float | None) -> list[Samples]:
    chosen = None if name is None else table.find(name)
    table, clock = _one_time(_without_default_header(table), time, chosen)
    axes = {axis: column for axis, column in axis_columns(table).items() if column != chosen}
    others = [k for k in range(len(table.columns)) if k not in axes.values()]
    others = [k for k in others if k == chosen or table.holds_numbers(k)]
    others = [k for k in others if k != clock] or others
    if not others and len(axes) > dim:  # The last coordinate is the value, as in x, y, z.
        others = [axes.pop(max(axes))]
    if not others:
        raise FracinvError(
            f"No column beside the coordinates holds numbers (line {table.lines[0]} reads "
            f"{listing(column[0] for column in table.columns)}); add the values, without units."
        )
    needed = [chosen] if chosen is not None and axes else others
    values = {column: table.numbers(column) for column in needed}
    counters = [k for k in needed if k != chosen and is_counter(values[k], table.name(k))]
    candidates = [k for k in needed if k not in counters] or needed[-1:]
    labels = _at_time([table.name(k) for k in candidates], time)
    picked = [chosen] if chosen is not None else [k for k in candidates if table.name(k) in labels]

    readings = []
    if len(picked) == 1:
        samples = Samples(values[picked[0]], table.lines, table.label(picked[0]))
        if axes:
            points = np.column_stack([complete_column(table, column) for column in axes.values()])
            return [replace(samples, axes=tuple(axes), points=points)]
        rest = [values[k] for k in candidates if k != picked[0]]
        if dim <= len(rest) <= 3:  # Coordinates under names that are not known.
            return [replace(samples, axes=tuple(range(len(rest))), points=np.column_stack(rest))]
        index = [values[k].astype(np.int64) for k in counters if k != picked[0]]
        readings = [replace(samples, index=index[0] if index else None)]
    if not axes and chosen is None:
        kept = [candidates, needed] if counters and dim == 1 else [candidates]
        positional = [
            s for ks in kept for s in _by_position([values[k] for k in ks], dim, table.lines)
        ]
        readings = positional + readings
    if not readings:
        cure = "name one" if table.header else "add a header line such as x,y,u and name one"
        spelled = ", ".join(table.label(k) for k in candidates[:20])
        raise FracinvError(f"There are several value columns ({spelled}); {cure}, as in FILE:NAME.")
    return readings
