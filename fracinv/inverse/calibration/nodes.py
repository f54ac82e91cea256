"""Carries the doubt about the parameters over to the unknowns, through a few points of it."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from fracinv.arrays import Floats
from fracinv.errors import collected_warnings
from fracinv.inverse.calibration.family import REFUSALS, ModelFamily
from fracinv.inverse.calibration.outcome import Outcome
from fracinv.inverse.calibration.result import NODE, Node

# No node lies further than this in a coordinate, which for a positive parameter is a factor of 10.
_FURTHEST = np.log(10)
# A node that the model refuses is moved halfway back, at most this often.
_MOST_RETREATS = 6


def nodes_of(family: ModelFamily, outcome: Outcome) -> tuple[Node, ...]:
    """Return the peak, and then a node on either side of it along each axis of the covariance.

    The mesh's drift follows the parameters as far as it is tied to them. The rest of its doubt is
    that of a plain solve.
    """
    objective = outcome.objective
    point = outcome.peak.point
    covariance = outcome.peak.covariance[: len(outcome.axes)]
    covariance[:, : len(outcome.axes)] = outcome.covariance
    variances, directions = np.linalg.eigh(outcome.covariance)
    moves = (directions / np.sqrt(variances)).T @ covariance

    def at(score: float, u: Floats) -> Node:
        means = objective.means(u, point)
        values = outcome.axes.values(u)
        return Node(score, values, means, family.problem(values))

    def allowed(move: Floats, score: float) -> Node:
        """Return the node, or a nearer one that the bounds and the model allow."""
        score *= min(1.0, _FURTHEST / np.abs(score * move).max())
        for _ in range(_MOST_RETREATS):
            u = point.u + score * move
            if (u >= objective.axes.lower).all() and (u <= objective.axes.upper).all():
                with suppress(*REFUSALS):
                    return at(score, u)
            score /= 2
        return replace(centre, score=np.sign(score))

    with collected_warnings():
        centre = at(0.0, point.u)
        return centre, *(allowed(move, score) for move in moves for score in (NODE, -NODE))
