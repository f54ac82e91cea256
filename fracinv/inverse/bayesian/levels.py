"""Tests the zeros that stand for what the user left unsaid, and refuses data that refute them."""

from dataclasses import replace
from typing import NoReturn

import numpy as np

from fracinv.inverse.bayesian.extensions import extended, simplest
from fracinv.inverse.linear.fit import Fit
from fracinv.inverse.noise.correlations import with_best_correlation, with_large_offsets
from fracinv.inverse.noise.doubts import smooth_residual
from fracinv.inverse.unknowns.shapes import BoundaryLevels, InitialLevel, Shapes
from fracinv.inverse.unstated import LEAST_LEVEL, Level, refuse

# The gain in log evidence from which a level is taken to be there.
DECISIVE = 8.0
# A level of this share of the data is the cause, even if the model has other faults too.
_DOMINANT = 0.5
# An iteration allows for one shape of the mesh's error only, so more of that passes for a level.
_LEAST_IF_ITERATED = 0.05
# What only a noise below these shares of the data would show may be the mesh's doing: in the
# response to a dominant level, and in that to anything else.
_COARSE_NOISE = 1e-2
_FINE_NOISE = 1e-4


def with_levels(fit: Fit) -> Fit:
    """Take the levels that the data show into the model, before they can pass for noise.

    The mesh's error in the response to a level like 293 would draw wild fields even so. Such a
    level is sought first, under a noise that hides this error.
    """
    if not _levels(fit):
        return fit
    coarse = _coarsened(fit, _COARSE_NOISE)
    found = _extended(coarse)
    if found.gain_over(coarse) > DECISIVE and _largest_share(found) > _DOMINANT:
        refuse_levels(found)
    return found if coarse is fit else _extended(fit)


def without_levels(fit: Fit) -> Fit:
    """Refuse the data if the levels are still needed now that the noise is known, or drop them."""
    if not (chosen := _chosen(fit)):
        return fit
    held = replace(fit.held, chosen=fit.held.chosen - {each.name for each in chosen})
    plain = fit.refit(held=held, afresh=True).enriched()
    if not held.is_white and plain.noise.correlation is None:
        # The sensors' own offsets may explain as much.
        plain = with_best_correlation(with_large_offsets(plain))
    share = _largest_share(fit)
    least = LEAST_LEVEL if fit.problem.is_linear else _LEAST_IF_ITERATED
    is_the_cause = share > _DOMINANT or (share > least and not smooth_residual(fit))
    if is_the_cause and _coarsened(fit).gain_over(_coarsened(plain)) > DECISIVE:
        refuse_levels(fit)
    return plain


def _levels(fit: Fit) -> list[Shapes]:
    """An iteration has its own test of the initial level."""
    kinds = BoundaryLevels | InitialLevel if fit.problem.is_linear else BoundaryLevels
    return [each for each in fit.model.unknowns if isinstance(each, kinds)]


def _chosen(fit: Fit) -> list[Shapes]:
    return [each for each in fit.layout.unknowns if isinstance(each, BoundaryLevels | InitialLevel)]


def _extended(fit: Fit) -> Fit:
    names = [each.name for each in reversed(_levels(fit))]
    return simplest(fit, extended(fit, names, may_dominate=True), names, DECISIVE / 2)


def _coarsened(fit: Fit, share: float = _FINE_NOISE) -> Fit:
    """Raise the noise to a share of the data."""
    factor = share * fit.problem.size / fit.typical_noise.max()
    return fit if factor <= 1 else fit.refit(held=replace(fit.held, noise=factor * fit.levels))


def _largest_share(fit: Fit) -> float:
    """A huge level on a far boundary can mimic any slight trend, so its effect is what counts."""
    sizes = map(fit.posterior.effect_of, _chosen(fit))
    return float(max(sizes, default=0.0) / fit.problem.field_size)


def refuse_levels(fit: Fit) -> NoReturn:
    posterior = fit.posterior
    parts: dict[object, Level] = {}
    initial = None
    for each in _chosen(fit):
        deviations = np.linalg.norm(posterior.most_probable[1][:, posterior.places[each]], axis=0)
        levels = list(map(Level, posterior.mean_of(each), deviations))
        if isinstance(each, BoundaryLevels):
            parts |= zip(each.parts, levels, strict=True)
        else:
            (initial,) = levels
    refuse(parts, initial)
