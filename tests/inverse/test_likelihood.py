"""The marginal likelihood, its gradient and its search, on both paths."""

import numpy as np
import pytest
import scipy.stats

import fracinv as fi
from fracinv.inverse import time_basis
from fracinv.inverse.gaussian import inference, search
from fracinv.inverse.gaussian.algorithms import evidence_of
from fracinv.inverse.gaussian.dense_system import triangular_factor
from fracinv.inverse.gaussian.hyperparameters import Hyperparameters
from fracinv.inverse.gaussian.prior import Held
from fracinv.inverse.problem import InverseProblem
from fracinv.inverse.time_basis import TimeBasis
from tests.inverse.problems import like, on_a_rod, said
from tests.support import bump, distance, heater, quietly, responses

FEW = np.array([0.02, 0.1, 0.5])
MANY = np.linspace(0.02, 1, 60)


def evidence(times, sensors, known=None, *, gaps=False, compress=True, **options):
    model, data = on_a_rod(times, sensors, noise=1e-2, **options)
    if gaps:
        missing = np.random.default_rng(1).random(data.values.shape) < 0.3
        missing[3:, 0] = True
        data = like(data, values=np.where(missing, np.nan, data.values))
    known = known or {}
    unknowns = tuple(name for name in ("initial", "source") if name not in known)
    problem = InverseProblem(model, data, unknowns, known)
    basis = None if compress else TimeBasis(data.times)
    return evidence_of(problem, problem.noise_model(1 + data.times), basis=basis)


@pytest.mark.parametrize("held", [Held(), Held({"initial": fi.Prior(scale=30)})], ids=["", "scale"])
@pytest.mark.parametrize(
    ("times", "sensors", "options"),
    [
        (FEW, None, {}),
        (FEW, None, {"boundary": fi.Neumann(1), "known": {"source": heater}}),
        (MANY, None, {"alpha": 1.3}),
        (FEW, 40, {"boundary": fi.Neumann()}),
        (FEW, 8, {"known": {"source": heater}}),
        (MANY, 8, {"gaps": True}),
    ],
)
def test_the_gradient_is_that_of_the_cost(times, sensors, options, held):
    found = evidence(times, sensors, **options)
    layout = Hyperparameters(found.problem, found.guesses, held)
    theta = layout.start + 0.3 * np.random.default_rng(0).standard_normal(len(layout.start))
    slopes = search.cost_of(found, layout, theta)[1]
    for move, slope in zip(1e-4 * np.eye(len(theta)), slopes, strict=True):
        ahead, behind = (search.cost_of(found, layout, theta + s * move)[0] for s in (1, -1))
        assert slope == pytest.approx((ahead - behind) / 2e-4, rel=1e-4, abs=1e-3)


@pytest.mark.parametrize("times", [FEW, MANY], ids=["few", "many"])
@pytest.mark.parametrize("sensors", [None, 7])
def test_the_likelihood_is_that_of_a_dense_normal_distribution(times, sensors):
    found = evidence(times, sensors, cells=16, gaps=bool(sensors))
    data = found.problem.data
    basis = fi.EigenBasis(found.problem.model.space)
    vectors = basis.eigenvectors.T
    seen = vectors[:, 1:-1] if sensors is None else basis.space.evaluate(vectors, data.points)
    values = (data.values[:, 1:-1] if sensors is None else data.values).ravel()
    present = ~np.isnan(values)
    deviations = np.outer([3, 20, 0, 0], 1 / basis.eigenvalues)
    levels = np.full(found.noise.groups[-1] + 1, 0.02)

    parts = zip(responses(basis.eigenvalues, 0.8, times), deviations, strict=False)
    design = np.hstack([np.vstack([seen.T * row * prior for row in part]) for part, prior in parts])
    noise = found.noise.deviations(levels).repeat(seen.shape[1])
    covariance = (design @ design.T + np.diag(noise**2))[np.ix_(present, present)]
    dense = -scipy.stats.multivariate_normal(cov=covariance).logpdf(values[present])
    constant = present.sum() * np.log(found.problem.size * np.sqrt(2 * np.pi))
    assert found.misfit(deviations, levels).value + constant == pytest.approx(dense, abs=1e-4)


@pytest.mark.parametrize("sensors", [None, 8])
@pytest.mark.parametrize("alpha", [0.5, 1.0, 1.5])
def test_many_times_are_compressed_without_loss(sensors, alpha):
    options = {"alpha": alpha, "known": {"initial": bump}}
    short, whole = (evidence(MANY, sensors, compress=c, **options) for c in (True, False))
    assert len(short.variant.responses.times) < 42
    fit = search.maximize(whole, Held(mesh_error=0))
    costs = [each.misfit(fit.deviations, fit.levels).value for each in (short, whole)]
    assert costs[0] == pytest.approx(costs[1], abs=1e-3)


def test_the_identity_survives_beside_a_huge_matrix():
    turn = scipy.stats.ortho_group.rvs(6, random_state=0)
    sizes = np.array([1e9, 1e5, 1, 1e-3, 0, 0])
    factor = triangular_factor(sizes[:, None] * turn)
    assert np.linalg.svd(factor, compute_uv=False) == pytest.approx(np.hypot(1, sizes), rel=1e-6)


@pytest.mark.parametrize("sensors", [None, 12])
def test_a_search_that_stops_early_is_repeated_or_reported(monkeypatch, sensors):
    model, data = on_a_rod(FEW, sensors)
    solve = fi.BayesianSolver(model).solve
    whole = solve(data)
    monkeypatch.setattr(search, "_MOST_STEPS", 8)
    monkeypatch.setattr(search, "_MOST_DESCENTS", 100)
    assert distance(solve(data).initial, whole.initial) < 0.01
    monkeypatch.setattr(search, "_MOST_STEPS", 1)
    monkeypatch.setattr(search, "_MOST_DESCENTS", 2)
    cut_short = quietly(solve, data)
    assert whole.converged
    assert not cut_short.converged
    assert "search" in said(cut_short)


def test_a_time_basis_from_too_few_eigenvalues_is_not_taken(monkeypatch):
    monkeypatch.setattr(time_basis, "_SAMPLES", (4, 150))
    model, data = on_a_rod(MANY)
    problem = InverseProblem(model, data, ("initial", "source"), {})
    basis = TimeBasis.of(problem, [model.memory])
    eigenvalues = np.geomspace(1, 1e4, 37)
    whole, kept = (problem.responses(t)(eigenvalues)[:, :, 0].T for t in (MANY, basis.times))
    assert len(basis.times) < len(MANY)
    assert np.abs(basis.at_all_times(kept) - whole).max() < 1e-7


def test_a_pattern_of_the_noise_that_does_not_settle_is_reported(monkeypatch):
    model, data = on_a_rod(MANY, 12, noise=1e-2 * np.exp(-4 * MANY))
    monkeypatch.setattr(inference, "_MOST_ROUNDS", 1)
    result = quietly(fi.BayesianSolver(model).solve, data)
    assert not result.converged
    assert "search" in said(result)
