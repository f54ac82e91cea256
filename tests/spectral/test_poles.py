"""Resolvents are bought for true, sharp poles alone."""

import numpy as np
import pytest
from scipy.interpolate import CubicSpline

import fracinv as fi
from fracinv.discretization.base import system_of
from fracinv.spectral.krylov.poles import Poles
from tests.support import distance

SPACE = fi.LumpedMassP1(fi.Mesh.rectangle(40, 40))
PENCIL = system_of(SPACE).pencil
SPLINE = CubicSpline(np.linspace(0, 12, 25), np.cos(np.arange(25.0) ** 2))


@pytest.mark.parametrize(
    "function",
    [lambda v: SPLINE(np.log(v)), lambda v: np.abs(v - 9000), lambda v: 1.0 * (v < 9000)],
    ids=["spline", "kink", "jump"],
)
def test_a_function_that_is_not_smooth_has_no_poles(function):
    poles = Poles.of(function, PENCIL, 4000.0, 1e-8)
    assert not poles.places
    assert not poles.beyond(100)


def test_true_poles_are_found_where_they_are():
    places = np.array([3000, 4000, 5500, 7000, 9000]) * (1 + 0.005j)
    poles = Poles.of(lambda v: (1 / (v[:, None] - places)).real, PENCIL, 2000.0, 1e-6)
    assert poles.band
    assert poles.places == pytest.approx(places, rel=1e-7)


@pytest.mark.parametrize("mu", [1e-2, 1e-6])
def test_the_order_1_3_has_no_band_of_poles(mu):
    def inverse(values):
        return 1 / (fi.mittag_leffler(-0.1 * values, 1.3) - mu)

    assert not Poles.of(inverse, PENCIL, 1.0, 1e-6).band


def test_a_slow_smooth_function_is_resolved_by_plain_steps():
    def transfer(values):
        return SPLINE(np.log(values.clip(1, 1e5)))[:, None, None]

    noise = np.random.default_rng(0).standard_normal((1, SPACE.n_dofs))
    stages = []
    with fi.report_progress(lambda stage, *_: stages.append(stage)):
        found = fi.KrylovBasis(SPACE).expand(noise, 1.0).resolve(transfer, 2e-7)
    exact = fi.SineBasis(SPACE).expand(noise, 1.0).resolve(transfer)
    assert len(found.modes.eigenvalues) > 200
    assert "factoring at the poles" not in stages
    assert distance(found.fields(), exact.fields()) < 2e-7
