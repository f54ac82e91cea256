"""The volume terms: by scikit-fem for any element, and in closed form for linear ones."""

import copy
import operator
from collections.abc import Callable
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np
import scipy.sparse as sp

from fracinv.arrays import Floats, Sparse, chunks
from fracinv.discretization.coefficients import Checked
from fracinv.discretization.cut_cells import resolved
from fracinv.discretization.dofs import Dofs
from fracinv.mesh.geometry import barycentric_gradients, corners_of
from fracinv.mesh.mesh import Mesh
from fracinv.ranks import sharing


@dataclass(frozen=True)
class Assembler:
    """Assembles with a `Checked` coefficient, and the weight of the symmetry.

    A `weight` multiplies the coefficient. It is a polynomial on each cell, given by its
    ``(cell, local)`` coefficients. The scikit-fem basis is costly, so it is fetched when needed.
    """

    dofs: Dofs
    fe_basis: Callable[[], Any]
    closed_forms: bool

    def mass(self, coefficient: Checked, weight: Floats | None = None) -> Sparse:
        """Return ``∫ coefficient weight φᵢ φⱼ``."""
        dofs = self.dofs
        if callable(coefficient) or weight is not None or not self.closed_forms:
            factor = self.at_basis(coefficient)
            return self._general(lambda u, v: factor * u * v, weight)
        if coefficient.shape[1] == 1 and not dofs.symmetry.power:
            return linear_mass(dofs.mesh, coefficient[:, 0])
        factor = dofs.coefficient_at(coefficient, dofs.exact_rule[0])
        return dofs.summed_matrix(dofs.cell_masses(factor))

    def diffusion(self, coefficient: Checked, weight: Floats | None = None) -> Sparse:
        """Return ``∫ weight ∇φᵢ · coefficient ∇φⱼ``, for a scalar or a tensor."""
        dofs = self.dofs
        if callable(coefficient) or weight is not None or not self.closed_forms:
            factor = self.at_basis(coefficient, conducts=True)
            subscripts = "cq,icq,icq->cq" if factor.ndim == 2 else "cqij,icq,jcq->cq"
            return self._general(lambda u, v: np.einsum(subscripts, factor, u.grad, v.grad), weight)
        if coefficient.shape[1] == 1 and not dofs.symmetry.power:
            return linear_diffusion(dofs.mesh, coefficient[:, 0])
        # The gradients are constant in a cell, so only the coefficient's mean there matters.
        shares = dofs.exact_weights() / dofs.mesh.volumes[:, None]
        factor = dofs.coefficient_at(coefficient, dofs.exact_rule[0])
        return linear_diffusion(dofs.mesh, np.einsum("cq,cq...->c...", shares, factor))

    def load(self, coefficient: Checked, field: Checked, weight: Floats | None = None) -> Floats:
        """Return ``∫ coefficient field weight φᵢ``; for the field 1, the row sums of `mass`."""
        dofs = self.dofs
        if callable(coefficient) or callable(field) or weight is not None or not self.closed_forms:
            factor = self.at_basis(coefficient) * self.at_basis(field)
            return row_sums(self._general(lambda u, v: factor * u * v, weight))
        x = dofs.exact_rule[0]
        factor = dofs.coefficient_at(coefficient, x) * dofs.coefficient_at(field, x)
        return dofs.summed(factor * dofs.exact_weights() @ dofs.exact_shapes.T)

    def _basis_dofs(self) -> Dofs:
        """Return `dofs` with each cell's corners in the order of scikit-fem, which sorts them."""
        if not self.closed_forms:
            return self.dofs
        return Dofs.of_basis(self.dofs.mesh, self.fe_basis(), self.dofs.symmetry)

    def at_basis(self, coefficient: Checked, *, conducts: bool = False) -> Floats:
        """Return the ``(cell, q or 1, ...)`` values at the scikit-fem basis's points."""
        return resolved(self._basis_dofs(), coefficient, self.fe_basis().X, conducts=conducts)

    def _general(self, integrand: Callable[[Any, Any], Any], weight: Floats | None) -> Sparse:
        from skfem import BilinearForm

        # The basis may be a `WeightedBasis` or a subclass's own, so its weights are made afresh.
        basis = copy.copy(self.fe_basis())
        dofs = self._basis_dofs()
        basis.dx = getattr(basis, "unweighted_dx", basis.dx) * dofs.symmetry_weight(basis.X)
        if weight is not None:
            same_dof = dofs.of_cells[:, :, None] == self.dofs.of_cells[:, None, :]
            reordered = np.einsum("cij,cj->ci", same_dof, weight)
            basis.dx = basis.dx * (reordered @ dofs.shapes(basis.X))
        return BilinearForm(lambda u, v, _: integrand(u, v)).assemble(basis)


def _symmetric(mesh: Mesh, couplings: Callable[[slice], Floats]) -> Sparse:
    """Sum the ``(pair of corners, cell)`` values of some cells into a matrix without a diagonal.

    Ranks that share the work take a range of the cells each.
    """
    ranks = sharing()
    own = slice(0, len(mesh.cells)) if ranks is None else ranks.share(len(mesh.cells))
    first, second = np.triu_indices(mesh.dim + 1, 1)
    vertices = np.ascontiguousarray(mesh.cells[own].T, dtype=np.int32)
    values = np.empty((len(first), vertices.shape[1]))
    for part in chunks(vertices.shape[1]):
        values[:, part] = couplings(slice(own.start + part.start, own.start + part.stop))
    entries = (values.ravel(), (vertices[first].ravel(), vertices[second].ravel()))
    half = sp.csr_matrix(entries, (len(mesh.points),) * 2)
    if ranks is not None:
        half = reduce(operator.add, ranks.gathered(half))
    return half + half.T


def row_sums(matrix: Sparse) -> Floats:
    return np.asarray(matrix @ np.ones(matrix.shape[1]))


def linear_mass(mesh: Mesh, weight: Floats) -> Sparse:
    """Assemble the P1 mass matrix for one weight per cell."""
    dim = mesh.dim
    coupling = weight * mesh.volumes / ((dim + 1) * (dim + 2))
    outer = _symmetric(mesh, lambda cells: coupling[cells])
    # In each cell a diagonal entry is twice each of the dim others in its row.
    return outer + sp.diags(2 / dim * row_sums(outer), format="csr")


def linear_diffusion(mesh: Mesh, diffusivity: Floats) -> Sparse:
    """Assemble the P1 stiffness matrix for one diffusivity per cell, a scalar or a tensor."""
    first, second = np.triu_indices(mesh.dim + 1, 1)
    subscripts = "c,kic->kic" if diffusivity.ndim == 1 else "cij,kjc->kic"

    def couplings(cells: slice) -> Floats:
        gradients = barycentric_gradients(corners_of(mesh.points, mesh.cells[cells]))
        fluxes = np.einsum(subscripts, diffusivity[cells], gradients)
        products = np.einsum("pic,pic->pc", gradients[first], fluxes[second])
        return np.asarray(products * mesh.volumes[cells])

    outer = _symmetric(mesh, couplings)
    # Constants have no gradient, so each row sums to zero.
    return outer - sp.diags(row_sums(outer), format="csr")
