"""Terms of the equation that are refused or doubted, each for its own cause."""

import pickle

import numpy as np
import pytest

import fracinv as fi
from tests.discretization.test_terms import OwnStiffness, halves
from tests.support import quietly

pytestmark = pytest.mark.filterwarnings("error")

SQUARE = halves(fi.Mesh.rectangle(4, 4))
LINE = fi.Mesh.interval(4)
SADDLE = [[1, 2], [2, 1]]


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"diffusivity": SADDLE}, "not positive definite"),
        ({"diffusivity": {"a": 1, "b": SADDLE}}, "in region 'b' is not positive definite"),
        ({"diffusivity": [np.eye(2)] * 24 + [SADDLE]}, r"vertex 24, \(1, 1\) is not positive def"),
        ({"diffusivity": lambda x: [[1, 0], [0, 0.5 - x[0]]]}, r"at \(0\.\d+, .* positive def"),
        ({"diffusivity": [[1, 0.5], [0, 1]]}, "not symmetric.*goes to advection="),
        ({"diffusivity": [1, 2]}, "np.diag; a flow goes to"),
        ({"diffusivity": lambda x: x + 1}, "A vector is no diffusivity, and a flow"),
        ({"diffusivity": lambda x: np.array([[1 + x[0], 0], [0, 1]])}, "as a nested list"),
        ({"diffusivity": np.eye(3)}, r"a \(2, 2\) tensor"),
        ({"diffusivity": np.ones(32)}, "25 vertices.*one value per cell"),
        ({"diffusivity": lambda x, u: 1}, "depends on the solution u is not supported"),
        ({"reaction": lambda x, u: u}, r"takes \(x, u\)"),
        ({"capacity": 0}, "capacity is 0; it must be positive"),
        ({"capacity": SQUARE.points[:, 0]}, "capacity is 0 at vertex 0"),
        ({"capacity": {"a": 1}}, "no capacity .*'b'"),
        ({"capacity": np.eye(2)}, r"capacity has the shape \(2, 2\)"),
        ({"ambient": np.nan}, "ambient value holds NaN"),
        ({"symmetry": "polar"}, "'axial', 'spherical' or None"),
        ({"symmetry": "spherical"}, "does not fit a 2D mesh"),
        ({"symmetry": "axial", "boundary": {"left": fi.Dirichlet()}}, "'left' is the axis"),
        ({"symmetry": "axial", "boundary": {"left": fi.Neumann(1)}}, "'left' is the axis"),
    ],
)
def test_a_bad_term_is_refused(options, cause):
    with pytest.raises(fi.FracinvError, match=cause):
        fi.GalerkinP1(SQUARE, **options)


def test_the_radius_is_not_negative_but_for_rounding():
    with pytest.raises(fi.FracinvError, match=r"negative radius at \(-1\)"):
        fi.GalerkinP1(fi.Mesh.interval(4, bounds=(-1, 1)), symmetry="axial")
    rounded = fi.Mesh.interval(4, bounds=(-1e-17, 1))
    assert 0 in fi.GalerkinP1(rounded, symmetry="axial", boundary={"left": fi.Neumann()}).free_dofs
    assert 0 not in fi.GalerkinP1(fi.Mesh.interval(4, bounds=(1e-4, 1)), symmetry="axial").free_dofs


@pytest.mark.parametrize(
    ("use", "cause"),
    [
        (lambda space: space.project(fi.Delta(1.001)), r"\(1.001\) lies outside the mesh"),
        (lambda space: space.project(fi.Delta([0.5, 0.5])), "the mesh is 1D"),
        (lambda space: space.project([fi.Delta(0.5), 1]), "nothing else"),
        (lambda space: space.interpolate(fi.Delta(0.5)), "is a Delta"),
        (lambda space: space.norm([fi.Delta(0.5)]), "is a Delta"),
        (lambda space: space.error(fi.Delta(0.5), 0), "is a Delta"),
        (lambda space: fi.ForwardModel(space, 1).solve(1, velocity=fi.Delta(0.5)), "velocity"),
        (lambda space: fi.Delta([[0.1], [0.2]]), "a list of Deltas"),
        (lambda space: fi.Delta(0.1, np.inf), "strength of a Delta holds NaN or infinity"),
    ],
)
def test_a_bad_use_of_a_delta_is_refused(use, cause):
    with pytest.raises(fi.FracinvError, match=cause):
        use(fi.GalerkinP1(LINE))


def test_terms_without_effect_are_doubted():
    with pytest.warns(fi.FracinvWarning, match="Dirichlet condition fixes the solution"):
        assert not fi.ForwardModel(fi.GalerkinP1(LINE), 1).solve(1, source=fi.Delta(1)).any()
    with pytest.warns(fi.FracinvWarning, match="ambient= has no effect"):
        fi.GalerkinP1(LINE, ambient=20)
    with pytest.warns(fi.FracinvWarning, match="does not hold the space's reaction"):
        fi.check_discretization(OwnStiffness(LINE, reaction=30, ambient=20))


@pytest.mark.parametrize(
    ("matrix", "option"),
    [
        ("mass", {"capacity": 2}),
        ("mass", {"symmetry": "axial"}),
        ("stiffness", {"symmetry": "axial"}),
    ],
)
def test_a_stored_matrix_that_ignores_an_option_is_refused(matrix, option):
    stored = getattr(fi.GalerkinP1(LINE), matrix)
    kind = type("Stored", (fi.GalerkinP1,), {f"assemble_{matrix}": lambda self: stored})
    with pytest.raises(fi.FracinvError, match=rf"assemble_{matrix}\(\) ignores {min(option)}="):
        fi.ForwardModel(kind(LINE, **option), 1)


@pytest.mark.parametrize("kind", [fi.LumpedMassP1, OwnStiffness])
def test_a_used_space_pickles(kind):
    space = kind(SQUARE, capacity={"a": 1, "b": 2}, reaction=3, ambient=4, symmetry="axial")
    delta = fi.Delta([0, 0.5])
    u = quietly(lambda: fi.ForwardModel(space, 0.5).solve(1, delta, delta))
    space, delta = pickle.loads(pickle.dumps((space, delta)))
    assert quietly(lambda: fi.ForwardModel(space, 0.5).solve(1, delta, delta)) == pytest.approx(u)


def test_regions_that_overlap_must_agree():
    line = fi.Mesh.interval(4)
    mesh = fi.Mesh(line.points, line.cells, regions={"a": [0, 1, 2], "b": [2, 3]})
    with pytest.raises(fi.FracinvError, match="'b' overlaps another with a different capacity"):
        fi.GalerkinP1(mesh, capacity={"a": 1, "b": 2})
    assert fi.GalerkinP1(mesh, capacity={"a": 2, "b": 2}).mass.sum() == pytest.approx(2)


def test_a_delta_just_beyond_the_axis_is_outside():
    space = fi.GalerkinP1(fi.Mesh.rectangle(4, 4), symmetry="axial")
    with pytest.raises(fi.FracinvError, match="lies outside the mesh"):
        space.project(fi.Delta([-1e-4, 0.4]))
