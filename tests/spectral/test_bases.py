import numpy as np
import pytest

import fracinv as fi
from examples.blended_mass import BlendedMassP1
from examples.quadratic_elements import GalerkinP2
from tests.support import CONTROL, TIMES, Dense, bump, distance, heater, lshape, quietly, shuffled

SPACES = {
    "galerkin": (fi.GalerkinP1(lshape()), fi.EigenBasis, fi.KrylovBasis),
    "lumped": (fi.LumpedMassP1(lshape()), fi.EigenBasis, fi.KrylovBasis),
    "blended": (BlendedMassP1(lshape()), fi.EigenBasis, fi.KrylovBasis),
    "quadratic": (GalerkinP2(fi.Mesh.read(CONTROL)), fi.EigenBasis, fi.KrylovBasis),
    "interval": (fi.GalerkinP1(shuffled(fi.Mesh.interval(40))[0], reaction=2), fi.SineBasis),
    "rectangle": (fi.LumpedMassP1(fi.Mesh.rectangle(9, 7, bounds=((0, 2), (0, 1)))), fi.SineBasis),
    "box": (fi.LumpedMassP1(fi.Mesh.box(5, 6, 7), diffusivity=0.5), fi.SineBasis, fi.KrylovBasis),
}


@pytest.mark.parametrize("alpha", [0.6, 1.5, 1.8])
@pytest.mark.parametrize("name", SPACES)
def test_every_basis_agrees_with_a_dense_solve(name, alpha):
    space, *bases = SPACES[name]
    dense, fields = Dense(space, alpha), (space.interpolate(bump), space.interpolate(heater))
    for basis in bases:
        model = fi.ForwardModel(space, alpha, basis(space))
        values = model.solve(TIMES, *fields)
        assert distance(values[:, dense.free], dense.forward(*fields)) < 1e-5
        data = fi.Snapshots(TIMES, values).with_noise(1e-3, seed=0)
        result = quietly(fi.AlternatingQBVSolver(model, 1e-3).solve, data)
        expected = dense.regularised(data.values, [-1e-3 if alpha > 1 else 1e-3, 1e-3])
        assert distance(result.initial[dense.free], expected[0]) < 1e-5
        assert distance(result.source[dense.free], expected[1]) < 1e-5


def test_the_lowest_modes_are_those_of_the_full_basis():
    space = SPACES["galerkin"][0]
    few = fi.EigenBasis(space, 6)
    assert few.eigenvalues == pytest.approx(Dense(space, 1.0).eigenvalues[:6])
    assert few.eigenvectors.T @ space.mass @ few.eigenvectors == pytest.approx(np.eye(6), abs=1e-9)
    model = fi.ForwardModel(space, 1.5, few)
    model.solve(0.1, few.eigenvectors[:, 3])
    with pytest.warns(fi.FracinvWarning, match="drop"):
        model.solve(0.1, bump)


@pytest.mark.parametrize(
    "space",
    [
        fi.GalerkinP1(fi.Mesh.rectangle(6, 6)),
        fi.LumpedMassP1(lshape()),
        fi.LumpedMassP1(fi.Mesh.interval(9), diffusivity=lambda x: 1 + x[0]),
        fi.LumpedMassP1(fi.Mesh.interval(9), boundary={"left": fi.Neumann()}),
    ],
)
def test_sines_are_refused_where_they_are_not_exact(space):
    with pytest.raises(fi.FracinvError, match="not the eigenvectors"):
        fi.SineBasis(space)


def test_a_dense_basis_beyond_the_memory_is_refused():
    with pytest.raises(fi.FracinvError, match="GB.*KrylovBasis"):
        fi.EigenBasis(fi.GalerkinP1(fi.Mesh.interval(500_000)))


def test_a_basis_of_another_space_is_refused():
    with pytest.raises(fi.FracinvError, match="own space"):
        fi.ForwardModel(SPACES["lumped"][0], 1.5, fi.KrylovBasis(SPACES["galerkin"][0]))
