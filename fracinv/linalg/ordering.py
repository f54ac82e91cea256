"""Nested dissection by coordinate bisection: an order of elimination with little fill."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import breadth_first_order, maximum_bipartite_matching

from fracinv.arrays import Floats, Indices, Sparse

_LEAF = 4
# Only the large separators, above this level, repay the search for the thinnest one.
_SEARCHED_ABOVE = 6
# More levels than any mesh has, so that a leaf and a level fit in one sort key.
_LEVELS_PER_LEAF = 64


class Dissection(NamedTuple):
    """The `dofs` in an order in which each separator follows the two parts that it separates.

    Each lies in the separator of a subtree with ``2 ** heights`` leaves, whose last is in `leaves`.
    """

    dofs: Indices
    heights: Indices
    leaves: Indices


def _bisection_codes(points: Floats) -> tuple[Indices, int]:
    """Halve the points again and again; the bits of a point's code tell its side each time."""
    from scipy.spatial import KDTree

    count = len(points)
    # On a grid many points tie at the median. A slight shear sorts them along the cut.
    sheared = points + 1e-9 * np.roll(points, 1, axis=1) + 1e-13 * np.roll(points, 2, axis=1)
    order = KDTree(sheared, leafsize=_LEAF, copy_data=False).indices
    levels = max(int(np.log2(count / _LEAF)) + 1, 0)
    sizes = np.array([count])
    for _ in range(levels):
        sizes = np.column_stack([sizes // 2, sizes - sizes // 2]).ravel()
    codes = np.empty(count, np.int32)
    codes[order] = np.arange(len(sizes)).repeat(sizes)
    return codes, levels


def _least_cover(left: Indices, right: Indices) -> Indices:
    """Return the fewest vertices that touch every given edge, by König's theorem."""
    lefts, rows = np.unique(left, return_inverse=True)
    rights, columns = np.unique(right, return_inverse=True)
    n = len(lefts)
    edges = sp.csr_array((np.ones(len(rows), np.int8), (rows, columns)))
    partner = maximum_bipartite_matching(edges, perm_type="row")
    # Walk from the unmatched left vertices: over any edge, and back over a matched one.
    unmatched = np.setdiff1d(np.arange(n), partner, assume_unique=True)
    onward = partner[columns] >= 0
    tails = np.concatenate([np.full(len(unmatched), n), rows[onward]])
    heads = np.concatenate([unmatched, partner[columns][onward]])
    walk = sp.csr_array((np.ones(len(tails)), (tails, heads)), shape=(n + 1, n + 1))
    reached = np.zeros(n + 1, bool)
    reached[breadth_first_order(walk, n, return_predecessors=False)] = True
    return np.concatenate([lefts[~reached[:n]], rights[columns[reached[rows]]]])


def nested_dissection(matrix: Sparse, points: Floats, dofs: Indices) -> Dissection:
    own_codes, levels = _bisection_codes(points[dofs])
    codes = np.full(len(points), -1, np.int32)
    codes[dofs] = own_codes
    graph = matrix.tocoo(copy=False)
    low = codes[graph.row]
    high = codes[graph.col]
    crossing = np.flatnonzero((low < high) & (low >= 0))
    level_of = np.frexp(low[crossing] ^ high[crossing])[1].astype(np.int8)
    left = graph.row[crossing]
    right = graph.col[crossing]
    heights = np.zeros(len(points), np.int32)
    for level in range(levels, 0, -1):
        edges = np.flatnonzero(level_of == level)
        edges = edges[(heights[left[edges]] == 0) & (heights[right[edges]] == 0)]
        thinnest = level > _SEARCHED_ABOVE and len(edges)
        heights[_least_cover(left[edges], right[edges]) if thinnest else left[edges]] = level
    last_leaf = (own_codes | ((1 << heights[dofs]) - 1)).astype(np.int64)
    order = np.argsort(last_leaf * _LEVELS_PER_LEAF + heights[dofs], kind="stable")
    return Dissection(dofs[order], heights[dofs[order]], last_leaf[order].astype(np.int32))
