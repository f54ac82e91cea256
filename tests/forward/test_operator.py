import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
from scipy.sparse.linalg import aslinearoperator

import fracinv as fi
from tests.support import TIMES, Dense, bump, distance, heater

BASES = [fi.EigenBasis, fi.SineBasis, fi.KrylovBasis]
SQUARE = fi.LumpedMassP1(fi.Mesh.rectangle(17, 14))
DENSE = Dense(SQUARE, 1.5)
FUNCTIONS = {
    "heat": lambda v: np.exp(-0.01 * v),
    "inverse root": lambda v: v**-0.5,
    "the operator": lambda v: v,
    "projector": lambda v: v < 200,
    "narrow band": lambda v: (v > 500) & (v < 515),
    "undefined below the spectrum": lambda v: np.log(v - 15),
}
ROD = fi.GalerkinP1(fi.Mesh.interval(12))


@pytest.mark.parametrize("kind", BASES)
def test_apply_agrees_with_a_dense_function(kind):
    model = fi.ForwardModel(SQUARE, 1.5, kind(SQUARE))
    field = np.random.default_rng(0).standard_normal(SQUARE.n_dofs)
    for name, function in FUNCTIONS.items():
        truth = np.zeros(SQUARE.n_dofs)
        truth[DENSE.free] = DENSE.function(function(DENSE.eigenvalues)) @ field[DENSE.free]
        assert distance(model.apply(function, field), truth) < 1e-6, name


@pytest.mark.parametrize("field", [1.0, bump, fi.Delta([0.3])])
def test_apply_takes_a_field_as_solve_does(field):
    model = fi.ForwardModel(fi.GalerkinP1(fi.Mesh.interval(30)), 1)
    found = model.apply(lambda v: np.exp(-0.1 * v), field)
    assert distance(found, model.solve(0.1, field)) < 1e-10


@pytest.mark.parametrize("kind", [fi.EigenBasis, fi.KrylovBasis])
@pytest.mark.parametrize(
    ("function", "cause"),
    [
        (lambda v: 1 / v, "infinite at λ = 0"),
        (lambda v: 1j * v, "complex128"),
        (lambda v: v[:2], "shape"),
        (lambda v: 1 if v < 5 else 0, "array of eigenvalues"),
        (2.0, "takes a function"),
    ],
)
def test_apply_refuses_a_bad_function(kind, function, cause):
    space = fi.GalerkinP1(fi.Mesh.interval(20), boundary=fi.Neumann(0))
    with pytest.raises(fi.FracinvError, match=cause):
        fi.ForwardModel(space, 1, kind(space)).apply(function, bump)


def check_linear_with_its_transpose(operator):
    rng = np.random.default_rng(1)
    first, second = rng.standard_normal((2, operator.shape[1]))
    readings = rng.standard_normal(operator.shape[0])
    image = operator @ first
    assert distance(operator @ (first - 3 * second), image - 3 * (operator @ second)) < 1e-10
    assert first @ operator.rmatvec(readings) == pytest.approx(readings @ image, rel=1e-10, abs=0)


@pytest.mark.parametrize("kind", BASES)
def test_the_operator_agrees_with_the_dense_matrix(kind):
    operator = fi.ForwardModel(SQUARE, 1.5, kind(SQUARE)).operator(TIMES)
    fields = np.random.default_rng(0).standard_normal((2, SQUARE.n_dofs))
    found = (operator @ fields.ravel()).reshape(2, -1)
    assert distance(found[:, DENSE.free], DENSE.forward(*fields)) < 1e-6
    assert not np.delete(found, DENSE.free, axis=1).any()
    assert distance(operator @ (1j * fields.ravel()), 1j * found.ravel()) < 1e-12
    check_linear_with_its_transpose(operator)


