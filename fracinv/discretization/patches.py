"""Quadrature that suits a function, on cells and facets of any shape."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fracinv.arrays import Floats, Indices
from fracinv.discretization.fields import Function
from fracinv.discretization.pieces import QuadratureTerms
from fracinv.discretization.quadrature import Quadrature
from fracinv.discretization.rules import Stencil
from fracinv.mesh.geometry import corners_of, spanned
from fracinv.mesh.mapping import CellMaps


@dataclass(frozen=True)
class Patch:
    """A function's `values` and their `weights`, both ``(q, piece)``, on parts of the `cells`.

    The reference points `x` are ``(axis, q)`` where they are the same on every piece, else
    ``(axis, q, piece)``. The cells' `shapes` there are ``(local, q)`` or ``(local, q, piece)``.
    """

    cells: Indices | slice
    weights: Floats
    values: Floats
    shapes: Floats
    x: Floats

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

    def add(self, totals: Floats, parts: Floats) -> None:
        """Add ``(piece, k)`` parts to the ``(cell, k)`` totals."""
        if isinstance(self.cells, slice):
            totals[self.cells] += parts
        else:
            entries = self.cells[:, None] * parts.shape[1] + np.arange(parts.shape[1])
            np.add.at(totals.ravel(), entries.ravel(), parts.ravel())

    def products(self, values: Floats) -> Floats:
        """Return the ``(piece, local, local)`` integrals of the values times two shapes."""
        weighted = values * self.weights
        return np.asarray(np.einsum("qp,iqp,jqp->pij", weighted, self.shapes, self.shapes))


@dataclass(frozen=True, eq=False)
class Tiling:
    """Simplices that fill cells or facets. Each is given by its vertices, and lies in an `owner`.

    Without `owners` they fill all cells, one after the other, each as its shape does. In a cell
    that is no straight simplex they are straight in the reference cell only. So a point is held by
    its reference coordinates, with its cell's number as a further one.
    """

    maps: CellMaps
    simplices: Indices
    owners: Indices | None
    stencil: Stencil
    shapes: Callable[[Floats], Floats]

    def _owners(self, chosen: Indices | slice) -> Indices:
        if self.owners is not None:
            return self.owners[chosen]
        numbers = np.arange(chosen.start, chosen.stop) if isinstance(chosen, slice) else chosen
        return numbers // len(self.maps.shape.simplices)

    def _corners(self, chosen: Indices | slice) -> Floats:
        """Return the ``(axis, corner, simplex)`` reference points of some simplices."""
        cells = self.maps.cells[self._owners(chosen)]
        return self.maps.shape.positions(self.simplices[chosen], cells)

    def _sizes(self, x: Floats, chosen: Indices | slice) -> Floats:
        """Return the ``(q, simplex)`` sizes that the simplices have at the scale of some points."""
        corners = self._corners(chosen)
        jacobians = self.maps.jacobians(x, self._owners(chosen))
        edges = np.einsum("rks,raqs->kaqs", corners[:, 1:] - corners[:, :1], jacobians)
        return spanned(edges) / math.factorial(len(edges))

    @cached_property
    def _quadrature(self) -> Quadrature:
        count, width = self.simplices.shape
        if self.maps.is_affine:
            corners = corners_of(self.maps.points, self.simplices)
            volumes = spanned(corners[1:] - corners[0]) / math.factorial(width - 1)
            return Quadrature(self.maps.points, self.simplices, volumes, self.stencil)
        every = slice(0, count)
        corners = self._corners(every)
        numbers = np.broadcast_to(self._owners(every) + 1, (1, width, count))
        points = np.vstack([corners, numbers]).T.reshape(count * width, -1)
        volumes = self._sizes(corners.mean(axis=1, keepdims=True), every)[0]
        apart = np.arange(len(points)).reshape(count, width)
        return Quadrature(points, apart, volumes, self.stencil, self._places, self.simplices)

    def _places(self, points: Floats) -> Floats:
        """Map ``(axis + 1, ...)`` points as the quadrature holds them."""
        cells = points[-1].round().astype(int) - 1
        if points.ndim == 3 and (cells == cells[0]).all():
            return self.maps.places(points[:-1], cells[0])
        x = points[:-1].reshape(len(points) - 1, 1, -1)
        return self.maps.places(x, cells.ravel()).reshape(-1, *cells.shape)

    @cached_property
    def _first_points(self) -> tuple[Floats, Floats]:
        """The points of the first pass, which are alike in all cells, and the shapes there."""
        shape = self.maps.shape
        corners = shape.corners[shape.simplices].transpose(2, 0, 1)
        x = (corners @ self._quadrature.first_points).reshape(shape.dim, -1)
        return x, self.shapes(x)

    def patches(self, function: Function, name: str, power: int) -> Iterator[Patch]:
        """Yield a quadrature that suits a function's `power`."""
        for terms in self._quadrature.samples(function, name, power):
            if terms.weights.size:
                is_alike = terms.coordinates is None and self.owners is None
                is_whole = isinstance(terms.owners, slice) or self.maps.is_affine
                yield self._on_cells(terms) if is_alike and is_whole else self._on_pieces(terms)

    def _on_cells(self, terms: QuadratureTerms) -> Patch:
        x, shapes = self._first_points
        chosen = terms.owners
        if self.maps.is_affine or not isinstance(chosen, slice):
            return Patch(chosen, terms.weights, terms.values, shapes, x)
        count = len(self.maps.shape.simplices)
        cells = slice(chosen.start // count, chosen.stop // count)
        shares: Floats = terms.weights / self._quadrature.volumes[chosen]
        shares, values = (each.T.reshape(-1, x.shape[1]).T for each in (shares, terms.values))
        sizes = spanned(self.maps.jacobians(x, cells)) / math.factorial(len(x))
        return Patch(cells, shares * sizes, values, shapes, x)

    def _on_pieces(self, terms: QuadratureTerms) -> Patch:
        given = terms.coordinates
        coordinates = self._quadrature.first_points[..., None] if given is None else given
        x = np.einsum("aks,kqs->aqs", self._corners(terms.owners), coordinates)
        weights: Floats = terms.weights
        if not self.maps.is_affine:
            sizes = self._sizes(x, terms.owners)
            weights = weights * sizes / self._quadrature.volumes[terms.owners]
        return Patch(self._owners(terms.owners), weights, terms.values, self.shapes(x), x)
