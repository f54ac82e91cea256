"""Integrals of rough functions, against closed forms."""

import numpy as np
import pytest
import skfem

import fracinv as fi
from tests.support import distance, shuffled, sine

pytestmark = pytest.mark.filterwarnings("error")

LINE = fi.Mesh.interval(20)
LONG_LINE = fi.Mesh.interval(1000)
SQUARE = fi.Mesh.rectangle(16, 16)
CUBE = fi.Mesh.box(5, 5, 5)
PLACE = 0.3137


def insulated(mesh, element=None):
    return type("Space", (fi.Discretization,), {"element": element})(mesh, boundary=fi.Neumann())


def ball(x):
    return ((x - 0.48) ** 2).sum(axis=0) < 0.09


def gaussian(width):
    return lambda x: np.exp(-((x - PLACE) ** 2).sum(axis=0) / width**2)


def kink(x):
    return abs(x[0] - PLACE)


KINK = ((PLACE**2 + (1 - PLACE) ** 2) / 2, (PLACE**3 + (1 - PLACE) ** 3) / 3)
CASES = {
    "jump": (LINE, lambda x: x[0] < PLACE, (PLACE, PLACE), 1e-10),
    "jump by a vertex": (LONG_LINE, lambda x: x[0] < 0.500002, (0.500002, 0.500002), 1e-10),
    "jump on a slope": (LONG_LINE, lambda x: x[0] - (x[0] > 1 / 3) / 2, (1 / 6, 1 / 18), 1e-9),
    "kink": (LINE, kink, KINK, 1e-8),
    "singularity": (LINE, lambda x: x[0] ** -0.25, (4 / 3, 2), 2e-6),
    "pole at a Gauss point": (
        LONG_LINE,
        lambda x: abs(x[0] - 0.0005) ** -0.25,
        ((0.0005**0.75 + 0.9995**0.75) / 0.75, 2 * (0.0005**0.5 + 0.9995**0.5)),
        2e-6,
    ),
    "bump": (LONG_LINE, gaussian(2e-5), (2e-5 * np.pi**0.5, 2e-5 * (np.pi / 2) ** 0.5), 1e-4),
    "spike at a Gauss point": (
        LONG_LINE,
        lambda x: abs(x[0] - 0.300112) < 2e-6,
        (4e-6, 4e-6),
        1e-6,
    ),
    "line": (SQUARE, lambda x: x[0] < 0.3 + 0.37 * x[1], (0.485, 0.485), 1e-9),
    "line by the vertices": (SQUARE, lambda x: x[0] < 0.5001, (0.5001, 0.5001), 1e-9),
    "line through the vertices": (SQUARE, lambda x: x[0] + x[1] < 1, (0.5, 0.5), 1e-9),
    "circle": (SQUARE, ball, (0.09 * np.pi,) * 2, 1e-6),
    "square": (SQUARE, lambda x: (abs(x - 0.48) < 0.21).all(axis=0), (0.42**2,) * 2, 2e-4),
    "ridge": (SQUARE, kink, KINK, 1e-4),
    "singular edge": (SQUARE, lambda x: x[0] ** -0.25, (4 / 3, 2), 2e-3),
    "spot": (SQUARE, gaussian(0.004), (0.004**2 * np.pi, 0.004**2 * np.pi / 2), 2e-4),
    "plane": (CUBE, lambda x: x[0] < 0.3 + 0.2 * x[1] + 0.13 * x[2], (0.465, 0.465), 1e-9),
    "ball": (CUBE, ball, (0.036 * np.pi,) * 2, 2e-4),
}


@pytest.mark.parametrize("case", CASES)
def test_rough_functions_have_their_integrals(case):
    mesh, function, (integral, square), tolerance = CASES[case]
    space = insulated(mesh)
    assert (space.mass @ space.project(function)).sum() == pytest.approx(integral, rel=tolerance)
    assert space.norm(function) ** 2 == pytest.approx(square, rel=tolerance)


