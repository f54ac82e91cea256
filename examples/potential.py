"""A potential q in ``∂ₜᵅu - Δu + q u = 5``, from one snapshot with 1% of noise."""

import numpy as np

import fracinv as fi


def potential(x: np.ndarray) -> np.ndarray:
    return 10 + 40 * np.exp(-30 * ((x[0] - 0.35) ** 2 + (x[1] - 0.6) ** 2))


def model(mesh: fi.Mesh, reaction: object) -> fi.ForwardModel:
    return fi.ForwardModel(fi.GalerkinP1(mesh, reaction=reaction, boundary=fi.Dirichlet(1)), 0.5)


mesh = fi.Mesh.rectangle(24, 24)
known = {"initial": 1, "source": 5}
finer = model(mesh.refined(), potential)
snapshot = finer.space.evaluate(finer.solve([0.3], **known), mesh.points)
data = fi.Snapshots([0.3], snapshot).with_noise(0.01, seed=0)

result = fi.BayesianSolver(model(mesh, reaction=5), ["reaction"]).solve(data, known)
error = result.model.space.error(result.coefficients["reaction"], potential, relative=True)
print(result, f"true error: {error:.1%}", sep="\n")
result.plot("potential.png", truth={"reaction": potential})
