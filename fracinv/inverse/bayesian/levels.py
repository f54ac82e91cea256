"""Tests the zeros that stand for what the user left unsaid, and refuses data that refute them."""

from dataclasses import replace

import numpy as np

from fracinv.inverse.bayesian.extensions import extended
from fracinv.inverse.linear.fit import Fit
from fracinv.inverse.noise.correlations import with_best_correlation, with_large_offsets
from fracinv.inverse.noise.doubts import smooth_residual
from fracinv.inverse.unknowns.shapes import BoundaryLevels, InitialLevel, Shapes
from fracinv.inverse.unstated import LEAST_LEVEL, refuse_boundary, refuse_initial

# The gain in log evidence from which a level is taken to be there.
_DECISIVE = 8.0
# A level of this share of the data is the cause, even if the model has other faults too.
_DOMINANT = 0.5
# What only a noise below this share of the data would show may be the mesh's doing.
_LEAST_NOISE = 1e-4


def _levels(fit: Fit) -> list[Shapes]:
    return [each for each in fit.model.unknowns if isinstance(each, BoundaryLevels | InitialLevel)]


def with_levels(fit: Fit) -> Fit:
    """Take the levels that the data show into the model, before they can pass for noise."""
    initial = [[each.name] for each in _levels(fit) if isinstance(each, InitialLevel)]
    boundary = [[each.name] for each in _levels(fit) if isinstance(each, BoundaryLevels)]
    both = [first + second for first in initial for second in boundary]
    return extended(fit, [*initial, *boundary, *both], _DECISIVE)


def without_levels(fit: Fit) -> Fit:
    """Refuse the data if the levels are still needed now that the noise is known, or drop them."""
    levels = [each for each in _levels(fit) if each.name in fit.held.chosen]
    if not levels:
        return fit
    held = replace(fit.held, chosen=fit.held.chosen - {each.name for each in levels})
    plain = fit.refit(held=held, afresh=True).enriched()
    if not held.is_white and plain.noise.correlation is None:
        # The sensors' own offsets may explain as much.
        plain = with_best_correlation(with_large_offsets(plain))
    shown = {each: fit.posterior.mean_of(each) for each in levels}
    largest = max(shown, key=lambda each: np.abs(shown[each]).max())
    share = np.abs(shown[largest]).max() / fit.experiment.field_size
    is_the_cause = share > _DOMINANT or (share > LEAST_LEVEL and not smooth_residual(fit))
    if not is_the_cause or _coarsened(fit).gain_over(_coarsened(plain)) < _DECISIVE:
        return plain
    if isinstance(largest, BoundaryLevels):
        refuse_boundary(dict(zip(largest.parts, shown[largest].tolist(), strict=True)))
    refuse_initial(float(shown[largest][0]))


def _coarsened(fit: Fit) -> Fit:
    least = _LEAST_NOISE * fit.experiment.size
    if fit.typical_noise.max() >= least:
        return fit
    levels = fit.levels * least / fit.typical_noise.max()
    return fit.refit(held=replace(fit.held, noise=levels))
