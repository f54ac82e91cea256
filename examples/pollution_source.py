"""Where does an aquifer's pollution come from? 24 wells, in metres, days and grams."""

import numpy as np

import fracinv as fi


def aquifer(mesh: fi.Mesh) -> fi.ForwardModel:
    # Streams keep the rim clean, and pores that trap the solute make its spreading subdiffusive.
    return fi.ForwardModel(fi.GalerkinP1(mesh, diffusivity=40.0), alpha=0.8)


def leak(x: np.ndarray) -> np.ndarray:
    return 0.05 * np.exp(-((x[0] - 190) ** 2 + (x[1] - 175) ** 2) / (2 * 20**2))


mesh = fi.Mesh.rectangle(28, 21, bounds=[(0, 400), (0, 300)])
rows = np.stack(np.meshgrid(np.linspace(50, 350, 6), np.linspace(45, 255, 4)), axis=-1)
wells = rows.reshape(-1, 2) + np.random.default_rng(0).uniform(-20, 20, (24, 2))
days = [30, 90, 180, 365, 730, 1460]

finer = aquifer(mesh.refined())
readings = [finer.space.evaluate(u, wells) for u in finer.solve(days, source=leak)]
data = fi.SensorData(days, wells, readings).with_noise(0.01, seed=0)

model = aquifer(mesh)
prior = fi.Prior(kind="compact", lower=0)
result = fi.BayesianSolver(model, priors={"source": prior}).solve(data, known={"initial": 0})
error = model.space.error(result.source, leak, relative=True)
print(result, f"true error of the source: {error:.0%}", sep="\n")
result.plot("pollution_source.png", truth={"source": leak})
