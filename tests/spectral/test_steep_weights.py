"""A flow that is written as weights, against Ogata and Banks's solution."""

import numpy as np
import pytest
from scipy.special import erfc, erfcx

import fracinv as fi

TIMES = np.linspace(0.3, 1.1, 9)


def column(peclet, cells=300):
    return fi.GalerkinP1(
        fi.Mesh.interval(cells, bounds=(0, 1.8)),
        capacity=lambda x: np.exp(-peclet * x[0]),
        diffusivity=lambda x: np.exp(-peclet * x[0]) / peclet,
        boundary={"left": fi.Dirichlet(1), "right": fi.Neumann()},
    )


def error_of(solver, peclet):
    behind, ahead = np.array([1 - TIMES, 1 + TIMES]) * np.sqrt(peclet / 4 / TIMES)
    truth = (erfc(behind) + np.exp(-(behind**2)) * erfcx(ahead)) / 2
    return np.abs(solver.space.evaluate(solver.solve(TIMES, 0), [1.0])[:, 0] - truth).max()


@pytest.mark.parametrize("cells", [300, 1500])
def test_modes_serve_while_they_hold_at_every_node(cells):
    """The Krylov basis of the finer mesh needs a finer tolerance for it."""
    assert 1e-7 < error_of(fi.ForwardModel(column(17, cells), 1), 17) < 2e-4


def test_a_krylov_basis_is_not_trusted_where_rounding_rules():
    with pytest.raises(fi.FracinvError, match="span 25 decades"):
        fi.ForwardModel(column(31, 6500), 0.8).solve(1, 0)


def test_beyond_that_they_are_refused_and_steps_serve():
    space = column(100)
    with pytest.raises(fi.FracinvError, match="span 78 decades.*TimeStepper"):
        fi.ForwardModel(space, 1).solve(1, 0)
    with pytest.raises(fi.FracinvError, match="modes of KrylovBasis lose the solution"):
        fi.ForwardModel(space, 1, fi.KrylovBasis(space))
    assert 1e-4 < error_of(fi.TimeStepper(space, 1, 400), 100) < 0.03
