"""The symmetric interior penalty method, with the boundary values imposed weakly."""

from itertools import product
from typing import Any

import numpy as np
import scipy.sparse
import skfem
from skfem.generic_utils import OrientedBoundary
from skfem.helpers import dot, mul

import fracinv as fi

# --8<-- [start:space]
flux = skfem.BilinearForm(lambda u, v, w: dot(mul(w.k, u.grad), w.n) * v)
penalty = skfem.BilinearForm(lambda u, v, w: 20 / w.h * dot(mul(w.k, w.n), w.n) * u * v)


class InteriorPenalty(fi.Discretization):
    element = skfem.ElementDG(skfem.ElementTriP1())
    free_dofs = property(lambda self: np.arange(self.n_dofs))

    def tensors(self, side: Any) -> np.ndarray:
        """Return the mean diffusivity of the cells on one side of some facets."""
        k = self.coefficient("diffusivity")
        k = k if k.ndim == 4 else np.multiply.outer(np.eye(2), k)
        dx = self.fe_basis.dx
        return ((k * dx).sum(axis=-1) / dx.sum(axis=-1))[:, :, side.tind, None]

    def held_terms(self) -> tuple[Any, Any]:
        if not len(self.dirichlet_facets):
            return (scipy.sparse.csr_matrix((self.n_dofs, self.n_dofs)),) * 2
        side = self.fe_basis.boundary(self.dirichlet_facets)
        fluxes = flux.assemble(side, k=self.tensors(side))
        return penalty.assemble(side, k=self.tensors(side)) - fluxes.T, fluxes

    def assemble_stiffness(self) -> scipy.sparse.spmatrix:
        of_values, fluxes = self.held_terms()
        matrix = super().assemble_stiffness() + of_values - fluxes
        inner = np.flatnonzero(self.fe_basis.mesh.f2t[1] >= 0)
        sides = [self.fe_basis.boundary(OrientedBoundary(inner, 0 * inner + i)) for i in (0, 1)]
        mean = (self.tensors(sides[0]) + self.tensors(sides[1])) / 2
        for trial, test in product(sides, sides):
            fluxes = flux.assemble(trial, test, k=self.tensors(trial))
            terms = penalty.assemble(trial, test, k=mean) - (fluxes + fluxes.T) / 2
            matrix += terms if trial is test else -terms
        return matrix

    def assemble_boundary_load(self) -> np.ndarray:
        return self.held_terms()[0] @ self.boundary_values


# --8<-- [end:space]
def steady(x: np.ndarray) -> np.ndarray:
    return np.exp(x[0]) * np.cos(x[1])


def solution(x: np.ndarray, t: float) -> np.ndarray:
    decay = fi.mittag_leffler(-2 * np.pi**2 * t**0.5, 0.5)
    return steady(x) + decay * np.sin(np.pi * x[0]) * np.sin(np.pi * x[1])


def held(mesh: fi.Mesh) -> InteriorPenalty:
    return InteriorPenalty(mesh, boundary=fi.Dirichlet(steady))


if __name__ == "__main__":
    meshes = [fi.Mesh.rectangle(n, n) for n in (8, 16, 32)]
    study = fi.forward_study(held, meshes, alpha=0.5, time=0.1, exact=solution)
    print(study)
    study.plot("interior_penalty.png")
