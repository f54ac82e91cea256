"""The result of a calibration."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from fracinv.arrays import Floats
from fracinv.inverse.gaussian.forecast import forecast
from fracinv.inverse.gaussian.result import BayesianReconstruction
from fracinv.inverse.problem import InverseProblem


@dataclass(frozen=True, eq=False)
class Node:
    """The problem and the `means` of its unknowns, `score` deviations from the peak."""

    score: float
    problem: InverseProblem
    means: Mapping[str, Floats]
    parameters: Mapping[str, float]

    def forecast(self, times: Floats) -> Floats:
        return forecast(self.problem, self.means, times)


@dataclass(frozen=True, eq=False)
class Sensitivity:
    """How an unknown moves with standard normal scores z along the axes of the parameters' doubt.

    It moves by ``z @ slopes + z² @ bends``, both of the shape ``(axis, value)``. `share` is the
    mean square of that move over the squared size of the unknown.
    """

    slopes: Floats
    bends: Floats
    share: float = 0.0

    def moves(self, scores: Floats) -> Floats:
        return scores @ self.slopes + scores**2 @ self.bends

    def terms(self) -> Floats:
        """Return rows whose squares sum to the mean square of the moves."""
        return np.vstack([self.slopes, np.sqrt(2) * self.bends, self.bends.sum(axis=0)])


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Calibration(BayesianReconstruction):
    """The result of `calibrate`. Its `model` is that of the best parameters.

    The fields are posterior means at those parameters. `std`, `sample`, `expected_error`,
    `integral` and `predict_std` include the doubt about them.

    Attributes
    ----------
    parameters, parameter_std : mapping
        The most probable value of each parameter, and its standard deviation.
    correlation : ndarray, shape (parameter, parameter)
        In the order of `parameters`.
    log_evidence : float
        The log of the data's probability density, for comparing models on the same data.
    undetermined : tuple of tuple of str
        The parameters of each combination that the data cannot determine.
    """

    parameters: Mapping[str, float]
    parameter_std: Mapping[str, float]
    correlation: Floats
    log_evidence: float
    undetermined: tuple[tuple[str, ...], ...]
    _sensitivities: Mapping[str, Sensitivity]
    _nodes: tuple[Node, ...]

    @property
    def expected_error(self) -> tuple[float, ...]:
        """As that of a `BayesianReconstruction`."""
        if not self.unknowns:
            return ()
        shares = [self._sensitivities[name].share for name in self.unknowns]
        return tuple(np.sqrt(np.square(super().expected_error) + shares).tolist())

    def _variance(self, name: str) -> Floats:
        at_the_peak = super()._variance(name)
        return np.asarray(at_the_peak + (self._sensitivities[name].terms() ** 2).sum(axis=0))

    def _deviations(self, name: str, count: int, rng: np.random.Generator) -> Floats:
        self._index(name)
        sensitivity = self._sensitivities[name]
        scores = rng.standard_normal((count, len(sensitivity.slopes)))
        return super()._deviations(name, count, rng) + sensitivity.moves(scores)

    def _variance_of_sum(self, name: str, weights: Floats, *, is_whole: bool) -> float | None:
        variance = super()._variance_of_sum(name, weights, is_whole=is_whole)
        added = ((self._sensitivities[name].terms() @ weights) ** 2).sum()
        return None if variance is None else variance + float(added)

    def _forecast_variance(self, times: Floats) -> Floats:
        centre = self._nodes[0].forecast(times)
        total = super()._forecast_variance(times) if self.unknowns else np.zeros(centre.shape)
        for node in self._nodes[1:]:
            total = total + ((node.forecast(times) - centre) / node.score) ** 2 / 2
        return total

    def _summary(self) -> dict[str, Any]:
        names = ("parameters", "parameter_std", "correlation", "log_evidence", "undetermined")
        return super()._summary() | {name: getattr(self, name) for name in names}

    def _heading(self) -> str:
        calibrated = f"Calibrated {', '.join(self.parameters)}"
        return f"{calibrated}. {super()._heading()}" if self.unknowns else calibrated

    def _details(self) -> dict[str, str]:
        rows = super()._details()
        if not self.unknowns:
            rows = {"method": "least squares", "noise used": rows["noise used"]}
        width = max(map(len, self.parameters))
        estimates = [
            f"{name:<{width}} = {value:.5g} +/- {self.parameter_std[name]:.2g}"
            for name, value in self.parameters.items()
        ]
        rows["parameters"] = "\n".join(estimates)
        names = list(self.parameters)
        pairs = zip(*np.triu_indices(len(names), 1), strict=True)
        ties = [f"{self.correlation[i, j]:+.3f}  {names[i]} and {names[j]}" for i, j in pairs]
        if ties:
            rows["correlation"] = "\n".join(ties)
        rows["log evidence"] = f"{self.log_evidence:.1f}"
        return rows


def nodes_in(result: Calibration) -> tuple[Node, ...]:
    return result._nodes
