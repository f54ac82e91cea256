"""Studies with steps in time, and the errors of a paper's table."""

from functools import partial

import numpy as np
import pytest
from scipy.special import gamma

import fracinv as fi
from benchmarks.references import Quadratic
from fracinv.forward.regional import memory_on
from tests.support import double_sine, quietly, sine

LINES = [fi.Mesh.interval(n) for n in (8, 16)]
L1 = partial(fi.TimeStepper, scheme="l1")


def growing(x, t):
    return (1 + t**2) * sine(x)


def forcing(order=lambda t: 0.4, diffusivity=lambda t: 1, nonlinear=lambda u: 0):
    def function(x, t):
        rate = 2 * t ** (2 - order(t)) / gamma(3 - order(t))
        u = growing(x, t)
        return rate * sine(x) + diffusivity(t) * np.pi**2 * u - nonlinear(u)

    return function


def test_absolute_errors_and_the_largest_over_several_times():
    study = partial(fi.forward_study, fi.GalerkinP1, LINES, 1, norms="H1semi", initial=sine)
    times = [0.3, 0.01, 0.1]
    each = [study(time, relative=False).errors["H1semi"] for time in times]
    largest = study(times, relative=False)
    assert largest.errors["H1semi"] == pytest.approx(np.max(each, axis=0), rel=0.005)
    interpolation = np.pi**2 * largest.h / 24**0.5 * np.exp(-(np.pi**2) * 0.01)
    assert largest.errors["H1semi"] == pytest.approx(interpolation, rel=0.02)
    assert "3 times up to t = 0.3, absolute" in str(largest)
    assert largest.plot().axes[0].get_ylabel() == "error"
    relative = study(times).errors["H1semi"]
    assert relative == pytest.approx(study(0.3).errors["H1semi"], rel=0.005)


def test_a_small_absolute_error_is_not_taken_for_rounding():
    study = partial(fi.forward_study, fi.GalerkinP1, LINES, 0.5, 0.1, norms="L2", relative=False)
    small = study(initial=1e-13).errors["L2"]
    assert small * 1e13 == pytest.approx(study(initial=1).errors["L2"])


def of_time(t):
    return 0.9 - 0.6 * t


@pytest.mark.parametrize(
    ("alpha", "physics", "options"),
    [
        (0.4, {}, {"forcing": forcing(), "stepper": L1}),
        (fi.VariableOrder(of_time), {}, {"forcing": forcing(order=of_time)}),
        (
            0.4,
            {"diffusivity": lambda x, t: 2 - t},
            {"forcing": forcing(diffusivity=lambda t: 2 - t)},
        ),
        (0.4, {}, {"forcing": forcing(nonlinear=np.sin), "stepper": partial(L1, nonlinear=np.sin)}),
    ],
    ids=["linear", "variable order", "k(x, t)", "nonlinear"],
)
def test_the_error_in_time_is_that_against_the_exact_solution(alpha, physics, options):
    space = Quadratic(fi.Mesh.interval(80), **physics)
    grids = [np.linspace(0, 1, n + 1) ** 1.5 for n in (12, 8)]
    study = partial(fi.time_step_study, space, grids, alpha, 1, **options)
    known = study(exact=growing)
    assert known.steps.tolist() == [8, 12]
    assert 1.3 < known.orders["L2"][0] < 2.2
    assert study(initial=sine).errors["L2"] == pytest.approx(known.errors["L2"], rel=0.03)


@pytest.mark.parametrize("nonlinear", [None, np.cos])
def test_space_and_time_are_refined_together(nonlinear, tmp_path):
    study = partial(
        fi.forward_study,
        fi.GalerkinP1,
        LINES[::-1],
        0.4,
        1,
        forcing=forcing(nonlinear=nonlinear or (lambda u: 0)),
        steps=[12, 4],
        stepper=partial(L1, nonlinear=nonlinear),
        norms="L2",
        cache=tmp_path,
    )
    blind = study(initial=sine)
    assert blind.errors["L2"] == pytest.approx(study(exact=growing).errors["L2"], rel=0.03)
    assert blind.orders["L2"] == pytest.approx([2], abs=0.1)
    assert blind.step_orders["L2"] == pytest.approx(blind.orders["L2"] * np.log(2) / np.log(3))
    assert blind.columns[:7] == (
        "h",
        "unknowns",
        "steps",
        "step",
        "L2",
        "L2_order",
        "L2_step_order",
    )
    assert study(initial=sine, steps=[12, 5]).errors["L2"][0] != blind.errors["L2"][0]


