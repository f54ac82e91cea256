"""The reference cells: unit simplices, squares and cubes, with their nodes in gmsh's order."""

import math
from dataclasses import dataclass
from functools import cache, cached_property
from itertools import combinations, product

import numpy as np

from fracinv.arrays import Floats, Indices


@dataclass(frozen=True, eq=False)
class Shape:
    """`corners` is ``(corner, axis)``, and the tables hold the numbers of corners.

    Each of the `middles` is a pair, halfway between which a node of second order stands. `facets`
    run around each side, `simplices` fill the cell, and `mirrored` turns it inside out.
    """

    name: str
    plural: str
    corners: Floats
    middles: Indices
    facets: Indices
    simplices: Indices
    mirrored: Indices

    @property
    def dim(self) -> int:
        return int(self.corners.shape[1])

    @property
    def is_simplex(self) -> bool:
        return len(self.simplices) == 1

    @property
    def volume(self) -> float:
        return len(self.simplices) / math.factorial(self.dim)

    @property
    def facet(self) -> "Shape":
        return shape_of(self.dim - 1, self.facets.shape[1])

    @property
    def centre(self) -> Floats:
        """The ``(axis, 1)`` centre."""
        return np.asarray(self.corners.mean(axis=0)[:, None])

    @cached_property
    def nodes(self) -> Floats:
        """The corners, followed by the middles."""
        return np.vstack([self.corners, self.corners[self.middles].mean(axis=1)])

    @property
    def middle_points(self) -> Floats:
        """The ``(axis, middle)`` places of the middles."""
        return self.nodes[len(self.corners) :].T

    @cached_property
    def diagonals(self) -> list[Indices]:
        """For each middle, all the pairs of corners between which it stands."""
        pairs = np.array(list(combinations(range(len(self.corners)), 2)))
        halfway = self.corners[pairs].mean(axis=1)
        return [pairs[(halfway == node).all(axis=1)] for node in self.middle_points.T]

    def depths(self, x: Floats) -> Floats:
        """Return how far ``(axis, ...)`` points lie inside, which is negative outside."""
        farthest = x.sum(axis=0) if self.is_simplex else x.max(axis=0)
        return np.asarray(np.minimum(x.min(axis=0), 1 - farthest))

    def clipped(self, x: Floats) -> Floats:
        """Move ``(axis, ...)`` points from outside onto the surface."""
        inside = x.clip(0, 1)
        return inside / np.maximum(inside.sum(axis=0), 1) if self.is_simplex else inside

    def lattice(self, steps: int) -> Floats:
        """Return the ``(axis, point)`` grid with so many steps along each edge."""
        counts = np.array(list(product(range(steps + 1), repeat=self.dim)))
        if self.is_simplex:
            counts = counts[counts.sum(axis=1) <= steps]
        return counts.T / steps

    def positions(self, wanted: Indices, nodes: Indices) -> Floats:
        """Return the ``(axis, k, cell)`` places of ``(cell, k)`` of the cells' numbered `nodes`."""
        return np.asarray(self.nodes[(wanted[:, :, None] == nodes[:, None]).argmax(axis=2)].T)

    def lagrange(self, x: Floats, order: int = 1, along: int | None = None) -> Floats:
        """Return the ``(node, ...)`` shape functions, or their derivatives `along` an axis."""
        powers, coefficients = _lagrange_polynomials(self, order)
        if along is not None:
            coefficients = coefficients * powers[:, along]
            powers = (powers - np.eye(self.dim, dtype=int)[along]).clip(0)
        return np.tensordot(coefficients, _monomials(x, powers), 1)


def _monomials(x: Floats, powers: Indices) -> Floats:
    values = np.ones((len(powers), *x.shape[1:]))
    for row, axis in zip(*np.nonzero(powers), strict=True):
        values[row] *= x[axis] ** powers[row, axis]
    return values


@cache
def _lagrange_polynomials(shape: Shape, order: int) -> tuple[Indices, Floats]:
    """Return the ``(monomial, axis)`` powers, and the ``(node, monomial)`` coefficients."""
    nodes = shape.corners if order == 1 else shape.nodes
    powers = (order * nodes).astype(int)
    return powers, np.linalg.inv(_monomials(nodes.T, powers)).round()


def _shape(name: str, plural: str, corners: str, *tables: str) -> Shape:
    """Each word of a table is a row of digits."""

    def digits(table: str) -> Indices:
        return np.array([[int(digit) for digit in word] for word in table.split()])

    middles, facets, simplices, mirrored = map(digits, tables)
    return Shape(
        name, plural, digits(corners).astype(float), middles, facets, simplices, mirrored[0]
    )


# fmt: off
SHAPES = {shape.name: shape for shape in (
    _shape("line", "intervals", "0 1", "01", "1 0", "01", "10"),
    _shape("triangle", "triangles", "00 10 01", "01 12 20", "12 02 01", "012", "210"),
    _shape("quad", "quadrilaterals", "00 10 11 01", "01 12 23 30 02", "01 12 23 30", "012 032",
           "0321"),
    # Exchanging 0 and 2 keeps the diagonal along which a tetrahedron is refined.
    _shape("tetra", "tetrahedra", "000 100 010 001", "01 12 20 30 32 31", "123 023 013 012", "0123",
           "2103"),
    _shape("hexahedron", "hexahedra", "000 100 110 010 001 101 111 011",
           "01 03 04 12 15 23 26 37 45 47 56 67 02 05 07 16 27 46 06",
           "0321 0154 0473 1265 2376 4567", "0126 0156 0326 0376 0456 0476", "03214765"),
)}
# fmt: on
CORNER_COUNTS = {1: (2,), 2: (3, 4), 3: (4, 8)}


def shape_of(dim: int, n_corners: int) -> Shape:
    return next(shape for shape in SHAPES.values() if shape.corners.shape == (n_corners, dim))
