"""On curved cells, quadratic elements keep third order in L2. Straight ones would give second."""

import numpy as np
import skfem
from scipy.special import j0, jn_zeros

import fracinv as fi

ROOT = jn_zeros(0, 1)[0]


class IsoparametricP2(fi.Discretization):
    element = skfem.ElementTriP2()


def solution(x: np.ndarray, t: float) -> np.ndarray:
    return fi.mittag_leffler(-(ROOT**2) * t**0.5, 0.5) * j0(ROOT * np.hypot(x[0], x[1]))


if __name__ == "__main__":
    # Mesh.read gives such meshes from gmsh's files of second order.
    meshes = [fi.Mesh.from_skfem(skfem.MeshTri2.init_circle(k)) for k in (2, 3, 4)]
    study = fi.forward_study(IsoparametricP2, meshes, alpha=0.5, time=0.1, exact=solution)
    print(study)
    study.plot("isoparametric.png")