@pytest.mark.parametrize("kind", [fi.EigenBasis, fi.KrylovBasis])
@pytest.mark.parametrize("form", [np.asarray, sp.csr_array, aslinearoperator])
def test_the_operator_holds_the_whole_equation_without_its_conditions(kind, form):
    mesh = fi.Mesh.interval(40)
    mesh = fi.Mesh(mesh.points**2, mesh.cells, boundaries=mesh.boundaries)
    space = fi.GalerkinP1(
        mesh,
        capacity=lambda x: 2 + x[0],
        boundary={"left": fi.Dirichlet(3), "right": fi.Robin(2, 5)},
    )
    model = fi.ForwardModel(space, 1.3, kind(space), source_profile=np.cos)
    times = [0.5, 0, 0.1, 0.3]
    observe = np.random.default_rng(0).standard_normal((3, space.n_dofs))
    fields = {"source": heater, "velocity": np.sin, "initial": bump}
    fields = {name: space.interpolate(field) for name, field in fields.items()}
    operator = model.operator(times, tuple(fields), form(observe))
    zero = np.zeros(space.n_dofs)
    truth = (model.solve(times, **fields) - model.solve(times, zero)) @ observe.T
    assert distance(operator @ np.concatenate(list(fields.values())), truth.ravel()) < 1e-5
    check_linear_with_its_transpose(operator)


def test_a_late_heat_operator_keeps_its_relative_accuracy():
    space = fi.GalerkinP1(fi.Mesh.interval(30), boundary={"left": fi.Neumann(0)})
    free = np.ix_(space.free_dofs, space.free_dofs)
    rates = np.linalg.solve(space.mass.toarray()[free], space.stiffness.toarray()[free])
    field = space.interpolate(bump)
    found = fi.ForwardModel(space, 1, fi.KrylovBasis(space)).operator(10, "initial") @ field
    truth = scipy.linalg.expm(-10 * rates) @ field[space.free_dofs]
    assert distance(found[space.free_dofs], truth) < 1e-6


@pytest.mark.parametrize("time", [1e-6, 1e-2, 1e3])
def test_no_shift_passes_by_missing_the_response(time):
    space = fi.GalerkinP1(fi.Mesh.interval(30), boundary=fi.Neumann(0))
    field = np.random.default_rng(0).standard_normal(space.n_dofs)
    found = fi.ForwardModel(space, 1, fi.KrylovBasis(space)).operator(time, "initial") @ field
    assert distance(found, fi.ForwardModel(space, 1).solve(time, field)) < 1e-6


def test_an_operator_that_misses_modes_says_so():
    space = fi.GalerkinP1(fi.Mesh.interval(200))
    with pytest.warns(fi.FracinvWarning, match="polynomial of 51 terms"):
        fi.ForwardModel(space, 2, fi.KrylovBasis(space, max_vectors=40)).operator(1)
    with pytest.warns(fi.FracinvWarning, match="truncated basis"):
        fi.ForwardModel(space, 0.5, fi.EigenBasis(space, 5)).operator(1)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"unknowns": ("initial", "initial")}, "once each"),
        ({"unknowns": "source_profile"}, "once each"),
        ({"unknowns": "velocity"}, "no initial velocity"),
        ({"observe": np.ones((2, 3))}, "270 columns"),
        ({"observe": np.full(270, np.nan)}, "NaN"),
    ],
)
def test_the_operator_refuses_bad_input(options, cause):
    with pytest.raises(fi.FracinvError, match=cause):
        fi.ForwardModel(SQUARE, 0.5).operator(1, **options)


def test_apply_says_when_its_krylov_space_is_too_small():
    space = fi.GalerkinP1(fi.Mesh.interval(200))
    model = fi.ForwardModel(space, 1, fi.KrylovBasis(space, max_vectors=20))
    with pytest.warns(fi.FracinvWarning, match="Krylov basis did not converge"):
        model.apply(lambda eigenvalues: np.cos(eigenvalues**0.5), fi.Delta(0.3))


def test_a_sparse_observation_must_be_finite():
    observe = sp.csr_array(np.full((1, ROD.n_dofs), np.nan))
    with pytest.raises(fi.FracinvError, match="observe holds NaN"):
        fi.ForwardModel(ROD, 0.5).operator(1, observe=observe)
