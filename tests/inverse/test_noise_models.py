"""Each kind of noise: its likelihood against a dense one, and its choice from the data."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
import scipy.stats
from scipy.spatial.distance import cdist

import fracinv as fi
from fracinv.inverse.noise import stages
from fracinv.inverse.prior import Held
from fracinv.inverse.problem import Problem
from fracinv.inverse.refined import reading_errors
from fracinv.inverse.run import Run
from fracinv.measurements.correlation import InSpace, InTime, Offsets
from fracinv.measurements.joined import as_one
from fracinv.measurements.noise import Noise
from fracinv.measurements.whitening import Whitening
from tests.inverse.models import check_gradient, model_of, negative_log_likelihood
from tests.inverse.problems import by_sines, like, noisy, on_a_rod, rod, said
from tests.inverse.test_calibration import AQUIFER, pumped, scores, theis
from tests.support import bump, distance, heater, quietly, responses

FEW = np.array([0.02, 0.1, 0.3, 0.6])
MANY = np.linspace(0.02, 1, 60)


def dense_covariance(noise, shape, places):
    """Return the covariance of all readings, time by time, for a level of 1."""
    n_times, count = shape
    scales = np.broadcast_to(1.0 if noise.scales is None else noise.scales, shape)
    deviations = (noise.pattern[:, None] * scales).ravel()
    kind = noise.correlation

    def in_space(own):
        if own is None:
            return np.eye(count)
        return own.share * np.exp(-cdist(places, places) / own.length) + (1 - own.share) * np.eye(
            count
        )

    correlation = np.eye(deviations.size)
    if isinstance(kind, InSpace):
        correlation = np.kron(np.eye(n_times), in_space(kind))
    if isinstance(drift := getattr(kind, "beside", kind), InTime):
        lags = np.abs(np.subtract.outer(drift.times, drift.times))
        in_time = drift.share * np.exp(-lags / drift.span) + (1 - drift.share) * np.eye(n_times)
        correlation = np.kron(in_time, np.eye(count))
    covariance = correlation * np.outer(deviations, deviations)
    if isinstance(kind, Offsets):
        fixed = np.kron(
            np.ones((n_times, n_times)),
            in_space(kind.beside if isinstance(kind.beside, InSpace) else None),
        )
        covariance += kind.ratio**2 * fixed * np.outer(scales, scales)
    return covariance


def correlation_of(name, places, times=FEW):
    spread = InSpace(places, 0.2, 0.8)
    kinds = {"space": spread, "time": InTime(times, 0.1, 0.7), "offsets": Offsets(2)}
    kinds |= {"smooth offsets": Offsets(2, spread), "offsets and time": Offsets(2, kinds["time"])}
    return kinds.get(name)


@pytest.mark.parametrize(
    "kind", ["uneven", "space", "time", "offsets", "smooth offsets", "offsets and time"]
)
@pytest.mark.parametrize(("times", "count"), [(FEW, 5), (MANY, 5), (FEW, 14)], ids=str)
def test_the_likelihood_of_readings_is_that_of_a_dense_normal_distribution(kind, times, count):
    """Fourteen sensors outnumber the nine modes, and sixty times the time basis."""
    model, data = on_a_rod(times, count, cells=10, noise=0.02)
    rng = np.random.default_rng(0)
    values = data.values.copy()
    scales = rng.uniform(0.5, 2, (1, count))
    if kind == "uneven":
        values[rng.random(values.shape) < 0.1] = np.nan
        scales = rng.uniform(0.5, 2, values.shape)
    problem = Problem.of(model, like(data, values=values), ("initial", "source"), {})
    noise = Noise.shared(1 + times).with_scales(scales, problem.present)
    noise = replace(noise, correlation=correlation_of(kind, data.points, times))
    found = model_of(problem, noise)

    basis = fi.EigenBasis(model.space)
    seen = model.space.evaluate(basis.eigenvectors.T, data.points)
    deviations = np.outer([3, 20], 1 / basis.eigenvalues)
    parts = zip(responses(basis.eigenvalues, 0.8, times), deviations, strict=False)
    design = np.hstack([np.vstack([seen.T * row * prior for row in part]) for part, prior in parts])
    present = problem.present.ravel()
    of_noise = dense_covariance(noise, values.shape, data.points)[np.ix_(present, present)]
    covariance = design[present] @ design[present].T + 0.02**2 * of_noise
    dense = -scipy.stats.multivariate_normal(cov=covariance).logpdf(values.ravel()[present])
    assert negative_log_likelihood(found, [3, 20], 0.02) == pytest.approx(dense, abs=0.02)
    weighted = Whitening(noise, problem.present).precision(values).ravel()[present]
    assert distance(weighted, np.linalg.solve(of_noise, values.ravel()[present])) < 1e-3


@pytest.mark.parametrize("kind", ["space", "time", "offsets", "smooth offsets"])
@pytest.mark.parametrize("sensors", [None, 30])
def test_the_gradient_is_that_of_the_cost(kind, sensors):
    model, data = on_a_rod(FEW, sensors, cells=20)
    problem = Problem.of(model, data, ("initial", "source"), {})
    noise = Noise.per_time(len(FEW)) if kind == "space" else Noise.shared(1 + FEW)
    noise = replace(noise, correlation=correlation_of(kind, problem.observation.places))
    check_gradient(model_of(problem, noise), Held())


@pytest.mark.parametrize("kind", ["time", "offsets"])
def test_snapshots_and_sensors_at_every_node_agree(kind):
    model, data = on_a_rod(FEW, cells=16, noise=0.02)
    at_nodes = fi.SensorData(FEW, model.space.dof_points, data.values)
    noise = replace(Noise.shared(1 + FEW), correlation=correlation_of(kind, None))
    costs = []
    for each in (data, at_nodes):
        found = model_of(Problem.of(model, each, ("initial", "source"), {}), noise)
        costs.append(negative_log_likelihood(found, [3, 20], 0.02))
    assert costs[0] == pytest.approx(costs[1], abs=1e-6)


@cache
def rod_case(sensors):
    if sensors:
        return on_a_rod(MANY, sensors, cells=30, noise=0)
    return on_a_rod(FEW, cells=400, noise=0)


def solved(model, data, **options):
    return quietly(fi.BayesianSolver(model, **options).solve, like(data))


def misses(result):
    space = result.model.space
    pairs = (("initial", bump), ("source", heater))
    scaled = [
        (getattr(result, n) - space.interpolate(f)) / result.std(n).clip(1e-300) for n, f in pairs
    ]
    return np.abs(scaled)[:, 20 * space.n_dofs // 100 : -20 * space.n_dofs // 100]


@pytest.mark.parametrize(
    ("sensors", "kind", "words"),
    [
        (None, "gaussian", "white"),
        (None, "space", "correlated in space over 0.0"),
        (None, "time", "correlated in time"),
        (None, "offset", "a fixed offset"),
        (None, "proportional", "proportional to the signal"),
        (12, "gaussian", "white"),
        (12, "time", "correlated in time"),
        (12, "per-sensor", "a level for each sensor"),
        (12, "proportional", "proportional to the signal"),
    ],
)
def test_each_kind_is_recognised(sensors, kind, words):
    model, exact = rod_case(sensors)
    options = {"points": model.space.dof_points, "length": 0.02} if kind == "space" else {}
    if (sensors, kind) == (None, "time"):
        options = {"length": 0.8}
    data = exact.with_noise(0.01, 1, kind, **options)
    data = data.with_noise(0.003, 2) if kind == "offset" else data
    result = solved(model, data)
    assert result.noise_model.startswith(words)
    assert not result.warnings
    assert not result.outliers.any()
    true = np.sqrt(np.mean(data.noise**2))
    assert 0.7 < np.sqrt(np.mean(result.noise**2)) / true < 1.4
    assert 0.25 < np.sqrt(np.mean(misses(result) ** 2)) < 1.5
    if kind == "gaussian":
        assert np.array_equal(result.source, solved(model, data, noise_model="white").source)


@pytest.mark.parametrize("sensors", [None, 12])
def test_outliers_are_set_aside(sensors):
    model, exact = rod_case(sensors)
    clean = exact.with_noise(0.003, 1)
    spoiled = clean.with_noise(1, 2, "outliers", share=0.01)
    result = solved(model, spoiled)
    assert said(result) == {"outliers"}
    assert np.array_equal(result.outliers, spoiled.values != clean.values)
    assert np.array_equal(result.data.values, spoiled.values)
    assert distance(result.initial, solved(model, clean).initial) < 0.005
    assert distance(solved(model, spoiled, noise_model="white").initial, result.initial) > 0.02


def test_the_offsets_of_sensors_are_found_where_no_source_can_absorb_them():
    model, exact = rod_case(12)
    data = like(exact.with_noise(0.01, 1, "offset").with_noise(0.003, 2))
    auto, white = (
        quietly(fi.BayesianSolver(model, noise_model=name).solve, data, {"source": heater})
        for name in ("auto", "white")
    )
    assert auto.noise_model.startswith("a fixed offset")
    errors = [model.space.error(result.initial, bump) for result in (auto, white)]
    assert errors[0] < errors[1]


def test_pixels_that_are_hot_in_every_frame_are_no_source():
    model, exact = rod_case(None)
    values = exact.with_noise(0.003, 1).values.copy()
    values[:, [90, 250]] += 0.2
    result = solved(model, like(exact, values=values))
    assert np.array_equal(np.flatnonzero(result.outliers.all(axis=0)), [90, 250])
    assert result.outliers.sum() == 8


def test_a_wild_value_on_a_dirichlet_boundary_is_no_wrong_condition():
    model, data = on_a_rod(MANY[:20])
    values = data.values.copy()
    values[3, 0] = 5
    result = solved(model, like(data, values=values))
    assert said(result) == {"outliers"}
    assert np.argwhere(result.outliers).tolist() == [[3, 0]]


def test_outliers_that_do_not_settle_are_reported(monkeypatch):
    monkeypatch.setattr(stages, "_MOST_ROUNDS", 1)
    model, exact = rod_case(None)
    result = solved(model, exact.with_noise(0.003, 1).with_noise(1, 2, "outliers"))
    assert not result.converged
    assert "search" in said(result)


def test_noise_that_is_stated_for_each_sensor_is_used():
    model, exact = rod_case(12)
    levels = np.where(np.arange(12) % 3, 1e-3, 0.3)[None]
    values = exact.values + levels * np.random.default_rng(0).standard_normal(exact.values.shape)
    solve = fi.BayesianSolver(model, noise_model="white").solve
    result = solve(like(exact, values=values, noise=levels))
    without = solve(like(exact, values=np.where(levels > 0.1, np.nan, values), noise=1e-3))
    assert distance(result.source, without.source) < 0.01
    assert said(quietly(solve, like(exact, values=values, noise=levels / 3))) == {"noise"}


def test_the_spreads_of_a_calibration_allow_for_correlated_residuals():
    noise = fi.Snapshots(np.arange(20), np.ones((20, 2))).with_noise(0.01, 3, "time", length=6)
    heads = theis(noise=0) + noise.values - 1
    auto, white = (quietly(pumped, heads=heads, noise_model=name) for name in ("auto", "white"))
    assert "in time" in auto.noise_model
    assert np.abs(scores(auto, AQUIFER)).max() < 2.5
    assert 1.3 < auto.parameter_std["storage"] / white.parameter_std["storage"] < 6


def test_a_calibration_sets_outliers_aside():
    heads = theis()
    heads[12, 0] += 3
    result = quietly(pumped, heads=heads)
    assert said(result) == {"outliers"}
    assert np.argwhere(result.outliers).tolist() == [[12, 0]]
    assert np.abs(scores(result, AQUIFER)).max() < 3
    assert result.parameter_std["transmissivity"] < 3


def test_simulated_noise_has_its_correlation():
    places = np.random.default_rng(0).random((60, 2))
    ones = fi.SensorData(np.arange(4000), places, np.ones((4000, 60)))
    in_space = ones.with_noise(1, 0, "space", length=0.3).values - 1
    assert np.abs(np.cov(in_space.T) - np.exp(-cdist(places, places) / 0.3)).max() < 0.1
    in_time = ones.with_noise(1, 0, "time", length=4).values - 1
    assert np.mean(in_time[3:] * in_time[:-3]) == pytest.approx(np.exp(-3 / 4), abs=0.03)


ONES = fi.Snapshots([1, 2], np.ones((2, 3)))


@pytest.mark.parametrize(
    ("work", "cause"),
    [
        (lambda: like(ONES, noise=[1, 2, 3]), r"shape \(1, 3\)"),
        (lambda: like(ONES, noise=np.ones((3, 2))), r"\(2, 3\) for each reading"),
        (lambda: like(ONES, noise=[[1, np.nan, 1]]), "NaN for a reading"),
        (lambda: like(ONES, noise=[[1, -1, 1]]), "negative"),
        (lambda: ONES.with_noise(0.1, kind="pink"), "kind must be one of"),
        (lambda: ONES.with_noise(0.1, kind="space"), "points=space.dof_points"),
        (lambda: ONES.with_noise(0.1, length=2), "length belongs"),
        (lambda: ONES.with_noise(0.1, share=0.1), "share belongs"),
        (lambda: fi.BayesianSolver(rod_case(12)[0], noise_model="red"), "'auto' or 'white'"),
        (lambda: solved(*rod_case(12), noise=np.ones((1, 12))), "with the data"),
    ],
)
def test_bad_input_is_refused(work, cause):
    with pytest.raises(fi.FracinvError, match=cause):
        work()


def test_a_wrong_diffusivity_does_not_pass_for_correlated_noise():
    _, data = on_a_rod(FEW, cells=80, noise=2e-4)
    result = solved(fi.ForwardModel(rod(80, diffusivity=0.55), 0.8), data)
    assert "correlated" in result.noise_model
    assert any("2 times the diffusivity" in text for text in result.warnings)


LONG = np.linspace(0.01, 1, 200)
PLACES = [0.3, 0.5, 0.7]


def standard_noise():
    return np.random.default_rng(0).standard_normal((len(LONG), len(PLACES)))


def fit_of_a_constant(data):
    model = fi.ForwardModel(rod(4, boundary=fi.Neumann()), 1)
    parameters = {"level": fi.Parameter(1, bounds=(-20, 20))}
    return quietly(
        fi.calibrate,
        lambda: model,
        data,
        parameters,
        known=lambda level: {"initial": level, "source": 0},
    )


def test_a_fixed_noise_sets_no_reading_aside():
    model, data = on_a_rod(LONG[::10], 6, cells=30)
    values = data.values.copy()
    values[7, 2] += 0.03
    result = quietly(fi.BayesianSolver(model, noise=1e-3).solve, like(data, values=values))
    assert not result.outliers.any()
    assert "outliers" in said(result)


@pytest.mark.parametrize(("step", "count"), [(40, 15), (10, 0)])
def test_no_more_than_a_twentieth_of_the_readings_are_outliers(step, count):
    values = standard_noise()
    values[::step] += 100
    values[:: 2 * step] -= 200
    assert fit_of_a_constant(fi.SensorData(LONG, PLACES, values)).outliers.sum() == count


def test_a_stretch_of_large_residuals_holds_no_outlier():
    values = standard_noise()
    values[100:116, 0] += 12
    values[30, 1] += 12
    aside = fit_of_a_constant(fi.SensorData(LONG, PLACES, values)).outliers
    assert np.argwhere(aside).tolist() == [[30, 1]]


def test_each_set_has_its_own_level_though_it_has_many_sensors_and_few_times():
    """No sensor has enough readings for a level of its own."""
    places = np.linspace(0.1, 0.9, 40)
    draws = np.random.default_rng(0).standard_normal((2, len(FEW), len(places)))
    sets = [
        fi.SensorData(FEW, places, 10 + level * own)
        for level, own in zip((0.01, 1), draws, strict=True)
    ]
    levels = [np.median(part) for part in fit_of_a_constant(sets).noise]
    assert levels == pytest.approx([0.01, 1], rel=0.2)


def test_snapshots_at_the_same_time_are_both_kept():
    first, second = (fi.Snapshots(times, np.outer(times, np.ones(5))) for times in ([1, 2], [2, 3]))
    joined = as_one([first, like(second, values=-second.values)])
    assert np.array_equal(joined.parted(joined.values), [first.values, -second.values])


def test_the_noise_of_each_reading_is_sorted_with_the_times():
    data = fi.SensorData([2, 1], [0.3, 0.7], [[20, 21], [10, 11]], [[2.0, 2.1], [1.0, 1.1]])
    assert data.noise == pytest.approx(data.values / 10)


def test_a_reading_whose_noise_is_stated_as_zero_has_a_finite_weight():
    model, data = on_a_rod(FEW, 8, cells=30)
    noise = np.full(data.values.shape, 1e-3)
    solve = fi.BayesianSolver(model, noise_model="white").solve
    usual = solve(like(data, noise=noise))
    noise[2, 3] = 0
    assert distance(quietly(solve, like(data, noise=noise)).source, usual.source) < 0.03


def test_the_error_of_the_mesh_in_a_list_is_that_of_its_members():
    model = fi.ForwardModel(rod(8), 0.8)
    sets = [fi.Snapshots(FEW, np.ones((4, 9))), fi.SensorData(FEW[1:], PLACES, np.ones((3, 3)))]
    joined = as_one(sets)
    parts = joined.parted(reading_errors([Run(model, sets, (), {"initial": bump})], joined.times))
    for part, data in zip(parts, sets, strict=True):
        alone = reading_errors([Run(model, [data], (), {"initial": bump})], data.times)
        assert distance(part, alone) < 1e-6


@pytest.mark.parametrize(("span", "kinds"), [(0.01, set()), (1, {"structure"})])
def test_only_a_long_correlation_is_doubted(span, kinds):
    covariance = np.exp(-np.abs(LONG[:, None] - LONG) / span)
    result = fit_of_a_constant(
        fi.SensorData(LONG, PLACES, np.linalg.cholesky(covariance) @ standard_noise())
    )
    assert "correlated in time" in result.noise_model
    assert said(result) == kinds


@pytest.mark.parametrize("span", [0, 0.01])
def test_sensors_offsets_do_not_pass_for_a_source(span):
    times = np.linspace(1e-4, 0.4, 40)
    points = np.linspace(0.1, 0.9, 9)
    rng = np.random.default_rng(1)
    correlation = np.exp(-np.abs(times[:, None] - times) / span) if span else np.eye(40)
    errors = 0.03 * rng.standard_normal(9) + 0.002 * np.linalg.cholesky(
        correlation
    ) @ rng.standard_normal((40, 9))
    data = fi.SensorData(times, points, by_sines(times, points, source=heater) + errors)
    result = fi.BayesianSolver(fi.ForwardModel(rod(), 1), ["source"]).solve(data)
    assert "fixed offset" in result.noise_model
    assert ("correlated in time" in result.noise_model) == bool(span)
    assert result.model.space.error(result.source, heater, relative=True) < 0.25


@pytest.mark.parametrize("reading", [0, 2.5])
def test_a_dead_patch_is_set_aside(reading):
    times = [0.02, 0.1, 0.5]
    values = noisy(by_sines(times, np.linspace(0, 1, 201), source=heater), 0.002)
    values[:, 80:87] = reading
    result = solved(fi.ForwardModel(rod(200), 1), fi.Snapshots(times, values), unknowns=["source"])
    assert said(result) == {"outliers"}
    assert np.flatnonzero(result.outliers.all(axis=0)).tolist() == list(range(80, 87))
    assert result.model.space.error(result.source, heater, relative=True) < 0.1


@pytest.mark.parametrize("count", [8, 60])
def test_a_stuck_sensor_is_set_aside(count):
    times = np.linspace(0.02, 0.4, 6)
    points = np.linspace(0.05, 0.95, count)
    values = noisy(by_sines(times, points, source=heater), 0.002)
    values[:, count // 3] = values[2, count // 3]
    result = solved(
        fi.ForwardModel(rod(), 1), fi.SensorData(times, points, values), unknowns=["source"]
    )
    assert np.flatnonzero(result.outliers.all(axis=0)).tolist() == [count // 3]


@pytest.mark.parametrize(("offsets", "seed"), [(0, 3), (0, 4), (1, 2)])
def test_a_graded_mesh_whose_modes_are_undercounted_invents_no_offsets(offsets, seed):
    def bump(x):
        return np.exp(-50 * ((x[0] - 0.6) ** 2 + (x[1] - 0.35) ** 2))

    square = fi.Mesh.rectangle(70, 70)
    space = fi.GalerkinP1(fi.Mesh(np.expm1(4 * square.points) / np.expm1(4), square.cells))
    model = fi.ForwardModel(space, 1, fi.KrylovBasis(space))
    times = [0.005, 0.1]
    values = model.solve(times, bump, lambda x: 30 * bump(x[::-1]))
    rng = np.random.default_rng(seed)
    noise = rng.normal(size=values.shape) + offsets * rng.normal(size=space.n_dofs)
    result = fi.BayesianSolver(model).solve(fi.Snapshots(times, values + 0.005 * noise))
    assert (result.noise_model == "white") == (not offsets)
    assert result.noise == pytest.approx(0.005 * np.hypot(1, offsets), rel=0.1)
