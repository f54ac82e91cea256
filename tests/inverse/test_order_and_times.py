import numpy as np
import pytest
from scipy.optimize import brentq

import fracinv as fi
from tests.support import TIMES, Dense, bump, finer_data, heater, lshape, quietly, responses, sine

LINE = fi.GalerkinP1(fi.Mesh.interval(100))


@pytest.mark.parametrize(
    ("mesh", "alpha"), [(LINE.mesh, 0.6), (LINE.mesh, 1.75), (fi.Mesh.rectangle(36, 36), 1.37)]
)
def test_the_order_from_three_snapshots(mesh, alpha):
    data = finer_data(fi.GalerkinP1, mesh, alpha, (0.02, 0.2, 0.8)).with_noise(1e-3, seed=0)
    estimate = fi.estimate_order(fi.GalerkinP1(mesh), data)
    assert abs(estimate.alpha - alpha) < min(0.01, 4 * estimate.std)


def test_the_order_from_two_snapshots_and_a_known_source():
    data = finer_data(fi.GalerkinP1, LINE.mesh, 0.7, (0.01, 0.2)).with_noise(1e-3, seed=0)
    estimate = fi.estimate_order(LINE, data, known={"source": heater})
    assert abs(estimate.alpha - 0.7) < min(0.005, 4 * estimate.std)


def test_the_order_from_sensors():
    times, points = np.linspace(0.05, 1, 12), np.linspace(0.1, 0.9, 7)
    values = fi.TimeStepper(LINE, 1.42, 1000).solve(times, bump, heater)
    data = fi.SensorData(times, points, LINE.evaluate(values, points)).with_noise(1e-3, seed=0)
    assert fi.estimate_order(LINE, data, (1.1, 1.8)).alpha == pytest.approx(1.42, abs=0.01)


def test_rival_orders_are_announced():
    """One mode at two times gives one ratio, which two orders share."""
    times = (0.3, 1.5)
    values = responses(np.array([np.pi**2]), 1.6, times)[0] * LINE.interpolate(sine)
    data = fi.Snapshots(times, values).with_noise(1e-3, seed=0)
    estimate = quietly(fi.estimate_order, LINE, data, known={"source": 0})
    assert any("rival" in message for message in estimate.warnings)
    assert min(abs(alpha - 1.6) for alpha in (estimate.alpha, *estimate.rivals)) < 0.01


def test_two_snapshots_do_not_tell_the_order():
    with pytest.raises(fi.FracinvError, match="more times"):
        fi.estimate_order(LINE, finer_data(fi.GalerkinP1, LINE.mesh, 1.5))


@pytest.mark.parametrize("basis", [fi.EigenBasis, fi.KrylovBasis])
def test_times_at_which_a_mode_is_blind(basis):
    space = fi.GalerkinP1(lshape())
    eigenvalues = Dense(space, 1.5).eigenvalues
    model = fi.ForwardModel(space, 1.5, basis(space))

    def gap(t):
        return np.diff(responses(eigenvalues[:1], 1.5, (0.35, t))[0][:, 0])[0]

    assert fi.check_times(model, (0.35, brentq(gap, 0.55, 1.0, xtol=1e-15))).unique is False
    check, ((s1, s2), (q1, q2)) = fi.check_times(model, TIMES), responses(eigenvalues, 1.5, TIMES)
    assert check.unique
    assert check.contraction == pytest.approx(np.abs(q1 * s2 / s1 / q2).max(), rel=0.05)
    assert "determine both fields" in str(check)


def test_suggested_times_beat_late_ones():
    model = fi.ForwardModel(LINE, 1.5)

    def error(times):
        data = finer_data(fi.GalerkinP1, LINE.mesh, 1.5, times).with_noise(1e-2, seed=0)
        result = quietly(fi.BayesianSolver(model).solve, data)
        return LINE.error(result.initial, bump) + LINE.error(result.source, heater) / 10

    times = fi.suggest_times(model, 2, window=(0.05, 5), noise=1e-2)
    assert 0.05 <= times[0] < times[1] <= 5
    assert error(times) < min(error((1.5, 5)), error((0.6, 2)))
