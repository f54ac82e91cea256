"""Uniform refinement at the midpoints of the edges."""

from itertools import combinations

import numpy as np

from fracinv.arrays import Floats, Indices
from fracinv.mesh.topology import keys_of

# Children in terms of the parent's corners followed by the midpoints of 01, 02, ...
# fmt: off
_CHILDREN = {
    1: [[0]],
    2: [[0, 2], [2, 1]],
    3: [[0, 3, 4], [3, 1, 5], [4, 5, 2], [5, 4, 3]],
    4: [[0, 4, 5, 6], [4, 1, 7, 8], [5, 7, 2, 9], [6, 8, 9, 3],
        [4, 5, 6, 8], [4, 5, 7, 8], [5, 6, 8, 9], [5, 7, 8, 9]],
}
# fmt: on


def _edges(simplices: Indices) -> Indices:
    pairs = np.array(list(combinations(range(simplices.shape[1]), 2)), dtype=int).reshape(-1, 2)
    return simplices[:, pairs].reshape(-1, 2)


def _shortest_diagonal_first(points: Floats, cells: Indices) -> Indices:
    """Turn each tetrahedron so that its inner octahedron is cut where it is shortest."""
    turns = np.array([[0, 1, 2, 3], [0, 2, 1, 3], [0, 1, 3, 2]])
    diagonals = np.einsum("ctki,k->cti", points[cells[:, turns]], [1.0, -1.0, 1.0, -1.0])
    # Ties keep the given order, so that a uniform grid refines into a uniform grid.
    lengths = np.linalg.norm(diagonals, axis=2) * [1, 1 + 1e-9, 1 + 2e-9]
    return np.take_along_axis(cells, turns[lengths.argmin(axis=1)], axis=1)


class Refinement:
    """The refined `points` and `cells`. Each cell's children stand together, in order."""

    def __init__(self, points: Floats, cells: Indices) -> None:
        if cells.shape[1] == 4:
            cells = _shortest_diagonal_first(points, cells)
        edges = _edges(cells)
        self._n_old = len(points)
        self._keys, first = np.unique(keys_of(edges, self._n_old), return_index=True)
        self.points = np.vstack([points, points[edges[first]].mean(axis=1)])
        self.cells = self.split(cells)

    def split(self, simplices: Indices) -> Indices:
        """Return the children of cells or of facets."""
        middles = self._n_old + np.searchsorted(self._keys, keys_of(_edges(simplices), self._n_old))
        nodes = np.hstack([simplices, middles.reshape(len(simplices), -1)])
        return nodes[:, _CHILDREN[simplices.shape[1]]].reshape(-1, simplices.shape[1])

    def children(self, cells: Indices) -> Indices:
        """Return the indices of the given cells' children."""
        count = 2 ** self.points.shape[1]
        return (count * cells[:, None] + np.arange(count)).ravel()
