"""Tries a few other models. One that fits far better shows the given one to be wrong."""

from dataclasses import replace

import numpy as np

from fracinv.forward.memory import label_of
from fracinv.inverse.gaussian.algorithms import comparable_cost, posterior_of
from fracinv.inverse.gaussian.inference import Inference
from fracinv.inverse.gaussian.search import Fit
from fracinv.inverse.gaussian.variants import refitted
from fracinv.inverse.noise.doubts import SUSPECTS
from fracinv.inverse.time_basis import FEW_TIMES
from fracinv.inverse.variant import Variant

# The rival models: other orders, factors on the diffusivity, and swaps of the first few times.
_ORDER_STEPS = (-0.15, 0.15)
_FACTORS = (0.5, 0.75, 1.3, 2.0)
_MOST_SWAPS = 3
# A rival is only roughly right, so it need explain no more than this of what a correlation does.
_GOOD_PART = 0.15
# Where fits are slow, only so many rivals get one.
_PROMISING_RIVALS = 3
# The gain in log evidence from which a rival is preferred, and the precision of its fit. By
# Markov's inequality, a right model loses that much to one rival with a chance below 5e-5.
_DECISIVE = 10.0
RIVAL_PRECISION = 0.5


def _rival_fits(fit: Fit) -> dict[str, Fit]:
    """Fit a few other models, by their names."""
    problem = fit.evidence.problem
    variant = fit.evidence.variant
    times = problem.data.times

    rivals = {}
    n_swaps = 0 if problem.owners.any() else min(len(times) - 1, _MOST_SWAPS)
    for first in range(n_swaps):
        name = f"the data at t = {times[first]:g} and {times[first + 1]:g} swapped"
        rivals[name] = replace(variant, swapped=first)
    for alpha in problem.model.alpha + np.array(_ORDER_STEPS):
        if 0 < alpha < 2 and (memory := problem.model.memory.with_leading_order(alpha)):
            responses = problem.responses(times, memory)
            rivals[label_of(memory, digits=3)] = replace(variant, responses=responses)
    for factor in _FACTORS:
        rivals[f"{factor:g} times the diffusivity"] = replace(variant, factor=factor)
    if fit.evidence.is_slow or fit.evidence.is_costly:
        rivals = {name: rivals[name] for name in _most_promising(fit, rivals)}
    return {name: refitted(fit, rival, RIVAL_PRECISION) for name, rival in rivals.items()}


def _most_promising(fit: Fit, rivals: dict[str, Variant]) -> list[str]:
    """Return the rivals that do best with this fit's hyperparameters."""

    def cost(name: str) -> float:
        return fit.evidence.varied(rivals[name]).value(fit.deviations, fit.levels)

    return sorted(rivals, key=cost)[: 1 if fit.evidence.is_costly else _PROMISING_RIVALS]


def _overdispersion(fit: Fit) -> float:
    """Return how much more the sizes of the modes scatter than the prior expects, at least 1.

    A coefficient's squared mean z², over its prior variance, has the expectation h, the share of
    that variance which the data remove, and the variance 2h². The likelihood's slope by the log of
    the prior variance is ``(h - z²) / 2``.
    """
    means = posterior_of(fit).moments()[0]
    squares = (means / fit.deviations[: len(means)]) ** 2
    surprises = 2 * fit.evidence.misfit(fit.deviations, fit.levels).by_variance[: len(means)]
    shares = (squares + surprises).clip(0)
    expected = 2 * (shares * shares.clip(max=1)).sum()
    return max(float((surprises**2).sum() / expected), 1.0) if expected else 1.0


def better_rival(inference: Inference) -> str | None:
    """With few times any model may fit, but a wrong one needs unlikely fields.

    Fields made of a few modes are unlikely under every model, and then any rival gains that
    happens to expect less of the empty ones. So the gain is taken as a quasi-likelihood's.
    """
    fit = inference.posterior.fit
    if len(fit.evidence.problem.data.times) > FEW_TIMES:
        return None
    if inference.independent is None:
        return _rival_of(fit)
    # The correlation may be a wrong model's residual, which a rival does not need.
    gain = comparable_cost(inference.independent) - comparable_cost(fit)
    return _rival_of(inference.independent, at_least=_GOOD_PART * gain) or _rival_of(fit)


def _rival_of(fit: Fit, at_least: float = 0.0) -> str | None:
    name, rival = min(_rival_fits(fit).items(), key=lambda item: item[1].cost)
    gain = fit.cost - rival.cost
    if gain < max(_DECISIVE, at_least) or gain < _DECISIVE * _overdispersion(rival):
        return None
    return (
        f"The data fit far better with {name} (by {gain:.0f} in log evidence), so the model may be "
        f"wrong; {SUSPECTS}."
    )
