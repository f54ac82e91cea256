"""Fluxes through the boundary, as rows that act on a field's values."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from fracinv.arrays import Floats, Indices, Mask, Sparse
from fracinv.discretization.assembly import Assembler, row_sums
from fracinv.discretization.coefficients import Checked
from fracinv.discretization.conditions import Condition, Dirichlet, Neumann, Robin
from fracinv.discretization.dofs import Dofs
from fracinv.discretization.fields import is_zero
from fracinv.discretization.physics import Physics, robin_matrix
from fracinv.discretization.rules import INSET, simplex_rule
from fracinv.discretization.system import System
from fracinv.errors import FracinvError
from fracinv.mesh.geometry import barycentric_gradients, corners_of, spelled
from fracinv.mesh.mesh import group_named
from fracinv.mesh.topology import find_rows

# A row sum below this share of the row's entries is rounding.
_ROUNDING = 1e-11
# A vertex in a corner may be this many edges from the first that is not on its boundary.
_FARTHEST_RING = 3


@dataclass(frozen=True)
class _Law:
    """A uniform Neumann or Robin condition, by which ``k ∂u/∂n = weight (level - absorbs u)``.

    It holds on the outer facets of a mask. `exchange` has the weight as its coefficient. A row
    cannot add a constant, and the flux or the ambient value may follow a profile. So `level` is
    itself a row, from Green's formula away from the other conditions.
    """

    facets: Mask
    exchange: Robin
    absorbs: bool
    level: Floats


class Fluxes:
    """Rows for ``∫ k ∂u/∂n`` over parts Γ of the boundary, to second order in h.

    For any ψ that is 1 on Γ, Green's formula gives

        ∫_Γ k ∂u/∂n = ∫ k ∇u·∇ψ - ∫_rest ψ k ∂u/∂n + ∫ ψ div(k ∇u).

    The last term holds the source and the derivative in time, which no row knows. So ψ is made
    negative on the next layer of vertices, such that its local mean vanishes, and that term is
    O(h²). The rest of the boundary meets ψ on a strip of width h, where the cells' own gradients
    suffice.

    Gradients are poor where conditions of two kinds meet, so a condition that tells the flux is
    used instead, on Γ and on the rest: an insulated facet passes nothing, and see `_Law`.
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
        is_built_in = not added.count_nonzero() and np.array_equal(
            system.free, physics.free_dofs(system.dofs)
        )
        laws = (self._law(*part) for part in physics.conditions if is_built_in)
        self._laws = [law for law in laws if law is not None]

    def _passing_facets(self, physics: Physics, exchanges: Mask) -> Mask:
        """Mark the outer facets that are neither on an axis nor insulated."""
        skin = self._mesh.skin.facets
        passes = np.zeros(len(skin), bool)
        for condition, facets in physics.conditions:
            is_insulated = isinstance(condition, Neumann) and is_zero(condition.flux)
            chosen = facets[exchanges[facets].all(axis=1)] if is_insulated else facets
            passes |= find_rows(skin, chosen, len(self._mesh.points)) >= 0
        return passes

    def rows(self, names: list[Any]) -> Sparse:
        """Return the ``(boundary, n_dofs)`` matrix."""
        return sp.vstack([sp.csr_matrix(self._row(name)) for name in names], format="csr")

    def _law(self, condition: Condition, facets: Indices) -> _Law | None:
        """Return a condition's law, if it is uniform and the mesh is fine enough to tell it."""
        if isinstance(condition, Dirichlet):
            return None
        absorbs = isinstance(condition, Robin)
        exchange = condition if isinstance(condition, Robin) else Robin(1)
        level = condition.ambient if isinstance(condition, Robin) else condition.flux
        skin = self._mesh.skin.facets
        own = find_rows(skin, facets, len(self._mesh.points)) >= 0
        if is_zero(level):
            return _Law(own, exchange, absorbs, np.zeros(len(self._dofs.points)))
        if not isinstance(level, int | float):
            return None
        inner = np.setdiff1d(facets, skin[self._passes & ~own])
        test, stranded = self._test_function(inner, skin[self._passes])
        test = self._hats @ test
        exchanged = robin_matrix(self._dofs, exchange, facets, None) @ test
        if len(stranded) or exchanged.sum() <= 0:
            return None
        row = (self._diffusion @ test + absorbs * exchanged) / exchanged.sum()
        return _Law(own, exchange, absorbs, row)

    def _row(self, name: Any) -> Floats:
        skin = self._mesh.skin.facets
        named = self._named_facets(name) & self._passes
        lawless = self._passes & ~np.any([law.facets for law in self._laws], axis=0)
        vertices = np.unique(skin[named & lawless])
        test, stranded = self._test_function(vertices, vertices)
        if len(stranded):
            raise FracinvError(
                f"Around {spelled(self._mesh.points[stranded[0]])} every vertex lies on the "
                "boundary, so the values there do not tell its flux; refine the mesh."
            )
        touched = self._passes & test[skin].any(axis=1)
        row = self._diffusion @ (self._hats @ test)
        row -= self._cell_fluxes(np.flatnonzero(touched & lawless & ~named), test)
        for law in self._laws:
            row += self._law_fluxes(law, named, np.ones(len(test)))
            row -= self._law_fluxes(law, touched, test)
        return np.asarray(row)

    def _law_fluxes(self, law: _Law, chosen: Mask, test: Floats) -> Floats:
        """Return the row of ``∫ ψ k ∂u/∂n`` over those of the chosen facets that obey a law."""
        facets = self._mesh.skin.facets[chosen & law.facets]
        if not len(facets):
            return np.zeros(len(law.level))
        exchanged = robin_matrix(self._dofs, law.exchange, facets, None) @ (self._hats @ test)
        return np.asarray(exchanged.sum() * law.level - law.absorbs * exchanged)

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

    def _test_function(self, vertices: Indices, barred: Indices) -> tuple[Floats, Indices]:
        """Return ψ at the vertices: 1 at the given ones, whose mass their neighbours cancel.

        No neighbour is among the `barred`. The vertices that find none are returned too.
        """
        cells = self._mesh.cells
        masses = self._vertex_masses
        test = np.zeros(len(masses))
        test[vertices] = 1
        is_off = ~np.isin(np.arange(len(masses)), barred)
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
        return test, vertices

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
    values = replace(dofs, cells=dofs.cells[cells]).coefficient_at(own, inside)
    subscripts = "cq,ci->cqi" if values.ndim == 2 else "cqij,cj->cqi"
    return np.asarray(np.einsum(subscripts, values, normals))


def _shape_gradients(dofs: Dofs, cells: Indices, coordinates: Floats) -> Floats:
    """Return them as ``(cell, q, local, axis)``, at barycentric ``(corner, q)`` points."""
    count = dofs.of_cells.shape[1]
    reference = np.array([dofs.element.lbasis(coordinates[1:], k)[1] for k in range(count)])
    axes = barycentric_gradients(corners_of(dofs.mesh.points, dofs.cells[cells]))[1:]
    return np.asarray(np.einsum("lkq,kic->cqli", reference, axes))
