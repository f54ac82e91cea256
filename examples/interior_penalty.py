"""The symmetric interior penalty method, with the boundary values imposed weakly."""

from typing import Any

import numpy as np
import scipy.sparse
import skfem
from skfem.helpers import dot, jump

import fracinv as fi


# --8<-- [start:space]
@skfem.BilinearForm
def inner_terms(u: Any, v: Any, w: Any) -> Any:
    jump_u, jump_v = jump(w, u, v)
    fluxes = dot(u.grad, w.n) * jump_v + dot(v.grad, w.n) * jump_u
    return 20 / w.h * jump_u * jump_v - fluxes / 2


@skfem.BilinearForm
def value_terms(u: Any, v: Any, w: Any) -> Any:
    return (20 / w.h * v - dot(v.grad, w.n)) * u


class InteriorPenalty(fi.Discretization):
    element = skfem.ElementDG(skfem.ElementTriP1())
    free_dofs = property(lambda self: np.arange(self.n_dofs))

    def assemble_stiffness(self) -> scipy.sparse.spmatrix:
        basis = self.fe_basis
        sides = [skfem.InteriorFacetBasis(basis.mesh, basis.elem, side=k) for k in (0, 1)]
        flux = skfem.BilinearForm(lambda u, v, w: dot(u.grad, w.n) * v)
        outer = value_terms.assemble(basis.boundary()) - flux.assemble(basis.boundary())
        return super().assemble_stiffness() + skfem.asm(inner_terms, sides, sides) + outer

    def assemble_boundary_load(self) -> np.ndarray:
        return value_terms.assemble(self.fe_basis.boundary()) @ self.boundary_values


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
