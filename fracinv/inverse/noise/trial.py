"""What the choice of a noise model needs of a fit."""

from abc import ABC, abstractmethod
from typing import Self

import numpy as np

from fracinv.arrays import Floats
from fracinv.inverse.problem import InverseProblem
from fracinv.measurements.noise import Noise

# A reading whose leverage is larger says next to nothing about its own noise.
_MOST_LEVERAGE = 0.999


class Trial(ABC):
    """A fit of a `problem` under some `noise`, whose `levels` it has learned."""

    problem: InverseProblem
    noise: Noise
    levels: Floats

    @property
    @abstractmethod
    def predicted(self) -> Floats:
        """The ``(time, reading)`` fit of the problem's values, also where they have a gap."""

    @property
    @abstractmethod
    def leverages(self) -> Floats:
        """The variance of each prediction over that of the noise, as ``(time, reading or 1)``."""

    @property
    def is_modal(self) -> bool:
        """Whether the fit gives all readings of a time one weight, and needs a value for each."""
        return False

    @property
    def is_slow(self) -> bool:
        """Whether a fit takes a good part of a second."""
        return False

    @property
    def is_costly(self) -> bool:
        """Whether it takes many seconds."""
        return False

    def covariance_of_the_rough(self) -> tuple[Floats, float] | None:
        """Return the ``(time, time)`` covariance of the roughest modes, and their count."""
        return None

    @abstractmethod
    def under(self, noise: Noise, levels: Floats, *, afresh: bool = False) -> Self:
        """Fit roughly under another noise, from a guess at its levels.

        With `afresh` this fit is no start, since its fields may have absorbed that noise.
        """

    @abstractmethod
    def of_values(self, values: Floats) -> Self:
        """Fit other values."""

    @abstractmethod
    def gain_over(self, other: Self) -> float:
        """Return the log of the ratio of the evidences, for the same values."""

    @property
    def residuals(self) -> Floats:
        return np.asarray(self.problem.values - self.predicted)

    @property
    def deviations(self) -> Floats:
        return self.noise.of_readings(self.levels)

    @property
    def freedom(self) -> Floats:
        """The share of each reading that the fit has not used up, or 0 where there is none."""
        return np.asarray(self.problem.present * (1 - self.leverages.clip(max=_MOST_LEVERAGE)))

    @property
    def is_exact(self) -> bool:
        """Whether the residuals are only the rounding of the solvers."""
        return bool((self.noise.deviations(self.levels) <= self.problem.rounding).all())
