"""Integrals, averages and boundary fluxes, as rows that act on a field's values."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any, TypeAlias

import numpy as np
import scipy.sparse as sp

from fracinv.arrays import Floats, Indices, Mask, Sparse
from fracinv.discretization.assembly import Assembler, row_sums
from fracinv.discretization.coefficients import Checked, at_points
from fracinv.discretization.conditions import Neumann
from fracinv.discretization.dofs import Dofs
from fracinv.discretization.fields import is_zero
from fracinv.discretization.physics import Physics
from fracinv.discretization.rules import INSET, simplex_rule
from fracinv.discretization.system import System
from fracinv.errors import FracinvError
from fracinv.mesh.geometry import barycentric_gradients, corners_of, spelled
from fracinv.mesh.mesh import group_named
from fracinv.mesh.topology import find_rows

Names: TypeAlias = str | int | Iterable[str | int | None] | None

# A row sum below this share of the row's entries is rounding.
_ROUNDING = 1e-11
# A vertex in a corner may be this many edges from the first that is not on its boundary.
_FARTHEST_RING = 3


def _checked_names(given: Names, kind: str) -> list[Any]:
    """Return a list of names, from one or from several. ``None`` stands for the whole."""
    names = list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]
    if not names or not all(isinstance(name, str | int | np.integer | None) for name in names):
        raise FracinvError(
            f"Expected the name of a {kind} or a list of such names, not {given!r:.60}; a Mesh "
            "takes named regions= and boundaries=."
        )
    return names


def integral_weights(dofs: Dofs, region: Any = None) -> Floats:
    """Return w, of shape ``(n_dofs,)``, such that ``w @ u = ∫ u`` over a region or the domain.

    The integral carries the weight of a symmetry, and no capacity.
    """
    if region is None:
        return dofs.summed(dofs.cell_integrals())
    if not isinstance(region, str | int | np.integer):
        raise FracinvError(f"Expected the name of one region, or None, not {region!r:.60}.")
    cells = np.unique(group_named(dofs.mesh.regions, region, "region"))
    return dofs.summed(dofs.exact_weights(cells) @ dofs.exact_shapes.T, cells)


def average_rows(dofs: Dofs, regions: Names) -> Sparse:
    """Return the ``(region, n_dofs)`` rows of ``∫ u / ∫ 1``."""
    weights = (integral_weights(dofs, name) for name in _checked_names(regions, "region"))
    return sp.vstack([sp.csr_matrix(row / row.sum()) for row in weights], format="csr")


class Fluxes:
    """Rows for ``∫ k ∂u/∂n`` over parts Γ of the boundary, to second order in h.

    For any ψ that is 1 on Γ, Green's formula gives

        ∫_Γ k ∂u/∂n = ∫ k ∇u·∇ψ - ∫_rest ψ k ∂u/∂n + ∫ ψ div(k ∇u).

    The last term holds the source and the derivative in time, which no row knows. So ψ is made
    negative on the next layer of vertices, such that its local mean vanishes, and that term is
    O(h²). The rest of the boundary meets ψ on a strip of width h, where the cells' own gradients
    suffice. An insulated facet passes nothing, and is left out on both sides.
    """

    def __init__(self, system: System, physics: Physics, assembler: Assembler) -> None:
        self._dofs = system.dofs
        self._mesh = system.dofs.mesh
        self._diffusivity = physics.diffusivity
        built_in = assembler.diffusion(physics.diffusivity)
        # What a subclass adds to the stiffness is diffusion, but for its row sums, which absorb.
        added = system.stiffness - physics.stiffness(assembler)
        absorbed = row_sums(added)
        self._diffusion = built_in + added - sp.diags(absorbed)
        self._subclass_factor = self._diffusion.diagonal() / built_in.diagonal()
        exchanges = np.abs(absorbed) > _ROUNDING * row_sums(abs(system.stiffness))
        exchanges[system.constrained] = True
        self._passes = self._passing_facets(physics, exchanges)
        self._hats = _hat_functions(self._dofs)
        self._vertex_masses = self._hats.T @ row_sums(system.mass)

    def _passing_facets(self, physics: Physics, exchanges: Mask) -> Mask:
        """Mark the outer facets that are neither on an axis nor insulated."""
        skin = self._mesh.skin.facets
        passes = np.zeros(len(skin), bool)
        for condition, facets in physics.conditions:
            is_insulated = isinstance(condition, Neumann) and is_zero(condition.flux)
            chosen = facets[exchanges[facets].all(axis=1)] if is_insulated else facets
            passes |= find_rows(skin, chosen, len(self._mesh.points)) >= 0
        return passes

    def rows(self, boundaries: Names) -> Sparse:
        """Return the ``(boundary, n_dofs)`` matrix."""
        names = _checked_names(boundaries, "boundary")
        return sp.vstack([sp.csr_matrix(self._row(name)) for name in names], format="csr")

    def _row(self, name: Any) -> Floats:
        skin = self._mesh.skin.facets
        chosen = self._named_facets(name) & self._passes
        test = self._test_function(np.unique(skin[chosen]))
        rest = np.flatnonzero(self._passes & ~chosen & test[skin].any(axis=1))
        return np.asarray(self._diffusion @ (self._hats @ test) - self._cell_fluxes(rest, test))

    def _named_facets(self, name: Any) -> Mask:
        mesh = self._mesh
        if name is None:
            return np.ones(len(mesh.skin.facets), bool)
        facets = group_named(mesh.boundaries, name, "boundary")
        places = find_rows(facets, mesh.skin.facets, len(mesh.points))
        if (places < 0).any():
            raise FracinvError(
                f"Boundary {name!r} runs through the inside of the domain, where a flux has no "
                "outward direction; name a part of the outer boundary."
            )
        return np.isin(np.arange(len(mesh.skin.facets)), places)

    def _test_function(self, vertices: Indices) -> Floats:
        """Return ψ at the vertices: 1 at the given ones, whose mass their neighbours cancel."""
        cells = self._mesh.cells
        masses = self._vertex_masses
        test = np.zeros(len(masses))
        test[vertices] = 1
        is_off = test == 0
        starts = cells.shape[1] * np.arange(len(cells) + 1)
        incidence = sp.csr_matrix((np.ones(cells.size), cells.ravel(), starts))
        reach = sp.identity(len(masses), format="csr")[vertices]
        for _ in range(_FARTHEST_RING):
            reach = reach @ incidence.T @ incidence
            nearby = reach @ (masses * is_off)
            served = nearby > 0
            test -= is_off * (reach[served].T @ (masses[vertices[served]] / nearby[served]))
            vertices = vertices[~served]
            reach = reach[~served]
        if len(vertices):
            raise FracinvError(
                f"Around {spelled(self._mesh.points[vertices[0]])} every vertex lies on the "
                "boundary, so the values there do not tell its flux; refine the mesh."
            )
        return test

    def _cell_fluxes(self, facets: Indices, test: Floats) -> Floats:
        """Return the row of ``∫ ψ k ∂u/∂n`` over some outer facets, from their cells' gradients."""
        dofs = self._dofs
        skin = self._mesh.skin
        on_facet, weights = simplex_rule(self._mesh.dim - 1, dofs.degree + 2)
        corners = dofs.cells[skin.owners[facets]]
        is_on_facet = (corners[:, :, None] == skin.facets[facets][:, None, :]).any(axis=2)
        row = np.zeros(len(dofs.points))
        for opposite in np.unique(is_on_facet.argmin(axis=1)):
            chosen = facets[~is_on_facet[:, opposite]]
            cells = skin.owners[chosen]
            coordinates = np.insert(on_facet, opposite, 0, axis=0)
            conormals = _conormals(
                self._diffusivity, dofs, cells, coordinates, skin.normals[chosen]
            )
            factor = weights * dofs.symmetry_weight(coordinates, cells)
            factor = factor * (test[dofs.cells[cells]] @ coordinates)
            factor = factor * self._subclass_factor[dofs.of_cells[cells]].mean(axis=1)[:, None]
            gradients = _shape_gradients(dofs, cells, coordinates)
            row += dofs.summed(np.einsum("cq,cqi,cqli->cl", factor, conormals, gradients), cells)
        return row


