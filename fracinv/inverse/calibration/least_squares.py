"""With every field known, calibration is nonlinear least squares."""

from typing import Any, NamedTuple

import numpy as np

from fracinv.arrays import Floats
from fracinv.inverse.calibration.family import ModelFamily
from fracinv.inverse.calibration.objective import Objective, Point, Quadratic, Refit
from fracinv.inverse.known_response import KnownReadings, KnownResponse
from fracinv.inverse.problem import Problem
from fracinv.measurements.noise import Noise
from fracinv.measurements.whitening import Whitening

# The step of a difference, in a coordinate: large beside the error of a Krylov basis.
_STEP = 1e-3
# A noise below this share of the data's range is that of the arithmetic.
_LEAST_NOISE = 1e-9


class Residuals(NamedTuple):
    """The ``(time, reading)`` residuals, NaN where there is none, and the levels of the noise."""

    values: Floats
    levels: Floats


def predicted(problem: Problem) -> KnownReadings:
    responses = problem.responses(problem.data.times)
    return KnownResponse(problem, responses).readings(responses)


class LeastSquares(Objective):
    """The cost is ``Σ log σ + ½ Σ (r / σ)²``, with the noise's `levels` held or at their best."""

    is_cheap = True
    has_exact_slopes = True

    def __init__(self, family: ModelFamily, noise: Noise, levels: Floats | None = None) -> None:
        super().__init__(family.axes, family.executor)
        self._family = family
        self.noise = noise
        self._levels = levels
        self.whitening = Whitening(noise, family.problem(family.guesses).present)
        self._least = _LEAST_NOISE * (float(np.ptp(np.nan_to_num(family.data.values))) or 1.0)

    def _scores(self, values: Floats, levels: Floats) -> Floats:
        """Return ``(time, reading)`` values as a vector whose noise is standard."""
        return np.asarray(self.whitening.flat(values) / levels[self.whitening.groups])

    def misfit(self, u: Floats, near: Any, refit: Refit) -> tuple[float, Residuals]:
        problem = self._family.problem(self.axes.values(u))
        residuals = problem.values - predicted(problem).values
        counts = self.noise.totals(problem.counts)
        squares = np.bincount(self.whitening.groups, self.whitening.flat(residuals) ** 2)
        levels = np.sqrt(squares / counts) if self._levels is None else self._levels
        levels = levels.clip(self._least)
        cost = counts @ np.log(levels) + self.whitening.log_determinant
        cost += (squares / levels**2).sum() / 2
        return float(cost), Residuals(residuals, levels)

    def slopes(self, point: Point) -> Floats | None:
        """Return the residuals' ``(parameter, time, reading)`` slopes, if the model allows."""
        steps = np.diag(np.where(point.u + _STEP <= self.axes.upper, _STEP, -_STEP))
        beside = self.points(point.u + steps, point, "keep")
        slopes = []
        for axis, other in enumerate(beside):
            if other.cost == np.inf:
                other = self.point(point.u - steps[axis], point, "keep")
            if other.cost == np.inf or other.u[axis] == point.u[axis]:
                return None
            slopes.append((other.state.values - point.state.values) / (other.u - point.u)[axis])
        return np.array(slopes)

    def quadratic(self, point: Point, moves: Floats, refit: Refit) -> Quadratic | None:
        """Gauss and Newton's Hessian ``J Jᵀ`` needs one solve for each parameter."""
        if (slopes := self.slopes(point)) is None:
            return None
        jacobian = np.array([self._scores(slope, point.state.levels) for slope in slopes])
        precisions = self.axes.spreads**-2
        gradient = jacobian @ self._scores(*point.state) + precisions * point.u
        return Quadratic(gradient, jacobian @ jacobian.T + np.diag(precisions))
