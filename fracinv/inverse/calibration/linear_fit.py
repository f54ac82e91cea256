"""Least squares near a peak, which is linear enough for choosing the noise."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from fracinv.arrays import Floats
from fracinv.inverse.noise.trial import Trial
from fracinv.inverse.problem import InverseProblem
from fracinv.measurements.noise import Noise
from fracinv.measurements.whitening import Whitening

# The levels and the fit are found in turn, until the levels move by less than this share.
_SETTLED = 1e-3
_MOST_ROUNDS = 50


@dataclass(frozen=True, eq=False)
class Tangent:
    """The ``(time, reading)`` values ``centre + u @ slopes``, and the prior precisions of u."""

    centre: Floats
    slopes: Floats
    precisions: Floats
    least_noise: float


class LinearFit(Trial):
    """With the whitened slopes J and residuals r, the negative log evidence is

    ``Σ log σ + ½ ‖r‖² + ½ log det(J Jᵀ + precisions)``.
    """

    def __init__(
        self, tangent: Tangent, problem: InverseProblem, noise: Noise, levels: Floats
    ) -> None:
        self._tangent = tangent
        self.problem = problem
        self.noise = noise
        whitening = Whitening(noise, problem.present)
        groups = whitening.groups
        slopes = np.array([whitening.flat(each) for each in tangent.slopes])
        values = whitening.flat(problem.values - tangent.centre)
        counts = noise.totals(problem.counts)
        for _ in range(_MOST_ROUNDS):
            scaled = slopes / levels[groups]
            hessian = scaled @ scaled.T + np.diag(tangent.precisions)
            self._covariance = np.linalg.inv(hessian)
            self._move = self._covariance @ (scaled @ (values / levels[groups]))
            squares = np.bincount(groups, (values - self._move @ slopes) ** 2)
            used_up = np.bincount(groups, ((self._covariance @ scaled) * scaled).sum(axis=0))
            self.levels = levels
            levels = np.sqrt(squares / (counts - used_up).clip(1 / 2)).clip(tangent.least_noise)
            self.converged = bool(np.allclose(levels, self.levels, _SETTLED, 0))
            if self.converged:
                break
        self._cost = (
            counts @ np.log(self.levels)
            + whitening.log_determinant
            + ((squares / self.levels**2).sum() + np.linalg.slogdet(hessian)[1]) / 2
        )

    @property
    def predicted(self) -> Floats:
        return np.asarray(self._tangent.centre + np.tensordot(self._move, self._tangent.slopes, 1))

    @property
    def leverages(self) -> Floats:
        slopes = self._tangent.slopes
        variances = (np.tensordot(self._covariance, slopes, 1) * slopes).sum(axis=0)
        return np.asarray(variances / self.deviations**2)

    def under(self, noise: Noise, levels: Floats, *, afresh: bool = False) -> Self:
        return type(self)(self._tangent, self.problem, noise, levels)

    def of_values(self, values: Floats) -> Self:
        return type(self)(self._tangent, self.problem.with_values(values), self.noise, self.levels)

    def gain_over(self, other: Self) -> float:
        return float(other._cost - self._cost)
