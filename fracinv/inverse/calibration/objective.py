"""The negative log posterior of the parameters, as the search sees it."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Iterable
from dataclasses import dataclass
from functools import partial
from itertools import combinations
from typing import Any, Literal, Self

import numpy as np

from fracinv.arrays import Floats
from fracinv.errors import collected_warnings
from fracinv.inverse.calibration.family import REFUSALS
from fracinv.inverse.calibration.parameter import Axes
from fracinv.machine import one_blas_thread
from fracinv.parallel import mapped
from fracinv.progress import report, report_progress

# What becomes of a neighbour's hyperparameters: they are kept, fitted from there, or also anew.
# At a glance they are fitted anew, and only roughly.
Refit = Literal["keep", "near", "afresh", "glance"]

# A stencil with a refused point shrinks by this factor, at most so often.
_SHRINK = 0.2
_MOST_SHRINKS = 5


@dataclass(frozen=True, eq=False)
class Point:
    """Coordinates with their cost, infinite if the model refuses them, and what was found there."""

    u: Floats
    cost: float
    state: Any = None


@dataclass(frozen=True, eq=False)
class Quadratic:
    """The cost's gradient and Hessian at a point."""

    gradient: Floats
    hessian: Floats


class Objective(ABC):
    """Costs over the `axes`. `tried` keeps every point whose hyperparameters were fitted."""

    # Whether a point costs little more than a fit of the hyperparameters.
    is_cheap = False
    # Whether `quadratic` is right whatever the moves that it is given.
    has_exact_slopes = False
    # Whether the cost includes the axes' `remoteness`, which keeps a search off endless plateaus.
    is_pulled = False

    def __init__(self, axes: Axes, executor: Any) -> None:
        self.axes = axes
        self.tried: list[Point] = []
        self._executor = executor
        self._count = 0

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_executor": None, "tried": []}

    def _with(self, **changes: Any) -> Self:
        other = copy.copy(self)
        vars(other).update(vars(self), **changes)
        return other

    def without_pull(self) -> Self:
        return self._with(is_pulled=False)

    def without_priors(self) -> Self:
        return self._with(axes=self.axes.loosened(), tried=[])

    @abstractmethod
    def misfit(self, u: Floats, near: Any, refit: Refit) -> tuple[float, Any]:
        """Return the negative log evidence and a state, given the state of a point nearby."""

    def means(self, u: Floats, near: Point) -> dict[str, Floats]:
        """Return the posterior mean of each unknown at some coordinates."""
        return {}

    def _point(self, near: Any, refit: Refit, u: Floats) -> Point:
        with one_blas_thread, collected_warnings(), np.errstate(all="ignore"):
            try:
                misfit, state = self.misfit(u, near, refit)
            except REFUSALS:
                return Point(u, np.inf)
        cost = misfit + float(((u / self.axes.spreads) ** 2).sum()) / 2
        cost += self.is_pulled * self.axes.remoteness(u)
        return Point(u, cost, state) if np.isfinite(cost) else Point(u, np.inf)

    def _quiet_point(self, near: Any, refit: Refit, u: Floats) -> Point:
        with report_progress(lambda *_: None):
            return self._point(near, refit, u)

    def points(self, places: Iterable[Floats], near: Point | None, refit: Refit) -> list[Point]:
        evaluate = self._point if self._executor is None else self._quiet_point
        state = None if near is None else near.state
        inside = [u.clip(self.axes.lower, self.axes.upper) for u in places]
        points = mapped(self._executor, partial(evaluate, state, refit), inside)
        if refit != "keep":
            self.tried += [Point(each.u, each.cost) for each in points if each.cost < np.inf]
        self._count += len(points)
        report("calibrating", self._count)
        return points

    def point(self, u: Floats, near: Point | None, refit: Refit) -> Point:
        return self.points([u], near, refit)[0]

    def quadratic(self, point: Point, moves: Floats, refit: Refit) -> Quadratic | None:
        """Take differences along the rows of `moves`. ``None`` if all around is refused.

        With the hyperparameters kept the gradient is still that of the best fit, since they are at
        their optimum. The Hessian is then too large.
        """
        for _ in range(_MOST_SHRINKS):
            reach = np.sort(np.abs(moves), axis=0)[-2:].sum(axis=0)
            room = (self.axes.upper - self.axes.lower) / 2
            if (reach <= room).all():
                centre = point.u.clip(self.axes.lower + reach, self.axes.upper - reach)
                found = self._differences(point, centre, moves, refit)
                if found is not None:
                    return found
            moves = _SHRINK * moves
        return None

    def _differences(
        self, point: Point, centre: Floats, moves: Floats, refit: Refit
    ) -> Quadratic | None:
        count = len(moves)
        pairs = list(combinations(range(count), 2))
        places = [*(centre + moves), *(centre - moves)]
        places += [centre + moves[i] + moves[j] for i, j in pairs]
        if (centre != point.u).any():
            places.append(centre)
        costs = np.array([each.cost for each in self.points(places, point, refit)])
        if not np.isfinite(costs).all():
            return None
        ahead, behind, corners, moved = np.split(costs, np.cumsum([count, count, len(pairs)]))
        middle = moved[0] if len(moved) else point.cost
        bends = np.diag(ahead + behind - 2 * middle)
        for (i, j), corner in zip(pairs, corners, strict=True):
            bends[i, j] = bends[j, i] = corner - ahead[i] - ahead[j] + middle
        inverse = np.linalg.inv(moves)
        hessian = inverse @ bends @ inverse.T
        return Quadratic(inverse @ (ahead - behind) / 2 + hessian @ (point.u - centre), hessian)
