"""Splits quadrilaterals, pyramids, prisms and hexahedra into simplices, without new points.

In 3D every quadrilateral face is cut through its first vertex in the order of the coordinates,
and every cell is coned from its own first vertex. Neighbours then agree on the face between them,
however the nodes are numbered. Where two triangles cover such a face, the order yields to them.
"""

import numpy as np

from fracinv.arrays import Floats, Indices
from fracinv.errors import FracinvError
from fracinv.io.records import Block
from fracinv.mesh.geometry import corners_of, determinants, spelled
from fracinv.mesh.topology import find_rows

_FACES: dict[str, list[tuple[int, ...]]] = {
    "tetra": [(0, 1, 2), (0, 1, 3), (0, 2, 3), (1, 2, 3)],
    "pyramid": [(0, 1, 2, 3), (0, 1, 4), (1, 2, 4), (2, 3, 4), (3, 0, 4)],
    "wedge": [(0, 1, 2), (3, 4, 5), (0, 1, 4, 3), (1, 2, 5, 4), (2, 0, 3, 5)],
    "hexahedron": [
        (0, 1, 2, 3),
        (4, 5, 6, 7),
        (0, 1, 5, 4),
        (1, 2, 6, 5),
        (2, 3, 7, 6),
        (3, 0, 4, 7),
    ],
}
_HALVES = np.array([[[0, 1, 2], [0, 2, 3]], [[1, 2, 3], [1, 3, 0]]])


def coordinate_ranks(points: Floats) -> Indices:
    return np.argsort(np.lexsort(points.T[::-1]))


def conforming_ranks(blocks: list[Block], points: Floats) -> Indices:
    """Order the vertices so that a face that two triangles cover is cut as they are."""
    ranks = coordinate_ranks(points)
    quads = _faces(blocks, 4)
    triangles = _faces(blocks, 3)
    if not len(quads) or not len(triangles):
        return ranks
    halves = find_rows(quads[:, _HALVES].reshape(-1, 3), triangles, len(points))
    covered = halves.reshape(-1, 2, 2).max(axis=2) >= 0
    # In these faces the diagonal joins corners 0 and 2, so one of them must come first.
    faces = np.vstack([quads[covered[:, 0]], np.roll(quads[covered[:, 1]], 1, axis=1)])
    turns = np.zeros(len(points), np.int64)
    while len(faces):
        waiting = np.unique(faces[:, 1::2])
        settled = ~np.isin(faces[:, ::2], waiting).all(axis=1)
        if not settled.any():
            raise FracinvError(
                f"Quadrilateral faces meet triangles, as at {spelled(points[faces[0]].mean(0))}, "
                "in a way that fracinv cannot split; add pyramids, or mesh with tetrahedra alone."
            )
        turns[waiting] += 1
        faces = faces[~settled]
    return np.argsort(np.lexsort([ranks, turns]))


def _faces(blocks: list[Block], width: int) -> Indices:
    """Return the solids' faces with this number of distinct corners."""
    faces = [
        block.corners[:, face]
        for block in blocks
        for face in _FACES.get(block.shape, ())
        if len(face) == width
    ]
    table = np.vstack([np.empty((0, width), np.int64), *faces])
    return table[(table != np.roll(table, 1, axis=1)).all(axis=1)]


def simplices_of(
    shape: str, corners: Indices, points: Floats, ranks: Indices
) -> tuple[Indices, Indices]:
    """Return the simplices, and the row of `corners` that each comes from."""
    rows = np.arange(len(corners))
    if shape == "quad":
        return _halved(corners, points, ranks).reshape(-1, 3), rows.repeat(2)
    apex = corners[rows, ranks[corners].argmin(axis=1)]
    simplices = []
    parents = []
    for face in _FACES[shape]:
        away = np.flatnonzero((corners[:, face] != apex[:, None]).all(axis=1))
        bases = corners[away][:, face]
        if len(face) == 4:
            bases = _halved(bases, points, ranks).reshape(-1, 3)
            away = away.repeat(2)
        simplices.append(np.column_stack([apex[away], bases]))
        parents.append(away)
    order = np.argsort(np.concatenate(parents), kind="stable")
    return np.vstack(simplices)[order], np.concatenate(parents)[order]


def _halved(quads: Indices, points: Floats, ranks: Indices) -> Indices:
    choices = quads[:, _HALVES]
    diagonal = ranks[quads].argmin(axis=1) % 2
    if points.shape[1] == 2:
        # In the plane the cut is free. The more even one stays inside a non-convex cell.
        areas = determinants(corners_of(points, choices.reshape(-1, 3))).reshape(-1, 2, 2)
        evenness = areas.prod(axis=2)
        gain = evenness[:, 1] - evenness[:, 0]
        diagonal = np.where(np.abs(gain) > 1e-6 * np.abs(evenness).sum(axis=1), gain > 0, diagonal)
    return choices[np.arange(len(quads)), diagonal]
