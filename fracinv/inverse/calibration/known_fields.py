"""With every field known, calibration is nonlinear least squares."""

from typing import Any, NamedTuple

import numpy as np

from fracinv.arrays import Floats
from fracinv.discretization.refinement import on_any_mesh, refined_space
from fracinv.forward.model import ForwardModel
from fracinv.inverse.calibration.family import Family, Values
from fracinv.inverse.calibration.landscape import Landscape, Point, Quadratic, Refit
from fracinv.inverse.known_response import KnownReadings, KnownResponse
from fracinv.inverse.problem import InverseProblem
from fracinv.measurements.noise import WhiteNoise

# The step of a difference, in a coordinate: large beside the error of a Krylov basis.
_STEP = 1e-3
# A noise below this share of the data's range is that of the arithmetic.
_LEAST_NOISE = 1e-9
# Halving h removes three quarters of an error of second order.
_RICHARDSON = 4 / 3


class Residuals(NamedTuple):
    """The ``(time, reading)`` residuals, NaN where there is none, and each time's noise."""

    values: Floats
    noise: Floats

    @property
    def scores(self) -> Floats:
        return np.nan_to_num(self.values / self.noise[:, None]).ravel()


def predicted(problem: InverseProblem) -> KnownReadings:
    responses = problem.responses(problem.data.times)
    return KnownResponse(problem, responses).readings(responses)


class KnownFieldsLandscape(Landscape):
    """The cost is ``Σ log σ + ½ Σ (r / σ)²``, with the noise's `levels` held or at their best."""

    is_cheap = True
    has_exact_slopes = True

    def __init__(
        self, family: Family, executor: Any, noise: WhiteNoise, levels: Floats | None = None
    ) -> None:
        super().__init__(family.axes, executor)
        self._family = family
        self._noise = noise
        self._levels = levels
        self._least = _LEAST_NOISE * (float(np.ptp(np.nan_to_num(family.data.values))) or 1.0)

    def misfit(self, u: Floats, near: Any, refit: Refit) -> tuple[float, Residuals]:
        problem = self._family.problem(self.axes.values(u))
        residuals = problem.values - predicted(problem).values
        counts = self._noise.totals(problem.counts)
        squares = self._noise.totals(np.nansum(self._noise.whiten(residuals) ** 2, axis=1))
        levels = np.sqrt(squares / counts) if self._levels is None else self._levels
        levels = levels.clip(self._least)
        cost = counts @ np.log(levels) + self._noise.log_determinant(problem.counts)
        cost += (squares / levels**2).sum() / 2
        return float(cost), Residuals(residuals, self._noise.deviations(levels))

    def jacobian(self, point: Point) -> Floats | None:
        """Return the ``(parameter, reading)`` slopes of the scores; ``None`` if both sides fail."""
        steps = np.diag(np.where(point.u + _STEP <= self.axes.upper, _STEP, -_STEP))
        beside = self.points(point.u + steps, point, "keep")
        slopes = []
        for axis, other in enumerate(beside):
            if other.cost == np.inf:
                other = self.point(point.u - steps[axis], point, "keep")
            if other.cost == np.inf or other.u[axis] == point.u[axis]:
                return None
            change = Residuals(other.state.values - point.state.values, point.state.noise)
            slopes.append(change.scores / (other.u - point.u)[axis])
        return np.array(slopes)

    def quadratic(self, point: Point, moves: Floats, refit: Refit) -> Quadratic | None:
        """Gauss and Newton's Hessian ``J Jᵀ`` needs one solve for each parameter."""
        jacobian = self.jacobian(point)
        if jacobian is None:
            return None
        precisions = self.axes.spreads**-2
        gradient = jacobian @ point.state.scores + precisions * point.u
        return Quadratic(gradient, jacobian @ jacobian.T + np.diag(precisions))


def mesh_error(family: Family, values: Values) -> Floats:
    """Return what the mesh lacks of the true ``(time, reading)`` values, from one refinement."""
    model = family.model(values)
    data = family.data
    known = family.known(values)
    space = model.space
    fine = refined_space(space)
    on_fine = {name: on_any_mesh(space, field) for name, field in known.items()}
    finer = ForwardModel(fine, model.memory, source_profile=model.source_profile)
    solution = finer.solve(data.times, **on_fine)
    observation = data.observation(space)
    coarse = observation(model.solve(data.times, **known))  # type: ignore[arg-type]
    if observation.is_identity:
        return _RICHARDSON * (fine.evaluate(solution, space.dof_points) - coarse)
    return _RICHARDSON * (data.observation(fine)(solution) - coarse)
