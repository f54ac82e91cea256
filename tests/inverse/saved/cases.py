"""A small result of each kind. Each is solved once."""

from functools import cache

import numpy as np

import fracinv as fi
from tests.support import quietly

TIMES = (0.05, 0.3, 1.0)
LOG = np.linspace(0.05, 1, 12)
POINTS = np.array([[0.15], [0.4], [0.6], [0.85]])


def hill(x):
    return np.sin(np.pi * x[0]) + x[0] * (1 - x[0])


def block(x):
    return 5.0 * (np.abs(x[0] - 0.4) < 0.2)


def rod(alpha=1.0, n=16, **physics):
    return fi.ForwardModel(fi.GalerkinP1(fi.Mesh.interval(n), **physics), alpha)


def snapshots(model, times=TIMES):
    return fi.Snapshots(times, model.solve(times, hill, block)).with_noise(1e-2, seed=0)


def sensors(model, times=LOG, initial=hill):
    values = model.space.evaluate(model.solve(times, initial, block), POINTS)
    return fi.SensorData(times, POINTS, values, names="abcd").with_noise(1e-2, seed=0)


def alternating():
    model = rod(1.5)
    return fi.AlternatingQBVSolver(model, mu=1e-3).solve(snapshots(model, (0.2, 0.6)))


def landweber():
    model = rod(fi.MultiTerm({0.8: 1, 0.3: 2}), capacity=np.linspace(1, 2, 17))
    return fi.FilterSolver(model, "landweber").solve(snapshots(model))


def whole_snapshots():
    mesh = fi.Mesh.rectangle(4, 3)
    mesh = fi.Mesh(
        mesh.points,
        mesh.cells,
        regions={7: range(8), "rest": range(8, 24)},
        boundaries=mesh.boundaries,
    )
    air = fi.Series([0, 1], [1, 2])
    space = fi.LumpedMassP1(
        mesh,
        diffusivity={7: [[2, 0.5], [0.5, 1]], "rest": 1},
        boundary={"top": fi.Robin(2, 1, profile=air), "left": fi.Neumann(0.5)},
    )
    model = fi.ForwardModel(space, 0.8)
    return fi.BayesianSolver(model, noise_model="white").solve(snapshots(model))


def two_sets_with_an_outlier():
    model = rod(1.0)
    data = sensors(model)
    values = data.values.copy()
    values[5, 1] += 0.3
    mean = model.space.averages(None)
    means = fi.LinearData(TIMES, mean, model.solve(TIMES, hill, block) @ mean.T)
    sets = [fi.SensorData(LOG, POINTS, values), means.with_noise(1e-2, seed=1)]
    return fi.BayesianSolver(model).solve(sets, known={"initial": hill})


def correlated_noise():
    model = rod(1.0, n=40)
    times = np.linspace(0.05, 1, 6)
    data = fi.Snapshots(times, model.solve(times, 0, block)).with_noise(3e-3, seed=0)
    data = data.with_noise(2e-2, seed=1, kind="offset")
    solver = fi.BayesianSolver(
        model, ["source"], priors={"source": fi.Prior(smoothness=1.5)}, mesh_error=0.1
    )
    return solver.solve(fi.Snapshots(times, data.values))


def history():
    driven = rod(1.0, boundary={"left": fi.Dirichlet(1, profile=fi.Series([0, 1], [2, 3]))})
    model = rod(1.0, boundary={"left": fi.Dirichlet(1)})
    solver = fi.BayesianSolver(model, ["boundary:left"], mesh_error=0.1, noise_model="white")
    return solver.solve(sensors(driven), known={"initial": hill, "source": block})


def history_of_a_point():
    point = fi.Delta([0.3], 2)
    driven = fi.ForwardModel(rod().space, 1.0, source_profile=fi.Series([0, 1], [1, 3]))
    values = driven.space.evaluate(driven.solve(LOG, source=point), POINTS)
    data = fi.SensorData(LOG, POINTS, values).with_noise(1e-2, seed=0)
    solver = fi.BayesianSolver(rod(1.0), ["source_profile"], mesh_error=0.1, noise_model="white")
    return solver.solve(data, known={"source": point})


def sharp():
    model = rod(capacity=2)
    priors = {"source": fi.Prior(kind="blocky", lower=0, support=lambda x: x[0] < 0.8)}
    return fi.BayesianSolver(model, priors=priors, mesh_error=0.1).solve(snapshots(model))


def build(k):
    return rod(n=8, diffusivity=k)


def calibration():
    parameters = {"k": fi.Parameter(1.2, bounds=(0.5, 2))}
    return fi.calibrate(
        build, snapshots(build(1)), parameters, ["source"], {"initial": hill}, mesh_error=0.1
    )


def build_with_a_function(k):
    return rod(n=8, diffusivity=lambda x: k + x[0])


def calibration_without_fields(build=build):
    parameters = {"k": fi.Parameter(1.05, bounds=(0.8, 1.2))}
    known = {"initial": hill, "source": block}
    return fi.calibrate(build, snapshots(build(1)), parameters, (), known, noise_model="white")


CASES = (
    alternating,
    landweber,
    whole_snapshots,
    two_sets_with_an_outlier,
    correlated_noise,
    history,
    history_of_a_point,
    sharp,
    calibration,
    calibration_without_fields,
)


@cache
def solved(case):
    return quietly(case)
