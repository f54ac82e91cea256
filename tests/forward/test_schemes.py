"""Grids, schemes, variable orders and nonlinear terms of the time stepper."""

import pickle
import tracemalloc
from math import gamma

import numpy as np
import pytest
import skfem

import fracinv as fi
from tests.support import bump, distance, last_order, sine

# The sine is an eigenvector of this space, so a solution along it has no error in space.
ROD = fi.LumpedMassP1(fi.Mesh.interval(8))
MODE = ROD.interpolate(sine)
EIGENVALUE = (16 * np.sin(np.pi / 16)) ** 2


class Slabs(fi.Memory):
    def symbol(self, s):
        return s + np.sqrt(s) * np.tanh(np.sqrt(s))


class Resonant(fi.Memory):
    def symbol(self, s):
        return s**0.5 + s / (s**2 + 20 * s + 400)


def graded(steps, power, end=1.0):
    return end * np.linspace(0, 1, steps + 1) ** power


def textbook_l1(space, order, grid, start, source, left):
    """Return every step, for an order and a value at the left end that are functions of time."""
    mass, stiffness, free = space.mass.toarray(), space.stiffness.toarray(), space.free_dofs
    u = [start]
    for n, t in enumerate(grid[1:], 1):
        power, sizes = 1 - order(t), np.diff(grid[: n + 1])
        # The plain difference of powers would cancel for the tiny first steps.
        with np.errstate(divide="ignore"):
            shrinkage = -np.expm1(power * np.log1p(-sizes / (t - grid[:n])))
        weights = (t - grid[:n]) ** power * shrinkage / sizes / gamma(1 + power)
        past = weights[:-1] @ np.diff(u, axis=0) - weights[-1] * u[-1]
        matrix, new = weights[-1] * mass + stiffness, np.eye(len(start))[0] * left(t)
        right = mass @ (source(t) - past) - matrix @ new
        new[free] = np.linalg.solve(matrix[np.ix_(free, free)], right[free])
        u.append(new)
    return np.array(u)


@pytest.mark.parametrize("power", [1, 2.5, 12])
@pytest.mark.parametrize("order", [0.15, 0.6, 1, lambda t: 0.3 + 0.6 * t])
def test_l1_is_the_textbook_scheme(order, power):
    ends = {"left": fi.Dirichlet(1, profile=np.sin)}
    space, grid = fi.GalerkinP1(fi.Mesh.interval(12), boundary=ends), graded(70, power)
    start = space.interpolate(sine) * np.isin(np.arange(13), space.free_dofs)
    alpha = fi.VariableOrder(order) if callable(order) else order
    stepper = fi.TimeStepper(space, alpha, grid, scheme="l1")
    found = stepper.solve(grid, start, forcing=lambda x, t: np.cos(3 * t) + t * x[0])
    at = order if callable(order) else lambda t: order - 1e-14
    x = space.dof_points[:, 0]
    truth = textbook_l1(space, at, grid, start, lambda t: np.cos(3 * t) + t * x, np.sin)
    assert np.abs(found - truth).max() < 1e-9


def largest_error(alpha, grid, scheme, eigenvalue=1.0):
    space = fi.LumpedMassP1(ROD.mesh, diffusivity=eigenvalue / EIGENVALUE)
    truth = np.outer(fi.mittag_leffler(-eigenvalue * grid**alpha, alpha), MODE)
    return np.abs(fi.TimeStepper(space, alpha, grid, scheme=scheme).solve(grid, MODE) - truth).max()


@pytest.mark.parametrize(("alpha", "power"), [(0.5, 1), (0.5, 2), (0.5, 3), (0.3, 5.7)])
def test_the_orders_on_graded_grids(alpha, power):
    l1, bdf2, default = (
        [largest_error(alpha, graded(n, power), scheme) for n in (256, 512)]
        for scheme in ("l1", "bdf2", None)
    )
    assert last_order(l1) == pytest.approx(min(2 - alpha, power * alpha), abs=0.1)
    assert last_order(bdf2) == pytest.approx(min(2, power * alpha), abs=0.1)
    assert default[0] == min(l1[0], bdf2[0])


@pytest.mark.parametrize(
    ("alpha", "grid"),
    [(0.1, graded(400, 19)), (2, np.union1d(graded(400, 1), [0.3 + 1e-13, 0.7 + 1e-7]))],
    ids=["steep", "slivers"],
)
def test_steps_that_grow_fast_do_not_amplify_rounding(alpha, grid):
    found = fi.TimeStepper(ROD, alpha, grid, scheme="bdf2").solve(1, MODE, 3)
    assert 1e-7 < np.abs(found - fi.ForwardModel(ROD, alpha).solve(1, MODE, 3)).max() < 1e-4


