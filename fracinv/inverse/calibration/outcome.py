"""What a search has found, and the doubts about it."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from fracinv.arrays import Floats
from fracinv.errors import listing
from fracinv.inverse.calibration.family import ModelFamily
from fracinv.inverse.calibration.objective import Objective
from fracinv.inverse.calibration.parameter import Axes
from fracinv.inverse.calibration.search import Optimum
from fracinv.inverse.linear.fit import Fit

# Another peak whose log evidence is within this of the best is a rival.
_RIVAL = 5.0
# The data do not determine a combination if they leave this share of its prior's variance, or a
# deviation of this many units, which for a positive parameter is a factor of 2.
_LEFT_OF_PRIOR = 0.5
_VAGUE = 0.7
_WIDEST = np.log(10)
# A parameter with this share of such a combination belongs to it.
_MEMBER = 0.25
# A right guess lies this many of its std away once in two thousand times.
_IN_CONFLICT = 3.5
# A coordinate this near a bound lies on it.
_ON_THE_BOUND = 1e-3


@dataclass(frozen=True, eq=False)
class Outcome:
    """The best `peak` of an `objective`, whose first coordinates are the user's `axes`.

    `others` pairs the coordinates of the other peaks with how much more they cost. `bias` is how
    far the mesh may have moved the peak, where the objective does not allow for that itself.
    """

    axes: Axes
    objective: Objective
    peak: Optimum
    cost: float
    others: tuple[tuple[Floats, float], ...] = ()
    bias: Floats | None = None

    @property
    def u(self) -> Floats:
        return self.peak.point.u[: len(self.axes)]

    @property
    def values(self) -> dict[str, float]:
        return self.axes.values(self.u)

    @cached_property
    def _covariance_by_the_data(self) -> Floats:
        return self.peak.covariance[: len(self.axes), : len(self.axes)]

    @property
    def covariance(self) -> Floats:
        """That of the coordinates, with the mesh's error."""
        bias = np.zeros(len(self.axes)) if self.bias is None else self.bias
        count = len(self.axes)
        return np.asarray(np.linalg.inv(self._within_bounds)[:count, :count] + np.outer(bias, bias))

    @cached_property
    def _within_bounds(self) -> Floats:
        """The Hessian, but no coordinate varies more than one that is even between its bounds."""
        axes = self.objective.axes
        variances = np.diag(self.peak.covariance)
        lacking = 12 / (axes.upper - axes.lower) ** 2 - 1 / variances
        return np.asarray(self.peak.hessian + np.diag(lacking.clip(0)))

    @property
    def deviations(self) -> dict[str, float]:
        spreads = np.sqrt(np.diag(self.covariance))
        # Two of them reach as far upwards as two in the logarithm do, unless that says nothing.
        is_skewed = [axis.unit is None and axis.is_open for axis in self.axes.each.values()]
        upwards = np.expm1(2 * spreads.clip(max=_WIDEST)) / 2
        spreads = np.where(is_skewed, np.maximum(upwards, spreads), spreads)
        spreads *= self.axes.slopes(self.u)
        return dict(zip(self.axes.each, spreads.tolist(), strict=True))

    @property
    def correlation(self) -> Floats:
        spreads = np.sqrt(np.diag(self.covariance))
        return np.asarray((self.covariance / np.outer(spreads, spreads)).clip(-1, 1))

    def log_evidence(self, n_readings: float) -> float:
        """Integrate over the parameters by Laplace's method, under priors cut to their bounds."""
        axes = self.objective.axes
        spreads = axes.spreads
        narrowing = np.linalg.slogdet(self._within_bounds * np.outer(spreads, spreads))[1]
        kept = np.log(ndtr(axes.upper / spreads) - ndtr(axes.lower / spreads)).sum()
        return float(-self.cost - kept - (narrowing + n_readings * np.log(2 * np.pi)) / 2)

    @property
    def rivals(self) -> list[dict[str, float]]:
        near = [u for u, extra in self.others if extra < _RIVAL and not self.peak.holds(u)]
        return [self.axes.values(u) for u in near]

    @property
    def undetermined(self) -> tuple[tuple[str, ...], ...]:
        """The names in each combination of parameters that the data leave open."""
        axes = self.axes
        has_std = np.array([axis.parameter.std is not None for axis in axes.each.values()])
        allowed = np.where(has_std, np.sqrt(_LEFT_OF_PRIOR) * axes.spreads, _VAGUE * self._sizes)
        variances, directions = np.linalg.eigh(
            self._covariance_by_the_data / np.outer(allowed, allowed)
        )
        open_ones = directions[:, variances > 1]
        # Within the open directions, parameters are tied where their projections overlap.
        ties = np.abs(open_ones @ open_ones.T) > _MEMBER**2
        names = np.array(list(axes.each))
        groups = (tuple(names[row].tolist()) for k, row in enumerate(ties) if row[k])
        return tuple(dict.fromkeys(groups))

    @property
    def _sizes(self) -> Floats:
        """A parameter without limits is judged by its own size, where that exceeds its unit."""
        axes = self.axes
        values = np.abs(list(self.values.values())) / axes.slopes(self.u)
        return np.where([axis.is_open for axis in axes.each.values()], values.clip(1), 1.0)

    @property
    def on_bounds(self) -> list[str]:
        """The parameters that a bound of the user's has stopped."""
        names = []
        for (name, axis), u in zip(self.axes.each.items(), self.u, strict=True):
            gaps = np.abs(np.subtract(axis.parameter.bounds or np.inf, axis.value(u)))
            if np.min(gaps) < _ON_THE_BOUND * axis.slope(u):
                names.append(name)
        return names

    def doubts(self) -> list[str]:
        doubts = []
        if not self.peak.arrived:
            doubts.append(
                "The search for the parameters did not converge, or ended where the model refuses "
                "them, so they and their spreads may be wrong; give better guesses, or bounds."
            )
        for (name, axis), u in zip(self.axes.each.items(), self.u, strict=True):
            if axis.parameter.std is not None and abs(u) > _IN_CONFLICT * axis.spread:
                doubts.append(
                    f"{name!r} lies {abs(u) / axis.spread:.0f} times its std from its guess, so "
                    "the two are in conflict, and the result is a compromise; check the guess and "
                    "its units, or leave the std out."
                )
        for group in self.undetermined:
            subject = listing(group) if len(group) == 1 else f"a combination of {listing(group)}"
            has_std = all(self.axes.each[name].parameter.std is not None for name in group)
            doubts.append(
                f"The data cannot determine {subject}, so "
                + ("the given std bounds it" if has_std else "its value says little")
                + ". Measure at other times or places, or fix a parameter."
            )
        for rival in self.rivals[:1]:
            spelled = ", ".join(f"{name} = {value:.4g}" for name, value in rival.items())
            doubts.append(
                f"A rival peak at {spelled} fits nearly as well; narrow the bounds, or measure at "
                "another time."
            )
        open_names = {name for group in self.undetermined for name in group}
        if stopped := [name for name in self.on_bounds if name not in open_names]:
            doubts.append(
                f"{listing(stopped)} lies at the edge of its bounds; widen them if you can."
            )
        return doubts


class Found(NamedTuple):
    """The `outcome` for a `family` without outliers, the `rough` objective, and the `fit` there."""

    family: ModelFamily
    outcome: Outcome
    rough: Objective
    fit: Fit
    log_evidence: float
