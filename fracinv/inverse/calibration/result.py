"""The result of a calibration."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from fracinv.arrays import Floats
from fracinv.inverse.bayesian.result import NOISE_READERS, BayesianReconstruction
from fracinv.inverse.bayesian.saved import problem_in
from fracinv.inverse.problem import Problem
from fracinv.inverse.run import forecast
from fracinv.io.archive import Record, damaged, faults_as_damage
from fracinv.mesh.mesh import Mesh
from fracinv.results.reconstruction import Solved
from fracinv.results.saved.absent import refuse
from fracinv.results.saved.experiments import changed_by_solving, experiments_record
from fracinv.results.saved.functions import own_parts
from fracinv.results.saved.meshes import named, numbers_in
from fracinv.results.saved.models import as_saved, model_of, model_record
from fracinv.series import Series

# The unknowns are found again this many deviations from the peak: the nodes of Gauss and Hermite.
NODE = np.sqrt(3)


@dataclass(frozen=True, eq=False)
class Node:
    """The `means` of the unknowns, `score` deviations from the peak, and their problem."""

    score: float
    parameters: Mapping[str, float]
    means: Mapping[str, Floats]
    problem: Problem

    def record(self, mesh: Mesh) -> dict[str, Any]:
        return {
            "score": self.score,
            "parameters": named(self.parameters),
            "model": model_record(self.problem.model, mesh),
            **experiments_record([run.posed({}) for run in self.problem.runs]),
            **self.problem.record(),
            "means": self.means,
        }


class SavedNode:
    """A `Node` from a file. Where that lacks the user's code, their `build` makes its model."""

    def __init__(self, record: Record, solved: Solved, sizes: Mapping[str, int]) -> None:
        self.score = record.number("score")
        self.means = {name: record.part("means").floats(name, (n,)) for name, n in sizes.items()}
        self._record = record
        self._solved = solved

    def record(self, mesh: Mesh) -> dict[str, Any]:
        return self._record.tree

    @cached_property
    def problem(self) -> Problem:
        part = self._record.part("model")
        with faults_as_damage():
            missing = own_parts(part.tree)
            parameters = numbers_in(self._record, "parameters")
            model = model_of(part, self._solved.model.space.mesh)
        if missing:
            if self._solved.build is None:
                refuse(missing, "the function build that calibrate was given")
            model = as_saved(self._solved.build(parameters), part, changed_by_solving(self._record))
        return problem_in(self._record, self._solved, model)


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


def sensitivity_of(name: str, nodes: Sequence[Node | SavedNode]) -> Sensitivity:
    """Fit a parabola to an unknown along each axis."""
    centre = nodes[0].means[name]
    slopes = []
    bends = []
    for ahead, behind in zip(nodes[1::2], nodes[2::2], strict=True):
        forward, backward = ((node.means[name] - centre) / node.score for node in (ahead, behind))
        slopes.append((forward + backward) / 2)
        # A parabola through nodes that were moved in would grow wild beyond them.
        is_whole = min(ahead.score, -behind.score) >= NODE
        bends.append(is_whole * (forward - backward) / (2 * NODE))
    return Sensitivity(np.array(slopes), np.array(bends))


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
    _nodes: Sequence[Node | SavedNode]

    _kind = "calibration"
    _readers = {  # noqa: RUF012
        **NOISE_READERS,
        "correlation": lambda record, key: record.floats(key, (None, None), finite=False),
        "log_evidence": Record.number,
        "undetermined": lambda record, key: tuple(map(tuple, record.each(key, list))),
    }

    def _relative_error(self, name: str) -> float:
        return float(np.sqrt(super()._relative_error(name) ** 2 + self._sensitivities[name].share))

    def _variance(self, name: str) -> Floats:
        at_the_peak = super()._variance(name)
        return np.asarray(at_the_peak + (self._sensitivities[name].terms() ** 2).sum(axis=0))

    def _moves(self, name: str, count: int, rng: np.random.Generator) -> Floats:
        sensitivity = self._sensitivities[name]
        scores = rng.standard_normal((count, len(sensitivity.slopes)))
        return super()._moves(name, count, rng) + sensitivity.moves(scores)

    def _variance_of_sum(self, name: str, weights: Floats, *, is_whole: bool) -> float:
        added = ((self._sensitivities[name].terms() @ weights) ** 2).sum()
        return super()._variance_of_sum(name, weights, is_whole=is_whole) + float(added)

    def _forecast_variance(self, times: Floats, experiment: int) -> Floats:
        centre, *others = (self._forecast_at(node, times, experiment) for node in self._nodes)
        total = super()._forecast_variance(times, experiment) if self.unknowns else 0 * centre
        for node, other in zip(self._nodes[1:], others, strict=True):
            total = total + ((other - centre) / node.score) ** 2 / 2
        return total

    def _forecast_at(self, node: Node | SavedNode, times: Floats, experiment: int) -> Floats:
        profiles = {n: Series(own.times, node.means[n]) for n, own in self._histories.items()}
        return forecast(node.problem.runs[experiment], {**node.means, **profiles}, times)

    def summary(self) -> dict[str, Any]:
        return super().summary() | {
            "parameters": self.parameters,
            "parameter_std": self.parameter_std,
        }

    def record(self) -> dict[str, Any]:
        return super().record() | {
            "parameters": named(self.parameters),
            "parameter_std": named(self.parameter_std),
            "nodes": [node.record(self.model.space.mesh) for node in self._nodes],
        }

    @classmethod
    def attributes_in(cls, record: Record, solved: Solved) -> dict[str, Any]:
        attributes = super().attributes_in(record, solved)
        parameters = numbers_in(record, "parameters")
        spreads = numbers_in(record, "parameter_std")
        count = len(parameters)
        sizes = {name: len(values) for name, values in attributes["_deviations"].items()}
        nodes = [SavedNode(part, solved, sizes) for part in record.parts("nodes", 2 * count + 1)]
        is_whole = list(spreads) == list(parameters) and attributes["correlation"].shape == (
            count,
            count,
        )
        if not (count and is_whole and all(node.score for node in nodes[1:])):
            raise damaged("the parameters, their spreads and their nodes do not match")
        return attributes | {
            "parameters": parameters,
            "parameter_std": spreads,
            "_nodes": nodes,
            "_sensitivities": {name: sensitivity_of(name, nodes) for name in solved.unknowns},
        }

    def _heading(self) -> str:
        calibrated = f"Calibrated {', '.join(self.parameters)}"
        return f"{calibrated}. {super()._heading()}" if self.unknowns else calibrated

    def _details(self) -> dict[str, str]:
        rows = super()._details()
        if not self.unknowns:
            rows = {"method": "least squares"} | {
                key: rows[key] for key in ("noise used", "noise model")
            }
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
