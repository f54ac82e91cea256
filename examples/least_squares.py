"""SciPy's lsqr recovers a source from sensors, through the model's operator."""

import numpy as np
import scipy.sparse
from matplotlib.figure import Figure
from scipy.sparse.linalg import lsqr

import fracinv as fi


def source(x: np.ndarray) -> np.ndarray:
    return 10 * np.exp(-60 * (x[0] - 0.4) ** 2)


space = fi.GalerkinP1(fi.Mesh.interval(200))
sensors = np.arange(10, 200, 10)
times = [0.01, 0.1, 1]

finer = fi.GalerkinP1(space.mesh.refined())
readings = fi.ForwardModel(finer, 0.7).solve(times, source=source)[:, sensors]
readings += 1e-4 * np.random.default_rng(0).standard_normal(readings.shape)

observe = scipy.sparse.identity(space.n_dofs, format="csr")[sensors]
operator = fi.ForwardModel(space, 0.7).operator(times, "source", observe)
found, _, iterations, *_ = lsqr(operator, readings.ravel(), damp=5e-5)
error = space.error(found, source, relative=True)
print(f"{iterations} iterations, true error {error:.1%}")

figure = Figure(figsize=(5, 3.2), layout="constrained")
axes = figure.subplots()
x = space.dof_points[:, 0]
axes.plot(x, source(x[None]), "k--", label="true source")
axes.plot(x, found, label="lsqr")
axes.legend()
figure.savefig("least_squares.png", dpi=150)
