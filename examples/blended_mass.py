"""Averaging the consistent and the lumped mass matrix gives eigenvalues of fourth order."""

import numpy as np
import scipy.sparse

import fracinv as fi


class BlendedMassP1(fi.GalerkinP1):
    def assemble_mass(self) -> scipy.sparse.spmatrix:
        consistent = super().assemble_mass()
        lumped = scipy.sparse.diags(consistent @ np.ones(self.n_dofs))
        return (consistent + lumped) / 2


if __name__ == "__main__":
    meshes = [fi.Mesh.interval(n) for n in (8, 16, 32, 64)]
    fi.check_discretization(BlendedMassP1(meshes[0]))
    study = fi.convergence_study(BlendedMassP1, meshes, exact={"eigenvalue": np.pi**2})
    print(study)
    study.plot("blended_mass.png")
