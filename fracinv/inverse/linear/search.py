"""The search for the most probable hyperparameters."""

import numpy as np

from fracinv.arrays import Floats
from fracinv.inverse.linear.hyperparameters import Hyperparameters
from fracinv.machine import one_blas_thread

# The gain in log evidence that a final fit may leave.
PRECISE = 1e-3
# A descent that stops on a slope is started again, at most this often, for at most so many steps.
_MOST_DESCENTS = 5
_MOST_STEPS = 200
# The slope, per noticeable step and as a multiple of the precision, at which a descent has arrived.
_FLAT_SLOPE = 10.0
# A descent that stops with up to this many times that slope has arrived all the same.
_NEARLY_FLAT = 3.0


@one_blas_thread
def descended(
    layout: Hyperparameters, start: Floats, precision: float
) -> tuple[Floats, float, bool]:
    """Run L-BFGS-B until it stands on level ground, or a fresh run gains less than `precision`.

    Returns θ, its cost, and whether it has arrived. The optimiser's own verdict is not enough: it
    also stops, and reports success, when one poor step gains little.
    """
    from scipy.optimize import minimize

    theta = start.clip(layout.lower, layout.upper)
    free = layout.free
    if not free.any():
        return theta, layout.value(theta), True
    step = layout.step[free]
    lower = layout.lower[free] / step
    upper = layout.upper[free] / step

    def objective(x: Floats) -> tuple[float, Floats]:
        theta[free] = x * step
        value, gradient = layout.cost(theta)
        return value, gradient[free] * step

    options = {
        # The cost's size is about the number of readings, which says nothing of its changes.
        "ftol": 1e-3 * precision / layout.model.guesses.counts.sum(),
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
            return theta, cost, True
    return theta, cost, False
