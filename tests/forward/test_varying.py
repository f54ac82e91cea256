"""Coefficients and conditions as functions of x and t, and the steady state."""

from math import gamma

import numpy as np
import pytest
import skfem

import fracinv as fi
from tests.support import bump, distance, last_order

LINE = fi.Mesh.interval(6)
SQUARE = fi.Mesh.rectangle(6, 6)
SOLVERS = [fi.ForwardModel, lambda *given, **options: fi.TimeStepper(*given, 20, **options)]


class Quadratic(fi.Discretization):
    element = skfem.ElementLineP2()


@pytest.mark.parametrize(
    ("alpha", "scheme", "expected"), [(0.5, None, 2), (0.5, "l1", 1.5), (1.5, None, 2)]
)
def test_every_coefficient_may_vary(alpha, scheme, expected):
    """The solution 300 + (1 + t³)(1 + x²) lies in the space."""

    def exact(x, t):
        return 300 + (1 + t**3) * (1 + x[0] ** 2)

    def forcing(x, t):
        rate = 6 * t ** (3 - alpha) / gamma(4 - alpha) * (1 + x[0] ** 2)
        diffusion = (2 + 4 * t * x[0]) * (1 + t**3)
        return (2 + np.sin(t)) * rate - diffusion + t * (exact(x, t) - 300 - t)

    def surroundings(x, t):
        return exact(x, t) + 2 * (1 + t) * (1 + t**3) / (2 - t)

    space = Quadratic(
        LINE,
        diffusivity=lambda x, t: 1 + t * x[0],
        capacity=lambda x, t: 2 + np.sin(t),
        reaction=lambda x, t: t,
        ambient=lambda x, t: 300 + t,
        boundary={"left": fi.Dirichlet(exact), "right": fi.Robin(lambda x, t: 2 - t, surroundings)},
    )
    errors = []
    for steps in (60, 120):
        stepper = fi.TimeStepper(space, alpha, steps, scheme=scheme)
        found = stepper.solve(1, lambda x: exact(x, 0), forcing=forcing)
        errors.append(space.error(found, lambda x: exact(x, 1)))
    assert last_order(errors) == pytest.approx(expected, abs=0.15)


def test_a_diffusivity_in_time_is_another_clock_at_order_one():
    plain = fi.GalerkinP1(LINE, diffusivity=0.1)
    truth = fi.ForwardModel(plain, 1).solve(1.5, 1)
    space = fi.GalerkinP1(LINE, diffusivity=lambda x, t: 0.1 * (1 + t))
    errors = [distance(fi.TimeStepper(space, 1, n).solve(1, 1), truth) for n in (30, 60)]
    assert last_order(errors) == pytest.approx(2, abs=0.15)


def test_a_pulse_that_is_missed_beside_a_varying_coefficient_is_doubted():
    pulse = fi.Series([0, 0.21, 0.24], [1, 2, 1], steps=True)
    space = fi.GalerkinP1(LINE, reaction=lambda x, t: t, boundary=fi.Dirichlet(1, profile=pulse))
    with pytest.warns(fi.FracinvWarning, match="Dirichlet profile changes faster"):
        fi.TimeStepper(space, 1, 10).solve(1)


@pytest.mark.parametrize(
    "options",
    [
        {"diffusivity": lambda x, t: 1 + t},
        {"capacity": lambda x, t: 1 + t},
        {"reaction": 1, "ambient": lambda x, t: t},
        {"boundary": fi.Robin(lambda x, t: 1 + t)},
    ],
)
def test_only_the_stepper_takes_a_coefficient_in_time(options):
    space = fi.GalerkinP1(LINE, **options)
    with pytest.raises(fi.FracinvError, match="depends on the time t.*TimeStepper"):
        fi.ForwardModel(space, 0.5)
    if "ambient" not in options:
        for basis in (fi.EigenBasis, fi.SineBasis):
            with pytest.raises(fi.FracinvError):
                basis(space)


def test_a_coefficient_that_turns_negative_is_refused_with_its_time():
    space = fi.GalerkinP1(LINE, diffusivity=lambda x, t: 0.55 - t)
    with pytest.raises(fi.FracinvError, match="diffusivity at t = 0.6 is -0.05"):
        fi.TimeStepper(space, 0.5, 10).solve(1, 1)


KINDS = [fi.Dirichlet, fi.Neumann, lambda *given, **options: fi.Robin(3, *given, **options)]


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("alpha", [0.6, 1.4])
def test_a_travelling_wave_on_the_boundary_is_two_profiles(kind, alpha):
    def solved(condition, solver=fi.ForwardModel, *steps):
        space = fi.GalerkinP1(SQUARE, boundary={"left": condition})
        return solver(space, alpha, *steps).solve([0.5, 2], 0)

    wave = kind(lambda x, t: 300 + np.sin(3 * x[1] + t))
    truth = solved(kind(lambda x: np.sin(3 * x[1]), profile=np.cos)) + solved(kind(300))
    truth += solved(kind(lambda x: np.cos(3 * x[1]), profile=np.sin))
    assert solved(wave) == pytest.approx(truth, abs=1e-6)
    errors = [distance(solved(wave, fi.TimeStepper, n), truth) for n in (200, 400)]
    assert last_order(errors) == pytest.approx(2, abs=0.2)