@pytest.mark.parametrize(
    "memory",
    [
        1,
        1.5,
        fi.MultiTerm({1.6: 1, 0.4: 2}),
        fi.Tempered(1.3, 4),
        fi.DistributedOrder(1, (0, 1)),
        Slabs(),
    ],
    ids=repr,
)
@pytest.mark.parametrize("is_jagged", [False, True])
def test_any_memory_is_of_second_order_on_uneven_grids(memory, is_jagged):
    ends = {"left": fi.Dirichlet(1, profile=np.cos), "right": fi.Neumann(2)}
    space = fi.GalerkinP1(ROD.mesh, diffusivity=0.1, boundary=ends)
    model = fi.ForwardModel(space, memory, source_profile=np.exp)
    fields = (bump, 3, float(model.alpha > 1))
    errors = []
    for steps in (120, 240):
        grid = graded(steps, 3)
        if is_jagged:
            grid[1::2] += 0.8 * np.diff(grid)[1::2]
        found = fi.TimeStepper(space, memory, grid, source_profile=np.exp).solve(1, *fields)
        errors.append(distance(found, model.solve(1, *fields)))
    assert last_order(errors) == pytest.approx(2, abs=0.15)


def test_l1_takes_a_symbol_of_your_own():
    truth = fi.ForwardModel(ROD, Slabs()).solve(0.3, MODE)
    runs = (fi.TimeStepper(ROD, Slabs(), n, scheme="l1").solve(0.3, MODE) for n in (200, 400))
    assert last_order([distance(u, truth) for u in runs]) == pytest.approx(1, abs=0.1)


def test_a_grid_of_equal_steps_is_a_count():
    times = [0.31, 0.5, 2]
    by_count = fi.TimeStepper(ROD, 1.4, 40).solve(times, bump, 2)
    stepper = fi.TimeStepper(ROD, 1.4, graded(40, 1, 2))
    assert stepper.solve(times, bump, 2) == pytest.approx(by_count, abs=1e-12)
    again = pickle.loads(pickle.dumps(stepper))
    assert again.solve(0.31, bump, 2) == pytest.approx(by_count[0], abs=1e-10)


def test_lines_join_the_times_of_an_uneven_grid():
    grid = graded(20, 5)
    stepper = fi.TimeStepper(ROD, 0.4, grid)
    before, between, after = stepper.solve([grid[7], grid[7:9].mean(), grid[8]], MODE)
    assert between == pytest.approx((before + after) / 2)
    with pytest.warns(fi.FracinvWarning, match="within the first 4 steps"):
        stepper.solve(grid[1] / 2, MODE)


@pytest.mark.parametrize("kind", ["profile", "forcing", "flux"])
def test_the_default_keeps_a_short_pulse_on_a_graded_grid(kind):
    pulse = fi.Series([0, 0.302, 0.307], [0, 200, 0], steps=True)
    boundary = fi.Neumann(0.5, profile=pulse) if kind == "flux" else fi.Neumann()
    space = fi.GalerkinP1(fi.Mesh.interval(4), boundary=boundary)
    grid = np.union1d(graded(100, 2), pulse.times)
    stepper = fi.TimeStepper(space, 0.44, grid, source_profile=pulse if kind == "profile" else None)
    forcing = (lambda x, t: pulse(t) + 0 * x[0]) if kind == "forcing" else None
    u = stepper.solve(1, source=int(kind == "profile"), forcing=forcing)
    exact = 200 * (0.698**0.44 - 0.693**0.44) / gamma(1.44)
    assert space.averages(None) @ u == pytest.approx(exact, rel=2e-3)


def test_l1_doubts_a_pulse_between_its_times():
    pulse = fi.Series([0, 0.201, 0.205], [0, 1, 0], steps=True)
    with pytest.warns(fi.FracinvWarning, match="faster than the steps can follow near t = 0.21"):
        fi.TimeStepper(ROD, 0.5, 100, scheme="l1", source_profile=pulse).solve(1, source=1)


def test_the_memory_hardly_grows_with_the_steps():
    space, peaks = fi.GalerkinP1(fi.Mesh.interval(500)), []
    for steps in (200, 2000):
        stepper = fi.TimeStepper(space, 1.5, steps)
        tracemalloc.start()
        stepper.solve(1, sine)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert 0.7 < peaks[1] / peaks[0] < 1.3


@pytest.mark.parametrize(("scheme", "expected"), [(None, 2), ("l1", 1.4)])
def test_a_variable_order_against_a_manufactured_solution(scheme, expected):
    def order(t):
        return 0.6 - 0.2 * (1 - t) ** 2

    def profile(t):
        return 2 * t ** (2 - order(t)) / gamma(3 - order(t)) + EIGENVALUE * (1 + t**2)

    errors = []
    for steps in (100, 200):
        stepper = fi.TimeStepper(
            ROD, fi.VariableOrder(order), steps, scheme=scheme, source_profile=profile
        )
        errors.append(distance(stepper.solve(1, MODE, MODE), 2 * MODE))
    assert last_order(errors) == pytest.approx(expected, abs=0.15)


