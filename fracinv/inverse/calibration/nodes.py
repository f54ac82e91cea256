"""Carries the doubt about the parameters over to the unknowns, through a few points of it."""

from contextlib import suppress

import numpy as np

from fracinv.arrays import Floats
from fracinv.errors import collected_warnings
from fracinv.inverse.calibration.family import REFUSALS, Family
from fracinv.inverse.calibration.outcome import Outcome
from fracinv.inverse.calibration.result import Node, Sensitivity
from fracinv.inverse.calibration.unknown_fields import UnknownFieldsLandscape

# The unknowns are found again this many deviations from the peak: the nodes of Gauss and Hermite.
_NODE = np.sqrt(3)
# No node lies further than this in a coordinate, which for a positive parameter is a factor of 10.
_FURTHEST = np.log(10)
# A node that the model refuses is moved halfway back, at most this often.
_MOST_RETREATS = 6


def nodes_of(family: Family, outcome: Outcome) -> tuple[Node, ...]:
    """Return the peak, and then a node on either side of it along each axis of the covariance.

    The mesh's drift follows the parameters as far as it is tied to them. The rest of its doubt is
    that of a plain solve.
    """
    landscape = outcome.landscape
    point = outcome.peak.point
    covariance = np.linalg.inv(outcome.peak.hessian)[: len(outcome.axes)]
    covariance[:, : len(outcome.axes)] = outcome.covariance
    variances, directions = np.linalg.eigh(outcome.covariance)
    moves = (directions / np.sqrt(variances)).T @ covariance

    def at(score: float, u: Floats) -> Node:
        has_unknowns = isinstance(landscape, UnknownFieldsLandscape)
        means = landscape.means(u, point) if has_unknowns else {}  # type: ignore[attr-defined]
        return Node(score, family.problem(outcome.axes.values(u)), means)

    def allowed(move: Floats, score: float) -> Node:
        """Return the node, or a nearer one that the bounds and the model allow."""
        score *= min(1.0, _FURTHEST / np.abs(score * move).max())
        for _ in range(_MOST_RETREATS):
            u = point.u + score * move
            if (u >= landscape.axes.lower).all() and (u <= landscape.axes.upper).all():
                with suppress(*REFUSALS):
                    return at(score, u)
            score /= 2
        return Node(np.sign(score), centre.problem, centre.means)

    with collected_warnings():
        centre = at(0.0, point.u)
        return centre, *(allowed(move, score) for move in moves for score in (_NODE, -_NODE))


def sensitivity_of(name: str, nodes: tuple[Node, ...]) -> Sensitivity:
    """Fit a parabola to an unknown along each axis."""
    centre = nodes[0].means[name]
    slopes = []
    bends = []
    for ahead, behind in zip(nodes[1::2], nodes[2::2], strict=True):
        forward, backward = ((node.means[name] - centre) / node.score for node in (ahead, behind))
        slopes.append((forward + backward) / 2)
        # A parabola through nodes that were moved in would grow wild beyond them.
        is_whole = min(ahead.score, -behind.score) >= _NODE
        bends.append(is_whole * (forward - backward) / (2 * _NODE))
    return Sensitivity(np.array(slopes), np.array(bends))
