"""Keeps boundaries in a data set's field data, so that they outlast ParaView's filters.

A boundary is a list of point numbers. Filters pass field data on unchanged while they renumber the
points, so we also store where those points stood, and a checksum of the cells.
"""

import zlib
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fracinv.arrays import Floats, Indices
from fracinv.errors import listing
from fracinv.io.contents import FileContents
from fracinv.io.parsing import whole
from fracinv.io.records import Block, GroupName, MeshRecord, parse_group_label, shape_named

_PLACES = "fracinv:boundary_points"
_CELLS = "fracinv:cells"
# Filters may round coordinates to single precision.
_ROUNDING = 2e-7


def boundary_landmarks(mesh: MeshRecord, nodes: Indices) -> dict[str, NDArray[Any]]:
    if not mesh.boundaries:
        return {}
    places = mesh.points[np.unique(np.vstack(list(mesh.boundaries.values())))]
    width = [4] if mesh.cells.shape[1] == 8 else []
    summary = [mesh.dim, len(mesh.points), _checksum(nodes), *width]
    return {_PLACES: places, _CELLS: np.array(summary)}


def _checksum(nodes: Indices) -> int:
    return zlib.crc32(np.ascontiguousarray(nodes, "<i8").data)


def restore_boundaries(
    contents: FileContents,
    field_data: Mapping[str, NDArray[Any]],
    pieces: Sequence[tuple[Floats, Indices]],
) -> None:
    """Add the boundaries as blocks. `pieces` has the points and the cells' nodes of each."""
    listed = {
        name: whole(values.ravel(), label)
        for label, values in field_data.items()
        if (name := parse_group_label(label, "boundary")) and values.size
    }
    dim = contents.dim
    if not listed or not dim:
        return
    vertices = np.unique(np.concatenate(list(listed.values())))
    numberings = []
    if _PLACES in field_data and _CELLS in field_data:
        if field_data[_CELLS].ravel()[0] == dim:
            numberings = _numberings(vertices, field_data, pieces)
    elif len(pieces) == 1 and vertices[0] >= 0 and vertices[-1] < len(contents.points):
        numberings = [vertices]
        contents.numbering_in_doubt = True
    # Only the width of a facet that is no simplex is stored.
    width = 4 if np.size(field_data.get(_CELLS, ())) > 3 else dim
    if not numberings or any(len(values) % width for values in listed.values()):
        contents.warnings.append(stale_boundaries(list(listed)))
        return
    cut = []
    for name, values in listed.items():
        rows = np.searchsorted(vertices, values).reshape(-1, width)
        copies = np.array([numbering[rows] for numbering in numberings])
        found = (copies >= 0).all(axis=2)
        if found.any():
            facets = copies[found]
            contents.blocks.append(
                Block(shape_named(dim - 1, width), facets, {name: np.arange(len(facets))})
            )
        if not found.any(axis=0).all():
            cut.append(name)
    if cut:
        contents.warnings.append(
            f"A filter has cut or moved the mesh since it was written. The boundaries "
            f"{listing(cut)} keep only the facets that are still whole and in place, if any."
        )


def stale_boundaries(names: list[GroupName]) -> str:
    return (
        f"The boundaries {listing(names)} were dropped: a filter has changed the mesh since they "
        "were written. Define them anew with Mesh(..., boundaries=)."
    )


def _numberings(
    vertices: Indices,
    field_data: Mapping[str, NDArray[Any]],
    pieces: Sequence[tuple[Floats, Indices]],
) -> list[Indices]:
    """Return for each piece the row of each vertex among all points, or -1 where it is gone."""
    from scipy.spatial import KDTree

    places = field_data[_PLACES].reshape(len(vertices), 3)
    _, n_points, checksum = field_data[_CELLS].ravel()[:3].tolist()
    points, nodes = pieces[0]
    same_count = len(pieces) == 1 and len(points) == n_points
    if same_count and (np.array_equal(points[vertices], places) or _checksum(nodes) == checksum):
        return [vertices]
    reach = _ROUNDING * np.abs(places).max()
    numberings = []
    first = 0
    for points, _ in pieces:
        distances, rows = KDTree(points, balanced_tree=False).query(places, 2)
        # The nearest point must stand out, which it does not on the two sides of a slit.
        alone = (distances[:, 0] <= reach) & (distances[:, 1] > 4 * distances[:, 0])
        numberings.append(np.where(alone, rows[:, 0] + first, -1))
        first += len(points)
    return numberings
