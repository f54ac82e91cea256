"""Quadratic triangles with a cubic bubble have a diagonal mass matrix, and keep third order."""

import numpy as np
import scipy.sparse
import skfem

import fracinv as fi


class BubbleP2(skfem.ElementTriP2B):
    """scikit-fem's element, with each shape function zero at the centroid but the bubble."""

    doflocs = np.vstack([skfem.ElementTriP2.doflocs, [1 / 3, 1 / 3]])

    def lbasis(self, x: np.ndarray, i: int) -> tuple[np.ndarray, np.ndarray]:
        shape, gradient = super().lbasis(x, i)
        bubble, bubble_gradient = super().lbasis(x, 6)
        at_centroid = [-1 / 9, 4 / 9, 0][i // 3]
        return shape - at_centroid * bubble, gradient - at_centroid * bubble_gradient


class LumpedP2(fi.Discretization):
    """The row sums are the weights of a quadrature of degree 3 at the nodes, and all positive."""

    element = BubbleP2()

    def assemble_mass(self) -> scipy.sparse.spmatrix:
        return scipy.sparse.diags(super().assemble_mass() @ np.ones(self.n_dofs))


def solution(x: np.ndarray, t: float) -> np.ndarray:
    decay = fi.mittag_leffler(-2 * np.pi**2 * t**0.5, 0.5)
    return decay * np.sin(np.pi * x[0]) * np.sin(np.pi * x[1])


if __name__ == "__main__":
    meshes = [fi.Mesh.rectangle(n, n) for n in (4, 6, 10)]
    study = fi.forward_study(LumpedP2, meshes, alpha=0.5, time=0.1, exact=solution)
    print(study)
    study.plot("lumped_quadratic.png")
