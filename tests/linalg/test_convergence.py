"""Iterations that fail say so, and those that end are verified."""

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import ArpackError

import fracinv as fi
from fracinv.linalg import eigenpairs, refinement
from fracinv.linalg.mass_solver import MassSolver


class UnitDraws:
    """Stands in for a generator, so that the draws are a square root of the covariance."""

    def standard_normal(self, shape):
        return np.eye(*shape)


def chain(coupling, size=300):
    return sp.diags([coupling, 1, coupling], [-1, 0, 1], (size, size), format="csr")


@pytest.mark.parametrize("coupling", [0.25, 0.497])
def test_white_noise_has_the_inverse_mass_as_its_covariance(coupling):
    mass = chain(coupling)
    root = MassSolver(mass, np.arange(300)).white_noise(300, UnitDraws())
    assert np.linalg.eigvalsh(root @ mass @ root.T) == pytest.approx(1, abs=0.02)


def test_white_noise_refuses_a_nearly_singular_mass():
    with pytest.raises(fi.FracinvError, match="inverse square root did not converge"):
        MassSolver(chain(0.5, 3000), np.arange(3000)).white_noise(1, np.random.default_rng(0))


def test_a_refinement_that_does_not_end_is_refused(monkeypatch):
    monkeypatch.setattr(refinement, "_MOST_ITERATIONS", 1)
    space = fi.GalerkinP1(fi.Mesh.interval(3000), boundary=fi.Robin(1e-9, 1))
    with pytest.raises(fi.FracinvError, match="linear solve did not converge"):
        fi.ForwardModel(space, 1).solve(1.0)


def test_a_failure_of_arpack_is_refused(monkeypatch):
    def failing(*_, **__):
        raise ArpackError(3)

    monkeypatch.setattr(eigenpairs, "eigsh", failing)
    with pytest.raises(fi.FracinvError, match="sparse eigensolver did not converge"):
        fi.EigenBasis(fi.GalerkinP1(fi.Mesh.interval(2000)), 3)


def test_a_wrong_eigenvector_is_refused(monkeypatch):
    eigsh = eigenpairs.eigsh

    def spoilt(*given, **options):
        values, vectors = eigsh(*given, **options)
        return values, np.roll(vectors, 1, axis=1)

    monkeypatch.setattr(eigenpairs, "eigsh", spoilt)
    with pytest.raises(fi.FracinvError, match="keeps the relative residual"):
        fi.EigenBasis(fi.GalerkinP1(fi.Mesh.interval(200)), 3)


@pytest.mark.parametrize("robin", [1e3, 1e-12])
def test_a_skipped_mode_is_found(monkeypatch, robin):
    eigsh = eigenpairs.eigsh
    calls = []

    def skipping(operator, count, *given, **options):
        skip = int(count > 2 and not any(calls))
        values, vectors = eigsh(operator, count + skip, *given, **options)
        calls.append(skip)
        kept = np.delete(np.argsort(values), [2] * skip)
        return values[kept], vectors[:, kept]

    space = fi.GalerkinP1(fi.Mesh.interval(200), boundary=fi.Robin(robin))
    want = fi.EigenBasis(space).eigenvalues[:6]
    monkeypatch.setattr(eigenpairs, "eigsh", skipping)
    assert fi.EigenBasis(space, 6).eigenvalues == pytest.approx(want, rel=1e-8, abs=0)
    assert any(calls)


def test_dense_pairs_with_a_residual_are_solved_again(monkeypatch):
    all_at_once = eigenpairs._all_at_once

    def spoilt(pencil):
        values, vectors = all_at_once(pencil)
        return eigenpairs.Pairs(1.001 * values, vectors)

    space = fi.GalerkinP1(fi.Mesh.interval(40))
    want = fi.EigenBasis(space).eigenvalues
    monkeypatch.setattr(eigenpairs, "_all_at_once", spoilt)
    again = fi.EigenBasis(fi.GalerkinP1(space.mesh))
    assert again.eigenvalues == pytest.approx(want, rel=1e-8)
