"""Which cells share which facets, found by sorting or counting packed integer keys."""

from dataclasses import dataclass
from functools import reduce
from itertools import combinations
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray
from scipy.sparse.csgraph import connected_components

from fracinv.arrays import Floats, Indices, Mask, chunks
from fracinv.errors import FracinvError
from fracinv.mesh.geometry import facet_normals, spelled
from fracinv.mesh.shapes import shape_of

# Knuth's multiplier, which spreads neighbouring numbers far apart.
_SCATTER = 2_654_435_761
# A cell adds one of these to each of its facets, by the side on which it lies. The sum then tells
# one cell (3, 4), two on opposite sides (7), two on the same side (6, 8), and more.
_FRONT = 3
_BACK = 4


def sorted_columns(rows: Indices) -> list[Indices]:
    """Sort within each short row, and return the columns."""
    columns = list(rows.T)
    for i, j in combinations(range(len(columns)), 2):
        low = columns[i]
        high = columns[j]
        columns[i] = np.minimum(low, high)
        columns[j] = np.maximum(low, high)
    return columns


def _pack(columns: list[Indices], n_points: int) -> NDArray[Any]:
    if n_points ** len(columns) >= 2**63:
        return np.column_stack(columns).astype(">i8").view(f"S{8 * len(columns)}").ravel()
    keys = columns[0].astype(np.int64)
    for column in columns[1:]:
        keys *= n_points
        keys += column
    return keys


def _tally(lowest: Indices, rest: Indices, weights: NDArray[Any], n_lowest: int) -> sp.csr_array:
    """Sum over equal pairs. Bucketing by the lowest vertex is several times faster than a sort."""
    shape = n_lowest, int(rest.max()) + 1
    return sp.coo_array((weights, (lowest, rest)), shape=shape).tocsr()


def _index_type(largest: int) -> type:
    return np.int32 if largest < 2**31 else np.int64


def keys_of(rows: Indices, n_points: int) -> NDArray[Any]:
    """Return one sortable key per row, the same for rows with the same vertices."""
    return _pack(sorted_columns(rows), n_points)


def find_rows(rows: Indices, among: Indices, n_points: int) -> Indices:
    """Return where each row stands in `among`, whatever the order of its vertices, or -1."""
    if not len(among):
        return np.full(len(rows), -1)
    known = keys_of(among, n_points)
    wanted = keys_of(rows, n_points)
    order = np.argsort(known)
    places = order[np.searchsorted(known[order], wanted).clip(max=len(known) - 1)]
    return np.where(known[places] == wanted, places, -1)


def first_copies(cells: Indices) -> Indices | None:
    """Return for each cell the first with the same vertices, or ``None`` if all differ."""
    n_points = int(cells.max()) + 1
    lowest: Indices = np.empty(len(cells), _index_type(n_points))
    digest = np.empty_like(lowest)
    for part in chunks(len(cells)):
        lowest[part], *others = sorted_columns(cells[part])
        digest[part] = reduce(lambda a, b: a * _SCATTER + b, others) & (2**30 - 1)
    if _tally(lowest, digest, np.ones(len(cells), np.uint16), n_points).nnz == len(cells):
        return None
    keys = keys_of(cells, n_points)
    _, first, inverse = np.unique(keys, return_index=True, return_inverse=True)
    return first[inverse] if len(first) < len(cells) else None


def facet_keys(cells: Indices, n_points: int) -> NDArray[Any]:
    """Return the keys of all facets, of shape ``(corner, cell)``."""
    return np.array([keys_of(np.delete(cells, k, 1), n_points) for k in range(cells.shape[1])])


def sides_of(cells: Indices, facet_width: int) -> Indices:
    """Return the ``(side, cell, corner)`` facets of cells."""
    shape = shape_of(min(facet_width, 3), cells.shape[1])
    return np.asarray(cells[:, shape.facets].swapaxes(0, 1))


def locate_facets(facets: Indices, cells: Indices, n_points: int) -> tuple[Indices, Indices]:
    """Return a cell that holds each facet (-1 if none does), and which of its sides that is.

    In a simplex, the side has the number of the corner opposite it.
    """
    marked = np.zeros(n_points, np.int8)
    marked[facets] = 1
    width = facets.shape[1]
    near = np.flatnonzero(sum(marked[column] for column in cells.T) >= width)
    if not len(near):
        return np.full(len(facets), -1), np.full(len(facets), -1)
    places = find_rows(facets, sides_of(cells[near], width).reshape(-1, width), n_points)
    sides, rows = np.divmod(places, len(near))
    return np.where(places < 0, -1, near[rows]), sides


