"""The linear model of some data, for tests that compare its algebra with a dense one."""

import numpy as np
import pytest

from fracinv.inverse.linear.algorithms import linear_model
from fracinv.inverse.linear.hyperparameters import Hyperparameters
from fracinv.inverse.prior import Held
from fracinv.inverse.unknowns.choice import unknowns_of


def model_of(problem, noise, **options):
    unknowns = unknowns_of(problem, Held(), problem.model.basis)
    return linear_model(problem, unknowns, noise, **options)


def negative_log_likelihood(model, sizes, level):
    """Each field's coefficients have the deviations ``size / λ``, and all else is zero."""
    layout = Hyperparameters(model, Held())
    deviations = {unknown: 0 * own for unknown, own in layout.deviations(layout.start).items()}
    deviations |= {
        field: size / model.eigenvalues for field, size in zip(model.fields, sizes, strict=True)
    }
    levels = np.full(model.noise.groups[-1] + 1, level)
    constant = model.problem.counts.sum() * np.log(model.problem.size * np.sqrt(2 * np.pi))
    return model.misfit(deviations, levels).value + constant


def check_gradient(model, held):
    layout = Hyperparameters(model, held)
    theta = layout.start + 0.3 * np.random.default_rng(0).standard_normal(len(layout.start))
    slopes = layout.cost(theta)[1]
    for move, slope in zip(1e-3 * np.eye(len(theta)), slopes, strict=True):
        ahead, behind = (layout.value(theta + sign * move) for sign in (1, -1))
        assert slope == pytest.approx((ahead - behind) / 2e-3, rel=1e-4, abs=1e-3)
