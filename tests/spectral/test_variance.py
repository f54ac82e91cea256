"""The Krylov basis's variances, against the sum over all eigenpairs."""

from functools import cache

import numpy as np
import pytest

import fracinv as fi
from fracinv.spectral.krylov import variance
from tests.support import lshape

GRID = fi.Mesh.rectangle(34, 32)
SPACES = {
    "L-shape": lambda: fi.GalerkinP1(lshape()),
    "insulated": lambda: fi.GalerkinP1(GRID, boundary=fi.Neumann(0)),
    "graded": lambda: fi.GalerkinP1(fi.Mesh(GRID.points**2.5, GRID.cells)),
    "contrast": lambda: fi.GalerkinP1(GRID, diffusivity=lambda x: 1 + 49.0 * (x[0] > 0.5)),
    "SI units": lambda: fi.GalerkinP1(
        fi.Mesh(0.01 * GRID.points + 5, GRID.cells), diffusivity=50.0, capacity=4e6
    ),
    "rod": lambda: fi.GalerkinP1(fi.Mesh.interval(900)),
}


@cache
def modes_of(name):
    return fi.EigenBasis(SPACES[name]())


def posterior_like(peak):
    """Return variances that rise to a peak, and beyond it fall steeply or slowly."""

    def variances(eigenvalues):
        x = eigenvalues[:, None] / peak
        return (0.01 + x) / (1 + x ** np.array([6, 2.8]))

    return variances


def errors(name, mode):
    exact = modes_of(name)
    free = exact.space.free_dofs
    peak = exact.eigenvalues[mode]
    found = fi.KrylovBasis(exact.space).variance(posterior_like(peak), peak)
    assert not np.delete(found, free, axis=1).any()
    return np.sqrt(found[:, free] / exact.variance(posterior_like(peak), peak)[:, free]) - 1


@pytest.mark.parametrize("mode", [8, 70])
@pytest.mark.parametrize("name", SPACES)
def test_deviations_are_right_to_five_percent(name, mode):
    relative = errors(name, mode)
    if name == "graded":  # Its thinnest cells lie where the deviation all but vanishes.
        space = modes_of(name).space
        relative = relative[:, space.dof_points[space.free_dofs].min(axis=1) > 1e-2]
    assert np.sqrt((relative**2).mean(axis=1)).max() < 0.05
    assert np.abs(relative).max() < 0.35


def test_one_block_is_enough_where_many_modes_share_the_variance(monkeypatch):
    """Sixteen samples alone would err by 18%."""
    monkeypatch.setattr(variance, "_CHEAP", 0)
    space = fi.LumpedMassP1(fi.Mesh.rectangle(90, 90))
    exact = fi.SineBasis(space)
    peak = exact.eigenvalues[300]
    stages = []
    with fi.report_progress(lambda stage, *_: stages.append(stage)):
        found = fi.KrylovBasis(space).variance(posterior_like(peak), peak)[:, space.free_dofs]
    assert stages.count("sampling the posterior") == 1
    ratios = np.sqrt(found / exact.variance(posterior_like(peak), peak)[:, space.free_dofs])
    assert np.sqrt(((ratios - 1) ** 2).mean()) < 0.04
    assert np.abs(np.diff(ratios.reshape(2, 89, 89)[:, 10:-10, 10:-10])).max() < 0.01


def test_a_field_without_variance_has_none():
    space = modes_of("rod").space
    found = fi.KrylovBasis(space).variance(lambda v: np.outer(1 / (1 + v) ** 2, [1, 0]), 10.0)
    assert found[0, space.free_dofs].min() > 0
    assert not found[1].any()
