"""Flat pieces with sharp edges: the steps between neighbours are mostly tiny, and a few are large.

A step s across a link has the factor ``Σ v^(-p/2) exp(-s² / 2v)`` in the prior, over a ladder of
variances v from ε² to the squared height of the field. Between ε and that height it falls as
``|s|^-p``, so a jump costs about the same whatever its size, and keeps that size. Expectation
propagation replaces each factor by a normal one.

The roughness ε is the weight. It starts large, where the problem is nearly Gaussian, and falls for
as long as the data allow.
"""

from typing import Self

import numpy as np
import scipy.sparse as sp
from scipy.special import softmax

from fracinv.arrays import Floats, Indices, Mask, Sparse
from fracinv.inverse.graph import shares
from fracinv.inverse.sharp.family import Family, Target
from fracinv.inverse.visible_modes import ALL_UP_TO

# The sum of the powers p for each piece, by dimension. Above 1 the prior favours flat pieces.
# Towards 2, which is Cauchy's, the edges freeze where they first fall, and the band misses them. In
# 1D a jump crosses a single link, which must then bear all its cost.
_POWERS = (1.6, 1.25, 1.25)
_RUNGS = 12
# The values of ε that are tried, as shares of the height, until one loses this much in its score.
_ROUGHNESSES = (0.1, 0.03, 0.01, 0.003)
_REFUTED = 3.0
# All factors move at once, so each goes only this share of its way. The share falls after so many
# steps, by when an edge that still moves is swinging between two places.
_DAMPING = 0.5
_SWINGING = 25
# No normal factor is wider than this many heights, so that the precision stays positive.
_WIDEST = 3.0
# Without its own factor, a step is taken to keep at least this share of its precision.
_LEAST_SHARE = 1e-6
# On a small mesh each node is a piece. A larger one is cut anew for each ε, into so many.
_PIECES = 1200
# The share of the pieces that is spread evenly. The others follow the edges.
_EVEN_SHARE = 0.2
# A piece beside a jump may lie beyond it: this share of the squared jump is its slack.
_MISPLACED = 0.08
# A ramp across a cell misses a jump in its middle by 1/12 of its square, which both ends share.
_SMEARED = 1 / 24


