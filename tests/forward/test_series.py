"""Logged profiles and hat functions, against sums of Mittag-Leffler functions."""

import copy
import pickle

import numpy as np
import pytest

import fracinv as fi
from fracinv.forward.courses import Course, Hats
from fracinv.forward.memory import Caputo
from fracinv.forward.responses import Responses
from tests.forward.test_histories import EIGENVALUES, ORDERS, power, response

pytestmark = pytest.mark.filterwarnings("error")

TIMES = np.array([0.9, 0, 0.004, 0.3, 0.3, 1.4])


def by_sums(alpha, series, times):
    """Return the (mode, time) response, as that to a constant and to a step or ramp at each row."""
    knots = np.append(0, series.times[series.times > 0])
    changes = np.diff(series(knots), prepend=series(0))
    if not series.steps:
        changes = np.diff(changes[1:] / np.diff(knots), prepend=0, append=0)
    terms = [power(alpha, int(not series.steps), times - knot) for knot in knots]
    return series(0) * power(alpha, 0, times) + np.tensordot(changes, terms, 1)


def test_a_series_is_sorted_and_constant_beyond_its_ends():
    lines = fi.Series([2, 0, 1], [5, 1, 3], std=[0.3, 0.1, 0.2])
    steps = fi.Series([2, 0, 1], [5, 1, 3], steps=True)
    assert lines([[-1, 0.5], [2, 9]]).tolist() == [[1, 2], [5, 5]]
    assert steps([-1, 0.5, 1, 9]).tolist() == [1, 1, 3, 5]
    assert isinstance(lines(0.5), float)
    assert isinstance(steps(0.5), float)
    assert lines.std.tolist() == [0.1, 0.2, 0.3]
    assert steps.std is None
    assert fi.Series([3], [7], steps=True)(0) == 7


def test_a_series_and_its_copies_do_not_change():
    values = np.array([1.0, 2.0])
    series = fi.Series([0, 1], values)
    values[0] = 9
    for each in (series, pickle.loads(pickle.dumps(series)), copy.deepcopy(series)):
        assert each == fi.Series([0, 1], [1, 2])
        assert each != fi.Series([0, 1], [1, 2], steps=True)
        assert not each.values.flags.writeable
        with pytest.raises(fi.FracinvError, match="cannot be changed"):
            each.steps = True


@pytest.mark.parametrize(
    ("times", "values", "cause"),
    [
        ([0, 2, 2], [1, 2, 3], "repeats the time 2"),
        ([0, np.nan], [1, 2], "times holds NaN"),
        ([0, 1], [1, np.nan], "NaN among its values, first in row 1"),
        ([], [], "no rows"),
        ([0, 1], [1, 2, 3], r"2 times, but values of the shape \(3,\)"),
        ([[0, 1]], [[1, 2]], "flat list"),
    ],
)
def test_a_bad_log_is_refused(times, values, cause):
    with pytest.raises(fi.FracinvError, match=cause):
        fi.Series(times, values)


@pytest.mark.parametrize("steps", [False, True])
@pytest.mark.parametrize("alpha", ORDERS)
def test_the_response_to_a_series_is_exact(alpha, steps):
    series = fi.Series([-0.2, 0.1, 0.3, 0.45, 1], [1, 3, -2, 0.5, 2], steps)
    exact = by_sums(alpha, series, TIMES)
    errors = np.abs(response(alpha, series, TIMES) - exact)
    assert (errors.max(axis=1) < 1e-8 * np.abs(exact).max(axis=1)).all()


@pytest.mark.parametrize("steps", [False, True])
@pytest.mark.parametrize("alpha", [0.5, 1.6])
def test_a_pulse_of_a_billionth_acts_by_its_integral(alpha, steps):
    pulse = fi.Series(0.3 + 1e-9 * np.arange(3), [0, 1, 0], steps)
    widths = np.diff(pulse.times)
    integral = widths[1] if steps else widths.mean()
    kernel = 0.4 ** (alpha - 1) * fi.mittag_leffler(-EIGENVALUES[:3] * 0.4**alpha, alpha, alpha)
    found = response(alpha, pulse, [0.7])[:3, 0]
    np.testing.assert_allclose(found, integral * kernel, rtol=3e-8)


def test_a_long_log_at_many_times():
    rng = np.random.default_rng(0)
    series = fi.Series(rng.random(10_000), rng.random(10_000), steps=True)
    lags = np.maximum(1 - np.append(0, series.times), 0)
    changes = np.diff(series.values, prepend=[0, series.values[0]])
    exact = -np.expm1(-30 * lags) / 30 @ changes
    assert response(1, series, np.linspace(0, 1, 1000))[2, -1] == pytest.approx(exact, rel=1e-10)


@pytest.mark.parametrize("count", [5, 60])
@pytest.mark.parametrize("alpha", [0.6, 1.7])
def test_hats_add_up_to_the_series_through_their_knots(alpha, count):
    knots = np.geomspace(0.01, 1, count)
    series = fi.Series(knots, np.cos(5 * knots))
    exact = by_sums(alpha, series, TIMES)
    lag = EIGENVALUES[:, None] * exact - series(TIMES) * (TIMES > 0)
    for is_flux, expected in ((True, exact), (False, lag)):
        kernels = Responses(Caputo(alpha), TIMES, [Course(Hats(knots), is_flux)])
        found = pickle.loads(pickle.dumps(kernels))(EIGENVALUES) @ series.values
        np.testing.assert_allclose(found, expected, atol=1e-8)
