"""Learns the part of the discretization error that all modes share.

Consistent mass matrices make every eigenvalue too large and lumped ones too small, by a share that
grows with the eigenvalue. Modes that still oscillate show it as a drift of their phase.
"""

from dataclasses import replace

import numpy as np

from fracinv.inverse.gaussian.evidence import Fit, maximize
from fracinv.inverse.gaussian.modal import ModalEvidence

# The standard deviation of the bias's prior. Linear elements have biases from -0.4 to 0.7.
_SPREAD = 0.5
_STEP = 0.3


def with_learned_bias(fit: Fit) -> Fit:
    """Walk downhill from no bias, and finish at the vertex of a parabola."""
    evidence = fit.evidence
    if not isinstance(evidence, ModalEvidence) or fit.hyperparameters.fixed.mesh_error is not None:
        return fit
    fits = {0: fit}

    def best() -> int:
        return min(fits, key=lambda steps: fits[steps].cost)

    def tried(steps: float) -> Fit:
        bias = _STEP * steps
        start = fits[best()].theta
        found = maximize(evidence.biased(bias), fit.hyperparameters, [start], 0.01)
        return replace(found, cost=found.cost + (bias / _SPREAD) ** 2 / 2)

    while untried := [k for k in (best() - 1, best() + 1) if k not in fits and abs(k) <= 4]:
        fits[untried[0]] = tried(untried[0])
    if abs(centre := best()) == 4:
        return fits[centre]
    left, middle, right = (fits[centre + k].cost for k in (-1, 0, 1))
    offset = (left - right) / (2 * np.maximum(left - 2 * middle + right, 1e-9))
    return min(fits[centre], tried(centre + offset), key=lambda each: each.cost)
