from math import gamma

import numpy as np
import pytest

import fracinv as fi
from tests.support import bump, distance, last_order, lshape, sine

LINE = fi.GalerkinP1(fi.Mesh.interval(24))


def closed_form(alpha, t, eigenvalue):
    """Return the amplitude for the initial value 1, the source 5 and, at α = 2, the velocity 3."""
    if alpha == 2:
        phase = eigenvalue**0.5 * t
        return np.cos(phase) + 3 * t * np.sin(phase) / phase + 5 * (1 - np.cos(phase)) / eigenvalue
    z = -eigenvalue * t**alpha
    decay = np.exp(z) if alpha == 1 else sum(z**k / gamma(alpha * k + 1) for k in range(90))
    return decay + 5 * (1 - decay) / eigenvalue


@pytest.mark.parametrize("kind", [fi.GalerkinP1, fi.LumpedMassP1])
@pytest.mark.parametrize("alpha", [0.8, 1, 1.5, 2])
def test_second_order_in_h(kind, alpha):
    amplitude, errors = closed_form(alpha, 0.2, 2 * np.pi**2), []
    for n in (12, 24):
        space = kind(fi.Mesh.rectangle(n, n))
        velocity = (lambda x: 3 * sine(x)) if alpha == 2 else 0
        u = fi.ForwardModel(space, alpha).solve(0.2, sine, lambda x: 5 * sine(x), velocity)
        errors.append(space.error(u, lambda x: amplitude * sine(x)))
    assert last_order(errors) == pytest.approx(2, abs=0.1)


@pytest.mark.parametrize("basis", [fi.EigenBasis, fi.KrylovBasis])
def test_the_ends_of_the_range(basis):
    space = fi.GalerkinP1(lshape(), boundary=fi.Neumann())
    model = fi.ForwardModel(space, 1.5, basis(space))
    assert model.solve(0, bump) == pytest.approx(space.project(bump), abs=1e-7)
    assert model.solve(2.0, 1, 3, 5) == pytest.approx(1 + 5 * 2 + 3 * 2**1.5 / gamma(2.5))
    space = fi.GalerkinP1(fi.Mesh.interval(8))
    late, x = fi.ForwardModel(space, 1.5, basis(space)).solve(1e8, 1, 2), space.dof_points[:, 0]
    assert late == pytest.approx(x * (1 - x), abs=1e-9)


@pytest.mark.parametrize("alpha", [0.4, 1.0, 1.7])
def test_manufactured_solutions(alpha):
    """u = t² v for an eigenvector v, by a profile and by a forcing."""
    space, times = fi.LumpedMassP1(fi.Mesh.interval(16)), np.array([0.3, 1.1])
    eigenvalue, truth = (32 * np.sin(np.pi / 32)) ** 2, np.outer(times**2, space.project(sine))

    def profile(t):
        return 2 * t ** (2 - alpha) / gamma(3 - alpha) + eigenvalue * t**2

    for solver, tolerance in (
        (lambda **options: fi.ForwardModel(space, alpha, **options), 1e-7),
        (lambda **options: fi.TimeStepper(space, alpha, 200, **options), 2e-4),
    ):
        assert distance(solver(source_profile=profile).solve(times, source=sine), truth) < tolerance
        forced = solver().solve(times, forcing=lambda x, t: profile(t) * sine(x))
        assert distance(forced, truth) < tolerance


def test_a_source_that_is_switched_off():
    steady, model = fi.ForwardModel(LINE, 1.4), fi.ForwardModel(LINE, 1.4, None, lambda t: t < 0.37)
    truth = steady.solve(1.0, source=bump) - steady.solve(0.63, source=bump)
    assert distance(model.solve(1.0, source=bump), truth) < 1e-6


@pytest.mark.parametrize(("alpha", "steps"), [(0.3, 100), (1, 100), (1.5, 200), (1.9, 3200)])
def test_the_stepper_is_of_second_order_for_rough_data(alpha, steps):
    conditions = {"left": fi.Dirichlet(1), "right": fi.Neumann(2)}
    space = fi.GalerkinP1(LINE.mesh, boundary=conditions)
    fields = (lambda x: 1.0 * (x[0] > 0.5), 3, float(alpha > 1))
    truth = fi.ForwardModel(space, alpha).solve([0.5, 1], *fields)
    runs = (fi.TimeStepper(space, alpha, n).solve([0.5, 1], *fields) for n in (steps, 2 * steps))
    assert last_order([distance(u, truth) for u in runs]) == pytest.approx(2, abs=0.15)


@pytest.mark.parametrize("alpha", [0.5, 1.9, 2])
def test_the_stepper_is_stable_for_huge_steps(alpha):
    assert LINE.norm(fi.TimeStepper(LINE, alpha, 20).solve(1e3, bump)) < LINE.norm(bump)


@pytest.mark.parametrize(
    ("alpha", "arguments", "cause"),
    [
        (2.5, (1,), "alpha"),
        (1.5, (-1,), "negative"),
        (1.5, (1, np.zeros(3)), "25 degrees of freedom"),
        (1.5, (1, lambda x: np.nan * x[0]), "NaN"),
        (1.0, (1, 0, 0, 1), "no initial velocity"),
    ],
)
def test_bad_input_is_refused(alpha, arguments, cause):
    with pytest.raises(fi.FracinvError, match=cause):
        fi.ForwardModel(LINE, alpha).solve(*arguments)
