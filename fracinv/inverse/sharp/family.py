"""What the search needs of a kind of prior."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np
import scipy.sparse as sp

from fracinv.arrays import Floats, Indices, Mask, Sparse
from fracinv.inverse.graph import Graph, shares
from fracinv.inverse.prior import Prior
from fracinv.inverse.problem import Problem
from fracinv.inverse.sharp.limits import Limits

# Bounds are imposed at up to this many nodes, and at so many more each time that the field passes
# them in between by this share of its height. What is left of that is clipped.
_MOST_PROBES = 600
_FURTHER_PROBES = 300
_PASSED = 1e-3
# Lines miss a parabola by about this share of a value's distance from the mean of its neighbours,
# for each dimension.
_BETWEEN_NODES = 0.1


@dataclass(frozen=True, eq=False)
class Target:
    """A `field` or coefficient on a `graph`, with its mean and its prior in the Gaussian fit.

    `spread` is the root mean square error of that `guess`.
    """

    problem: Problem
    field: Any
    prior: Prior
    limits: Limits
    graph: Graph
    guess: Floats
    spread: float
    fitted: Prior

    @property
    def has_open_level(self) -> bool:
        """Whether it is a logarithm, or an initial value where any level is steady."""
        is_insulated = self.field.name == "initial" and bool(self.problem.n_insulated)
        return is_insulated or self.field.name in self.problem.coefficients

    @cached_property
    def height(self) -> float:
        """A first idea of how far the field rises above its usual level."""
        values = self.guess[self.graph.nodes] - self.limits.rest[self.graph.nodes]
        return float(
            max(np.abs(values - self.has_open_level * np.median(values)).max(), self.spread)
        )

    @property
    def detail(self) -> Floats:
        """``(n_dofs,)`` weights with the sum 1, which are large where the guess varies."""
        graph = self.graph
        weights = np.zeros(graph.n_dofs)
        weights[graph.nodes] = graph.slopes(self.guess[graph.nodes]) * graph.volumes
        return shares(weights)

    def as_input(self, values: Floats) -> Floats:
        """Return the field as it drives the modes."""
        system = self.problem.field_system
        change = values - self.field.centre
        change[system.constrained] = 0
        return system.rates_from_sources(change[None])[0] if self.field.name == "source" else change


class Family(ABC):
    """The fields ``background + c @ shapes``, with a normal prior on c that learns from the data.

    `shapes` is ``(coefficient, n_dofs)``, dense or sparse, and zero where the field is not sought.
    The prior's density is ``exp(shift·c - c·precision·c / 2)``, up to a factor.
    """

    shapes: Sparse
    background: Floats
    # Bounds put detail into a field that the data do not show. So a prior learns from the mean
    # without them, unless they tell it where the field is.
    learns_within_bounds: ClassVar[bool] = False

    def __init__(self, target: Target) -> None:
        self.target = target
        self._probes: Indices | None = None

    def __len__(self) -> int:
        return int(self.shapes.shape[0])

    def field(self, coefficients: Floats) -> Floats:
        return np.asarray(self.background + coefficients @ self.shapes)

    @abstractmethod
    def precision(self) -> Sparse: ...

    def shift(self) -> Floats:
        return np.zeros(len(self))

    @abstractmethod
    def learn(self, mean: Floats, covariance: Floats) -> Mask:
        """Improve the prior, given the posterior of c. Return which coefficients it has kept."""

    def refined(self, mean: Floats) -> Self | None:
        """Return a family that is sharper, if there is one to try."""
        return None

    def choice(self, scores: Floats) -> tuple[int, bool]:
        """Choose among the refinements so far, and tell whether to try another."""
        return 0, False

    def finished(self, mean: Floats) -> Self:
        """Return the family in which to end, once this one is chosen."""
        return self

    def simplified(self, mean: Floats) -> "Family | None":
        """Return a family of a few parameters that starts from this field, if there is one."""
        return None

    def around(self, simpler: "Family") -> "Family":
        """Return the family in which to end, if the simpler one is chosen."""
        return simpler

    def log_factor(self) -> float | None:
        """Return the log of the density's factor, if the evidence is to judge a refinement."""
        return None

    def slack(self, mean: Floats) -> Floats:
        """Return the variance, for each coefficient, of what one normal prior cannot express."""
        return np.zeros(len(self))

    def unresolved(self, mean: Floats) -> Floats:
        """Return the mean squared error between the nodes, around each of them."""
        graph = self.target.graph
        values = self.field(mean)[graph.nodes]
        totals = graph.links @ np.ones(len(graph))
        gaps = (totals * values - graph.links @ values) / totals.clip(np.finfo(float).tiny)
        errors = _BETWEEN_NODES * graph.points.shape[1] * gaps
        return np.asarray(np.bincount(graph.nodes, errors**2, graph.n_dofs), float)

    def probes(self) -> Indices:
        """Return the nodes at which bounds are imposed, densest where the prior is widest."""
        if self._probes is None:
            graph = self.target.graph
            squares = self.shapes.power(2) if sp.issparse(self.shapes) else self.shapes**2
            spreads = np.sqrt((1 / self.precision().diagonal()) @ squares)[graph.nodes]
            self._probes = graph.scattered(spreads * graph.volumes, _MOST_PROBES)
        return self._probes

    def watch(self, mean: Floats) -> None:
        """Add probes where a field passes its bounds."""
        target = self.target
        field = self.field(mean)
        excess = np.abs(field - target.limits.clipped(field))[target.graph.nodes]
        passed = excess > _PASSED * target.height
        if passed.any():
            nodes = target.graph.within(passed).scattered(excess[passed], _FURTHER_PROBES)
            self._probes = np.union1d(self.probes(), nodes)

    @abstractmethod
    def description(self) -> str:
        """Say what was learned."""
