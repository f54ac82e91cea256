"""Takes the curved geometry from a file's cells of second order, in whatever order of nodes."""

from dataclasses import dataclass

import numpy as np

from fracinv.arrays import Floats, Indices
from fracinv.io.records import Block
from fracinv.mesh.mapping import CellMaps
from fracinv.mesh.shapes import SHAPES, Shape
from fracinv.mesh.topology import find_rows

# So many cells tell, by where their nodes lie, in which order a block lists them.
_SAMPLE = 500


@dataclass(frozen=True)
class Bends:
    """By which ``(k, dim)`` `steps` the nodes between ``(k, 2)`` `pairs` of vertices are bent.

    A pair is an edge or a diagonal, so the simplices that a box is split into find theirs too.
    """

    pairs: Indices
    steps: Floats

    def middles(self, maps: CellMaps) -> Floats:
        """Return the ``(cell, middle, axis)`` nodes of cells."""
        wanted = maps.cells[:, maps.shape.middles].reshape(-1, 2)
        rows = find_rows(wanted, self.pairs, len(maps.points))
        straight = maps.places(maps.shape.middle_points).T
        return np.asarray(straight + self.steps[rows].reshape(straight.shape))


def bends_of(blocks: list[Block], points: Floats) -> Bends | None:
    """Return ``None`` unless all cells are simplices or boxes of second order."""
    pairs = []
    steps = []
    for block in blocks:
        shape = SHAPES.get(block.shape)
        if shape is None or block.extras is None:
            return None
        n_edges = sum(len(each) == 1 for each in shape.diagonals)
        if block.extras.shape[1] not in (n_edges, len(shape.middles)):
            return None
        own = _steps(shape, points[block.corners], points[block.extras], block.in_gmsh_order)
        for middle, diagonals in enumerate(shape.diagonals):
            pairs += [block.corners[:, pair] for pair in diagonals]
            steps += [own[:, middle]] * len(diagonals)
    return Bends(np.vstack(pairs), np.vstack(steps))


def _steps(shape: Shape, corners: Floats, extras: Floats, is_sorted: bool) -> Floats:
    """Return how ``(cell, node, axis)`` nodes are bent, and any others within faces and boxes."""
    from scipy.optimize import linear_sum_assignment

    count = extras.shape[1]
    nodes = shape.middle_points.T
    straight = shape.lagrange(nodes.T).T @ corners
    if not is_sorted:
        sample = slice(None, None, 1 + len(extras) // _SAMPLE)
        gaps = straight[sample, :count, None] - extras[sample, None]
        extras = extras[:, linear_sum_assignment((gaps**2).sum(axis=(0, 3)))[1]]
    given = extras - straight[:, :count]
    # Across a box, the bend of an edge fades linearly.
    inner = nodes[count:, None]
    edges = nodes[:count]
    shares = np.where(edges == 0.5, inner == 0.5, 1 - np.abs(inner - edges)).prod(axis=2)
    return np.hstack([given, shares @ given])
