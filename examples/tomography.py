"""Hydraulic tomography: nine wells are pumped in turn, in metres and seconds."""

import numpy as np

import fracinv as fi


def transmissivity(x: np.ndarray) -> np.ndarray:
    """A channel winds through the aquifer."""
    return 1e-3 * (1 + 5 * np.exp(-(((x[1] - 50 - 15 * np.sin(x[0] / 16)) / 14) ** 2)))


def aquifer(mesh: fi.Mesh, transmissivity: object) -> fi.ForwardModel:
    space = fi.GalerkinP1(mesh, diffusivity=transmissivity, capacity=1e-3, boundary=fi.Dirichlet(0))
    return fi.ForwardModel(space, alpha=1)


mesh = fi.Mesh.rectangle(24, 24, bounds=[(0, 100), (0, 100)])
wells = np.array([(x, y) for x in (25, 50, 75) for y in (25, 50, 75)])
seconds = np.geomspace(60, 3600, 8)
finer = aquifer(mesh.refined(), transmissivity)

tests = []
for number, well in enumerate(wells):
    known = {"initial": 0, "source": fi.Delta(well, -0.01)}
    others = np.delete(wells, number, axis=0)
    heads = finer.space.evaluate(finer.solve(seconds, **known), others)
    heads += 0.002 * np.random.default_rng(number).standard_normal(heads.shape)
    tests.append(fi.Experiment(fi.SensorData(seconds, others, heads), known))

result = fi.BayesianSolver(aquifer(mesh, 1e-3), ["diffusivity"]).solve(tests)
lower, upper = result.interval("diffusivity")
exact = transmissivity(mesh.points.T)
covered = np.mean((lower < exact) & (exact < upper))
print(result, f"the band covers {covered:.0%} of the vertices", sep="\n")
units = {"length": "m", "diffusivity": "m²/s"}
result.plot("tomography.png", truth={"diffusivity": transmissivity}, units=units)
