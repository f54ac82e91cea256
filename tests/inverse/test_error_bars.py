"""Spreads and samples, against dense algebra and against the truth."""

import numpy as np
import pytest

import fracinv as fi
from benchmarks.random_models import judged, random_trial
from tests.inverse.problems import TRUTH, observed, on_a_rod
from tests.support import bump, distance, quietly, responses

PRIORS = {
    "initial": fi.Prior(scale=30, smoothness=1.8, shift=20),
    "source": fi.Prior(scale=300, smoothness=1.5, shift=20),
}


@pytest.mark.parametrize("basis", [fi.EigenBasis, fi.KrylovBasis])
def test_sensors_against_the_dense_posterior_in_all_modes(basis):
    """The priors are rough, so the sensors see much beyond the 30 lowest modes."""
    space = fi.GalerkinP1(fi.Mesh.rectangle(16, 16))
    exact = fi.EigenBasis(space)
    rng = np.random.default_rng(0)
    times = np.array([0.01, 0.03, 0.1, 0.3])
    points = rng.uniform(0.1, 0.9, (9, 2))
    roots = [
        np.sqrt(prior.scale * (exact.eigenvalues + prior.shift) ** -prior.smoothness)
        for prior in PRIORS.values()
    ]
    seen = space.evaluate(exact.eigenvectors.T, points).T
    parts = zip(responses(exact.eigenvalues, 0.7, times), roots, strict=True)
    design = np.hstack([np.vstack([seen * row * root for row in part]) for part, root in parts])
    noise = 1e-4
    values = design @ rng.standard_normal(design.shape[1]) + noise * rng.standard_normal(36)
    gain = np.linalg.solve(design @ design.T + noise**2 * np.eye(36), design).T
    covariance = np.eye(len(gain)) - gain @ design

    model = fi.ForwardModel(space, 0.7, basis(space))
    solver = fi.BayesianSolver(model, priors=PRIORS, noise=noise, mesh_error=0, sensor_modes=30)
    result = quietly(solver.solve, fi.SensorData(times, points, values.reshape(4, 9)))
    samples = {name: result.sample(name, 300, seed=1) for name in PRIORS}
    for name, root, own in zip(PRIORS, roots, np.split(np.arange(len(gain)), 2), strict=True):
        to_nodes = exact.eigenvectors * root
        block = to_nodes @ covariance[np.ix_(own, own)] @ to_nodes.T
        assert distance(getattr(result, name), to_nodes @ (gain @ values)[own]) < 0.02
        assert distance(result.std(name), np.sqrt(np.diag(block))) < 0.1
        assert distance(samples[name].std(axis=0), np.sqrt(np.diag(block))) < 0.1
        weights = space.mass @ np.ones(space.n_dofs)
        of_integral = (samples[name] @ weights).std()
        assert of_integral == pytest.approx(np.sqrt(weights @ block @ weights), rel=0.15)
    runs = [model.solve(times, samples["initial"][k], samples["source"][k]) for k in range(8)]
    misses = [space.evaluate(run, points).ravel() - values for run in runs]
    assert 0.5 < np.std(misses) / noise < 2


@pytest.mark.parametrize("sensors", [None, 25])
def test_one_seed_draws_the_fields_jointly(sensors):
    """At late times the two fields nearly cancel, so only a true pair fits the data."""
    model, data = on_a_rod([0.3, 0.4, 0.5], sensors, alpha=0.5, noise=1e-4)
    result = quietly(fi.BayesianSolver(model, mesh_error=0).solve, data)
    initial, source = (result.sample(name, 12, seed=5) for name in TRUTH)

    def misfit(sources):
        runs = [model.solve(data.times, *pair) for pair in zip(initial, sources, strict=True)]
        return np.std([observed(model.space, data, run) - data.values for run in runs]) / 1e-4

    assert 0.8 < misfit(source) < 1.5
    assert misfit(np.roll(source, 1, axis=0)) > 2


@pytest.mark.parametrize("sensors", [None, 8])
def test_the_spread_holds_the_doubt_about_the_prior(sensors):
    model, data = on_a_rod([0.02, 0.1, 0.5], sensors, noise=0.02)
    free = quietly(fi.BayesianSolver(model).solve, data)
    learned = {"priors": free.priors, "noise": free.noise, "mesh_error": free.mesh_error}
    held = quietly(fi.BayesianSolver(model, **learned).solve, data)
    assert distance(held.source, free.source) < 1e-3
    assert 1.1 < np.linalg.norm(free.std("source")) / np.linalg.norm(held.std("source")) < 4


