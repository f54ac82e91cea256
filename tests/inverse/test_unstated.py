"""A zero that stands for what the user left unsaid is tested against the data."""

import re

import numpy as np
import pytest

import fracinv as fi
from tests.inverse.problems import by_sines, noisy, rod
from tests.support import bump, distance, heater

NODES = np.linspace(0, 1, 61)
SENSORS = np.linspace(0.1, 0.9, 6)
LOG = np.linspace(0.01, 0.4, 20)


def model(**physics):
    return fi.ForwardModel(rod(**physics), 1)


def level_in(refusal):
    return float(re.search(r"show about (-?\d+(?:\.\d+)?)", str(refusal.value))[1])


def readings(level):
    return fi.SensorData(LOG, SENSORS, noisy(level + by_sines(LOG, SENSORS, source=heater), 0.002))


@pytest.mark.parametrize("solver", [fi.BayesianSolver, fi.FilterSolver, fi.AlternatingQBVSolver])
@pytest.mark.parametrize("level", [0.3, 293])
def test_snapshots_show_the_level_of_the_boundary(solver, level):
    values = noisy(level + by_sines([0.01, 0.3], NODES, bump, heater), 0.001)
    with pytest.raises(fi.FracinvError, match="no stated condition") as refusal:
        solver(model()).solve(fi.Snapshots([0.01, 0.3], values, 0.001))
    assert level_in(refusal) == pytest.approx(level, rel=0.01)


@pytest.mark.parametrize("level", [-2, 20])
def test_sensors_show_the_level_of_the_boundary(level):
    known = {"initial": level}
    with pytest.raises(fi.FracinvError, match="no stated condition") as refusal:
        fi.BayesianSolver(model()).solve(readings(level), known)
    assert level_in(refusal) == pytest.approx(level, rel=0.03)
    result = fi.BayesianSolver(model(boundary=fi.Dirichlet(level))).solve(readings(level), known)
    assert distance(result.source, heater(NODES[None])) < 0.2


def test_sensors_show_the_initial_level():
    solver = fi.BayesianSolver(model(boundary=fi.Dirichlet(20)), ["source"])
    with pytest.raises(fi.FracinvError, match="neither given nor sought") as refusal:
        solver.solve(readings(20))
    assert level_in(refusal) == pytest.approx(20, rel=0.01)


def test_a_true_zero_stands():
    result = fi.BayesianSolver(model(), ["source"]).solve(readings(0))
    assert distance(result.source, heater(NODES[None])) < 0.2


@pytest.mark.parametrize("level", [1, 293])
def test_one_end_is_named_with_its_level(level):
    rising = by_sines(LOG, SENSORS, lambda x: -level * x[0], heater) + level * SENSORS
    with pytest.raises(fi.FracinvError, match="--boundary right=dirichlet:[^ ]*, or") as refusal:
        fi.BayesianSolver(model(), ["source"]).solve(
            fi.SensorData(LOG, SENSORS, noisy(rising, 0.002))
        )
    assert level_in(refusal) == pytest.approx(level, rel=0.02)


def test_a_rod_at_room_temperature_is_refused_for_both_of_its_zeros():
    with pytest.raises(fi.FracinvError, match=r"boundary=Dirichlet\(29[23].*initial=29[23]"):
        fi.BayesianSolver(model(), ["source"]).solve(readings(293))


def test_a_datum_that_wrong_parameters_would_hide_is_refused():
    def slug(transmissivity, storage):
        boundary = {"outer": fi.Dirichlet(300), "inner": fi.Reservoir(0.03, initial=301)}
        physics = {"diffusivity": transmissivity, "capacity": storage, "symmetry": "axial"}
        return fi.ForwardModel(fi.GalerkinP1(mesh, boundary=boundary, **physics), 1)

    mesh = fi.Mesh.radial(0.1, 1e3, 60)
    times = np.geomspace(1, 1e4, 20)
    heads = slug(1e-4, 1e-4).solve(times, 300)[:, :1]
    data = fi.SensorData(times, [0.1], heads).with_noise(1e-5, seed=0)
    guesses = {"transmissivity": fi.Parameter(3e-4), "storage": fi.Parameter(3e-5)}
    with pytest.raises(fi.FracinvError, match=r"known=\{'initial': 300\}"):
        fi.calibrate(slug, data, guesses, unknowns=[])
