"""Picks one field and its positions out of a table, an array or a mesh file."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from fracinv.arrays import Floats, Indices, Mask
from fracinv.errors import FracinvError, listing
from fracinv.io.contents import VALID_POINTS, FileContents
from fracinv.io.fields import chosen_field
from fracinv.io.files import read_bytes
from fracinv.io.mesh_files import is_mesh_file, parse_mesh_file
from fracinv.io.tables.array_files import NPY, read_npy
from fracinv.io.tables.names import is_distance, moment_in, plain
from fracinv.io.tables.sources import read_table
from fracinv.io.tables.table import Hints, Table
from fracinv.io.tables.units import unit_in
from fracinv.measurements.files.agreement import agree_on_unit
from fracinv.measurements.files.columns import (
    axis_columns,
    check_axis_units,
    complete_column,
    is_counter,
    units_by_row,
    value_columns,
)
from fracinv.measurements.files.gaps import flagged, invalid
from fracinv.measurements.files.steps import columns_at_time, rows_at_time

# Surveyors list this coordinate first, though it is y.
_NORTH = ("northing", "north", "latitude", "lat")
_CELL_NUMBER = re.compile(r"elem|cell|face|triangle|^eid$", re.I)


@dataclass(frozen=True)
class Samples:
    """Values, with their coordinates along some `axes`, or else with an `index` or bare.

    The file itself marks some rows as `invalid`.
    """

    values: Floats
    lines: Sequence[int] | None = None
    label: str = ""
    axes: tuple[int, ...] = ()
    points: Floats = field(default_factory=lambda: np.empty((0, 0)))
    index: Indices | None = None
    invalid: Mask | np.bool_ = np.False_

    def place(self, row: int) -> str:
        return f"entry {row + 1}" if self.lines is None else f"line {self.lines[row]}"


def read_samples(
    path: Path, dim: int, name: str | None, time: float | None, hints: Hints
) -> list[Samples]:
    """Return the ways to read a file, the likeliest first. There are several without a header."""
    if is_mesh_file(path):
        return [_from_mesh(parse_mesh_file(path), name, time)]
    content = read_bytes(path)
    if path.suffix.lower() == ".npy" or content.startswith(NPY):
        return _from_array(content, dim, name)
    table = _without_default_header(read_table(content, hints, name, row_as_column=True))
    named = [] if name is None else table.find(name)
    table, clock = rows_at_time(table, time, named)
    return _from_columns(table, dim, named, time, clock)


def _from_mesh(source: FileContents, name: str | None, time: float | None) -> Samples:
    label = chosen_field(source, name, time)
    step = "".join(label.partition("[")[0].partition("@")[1:])
    mask = source.fields.get(VALID_POINTS + step, source.fields.get(VALID_POINTS))
    unseen = np.False_ if mask is None else invalid(mask == 0, VALID_POINTS)
    agree_on_unit("readings", [unit_in(label)])
    return Samples(source.fields[label], None, repr(label), (0, 1, 2), source.points, None, unseen)


def _from_array(content: bytes, dim: int, name: str | None) -> list[Samples]:
    if name is not None:
        raise FracinvError(f"A .npy file has no names; leave out {name!r}.")
    given = read_npy(content)
    with np.errstate(all="ignore"):
        array = given.astype(float).squeeze()
    if array.ndim == 1:
        return [Samples(array)]
    if array.ndim == 2 and array.shape[1] in (dim + 1, 4):
        return _by_position(list(array.T), dim, None)
    raise FracinvError(
        f"The array has the shape {given.shape}; save one value per degree of freedom, or read a "
        "camera's frames with read_frames."
    )


def _by_position(columns: list[Floats], dim: int, lines: Sequence[int] | None) -> list[Samples]:
    """Without names, the coordinates stand in order, before the value or after it."""
    if not dim + 1 <= len(columns) <= 4:
        return []
    axes = tuple(range(len(columns) - 1))
    return [
        Samples(values, lines, "", axes, np.column_stack(points))
        for values, points in ((columns[-1], columns[:-1]), (columns[0], columns[1:]))
    ]


def _without_default_header(table: Table) -> Table:
    """Drop the line ``0,1,2`` that pandas writes above unnamed columns, beside its own index."""
    first = [column[0].strip() for column in table.columns]
    if not table.header and len(first) > 1 and first == ["", *map(str, range(len(first) - 1))]:
        return table.rows(np.arange(1, len(table.lines)))
    return table


def _from_columns(
    table: Table, dim: int, named: list[int], time: float | None, clock: int | None
) -> list[Samples]:
    axes = {axis: column for axis, column in axis_columns(table).items() if [column] != named}
    free = [k for k in range(len(table.columns)) if k not in axes.values()]
    others = sorted({*value_columns(table, free), *named} & set(free))
    others = [k for k in others if k != clock and (k in named or k not in table.flags)] or others
    if not others and len(axes) > dim:  # The last coordinate is the value, as in x, y, z.
        others = [axes.pop(max(axes))]
    if not others:
        raise FracinvError(
            f"No column beside the coordinates holds numbers (line {table.lines[0]} reads "
            f"{listing(column[0] for column in table.columns)}); add the values."
        )
    needed = columns_at_time(table, named, time) if named and axes else others
    # Columns of words are rivals for the value, but are read only if they are picked.
    values = {k: table.numbers(k) for k in needed if table.holds_numbers(k)}
    counters = [k for k in values if k not in named and is_counter(values[k], table.name(k))]
    candidates = [k for k in needed if k not in counters] or needed[-1:]
    picked = columns_at_time(table, named or candidates, time)
    values |= {k: table.numbers(k) for k in picked if k not in values and len(picked) == 1}
    untimed = [k for k in candidates if k in values and table.time_of(k, bare=False) is None]

    readings = []
    if len(picked) == 1:
        (column,) = picked
        agree_on_unit("readings", units_by_row(table, column))
        moment = moment_in(table.name(column), bare=False)
        agree_on_unit("times", [moment and moment[1], None if clock is None else table.unit(clock)])
        is_bad = flagged(table, column)
        samples = Samples(values[column], table.lines, table.label(column), invalid=is_bad)
        if axes:
            check_axis_units(table, axes.values())
            points = np.column_stack([complete_column(table, k) for k in axes.values()])
            return [replace(samples, axes=tuple(axes), points=points)]
        unknown = [k for k in untimed if k != column]
        distances = [k for k in unknown if is_distance(table.name(k))]
        unknown = distances if len(distances) == dim else unknown
        if unknown and plain(table.name(unknown[0])) in _NORTH:
            unknown[:2] = unknown[1::-1]
        rest = [values[k] for k in unknown]
        if dim <= len(rest) <= 3:  # Coordinates under names that are not known.
            return [replace(samples, axes=tuple(range(len(rest))), points=np.column_stack(rest))]
        if by_cell := [k for k in counters if _CELL_NUMBER.search(table.name(k))]:
            raise FracinvError(
                f"Column {table.label(by_cell[0])} numbers the cells, but a field has its values "
                "at the nodes; export those, or add coordinates and pass interpolate=True."
            )
        index = [values[k].astype(np.int64) for k in counters if k != column]
        readings = [replace(samples, index=index[0] if index else None)]
    if not axes and not named and untimed == candidates:
        kept = [candidates, needed] if counters and dim == 1 else [candidates]
        positional = [
            s for ks in kept for s in _by_position([values[k] for k in ks], dim, table.lines)
        ]
        readings = positional + readings
    if not readings:
        cure = "name one" if table.header else "add a header line such as x,y,u and name one"
        spelled = ", ".join(table.label(k) for k in picked[:20])
        raise FracinvError(f"There are several value columns ({spelled}); {cure}, as in FILE:NAME.")
    return readings
