"""Partial and general views of the solution, and the spreads that a report quotes."""

from functools import cache

import numpy as np
import pytest

import fracinv as fi
from fracinv.inverse import visible_modes
from fracinv.inverse.problem import Problem
from tests.inverse.problems import like, on_a_rod, rod
from tests.support import bump, distance, heater, quietly

FEW = np.array([0.02, 0.1, 0.6])
PRIORS = {
    name: fi.Prior(scale=s, smoothness=2, shift=10)
    for name, s in (("initial", 30), ("source", 3e3))
}


@cache
def truth(times):
    return fi.ForwardModel(rod(240), 0.8).solve(times, bump, heater)


def test_unseen_nodes_are_missing_sensors():
    model, data = on_a_rod(FEW)
    is_seen = model.space.dof_points[:, 0] < 0.6
    solve = fi.BayesianSolver(model).solve
    hidden = solve(like(data, values=np.where(is_seen, data.values, np.nan)))
    sensors = solve(fi.SensorData(FEW, model.space.dof_points[is_seen], data.values[:, is_seen]))
    assert distance(hidden.source, sensors.source) < 1e-3
    assert hidden.std("source")[48] > 3 * solve(data).std("source")[48]


def test_scattered_gaps_change_next_to_nothing():
    model, data = on_a_rod(FEW, cells=300)
    values = data.values.copy()
    values[:, [70, 171, 172]] = np.nan
    solve = fi.BayesianSolver(model, noise_model="white").solve
    result = solve(like(data, values=values))
    assert not result.outliers.any()
    assert distance(result.initial, solve(data).initial) < 0.003


def test_a_reading_at_the_start_shows_the_initial_value():
    times = (0, 0.3)
    model = fi.ForwardModel(rod(), 0.8)
    values = truth(times)[:, ::4] + 1e-3 * np.random.default_rng(0).standard_normal((2, 61))
    values[0] += model.space.interpolate(bump) - truth(times)[0, ::4]
    points = model.space.dof_points
    for data in (fi.Snapshots(times, values), fi.SensorData(times, points, values)):
        result = quietly(fi.BayesianSolver(model).solve, data)
        assert np.abs(result.initial - values[0])[1:-1].max() < 0.01
        assert model.space.error(result.source, heater, relative=True) < 0.06


def test_several_data_sets_of_any_units():
    model, sensors = on_a_rod(np.geomspace(0.01, 1, 12), 3)
    times = tuple(np.linspace(0.015, 0.9, 20))
    fluxes = truth(times) @ rod(240).fluxes(["left", "right"]).T
    fluxes += 0.01 * np.random.default_rng(1).standard_normal(fluxes.shape)
    rows = model.space.fluxes(["left", "right"])
    solve = fi.BayesianSolver(model).solve
    one, other = (
        quietly(solve, [sensors, fi.LinearData(times, unit * rows, unit * fluxes)])
        for unit in (1, 1e7)
    )
    assert distance(other.source, one.source) < 1e-3
    assert np.median(one.noise[0]) == pytest.approx(1e-3, rel=0.4)
    assert np.median(other.noise[1]) == pytest.approx(1e5, rel=0.4)
    assert [mask.shape for mask in one.outliers] == [(12, 3), (20, 2)]
    assert one.data[0] is sensors
    assert one.std("source")[5] < 0.8 * quietly(solve, sensors).std("source")[5]


def test_snapshots_in_a_list_are_those_in_one_set():
    model, data = on_a_rod(FEW)
    each = [fi.Snapshots(FEW[rows], data.values[rows]) for rows in ([2], [0, 1])]
    solve = fi.BayesianSolver(model).solve
    result = solve(each)
    assert np.array_equal(result.source, solve(data).source)
    assert result.noise[0] == pytest.approx(solve(data).noise[2])


def test_logs_with_their_own_times():
    data = fi.SensorData.of_logs([0.2, 0.7], [([2, 1], [20, 10]), ([0, 2], [3, 4])], noise=[1, 2])
    assert np.array_equal(data.values, [[np.nan, 3], [10, np.nan], [20, 4]], equal_nan=True)
    assert data.noise[2].tolist() == [1, 2]


def test_the_modes_follow_what_many_pixels_resolve(monkeypatch):
    def ripples(x):
        return bump(x) * np.sin(14 * np.pi * x[0])

    points = np.linspace(0.001, 0.999, 500)
    fine = rod(600)
    values = fine.evaluate(fi.ForwardModel(fine, 0.8).solve([0, 0.01], ripples), points)
    data = fi.SensorData([0, 0.01], points, values).with_noise(0.01, seed=0)
    solve = fi.BayesianSolver(
        fi.ForwardModel(rod(200), 0.8), ["initial"], noise_model="white"
    ).solve
    monkeypatch.setattr(visible_modes, "_FIRST_OF_MANY", 15)
    result = quietly(solve, data)
    assert not result.warnings
    assert result.model.space.error(result.initial, ripples, relative=True) < 0.02
    monkeypatch.setattr(visible_modes, "_MOST_LOWEST", 15)
    assert any("finer detail than the 15 modes" in text for text in quietly(solve, data).warnings)


