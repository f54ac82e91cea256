"""Where residuals cannot show a wrong model, the fields can: it needs unlikely ones."""

from dataclasses import replace

import numpy as np

from fracinv.forward.memory import label_of
from fracinv.inverse.linear.fit import Fit
from fracinv.inverse.linear.hyperparameters import Hyperparameters
from fracinv.inverse.noise.doubts import SUSPECTS
from fracinv.inverse.time_basis import FEW_TIMES
from fracinv.inverse.variant import Variant

# The rival models have other orders, or a factor on the diffusivity.
_ORDER_STEPS = (-0.15, 0.15)
_FACTORS = (0.5, 0.75, 1.3, 2.0)
# The gain in log evidence from which a rival is preferred, and the precision of its fit. By
# Markov's inequality, a right model loses that much to one rival with a chance below 5e-5.
_DECISIVE = 10.0
_PRECISION = 0.5
# A rival is only roughly right, so it need explain no more than this of what a correlation does.
_GOOD_PART = 0.15


def doubts_from_rivals(fit: Fit) -> list[str]:
    """Any model fits as many snapshots as fields, and with more a correlation may excuse it."""
    count = len(fit.problem.data.times)
    if not fit.problem.fields or not fit.problem.has_modes:
        return []
    if fit.model.is_slow or count > FEW_TIMES:
        return []
    if fit.independent is not None:
        doubts = _named(fit.independent, _GOOD_PART * fit.gain_over(fit.independent))
        return doubts or _named(fit)
    return _named(fit) if count <= len(fit.problem.fields) else []


def _named(fit: Fit, least_gain: float = 0.0) -> list[str]:
    """Return a message if some rival fits far better."""
    rivals = {}
    for name, variant in _variants(fit).items():
        layout = Hyperparameters(fit.model.varied(variant), fit.held)
        rivals[name] = Fit.best(layout, [fit.theta], _PRECISION)
    name = min(rivals, key=lambda name: rivals[name].cost)
    gain = fit.cost - rivals[name].cost
    if gain < max(_DECISIVE, least_gain) or gain < _DECISIVE * _overdispersion(rivals[name]):
        return []
    return [
        f"The data fit far better with {name} (by {gain:.0f} in log evidence), so the model may be "
        f"wrong; {SUSPECTS}."
    ]


def _variants(fit: Fit) -> dict[str, Variant]:
    problem = fit.problem
    variant = fit.model.variant
    times = problem.data.times
    variants = {f"{f:g} times the diffusivity": replace(variant, factor=f) for f in _FACTORS}
    for alpha in problem.model.alpha + np.array(_ORDER_STEPS):
        if 0 < alpha < 2 and (memory := problem.model.memory.with_leading_order(alpha)):
            variants[label_of(memory, digits=3)] = variant.at(problem.responses(times, memory))
    if len(times) == 2:
        name = f"the data at t = {times[0]:g} and {times[-1]:g} swapped"
        variants[name] = replace(variant, is_reversed=True)
    return variants


def _overdispersion(fit: Fit) -> float:
    """Return how much more the sizes of the modes scatter than the prior expects, at least 1.

    Fields of a few modes are unlikely under every model, and any rival gains that happens to expect
    less of the empty ones. A squared mean z², over its prior variance, has the expectation h, which
    is the share of that variance that the data remove, and the variance 2h². The likelihood's slope
    by the log variance is ``(h - z²) / 2``.
    """
    deviations = fit.layout.deviations(fit.theta)
    slopes = fit.model.misfit(deviations, fit.levels).by_variance
    fields = fit.model.fields
    squares = (fit.posterior.fitted_means / [deviations[field] for field in fields]) ** 2
    surprises = 2 * np.array([slopes[field] for field in fields])
    shares = (squares + surprises).clip(0)
    expected = 2 * (shares * shares.clip(max=1)).sum()
    return max(float((surprises**2).sum() / expected), 1.0) if expected else 1.0
