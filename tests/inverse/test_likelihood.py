"""The marginal likelihood, its gradient and its search, on both paths."""

import numpy as np
import pytest
import scipy.stats

import fracinv as fi
from fracinv.inverse.linear import search
from fracinv.inverse.linear.dense_system import triangular_factor
from fracinv.inverse.linear.summary import Summary
from fracinv.inverse.prior import Held
from fracinv.inverse.problem import Problem
from fracinv.inverse.time_basis import TimeBasis
from fracinv.measurements.noise import Noise
from tests.inverse.models import check_gradient, model_of, negative_log_likelihood
from tests.inverse.problems import like, on_a_rod, said
from tests.support import bump, distance, heater, quietly, responses

FEW = np.array([0.02, 0.1, 0.5])
MANY = np.linspace(0.02, 1, 60)


def model_on_a_rod(times, sensors, known=None, *, gaps=False, compress=True, **options):
    model, data = on_a_rod(times, sensors, noise=1e-2, **options)
    if gaps:
        missing = np.random.default_rng(1).random(data.values.shape) < 0.3
        missing[3:, 0] = True
        data = like(data, values=np.where(missing, np.nan, data.values))
    known = known or {}
    unknowns = tuple(name for name in ("initial", "source") if name not in known)
    problem = Problem.of(model, data, unknowns, known)
    basis = None if compress else TimeBasis(data.times)
    return model_of(
        problem, Noise.per_time(3) if times is FEW else Noise.shared(1 + times), basis=basis
    )


@pytest.mark.parametrize(
    "held",
    [
        Held(),
        Held({"initial": fi.Prior(scale=30)}),
        Held(chosen=frozenset({"constant initial", "sloping initial", "constant source"})),
    ],
    ids=["", "scale", "trends"],
)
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
    check_gradient(model_on_a_rod(times, sensors, **options), held)


@pytest.mark.parametrize("times", [FEW, MANY], ids=["few", "many"])
@pytest.mark.parametrize("sensors", [None, 7])
def test_the_likelihood_is_that_of_a_dense_normal_distribution(times, sensors):
    found = model_on_a_rod(times, sensors, cells=16, gaps=bool(sensors))
    data = found.problem.data
    basis = fi.EigenBasis(found.problem.model.space)
    vectors = basis.eigenvectors.T
    seen = vectors[:, 1:-1] if sensors is None else basis.space.evaluate(vectors, data.points)
    values = (data.values[:, 1:-1] if sensors is None else data.values).ravel()
    present = ~np.isnan(values)
    deviations = np.outer([3, 20], 1 / basis.eigenvalues)
    levels = np.full(found.noise.groups[-1] + 1, 0.02)

    parts = zip(responses(basis.eigenvalues, 0.8, times), deviations, strict=False)
    design = np.hstack([np.vstack([seen.T * row * prior for row in part]) for part, prior in parts])
    noise = found.noise.deviations(levels).repeat(seen.shape[1])
    covariance = (design @ design.T + np.diag(noise**2))[np.ix_(present, present)]
    dense = -scipy.stats.multivariate_normal(cov=covariance).logpdf(values[present])
    assert negative_log_likelihood(found, [3, 20], 0.02) == pytest.approx(dense, abs=1e-4)


@pytest.mark.parametrize("sensors", [None, 8])
@pytest.mark.parametrize("alpha", [0.5, 1.0, 1.5])
def test_many_times_are_compressed_without_loss(sensors, alpha):
    options = {"alpha": alpha, "known": {"initial": bump}}
    short, whole = (model_on_a_rod(MANY, sensors, compress=c, **options) for c in (True, False))
    assert len(short.variant.responses.times) < 42
    costs = [negative_log_likelihood(each, [20], 0.01) for each in (short, whole)]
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


def test_a_few_times_give_the_responses_at_all():
    model, data = on_a_rod(MANY)
    problem = Problem.of(model, data, ("initial", "source"), {})
    basis = TimeBasis.of(problem, [model.memory])
    eigenvalues = np.geomspace(1, 1e4, 37)
    whole, kept = (problem.responses(t)(eigenvalues)[:, :, 0].T for t in (MANY, basis.times))
    assert len(basis.times) < len(MANY)
    assert np.abs(basis.at_all_times(kept) - whole).max() < 1e-7


def test_pooling_keeps_the_signal_and_the_sums_of_the_noise():
    eigenvalues = np.geomspace(1, 1e3, 200)
    coefficients = np.random.default_rng(0).standard_normal((2, 200))
    coefficients[0, :40] *= 100
    ones = np.ones(200)
    pooled = Summary(eigenvalues, coefficients, ones, ones, np.arange(200) < 5).pooled(2)
    assert 40 < len(pooled.eigenvalues) < 100
    assert np.array_equal(pooled.eigenvalues[:40], eigenvalues[:40])
    assert pooled.multiplicity.sum() == pytest.approx(200)
    assert pooled.coefficients @ pooled.coefficients.T == pytest.approx(
        coefficients @ coefficients.T
    )
