"""Draws of the hyperparameters from their posterior, over which the error bars are averaged."""

from typing import NamedTuple

import numpy as np

from fracinv.arrays import Floats
from fracinv.inverse.linear.hyperparameters import Hyperparameters
from fracinv.machine import one_blas_thread

# The step, as a share of a noticeable one, of the differences that give the curvature.
_DIFFERENCE = 0.01
# A direction is taken to have at least this curvature per noticeable step.
_LEAST_CURVATURE = 0.01
# The share of its proposals that the walk aims to accept, and the draws that it discards.
_ACCEPTANCE = 0.3
_BURN_IN = 2


class Walk(NamedTuple):
    """The number of draws, and of the steps between them."""

    n_draws: int
    thinning: int


# For two coefficients from a few wells, the full walk finds the width of a band to a sixth, and the
# short one to a half. With a handful of sensors, rare draws may move it severalfold in either.
FULL_WALK = Walk(32, 25)
SHORT_WALK = Walk(12, 8)


def _cost(layout: Hyperparameters, theta: Floats) -> float:
    is_outside = (theta < layout.lower).any() or (theta > layout.upper).any()
    return np.inf if is_outside else layout.value(theta)


@one_blas_thread
def plausible(layout: Hyperparameters, theta: Floats, walk: Walk) -> list[Floats]:
    """Draw by a Metropolis walk whose steps are shaped by the posterior's curvature."""
    if not layout.free.any():
        return [theta]
    shape = _covariance_root(layout, theta)
    rng = np.random.default_rng(0)
    cost = _cost(layout, theta)
    stride = 2 / np.sqrt(len(shape))  # About the best for a normal posterior.
    draws = []
    for number in range(1, (walk.n_draws + _BURN_IN) * walk.thinning + 1):
        proposal = theta + stride * rng.standard_normal(len(shape)) @ shape
        proposed_cost = _cost(layout, proposal)
        accepted = proposed_cost - cost < rng.exponential()
        if accepted:
            theta = proposal
            cost = proposed_cost
        stride *= np.exp((accepted - _ACCEPTANCE) / np.sqrt(number + 10))
        if number % walk.thinning == 0:
            draws.append(theta)
    return draws[_BURN_IN:]


def _covariance_root(layout: Hyperparameters, theta: Floats) -> Floats:
    """Return ``(free entry, θ)`` moves whose covariance is the inverse of the cost's curvature."""
    moves = np.diag(layout.step)[layout.free]
    here = layout.cost(theta)[1]
    beside = [layout.cost(theta + _DIFFERENCE * move)[1] for move in moves]
    curvature = moves @ (np.array(beside) - here).T / _DIFFERENCE
    values, vectors = np.linalg.eigh((curvature + curvature.T) / 2)
    return np.asarray((vectors / np.sqrt(values.clip(_LEAST_CURVATURE))).T @ moves)
