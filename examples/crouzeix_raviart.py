"""Crouzeix and Raviart's element is continuous only at the middles of the edges."""

import numpy as np
import skfem

import fracinv as fi


class CrouzeixRaviart(fi.Discretization):
    element = skfem.ElementTriCR()


def solution(x: np.ndarray, t: float) -> np.ndarray:
    decay = fi.mittag_leffler(-2 * np.pi**2 * t**0.5, 0.5)
    return decay * np.sin(np.pi * x[0]) * np.sin(np.pi * x[1])


if __name__ == "__main__":
    meshes = [fi.Mesh.rectangle(n, n) for n in (4, 8, 16)]
    study = fi.forward_study(CrouzeixRaviart, meshes, alpha=0.5, time=0.1, exact=solution)
    print(study)
    study.plot("crouzeix_raviart.png")
