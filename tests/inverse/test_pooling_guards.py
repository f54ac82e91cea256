"""Ritz pairs that hold only noise are pooled before other models are tried on them."""

import numpy as np
import pytest

import fracinv as fi
from fracinv.inverse.calibration.family import Family
from fracinv.inverse.calibration.unknown_fields import Setting, UnknownFieldsLandscape
from fracinv.inverse.gaussian.prior import Held
from fracinv.inverse.gaussian.summary import Summary
from tests.inverse.problems import on_a_rod, rod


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


def test_a_landscape_with_one_evidence_pools_it():
    def build(alpha):
        space = rod(200)
        return fi.ForwardModel(space, alpha, fi.KrylovBasis(space))

    data = on_a_rod((0.01, 0.1, 0.5), cells=200)[1]
    family = Family(build, data, {"alpha": fi.Parameter(0.8)}, ("initial", "source"), {})
    setting = Setting(Held(), None, None)
    whole = setting.evidence(family.problem(family.guesses), for_other_orders=True).summary
    landscape = UnknownFieldsLandscape(family, None, setting, family.factor_law(), family.guesses)
    pooled = landscape._shared.summary
    assert len(np.unique(pooled.eigenvalues)) < len(np.unique(whole.eigenvalues))
    assert pooled.multiplicity.sum() == pytest.approx(whole.multiplicity.sum())
