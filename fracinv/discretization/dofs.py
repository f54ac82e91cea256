"""The degrees of freedom of an element, which are values at nodes, and integrals of its functions.

Points x of the reference cell are ``(axis, q)``, or ``(axis, q, cell)`` if they differ by cell.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from fracinv.arrays import Floats, Indices, Sparse, chunks, frozen
from fracinv.discretization.fields import Function
from fracinv.discretization.patches import Patch, Tiling
from fracinv.discretization.rules import cell_rule, stencil_for
from fracinv.discretization.symmetry import Symmetry
from fracinv.errors import FracinvError
from fracinv.mesh.geometry import inverse, spanned
from fracinv.mesh.mapping import CellMaps
from fracinv.mesh.mesh import Mesh
from fracinv.mesh.refinement import Refinement
from fracinv.mesh.scikit import cells_and_middles
from fracinv.mesh.search import CellSearch
from fracinv.mesh.topology import locate_facets

_ALL = slice(None)
_ROUNDING = 1e-12


def degree_of(element: Any, mesh: Mesh) -> int:
    """Return the element's degree, which in a box is that along each axis."""
    if mesh.shape.is_simplex:
        return int(element.maxdeg)
    on_edge = np.abs(np.asarray(element.doflocs)[:, 1:]).max(axis=1) < _ROUNDING
    return int(on_edge.sum()) - 1


def mass_degree(maps: CellMaps, degree: int) -> int:
    """Return that of a mass matrix's integrand. Rules for tetrahedra are dear above the sixth."""
    exact = 2 * degree + maps.determinant_degree
    return min(exact, max(6, 2 * degree)) if maps.shape.name == "tetra" else exact


