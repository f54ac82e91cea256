"""Fluxes through the boundary, as rows that act on a field's values."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from fracinv.arrays import Floats, Indices, Mask, Sparse
from fracinv.discretization.assembly import Assembler, row_sums
from fracinv.discretization.conditions import Condition, Dirichlet, Neumann, Robin, insulates
from fracinv.discretization.dofs import Dofs
from fracinv.discretization.fields import is_zero
from fracinv.discretization.green import TestFunctions
from fracinv.discretization.physics import Physics, robin_matrix
from fracinv.discretization.rules import INSET, cell_rule
from fracinv.discretization.system import System
from fracinv.errors import FracinvError
from fracinv.mesh.geometry import facet_normals, inverse, spanned, spelled
from fracinv.mesh.mesh import group_named
from fracinv.mesh.shapes import Shape
from fracinv.mesh.topology import find_rows, locate_facets

# A row sum below this share of the row's entries is rounding.
_ROUNDING = 1e-11
# A hat is bent only by a bubble with this share of its mass, which one in a corner may lack.
_LEAST_BUBBLE = 0.05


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
    negative on the next layer of nodes, such that its local mean vanishes, and that term is
    O(h²). The rest of the boundary meets ψ on a strip of width h, where the cells' own gradients
    suffice.

    Gradients are poor where conditions of two kinds meet, so a condition that tells the flux is
    used instead, on Γ and on the rest: an insulated facet passes nothing, and see `_Law`.

    An inner Γ that is held has two sides, and the same formula gives the sum of their fluxes.
    """

    def __init__(self, system: System, physics: Physics, assembler: Assembler) -> None:
        self._dofs = system.dofs
        self._mesh = system.dofs.mesh
        self._diffusivity = physics.diffusivity
        built_in = assembler.diffusion(physics.diffusivity)
        # What a subclass adds to the stiffness is diffusion, but for its row sums, which absorb.
        added = system.stiffness - physics.stiffness(assembler)
        # Terms that impose values weakly would cancel the flux itself.
        if system.weak_load is not None:
            added = 0 * added
        absorbed = row_sums(added)
        self._diffusion = built_in + added - sp.diags(absorbed)
        self._subclass_factor = self._diffusion.diagonal() / built_in.diagonal()
        exchanges = np.abs(absorbed) > _ROUNDING * row_sums(abs(system.stiffness))
        exchanges[system.constrained] = True
        self._passes = self._passing_facets(physics, exchanges)
        self._hats = _hat_functions(self._dofs)
        self._tests = TestFunctions(self._dofs)
        held = [facets for each, facets in physics.conditions if isinstance(each, Dirichlet)]
        skin = self._mesh.skin.facets
        listed = np.vstack([skin[:0], *held])
        self._drains = listed[find_rows(listed, skin, len(self._mesh.points)) < 0]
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
            chosen = facets[exchanges[facets].all(axis=1)] if insulates(condition) else facets
            passes |= find_rows(skin, chosen, len(self._mesh.points)) >= 0
        return passes

    def rows(self, names: list[Any]) -> Sparse:
        """Return the ``(boundary, n_dofs)`` matrix."""
        mesh = self._mesh
        groups = [
            mesh.skin.facets if name is None else group_named(mesh.boundaries, name, "boundary")
            for name in names
        ]
        rows = map(self.through, groups, map(repr, names))
        return sp.vstack([sp.csr_matrix(row) for row in rows], format="csr")

    def _law(self, condition: Condition, facets: Indices) -> _Law | None:
        """Return a condition's law, if it is uniform and the mesh is fine enough to tell it."""
        if not isinstance(condition, Neumann | Robin):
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
        test, stranded = self._tests.around(inner, np.vstack([skin[self._passes], self._drains]))
        test = self._hats @ test
        exchanged = robin_matrix(self._dofs, exchange, facets, None) @ test
        if len(stranded) or exchanged.sum() <= 0:
            return None
        row = (self._diffusion @ test + absorbs * exchanged) / exchanged.sum()
        return _Law(own, exchange, absorbs, row)

    def through(self, facets: Indices, name: str) -> Floats:
        skin = self._mesh.skin.facets
        named, drains = self._outer_and_inner(facets, name)
        named &= self._passes
        lawless = self._passes & ~np.any([law.facets for law in self._laws], axis=0)
        vertices = np.union1d(skin[named & lawless], drains)
        bent, others = self._bent_hats(vertices)
        linear, stranded = self._tests.around(others, np.union1d(vertices, self._drains))
        if len(stranded):
            raise FracinvError(
                f"Around {spelled(self._mesh.points[stranded[0]])} every vertex lies on the "
                "boundary, so the values there do not tell its flux; refine the mesh."
            )
        touched = self._passes & (np.isin(skin, vertices) | (linear[skin] != 0)).any(axis=1)
        test = bent + self._hats @ linear
        row = self._diffusion @ test
        row -= self._cell_fluxes(np.flatnonzero(touched & lawless & ~named), test)
        for law in self._laws:
            row += self._law_fluxes(law, named, np.ones(len(test)))
            row -= self._law_fluxes(law, touched, test)
        return np.asarray(row)

    def _bent_hats(self, vertices: Indices) -> tuple[Floats, Indices]:
        """Return ``Σ hatᵢ (1 - cᵢ (1 - Σ hatⱼ))``, and the vertices that it has to leave out.

        Each cᵢ cancels its term's mean within the first layer of cells, given nodes on the edges.
        """
        dofs = self._dofs
        element = dofs.element
        on_edges = (element.interior_dofs, element.facet_dofs, element.edge_dofs)[
            self._mesh.dim - 1
        ]
        if dofs.degree == 1 or not on_edges:
            return np.zeros(len(dofs.points)), vertices
        hats = self._hats[:, vertices]
        depths = 1 - row_sums(hats)
        integrals = dofs.summed(dofs.cell_integrals())
        masses = integrals @ hats
        bubbles = (integrals * depths) @ hats
        bends = bubbles > _LEAST_BUBBLE * masses
        hats = hats[:, bends]
        return row_sums(hats) - depths * (hats @ (masses[bends] / bubbles[bends])), vertices[~bends]

    def _law_fluxes(self, law: _Law, chosen: Mask, test: Floats) -> Floats:
        """Return the row of ``∫ ψ k ∂u/∂n`` over those of the chosen facets that obey a law."""
        facets = self._mesh.skin.facets[chosen & law.facets]
        if not len(facets):
            return np.zeros(len(law.level))
        exchanged = robin_matrix(self._dofs, law.exchange, facets, None) @ test
        return np.asarray(exchanged.sum() * law.level - law.absorbs * exchanged)

    def _outer_and_inner(self, facets: Indices, name: str) -> tuple[Mask, Indices]:
        """Return a mask of a boundary's outer facets, and its inner ones."""
        mesh = self._mesh
        skin = mesh.skin.facets
        places = find_rows(facets, skin, len(mesh.points))
        inner = facets[places < 0]
        if (find_rows(inner, self._drains, len(mesh.points)) < 0).any():
            raise FracinvError(
                f"Boundary {name} runs through the inside of the domain, where a flux has no "
                "outward direction; name a part of the outer boundary, or one that is held."
            )
        return np.isin(np.arange(len(skin)), places), inner

    def _cell_fluxes(self, facets: Indices, test: Floats) -> Floats:
        """Return the row of ``∫ ψ k ∂u/∂n`` over some outer facets, from their cells' gradients."""
        dofs = self._dofs
        skin = self._mesh.skin
        shape = self._mesh.shape
        owners, sides = locate_facets(skin.facets[facets], dofs.cells, len(self._mesh.points))
        row = np.zeros(len(dofs.points))
        for side in np.unique(sides):
            cells = owners[sides == side]
            x, weights, normal = _facet_rule(shape, side, dofs.degree + 2)
            jacobians = dofs.maps.jacobians(x, cells)
            normals = np.einsum("r,raqc,qc->aqc", normal, inverse(jacobians), spanned(jacobians))
            # A function may be undefined on the boundary itself.
            k = dofs.coefficient_at(self._diffusivity, x + INSET * (shape.centre - x), cells)
            conormals = np.einsum("cq,aqc->aqc" if k.ndim == 2 else "cqab,bqc->aqc", k, normals)
            factor = weights * dofs.symmetry_weight(x, cells)
            factor = factor * (test[dofs.of_cells[cells]] @ dofs.shapes(x))
            factor = factor * self._subclass_factor[dofs.of_cells[cells]].mean(axis=1)[:, None]
            gradients = dofs.gradients(dofs.slopes(x), x, cells)
            row += dofs.summed(np.einsum("cq,aqc,laqc->cl", factor, conormals, gradients), cells)
        return row


def _facet_rule(shape: Shape, side: int, degree: int) -> tuple[Floats, Floats, Floats]:
    """Return a rule on a side of the reference cell, and its outward normal times its size."""
    facet = shape.facets[side]
    normal = facet_normals(shape.corners, facet[None])[0]
    normal = normal * np.sign(normal @ (shape.corners[facet[0]] - shape.centre[:, 0]))
    if shape.dim == 1:
        return shape.corners[facet], np.ones(1), normal
    on_facet, weights = cell_rule(shape.facet, degree)
    return shape.corners[facet].T @ shape.facet.lagrange(on_facet), weights, normal


def _hat_functions(dofs: Dofs) -> Sparse:
    """Return the ``(n_dofs, vertex)`` values of the piecewise linear hat functions."""
    first = np.unique(dofs.of_cells, return_index=True)[1]
    cells, local = np.divmod(first, dofs.of_cells.shape[1])
    starts = len(dofs.hats) * np.arange(len(first) + 1)
    return sp.csr_matrix((dofs.hats.T[local].ravel(), dofs.cells[cells].ravel(), starts))
