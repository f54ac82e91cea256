"""The volume terms: by scikit-fem for any element, and in closed form for linear ones."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from fracinv.arrays import Floats, Sparse, chunks
from fracinv.discretization.dofs import Dofs
from fracinv.discretization.fields import Function
from fracinv.mesh.geometry import barycentric_gradients, corners_of
from fracinv.mesh.mesh import Mesh


@dataclass(frozen=True)
class Assembler:
    """Assembles with a coefficient that is a function or one value per cell.

    A `weight` multiplies the coefficient. It is a polynomial on each cell, given by its
    ``(cell, local)`` coefficients. The scikit-fem basis is costly, so it is fetched when needed.
    """

    dofs: Dofs
    fe_basis: Callable[[], Any]
    closed_forms: bool

    def mass(self, coefficient: Floats | Function, weight: Floats | None = None) -> Sparse:
        """Return ``∫ coefficient weight φᵢ φⱼ``."""
        if self.closed_forms and not callable(coefficient) and weight is None:
            return linear_mass(self.dofs.mesh, coefficient)
        return self._general(lambda u, v: u * v, coefficient, weight)

    def diffusion(self, coefficient: Floats | Function, weight: Floats | None = None) -> Sparse:
        """Return ``∫ coefficient weight ∇φᵢ · ∇φⱼ``."""
        if self.closed_forms and not callable(coefficient) and weight is None:
            return linear_diffusion(self.dofs.mesh, coefficient)
        return self._general(lambda u, v: (u.grad * v.grad).sum(axis=0), coefficient, weight)

    def _general(
        self, integrand: Any, coefficient: Floats | Function, weight: Floats | None
    ) -> Sparse:
        from skfem import BilinearForm

        basis = self.fe_basis()
        if callable(coefficient):
            factor = np.asarray(coefficient(np.asarray(basis.global_coordinates())))
        else:
            factor = coefficient[:, None]
        if weight is not None:
            coordinates = np.vstack([1 - basis.X.sum(axis=0), basis.X])
            factor = factor * (weight @ self.dofs.shapes(coordinates))
        return BilinearForm(lambda u, v, _: factor * integrand(u, v)).assemble(basis)


def _symmetric(mesh: Mesh, couplings: Floats) -> Sparse:
    """Sum ``(pair of corners, cell)`` values into a symmetric matrix without a diagonal."""
    first, second = np.triu_indices(mesh.dim + 1, 1)
    vertices = np.ascontiguousarray(mesh.cells.T, dtype=np.int32)
    entries = (couplings.ravel(), (vertices[first].ravel(), vertices[second].ravel()))
    half = sp.csr_matrix(entries, (len(mesh.points),) * 2)
    return half + half.T


def row_sums(matrix: Sparse) -> Floats:
    return np.asarray(matrix @ np.ones(matrix.shape[1]))


def linear_mass(mesh: Mesh, weight: Floats) -> Sparse:
    """Assemble the P1 mass matrix for one weight per cell."""
    dim = mesh.dim
    coupling = weight * mesh.volumes / ((dim + 1) * (dim + 2))
    outer = _symmetric(mesh, np.tile(coupling, dim * (dim + 1) // 2))
    # In each cell a diagonal entry is twice each of the dim others in its row.
    return outer + sp.diags(2 / dim * row_sums(outer), format="csr")


def linear_diffusion(mesh: Mesh, diffusivity: Floats) -> Sparse:
    """Assemble the P1 stiffness matrix for one diffusivity per cell."""
    first, second = np.triu_indices(mesh.dim + 1, 1)
    couplings = np.empty((len(first), len(mesh.cells)))
    for part in chunks(len(mesh.cells)):
        gradients = barycentric_gradients(corners_of(mesh.points, mesh.cells[part]))
        products = np.einsum("pic,pic->pc", gradients[first], gradients[second])
        couplings[:, part] = products * (diffusivity[part] * mesh.volumes[part])
    outer = _symmetric(mesh, couplings)
    # Constants have no gradient, so each row sums to zero.
    return outer - sp.diags(row_sums(outer), format="csr")
