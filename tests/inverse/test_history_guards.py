"""The safeguards of unknown histories."""

import numpy as np
import pytest

import fracinv as fi
from fracinv.inverse.histories.knots import Knots
from tests.support import quietly

TIMES = np.linspace(0.05, 1, 20)


def test_two_names_of_one_condition_are_refused():
    line = fi.Mesh.interval(4)
    mesh = fi.Mesh(line.points, line.cells, boundaries={"left": [[0]], "inlet": [[0]]})
    model = fi.ForwardModel(fi.GalerkinP1(mesh, boundary={"left": fi.Neumann(1)}), 1)
    data = fi.SensorData(TIMES, [0.3], TIMES[:, None])
    with pytest.raises(fi.FracinvError, match="name the same boundary condition"):
        fi.BayesianSolver(model, ("boundary:left", "boundary:inlet")).solve(data)


def test_the_error_of_lines_is_that_of_the_best_fit_to_a_parabola():
    knots = Knots.of(TIMES)
    dense = np.linspace(0, 1, 12001)
    hats = np.array([np.interp(dense, knots.times, row) for row in np.eye(len(knots.times))])
    misses = knots.times**2 - np.linalg.solve(hats @ hats.T, hats @ dense**2)
    assert knots.error_of_lines(knots.times**2) == pytest.approx(misses, rel=0.03)


def test_a_band_is_no_narrower_than_the_error_of_its_lines():
    space = fi.GalerkinP1(fi.Mesh.interval(4), boundary={"left": fi.Dirichlet(1)})
    # A sensor on the boundary reads the history itself, so the mesh adds no error.
    times = np.linspace(0, 1, 61)[1:]
    data = fi.SensorData(times, [0.0], np.sin(6 * times)[:, None], 1e-6)
    solver = fi.BayesianSolver(fi.ForwardModel(space, 1), "boundary:left")
    series = quietly(solver.solve, data).profiles["boundary:left"]
    assert np.median(series.std) == pytest.approx((6 / 60) ** 2 / 12 * np.sqrt(1 / 2), rel=0.2)
