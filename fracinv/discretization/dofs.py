"""The degrees of freedom of a Lagrange element, and integrals of its functions."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from fracinv.arrays import Floats, Indices, Sparse, chunks
from fracinv.discretization.fields import Function
from fracinv.discretization.pieces import QuadratureTerms
from fracinv.discretization.quadrature import Quadrature
from fracinv.discretization.rules import simplex_rule
from fracinv.discretization.symmetry import Symmetry
from fracinv.mesh.geometry import barycentric, corners_of, facet_normals
from fracinv.mesh.mesh import Mesh
from fracinv.mesh.topology import locate_facets


@dataclass(frozen=True)
class Patch:
    """A function's `values` and their `weights`, both ``(q, piece)``, on parts of the `cells`.

    `shapes` holds the cells' shape functions there. It is ``(local, q)`` where it is the same on
    every piece, else ``(local, q, piece)``. The barycentric `coordinates` are shaped likewise.
    """

    cells: Indices | slice
    weights: Floats
    values: Floats
    shapes: Floats
    coordinates: Floats

    def field(self, coefficients: Floats) -> Floats:
        """Return the ``(q, piece)`` values of a field with ``(piece, local)`` coefficients."""
        if self.shapes.ndim == 2:
            return self.shapes.T @ coefficients.T
        return np.asarray(np.einsum("pl,lqp->qp", coefficients, self.shapes))

    def moments(self, values: Floats) -> Floats:
        """Return the ``(piece, local)`` integrals of ``(q, piece)`` values times each shape."""
        weighted = values * self.weights
        if self.shapes.ndim == 2:
            return weighted.T @ self.shapes.T
        return np.asarray(np.einsum("qp,lqp->pl", weighted, self.shapes))

    def products(self, values: Floats) -> Floats:
        """Return the ``(piece, local, local)`` integrals of the values times two shapes."""
        weighted = values * self.weights
        return np.asarray(np.einsum("qp,iqp,jqp->pij", weighted, self.shapes, self.shapes))


@dataclass(frozen=True)
class Dofs:
    """`cells` holds the vertices in the order that the element sees; `of_cells` its unknowns.

    Every integral carries the weight of the `symmetry`.
    """

    mesh: Mesh
    element: Any
    cells: Indices
    of_cells: Indices
    points: Floats
    symmetry: Symmetry

    @property
    def degree(self) -> int:
        return int(self.element.maxdeg)

    def shapes(self, coordinates: Floats) -> Floats:
        """Return the ``(local, ...)`` shape functions at barycentric ``(corner, ...)`` points."""
        reference = coordinates[1:].reshape(self.mesh.dim, -1)
        shapes = [self.element.lbasis(reference, k)[0] for k in range(self.of_cells.shape[1])]
        return np.reshape(shapes, (len(shapes), *coordinates.shape[1:]))

    def shapes_at(self, targets: Floats, cells: Indices) -> Floats:
        """Return the ``(local, target)`` shape functions at targets in the given cells."""
        return self.shapes(barycentric(corners_of(self.mesh.points, self.cells[cells]), targets.T))

    def coefficient_at(self, coefficient: Any, coordinates: Floats) -> Floats:
        """Return a `Checked` coefficient's ``(cell, q or 1, ...)`` values at ``(corner, q)``."""
        if callable(coefficient):
            return coefficient(self.mesh.points[self.cells].transpose(2, 0, 1) @ coordinates)
        if coefficient.shape[1] == 1:
            return coefficient
        ascending = coordinates[self.cells.argsort(axis=1)]
        return np.asarray(np.einsum("ck...,ckq->cq...", coefficient, ascending))

    def symmetry_weight(self, coordinates: Floats, cells: Indices | slice = slice(None)) -> Floats:
        """Return it as ``(cell, q)``, at barycentric points ``(corner, q[, cell])``."""
        if not self.symmetry.power:
            return np.ones((1, 1))
        radii = self.mesh.points[self.cells[cells], 0]
        by_cell = coordinates.reshape(*coordinates.shape[:2], -1)
        return self.symmetry.weight(np.einsum("ck,kqc->cq", radii, by_cell))

    @cached_property
    def exact_rule(self) -> tuple[Floats, Floats]:
        """A `simplex_rule` for two shapes times a linear function and the symmetry's weight."""
        return simplex_rule(self.mesh.dim, 2 * self.degree + 1 + self.symmetry.power)

    def exact_weights(self, cells: Indices | slice = slice(None)) -> Floats:
        """Return the ``(cell, q)`` weights of `exact_rule` on the mesh."""
        coordinates, weights = self.exact_rule
        return self.mesh.volumes[cells, None] * weights * self.symmetry_weight(coordinates, cells)

    @cached_property
    def exact_shapes(self) -> Floats:
        """The ``(local, q)`` shape functions at the points of `exact_rule`."""
        return self.shapes(self.exact_rule[0])

    def cell_masses(self, factor: Floats | float = 1.0) -> Floats:
        """Return ``∫ factor φᵢ φⱼ`` as ``(cell, local, local)``, for a ``(cell, q)`` factor."""
        shapes = self.exact_shapes
        products = np.einsum("iq,jq->qij", shapes, shapes)
        return np.tensordot(factor * self.exact_weights(), products, 1)

    def cell_integrals(self) -> Floats:
        """Return the ``(cell, local)`` integrals ``∫ φᵢ``, whose rows sum to the volumes."""
        parts = chunks(len(self.cells))
        return np.vstack([self.exact_weights(part) @ self.exact_shapes.T for part in parts])

    @cached_property
    def _quadrature(self) -> Quadrature:
        return Quadrature(self.mesh.points, self.cells, self.mesh.volumes, self.degree)

    @cached_property
    def _first_shapes(self) -> Floats:
        return self.shapes(self._quadrature.first_points)

    def patches(self, function: Function | None, name: str, power: int = 1) -> Iterator[Patch]:
        """Yield a quadrature of the domain that suits a function's `power`. ``None`` is 1."""
        for terms in _terms(self._quadrature, function, name, power):
            given = terms.coordinates
            shapes = self._first_shapes if given is None else self.shapes(given)
            coordinates = self._quadrature.first_points if given is None else given
            weights = self._with_symmetry(terms.weights, coordinates, terms.owners)
            yield Patch(terms.owners, weights, terms.values, shapes, coordinates)

    def facet_patches(
        self, facets: Indices, function: Function | None, name: str
    ) -> Iterator[Patch]:
        """Yield a quadrature of the facets that suits a function. ``None`` is 1."""
        points = self.mesh.points
        cells = locate_facets(facets, self.cells, len(points))[0]
        same_vertex = self.cells[cells][:, :, None] == facets[:, None, :]
        areas = np.linalg.norm(facet_normals(points, facets), axis=1)
        quadrature = Quadrature(points, facets, areas, self.degree)
        for terms in _terms(quadrature, function, name, 1):
            given = terms.coordinates
            on_facet = quadrature.first_points[..., None] if given is None else given
            in_cell = np.einsum("pcf,fqp->cqp", same_vertex[terms.owners], on_facet)
            weights = self._with_symmetry(terms.weights, in_cell, cells[terms.owners])
            yield Patch(cells[terms.owners], weights, terms.values, self.shapes(in_cell), in_cell)

    def _with_symmetry(
        self, weights: Floats, coordinates: Floats, cells: Indices | slice
    ) -> Floats:
        if not self.symmetry.power:
            return weights
        return weights * self.symmetry_weight(coordinates, cells).T

    def summed(self, moments: Floats, cells: Indices | slice = slice(None)) -> Floats:
        """Add up ``(cell, local)`` values at their degrees of freedom."""
        total = np.bincount(self.of_cells[cells].ravel(), moments.ravel(), len(self.points))
        return np.asarray(total, dtype=float)

    def summed_matrix(self, blocks: Floats, cells: Indices | slice = slice(None)) -> Sparse:
        """Add up ``(cell, local, local)`` values at their pairs of degrees of freedom."""
        dofs = self.of_cells[cells]
        rows, columns = np.broadcast_arrays(dofs[:, :, None], dofs[:, None, :])
        entries = (blocks.ravel(), (rows.ravel(), columns.ravel()))
        return sp.csr_matrix(entries, (len(self.points),) * 2)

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
        shapes = self.shapes_at(targets, cells)
        starts = len(shapes) * np.arange(len(targets) + 1)
        entries = (shapes.T.ravel(), self.of_cells[cells].ravel(), starts)
        return sp.csr_matrix(entries, (len(targets), len(self.points)))


def _terms(
    quadrature: Quadrature, function: Function | None, name: str, power: int
) -> Iterator[QuadratureTerms]:
    every = quadrature.plain() if function is None else quadrature.samples(function, name, power)
    return (terms for terms in every if terms.weights.size)
