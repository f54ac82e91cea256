"""The marginal likelihood of some data, and the search for its best hyperparameters."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from fracinv.arrays import Floats
from fracinv.discretization.base import Discretization, system_of
from fracinv.inverse.gaussian.prior import PIVOT, Fixed, Hyperparameters, Units
from fracinv.machine import one_blas_thread
from fracinv.spectral.protocol import SpectralFunction


class Evidence(ABC):
    """Data that are linear in independent modal coefficients, plus noise in a few groups."""

    eigenvalues: Floats
    units: Units

    @abstractmethod
    def misfit(self, deviations: Floats, noise: Floats) -> tuple[float, Floats, Floats]:
        """Return the negative log likelihood, and its slopes by log variances and log noise."""


def mesh_error_of(kernels: SpectralFunction, eigenvalues: Floats, space: Discretization) -> Floats:
    """Return how the responses would change if each eigenvalue were off by the mesh's error."""
    moved = eigenvalues * (1 - system_of(space).eigenvalue_error(eigenvalues))
    return np.asarray(kernels(moved) - kernels(eigenvalues))


def guessed_priors(eigenvalues: Floats, design: Floats, energy: float) -> tuple[float, Floats]:
    """Return a low eigenvalue, and log variances with which each field could explain the energy."""
    positive = eigenvalues[eigenvalues > 0]
    low = float(positive[min(1, len(positive) - 1)]) if len(positive) else 1.0
    decay = ((eigenvalues + low) / ((PIVOT + 1) * low)) ** -2.5
    reach = decay @ (design**2).sum(axis=1)
    return low, np.log(energy) - np.log(reach.clip(1e-300))


@dataclass(frozen=True)
class Fit:
    """The most probable hyperparameters. `cost` is the negative log of their posterior."""

    evidence: Evidence
    hyperparameters: Hyperparameters
    theta: Floats
    cost: float

    @property
    def noise(self) -> Floats:
        return self.hyperparameters.noise(self.theta)


def _cost(evidence: Evidence, layout: Hyperparameters, theta: Floats) -> tuple[float, Floats]:
    eigenvalues = evidence.eigenvalues
    value, *parts = evidence.misfit(layout.deviations(theta, eigenvalues), layout.noise(theta))
    penalty, pull = layout.penalty(theta)
    return value + penalty, layout.gradient(theta, eigenvalues, *parts) + pull


@one_blas_thread
def maximize(
    evidence: Evidence, layout: Hyperparameters, starts: Sequence[Floats], precision: float = 1e-3
) -> Fit:
    """Climb from each start until a step gains less than `precision`, and keep the best."""
    from scipy.optimize import minimize

    free = layout.free
    step = layout.step[layout.free]
    fits = []
    for start in starts:
        theta = start.clip(layout.lower, layout.upper)

        def objective(x: Floats, theta: Floats = theta) -> tuple[float, Floats]:
            theta[free] = x * step
            value, gradient = _cost(evidence, layout, theta)
            return value, gradient[free] * step

        x = theta[free] / step
        bounds = np.column_stack([layout.lower, layout.upper])[free]
        if free.any():
            # The cost's size is about the number of readings, which says nothing of its changes.
            options = {
                "ftol": 1e-3 * precision / evidence.units.counts.sum(),
                "gtol": 10 * precision,
            }
            x = minimize(
                objective, x, jac=True, method="L-BFGS-B", bounds=bounds / step[:, None],
                options=options | {"maxiter": 200, "maxcor": 20},
            ).x  # fmt: skip
        fits.append(Fit(evidence, layout, theta, objective(x)[0]))
    return min(fits, key=lambda fit: fit.cost)


def fitted(evidence: Evidence, unknowns: tuple[str, ...], fixed: Fixed, *, insist: bool) -> Fit:
    """Fit what is not fixed. Unless `insist`, a stated noise that the data refute gives way."""
    if insist and fixed.noise is not None:
        layout = Hyperparameters(evidence.units, unknowns, fixed)
        return maximize(evidence, layout, layout.starts())
    layout = Hyperparameters(evidence.units, unknowns, replace(fixed, noise=None))
    learned = maximize(evidence, layout, layout.starts())
    if fixed.noise is None:
        return learned
    stated = maximize(evidence, Hyperparameters(evidence.units, unknowns, fixed), [learned.theta])
    refuted = stated.cost - learned.cost > 10 + len(fixed.noise)
    return learned if refuted and (learned.noise > 1.1 * stated.noise).any() else stated


@one_blas_thread
def plausible(fit: Fit, count: int, thinning: int) -> list[Floats]:
    """Draw hyperparameters from their posterior, by a random walk shaped by its curvature."""
    evidence = fit.evidence
    layout = fit.hyperparameters
    rng = np.random.default_rng(0)
    if not layout.free.any():
        return [fit.theta]
    moves = np.diag(layout.step)[layout.free]
    slope = _cost(evidence, layout, fit.theta)[1]
    bends = [(_cost(evidence, layout, fit.theta + 0.01 * move)[1] - slope) / 0.01 for move in moves]
    curvature = moves @ np.array(bends).T
    values, vectors = np.linalg.eigh((curvature + curvature.T) / 2)
    shape = (vectors / np.sqrt(values.clip(0.01))).T @ moves
    theta = fit.theta
    cost = fit.cost
    draws = []
    stride = 2 / np.sqrt(len(moves))
    for number in range(1, (count + 2) * thinning + 1):
        proposal = theta + stride * rng.standard_normal(len(moves)) @ shape
        inside = ((proposal >= layout.lower) & (proposal <= layout.upper)).all()
        new_cost = _cost(evidence, layout, proposal)[0] if inside else np.inf
        if accepted := new_cost - cost < rng.exponential():
            theta = proposal
            cost = new_cost
        stride *= np.exp((accepted - 0.3) / np.sqrt(number + 10))
        if number % thinning == 0:
            draws.append(theta)
    return draws[2:]
