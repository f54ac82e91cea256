"""The inverse solvers take every term of the equation. The data come from steps on a finer mesh."""

import numpy as np
import pytest

import fracinv as fi
from tests.support import bump, distance, heater, quietly

TIMES = np.array([0.04, 0.12, 0.3, 0.6])
LOG = fi.Series([0, 0.1, 0.25, 0.5], [1, 1.6, 0.7, 1.2])
PHYSICS = {
    "capacity": {"capacity": 4, "diffusivity": 4},
    "varying capacity": {"capacity": lambda x: 2 + 3 * x[0], "diffusivity": 3},
    "ambient": {"reaction": 3, "ambient": 20, "boundary": fi.Neumann()},
    "axial": {"symmetry": "axial"},
    "logged value": {"boundary": {"left": fi.Dirichlet(1, profile=LOG)}},
    "logged ambient": {"boundary": fi.Robin(4, 1, profile=LOG)},
    "varying flux": {"boundary": {"right": fi.Neumann(2, profile=np.cos)}},
}


@pytest.mark.parametrize("basis", [fi.EigenBasis, fi.KrylovBasis])
@pytest.mark.parametrize("name", PHYSICS)
def test_both_solvers_recover_the_fields(name, basis):
    space, fine = (fi.GalerkinP1(fi.Mesh.interval(n), **PHYSICS[name]) for n in (80, 240))
    held = name == "logged value"

    def initial(x):
        level = 20 if name == "ambient" else held * (1 - x[0])
        return level + bump(x) * np.sin(np.pi * x[0])

    def source(x):
        return 3 * heater(x) * np.sin(np.pi * x[0])

    values = fi.TimeStepper(fine, 0.8, 600).solve(TIMES, initial, source)[:, ::3]
    values += 2e-4 * np.random.default_rng(0).standard_normal(values.shape)
    model = fi.ForwardModel(space, 0.8, basis(space))
    sensors = fi.SensorData(TIMES, space.dof_points[2:-1:3], values[:, 2:-1:3])
    for data in (fi.Snapshots(TIMES, values), sensors):
        result = fi.BayesianSolver(model).solve(data)
        misses = (result.source - space.interpolate(source))[space.free_dofs]
        assert space.error(result.source, source, relative=True) < 0.03
        assert space.error(result.initial, initial) < 0.03
        assert 0.15 < np.linalg.norm(misses) / np.linalg.norm(result.std("source")) < 2.5
        assert distance(result.predict(TIMES), values) < 2e-3
    if basis is fi.EigenBasis:
        assert distance(result.sample("source", 300, 0).std(axis=0), result.std("source")) < 0.2
    known = fi.BayesianSolver(model).solve(sensors, {"source": source})
    assert distance(known.predict(TIMES), values) < 2e-3
    pair = fi.Snapshots(TIMES[::3], values[::3])
    alternating = quietly(fi.AlternatingQBVSolver(model).solve, pair)
    assert space.error(alternating.source, source, relative=True) < 0.2
