"""Where did a drifting plume start? 30 wells downstream, in metres and days."""

import numpy as np

import fracinv as fi


def aquifer(mesh: fi.Mesh) -> fi.ForwardModel:
    sides = dict.fromkeys(mesh.boundaries, fi.Neumann()) | {"left": fi.Dirichlet(0)}
    dispersion = [[2.0, 0], [0, 0.5]]  # It is larger along the flow than across it.
    space = fi.GalerkinP1(mesh, diffusivity=dispersion, advection=[1, 0], boundary=sides)
    return fi.ForwardModel(space, alpha=0.95)


def spill(x: np.ndarray) -> np.ndarray:
    return 10 * np.exp(-((x[0] - 70) ** 2 + (x[1] - 55) ** 2) / (2 * 14**2))


mesh = fi.Mesh.rectangle(45, 15, bounds=[(0, 300), (0, 100)])
wells = np.random.default_rng(0).uniform([110, 10], [260, 90], (30, 2))
days = np.linspace(30, 300, 10)

finer = aquifer(mesh.refined())
readings = finer.space.evaluate(finer.solve(days, initial=spill), wells)
data = fi.SensorData(days, wells, readings).with_noise(0.01, seed=0)

result = fi.BayesianSolver(aquifer(mesh), ["initial"]).solve(data)
peak = mesh.points[result.initial.argmax()]
print(result, f"the spill was centred near {peak.round()}", sep="\n")
result.plot("drifting_plume.png", truth={"initial": spill}, units={"length": "m"})
