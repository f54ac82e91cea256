"""Draws of the hyperparameters from their posterior, over which the error bars are averaged."""

import numpy as np

from fracinv.arrays import Floats
from fracinv.inverse.gaussian.search import Fit, cost_of
from fracinv.machine import one_blas_thread

# The step, as a share of a noticeable one, of the differences that give the curvature.
_DIFFERENCE = 0.01
# A direction is taken to have at least this curvature per noticeable step.
_LEAST_CURVATURE = 0.01
# The share of its proposals that the walk aims to accept, and the draws that it discards.
_ACCEPTANCE = 0.3
_BURN_IN = 2


def _cost(fit: Fit, theta: Floats) -> float:
    layout = fit.hyperparameters
    if (theta < layout.lower).any() or (theta > layout.upper).any():
        return np.inf
    deviations = layout.deviations(theta, fit.evidence.eigenvalues)
    return fit.evidence.value(deviations, layout.noise(theta)) + layout.penalty(theta)[0]


@one_blas_thread
def plausible(fit: Fit, count: int, thinning: int) -> list[Floats]:
    """Draw by a Metropolis walk whose steps are shaped by the posterior's curvature."""
    if not fit.hyperparameters.free.any():
        return [fit.theta]
    shape = _covariance_root(fit)
    rng = np.random.default_rng(0)
    theta = fit.theta
    cost = _cost(fit, theta)
    stride = 2 / np.sqrt(len(shape))  # About the best for a normal posterior.
    draws = []
    for number in range(1, (count + _BURN_IN) * thinning + 1):
        proposal = theta + stride * rng.standard_normal(len(shape)) @ shape
        proposed_cost = _cost(fit, proposal)
        accepted = proposed_cost - cost < rng.exponential()
        if accepted:
            theta = proposal
            cost = proposed_cost
        stride *= np.exp((accepted - _ACCEPTANCE) / np.sqrt(number + 10))
        if number % thinning == 0:
            draws.append(theta)
    return draws[_BURN_IN:]


def _covariance_root(fit: Fit) -> Floats:
    """Return ``(free entry, θ)`` moves whose covariance is the inverse of the cost's curvature."""
    layout = fit.hyperparameters
    moves = np.diag(layout.step)[layout.free]
    here = cost_of(fit.evidence, layout, fit.theta)[1]
    beside = [cost_of(fit.evidence, layout, fit.theta + _DIFFERENCE * move)[1] for move in moves]
    curvature = moves @ (np.array(beside) - here).T / _DIFFERENCE
    values, vectors = np.linalg.eigh((curvature + curvature.T) / 2)
    return np.asarray((vectors / np.sqrt(values.clip(_LEAST_CURVATURE))).T @ moves)