@dataclass(frozen=True)
class Dofs:
    """`maps` are those that the element sees, and `of_cells` holds its unknowns in each cell.

    Every integral carries the weight of the `symmetry`.
    """

    mesh: Mesh
    element: Any
    maps: CellMaps
    of_cells: Indices
    points: Floats
    symmetry: Symmetry

    @classmethod
    def of_basis(cls, mesh: Mesh, basis: Any, symmetry: Symmetry) -> "Dofs":
        """Take the element and the geometry from a basis of scikit-fem."""
        points = basis.doflocs.T.copy()
        if basis.elem.nodal_dofs:
            points[: len(mesh.points)] = mesh.points
        maps = CellMaps(mesh.points, *cells_and_middles(basis.mesh))
        return cls(mesh, basis.elem, maps, basis.element_dofs.T, frozen(points), symmetry)

    @property
    def cells(self) -> Indices:
        return self.maps.cells

    @property
    def is_discontinuous(self) -> bool:
        """Whether there are several cells, and no two share an unknown."""
        return self.of_cells.size == len(self.points) and len(self.cells) > 1

    @cached_property
    def degree(self) -> int:
        return degree_of(self.element, self.mesh)

    def shapes(self, x: Floats) -> Floats:
        """Return the ``(local, ...)`` shape functions."""
        flat = x.reshape(len(x), -1)
        shapes = [self.element.lbasis(flat, k)[0] for k in range(self.of_cells.shape[1])]
        return np.reshape(shapes, (len(shapes), *x.shape[1:]))

    def slopes(self, x: Floats) -> Floats:
        """Return their ``(local, axis, q, cell or 1)`` derivatives in the reference cell."""
        flat = x.reshape(len(x), -1)
        slopes = [self.element.lbasis(flat, k)[1] for k in range(self.of_cells.shape[1])]
        return np.reshape(slopes, (len(slopes), *x.shape[:2], -1))

    def gradients(self, slopes: Floats, x: Floats, cells: Indices | slice) -> Floats:
        """Turn ``(..., axis, q, cell)`` derivatives in the reference cell into gradients."""
        return np.einsum("...rqc,raqc->...aqc", slopes, inverse(self.maps.jacobians(x, cells)))

    def coefficient_at(self, coefficient: Any, x: Floats, cells: Indices | slice = _ALL) -> Floats:
        """Return a `Checked` coefficient's ``(cell, q or 1, ...)`` values at ``(axis, q)``."""
        if callable(coefficient):
            return coefficient(self.maps.places(x, cells).swapaxes(1, 2))
        if coefficient.shape[1] == 1:
            return coefficient[cells]
        ascending = self.mesh.shape.lagrange(x)[self.cells[cells].argsort(axis=1)]
        return np.asarray(np.einsum("ck...,ckq->cq...", coefficient[cells], ascending))

    def symmetry_weight(self, x: Floats, cells: Indices | slice = _ALL) -> Floats:
        """Return it as ``(cell, q)``."""
        if not self.symmetry.power:
            return np.ones((1, 1))
        return self.symmetry.weight(self.maps.places(x, cells)[0].T)

    @cached_property
    def exact_rule(self) -> tuple[Floats, Floats]:
        """A `cell_rule` for two shapes and the symmetry's weight, in a simplex also for a slope."""
        maps = self.maps
        extra = maps.is_affine + self.symmetry.power * maps.order
        return cell_rule(maps.shape, mass_degree(maps, self.degree) + extra)

    def exact_weights(self, cells: Indices | slice = _ALL) -> Floats:
        """Return the ``(cell, q)`` weights of `exact_rule` on the mesh."""
        x, weights = self.exact_rule
        volumes = self.mesh.volumes[cells, None]
        if not self.maps.is_affine:
            volumes = self.mesh.shape.volume * spanned(self.maps.jacobians(x, cells)).T
        return np.asarray(volumes * weights * self.symmetry_weight(x, cells))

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

    def _tiling(self, simplices: Indices, owners: Indices | None) -> Tiling:
        """Its rule is exact for a shape times a polynomial of the element's degree, at least."""
        dim = simplices.shape[1] - 1
        of_shapes = self.degree * (1 if self.mesh.shape.is_simplex else dim)
        stencil = stencil_for(dim, self.degree, self.degree + max(self.degree + 2, of_shapes))
        return Tiling(self.maps, simplices, owners, stencil, self.shapes)

    @cached_property
    def _tiling_of_cells(self) -> Tiling:
        shape = self.mesh.shape
        simplices = self.cells if shape.is_simplex else self.cells[:, shape.simplices]
        return self._tiling(simplices.reshape(-1, shape.dim + 1), None)

    def patches(self, function: Function, name: str, power: int = 1) -> Iterator[Patch]:
        """Yield a quadrature of the domain that suits a function's `power`."""
        return map(self._with_symmetry, self._tiling_of_cells.patches(function, name, power))

    def facet_patches(self, facets: Indices, function: Function, name: str) -> Iterator[Patch]:
        """Yield a quadrature of the facets that suits a function."""
        cells = locate_facets(facets, self.cells, len(self.mesh.points))[0]
        if facets.shape[1] > self.mesh.dim:
            facets = facets[:, self.mesh.shape.facet.simplices].reshape(-1, self.mesh.dim)
            cells = cells.repeat(2)
        return map(self._with_symmetry, self._tiling(facets, cells).patches(function, name, 1))

    def _with_symmetry(self, patch: Patch) -> Patch:
        if not self.symmetry.power:
            return patch
        return replace(patch, weights=patch.weights * self.symmetry_weight(patch.x, patch.cells).T)

    def summed(self, moments: Floats, cells: Indices | slice = _ALL) -> Floats:
        """Add up ``(cell, local)`` values at their degrees of freedom."""
        total = np.bincount(self.of_cells[cells].ravel(), moments.ravel(), len(self.points))
        return np.asarray(total, dtype=float)

    def summed_matrix(self, blocks: Floats, cells: Indices | slice = _ALL) -> Sparse:
        """Add up ``(cell, local, local)`` values at their pairs of degrees of freedom."""
        dofs = self.of_cells[cells]
        rows, columns = np.broadcast_arrays(dofs[:, :, None], dofs[:, None, :])
        entries = (blocks.ravel(), (rows.ravel(), columns.ravel()))
        return sp.csr_matrix(entries, (len(self.points),) * 2)

    @cached_property
    def hats(self) -> Floats:
        """The ``(corner, local)`` values of the corners' linear functions at the nodes."""
        return self.mesh.shape.lagrange(np.asarray(self.element.doflocs).T)

    @property
    def are_vertices(self) -> bool:
        return self.element.nodal_dofs == 1 and len(self.points) == len(self.mesh.points)

    def on_facets(self, facets: Indices) -> Indices:
        """Return the degrees of freedom that lie on the facets."""
        if self.are_vertices:
            return np.unique(facets)
        owners, sides = locate_facets(facets, self.cells, len(self.mesh.points))
        on_sides = self.hats[self.mesh.shape.facets].sum(axis=1) > 1 - _ROUNDING
        return np.unique(self.of_cells[owners][on_sides[sides]])

    @cached_property
    def _curved_search(self) -> CellSearch:
        maps = self.maps if self.maps.order > 1 else self.mesh.maps(curved=True)
        return CellSearch(maps, self.mesh.diameters)

    def locate(self, targets: Floats) -> tuple[Indices, Floats]:
        """As in `CellSearch`. What lies in a curved cell is inside for a linear element too."""
        if self.maps.order > 1:
            return self._curved_search.locate(targets)
        cells, depths = self.mesh.search.locate(targets)
        if self.mesh.is_curved and len(lost := np.flatnonzero(depths < 0)):
            depths[lost] = np.maximum(depths[lost], self._curved_search.locate(targets[lost])[1])
        return cells, depths

    def evaluation(self, targets: Floats, cells: Indices) -> Sparse:
        """Return the matrix that takes a field to its values at targets in the given cells."""
        shapes = self.shapes(self.maps.reference_points(targets, cells))
        starts = len(shapes) * np.arange(len(targets) + 1)
        entries = (shapes.T.ravel(), self.of_cells[cells].ravel(), starts)
        return sp.csr_matrix(entries, (len(targets), len(self.points)))

    @cached_property
    def at_nodes(self) -> Sparse:
        """The matrix that takes a field to the vertices, and in a curved mesh to the middles too.

        The rows follow `Refinement`. Where the cells around a node disagree, their mean counts.
        """
        mesh = self.mesh
        nodes = self.cells
        if mesh.is_curved:
            nodes = Refinement(mesh.points, mesh.cells).nodes(self.cells)
        shapes = self.shapes(mesh.shape.nodes[: nodes.shape[1]].T)
        local, node = np.nonzero(np.abs(shapes) > _ROUNDING)
        shares = shapes[local, node] / np.bincount(nodes.ravel())[nodes[:, node]]
        entries = shares.ravel(), (nodes[:, node].ravel(), self.of_cells[:, local].ravel())
        matrix = sp.csr_matrix(entries, (nodes.max() + 1, len(self.points)))
        # The shares of one value must add up to that value, to the last digit.
        matrix.data = matrix.data.round(14)
        return matrix


def require_shared_nodes(dofs: Dofs, owner: str) -> None:
    """Refuse an element whose neighbours count the nodes of their common side in other orders."""
    element = dofs.element
    if max(element.facet_dofs, element.edge_dofs) < 2:
        return
    places = dofs.maps.places(np.asarray(element.doflocs).T).T
    gaps = np.abs(places - dofs.points[dofs.of_cells]).max(axis=(1, 2))
    if (gaps > 1e-3 * dofs.mesh.diameters).any():
        raise FracinvError(
            f"{owner}.element has several nodes on a side, and scikit-fem does not match them "
            "between these cells; take an element of second degree, or triangles."
        )
