"""The spread under priors that are not Gaussian: normal coefficients, moved within the bounds."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from fracinv.arrays import Floats, Sparse, chunks, consecutive
from fracinv.errors import warn
from fracinv.inverse.problem import Problem
from fracinv.inverse.sharp.bounds import Bounds, Projection
from fracinv.inverse.sharp.family import Target
from fracinv.inverse.sharp.limits import Limits
from fracinv.inverse.spread import FEW_SAMPLES, Spread, forecast_variance
from fracinv.io.archive import Record, damaged

# The samples that are projected at once, and the nodes whose variance is found at once.
_AT_ONCE = 128
_NODES = 2048
# So many samples give the spread of a sum to 4%.
_MANY_SAMPLES = 300


@dataclass(frozen=True, eq=False)
class Shaped:
    """The fields ``background + c @ shapes`` within `limits`, as in `Family`."""

    shapes: Sparse
    background: Floats
    limits: Limits

    def field(self, coefficients: Floats) -> Floats:
        return self.limits.clipped(np.asarray(self.background + coefficients @ self.shapes))


class Sampler(Spread):
    """The coefficients of all `fields` have the `mean` and the covariance ``root rootᵀ``.

    `unresolved` pairs each field's target with its squared errors between the nodes.
    """

    def __init__(
        self,
        problem: Problem,
        fields: Sequence[Shaped],
        mean: Floats,
        root: Floats,
        bounds: Bounds,
        unresolved: Sequence[tuple[Target, Floats]] = (),
    ) -> None:
        self.problem = problem
        self._fields = dict(zip(problem.fields, fields, strict=True))
        sizes = [each.shapes.shape[0] for each in fields]
        self._places = dict(zip(self._fields, consecutive(sizes), strict=True))
        self._mean = mean
        self._root = root
        self._bounds = bounds
        self._unresolved = unresolved
        self._is_bounded = any(each.limits.is_bounded for each in fields)
        self.means = {
            name: own.field(mean[self._places[name]]) for name, own in self._fields.items()
        }

    @cached_property
    def _projection(self) -> Projection:
        return Projection(self._bounds, self._root @ self._root.T)

    def limits(self, name: str) -> tuple[Floats, Floats]:
        return self._fields[name].limits.lower, self._fields[name].limits.upper

    def _normal_moves(self, count: int, rng: np.random.Generator) -> Floats:
        return rng.standard_normal((count, self._root.shape[1])) @ self._root.T

    def _changes(self, moves: Floats) -> dict[str, Floats]:
        """Take ``(k, coefficient)`` moves to the changes of the fields that the bounds allow."""
        moved = self._mean + moves
        if self._is_bounded:
            moved = np.vstack(
                [self._projection(moved[part])[0] for part in chunks(len(moves), _AT_ONCE)]
            )
            if not self._projection.converged:
                warn(
                    [
                        "Moving the samples within the bounds did not converge, so they were "
                        "clipped, and may fit the data too poorly; check the bounds."
                    ]
                )
        pairs = self._fields.items()
        return {
            name: own.field(moved[:, self._places[name]]) - self.means[name] for name, own in pairs
        }

    def deviations(self, count: int, rng: np.random.Generator) -> dict[str, Floats]:
        return self._changes(self._normal_moves(count, rng))

    @cached_property
    def _few_samples(self) -> tuple[Floats, dict[str, Floats]]:
        moves = self._normal_moves(FEW_SAMPLES, np.random.default_rng(0))
        return moves, self._changes(moves)

    @cached_property
    def _variances(self) -> dict[str, Floats]:
        """The normal variance is exact, and samples tell only what share of it the bounds leave."""
        variances = {}
        for name, own in self._fields.items():
            place = self._places[name]
            by_node = own.shapes.T.copy()
            parts = chunks(by_node.shape[0], _NODES)
            variances[name] = np.hstack(
                [((by_node[p] @ self._root[place]) ** 2).sum(1) for p in parts]
            )
            if self._is_bounded:
                moves, changes = self._few_samples
                before = ((moves[:, place] @ own.shapes) ** 2).sum(axis=0)
                variances[name] *= (changes[name] ** 2).sum(axis=0) / before.clip(
                    np.finfo(float).tiny
                )
        return variances

    def variance(self, name: str) -> Floats:
        return self._variances[name]

    def relative_error(self, name: str) -> float:
        target, between = self._unresolved[self.problem.fields.index(name)]
        field = target.field
        weights = field.system.mass.diagonal() / field.unit**2
        weights *= field.system.total_mass / field.system.mass.diagonal().sum()
        variance = (self.variance(name) + between) @ weights
        size = field.squared_size(self.means[name] - field.centre) + variance
        return float(np.sqrt(variance / max(size, np.finfo(float).tiny)))

    def variance_of_sum(self, name: str, weights: Floats, *, is_whole: bool) -> float:
        changes = self.deviations(_MANY_SAMPLES, np.random.default_rng(0))[name]
        return float(np.mean((changes @ weights) ** 2))

    def forecast_variance(self, times: Floats, experiment: int) -> Floats:
        run = self.problem.runs[experiment]
        return forecast_variance(run, self.means, self._few_samples[1], times)

    def _numbers(self) -> dict[str, Any]:
        fields = [
            {"count": own.shapes.shape[0], "shapes": own.shapes, "background": own.background}
            | vars(own.limits)
            for own in self._fields.values()
        ]
        normal = {"mean": self._mean, "root": self._root}
        return {"kind": "sharp", "fields": fields, **normal, "bounds": vars(self._bounds)}


def sampler_in(record: Record, problem: Problem) -> Sampler:
    mean = record.floats("mean", (None,))
    parts = record.parts("fields", len(problem.fields))
    counts = [part.count("count") for part in parts]
    if sum(counts) != len(mean) or min(counts) < 0:
        raise damaged("the shapes do not match their coefficients")
    fields = [_shaped_in(part, problem.system.n_dofs) for part in parts]
    part = record.part("bounds")
    spreads = part.floats("least_spreads", (None,))
    lower, upper = (part.floats(name, spreads.shape, finite=False) for name in ("lower", "upper"))
    bounds = Bounds(part.matrix("rows", (len(spreads), len(mean))), lower, upper, spreads)
    return Sampler(problem, fields, mean, record.floats("root", (len(mean), None)), bounds)


def _shaped_in(record: Record, n_dofs: int) -> Shaped:
    shape = (n_dofs,)
    lower, upper = (record.floats(name, shape, finite=False) for name in ("lower", "upper"))
    limits = Limits(record.mask("sought", shape), lower, upper, record.floats("rest", shape))
    shapes = record.matrix("shapes", (record.count("count"), n_dofs))
    return Shaped(shapes, record.floats("background", shape), limits)