@pytest.mark.parametrize(("stepper", "order"), [(None, 2), (L1, 1)])
def test_the_order_in_the_step_of_the_fully_discrete_inverse_method(stepper, order):
    study = fi.convergence_study(
        fi.GalerkinP1, LINES[:1], 0.6, [0.2, 0.8], steps=[80, 160], stepper=stepper
    )
    assert list(study.orders) == ["forward", "initial", "source"]
    assert [each[0] for each in study.orders.values()] == pytest.approx([order] * 3, abs=0.15)
    assert study.sizes == pytest.approx([0.01, 0.005])


def test_a_noise_study_ties_the_step_to_the_noise():
    study = partial(
        fi.noise_study,
        fi.GalerkinP1,
        lambda h: fi.Mesh.interval(round(0.3 / h)),
        [1e-5, 1e-4],
        initial=double_sine,
        source=sine,
        times=[0.5, 1],
        alpha=0.5,
        mu_constant=0.01,
        seeds=2,
    )
    exact_in_time, fine, coarse = (
        quietly(study, steps=steps, stepper=steps and L1) for steps in (None, [3000, 1000], [20, 8])
    )
    excess = [
        (each.errors["initial"] / exact_in_time.errors["initial"] - 1) for each in (fine, coarse)
    ]
    assert np.abs(excess[0]).max() < 0.002
    assert 0.01 < excess[1].min() < 0.1
    assert coarse.steps.tolist() == [8, 20]
    assert "against the step: initial" in str(coarse)


class OneTime(fi.TimeStepper):
    def solve(self, times, initial):
        return super().solve(max(times), initial)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"steps": [10]}, "one entry for each mesh"),
        ({"stepper": L1}, "needs steps="),
        ({"stepper": L1(fi.GalerkinP1(LINES[0]), 0.5, 8)}, "not an instance.*partial"),
        ({"exact": sine, "time": np.inf}, r"^exact must be .* u\(x, t\)"),
        ({"alpha": fi.VariableOrder(of_time)}, "give steps="),
        ({"time": [0]}, "must be positive"),
        ({"time": np.inf, "steps": [8, 16]}, "finite for steps"),
        ({"time": [1, 2], "steps": [8, 16], "stepper": OneTime}, "one row for each"),
    ],
)
def test_bad_steps_are_refused(options, cause):
    with pytest.raises(fi.FracinvError, match=cause):
        fi.forward_study(fi.GalerkinP1, LINES, initial=1, **{"alpha": 0.5, "time": 1} | options)


def test_two_grids_of_one_count_are_refused():
    grids = [np.linspace(0, 1, 9), np.linspace(0, 1, 9) ** 2, 16]
    with pytest.raises(fi.FracinvError, match="same number of steps"):
        fi.time_step_study(fi.GalerkinP1(LINES[0]), grids, 0.5, 1, initial=1)


def test_the_reference_follows_the_steppers_own_profile():
    space = fi.GalerkinP1(LINES[0], boundary=fi.Neumann())
    stepper = partial(fi.TimeStepper, source_profile=np.cos)
    study = partial(fi.time_step_study, space, [20, 40], 1, 1, source=1, stepper=stepper)
    exact = study(exact=lambda x, t: np.sin(t) + 0 * x[0])
    assert study().errors["L2"] == pytest.approx(exact.errors["L2"], rel=1e-4)


def halves(mesh):
    is_left = mesh.points[mesh.cells, 0].mean(axis=1) < 0.5
    return fi.Mesh(mesh.points, mesh.cells, regions={"a": is_left, "b": ~is_left})


def test_a_region_may_have_a_variable_order():
    study = partial(fi.time_step_study, fi.GalerkinP1(halves(LINES[0])), [10, 20], time=1, source=1)
    varying = study(alpha={"a": 0.5, "b": fi.VariableOrder(lambda t: 0.7)})
    fixed = study(alpha={"a": 0.5, "b": 0.7})
    assert varying.errors["L2"] == pytest.approx(fixed.errors["L2"], rel=0.07)


def test_a_cache_tells_wells_and_regions_apart(tmp_path):
    meshes = [halves(mesh) for mesh in LINES]
    study = partial(fi.forward_study, fi.GalerkinP1, meshes, time=1, norms="L2", cache=tmp_path)
    for names, profile in (("ab", np.sin), ("ab", np.sin), ("ab", np.cos), ("ba", np.cos)):
        alpha = memory_on(dict(zip(names, (0.5, 1), strict=True)), meshes[0])
        study(alpha=alpha, forcing=[fi.Delta(0.25, profile=profile)])
    assert len(list(tmp_path.iterdir())) == 3 * len(meshes)
