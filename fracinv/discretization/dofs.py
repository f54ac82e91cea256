"""The degrees of freedom of a Lagrange element, and integrals of its functions."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from fracinv.arrays import Floats, Indices, Sparse, chunks
from fracinv.mesh.geometry import barycentric, corners_of, facet_normals
from fracinv.mesh.mesh import Mesh
from fracinv.mesh.topology import locate_facets


def simplex_rule(dim: int, degree: int) -> tuple[Floats, Floats]:
    """Return barycentric points ``(dim + 1, q)`` and weights that sum to 1, exact to `degree`."""
    from skfem.quadrature import get_quadrature
    from skfem.refdom import RefLine, RefTet, RefTri

    if dim == 0:
        return np.ones((1, 1)), np.ones(1)
    # From order 5 on, scikit-fem's rules for tetrahedra are exact to one degree less than named.
    order = min(degree + 1, 7) if dim == 3 else degree
    points, weights = get_quadrature((RefLine, RefTri, RefTet)[dim - 1], order)
    return np.vstack([1 - points.sum(axis=0), points]), weights * math.factorial(dim)


@dataclass(frozen=True)
class Patch:
    """Quadrature on some cells or facets.

    `x` is ``(dim, piece, q)``, `weights` ``(piece, q)`` and `dofs` ``(piece, local)``. `shapes` is
    ``(local, q)`` where it is the same on every piece, else ``(local, piece, q)``.
    """

    x: Floats
    weights: Floats
    dofs: Indices
    shapes: Floats

    def values(self, u: Floats) -> Floats:
        if self.shapes.ndim == 2:
            return u[self.dofs] @ self.shapes
        return np.einsum("pl,lpq->pq", u[self.dofs], self.shapes)

    def add_load(self, values: Floats, load: Floats) -> None:
        weighted = values * self.weights
        if self.shapes.ndim == 2:
            local = weighted @ self.shapes.T
        else:
            local = np.einsum("pq,lpq->pl", weighted, self.shapes)
        np.add.at(load, self.dofs.ravel(), local.ravel())

    def facet_mass(self, values: Floats, n_dofs: int) -> Sparse:
        local = np.einsum("pq,ipq,jpq->pij", values * self.weights, self.shapes, self.shapes)
        rows, columns = np.broadcast_arrays(self.dofs[:, :, None], self.dofs[:, None, :])
        return sp.csr_matrix((local.ravel(), (rows.ravel(), columns.ravel())), (n_dofs, n_dofs))


@dataclass(frozen=True)
class Dofs:
    """`cells` holds the vertices in the order that the element sees; `of_cells` its unknowns."""

    mesh: Mesh
    element: Any
    cells: Indices
    of_cells: Indices
    points: Floats

    @property
    def _degree(self) -> int:
        return int(2 * self.element.maxdeg + 2)

    def _shapes(self, coordinates: Floats) -> Floats:
        reference = coordinates[1:].reshape(self.mesh.dim, -1)
        shapes = [self.element.lbasis(reference, k)[0] for k in range(self.of_cells.shape[1])]
        return np.reshape(shapes, (len(shapes), *coordinates.shape[1:]))

    def patches(self) -> Iterator[Patch]:
        """Yield the quadrature of the whole domain, a few cells at a time."""
        coordinates, weights = simplex_rule(self.mesh.dim, self._degree)
        shapes = self._shapes(coordinates)
        for part in chunks(len(self.cells), 8192):
            x = corners_of(self.mesh.points, self.cells[part]).transpose(1, 2, 0) @ coordinates
            yield Patch(x, np.outer(self.mesh.volumes[part], weights), self.of_cells[part], shapes)

    def facet_patch(self, facets: Indices) -> Patch:
        points = self.mesh.points
        owners = locate_facets(facets, self.cells, len(points))[0]
        on_facet, weights = simplex_rule(self.mesh.dim - 1, self._degree)
        same_vertex = self.cells[owners][:, :, None] == facets[:, None, :]
        shapes = self._shapes((same_vertex @ on_facet).transpose(1, 0, 2))
        areas = np.linalg.norm(facet_normals(points, facets), axis=1)
        x = points[facets].transpose(2, 0, 1) @ on_facet
        return Patch(x, np.outer(areas, weights), self.of_cells[owners], shapes)

    def on_facets(self, facets: Indices) -> Indices:
        """Return the degrees of freedom that lie on the facets."""
        if len(self.points) == len(self.mesh.points):
            return np.unique(facets)
        owners, opposite = locate_facets(facets, self.cells, len(self.mesh.points))
        locations = self.element.doflocs.T
        vanishes = np.abs(np.vstack([1 - locations.sum(axis=0), locations])) < 1e-12
        corner = (self.cells[owners] == opposite[:, None]).argmax(axis=1)
        return np.unique(self.of_cells[owners][vanishes[corner]])

    def evaluation(self, targets: Floats, cells: Indices) -> Sparse:
        """Return the matrix that takes a field to its values at targets in the given cells."""
        shapes = self._shapes(
            barycentric(corners_of(self.mesh.points, self.cells[cells]), targets.T)
        )
        starts = len(shapes) * np.arange(len(targets) + 1)
        entries = (shapes.T.ravel(), self.of_cells[cells].ravel(), starts)
        return sp.csr_matrix(entries, (len(targets), len(self.points)))
