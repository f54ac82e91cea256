"""Where the unknowns are iterated, the parameters are further columns of the same steps."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from fracinv.arrays import Floats
from fracinv.inverse.bayesian.solver import fitted, improved
from fracinv.inverse.calibration.family import ModelFamily
from fracinv.inverse.calibration.objective import Objective, Point, Refit
from fracinv.inverse.calibration.outcome import Found, Outcome
from fracinv.inverse.calibration.search import Optimum
from fracinv.inverse.evolved import Evolved
from fracinv.inverse.linear.fit import Fit
from fracinv.inverse.nonlinear import gauss_newton
from fracinv.inverse.run import Run, completed
from fracinv.inverse.unknowns.protocol import Unknown
from fracinv.inverse.unknowns.tangent import Tangent

# The step of a difference, in a coordinate.
_STEP = 1e-3


def with_iterated_unknowns(family: ModelFamily) -> Found:
    joint = _WithParameters(family).fitted(improved)
    objective = _Linearised(family, joint)
    u = objective.coordinates(objective.within_bounds())
    peak = Optimum(objective.point(u, None, "keep"), objective.hessian, joint.settled)
    outcome = Outcome(family.axes, objective, peak, peak.point.cost)
    fit = fitted(family.problem(outcome.values), family.options.held)
    return Found(family, outcome, objective, fit, outcome.log_evidence(joint.problem.counts.sum()))


class _Linearised(Objective):
    """The normal posterior of a fit whose `Tangent` holds the coordinates over their spreads."""

    def __init__(self, family: ModelFamily, fit: Fit) -> None:
        super().__init__(family.axes, None)
        self._fit = fit
        (self._place,) = (p for u, p in fit.posterior.places.items() if isinstance(u, Tangent))
        self._mean, root = fit.posterior.most_probable
        self._moves = (root[:, self._place] * self.axes.spreads).T @ root
        self._covariance = self.coordinates(self._moves)
        self.hessian = np.linalg.inv(self._covariance)

    def coordinates(self, rows: Floats) -> Floats:
        return rows[..., self._place] * self.axes.spreads

    def _given(self, u: Floats, is_given: Any) -> Floats:
        """Return the mean of all coefficients, given some of the coordinates."""
        gaps = (u - self.coordinates(self._mean))[is_given]
        pulls = np.linalg.solve(self._covariance[is_given][:, is_given], gaps)
        return np.asarray(self._mean + pulls @ self._moves[is_given])

    def within_bounds(self) -> Floats:
        free = self.coordinates(self._mean)
        allowed = free.clip(self.axes.lower, self.axes.upper)
        return self._given(allowed, allowed != free)

    def misfit(self, u: Floats, near: Any, refit: Refit) -> tuple[float, None]:
        """Undo the integral over the parameters, and their prior."""
        spreads = self.axes.spreads
        gaps = u - self.coordinates(self._mean)
        narrowing = np.linalg.slogdet(self.hessian * np.outer(spreads, spreads))[1]
        squares = gaps @ self.hessian @ gaps - ((u / spreads) ** 2).sum()
        return float((squares - narrowing) / 2 - self._fit.log_evidence), None

    def means(self, u: Floats, near: Point) -> dict[str, Floats]:
        posterior = self._fit.posterior
        row = self._given(u, slice(None))[None]
        pairs = posterior.recovered.items()
        return {n: np.nan_to_num(own.centre + posterior.summed(n, row)[0]) for n, own in pairs}


class _WithParameters(gauss_newton.GaussNewton):
    def __init__(self, family: ModelFamily) -> None:
        super().__init__(family.problem(family.guesses), family.options.held)
        self._family = family
        self._axes = family.axes

    def _coordinates(self, point: gauss_newton.Point) -> Floats:
        return point.get(Tangent.name, 0) * self._axes.spreads

    def _runs_at(self, u: Floats) -> list[Run]:
        values = self._axes.values(u.clip(self._axes.lower, self._axes.upper))
        return self._family.runs(values)

    def _runs(self, point: gauss_newton.Point) -> Sequence[Run]:
        return self._runs_at(self._coordinates(point))

    def _linearised(
        self,
        unknowns: list[Unknown],
        point: gauss_newton.Point,
        found: Mapping[str, Any],
        evolved: Evolved,
    ) -> list[Unknown]:
        u = self._coordinates(point)
        steps = np.where(u + _STEP <= self._axes.upper, _STEP, -_STEP)
        moved = (completed(self._runs_at(each), found) for each in u + np.diag(steps))
        beside = np.dstack([Evolved(self._problem, runs, evolved.times).readings for runs in moved])
        slopes = (beside - evolved.readings[:, :, None]) / steps * self._axes.spreads
        others = [each for each in unknowns if not isinstance(each, Tangent)]
        return [Tangent(self._problem, slopes), *others]

    def _target(self, fit: Fit) -> Floats:
        return _Linearised(self._family, fit).within_bounds()

    def _length(self, fit: Fit, step: gauss_newton.Point) -> float:
        return max(super()._length(fit, step), np.abs(self._coordinates(step)).max())
