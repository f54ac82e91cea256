"""Where is a steel plate heated? A camera sees two thirds of it, in SI units and kelvin."""

import warnings

import numpy as np

import fracinv as fi


def plate(mesh: fi.Mesh) -> fi.ForwardModel:
    steel = {"capacity": 3.6e6, "diffusivity": 45.0, "reaction": 1e4, "ambient": 293.0}
    return fi.ForwardModel(fi.GalerkinP1(mesh, **steel, boundary=fi.Neumann()), alpha=1)


def heating(x: np.ndarray) -> np.ndarray:
    spots = [(0.05, 0.06, 4e6), (0.115, 0.035, 3e6)]
    return sum(q * np.exp(-((x[0] - a) ** 2 + (x[1] - b) ** 2) / 0.012**2) for a, b, q in spots)


mesh = fi.Mesh.rectangle(26, 13, bounds=[(0, 0.2), (0, 0.1)])
across = np.arange(0.0025, 0.135, 0.005)
along = np.arange(0.0025, 0.1, 0.005)
pixels = np.stack(np.meshgrid(across, along), axis=-1).reshape(-1, 2)
seconds = [10, 30, 90]

finer = plate(mesh.refined(2))
frames = finer.space.evaluate(finer.solve(seconds, 293, heating), pixels)
frames += 0.1 * np.random.default_rng(0).standard_normal(frames.shape)
frames[:, [100, 333]] += 25  # Two pixels are hot.

model = plate(mesh)
data = fi.SensorData(seconds, pixels, frames)
with warnings.catch_warnings(action="ignore"):  # The printed result names the hot pixels.
    result = fi.BayesianSolver(model).solve(data, known={"initial": 293})
power, spread = result.integral("source")
print(result, f"power per metre of thickness: {power:.0f} +/- {spread:.0f} W", sep="\n")
units = {"length": ("mm", 1e3), "source": ("MW/m³", 1e-6)}
result.plot("hot_spots.png", truth={"source": heating}, units=units)
