"""Which cells share which facets, found by sorting packed integer keys."""

from dataclasses import dataclass
from itertools import combinations
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray
from scipy.sparse.csgraph import connected_components

from fracinv.arrays import Floats, Indices, Mask, chunks
from fracinv.errors import FracinvError
from fracinv.mesh.geometry import facet_normals, spelled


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


def _unpack(keys: NDArray[Any], width: int, n_points: int) -> Indices:
    if keys.dtype.kind == "S":
        return keys.view(">i8").reshape(-1, width).astype(np.int64)
    return np.column_stack(np.unravel_index(keys, (n_points,) * width))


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
    digest = np.zeros(len(cells), np.int64)
    for part in chunks(len(cells)):
        for column in sorted_columns(cells[part]):
            digest[part] = digest[part] * 2_654_435_761 + column
    digest.sort()
    if (digest[1:] != digest[:-1]).all():
        return None
    keys = keys_of(cells, int(cells.max()) + 1)
    _, first, inverse = np.unique(keys, return_index=True, return_inverse=True)
    return first[inverse] if len(first) < len(cells) else None


def facet_keys(cells: Indices, n_points: int) -> NDArray[Any]:
    """Return the keys of all facets, of shape ``(corner, cell)``."""
    width = cells.shape[1]
    keys = np.empty((width, len(cells)), keys_of(cells[:1, 1:], n_points).dtype)
    for part in chunks(len(cells)):
        columns = sorted_columns(cells[part])
        for k in range(width):
            keys[k, part] = _pack(columns[:k] + columns[k + 1 :], n_points)
    return keys


def locate_facets(facets: Indices, cells: Indices, n_points: int) -> tuple[Indices, Indices]:
    """Return a cell that holds each facet (-1 if none does) and its vertex opposite the facet."""
    marked = np.zeros(n_points, np.int8)
    marked[facets] = 1
    width = cells.shape[1]
    near = np.flatnonzero(sum(marked[column] for column in cells.T) >= width - 1)
    if not len(near):
        return np.full(len(facets), -1), np.full(len(facets), -1)
    sides = np.vstack([np.delete(cells[near], k, axis=1) for k in range(width)])
    places = find_rows(facets, sides, n_points)
    corner, row = np.divmod(places, len(near))
    return np.where(places < 0, -1, near[row]), cells[near[row], corner]


@dataclass(frozen=True)
class Skin:
    """The facets that belong to one cell only, with that cell and their outward normals."""

    facets: Indices
    owners: Indices
    normals: Floats

    def enclosed(self, points: Floats) -> Floats:
        """Return each facet's share of the volume, by the divergence theorem."""
        arms = points[self.facets[:, 0]] - points[0]
        return np.einsum("fi,fi->f", arms, self.normals) / points.shape[1]


def skin_of(points: Floats, cells: Indices) -> Skin:
    n_points, dim = points.shape
    keys = facet_keys(cells, n_points).ravel()
    keys.sort()
    shared: Mask = np.concatenate([[False], keys[1:] == keys[:-1], [False]])
    crowded = shared[1:] & shared[:-1]
    if crowded.any():
        centre = points[_unpack(keys[crowded][:1], dim, n_points)[0]].mean(axis=0)
        raise FracinvError(
            f"Three or more cells share the facet at {spelled(centre)}, so cells overlap or are "
            "listed twice; remove the copies (in gmsh: BooleanFragments or Coherence)."
        )
    facets = _unpack(keys[~(shared[1:] | shared[:-1])], dim, n_points)
    owners, opposite = locate_facets(facets, cells, n_points)
    normals = facet_normals(points, facets)
    outward = np.einsum("fi,fi->f", points[facets[:, 0]] - points[opposite], normals)
    return Skin(facets, owners, normals * np.sign(outward)[:, None])


def components(count: int, first: Indices, second: Indices) -> Indices:
    """Label the connected components of `count` items joined in pairs."""
    graph = sp.coo_array((np.ones(len(first), bool), (first, second)), shape=(count, count))
    return np.asarray(connected_components(graph, directed=False)[1])


def parts_of(cells: Indices, n_points: int) -> Indices:
    """Label the sets of cells that hang together through facets."""
    keys = facet_keys(cells, n_points).ravel()
    order = np.argsort(keys)
    pairs = np.flatnonzero(keys[order[1:]] == keys[order[:-1]])
    return components(len(cells), order[pairs] % len(cells), order[pairs + 1] % len(cells))
