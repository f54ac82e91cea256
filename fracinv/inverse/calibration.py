"""The search along one scalar of the model: its order, its mesh's drift, or a factor on it."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from fracinv.arrays import Floats
from fracinv.inverse.gaussian.evidence import Evidence
from fracinv.inverse.gaussian.hyperparameters import Hyperparameters
from fracinv.inverse.gaussian.prior import Held
from fracinv.inverse.gaussian.search import Fit, maximize
from fracinv.inverse.variant import Variant

# The gain in log evidence that a fit may leave, along a search and in a first look.
FINE = 0.01
ROUGH = 0.03
# The standard deviation of the drift's prior. Linear elements have drifts from -0.4 to 0.7.
_DRIFT_SPREAD = 0.5
# The drift is walked in steps of this size, and no further than so many.
_DRIFT_STEP = 0.3
_MOST_DRIFT_STEPS = 4
# A spread is measured where the log evidence has fallen by about 2, that is, within these limits.
_USEFUL_FALL = (1.0, 4.0)
_MOST_PROBES = 8


class ScalarSearch:
    """The cost of each value of a scalar, with the hyperparameters fitted anew from a neighbour's.

    `vary` returns the model for a value. With `drifting`, the drift is learned at each value too.
    `fits` and `costs` hold the best that was found at each value.
    """

    def __init__(
        self,
        evidence: Evidence,
        held: Held,
        vary: Callable[[float], Variant],
        *,
        start: Floats | None = None,
        spread: float = np.inf,
        drifting: bool = False,
    ) -> None:
        self._evidence = evidence
        self._held = held
        self._vary = vary
        self._start = start
        self._spread = spread
        self._drifting = drifting
        self.fits: dict[float, Fit] = {}
        self.costs: dict[float, float] = {}

    @property
    def best(self) -> float:
        return min(self.costs, key=self.costs.__getitem__)

    def record(self, value: float, fit: Fit, cost: float) -> None:
        """Keep a fit, unless a better one is known. The scalar's own normal prior is added."""
        total = cost + (value / self._spread) ** 2 / 2
        if total < self.costs.get(value, np.inf):
            self.fits[value] = fit
            self.costs[value] = total

    def cost(self, value: float, precision: float = FINE, *, afresh: bool = False) -> float:
        """Fit at a value. `afresh` also starts anew, since a poor neighbour may be a trap."""
        neighbours = sorted(self.costs, key=lambda other: abs(other - value))[:2]
        starts = [] if self._start is None else [self._start]
        if neighbours:
            starts = [self.fits[min(neighbours, key=self.costs.__getitem__)].theta]
        evidence = self._evidence.varied(self._vary(value))
        if afresh:
            starts.append(Hyperparameters(evidence.problem, evidence.guesses, self._held).start)
        fit = maximize(evidence, self._held, starts, precision)
        self.record(value, *(with_learned_drift(fit) if self._drifting else (fit, fit.cost)))
        return self.costs[value]

    def fit(self, value: float, precision: float = FINE) -> Fit:
        self.cost(value, precision)
        return self.fits[value]

    def dips(self, grid: Floats) -> list[int]:
        """Return the indices of the local minima on a grid that was tried, from the lowest up."""
        costs = np.array([np.inf, *(self.costs[value] for value in grid), np.inf])
        dips = np.flatnonzero((costs[1:-1] <= costs[:-2]) & (costs[1:-1] < costs[2:]))
        return list(dips[np.argsort(costs[dips + 1])])

    def peak(self, window: tuple[float, float], tolerance: float) -> float:
        """Return the best value in a window, by Brent's method, which always ends."""
        from scipy.optimize import minimize_scalar

        return float(minimize_scalar(self.cost, bounds=window, options={"xatol": tolerance}).x)

    def walk(self, step: float, most: int) -> None:
        """Go downhill from zero in at most so many steps, and try the vertex of a parabola."""
        centre = 0
        while abs(centre) < most:
            for side in (centre - 1, centre + 1):
                if side * step not in self.costs and self.best == centre * step:
                    self.cost(side * step)
            if self.best == centre * step:
                left, middle, right = (self.costs[(centre + k) * step] for k in (-1, 0, 1))
                curvature = left - 2 * middle + right
                if curvature > 0:
                    self.cost((centre + (left - right) / (2 * curvature)) * step)
                return
            centre = round(self.best / step)

    def deviation(self, peak: float, bounds: tuple[float, float], guess: float) -> float:
        """Return half the distance at which the log evidence has fallen by 2, on its wider side.

        Where it does not fall so far within the bounds, that is half the distance to the further.
        """
        low, high = bounds
        base = self.costs[peak]
        near = 0.0
        far = max(peak - low, high - peak)
        distance = min(guess, far)
        for _ in range(_MOST_PROBES):
            sides = [side for side in (peak - distance, peak + distance) if low <= side <= high]
            fall = min((self.cost(side) - base for side in sides), default=0.0)
            if _USEFUL_FALL[0] < fall < _USEFUL_FALL[1]:
                return float(distance / np.sqrt(2 * fall))
            if fall > _USEFUL_FALL[0]:
                far = distance
            else:
                near = distance
            by_parabola = distance * np.sqrt(2 / max(fall, 0.05))
            distance = by_parabola if near < by_parabola < far else (near + far) / 2
        return float(far / 2)


def search_from(fit: Fit, vary: Callable[[float], Variant], spread: float = np.inf) -> ScalarSearch:
    """Begin a search with the evidence and the hyperparameters of a fit."""
    held = fit.hyperparameters.held
    return ScalarSearch(fit.evidence, held, vary, start=fit.theta, spread=spread)


def with_learned_drift(fit: Fit) -> tuple[Fit, float]:
    """Learn the part of the mesh's error that all modes share; return the fit and its whole cost.

    Consistent mass matrices make every eigenvalue too large and lumped ones too small, by a share
    that grows with the eigenvalue. Modes that still oscillate show it as a drift of their phase.
    """
    if fit.hyperparameters.held.mesh_error is not None:
        return fit, fit.cost
    variant = fit.evidence.variant
    search = search_from(fit, lambda drift: replace(variant, drift=drift), _DRIFT_SPREAD)
    search.record(0.0, fit, fit.cost)
    search.walk(_DRIFT_STEP, _MOST_DRIFT_STEPS)
    return search.fits[search.best], search.costs[search.best]
