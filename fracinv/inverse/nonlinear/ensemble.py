"""The spread of an iterated fit, as draws. Each forecast runs the equation itself."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from fracinv.arrays import Floats
from fracinv.inverse.bayesian.bands import Bands
from fracinv.inverse.linear.fit import Fit
from fracinv.inverse.problem import Problem
from fracinv.inverse.spread import FEW_SAMPLES, Spread, forecast_variance
from fracinv.inverse.unknowns.coefficient import Coefficient
from fracinv.io.archive import Record

# So many draws give the spread of a sum to 4%.
_DRAWS = 300


@dataclass(eq=False)
class Ensemble(Spread):
    """The ``(draw, value)`` differences from what was `found`, and the exact `variances`.

    The `problem` has the recovered coefficients, whose differences are those of the logarithm.
    """

    problem: Problem
    found: Mapping[str, Any]
    draws: Mapping[str, Floats]
    variances: Mapping[str, Floats]
    errors: Mapping[str, float]

    @classmethod
    def of(cls, fit: Fit, problem: Problem, found: Mapping[str, Any]) -> "Ensemble":
        bands = Bands(fit)
        rng = np.random.default_rng(0)
        draws = bands.deviations(_DRAWS, rng)
        variances = {name: bands.variance(name) for name in draws}
        errors = {name: bands.relative_error(name) for name in draws}
        for name, own in fit.model.recovered.items():
            if isinstance(own, Coefficient):
                root = _root_of_rest(fit, own)
                draws[name] += rng.standard_normal((_DRAWS, len(root))) @ root @ own.shapes
                variances[name] += ((root**2).sum(axis=0) @ own.shapes).clip(0)
                errors[name] = float(np.sqrt(own.loads(variances[name]).sum()))
        singles = {name: each.astype(np.float32) for name, each in draws.items()}
        return cls(problem, found, singles, variances, errors)

    @classmethod
    def read(
        cls, record: Record, problem: Problem, found: Mapping[str, Any], sizes: Mapping[str, int]
    ) -> "Ensemble":
        """The result itself holds its bands and its errors."""
        parts = dict(zip(sizes, record.parts("draws", len(sizes)), strict=True))
        shapes = {name: (record.count("count"), size) for name, size in sizes.items()}
        draws = {name: parts[name].floats("values", shapes[name]) for name in sizes}
        return cls(problem, found, draws, {}, {})

    def variance(self, name: str) -> Floats:
        return self.variances[name]

    def relative_error(self, name: str) -> float:
        return self.errors[name]

    def variance_of_sum(self, name: str, weights: Floats, *, is_whole: bool) -> float:
        return float(np.mean((self.draws[name] @ weights) ** 2))

    @property
    def _count(self) -> int:
        return min(map(len, self.draws.values()))

    def deviations(self, count: int, rng: np.random.Generator) -> dict[str, Floats]:
        scores = rng.standard_normal((count, self._count)) / np.sqrt(self._count)
        return {name: scores @ each for name, each in self.draws.items()}

    def forecast_variance(self, times: Floats, experiment: int) -> Floats:
        changes = {name: each[:FEW_SAMPLES] for name, each in self.draws.items()}
        return forecast_variance(self.problem.runs[experiment], self.found, changes, times)

    def _numbers(self) -> dict[str, Any]:
        draws = [{"values": self.draws[name]} for name in self.problem.requested]
        return {"kind": "ensemble", "count": self._count, "draws": draws}


def _root_of_rest(fit: Fit, coefficient: Coefficient) -> Floats:
    """The modes that were not solved for keep their prior. Return it as ``(mode, shape)``."""
    rest = slice(coefficient.count, None)
    deviations = [
        fit.layout.deviations_at(theta, coefficient, coefficient.spectrum[rest])
        for theta in fit.posterior.draws
    ]
    return np.asarray(
        np.sqrt(np.mean(np.square(deviations), 0))[:, None] * coefficient.vectors[rest]
    )
