"""The finite volume element method balances each vertex's barycentric control volume.

With a diffusivity that is constant in each cell, its fluxes give Galerkin's stiffness matrix.
"""

from typing import Any

import numpy as np
import scipy.sparse

import fracinv as fi


class FiniteVolumeP1(fi.GalerkinP1):
    def assemble_mass(self) -> scipy.sparse.spmatrix:
        """On a triangle K, the hat functions give a control volume |K| (22, 7, 7) / 108."""
        consistent = super().assemble_mass()
        lumped = scipy.sparse.diags(consistent @ np.ones(self.n_dofs))
        return (7 * consistent + 2 * lumped) / 9

    def project(self, field: Any) -> np.ndarray:
        """A source's load is then the integral of its interpolant over each control volume."""
        return self.interpolate(field)


def solution(x: np.ndarray, t: float) -> np.ndarray:
    decay = fi.mittag_leffler(-2 * np.pi**2 * t**0.5, 0.5)
    return decay * np.sin(np.pi * x[0]) * np.sin(np.pi * x[1])


if __name__ == "__main__":
    meshes = [fi.Mesh.rectangle(n, n) for n in (6, 12, 24)]
    study = fi.forward_study(FiniteVolumeP1, meshes, alpha=0.5, time=0.1, exact=solution)
    print(study)
    study.plot("finite_volumes.png")
