"""What a Bayesian result needs to know of its own uncertainty."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from fracinv.arrays import Floats
from fracinv.inverse.experiment import Experiment


class Spread(ABC):
    """The mean squared distances of the truth from a result, for fields and histories by name."""

    experiment: Experiment

    @abstractmethod
    def variance(self, name: str) -> Floats:
        """Return that at each node or knot."""

    @abstractmethod
    def relative_error(self, name: str) -> float: ...

    @abstractmethod
    def variance_of_sum(self, name: str, weights: Floats, *, is_whole: bool) -> float:
        """Return that of ``weights @ values``, which may cover the whole domain."""

    @abstractmethod
    def forecast_variance(self, times: Floats) -> Floats:
        """Return that of the ``(time, n_dofs)`` solution."""

    @abstractmethod
    def deviations(self, count: int, rng: np.random.Generator) -> dict[str, Floats]:
        """Draw ``(count, value)`` differences from the result, jointly for all names."""

    def limits(self, name: str) -> tuple[Floats | float, Floats | float]:
        """Return the least and the largest values."""
        return -np.inf, np.inf

    def record(self) -> dict[str, Any]:
        """Return the entries from which a file makes it again."""
        return self.experiment.record() | {"posterior": self._numbers()}

    @abstractmethod
    def _numbers(self) -> dict[str, Any]: ...
