"""A 3D part, insulated but for its wall, with data from the time stepper on a finer mesh."""

from pathlib import Path

import numpy as np

import fracinv as fi


def bracket(mesh: fi.Mesh) -> fi.Discretization:
    return fi.GalerkinP1(mesh, boundary={"skin": fi.Neumann(), "bore": fi.Neumann()})


def source(x: np.ndarray) -> np.ndarray:
    return np.exp(-20 * ((x[0] - 0.5) ** 2 + (x[1] - 0.3) ** 2 + (x[2] - 0.2) ** 2))


mesh = fi.Mesh.read(Path(__file__).parents[1] / "meshes" / "bracket.msh")
space = bracket(mesh)

values = fi.TimeStepper(bracket(mesh.refined()), alpha=0.8, steps=40).solve([0.1], source=source)
data = fi.Snapshots([0.1], values[:, : space.n_dofs]).with_noise(1e-2, seed=0)

# The part starts at zero, so one snapshot is enough for the source.
result = fi.BayesianSolver(fi.ForwardModel(space, 0.8)).solve(data, known={"initial": 0})
error = space.error(result.source, source, relative=True)
print(result, f"true error of the source: {error:.2%}", sep="\n")
result.plot("bracket_3d.png")
