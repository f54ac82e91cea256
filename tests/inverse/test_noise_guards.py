"""The safeguards of the choice of the noise, of gaps, and of lists of data sets."""

from dataclasses import replace

import numpy as np
import pytest

import fracinv as fi
from fracinv.inverse.calibration.linear_fit import LinearFit, Tangent
from fracinv.inverse.noise.choice import cleaned
from fracinv.inverse.noise.doubts import Findings
from fracinv.inverse.problem import InverseProblem
from fracinv.inverse.refined import lacking
from fracinv.inverse.sharp import bounds
from fracinv.measurements.correlation import InSpace, InTime, Offsets
from fracinv.measurements.joined import as_one
from fracinv.measurements.noise import Noise
from tests.inverse.problems import like, on_a_rod, rod, said
from tests.support import bump, distance, quietly

FEW = np.array([0.02, 0.1, 0.3, 0.6])
MANY = np.linspace(0.01, 1, 200)
PLACES = [0.3, 0.5, 0.7]


def problem_of(data, cells=4):
    return InverseProblem(fi.ForwardModel(rod(cells), 0.8), as_one(data), ("source",), {})


def standard_noise(count=3):
    return np.random.default_rng(0).standard_normal((len(MANY), count))


def fit_of_a_constant(data):
    """Fit one constant to all readings, and then choose the outliers and the scales."""
    problem = problem_of(data)
    shape = problem.values.shape
    tangent = Tangent(np.zeros(shape), np.ones((1, *shape)), np.zeros(1), 1e-9)
    return cleaned(LinearFit(tangent, problem, problem.noise_model(None), np.ones(1)), is_auto=True)


def test_a_fixed_noise_sets_no_reading_aside():
    model, data = on_a_rod(MANY[::10], 6, cells=30)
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
    assert fit_of_a_constant(fi.SensorData(MANY, PLACES, values)).aside.sum() == count


def test_a_stretch_of_large_residuals_holds_no_outlier():
    values = standard_noise()
    values[100:116, 0] += 12
    values[30, 1] += 12
    aside = fit_of_a_constant(fi.SensorData(MANY, PLACES, values)).aside
    assert np.argwhere(aside).tolist() == [[30, 1]]


def test_each_set_has_its_own_level_though_it_has_many_sensors_and_few_times():
    """No sensor has enough readings for a level of its own."""
    places = np.linspace(0.1, 0.9, 40)
    draws = np.random.default_rng(0).standard_normal((2, len(FEW), len(places)))
    sets = [
        fi.SensorData(FEW, places, 10 + level * own)
        for level, own in zip((0.01, 1), draws, strict=True)
    ]
    fit = fit_of_a_constant(sets).trial
    levels = [np.median(part) for part in fit.problem.data.parted(fit.deviations)]
    assert levels == pytest.approx([0.01, 1], rel=0.2)


@pytest.mark.parametrize(("share", "is_doubted"), [(0.1, False), (0.3, True)])
def test_a_long_correlation_is_doubted(share, is_doubted):
    problem = problem_of(fi.SensorData(MANY, PLACES, standard_noise()))
    in_space = InSpace(problem.observation.places, share * np.ptp(PLACES), 0.9)
    for correlation in (in_space, Offsets(1, in_space), InTime(share * len(MANY), 0.9)):
        noise = replace(problem.noise_model(None), correlation=correlation)
        doubt = Findings(problem, noise, np.ones(1), ~problem.present).long_correlation()
        assert ("like a fault of the model" in (doubt or "")) == is_doubted


@pytest.mark.parametrize(
    ("gaps", "noisy", "is_modal"),
    [
        (np.s_[20::100], [], True),
        (np.s_[20::20], [], False),
        (np.s_[200:207], [], False),
        ([], [200], False),
    ],
    ids=["few gaps", "many gaps", "a patch", "a noisy node"],
)
def test_snapshots_that_are_not_whole_and_even_take_the_general_path(gaps, noisy, is_modal):
    values = np.ones((2, 501))
    values[:, gaps] = np.nan
    noise = np.full((1, 501), 0.01)
    noise[:, noisy] = 0.1
    problem = problem_of(fi.Snapshots([1, 2], values, noise), cells=500)
    assert problem.is_modal == is_modal
    assert problem.filled.any() == is_modal


@pytest.mark.parametrize(("first", "is_doubted"), [(0, False), (0.5, True)])
def test_only_at_the_start_may_the_data_miss_the_dirichlet_values(first, is_doubted):
    problem = problem_of(fi.Snapshots([first, 1], [[1, 1, 1, 1, 1], [0, 1, 1, 1, 0]]))
    nothing = np.zeros((2, 5), bool)
    findings = Findings(problem, Noise.per_time(2), np.full(2, 0.01), nothing)
    assert ("from the Dirichlet values" in (findings.wrong_boundary_values() or "")) == is_doubted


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


def test_a_time_without_any_reading_has_a_noise():
    present = np.array([[True, True], [False, False]])
    noise = Noise.shared(np.ones(2)).with_scales(np.where(present, 3.0, np.nan), present)
    assert noise.of_readings(np.ones(1)) == pytest.approx(np.full((2, 2), 3))


def test_the_error_of_the_mesh_in_a_list_is_that_of_its_members():
    model = fi.ForwardModel(rod(8), 0.8)
    sets = [fi.Snapshots(FEW, np.ones((4, 9))), fi.SensorData(FEW[1:], PLACES, np.ones((3, 3)))]
    joined = as_one(sets)
    parts = joined.parted(lacking(model, joined, {"initial": bump}))
    for part, data in zip(parts, sets, strict=True):
        assert distance(part, lacking(model, data, {"initial": bump})) < 1e-6


def test_a_projection_that_is_cut_short_says_so(monkeypatch):
    monkeypatch.setattr(bounds, "_MOST_STEPS", 1)
    box = bounds.Bounds(np.eye(2), np.zeros(2), np.ones(2), np.zeros(2))
    project = bounds.Projection(box, np.array([[1, 0.9], [0.9, 1]]))
    project(np.array([[-3.0, 4.0]]))
    assert not project.converged
