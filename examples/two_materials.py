"""A gmsh plate of two materials: held at 0.2 on the left, cooled in its holes, insulated above."""

from pathlib import Path

import numpy as np

import fracinv as fi


def plate(mesh: fi.Mesh) -> fi.Discretization:
    conditions = {"left": fi.Dirichlet(0.2), "holes": fi.Robin(5.0), "top": fi.Neumann()}
    conditions["bottom"] = fi.Neumann()
    return fi.GalerkinP1(mesh, diffusivity={"body": 1.0, "insert": 0.3}, boundary=conditions)


def initial(x: np.ndarray) -> np.ndarray:
    return 0.2 * (1 - x[0]) + np.exp(-100 * ((x[0] - 0.7) ** 2 + (x[1] - 0.3) ** 2))


def source(x: np.ndarray) -> np.ndarray:
    return 20 * np.exp(-100 * ((x[0] - 0.3) ** 2 + (x[1] - 0.7) ** 2))


mesh = fi.Mesh.read(Path(__file__).parents[1] / "meshes" / "plate.msh")
space = plate(mesh)
times = [0.05, 0.6]

# A refined mesh keeps the old vertices first, so the data are a slice of its solution.
values = fi.ForwardModel(plate(mesh.refined()), 1.3).solve(times, initial, source)
data = fi.Snapshots(times, values[:, : space.n_dofs]).with_noise(1e-3, seed=0)

result = fi.BayesianSolver(fi.ForwardModel(space, 1.3)).solve(data)
error = space.error(result.source, source, relative=True)
print(result, f"true error of the source: {error:.2%}", sep="\n")
result.plot("two_materials.png")