class Blocky(Family):
    """The coefficients are the values of small pieces of the domain."""

    def __init__(self, target: Target, guess: Floats, edges: Floats, stage: int = 0) -> None:
        """Start from a `guess`, with pieces that are small where the `edges` weigh much."""
        super().__init__(target)
        graph = target.graph
        weights = _EVEN_SHARE * shares(graph.volumes) + (1 - _EVEN_SHARE) * shares(edges)
        self._pieces = graph.pieces(weights, len(graph) if len(graph) <= ALL_UP_TO else _PIECES)
        self._stage = stage
        self._n_steps = 0
        self.shapes = graph.on_all_dofs(self._pieces)
        values = guess[graph.nodes]
        self.background = np.where(target.limits.sought, np.median(values), target.limits.lower)
        links = sp.triu(self._pieces @ graph.links @ self._pieces.T, 1).tocoo()
        self._ends = np.array([links.row, links.col])
        first, second = (sp.identity(len(self), format="csr")[each] for each in self._ends)
        self._steps = first - second
        # Each piece shares out its power among its links, by their weights.
        totals = np.bincount(self._ends.ravel(), np.tile(links.data, 2), len(self))
        power = _POWERS[target.problem.system.dim - 1]
        self._powers = power * links.data * (1 / totals[self._ends]).sum(axis=0)
        means = self._pieces @ (graph.volumes * values) / (self._pieces @ graph.volumes)
        self._height = max(target.height, float(np.ptp(means)))
        # The links around an edge start as loose as the edge itself, so that it can still move.
        nearby = np.maximum(*self._ranges(means))[self._ends].mean(axis=0)
        self._precisions = self._powers / (nearby**2 + self.roughness**2)
        self._shifts = np.zeros(len(nearby))

    @classmethod
    def of(cls, target: Target) -> "Blocky":
        return cls(target, target.guess, target.detail[target.graph.nodes])

    @property
    def roughness(self) -> float:
        return _ROUGHNESSES[self._stage] * self._height

    def precision(self) -> Sparse:
        """The steps leave the common level open, so it has a wide prior of its own."""
        level = 1 / (len(self) * (_WIDEST * self._height) ** 2)
        of_steps = self._steps.T @ sp.diags(self._precisions) @ self._steps
        return of_steps + level * sp.identity(len(self))

    def shift(self) -> Floats:
        return np.asarray(self._shifts @ self._steps)

    def _cavities(self, mean: Floats, covariance: Floats) -> tuple[Floats, Floats]:
        """Return the mean and the variance that each step would have without its own factor."""
        first, second = self._ends
        steps = mean[first] - mean[second]
        variances = np.diag(covariance)[self._ends].sum(axis=0) - 2 * covariance[first, second]
        variances = variances.clip(np.finfo(float).eps * self._height**2)
        widths = variances / (1 - self._precisions * variances).clip(_LEAST_SHARE)
        return steps - widths * (self._shifts - self._precisions * steps), widths

    def learn(self, mean: Floats, covariance: Floats) -> Mask:
        """Give each step the mean and the variance that it has under its true factor.

        On the rung v, a cavity with the mean m and the variance w keeps the share
        ``k = v / (v + w)`` of both, and the rung's chance is ``v^(-p/2) √k exp(-m² / 2(v + w))``.
        """
        centres, widths = self._cavities(mean, covariance)
        self._height = float(np.max([self.target.height, np.ptp(mean), np.abs(mean).max()]))
        ladder = np.geomspace(self.roughness, self._height, _RUNGS)[:, None] ** 2
        kept = ladder / (ladder + widths)
        logs = np.log(kept) - self._powers * np.log(ladder) - centres**2 / (ladder + widths)
        chances = softmax(logs / 2, axis=0)
        means = (chances * kept).sum(axis=0) * centres
        variances = (chances * (kept * widths + (kept * centres - means) ** 2)).sum(axis=0)
        precisions = (1 / variances - 1 / widths).clip((_WIDEST * self._height) ** -2)
        shifts = means * precisions + (means - centres) / widths
        self._n_steps += 1
        damping = _DAMPING * min(1.0, _SWINGING / self._n_steps) ** 2
        self._precisions += damping * (precisions - self._precisions)
        self._shifts += damping * (shifts - self._shifts)
        return np.ones(len(self), bool)

    def _ranges(self, mean: Floats) -> tuple[Floats, Floats]:
        """Return how far each piece lies above its lowest neighbour, and below its highest."""
        lowest = mean.copy()
        highest = mean.copy()
        np.minimum.at(lowest, self._ends.ravel(), mean[self._ends[::-1].ravel()])
        np.maximum.at(highest, self._ends.ravel(), mean[self._ends[::-1].ravel()])
        return mean - lowest, highest - mean

    def choice(self, scores: Floats) -> tuple[int, bool]:
        flattest = int(np.flatnonzero(scores >= scores.max() - _REFUTED)[-1])
        return flattest, flattest == len(scores) - 1

    def refined(self, mean: Floats) -> Self | None:
        if self._stage + 1 == len(_ROUGHNESSES):
            return None
        edges = np.add(*self._ranges(mean)) @ self._pieces * self.target.graph.volumes
        return type(self)(self.target, self.field(mean), edges, self._stage + 1)

    def slack(self, mean: Floats) -> Floats:
        """A piece on an edge truly has the value of one side or of the other."""
        above, below = self._ranges(mean)
        return above * below + _MISPLACED * (above + below) ** 2

    def unresolved(self, mean: Floats) -> Floats:
        return np.asarray(_SMEARED * np.add(*self._ranges(mean)) ** 2 @ self.shapes)

    def probes(self) -> Indices:
        return np.asarray(self.shapes.indices[self.shapes.indptr[:-1]])

    def watch(self, mean: Floats) -> None:
        """Every piece is a probe already."""

    def description(self) -> str:
        return f"blocky, flat to steps of {self.roughness:.2g}"
