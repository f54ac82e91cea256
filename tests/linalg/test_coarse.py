"""The low modes of large meshes, which splines hold where they can, against sines and cosines."""

import numpy as np
import pytest

import fracinv as fi
from fracinv.discretization.base import system_of
from fracinv.linalg.coarse import coarsened

CELLS = 190
SQUARE = fi.Mesh.rectangle(CELLS, CELLS)
COUNT = 150


def lumped_eigenvalues(numbers):
    """Return the lowest eigenvalues of five-point differences on the unit square."""
    along = (2 * CELLS * np.sin(np.pi * numbers / (2 * CELLS))) ** 2
    return np.sort(np.add.outer(along, along), axis=None)


def size_of_coarse_space(space):
    system = system_of(space)
    fine = system.pencil.factors(system.eigenvalue_of_mode(COUNT))
    return coarsened(fine, space.dof_points, space.mesh.volumes.sum(), COUNT).pencil.size


@pytest.mark.parametrize(("length", "offset", "diffusivity"), [(1, 0, 1), (1e-3, 5, 1e-5)])
def test_splines_give_the_eigenpairs_of_the_mesh_itself(length, offset, diffusivity):
    mesh = fi.Mesh(length * SQUARE.points + offset, SQUARE.cells)
    space = fi.LumpedMassP1(mesh, diffusivity=diffusivity)
    assert 1000 < size_of_coarse_space(space) < 2000
    eigenvalues, vectors = fi.KrylovBasis(space).nearly_lowest(COUNT)
    exact = diffusivity / length**2 * lumped_eigenvalues(np.arange(1, 20))
    assert eigenvalues[:100] == pytest.approx(exact[:100], rel=2e-5)
    assert np.abs(vectors @ space.mass @ vectors.T - np.eye(COUNT)).max() < 1e-5


@pytest.mark.parametrize("transfer", [0, 1e-5])
def test_the_slowest_mode_of_a_body_that_is_nearly_or_wholly_insulated(transfer):
    space = fi.GalerkinP1(SQUARE, boundary=fi.Robin(transfer) if transfer else fi.Neumann())
    eigenvalues = fi.KrylovBasis(space).nearly_lowest(COUNT)[0]
    assert eigenvalues[0] == pytest.approx(4 * transfer, rel=1e-4, abs=0)
    assert eigenvalues[1] == pytest.approx(np.pi**2, rel=1e-4)


def test_two_plates_that_no_spline_tells_apart_keep_both_their_modes():
    plate = fi.Mesh.rectangle(130, 130)
    points = np.vstack([plate.points, plate.points + np.array([1.001, 0])])
    mesh = fi.Mesh(points, np.vstack([plate.cells, plate.cells + len(plate.points)]))
    space = fi.GalerkinP1(mesh, boundary=fi.Neumann())
    assert size_of_coarse_space(space) == space.n_dofs
    eigenvalues = fi.KrylovBasis(space).nearly_lowest(COUNT)[0]
    assert eigenvalues[:8] == pytest.approx(np.pi**2 * np.array([0, 0, 1, 1, 1, 1, 2, 2]), 1e-3)


def test_the_deviations_in_a_narrow_band_of_modes():
    space = fi.LumpedMassP1(SQUARE)

    def variances(eigenvalues):
        return (eigenvalues / (1 + (eigenvalues / 1000) ** 8))[:, None]

    found = fi.KrylovBasis(space).variance(variances, 1000.0)
    exact = fi.SineBasis(space).variance(variances, 1000.0)
    errors = np.sqrt(found[0, space.free_dofs] / exact[0, space.free_dofs]) - 1
    assert np.sqrt(np.mean(errors**2)) < 0.04
    assert not np.delete(found, space.free_dofs, axis=1).any()


def test_a_solid_takes_no_splines():
    space = fi.LumpedMassP1(fi.Mesh.box(24, 24, 24))
    system = system_of(space)
    fine = system.pencil.factors(system.eigenvalue_of_mode(10))
    assert coarsened(fine, space.dof_points, 1.0, 10) is fine
