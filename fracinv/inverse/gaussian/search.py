"""The search for the most probable hyperparameters."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fracinv.arrays import Floats, Mask
from fracinv.inverse.gaussian.evidence import Evidence
from fracinv.inverse.gaussian.hyperparameters import Hyperparameters
from fracinv.inverse.gaussian.prior import Held
from fracinv.machine import one_blas_thread
from fracinv.measurements.whitening import Whitening

# The gain in log evidence that a final fit may leave.
PRECISE = 1e-3
# A descent that stops on a slope is started again, at most this often, for at most so many steps.
_MOST_DESCENTS = 5
_MOST_STEPS = 200
# The slope, per noticeable step and as a multiple of the precision, at which a descent has arrived.
_FLAT_SLOPE = 10.0
# A descent that stops with up to this many times that slope has arrived all the same.
_NEARLY_FLAT = 3.0


@dataclass(frozen=True, eq=False)
class Fit:
    """The most probable hyperparameters. `cost` is the negative log of their posterior."""

    evidence: Evidence
    hyperparameters: Hyperparameters
    theta: Floats
    cost: float
    converged: bool

    @property
    def levels(self) -> Floats:
        return self.hyperparameters.noise(self.theta)

    @property
    def noise(self) -> Floats:
        """The deviation of a typical reading at each time."""
        return self.evidence.noise.deviations(self.levels)

    @property
    def noise_of_readings(self) -> Floats:
        """The ``(time, reading)`` deviations."""
        deviations = self.evidence.noise.of_readings(self.levels)
        return np.broadcast_to(deviations, self.evidence.problem.values.shape)

    @cached_property
    def whitening(self) -> Whitening:
        """That of all the noise but its `levels`."""
        return Whitening(self.evidence.noise, self.evidence.problem.present)

    def precision(self, residuals: Floats) -> Floats:
        """Apply the noise's inverse covariance to ``(time, reading)`` values; 0 if unused."""
        levels = self.levels[self.evidence.noise.groups, None]
        return self.whitening.precision(residuals / levels) / levels

    @property
    def is_above_rounding(self) -> Mask:
        return self.noise > self.evidence.problem.rounding

    @property
    def deviations(self) -> Floats:
        return self.hyperparameters.deviations(self.theta, self.evidence.eigenvalues)


def cost_of(evidence: Evidence, layout: Hyperparameters, theta: Floats) -> tuple[float, Floats]:
    """Return the negative log posterior of θ, and its gradient."""
    eigenvalues = evidence.eigenvalues
    misfit = evidence.misfit(layout.deviations(theta, eigenvalues), layout.noise(theta))
    slope = layout.gradient(theta, eigenvalues, misfit.by_variance, misfit.by_noise)
    penalty, pull = layout.penalty(theta)
    return misfit.value + penalty, slope + pull


@one_blas_thread
def maximize(
    evidence: Evidence, held: Held, starts: Sequence[Floats] = (), precision: float = PRECISE
) -> Fit:
    """Descend from each start, by default a smooth and a rough guess, and keep the best."""
    layout = Hyperparameters(evidence.problem, evidence.guesses, held)
    starts = starts or layout.starts()[: 1 if evidence.is_costly else None]
    fits = [_descend(evidence, layout, start, precision) for start in starts]
    return min(fits, key=lambda fit: fit.cost)


def carried_over(fit: Fit, evidence: Evidence, levels: Floats, precision: float = PRECISE) -> Fit:
    """Fit another evidence of the same unknowns, from a fit's priors and some levels of noise."""
    held = fit.hyperparameters.held
    layout = Hyperparameters(evidence.problem, evidence.guesses, held)
    start = layout.taken_from(fit.hyperparameters, fit.theta, levels)
    return maximize(evidence, held, [start], precision)


def _descend(evidence: Evidence, layout: Hyperparameters, start: Floats, precision: float) -> Fit:
    """Run L-BFGS-B until it stands on level ground, or a fresh run gains less than `precision`.

    The optimiser's own verdict is not enough: it also stops, and reports success, when one poor
    step gains little.
    """
    from scipy.optimize import minimize

    theta = start.clip(layout.lower, layout.upper)
    free = layout.free
    if not free.any():
        return Fit(evidence, layout, theta, cost_of(evidence, layout, theta)[0], True)
    step = layout.step[free]
    lower = layout.lower[free] / step
    upper = layout.upper[free] / step

    def objective(x: Floats) -> tuple[float, Floats]:
        theta[free] = x * step
        value, gradient = cost_of(evidence, layout, theta)
        return value, gradient[free] * step

    options = {
        # The cost's size is about the number of readings, which says nothing of its changes.
        "ftol": 1e-3 * precision / layout.guesses.counts.sum(),
        "gtol": _FLAT_SLOPE * precision,
        "maxiter": _MOST_STEPS,
        "maxcor": 20,
    }
    bounds = np.column_stack([lower, upper])
    x = theta[free] / step
    cost = np.inf
    for _ in range(_MOST_DESCENTS):
        found = minimize(objective, x, jac=True, method="L-BFGS-B", bounds=bounds, options=options)
        x = found.x
        value, slope = objective(x)
        slope = x - (x - slope).clip(lower, upper)
        is_level = np.abs(slope).max() <= _NEARLY_FLAT * options["gtol"]
        stalled = cost - value < precision and found.nit < _MOST_STEPS
        cost = value
        if is_level or stalled:
            return Fit(evidence, layout, theta, cost, True)
    return Fit(evidence, layout, theta, cost, False)
