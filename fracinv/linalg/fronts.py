"""The structure of a multifrontal factorisation, in batches of fronts that have nearly one size.

A front is a node of the tree of nested dissection. It eliminates its *own* unknowns: a separator,
or all of a small subtree. Its *border* is what they touch of the separators above. Padded to the
size of their batch, the own unknowns of all fronts lie in one array of *slots*, level after level.
"""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from fracinv.arrays import Indices, Sparse
from fracinv.linalg.ordering import Dissection

# Subtrees of this height, with 32 to 64 unknowns, are one front.
_LOWEST = 4
# Fronts share a batch if their numbers of own unknowns agree to this factor, and likewise those of
# their borders. A batch has about this many entries at most, so that it stays in the cache.
_ALIKE = 1.5
_BATCH_ENTRIES = 2**19


@dataclass(frozen=True)
class Batch:
    """Some fronts of a level, and where their padded own unknowns and borders lie.

    `own` is a range of the slots, and `border` one of the level's `borders`.
    """

    fronts: Indices
    n_own: int
    n_border: int
    own: slice
    border: slice


@dataclass(frozen=True)
class Level:
    """The fronts of one height, numbered so that front f has the children 2f and 2f + 1.

    `borders` holds the slots of all padded borders, and -1 for the padding. `keys` are the sorted
    pairs (front, unknown) of the borders, packed into one number, and `places` their indices within
    the padded front.
    """

    batches: list[Batch]
    borders: Indices
    keys: Indices
    places: Indices


class Fronts:
    """The `levels` from the bottom up, and the `slots` of the unknowns, of which there are `size`.

    For each unknown, `heights` is its level, `owners` its front and `ranks` its index in that.
    """

    def __init__(self, dissection: Dissection, matrix: Sparse) -> None:
        merged = np.maximum(dissection.heights, _LOWEST)
        self.heights: Indices = merged - _LOWEST
        self.owners: Indices = dissection.leaves >> merged
        self.n_unknowns = len(merged)
        self.slots = np.zeros(self.n_unknowns, np.int64)
        self.ranks = np.zeros(self.n_unknowns, np.int64)
        self.size = 0
        entries = matrix.tocoo(copy=False)
        rising = np.flatnonzero(self.heights[entries.row] < self.heights[entries.col])
        rows = entries.row[rising]
        columns = entries.col[rising]
        n_levels = max(int(dissection.leaves.max()).bit_length() - _LOWEST, 0) + 1
        self.levels: list[Level] = []
        keys: Indices = np.zeros(0, np.int64)
        for height in range(n_levels):
            children, unknowns = np.divmod(keys, self.n_unknowns)
            handed_up = self.key(children // 2, unknowns)[self.heights[unknowns] > height]
            here = self.heights[rows] == height
            touched = self.key(self.owners[rows[here]], columns[here])
            keys = _distinct(np.concatenate([handed_up, touched]))
            self.levels.append(self._level(height, 1 << (n_levels - 1 - height), keys))
        for level in self.levels:
            is_real = level.borders >= 0
            level.borders[is_real] = self.slots[level.borders[is_real]]

    def key(self, fronts: Indices, unknowns: Indices) -> Indices:
        return np.asarray(fronts.astype(np.int64) * self.n_unknowns + unknowns)

    def places(self, height: int, fronts: Indices, unknowns: Indices) -> Indices:
        """Return where some unknowns, own ones or of the border, lie within their padded fronts."""
        level = self.levels[height]
        places = self.ranks[unknowns]
        above = self.heights[unknowns] > height
        found = np.searchsorted(level.keys, self.key(fronts[above], unknowns[above]))
        places[above] = level.places[found]
        return places

    def _level(self, height: int, n_fronts: int, keys: Indices) -> Level:
        """Lay a level out. Its borders hold unknowns until those have their slots."""
        own = np.flatnonzero(self.heights == height)
        owners = self.owners[own]
        bordering, unknowns = np.divmod(keys, self.n_unknowns)
        n_own = np.bincount(owners, minlength=n_fronts)
        n_border = np.bincount(bordering, minlength=n_fronts)
        first_slots, first_borders, padded = np.zeros((3, n_fronts), np.int64)
        batches = []
        length = 0
        for fronts in _batched(n_own, n_border):
            width = int(n_own[fronts].max())
            reach = int(n_border[fronts].max())
            slots = slice(self.size, self.size + len(fronts) * width)
            border = slice(length, length + len(fronts) * reach)
            batches.append(Batch(fronts, width, reach, slots, border))
            first_slots[fronts] = self.size + width * np.arange(len(fronts))
            first_borders[fronts] = length + reach * np.arange(len(fronts))
            padded[fronts] = width
            self.size = slots.stop
            length = border.stop
        self.ranks[own] = _ranks(owners, n_own)
        self.slots[own] = first_slots[owners] + self.ranks[own]
        ranks = _ranks(bordering, n_border)
        borders = np.full(length, -1)
        borders[first_borders[bordering] + ranks] = unknowns
        return Level(batches, borders, keys, padded[bordering] + ranks)


def is_dissected(dissection: Dissection, matrix: Sparse) -> bool:
    """Tell whether the separators do separate: each entry joins a node to one above or itself."""
    entries = matrix.tocoo(copy=False)
    heights = np.maximum(dissection.heights[entries.row], dissection.heights[entries.col])
    apart = dissection.leaves[entries.row] ^ dissection.leaves[entries.col]
    return not (apart >> heights).any()


def _distinct(keys: Indices) -> Indices:
    keys = np.sort(keys)
    return keys[np.diff(keys, prepend=-1) > 0]


def _ranks(groups: Indices, counts: Indices) -> Indices:
    """Number the members of each group. The groups ascend."""
    return np.asarray(np.arange(len(groups)) - (np.cumsum(counts) - counts)[groups])


def _batched(n_own: Indices, n_border: Indices) -> list[Indices]:
    classes = np.log1p([n_own, n_border]) // np.log(_ALIKE)
    order = np.lexsort(classes)
    starts = np.flatnonzero(np.diff(classes[:, order], prepend=-1).any(axis=0))
    batches: list[Indices] = []
    for start, stop in pairwise([*starts, len(order)]):
        fronts = order[start:stop]
        entries = ((n_own[fronts] + n_border[fronts]) ** 2).sum()
        batches += np.array_split(fronts, min(1 + entries // _BATCH_ENTRIES, len(fronts)))
    return batches