def cubic(u):
    return u - u**3


@pytest.mark.parametrize(
    ("alpha", "scheme", "power", "expected"),
    [(0.5, None, 1, 2), (0.5, "l1", 1, 1.5), (1.5, None, 1, 2), (1.5, None, 2, 2)],
)
def test_a_semilinear_equation_against_a_manufactured_solution(alpha, scheme, power, expected):
    """The solution is the same everywhere, so the space adds no error."""
    space = fi.GalerkinP1(ROD.mesh, capacity=2, boundary=fi.Neumann())

    def profile(t):
        return 12 * t ** (3 - alpha) / gamma(4 - alpha) - cubic(0.5 + t**3)

    errors = []
    for steps in (160, 320):
        grid = graded(steps, power)
        stepper = fi.TimeStepper(
            space, alpha, grid, scheme=scheme, nonlinear=cubic, source_profile=profile
        )
        errors.append(np.abs(stepper.solve(1, 0.5, 1) - 1.5).max())
    assert last_order(errors) == pytest.approx(expected, abs=0.15)


def test_a_linear_term_as_nonlinear_is_a_reaction_also_in_kelvin():
    mesh = fi.Mesh(np.linspace(0, 0.3, 21)[:, None] ** 2, np.c_[:20, 1:21])
    steel = {"capacity": 3.6e6, "diffusivity": 45, "boundary": fi.Dirichlet(300)}
    linear = fi.GalerkinP1(mesh, reaction=1e4, ambient=290, **steel)
    truth = fi.TimeStepper(linear, 0.9, 30).solve(600, 301)
    stepper = fi.TimeStepper(
        fi.GalerkinP1(mesh, **steel), 0.9, 30, nonlinear=lambda u: 1e4 * (290 - u)
    )
    assert stepper.solve(600, 301) == pytest.approx(truth, abs=1e-8)


def test_quadratic_elements_keep_their_order_under_a_nonlinear_term():
    class Quadratic(fi.Discretization):
        element = skfem.ElementLineP2()

    def source(x):
        return np.pi**2 * sine(x) - 5 * cubic(sine(x))

    errors = []
    for cells in (8, 16):
        space = Quadratic(fi.Mesh.interval(cells))
        stepper = fi.TimeStepper(space, 0.7, 20, nonlinear=lambda u: 5 * cubic(u))
        errors.append(space.error(stepper.solve(1, sine, source), sine))
    assert last_order(errors) == pytest.approx(3, abs=0.15)


@pytest.mark.parametrize(("power", "time"), [(2, 1), (3, 0.5)])
def test_a_blow_up_is_refused_with_its_time(power, time):
    space = fi.GalerkinP1(ROD.mesh, boundary=fi.Neumann())
    with pytest.raises(fi.FracinvError, match="too long for the growth rate.*blows up") as caught:
        fi.TimeStepper(space, 1, 400, nonlinear=lambda u: u**power).solve(2, 1)
    assert float(str(caught.value).split()[5]) == pytest.approx(time, abs=0.02)


@pytest.mark.parametrize(
    ("alpha", "steps", "options", "cause"),
    [
        (0.5, [0, 0.5, 0.5, 1], {}, "must increase.*index 2"),
        (0.5, [0.1, 1], {}, "starts at 0"),
        (0.5, [0, 0.5], {}, "beyond the grid"),
        (0.5, 2.5, {}, "whole number"),
        (1.5, 9, {"scheme": "l1"}, "orders up to 1.*bdf2"),
        (0.5, 9, {"scheme": "euler"}, "one of 'bdf2', 'l1'"),
        (Resonant(), [0, 0.1, 1], {}, "No sum of decaying exponentials.*equal steps"),
        (fi.VariableOrder(lambda t: 0.5 + t), 10, {}, r"is 1.1 at t = 0.6; keep it in \(0, 1\]"),
        (0.5, 9, {"nonlinear": 3}, "function of u"),
        (0.5, 9, {"nonlinear": lambda u: u[1:]}, "one real number for each"),
        (0.5, 9, {"nonlinear": np.log}, "NaN or infinite at u = 0.*np.maximum"),
        (0.1, 1000, {"nonlinear": lambda u: 50 * np.sin(u)}, "^The step.*a grid like"),
        (np.cos, 9, {}, "VariableOrder"),
        (0.5, 9, {"nonlinear": lambda u: -50 * np.sign(u)}, "Newton's method did not converge"),
    ],
)
def test_bad_steps_are_refused(alpha, steps, options, cause):
    with pytest.raises(fi.FracinvError, match=cause):
        fi.TimeStepper(ROD, alpha, steps, **options).solve(1, MODE)


def test_a_variable_order_needs_steps():
    with pytest.raises(fi.FracinvError, match="no symbol.*TimeStepper"):
        fi.ForwardModel(ROD, fi.VariableOrder(np.cos))
