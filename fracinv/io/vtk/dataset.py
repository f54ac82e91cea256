"""Gives meaning to the arrays of a VTK data set, whichever kind of file they came from."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from fracinv.arrays import Floats, Indices
from fracinv.errors import listing
from fracinv.io.contents import VALID_POINTS, FileContents, Step, joined
from fracinv.io.groups import group_by_cell_data
from fracinv.io.records import groups_of, parse_group_label
from fracinv.io.vtk.boundaries import restore_boundaries
from fracinv.io.vtk.cells import EMPTY, cell_blocks

Arrays: TypeAlias = dict[str, NDArray[Any]]

# With many groups, one array numbers the cells' families. The field data then hold JSON, which
# lists the families of each region, and the points of each boundary.
FAMILY = "fracinv:family"
GROUPS = "fracinv:groups"
# The bits of vtkGhostType for a cell that another piece owns, and for a blanked one.
_DUPLICATE_OR_HIDDEN = 1 | 32
_TIME_ARRAYS = ("timevalue", "time")


@dataclass
class Piece:
    """Points and cells as `cell_blocks` takes them, and arrays with one row for each.

    `skipped` names the cell data of text or bits.
    """

    points: Floats
    types: Indices
    sizes: Indices
    nodes: Indices
    point_data: Arrays = field(default_factory=dict)
    cell_data: Arrays = field(default_factory=dict)
    skipped: list[str] = field(default_factory=list)


def dataset_contents(
    pieces: Sequence[Piece], field_data: Mapping[str, NDArray[Any]]
) -> FileContents:
    times = [v for name in _TIME_ARRAYS for k, v in field_data.items() if k.lower() == name]
    time = float(times[0].item()) if times and times[0].size == 1 else None
    table = json.loads(field_data[GROUPS].astype("u1").tobytes()) if GROUPS in field_data else {}
    families = {
        name: table[label] for label in table if (name := parse_group_label(label, "region"))
    }
    parts = []
    for piece in pieces:
        blocks = cell_blocks(piece.points, _owned(piece), piece.sizes, piece.nodes, piece.cell_data)
        parts.append(FileContents(piece.points, blocks))
        parts[-1].add_steps(_steps(piece.point_data, time))
    contents = group_by_cell_data(joined(parts))
    for block in contents.blocks:
        if FAMILY in block.data:
            block.groups |= groups_of(block.data[FAMILY].ravel(), families)
    lists = {label: np.array(values) for label, values in table.items()} | dict(field_data)
    restore_boundaries(contents, lists, [(piece.points, piece.nodes) for piece in pieces])
    labels = {label: None for piece in pieces for label in (*piece.point_data, *piece.cell_data)}
    held = {name for block in contents.blocks for name in block.groups}
    regions = [name for label in labels if (name := parse_group_label(label, "region"))]
    if FAMILY in labels and not table:
        contents.warnings.append("The groups were dropped, as a filter has removed the field data.")
    if lost := [name for name in (*regions, *families) if name not in held]:
        contents.warnings.append(f"No cell is marked as the region {listing(lost)} any more.")
    if skipped := {label: None for piece in pieces for label in piece.skipped}:
        contents.warnings.append(
            f"The cell data {listing(skipped)} hold text or bits, and make no regions; save them "
            "as whole numbers."
        )
    return contents


def _owned(piece: Piece) -> Indices:
    """Return the types, with ghost cells made empty."""
    if "vtkGhostType" in piece.cell_data:
        ghosts = piece.cell_data["vtkGhostType"].ravel().astype(int) & _DUPLICATE_OR_HIDDEN
    elif "vtkGhostLevels" in piece.cell_data:
        ghosts = piece.cell_data["vtkGhostLevels"].ravel()
    else:
        return piece.types
    return np.where(ghosts > 0, EMPTY, piece.types)


def _steps(point_data: Arrays, time: float | None) -> list[Step]:
    """Return the fields. Where a probe fell outside its source, VTK writes a zero: that is NaN."""
    valid = point_data.get(VALID_POINTS)
    steps = [
        Step(label, time, values if valid is None else np.where(valid != 0, values, np.nan))
        for label, values in point_data.items()
        if not label.startswith(("vtk", FAMILY, "gmsh:", "medit:"))
        and not parse_group_label(label, "region")
    ]
    return steps if valid is None else [*steps, Step(VALID_POINTS, None, valid)]
