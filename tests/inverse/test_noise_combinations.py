"""Kinds of noise together with histories, lists of data sets, and times that show nothing."""

import numpy as np
import pytest

import fracinv as fi
from tests.inverse.problems import like, on_a_rod, rod
from tests.support import heater

FEW = np.array([0.02, 0.1, 0.3, 0.6])


def test_a_history_under_noise_that_is_correlated_in_time():
    def profile(t):
        return 1 + np.sin(5 * t)

    times = np.linspace(0, 1, 30)
    points = np.linspace(0.1, 0.9, 5)
    fine = rod(120)
    u = fi.ForwardModel(fine, 0.8, source_profile=profile).solve(times, 0, heater)
    data = like(fi.SensorData(times, points, fine.evaluate(u, points)).with_noise(0.01, 0, "time"))
    solver = fi.BayesianSolver(fi.ForwardModel(rod(30), 0.8), ["source_profile"])
    result = solver.solve(data, {"source": heater})
    found = result.profiles["source_profile"]
    assert result.noise_model.startswith("correlated in time")
    assert 0.5 < np.sqrt(np.mean(((found.values - profile(found.times)) / found.std) ** 2)) < 1.6


def test_a_stated_noise_counts_beside_a_set_that_states_none():
    model, exact = on_a_rod(FEW, 12, cells=30, noise=0)
    levels = np.where(np.arange(12) % 3, 1e-3, 0.3)[None]
    values = exact.values + levels * np.random.default_rng(0).standard_normal(exact.values.shape)
    other = on_a_rod(1.1 * FEW, 2, cells=30)[1]
    result = fi.BayesianSolver(model).solve([like(exact, values=values, noise=levels), other])
    assert model.space.error(result.source, heater, relative=True) < 0.06


@pytest.mark.parametrize("unknowns", [["source"], ["initial", "source"]])
def test_a_first_snapshot_of_zeros_leaves_the_noise_white(unknowns):
    times = [0, 0.05, 0.2, 0.6]
    values = fi.ForwardModel(rod(160), 0.8).solve(times, 0, heater)[:, ::4]
    data = like(fi.Snapshots(times, values).with_noise(0.003, 0))
    result = fi.BayesianSolver(fi.ForwardModel(rod(40), 0.8), unknowns).solve(data)
    assert result.noise_model == "white"
    assert not result.outliers.any()


def test_a_time_without_readings_does_not_count():
    solve = fi.BayesianSolver(fi.ForwardModel(rod(4), 0.8)).solve
    values = [np.ones(5), np.full(5, np.nan)]
    with pytest.raises(fi.FracinvError, match="initial value alone"):
        solve(fi.Snapshots([0, 1], values))
    with pytest.raises(fi.FracinvError, match="1 measurement time"):
        solve(fi.Snapshots([1, 2], values))


def test_the_solver_takes_no_noise_for_each_time_of_a_list():
    solver = fi.BayesianSolver(fi.ForwardModel(rod(4), 0.8), noise=[0.2, 0.1])
    with pytest.raises(fi.FracinvError, match="with the data"):
        solver.solve([fi.Snapshots([time], np.ones(5)) for time in (2, 1)])
