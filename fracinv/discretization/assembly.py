"""The volume terms: by scikit-fem for any element, and in closed form for linear ones."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from fracinv.arrays import Floats, Sparse, chunks
from fracinv.discretization.fields import Function
from fracinv.mesh.geometry import barycentric_gradients, corners_of
from fracinv.mesh.mesh import Mesh


def _assembled(integrand: Any, fe_basis: Any, coefficient: Floats | Function) -> Sparse:
    from skfem import BilinearForm

    if callable(coefficient):
        weight = coefficient(np.asarray(fe_basis.global_coordinates()))
    else:
        weight = coefficient[:, None]
    return BilinearForm(lambda u, v, _: weight * integrand(u, v)).assemble(fe_basis)


def general_mass(fe_basis: Any, weight: Floats | Function) -> Sparse:
    return _assembled(lambda u, v: u * v, fe_basis, weight)


def general_diffusion(fe_basis: Any, diffusivity: Floats | Function) -> Sparse:
    return _assembled(lambda u, v: (u.grad * v.grad).sum(axis=0), fe_basis, diffusivity)


def _symmetric(mesh: Mesh, couplings: Floats) -> Sparse:
    """Sum ``(pair of corners, cell)`` values into a symmetric matrix without a diagonal."""
    first, second = np.triu_indices(mesh.dim + 1, 1)
    vertices = np.ascontiguousarray(mesh.cells.T, dtype=np.int32)
    entries = (couplings.ravel(), (vertices[first].ravel(), vertices[second].ravel()))
    half = sp.csr_matrix(entries, (len(mesh.points),) * 2)
    return half + half.T


def _row_sums(matrix: Sparse) -> Floats:
    return np.asarray(matrix @ np.ones(matrix.shape[1]))


def linear_mass(mesh: Mesh, weight: Floats) -> Sparse:
    """Assemble the P1 mass matrix for one weight per cell."""
    dim = mesh.dim
    coupling = weight * mesh.volumes / ((dim + 1) * (dim + 2))
    outer = _symmetric(mesh, np.tile(coupling, dim * (dim + 1) // 2))
    # In each cell a diagonal entry is twice each of the dim others in its row.
    return outer + sp.diags(2 / dim * _row_sums(outer), format="csr")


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
    return outer - sp.diags(_row_sums(outer), format="csr")