@dataclass(frozen=True)
class Skin:
    """The facets that belong to one cell only, with that cell and their outward normals.

    `opposite` is a further vertex of that cell. `folds` are the facets with two simplices on one
    side.
    """

    facets: Indices
    owners: Indices
    opposite: Indices
    normals: Floats
    folds: Indices


def _facet_counts(cells: Indices, positive: Mask, n_points: int) -> sp.csr_array:
    """Sum the sides at each facet. The row is its lowest vertex; the column packs the others."""
    width = cells.shape[1]
    lowest: Indices = np.empty((width, len(cells)), _index_type(n_points))
    rest: Indices = np.zeros((width, len(cells)), _index_type(n_points ** max(width - 2, 1)))
    sides = np.empty((width, len(cells)), np.uint16)
    for part in chunks(len(cells)):
        columns = sorted_columns(cells[part])
        # Each exchange of two vertices turns a cell over, and its facets then take turns.
        exchanges = (a > b for a, b in combinations(cells[part].T, 2))
        turned = reduce(np.logical_xor, exchanges, positive[part])
        sides[::2, part] = _FRONT + turned
        sides[1::2, part] = _BACK - turned
        for k in range(width):
            lowest[k, part], *others = columns[:k] + columns[k + 1 :]
            if others:
                rest[k, part] = _pack(others, n_points)
    return _tally(lowest.ravel(), rest.ravel(), sides.ravel(), n_points)


def _counted_facets(counts: sp.csr_array, chosen: Mask, dim: int) -> Indices:
    entries = np.flatnonzero(chosen)
    lowest = np.searchsorted(counts.indptr, entries, "right") - 1
    others = np.divmod(counts.indices[entries], counts.shape[0])
    return np.column_stack([lowest, *others[3 - dim :]]).astype(np.int64)


def skin_of(points: Floats, cells: Indices, positive: Mask) -> Skin:
    """Find the skin. `positive` tells the cells whose signed volume is."""
    n_points, dim = points.shape
    counts = _facet_counts(cells, positive, n_points)
    if counts.data.max() > 2 * _BACK:
        centre = points[_counted_facets(counts, counts.data > 2 * _BACK, dim)[0]].mean(axis=0)
        raise FracinvError(
            f"Three or more cells share the facet at {spelled(centre)}, so cells overlap or are "
            "listed twice; remove the copies (in gmsh: BooleanFragments or Coherence)."
        )
    facets = _counted_facets(counts, counts.data <= _BACK, dim)
    folds = _counted_facets(counts, (counts.data == 2 * _FRONT) | (counts.data == 2 * _BACK), dim)
    owners, sides = locate_facets(facets, cells, n_points)
    return _oriented_skin(points, facets, owners, cells[owners, sides], folds)


def skin_of_boxes(points: Floats, cells: Indices) -> Skin:
    """Find the skin of quadrilaterals or hexahedra. The corners run around each facet."""
    width = cells.shape[1] // 2
    sides = sides_of(cells, width).reshape(-1, width)
    _, first, counts = np.unique(keys_of(sides, len(points)), return_index=True, return_counts=True)
    facets = sides[first[counts == 1]]
    owners = first[counts == 1] % len(cells)
    off_facet = (cells[owners][:, :, None] != facets[:, None]).all(axis=2)
    opposite = cells[owners, off_facet.argmax(axis=1)]
    return _oriented_skin(points, facets, owners, opposite, facets[:0])


def _oriented_skin(
    points: Floats, facets: Indices, owners: Indices, opposite: Indices, folds: Indices
) -> Skin:
    normals = facet_normals(points, facets)
    outward = np.einsum("fi,fi->f", points[facets].mean(axis=1) - points[opposite], normals)
    return Skin(facets, owners, opposite, normals * np.sign(outward)[:, None], folds)


def components(count: int, first: Indices, second: Indices) -> Indices:
    """Label the connected components of `count` items joined in pairs."""
    graph = sp.coo_array((np.ones(len(first), bool), (first, second)), shape=(count, count))
    return np.asarray(connected_components(graph, directed=False)[1])


def shells_of(facets: Indices, n_points: int) -> Indices:
    """Label the sets of outer facets that hang together through edges or ends that two share."""
    if facets.shape[1] == 1:
        return np.arange(len(facets))
    keys = facet_keys(facets, n_points).ravel()
    order = np.argsort(keys)
    starts = np.flatnonzero(np.r_[True, keys[order[1:]] != keys[order[:-1]], True])
    pairs = starts[:-1][np.diff(starts) == 2]
    return components(len(facets), order[pairs] % len(facets), order[pairs + 1] % len(facets))
