"""The normal approximation under sharp priors, and the samples that follow from it."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from fracinv.arrays import Floats
from fracinv.inverse.problem import InverseProblem
from fracinv.inverse.sharp.bounds import Bounds
from fracinv.inverse.sharp.limits import Limits
from fracinv.inverse.sharp.sampler import Sampler, Shaped
from fracinv.io.archive import Record


def sharp_record(sampler: Sampler) -> dict[str, Any]:
    bounds = sampler.bounds
    fields = [
        {
            "count": each.shapes.shape[0],
            "shapes": each.shapes,
            "background": each.background,
            **{name: getattr(each.limits, name) for name in ("sought", "lower", "upper", "rest")},
        }
        for each in sampler.fields
    ]
    names = ("rows", "lower", "upper", "least_spreads")
    return {
        "kind": "sharp",
        "fields": fields,
        "mean": sampler.mean,
        "root": sampler.root,
        "bounds": {name: getattr(bounds, name) for name in names},
    }


@dataclass(frozen=True, eq=False)
class SharpSamples:
    """What a result asks of a `SharpPosterior` beyond the spreads, all of which are samples."""

    problem: InverseProblem
    sampler: Sampler

    def limits(self, index: int) -> tuple[Floats, Floats]:
        limits = self.sampler.fields[index].limits
        return limits.lower, limits.upper

    def local_deviations(self, index: int, count: int, rng: np.random.Generator) -> Floats:
        changes = self.sampler.deviations(index, count, rng)
        is_source = self.problem.fields[index] == "source"
        return self.problem.system.rates_from_sources(changes) if is_source else changes

    def variance_of_sum(self, index: int, weights: Floats) -> None:
        return None

    def forecast_variance(self, times: Floats) -> None:
        return None


def sharp_of(record: Record, problem: InverseProblem) -> SharpSamples:
    mean = record.floats("mean", (None,))
    parts = record.parts("fields", len(problem.fields))
    counts = [part.count("count") for part in parts]
    if sum(counts) != len(mean) or min(counts) < 0:
        raise ValueError("the shapes do not match their coefficients")
    fields = [_shaped(part, problem.system.n_dofs) for part in parts]
    root = record.floats("root", (len(mean), None))
    return SharpSamples(
        problem, Sampler(fields, mean, root, _bounds(record.part("bounds"), len(mean)))
    )


def _shaped(record: Record, n_dofs: int) -> Shaped:
    shape = (n_dofs,)
    lower, upper = (record.floats(name, shape, finite=False) for name in ("lower", "upper"))
    limits = Limits(record.mask("sought", shape), lower, upper, record.floats("rest", shape))
    shapes = record.matrix("shapes", (record.count("count"), n_dofs))
    return Shaped(shapes, record.floats("background", shape), limits)


def _bounds(record: Record, n_coefficients: int) -> Bounds:
    spreads = record.floats("least_spreads", (None,))
    lower, upper = (record.floats(name, spreads.shape, finite=False) for name in ("lower", "upper"))
    return Bounds(record.matrix("rows", (len(spreads), n_coefficients)), lower, upper, spreads)
