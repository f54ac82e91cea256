"""Finds the pairs of boxes that meet, whatever their sizes and proportions."""

from collections.abc import Iterator

import numpy as np

from fracinv.arrays import Floats, Indices, chunks


class BoxTree:
    """A binary tree of bounding boxes, given by their ``(axis, box)`` lowest and highest corners.

    Each node also bounds the ``(trait, box)`` `traits` of its boxes. Two nodes whose traits all
    lie within 1 of each other are alike, and are not searched for pairs.
    """

    def __init__(self, low: Floats, high: Floats, traits: Floats | None = None) -> None:
        from scipy.spatial import KDTree

        self._dim, count = low.shape
        self._depth = (count - 1).bit_length()
        order = KDTree((low + high).T, leafsize=4, compact_nodes=False).indices
        # Empty leaves are spread evenly, so that this tree's halves are those of the k-d tree.
        leaves = (np.arange(count) << self._depth) // count
        self._boxes = np.zeros(2**self._depth, np.int64)
        self._boxes[leaves] = order
        # Upper bounds are kept negated, so that a parent's bounds are the least of its children's.
        given = np.vstack([low, -high] if traits is None else [low, -high, traits, -traits])
        bounds = np.full((len(given), len(self._boxes)), np.inf)
        bounds[:, leaves] = given[:, order]
        self._levels = [bounds]
        for _ in range(self._depth):
            bounds = np.minimum(bounds[:, ::2], bounds[:, 1::2])
            self._levels.insert(0, bounds)

    def pairs(self, other: "BoxTree") -> Iterator[Indices]:
        """Yield ``(2, k)`` arrays of a box of this tree and one of the other that it meets."""
        return self._pairs_below(other, np.zeros((2, 1), np.int64), 0)

    def _pairs_below(self, other: "BoxTree", nodes: Indices, level: int) -> Iterator[Indices]:
        ours = self._levels[min(level, self._depth)].take(nodes[0], axis=1)
        theirs = other._levels[min(level, other._depth)].take(nodes[1], axis=1)
        dim = self._dim
        wanted = (ours[:dim] <= -theirs[dim : 2 * dim]).all(axis=0)
        wanted &= (theirs[:dim] <= -ours[dim : 2 * dim]).all(axis=0)
        if len(ours) == len(theirs) > 2 * dim:
            least, negated_most = np.split(np.minimum(ours[2 * dim :], theirs[2 * dim :]), 2)
            wanted &= (-negated_most - least > 1).any(axis=0)
        nodes = nodes[:, wanted]
        if level >= max(self._depth, other._depth):
            yield np.array([self._boxes[nodes[0]], other._boxes[nodes[1]]])
            return
        branches = np.array([1 + (level < self._depth), 1 + (level < other._depth)])
        firsts = branches[:, None] * nodes
        offsets = np.indices(tuple(branches)).reshape(2, 1, -1)
        children = (firsts[..., None] + offsets).reshape(2, -1)
        for part in chunks(children.shape[1]):
            yield from self._pairs_below(other, children[:, part], level + 1)
