import numpy as np
import pytest
import skfem

import fracinv as fi
from examples.quadratic_elements import GalerkinP2
from tests.support import shuffled, sine


class LineP2(fi.Discretization):
    element = skfem.ElementLineP2()


@pytest.mark.parametrize(
    "mesh", [fi.Mesh.interval(9), shuffled(fi.Mesh.rectangle(5, 7))[0], fi.Mesh.box(4, 4, 4)]
)
def test_norms_of_a_function_and_of_a_field(mesh):
    space = fi.LumpedMassP1(mesh)
    squared = (1 + mesh.dim * np.pi**2) / 2**mesh.dim
    assert space.norm(sine, norm="H1") == pytest.approx(squared**0.5, rel=1e-4)
    assert space.norm(sine, norm="max") == pytest.approx(1)
    u = np.random.default_rng(0).standard_normal(space.n_dofs)
    matrix = space.stiffness + fi.GalerkinP1(mesh).mass
    assert space.norm(u, norm="H1") == pytest.approx((u @ matrix @ u) ** 0.5)
    assert space.error(u, lambda x: 0 * x[0], norm="H1") == pytest.approx((u @ matrix @ u) ** 0.5)
    assert space.error(u, 2, norm="max", relative=True) == pytest.approx(np.abs(u - 2).max() / 2)


@pytest.mark.parametrize(("start", "length", "offset"), [(0, 1, 0), (1e3, 1e-2, 0), (0, 1e4, 293)])
def test_the_interpolation_error_of_a_parabola(start, length, offset):
    def parabola(x):
        return offset + ((x[0] - start) / length) ** 2

    space = fi.GalerkinP1(fi.Mesh.interval(10, bounds=(start, start + length)))
    u = space.interpolate(parabola)
    squared = length * 0.1**4 / 30 + 0.1**2 / (3 * length)
    assert space.error(u, parabola, norm="H1") == pytest.approx(squared**0.5, rel=1e-4)
    assert space.error(u, parabola, norm="max") == pytest.approx(0.1**2 / 4)


def test_quadratic_elements_and_a_symmetry():
    def bowl(x):
        return x[0] ** 2 + x[0] * x[1]

    space = GalerkinP2(shuffled(fi.Mesh.rectangle(3, 4))[0])
    assert space.error(space.interpolate(bowl), bowl, norm="H1") < 1e-9
    ball = LineP2(fi.Mesh.interval(4), symmetry="spherical")
    for field in (lambda x: x[0] ** 2, ball.dof_points[:, 0] ** 2):
        assert ball.norm(field, norm="H1") ** 2 == pytest.approx(4 * np.pi * (1 / 7 + 4 / 5))
    # The peak of this field lies between its nodes.
    line = LineP2(fi.Mesh.interval(1))
    assert line.norm([0, 1, 1], norm="max") == pytest.approx(9 / 8)


@pytest.mark.parametrize("mesh", [fi.Mesh.interval(7), fi.Mesh.interval(3001)])
def test_a_kink_inside_a_cell(mesh):
    def roof(x):
        return np.abs(x[0] - 0.4)

    space = fi.GalerkinP1(mesh)
    share = 0.4 / mesh.h % 1
    squared = 4 * share * (1 - share) * mesh.h
    found = space.error(space.interpolate(roof), roof, norm="H1")
    assert found == pytest.approx(squared**0.5, rel=0.02)


def test_an_unknown_norm_is_refused():
    with pytest.raises(fi.FracinvError, match="'H1', 'H1semi', 'max'"):
        fi.GalerkinP1(fi.Mesh.interval(3)).error(0, 1, norm="h1")


@pytest.mark.parametrize("zero", [0, lambda x: 0 * x[0]])
def test_an_error_cannot_be_relative_to_zero(zero):
    space = fi.GalerkinP1(fi.Mesh.interval(8))
    with pytest.raises(fi.FracinvError, match="needs a field that is not zero"):
        space.error(np.ones(space.n_dofs), zero, relative=True)


@pytest.mark.parametrize("start", [0, 100])
@pytest.mark.parametrize("power", [0.55, 0.7, 0.95])
def test_the_error_of_a_singular_gradient(power, start):
    x = np.linspace(0, 1, 301)
    space = fi.GalerkinP1(fi.Mesh.interval(300, bounds=(start, start + 1)))
    expected = np.sqrt(power**2 / (2 * power - 1) - 300 * np.sum(np.diff(x**power) ** 2))
    found = space.error(x**power, lambda x: (x[0] - start) ** power, norm="H1semi")
    assert found == pytest.approx(expected, rel=0.01)
