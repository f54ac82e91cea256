"""Learns the part of the mesh's error that all modes share."""

from dataclasses import replace

from fracinv.inverse.linear.fit import Fit

# The standard deviation of the drift's prior. Linear elements have drifts from -0.4 to 0.7.
DRIFT_SPREAD = 0.5
# The drift is walked in steps of this size, and no further than so many.
_STEP = 0.3
_MOST_STEPS = 4
LARGEST_DRIFT = _MOST_STEPS * _STEP
# The gain in log evidence that a fit on that walk may leave.
_PRECISION = 0.01


def with_learned_drift(fit: Fit) -> Fit:
    """Walk downhill from no drift, and end at the vertex of a parabola.

    Consistent mass matrices make every eigenvalue too large and lumped ones too small, by a share
    that grows with the eigenvalue. Modes that still oscillate show it as a drift of their phase.
    """
    if fit.held.mesh_error is not None or not fit.problem.has_modes:
        return fit.refit()
    fits: dict[float, Fit] = {} if fit.model.variant.drift else {0: fit}

    def cost(steps: float) -> float:
        return fits[steps].cost + (steps * _STEP / DRIFT_SPREAD) ** 2 / 2

    def try_out(steps: float) -> float:
        """Fit from the best so far, and return the best."""
        model = fit.model.varied(replace(fit.model.variant, drift=steps * _STEP))
        start = fits[min(fits, key=cost)] if fits else fit
        fits[steps] = start.refit(model, precision=_PRECISION)
        return min(fits, key=cost)

    best: float = 0
    while untried := [
        k for k in (best, best - 1, best + 1) if k not in fits and abs(k) <= _MOST_STEPS
    ]:
        best = try_out(untried[0])
    if abs(best) < _MOST_STEPS:
        left, middle, right = (cost(best + k) for k in (-1, 0, 1))
        if (curvature := left - 2 * middle + right) > 0:
            best = try_out(best + (left - right) / (2 * curvature))
    return fits[best].refit()
