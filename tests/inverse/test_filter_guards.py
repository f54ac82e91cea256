"""The refusals and warnings of `FilterSolver`."""

import numpy as np
import pytest
from scipy.stats import chi2

import fracinv as fi
from fracinv.inverse.filters import solver
from tests.support import bump

LINE = fi.LumpedMassP1(fi.Mesh.interval(100))
MODEL = fi.ForwardModel(LINE, 0.6)
DATA = fi.Snapshots(0.3, MODEL.solve(0.3, bump)).with_noise(1e-3, seed=0)


def test_a_krylov_space_that_is_too_small_is_announced():
    model = fi.ForwardModel(LINE, 0.6, fi.KrylovBasis(LINE, max_vectors=20))
    with pytest.warns(fi.FracinvWarning, match="Krylov basis did not converge"):
        result = fi.FilterSolver(model, "truncation", 1e-8, "initial").solve(DATA)
    assert not result.converged


def test_a_mu_that_still_moves_is_announced(monkeypatch):
    monkeypatch.setattr(solver, "_MOST_ROUNDS", 1)
    model = fi.ForwardModel(LINE, 0.6, fi.KrylovBasis(LINE))
    with pytest.warns(fi.FracinvWarning, match="found no answer: its mu still moved"):
        result = fi.FilterSolver(model, unknowns="initial").solve(DATA)
    assert not result.converged


def test_the_default_tau_is_what_chance_exceeds_once_in_a_hundred_times():
    result = fi.FilterSolver(MODEL, unknowns="initial").solve(DATA)
    count = len(LINE.free_dofs)
    chance = chi2.sf(count * (result.misfit / result.delta) ** 2, count)
    assert 0.005 < chance < 0.02


def test_missing_values_are_sent_to_the_bayesian_solver():
    values = np.where(np.arange(LINE.n_dofs) == 50, np.nan, DATA.values)
    with pytest.raises(fi.FracinvError, match="missing values; use BayesianSolver"):
        fi.FilterSolver(MODEL, parameter=1e-4, unknowns="initial").solve(fi.Snapshots(0.3, values))


def test_a_filter_without_mu_has_no_lcurve():
    result = fi.FilterSolver(MODEL, lambda singular, _: singular > 0.01, 1, "initial").solve(DATA)
    with pytest.raises(fi.FracinvError, match="no L-curve"):
        result.plot_lcurve()