def test_a_value_that_holds_only_at_the_start():
    def solved(condition):
        return fi.ForwardModel(fi.GalerkinP1(LINE, boundary=condition), 0.5).solve(1, 1)

    ends = fi.Dirichlet(lambda x, t: x[0] * (t > 0) + (1 - x[0]) * (t == 0))
    assert solved(ends) == pytest.approx(solved(fi.Dirichlet(lambda x: x[0])), abs=1e-8)


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("alpha", [0.3, 1.7, fi.MultiTerm({2: 1, 1: 1})])
def test_the_steady_state(solver, alpha):
    ends = {
        "left": fi.Dirichlet(300, profile=fi.Series([0, 1], [2, 1])),
        "right": fi.Neumann(lambda x, t: 2 * t / (1 + t)),
    }
    space = fi.GalerkinP1(LINE, capacity=7, boundary=ends)
    model = solver(space, alpha, source_profile=lambda t: 1 - np.exp(-t))
    x = space.dof_points[:, 0]
    final, early = model.solve([np.inf, 1], bump, 2, forcing=lambda x, t: 2 * np.tanh(t))
    assert final == pytest.approx(300 + 6 * x - 2 * x**2, abs=1e-9)
    assert early == pytest.approx(model.solve(1, bump, 2, forcing=lambda x, t: 2 * np.tanh(t)))


@pytest.mark.parametrize("solver", SOLVERS)
def test_an_insulated_body_keeps_its_mean(solver):
    ends = {"left": fi.Neumann(1), "right": fi.Neumann(-1)}
    space = fi.GalerkinP1(LINE, capacity=lambda x: 1 + x[0], boundary=ends)
    late = fi.ForwardModel(space, 1).solve(100, bump)
    assert solver(space, 0.5).solve(np.inf, bump) == pytest.approx(late, abs=1e-9)


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize(
    ("boundary", "alpha", "fields", "cause"),
    [
        (None, 2, {}, "order 2 nothing is damped"),
        (fi.Neumann(), 1, {"source": 1}, "insulated.*does not add up to zero"),
        (fi.Neumann(), 1.5, {"velocity": 1}, "insulated.*velocity"),
        (fi.Neumann(1, profile=lambda t: np.exp(-t)), 1, {}, "insulated.*flux with a profile"),
        (fi.Dirichlet(1, profile=np.sin), 1, {}, "Dirichlet profile does not settle"),
        (fi.Dirichlet(1, profile=lambda t: t % 1 < 0.1), 1, {}, "does not settle"),
        (fi.Dirichlet(lambda x, t: t * x[0]), 1, {}, "Dirichlet condition does not settle"),
        (None, 1, {"forcing": lambda x, t: np.exp(t)}, "forcing is not finite at late times"),
    ],
)
def test_where_there_is_no_steady_state(solver, boundary, alpha, fields, cause):
    with pytest.raises(fi.FracinvError, match=cause):
        solver(fi.GalerkinP1(LINE, boundary=boundary), alpha).solve(np.inf, **fields)


def test_only_steps_tell_where_a_nonlinear_equation_settles():
    with pytest.raises(fi.FracinvError, match="give a late time"):
        fi.TimeStepper(fi.GalerkinP1(LINE), 1, 9, nonlinear=np.sin).solve(np.inf)


def test_newtons_method_copes_with_a_sink_that_levels_off():
    space = fi.GalerkinP1(fi.Mesh.interval(4), boundary=fi.Neumann())
    stepper = fi.TimeStepper(space, 1, 8, scheme="l1", nonlinear=lambda u: -100 * np.arctan(10 * u))
    before, after = stepper.solve([0.25, 0.3, 0.4], 50)[:2]
    assert after + 5 * np.arctan(10 * after) == pytest.approx(before)
    assert 0 < stepper.solve(0.4, 3).max() < 1e-6


def flash(x, t):
    return 200.0 * (t > 0.302) * (t < 0.307) + 0 * x[0]


@pytest.mark.parametrize(
    "options",
    [
        {"reaction": flash},
        {"diffusivity": lambda x, t: [[1 + flash(x, t), 0], [0, 1]]},
        {"advection": lambda x, t: np.array([flash(x, t), 0 * x[0]])},
        {"boundary": fi.Robin(flash)},
        {"reaction": lambda x, t: t, "boundary": fi.Dirichlet(flash)},
    ],
)
def test_a_pulse_that_the_steps_miss_is_refused(options):
    with pytest.raises(fi.FracinvError, match="pulse between t = 0.3 and 0.31.*a grid"):
        fi.TimeStepper(fi.GalerkinP1(SQUARE, **options), 1, 100).solve(1, 1)


def test_a_pulse_that_one_step_overrates_is_refused():
    space = fi.GalerkinP1(LINE, reaction=lambda x, t: flash(x, t + 0.004))
    with pytest.raises(fi.FracinvError, match="reaction has a pulse"):
        fi.TimeStepper(space, 1, 100).solve(1, 1)


def test_a_grid_resolves_a_pulse_in_the_reaction():
    space = fi.GalerkinP1(LINE, reaction=flash, boundary=fi.Neumann())
    grid = np.r_[0, 0.3, np.linspace(0.30125, 0.31175, 22), 1]
    assert fi.TimeStepper(space, 1, grid).solve(1, 1) == pytest.approx(np.exp(-1), rel=0.01)


def test_a_source_in_time_is_sent_to_forcing():
    with pytest.raises(fi.FracinvError, match="as forcing="):
        fi.ForwardModel(fi.GalerkinP1(LINE), 1).solve(1, source=flash)
