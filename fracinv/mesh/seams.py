"""Tells parts that touch without being fused from a slit in one part, and fuses them."""

import numpy as np

from fracinv.arrays import Floats, Indices
from fracinv.mesh.search import CellSearch
from fracinv.mesh.topology import Skin, components, facet_keys, parts_of

# Distances below this share of the nearest cell's size count as contact.
_CONTACT = 1e-4


def _is_one_part(points: Floats, skin: Skin) -> bool:
    """Decide from the skin alone: closed shells that do not meet, all but one of them holes."""
    if points.shape[1] == 1:
        return len(skin.facets) == 2
    ridges = facet_keys(skin.facets, len(points)).ravel()
    order = np.argsort(ridges)
    if 2 * len(np.unique(ridges)) != len(ridges):
        return False
    shells = components(len(skin.facets), *(order.reshape(-1, 2).T % len(skin.facets)))
    shares = skin.enclosed(points)
    return bool((np.bincount(shells, shares) > 1e-12 * np.abs(shares).sum()).sum() == 1)


def twin_vertices(points: Floats, skin: Skin, diameters: Floats) -> Indices:
    """Return the ``(k, 2)`` pairs of vertices of the skin that stand at the same place."""
    from scipy.spatial import KDTree

    sizes = np.full(len(points), np.inf)
    np.minimum.at(sizes, skin.facets, diameters[skin.owners][:, None])
    # In a thin cell the shortest edge, not the diameter, tells neighbours from twins.
    if points.shape[1] > 1:
        edges = points[skin.facets] - points[np.roll(skin.facets, 1, axis=1)]
        np.minimum.at(sizes, skin.facets, np.linalg.norm(edges, axis=2).min(axis=1)[:, None])
    vertices = np.unique(skin.facets)
    reach = _CONTACT * sizes[vertices]
    distances, nearest = KDTree(points[vertices]).query(points[vertices], min(8, len(vertices)))
    rows, ranks = np.nonzero(distances <= np.minimum(reach[:, None], reach[nearest]))
    pairs = vertices[np.column_stack([rows, nearest[rows, ranks]])]
    return pairs[pairs[:, 0] < pairs[:, 1]]


def seam_facets(points: Floats, cells: Indices, skin: Skin, diameters: Floats) -> Indices:
    """Return the rows of the skin's facets that lie on or inside another part."""
    if _is_one_part(points, skin):
        return np.empty(0, np.int64)
    parts = parts_of(cells, len(points))
    search = CellSearch(points, cells, diameters)
    centres = points[skin.facets].mean(axis=1)
    seam = [np.empty(0, np.int64)]
    for rows, candidates in search.neighbours(centres):
        foreign = parts[candidates] != parts[skin.owners[rows]]
        rows = rows[foreign]
        candidates = candidates[foreign]
        seam.append(rows[search.depths(centres[rows], candidates) > -_CONTACT])
    return np.unique(np.concatenate(seam))


def fused_numbering(points: Floats, skin: Skin, diameters: Floats, seam: Indices) -> Indices:
    """Map each vertex to the first of its twins on the seam. Slits elsewhere stay open."""
    twins = twin_vertices(points, skin, diameters)
    twins = twins[np.isin(twins, skin.facets[seam]).all(axis=1)]
    labels = components(len(points), *twins.T)
    return np.unique(labels, return_index=True)[1][labels]
