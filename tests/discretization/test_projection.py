"""Initial values that do not meet the Dirichlet conditions, against sine series."""

import numpy as np
import pytest
import skfem

import fracinv as fi
from tests.support import distance, last_order

pytestmark = pytest.mark.filterwarnings("error")

WAVES = np.pi * np.arange(1, 41)
MESHES = {1: fi.Mesh.interval, 2: fi.Mesh.rectangle, 3: fi.Mesh.box}


def kind(element):
    return type("Space", (fi.Discretization,), {"element": element})


def cube(dim, cells):
    return MESHES[dim](*[cells] * dim)


def heat(time, *ends):
    """The solution at α = 1 from the value 1 on the box from the origin to `ends`."""

    def solution(x):
        total = 1
        for axis, end in zip(x, ends, strict=True):
            amplitudes = 2 * (1 - np.cos(WAVES * end)) / WAVES * np.exp(-time * WAVES**2)
            kept = np.abs(amplitudes) > 1e-13
            total = total * (np.sin(axis[..., None] * WAVES[kept]) @ amplitudes[kept])
        return total

    return solution


@pytest.mark.parametrize(
    ("element", "cells", "initial", "ends", "order"),
    [
        (skfem.ElementLineP2(), 16, 1, [1], 3),
        (skfem.ElementLineP2(), 16, lambda x: 1 + 0 * x[0], [1], 3),
        (skfem.ElementLineP2(), 32, lambda x: x[0] < 0.3137, [0.3137], 3),
        (None, 64, lambda x: x[0] < 0.5 + 1e-3, [0.501], 2),
        (skfem.ElementTriP2(), 8, 1, [1, 1], 3),
        (skfem.ElementTriP2(), 8, lambda x: x[0] < 0.3137, [0.3137, 1], 3),
        (skfem.ElementTriP3(), 6, 1, [1, 1], 4),
        (skfem.ElementTetP2(), 3, 1, [1, 1, 1], 3),
    ],
)
def test_rough_initial_values_keep_the_order(element, cells, initial, ends, order):
    errors = []
    for n in (cells, 2 * cells):
        space = kind(element)(cube(len(ends), n))
        errors.append(
            space.error(fi.ForwardModel(space, 1).solve(0.05, initial), heat(0.05, *ends))
        )
    assert last_order(errors) == pytest.approx(order, abs=0.3 if len(ends) == 3 else 0.12)


@pytest.mark.parametrize("dim", [1, 2, 3])
@pytest.mark.parametrize("solver", [fi.ForwardModel, lambda *given: fi.TimeStepper(*given, 20)])
def test_an_offset_only_shifts_the_solution(solver, dim):
    def solved(offset, initial):
        space = fi.GalerkinP1(cube(dim, 4), boundary=fi.Dirichlet(offset))
        return solver(space, 1.5).solve([0, 0.1], initial, velocity=2) - offset

    plain = solved(0, 1)
    assert distance(solved(300, 301), plain) < 1e-9
    assert distance(solved(300, lambda x: 301 + 0 * x[0]), plain) < 1e-9
    assert distance(solved(-1, 0), plain) < 1e-9


def test_the_error_of_a_velocity_is_orthogonal_to_the_space():
    space = fi.GalerkinP1(fi.Mesh.interval(8), boundary=fi.Dirichlet(5))
    speed = (fi.ForwardModel(space, 2).solve(1e-5, 5, velocity=3) - 5) / 1e-5
    assert (space.mass @ speed)[1:-1] == pytest.approx(3 / 8, rel=1e-6)


def test_an_array_is_taken_as_it_is():
    space = fi.GalerkinP1(fi.Mesh.interval(4))
    assert fi.ForwardModel(space, 1).solve(0, np.ones(5)) == pytest.approx([0, 1, 1, 1, 0])
    assert space.project(1) == pytest.approx(1)
    assert space.project(lambda x: 1 + 0 * x[0]) == pytest.approx(1)


def test_an_override_decides_and_may_pass_the_field_on():
    class Interpolating(fi.GalerkinP1):
        def project(self, field):
            return self.interpolate(field)

    class Passing(fi.GalerkinP1):
        def project(self, field):
            return super().project(field)

    def start(space):
        return fi.ForwardModel(space(fi.Mesh.interval(4)), 1).solve(0, 1)

    assert start(Interpolating) == pytest.approx([0, 1, 1, 1, 0])
    assert start(Passing) == pytest.approx(np.array([0, 9, 6, 9, 0]) / 7)


def test_the_study_finds_the_order_of_cubic_elements():
    study = fi.convergence_study(kind(skfem.ElementTriP3()), [cube(2, n) for n in (3, 6)])
    assert study.orders["eigenvalue"][-1] == pytest.approx(6, abs=0.3)
    for quantity in ("forward", "initial", "source"):
        assert study.orders[quantity][-1] == pytest.approx(4, abs=0.3)
