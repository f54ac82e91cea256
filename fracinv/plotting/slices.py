"""Plane cuts through tetrahedra."""

import numpy as np

from fracinv.arrays import Floats, Indices

# With the corners sorted by height: the edges cut by each triangle, by the number of corners below.
_CUT_EDGES = {
    1: [[(0, 1), (0, 2), (0, 3)]],
    2: [[(0, 2), (0, 3), (1, 3)], [(0, 2), (1, 3), (1, 2)]],
    3: [[(0, 3), (1, 3), (2, 3)]],
}


def cut(points: Floats, cells: Indices, axis: int, level: float) -> tuple[Indices, Floats]:
    """Return the ``(corner, 2)`` ends and weights that give the corners of the cut's triangles."""
    heights = points[:, axis] - level
    below = (heights[cells] <= 0).sum(axis=1)
    pieces = []
    for count, triangles in _CUT_EDGES.items():
        own = cells[below == count]
        own = np.take_along_axis(own, np.argsort(heights[own], axis=1), axis=1)
        pieces.append(own[:, triangles].reshape(-1, 2))
    ends = np.vstack(pieces)
    distances = np.abs(heights[ends])
    return ends, distances[:, ::-1] / distances.sum(axis=1, keepdims=True)
