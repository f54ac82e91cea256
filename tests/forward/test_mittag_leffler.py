import mpmath
import numpy as np
import pytest
from scipy.special import erfcx

import fracinv as fi
from fracinv.forward.mittag_leffler import decay
from tests.support import DATA


def amplitude(x, alpha, beta):
    """The size of the oscillation, against which the error near a zero is measured."""
    s = np.maximum(x, 1) ** (1 / alpha)
    return 2 / alpha * s ** (1 - beta) * np.exp(s * np.cos(np.pi / alpha)) if alpha > 1 else 0 * s


def test_the_reference_table():
    table = np.loadtxt(DATA / "mittag_leffler.csv", delimiter=",", skiprows=1)
    for alpha, beta in np.unique(table[:, :2], axis=0):
        _, _, x, truth = table[(table[:, 0] == alpha) & (table[:, 1] == beta)].T
        size = np.maximum(np.abs(truth), amplitude(x, alpha, beta))
        error = np.abs(fi.mittag_leffler(-x, alpha, beta) - truth)
        assert (error <= (1e-8 if alpha == 2 else 1e-9) * size).all(), (alpha, beta)


def test_other_arguments_against_the_series_in_high_precision():
    rng = np.random.default_rng(0)
    for _ in range(40):
        alpha = rng.uniform(0.3, 2)
        beta, x = rng.choice([1, 2, alpha, alpha + 1]), rng.uniform(0, 70) ** alpha
        with mpmath.workdps(70):
            a, z = mpmath.mpf(alpha), mpmath.mpf(-x)
            truth = float(sum(z**k * mpmath.rgamma(a * k + beta) for k in range(int(260 / alpha))))
        size = max(abs(truth), amplitude(x, alpha, beta))
        assert abs(fi.mittag_leffler(-x, alpha, beta) - truth) <= 1e-9 * size


def test_closed_forms_and_shapes():
    x = np.linspace(0, 60, 24).reshape(2, 3, 4)
    assert fi.mittag_leffler(-x, 1) == pytest.approx(np.exp(-x), rel=1e-9, abs=0)
    assert fi.mittag_leffler(-x, 0.5) == pytest.approx(erfcx(x), rel=1e-9)
    assert fi.mittag_leffler(-(x**2), 2, 2) == pytest.approx(np.sinc(x / np.pi), abs=1e-10)


@pytest.mark.parametrize("arguments", [(1.0, 1.5), (np.nan, 1.5), (-1, 0), (-1, 2.1), (-1j, 1)])
def test_bad_arguments_are_refused(arguments):
    with pytest.raises(fi.FracinvError):
        fi.mittag_leffler(*arguments)


@pytest.mark.parametrize("beta", [1.0, 2.0])
@pytest.mark.parametrize("alpha", [0.05, 0.5, 0.999, 1.0, 1.001, 1.5, 1.95, 2.0])
def test_the_table_of_the_solvers_keeps_the_digits(alpha, beta):
    x = np.geomspace(0.4, 1.1 * 45**alpha, 500)
    assert np.abs(decay(x, alpha, beta, tabulated=True) - decay(x, alpha, beta)).max() < 2e-13
