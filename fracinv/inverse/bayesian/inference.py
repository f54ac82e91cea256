"""From a problem to its fit, by stages that each take a fit to a better one."""

from collections.abc import Callable, Sequence
from dataclasses import replace

from fracinv.inverse.bayesian.drift import with_learned_drift
from fracinv.inverse.bayesian.extensions import with_finer_histories, with_trends
from fracinv.inverse.bayesian.levels import with_levels, without_levels
from fracinv.inverse.linear.algorithms import MEAN_TOLERANCE
from fracinv.inverse.linear.fit import Fit
from fracinv.inverse.linear.hyperparameters import Hyperparameters
from fracinv.inverse.linear.model import LinearModel
from fracinv.inverse.noise.correlations import with_best_correlation, with_large_offsets
from fracinv.inverse.noise.stages import (
    with_learned_pattern,
    with_stated_noise,
    with_weighed_sets,
    without_outliers,
)
from fracinv.inverse.prior import Held
from fracinv.progress import report

Stage = Callable[[Fit], Fit]


def _patterned_without_outliers(fit: Fit) -> Fit:
    patterned = with_learned_pattern(fit)
    clean = without_outliers(patterned)
    return clean if clean is patterned else with_learned_pattern(clean.refit())


def _correlated_with_drift(fit: Fit) -> Fit:
    correlated = with_best_correlation(fit)
    return fit if correlated is fit else with_learned_drift(correlated)


# What the model can express comes before the noise, as which it would otherwise pass.
AUTO: Sequence[Stage] = (
    with_levels,
    with_finer_histories,
    with_large_offsets,
    with_trends,
    _patterned_without_outliers,
    with_learned_drift,
    _correlated_with_drift,
    without_levels,
    with_stated_noise,
)
WHITE: Sequence[Stage] = (
    with_levels,
    with_finer_histories,
    with_trends,
    with_learned_pattern,
    with_weighed_sets,
    with_learned_drift,
    without_levels,
    with_stated_noise,
)


def first_fit(model: LinearModel, held: Held, tolerance: float = MEAN_TOLERANCE) -> Fit:
    report("learning the prior")
    cautious = model.noise.without_dips()
    layout = Hyperparameters(model if cautious is model.noise else model.with_noise(cautious), held)
    return replace(Fit.best(layout), tolerance=tolerance).enriched()


def infer(fit: Fit, stages: Sequence[Stage]) -> Fit:
    for stage in stages:
        fit = stage(fit)
    return fit
