"""Cubic elements converge at fourth order in L2, and at third order in H1."""

import numpy as np
import skfem

import fracinv as fi


class GalerkinP3(fi.Discretization):
    element = skfem.ElementTriP3()


def solution(x: np.ndarray, t: float) -> np.ndarray:
    decay = fi.mittag_leffler(-2 * np.pi**2 * t**0.5, 0.5)
    return decay * np.sin(np.pi * x[0]) * np.sin(np.pi * x[1])


if __name__ == "__main__":
    meshes = [fi.Mesh.rectangle(n, n) for n in (2, 4, 8)]
    study = fi.forward_study(GalerkinP3, meshes, alpha=0.5, time=0.1, exact=solution)
    print(study)
    study.plot("cubic_elements.png")
