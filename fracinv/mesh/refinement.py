"""Uniform refinement at the nodes of second order: the middles of edges, faces and boxes."""

import numpy as np
import scipy.sparse as sp

from fracinv.arrays import Floats, Indices, Sparse
from fracinv.mesh.mapping import CellMaps
from fracinv.mesh.shapes import Shape, shape_of
from fracinv.mesh.topology import keys_of

# Children in terms of the parent's nodes.
# fmt: off
_CHILDREN = {
    "triangle": [[0, 3, 5], [3, 1, 4], [5, 4, 2], [4, 5, 3]],
    "tetra": [[0, 4, 6, 7], [4, 1, 5, 9], [6, 5, 2, 8], [7, 9, 8, 3],
              [4, 6, 7, 9], [4, 6, 5, 9], [6, 7, 9, 8], [6, 5, 9, 8]],
}
# fmt: on


def children_of(shape: Shape) -> Indices:
    """Return the ``(child, corner)`` nodes. A box shrinks towards each of its corners."""
    if shape.name in _CHILDREN:
        return np.array(_CHILDREN[shape.name])
    halfway = (shape.corners[:, None] + shape.corners) / 2
    return np.asarray((halfway[:, :, None] == shape.nodes).all(axis=3).argmax(axis=2))


def _shortest_diagonal_first(points: Floats, cells: Indices) -> Indices:
    """Turn each tetrahedron so that its inner octahedron is cut where it is shortest."""
    turns = np.array([[0, 1, 2, 3], [0, 2, 1, 3], [0, 1, 3, 2]])
    diagonals = np.einsum("ctki,k->cti", points[cells[:, turns]], [1.0, -1.0, 1.0, -1.0])
    # Ties keep the given order, so that a uniform grid refines into a uniform grid.
    lengths = np.linalg.norm(diagonals, axis=2) * [1, 1 + 1e-9, 1 + 2e-9]
    return np.take_along_axis(cells, turns[lengths.argmin(axis=1)], axis=1)


class Refinement:
    """The refined `points` and `cells`. Each cell's children stand together, in order.

    The new points are the `middles` of curved cells, as in `CellMaps`, or else lie halfway.
    """

    def __init__(self, points: Floats, cells: Indices, middles: Floats | None = None) -> None:
        self._maps = CellMaps(points, cells, middles)
        self._shape = shape = self._maps.shape
        self._n_old = len(points)
        self._keys, self._first = np.unique(self._middle_keys(cells), return_index=True)
        if middles is None:
            self.points = self.interpolation() @ points
        else:
            self.points = np.vstack([points, middles.reshape(-1, shape.dim)[self._first]])
        turned = _shortest_diagonal_first(points, cells) if shape.name == "tetra" else cells
        self.cells = self.split(turned)

    def _shape_of(self, elements: Indices) -> Shape:
        width = elements.shape[1]
        return shape_of(width - 1 if self._shape.is_simplex else width.bit_length() - 1, width)

    def _middle_keys(self, elements: Indices) -> Indices:
        """Tell each ``(element, middle)`` by the lowest pair of vertices around it."""
        keys = [
            np.min([keys_of(elements[:, pair], self._n_old) for pair in pairs], axis=0)
            for pairs in self._shape_of(elements).diagonals
        ]
        return np.column_stack(keys)

    def interpolation(self) -> Sparse:
        """Return the matrix that takes values at the old points to the new ones, linearly."""
        shape = self._shape
        cells, middles = np.divmod(self._first, len(shape.middles))
        weights = shape.lagrange(shape.middle_points).T[middles]
        rows, corners = np.nonzero(weights)
        entries = weights[rows, corners], (rows, self._maps.cells[cells[rows], corners])
        new = sp.csr_matrix(entries, (len(cells), self._n_old))
        return sp.vstack([sp.identity(self._n_old), new], format="csr")

    def nodes(self, elements: Indices) -> Indices:
        """Return the corners of cells, facets or edges, followed by their middles."""
        middles = self._n_old + np.searchsorted(self._keys, self._middle_keys(elements))
        return np.hstack([elements, middles])

    def split(self, elements: Indices) -> Indices:
        """Return the children of cells, facets or edges."""
        if elements.shape[1] == 1:
            return elements
        children = self.nodes(elements)[:, children_of(self._shape_of(elements))]
        return children.reshape(-1, elements.shape[1])

    def children(self, cells: Indices) -> Indices:
        """Return the indices of the given cells' children."""
        count = 2**self._shape.dim
        return (count * cells[:, None] + np.arange(count)).ravel()

    def middles(self) -> Floats | None:
        """Return those of the children of curved cells, which keep their parents' geometry."""
        if self._maps.middles is None:
            return None
        shape = self._shape
        parents = np.arange(len(self._maps.cells)).repeat(2**shape.dim)
        corners = shape.positions(self.cells, self.nodes(self._maps.cells)[parents])
        return self._maps.places(corners[:, shape.middles].mean(axis=2), parents).T
