"""Spaces and conditions keep what they were given."""

import pickle

import numpy as np
import pytest
import skfem

import fracinv as fi
from tests.support import bump, heater

LINE = fi.Mesh.interval(4)
CONDITIONS = {"value": fi.Dirichlet, "flux": fi.Neumann, "ambient": lambda u: fi.Robin(1, u)}


@pytest.mark.parametrize("member", CONDITIONS)
def test_conditions_copy_and_freeze_their_arrays(member):
    values = np.ones(5)
    condition = CONDITIONS[member](values)
    values *= 7
    assert condition == CONDITIONS[member]([1, 1, 1, 1, 1])
    assert condition != CONDITIONS[member](values)
    with pytest.raises(ValueError, match="read-only"):
        getattr(condition, member)[0] = 2
    with pytest.raises(fi.FracinvError, match="masked"):
        CONDITIONS[member](np.ma.masked_equal([1, -9999, 1, 1, 1], -9999))


def test_a_space_keeps_its_own_matrices():
    matrix = 2 * fi.GalerkinP1(LINE).mass
    space = type("Given", (fi.GalerkinP1,), {"assemble_mass": lambda self: matrix})(LINE)
    assert space.mass.sum() == pytest.approx(2)
    matrix *= 3
    assert space.mass.sum() == pytest.approx(2)


def test_a_space_with_functions_pickles_before_and_after_use():
    options = {"diffusivity": heater, "reaction": bump, "boundary": fi.Robin(bump, heater)}
    space = fi.GalerkinP1(fi.Mesh.rectangle(4, 4), **options)
    fresh = pickle.dumps(space)
    u = fi.ForwardModel(space, 0.7).solve(0.1, bump)
    for copy in map(pickle.loads, (fresh, pickle.dumps(space))):
        assert fi.ForwardModel(copy, 0.7).solve(0.1, bump) == pytest.approx(u)


def test_the_element_is_fixed_once_it_was_used():
    space = fi.Discretization(LINE)
    space.element = skfem.ElementLineP2()
    assert space.n_dofs == 9
    with pytest.raises(fi.FracinvError, match="element cannot be changed"):
        space.element = None
    with pytest.raises(fi.FracinvError, match="element cannot be changed"):
        del space.element