def test_the_error_of_a_field_against_a_jump():
    space = insulated(SQUARE, skfem.ElementTriP2())
    u = space.dof_points[:, 0] ** 2
    squared = 1 / 5 - 2 * PLACE**3 / 3 + PLACE
    assert space.error(u, lambda x: x[0] < PLACE) ** 2 == pytest.approx(squared, rel=1e-9)


@pytest.mark.parametrize("function", [ball, kink, gaussian(0.01)], ids=["jump", "kink", "bump"])
def test_units_offsets_and_the_node_order_do_not_matter(function):
    plain = insulated(SQUARE).project(function)
    shifted = insulated(SQUARE).project(lambda x: 300 + function(x))
    assert distance(shifted - 300, plain) < 1e-9
    tiny = insulated(fi.Mesh(1e-6 * SQUARE.points, SQUARE.cells))
    assert distance(1e12 * tiny.project(lambda x: 1e-12 * function(1e6 * x)), plain) < 1e-9
    mesh, old = shuffled(SQUARE)
    assert distance(insulated(mesh).project(function), plain[old]) < 1e-5


def samples_taken(space, function):
    counts = []
    space.project(lambda x: counts.append(x[0].size) or function(x))
    return sum(counts)


@pytest.mark.parametrize(
    ("mesh", "gauss_points"),
    [(LONG_LINE, 3), (fi.Mesh.rectangle(40, 40), 6), (fi.Mesh.box(12, 12, 12), 14)],
    ids=["1D", "2D", "3D"],
)
def test_smooth_functions_and_jumps_on_faces_cost_little(mesh, gauss_points):
    space = insulated(mesh)
    least = gauss_points * len(mesh.cells)
    for function in (sine, gaussian(0.2), lambda x: x[0] < 0.5):
        assert least < samples_taken(space, function) < 1.4 * least


@pytest.mark.parametrize(
    ("mesh", "function"),
    [(LINE, lambda x: 1 / x[0]), (SQUARE, lambda x: np.sin(1e7 * x[0] * x[1]))],
    ids=["not integrable", "noise"],
)
def test_hopeless_functions_take_bounded_work_and_warn(mesh, function):
    with pytest.warns(fi.FracinvWarning, match="too rough to integrate"):
        assert samples_taken(insulated(mesh), function) < 4e6


def test_a_norm_that_diverges_warns():
    space = insulated(LINE)
    assert (space.mass @ space.project(lambda x: x[0] ** -0.5)).sum() == pytest.approx(2, rel=1e-5)
    with pytest.warns(fi.FracinvWarning, match="too rough to integrate"):
        space.norm(lambda x: x[0] ** -0.5)


@pytest.mark.parametrize("mesh", [LINE, LONG_LINE, SQUARE], ids=repr)
def test_a_function_that_is_undefined_somewhere_is_refused(mesh):
    with pytest.raises(fi.FracinvError, match="NaN or infinite"):
        insulated(mesh).project(lambda x: np.sqrt(x[0] - 0.01))


@pytest.mark.parametrize("mesh", [SQUARE, CUBE], ids=repr)
def test_a_flux_that_jumps_brings_its_own_heat(mesh):
    space = fi.GalerkinP1(mesh, boundary=fi.Neumann(lambda x: (x[0] < 1e-9) * (x[1] < PLACE)))
    assert (space.mass @ fi.ForwardModel(space, 1).solve(2.0)).sum() == pytest.approx(2 * PLACE)


def test_robin_conditions_that_jump():
    """In the steady state nothing crosses the boundary in all: ∫ h (T - u) = 0."""

    def settled(condition):
        sides = dict.fromkeys(("right", "top", "bottom"), fi.Neumann())
        space = fi.GalerkinP1(SQUARE, diffusivity=1e4, boundary=sides | {"left": condition})
        return fi.ForwardModel(space, 1).solve(1e3)

    def ambient(x):
        return 300 + (x[1] < PLACE)

    assert settled(fi.Robin(1, ambient)) - 300 == pytest.approx(PLACE, abs=1e-4)
    assert settled(fi.Robin(lambda x: x[1] < 0.7, ambient)) - 300 == pytest.approx(
        PLACE / 0.7, abs=1e-4
    )