@pytest.mark.parametrize("sensors", [None, 15])
def test_bands_cover_fields_from_the_prior_neither_too_seldom_nor_too_often(sensors):
    times = np.geomspace(0.01, 0.5, 6)
    model, data = on_a_rod(times, sensors)
    basis = fi.EigenBasis(model.space)
    rng = np.random.default_rng(7)
    inside = []
    for _ in range(30):
        fields = {
            name: basis.eigenvectors @ (size * rng.standard_normal(59) / (basis.eigenvalues + 30))
            for name, size in (("initial", 30), ("source", 300))
        }
        values = observed(model.space, data, model.solve(times, **fields))
        values = values + 1e-3 * rng.standard_normal(values.shape)
        noisy = (
            fi.SensorData(times, data.points, values) if sensors else fi.Snapshots(times, values)
        )
        result = quietly(fi.BayesianSolver(model).solve, noisy)
        for name, truth in fields.items():
            inside.append((np.abs(getattr(result, name) - truth) < 1.96 * result.std(name))[1:-1])
    assert 0.88 < np.mean(inside) < 0.985


def test_random_right_models_learn_their_noise_and_know_their_error():
    runs = [quietly(judged, random_trial(seed, dim=1, most_times=120)) for seed in range(500, 516)]
    noise = np.array([run["noise"] for run in runs])
    ratios = np.array([run["error over stated"] for run in runs])
    assert np.isfinite(noise).sum() >= 8
    assert np.nanmax(np.abs(noise - 1)) < 0.3
    assert ratios.max() < 5
    assert 0.3 < np.median(ratios) < 2
    assert sum(bool(run["warnings"]) for run in runs) <= 1


ROUGH = {name: fi.Prior(scale=1, smoothness=0.8, shift=1e3) for name in TRUTH}


def with_few_visible_modes():
    """Three sensors and five modes leave most of a rough prior to the tail."""
    model, data = on_a_rod([0.02, 0.1, 0.3, 0.5], 3)
    solver = fi.BayesianSolver(model, priors=ROUGH, noise=1e-3, mesh_error=0, sensor_modes=5)
    return model, data, quietly(solver.solve, data)


def test_what_no_sensor_sees_is_drawn_apart_for_each_field():
    result = with_few_visible_modes()[2]
    initial, source = (np.diff(result.sample(name, 50, seed=0), 6) for name in TRUTH)
    assert abs(np.corrcoef(initial.ravel(), source.ravel())[0, 1]) < 0.2


def test_the_stated_error_counts_what_no_sensor_sees():
    model, data, few = with_few_visible_modes()
    solver = fi.BayesianSolver(model, priors=ROUGH, noise=1e-3, mesh_error=0, sensor_modes=59)
    assert few.expected_error == pytest.approx(quietly(solver.solve, data).expected_error, rel=0.05)


def test_the_stated_error_counts_the_error_between_the_nodes():
    model, data = on_a_rod([1e-4, 0.1], noise=1e-6, cells=16, alpha=1)
    result = quietly(fi.BayesianSolver(model, noise=1e-6).solve, data)
    error = model.space.error(result.initial, bump, relative=True)
    assert 0.3 < error / result.expected_error[0] < 3


def test_the_spread_holds_the_moves_of_the_mean_with_the_prior():
    model, data = on_a_rod([0.02, 0.1, 0.5], noise=0.02)
    result = quietly(fi.BayesianSolver(model).solve, data)
    for name in TRUTH:
        squares = (result.sample(name, 4000, seed=0) - getattr(result, name)) ** 2
        assert (result.std(name) ** 2).mean() == pytest.approx(squares.mean(), rel=0.04)


def test_the_modes_that_sensors_do_not_see_leave_no_pattern_in_the_variance():
    mesh = fi.Mesh.rectangle(22, 22)
    space = fi.GalerkinP1(mesh)
    model = fi.ForwardModel(space, 1.3)
    times = (0.05, 0.2, 0.6)
    points = np.random.default_rng(0).uniform(0.05, 0.95, (12, 2))
    values = model.solve(times, 0, lambda x: 10.0 * (np.abs(x - 0.45).max(axis=0) < 0.2))
    data = fi.SensorData(times, points, space.evaluate(values, points))
    prior = fi.Prior(scale=300, smoothness=1.3, shift=10)
    options = {"priors": {"source": prior}, "noise": 1e-3, "mesh_error": 0}
    few, every = (
        quietly(fi.BayesianSolver(model, ["source"], sensor_modes=n, **options).solve, data)
        for n in (60, 441)
    )
    ratios = few.std("source")[space.free_dofs] / every.std("source")[space.free_dofs]
    assert np.abs(ratios - 1).max() < 0.01
