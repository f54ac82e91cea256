"""A few whole plumes, each with a place, an ellipse and a profile from a flat top to a Gaussian.

A plume of the mass m is ``m φ / ∫φ``, with ``φ = (1 - |z|² / (2p + dim + 2))ᵖ`` where that is
positive, and ``z = exp(-S) (x - c)``. So c is its centre and ``exp(2S)`` its covariance, whatever
the power p. Its parameters are c, the upper triangle of the symmetric S, and log p.
"""

from typing import Self

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from fracinv.arrays import Floats, Mask, Sparse
from fracinv.inverse.graph import Graph
from fracinv.inverse.sharp.family import Family, Target

# A plume is a connected place where a field exceeds this share of its peak. More are no few.
_RIM = 0.1
_MOST_PLUMES = 6
# The usual power, and the deviations of log p and of the entries of S about their first guesses.
_POWER = 2.0
_POWER_SPREAD = 0.7
_SHAPE_SPREAD = 0.15
# Slopes are differences over this share of a parameter's deviation, and no step is longer.
_DIFFERENCE = 0.1
_LONGEST_STEP = 0.3
# The steps of Gauss and Newton, which each go this share of their way.
_STEPS = 20
_DAMPING = 0.6


def _plume(graph: Graph, parameters: Floats) -> Floats:
    """Return the values at the nodes, for the mass 1."""
    dim = graph.points.shape[1]
    logarithm = np.zeros((dim, dim))
    logarithm[np.triu_indices(dim)] = parameters[dim:-1]
    logarithm += np.triu(logarithm, 1).T
    places = (graph.points - parameters[:dim]) @ scipy.linalg.expm(-logarithm)
    power = np.exp(parameters[-1])
    values = (1 - (places**2).sum(axis=1) / (2 * power + dim + 2)).clip(0) ** power
    return np.asarray(values / (values @ graph.volumes or 1.0))


def _guess(graph: Graph, values: Floats) -> tuple[Floats, Floats]:
    """Return the mass and the parameters of a plume with these moments, and their deviations."""
    dim = graph.points.shape[1]
    mass = values @ graph.volumes
    weights = values * graph.volumes / mass
    centre = weights @ graph.points
    offsets = graph.points - centre
    of_cells = (weights @ graph.volumes) ** (2 / dim) / 6
    variances, axes = np.linalg.eigh(offsets.T * weights @ offsets + of_cells * np.eye(dim))
    shape = (axes * np.log(variances) / 2 @ axes.T)[np.triu_indices(dim)]
    places = np.full(dim, np.sqrt(variances.mean()))
    spreads = [abs(mass), *places, *np.full(len(shape), _SHAPE_SPREAD), _POWER_SPREAD]
    return np.array([mass, *centre, *shape, np.log(_POWER)]), np.array(spreads)


class Plumes(Family):
    """The `background` holds the plumes, and the coefficients are changes of their parameters.

    Those are measured in `spreads` from the `guesses`, which are both ``(plume, parameter)``.
    """

    def __init__(
        self, target: Target, guesses: Floats, spreads: Floats, scores: Floats, step: int = 0
    ) -> None:
        super().__init__(target)
        self._guesses = guesses
        self._spreads = spreads
        self._scores = scores
        self._step = step
        graph = target.graph
        self.background = np.where(target.limits.sought, target.limits.rest, target.limits.lower)
        slopes = []
        for own, spread in zip(guesses + spreads * scores, spreads, strict=True):
            self.background[graph.nodes] += own[0] * _plume(graph, own[1:])
            for move in _DIFFERENCE * np.diag(spread):
                ahead, behind = (x[0] * _plume(graph, x[1:]) for x in (own + move, own - move))
                slopes.append((ahead - behind) / (2 * _DIFFERENCE))
        self.shapes = graph.on_all_dofs(np.array(slopes))

    @classmethod
    def like(cls, target: Target, field: Floats) -> Self | None:
        """Start from the places of a field, unless they are many."""
        graph = target.graph
        values = (field - target.limits.rest)[graph.nodes]
        found = []
        for sign in (1, -1):
            is_inside = sign * values > _RIM * np.abs(values).max()
            inside = graph.within(is_inside)
            labels = connected_components(inside.links, directed=False)[1]
            places = (labels == label for label in np.unique(labels))
            found += [_guess(inside.within(own), values[is_inside][own]) for own in places]
        if not 0 < len(found) <= _MOST_PLUMES:
            return None
        guesses, spreads = np.stack(found, axis=1)
        return cls(target, guesses, spreads, np.zeros(guesses.shape))

    def precision(self) -> Sparse:
        return sp.identity(len(self))

    def shift(self) -> Floats:
        return -self._scores.ravel()

    def log_factor(self) -> float:
        return -float((self._scores**2).sum()) / 2

    def learn(self, mean: Floats, covariance: Floats) -> Mask:
        return np.ones(len(self), bool)

    def refined(self, mean: Floats) -> Self | None:
        """Take a step, and linearise again."""
        if self._step == _STEPS:
            return None
        moves = mean * min(_DAMPING, _LONGEST_STEP / np.abs(mean).max(initial=1e-300))
        scores = self._scores + moves.reshape(self._scores.shape)
        return type(self)(self.target, self._guesses, self._spreads, scores, self._step + 1)

    def description(self) -> str:
        return f"compact, as {len(self._guesses)} whole plume(s)"
