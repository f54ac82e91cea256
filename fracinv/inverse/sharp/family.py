"""What the search needs of a kind of prior."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar, Self

import numpy as np
import scipy.sparse as sp

from fracinv.arrays import Floats, Indices, Mask, Sparse
from fracinv.discretization.base import space_of_sources
from fracinv.inverse.gaussian.prior import Prior
from fracinv.inverse.problem import InverseProblem
from fracinv.inverse.sharp.graph import Graph, shares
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
class Unknown:
    """A field that is sought on a `graph`, with its mean and its prior in the Gaussian fit.

    `spread` is the root mean square error of that `guess`, over the `capacity`.
    """

    problem: InverseProblem
    name: str
    prior: Prior
    limits: Limits
    graph: Graph
    guess: Floats
    spread: float
    fitted: Prior

    @cached_property
    def height(self) -> float:
        """A first idea of how far the field rises above its usual level."""
        values = self.guess[self.graph.nodes] - self.limits.rest[self.graph.nodes]
        is_level_open = self.name == "initial" and self.problem.n_insulated
        largest = np.abs(values - is_level_open * np.median(values)).max()
        return float(max(largest, self.spread * np.mean(self.capacity)))

    @property
    def capacity(self) -> float | Floats:
        """What a solver finds is about the field over this."""
        return self.problem.system.nodal_capacity if self.name == "source" else 1.0

    @property
    def detail(self) -> Floats:
        """``(n_dofs,)`` weights with the sum 1, which are large where the guess varies."""
        graph = self.graph
        weights = np.zeros(graph.n_dofs)
        weights[graph.nodes] = graph.slopes(self.guess[graph.nodes]) * graph.volumes
        return shares(weights)

    @cached_property
    def mass(self) -> Sparse:
        """The matrix that takes the field to its load."""
        if self.name != "source":
            return self.problem.system.mass
        plain = space_of_sources(self.problem.model.space).mass
        return plain if np.ndim(self.capacity) else plain / self.capacity

    @property
    def baseline(self) -> Floats:
        """The field that the problem measures from."""
        return self.problem.baseline * (self.name == "initial")

    def as_recovered(self, fields: Floats) -> Floats:
        """Take ``(k, n_dofs)`` changes of the field to what a solver finds for them."""
        system = self.problem.system
        changes = fields.copy()
        changes[:, system.constrained] = 0
        return system.rates_from_sources(changes) if self.name == "source" else changes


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

    def __init__(self, unknown: Unknown) -> None:
        self.unknown = unknown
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

    def log_factor(self) -> float | None:
        """Return the log of the density's factor, if the evidence is to judge a refinement."""
        return None

    def slack(self, mean: Floats) -> Floats:
        """Return the variance, for each coefficient, of what one normal prior cannot express."""
        return np.zeros(len(self))

    def unresolved(self, mean: Floats) -> Floats:
        """Return the mean squared error between the nodes, around each of them."""
        graph = self.unknown.graph
        values = self.field(mean)[graph.nodes]
        totals = graph.links @ np.ones(len(graph))
        gaps = (totals * values - graph.links @ values) / totals.clip(np.finfo(float).tiny)
        errors = _BETWEEN_NODES * graph.points.shape[1] * gaps
        return np.asarray(np.bincount(graph.nodes, errors**2, graph.n_dofs), float)

    def probes(self) -> Indices:
        """Return the nodes at which bounds are imposed, densest where the prior is widest."""
        if self._probes is None:
            graph = self.unknown.graph
            squares = self.shapes.power(2) if sp.issparse(self.shapes) else self.shapes**2
            spreads = np.sqrt((1 / self.precision().diagonal()) @ squares)[graph.nodes]
            self._probes = graph.scattered(spreads * graph.volumes, _MOST_PROBES)
        return self._probes

    def watch(self, mean: Floats) -> None:
        """Add probes where a field passes its bounds."""
        unknown = self.unknown
        field = self.field(mean)
        excess = np.abs(field - unknown.limits.clipped(field))[unknown.graph.nodes]
        passed = excess > _PASSED * unknown.height
        if passed.any():
            nodes = unknown.graph.within(passed).scattered(excess[passed], _FURTHER_PROBES)
            self._probes = np.union1d(self.probes(), nodes)

    @abstractmethod
    def description(self) -> str:
        """Say what was learned."""
