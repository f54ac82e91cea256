"""What a Bayesian result needs to know of its own uncertainty."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any

import numpy as np

from fracinv.arrays import Floats
from fracinv.inverse.problem import Problem
from fracinv.inverse.run import Run, forecast
from fracinv.progress import report
from fracinv.series import Series

# So many samples give the spread of a forecast to 9%.
FEW_SAMPLES = 64


class Spread(ABC):
    """The mean squared distances of the truth from a result, for fields and histories by name."""

    problem: Problem

    @abstractmethod
    def variance(self, name: str) -> Floats:
        """Return that at each node or knot."""

    @abstractmethod
    def relative_error(self, name: str) -> float: ...

    @abstractmethod
    def variance_of_sum(self, name: str, weights: Floats, *, is_whole: bool) -> float:
        """Return that of ``weights @ values``, which may cover the whole domain."""

    @abstractmethod
    def forecast_variance(self, times: Floats, experiment: int) -> Floats:
        """Return that of an experiment's ``(time, n_dofs)`` solution."""

    @abstractmethod
    def deviations(self, count: int, rng: np.random.Generator) -> dict[str, Floats]:
        """Draw ``(count, value)`` differences from the result, jointly for all names."""

    def limits(self, name: str) -> tuple[Floats | float, Floats | float]:
        """Return the least and the largest values."""
        return -np.inf, np.inf

    def record(self) -> dict[str, Any]:
        """Return the entries from which a file makes it again."""
        return self.problem.record() | {"posterior": self._numbers()}

    @abstractmethod
    def _numbers(self) -> dict[str, Any]: ...


def forecast_variance(
    run: Run, found: Mapping[str, Any], changes: Mapping[str, Floats], times: Floats
) -> Floats:
    """Run forward each of some ``(sample, value)`` changes of what was found."""

    def moved(name: str, change: Floats) -> Any:
        own = found.get(name, 0.0)
        return Series(own.times, own.values + change) if isinstance(own, Series) else own + change

    centre = forecast(run, found, times)
    total = np.zeros(centre.shape)
    samples = list(zip(*changes.values(), strict=True))
    for number, sample in enumerate(samples):
        report("forecasting", number, len(samples))
        drawn = dict(zip(changes, map(moved, changes, sample), strict=True))
        total += (forecast(run, drawn, times) - centre) ** 2
    return total / len(samples)
