"""The Krylov basis where it is hardest, against sines, which are exact on these grids."""

import re

import numpy as np
import pytest

import fracinv as fi
from tests.support import TIMES, bump, distance, heater, quietly, sine

SPACE = fi.LumpedMassP1(fi.Mesh.rectangle(50, 50))
NOISE = np.random.default_rng(0).standard_normal(SPACE.n_dofs)


def both(values, alpha, space=SPACE, **options):
    """Return the result on the Krylov basis, its stages, and the exact result."""
    data, stages = fi.Snapshots(TIMES, values), []
    models = (fi.ForwardModel(space, alpha, b) for b in (fi.KrylovBasis(space, **options), None))
    with fi.report_progress(lambda stage, *_: stages.append(stage)):
        found, exact = (quietly(fi.AlternatingQBVSolver(m, 1e-3).solve, data) for m in models)
    return found, stages, exact


def noisy(alpha, space=SPACE):
    clean = fi.Snapshots(TIMES, fi.ForwardModel(space, alpha).solve(TIMES, bump, heater))
    return clean.with_noise(1e-3, seed=0).values


@pytest.mark.parametrize(
    "values",
    [[0 * NOISE] * 2, [NOISE] * 2, [SPACE.interpolate(sine), 0 * NOISE], [1e-150 * NOISE, NOISE]],
    ids=["zero", "equal", "eigenvector", "tiny"],
)
def test_blocks_that_lose_rank(values):
    found, _, exact = both(values, 1.5)
    assert found.converged
    for name in found.unknowns:
        truth = getattr(exact, name)
        assert SPACE.error(getattr(found, name), truth) <= 1e-6 * SPACE.norm(truth)


@pytest.mark.parametrize(
    ("space", "alpha"),
    [(SPACE, 1.8), (SPACE, 1.95), (fi.LumpedMassP1(fi.Mesh.box(14, 15, 16)), 1.8)],
)
def test_poles_resolve_the_oscillating_band(space, alpha):
    found, stages, exact = both(noisy(alpha, space), alpha, space, max_vectors=700)
    assert "factoring at the poles" in stages
    assert found.converged
    assert distance(found.initial, exact.initial) < 1e-6
    assert distance(found.source, exact.source) < 1e-6


@pytest.mark.parametrize("budget", [30, 120, 230])
def test_a_stall_is_not_taken_for_convergence(budget):
    found, _, exact = both(noisy(1.95), 1.95, max_vectors=budget)
    assert distance(found.initial, exact.initial) > 1e-3
    assert not found.converged
    assert "relative error" in found.warnings[0]


def test_a_hopeless_solve_stops_early():
    space = fi.LumpedMassP1(fi.Mesh.interval(5000))
    found, _, _ = both(noisy(2.0, space), 2.0, space, max_vectors=2000)
    stopped_at = re.search(r"stopped at (\d+) of at most 2000", found.warnings[0])
    assert int(stopped_at[1]) < 300


@pytest.mark.parametrize("alpha", [1.2, 1.5, 1.7])
def test_diagnoses_are_right_or_withheld(alpha):
    found, _, exact = both(noisy(alpha), alpha)
    assert found.contraction is not None or alpha > 1.5
    for name in ("contraction", "noise_gain"):
        assert getattr(found, name) in (None, pytest.approx(getattr(exact, name), rel=0.06))


def test_one_factorisation_serves_later_solves():
    model, stages = fi.ForwardModel(SPACE, 1.5, fi.KrylovBasis(SPACE)), []
    with fi.report_progress(lambda stage, *_: stages.append(stage)):
        for seed in range(2):
            data = fi.Snapshots(TIMES, model.solve(TIMES, bump)).with_noise(1e-3, seed=seed)
            quietly(fi.AlternatingQBVSolver(model, 1e-3).solve, data)
    assert stages.count("factoring") == 1


@pytest.mark.parametrize("library", ["superlu", "cholmod"])
def test_both_factorisations(monkeypatch, library):
    monkeypatch.setenv("FRACINV_FACTORIZATION", library)
    found, _, exact = both(noisy(1.3), 1.3)
    assert distance(found.initial, exact.initial) < 1e-6


def test_many_of_the_lowest_pairs_from_one_krylov_space(monkeypatch):
    monkeypatch.setattr("fracinv.spectral.krylov.basis._LARGE", 100)
    space = fi.LumpedMassP1(fi.Mesh.rectangle(40, 40), boundary=fi.Neumann())
    exact = fi.KrylovBasis(space).lowest(150)[0]
    eigenvalues, vectors = fi.KrylovBasis(space).nearly_lowest(150)
    assert eigenvalues[:90] == pytest.approx(exact[:90], rel=1e-5, abs=1e-8)
    assert eigenvalues == pytest.approx(exact, rel=0.1, abs=1e-8)
    assert np.abs(vectors @ space.mass @ vectors.T - np.eye(150)).max() < 1e-6
