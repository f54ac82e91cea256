"""The stages that learn the noise, but for its correlation. Each takes a fit to a better one."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
from scipy.special import chdtri

from fracinv.inverse.linear.fit import Fit
from fracinv.inverse.noise.outliers import OutlierTest
from fracinv.inverse.noise.scales import with_better_scales

# The fits in which a stage must settle.
_MOST_ROUNDS = 25
# The chance that the likelihood ratio refutes a stated noise that is right.
_FALSE_REFUTALS = 1e-5
# A stated noise stands unless the data show more than this multiple of it.
_MARGIN = 1.1


def _settled(fit: Fit, step: Callable[[Fit], Fit | None]) -> Fit:
    """Take steps until one finds nothing better."""
    for _ in range(_MOST_ROUNDS):
        if (better := step(fit)) is None:
            return fit
        fit = better
    return replace(fit, settled=False)


def _with_better_pattern(fit: Fit) -> Fit | None:
    noise = None if fit.is_exact else fit.noise.refitted(fit.scores, fit.freedom.sum(axis=1))
    return None if noise is None else fit.refit(fit.model.with_noise(noise), afresh=True).enriched()


def with_learned_pattern(fit: Fit) -> Fit:
    """Where times share a level, alternate between the fit and the pattern of its residuals."""
    # Several data sets have their patterns among the noise's scales.
    if not fit.noise.is_shared or fit.problem.owners.any():
        return fit
    return _settled(fit, _with_better_pattern)


def with_weighed_sets(fit: Fit) -> Fit:
    """Give each of several data sets its own level."""
    return _settled(fit, partial(with_better_scales, is_auto=False))


def without_outliers(fit: Fit) -> Fit:
    """Set outliers aside and learn how the noise differs between readings, in turn."""
    test = OutlierTest(fit)
    return _settled(fit, lambda each: test.step(each) or with_better_scales(each, is_auto=True))


def with_stated_noise(learned: Fit) -> Fit:
    """Take the noise that was stated, unless the data refute it and the user does not insist."""
    problem = learned.problem
    if problem.stated is None:
        return learned
    if not learned.noise.is_as_given:
        return replace(learned, refuting=learned.deviations)
    held = replace(learned.held, noise=problem.noise.levels_of(problem.stated))
    if np.array_equal(learned.noise.pattern, problem.noise.pattern) and not problem.owners.any():
        stated = learned.refit(held=held)
    else:
        model = learned.model.with_noise(problem.noise)
        # The pattern that was learned is dropped, whether or not it had settled.
        stated = replace(learned, settled=True).refit(model, held=held, afresh=True).enriched()
    if not _refutes(learned, stated):
        return stated
    return replace(learned if problem.insisted is None else stated, refuting=learned.deviations)


def _refutes(learned: Fit, stated: Fit) -> bool:
    """The test of the likelihood ratio, with a degree of freedom for each level that differs."""
    is_larger = learned.deviations > _MARGIN * stated.deviations
    exceeds = (is_larger & learned.problem.present).any(axis=1)
    differs = (is_larger | (_MARGIN * learned.deviations < stated.deviations)).any(axis=1)
    freedom = len(learned.levels) if learned.model is stated.model else differs.sum()
    return bool(exceeds.any() and 2 * learned.gain_over(stated) > chdtri(freedom, _FALSE_REFUTALS))