def _hat_functions(dofs: Dofs) -> Sparse:
    """Return the ``(n_dofs, vertex)`` values of the piecewise linear hat functions."""
    locations = dofs.element.doflocs
    barycentric = np.column_stack([1 - locations.sum(axis=1), locations])
    first = np.unique(dofs.of_cells, return_index=True)[1]
    cells, local = np.divmod(first, dofs.of_cells.shape[1])
    starts = barycentric.shape[1] * np.arange(len(first) + 1)
    return sp.csr_matrix((barycentric[local].ravel(), dofs.cells[cells].ravel(), starts))


def _conormals(
    diffusivity: Checked, dofs: Dofs, cells: Indices, coordinates: Floats, normals: Floats
) -> Floats:
    """Return ``k n`` as ``(cell, q or 1, axis)``, at barycentric ``(corner, q)`` points."""
    # A function may be undefined on the boundary itself.
    inside = (1 - INSET) * coordinates + INSET / len(coordinates)
    own = diffusivity if callable(diffusivity) else diffusivity[cells]
    values = at_points(own, replace(dofs, cells=dofs.cells[cells]), inside)
    subscripts = "cq,ci->cqi" if values.ndim == 2 else "cqij,cj->cqi"
    return np.asarray(np.einsum(subscripts, values, normals))


def _shape_gradients(dofs: Dofs, cells: Indices, coordinates: Floats) -> Floats:
    """Return them as ``(cell, q, local, axis)``, at barycentric ``(corner, q)`` points."""
    count = dofs.of_cells.shape[1]
    reference = np.array([dofs.element.lbasis(coordinates[1:], k)[1] for k in range(count)])
    axes = barycentric_gradients(corners_of(dofs.mesh.points, dofs.cells[cells]))[1:]
    return np.asarray(np.einsum("lkq,kic->cqli", reference, axes))