@pytest.mark.parametrize("sensors", [None, 9])
def test_integrals_and_forecasts_have_the_spread_of_the_samples(sensors):
    model, data = on_a_rod(FEW, sensors, cells=30, noise=0.01)
    result = fi.BayesianSolver(model, priors=PRIORS, mesh_error=0).solve(data)
    initial, source = (result.sample(name, 600, seed=0) for name in result.unknowns)
    means = source @ model.space.averages(None).toarray()[0]
    assert result.integral("source") == pytest.approx((means.mean(), means.std()), rel=0.1)
    later = model.operator([0.005, 2]) @ np.hstack([initial, source]).T
    spreads = later.std(axis=1).reshape(2, -1)
    assert distance(result.predict_std([0.005, 2]), spreads) < 0.1
    assert distance(result.predict_std(2), spreads[1]) < 0.1


@pytest.mark.parametrize("sensors", [None, 25])
def test_the_band_widens_on_a_peak(sensors):
    def peak(x):
        return 20 * np.exp(-(((x[0] - 0.3) / 0.03) ** 2))

    model = fi.ForwardModel(rod(100), 0.8)
    fine = rod(400)
    points = model.space.dof_points if sensors is None else np.linspace(0.02, 0.98, sensors)
    values = fine.evaluate(fi.ForwardModel(fine, 0.8).solve(FEW, 0, peak), points)
    data = fi.Snapshots(FEW, values) if sensors is None else fi.SensorData(FEW, points, values)
    data = data.with_noise(0.01, seed=0)
    result = fi.BayesianSolver(model, ["source"]).solve(data)
    band = result.std("source")
    assert 1.5 < band[30] / band[70] < 6
    assert 0.2 < abs(result.source[30] - 20) / band[30] < 3
    drawn = result.sample("source", 300, seed=0)
    assert distance(drawn.std(axis=0), band) < 0.2
    again = model.space.evaluate(model.solve(FEW, 0, drawn[0]), points)
    assert 0.7 < np.std((again - data.values) / data.noise[:, None]) < 1.4


def test_the_band_holds_where_the_diffusivity_is_a_hundred_times_larger():
    def contrast(x):
        return np.where(x[0] < 0.5, 0.1, 10)

    def two(x):
        return sum(20 * np.exp(-(((x[0] - centre) / 0.06) ** 2)) for centre in (0.25, 0.75))

    values = fi.ForwardModel(rod(400, diffusivity=contrast), 0.8).solve(FEW, 0, two)
    model = fi.ForwardModel(rod(100, diffusivity=contrast), 0.8)
    data = fi.Snapshots(FEW, values[:, ::4]).with_noise(0.003, seed=0)
    result = fi.BayesianSolver(model, ["source"]).solve(data)
    scaled = np.abs(result.source - model.space.interpolate(two))[1:-1] / result.std("source")[1:-1]
    assert 1 < scaled.max() < 5


def test_a_mesh_that_is_coarse_far_from_the_sensors_excuses_no_wrong_model():
    from tests.inverse.test_calibration import DAYS, PUMP, WELLS, aquifer, theis

    solve = fi.BayesianSolver(aquifer(370, 1.8e-4), ["initial"], noise_model="white").solve
    result = quietly(solve, fi.SensorData(DAYS, WELLS, theis()), {"source": PUMP["source"]})
    assert any("check alpha, the coefficients" in text for text in result.warnings)


MODEL = fi.ForwardModel(rod(4), 0.8)
SOLVE = fi.BayesianSolver(MODEL).solve


@pytest.mark.parametrize(
    ("work", "cause"),
    [
        (lambda: fi.Snapshots([1], [np.nan, np.nan]), "Every reading is missing"),
        (lambda: fi.LinearData([1], np.zeros((1, 5)), [1]), "see nothing"),
        (lambda: fi.LinearData([1], np.eye(5), [[1, 2]]), "5 rows"),
        (lambda: fi.SensorData.of_logs([0.5], [([1, 2], [1])]), "one value for each time"),
        (lambda: SOLVE(fi.LinearData([1, 2], np.eye(3), np.ones((2, 3)))), "3 columns"),
        (lambda: SOLVE([]), "list of data sets is empty"),
        (lambda: SOLVE(fi.Snapshots([0], np.ones(5))), "initial value alone"),
        (
            lambda: fi.AlternatingQBVSolver(MODEL, 0.1).solve(
                fi.Snapshots([1, 2], [[0, 1, np.nan, 1, 0]] * 2)
            ),
            "missing values; use BayesianSolver",
        ),
    ],
)
def test_bad_input_is_refused(work, cause):
    with pytest.raises(fi.FracinvError, match=cause):
        work()


@pytest.mark.parametrize(
    ("gaps", "noisy", "are_whole"),
    [
        (np.s_[20::100], [], True),
        (np.s_[20::20], [], False),
        (np.s_[200:207], [], False),
        ([], [200], False),
    ],
    ids=["few gaps", "many gaps", "a patch", "a noisy node"],
)
def test_snapshots_that_are_not_whole_and_even_take_the_general_path(gaps, noisy, are_whole):
    values = np.ones((2, 501))
    values[:, gaps] = np.nan
    noise = np.full((1, 501), 0.01)
    noise[:, noisy] = 0.1
    data = fi.Snapshots([1, 2], values, noise)
    problem = Problem.of(fi.ForwardModel(rod(500), 0.8), data, ("source",), {})
    assert problem.has_whole_snapshots == are_whole
