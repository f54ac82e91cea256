"""Biquadratic elements on quadrilaterals converge at third order in L2."""

import numpy as np
import skfem

import fracinv as fi


class GalerkinQ2(fi.Discretization):
    element = skfem.ElementQuad2()


def solution(x: np.ndarray, t: float) -> np.ndarray:
    decay = fi.mittag_leffler(-2 * np.pi**2 * t**0.5, 0.5)
    return decay * np.sin(np.pi * x[0]) * np.sin(np.pi * x[1])


if __name__ == "__main__":
    # Mesh.read(path, split=False) gives such a mesh from a file.
    square = fi.Mesh([(0, 0), (1, 0), (1, 1), (0, 1)], [[0, 1, 2, 3]])
    meshes = [square.refined(k) for k in (2, 3, 4)]
    study = fi.forward_study(GalerkinQ2, meshes, alpha=0.5, time=0.1, exact=solution)
    print(study)
    study.plot("quadrilaterals.png")
