"""Geometry of simplices. The cell is the last axis of every array."""

import math
from itertools import combinations

import numpy as np

from fracinv.arrays import Floats, Indices, chunks


def corners_of(points: Floats, cells: Indices) -> Floats:
    """Return coordinates of shape ``(corner, axis, cell)``."""
    return np.ascontiguousarray(points.take(cells.T, axis=0).transpose(0, 2, 1))


def _cross(a: Floats, b: Floats) -> Floats:
    return np.array([a[i] * b[j] - a[j] * b[i] for i, j in ((1, 2), (2, 0), (0, 1))])


def _normal(edges: Floats) -> Floats:
    """Return the normal of ``dim - 1`` edges, as long as the parallelogram that they span."""
    if len(edges) == 0:
        return np.ones(edges.shape[1:])
    return np.array([edges[0, 1], -edges[0, 0]]) if len(edges) == 1 else _cross(*edges)


def determinants(corners: Floats) -> Floats:
    """Return ``dim!`` times each signed volume."""
    edges = corners[1:] - corners[0]
    return np.einsum("ic,ic->c", edges[0], _normal(edges[1:]))


def positively_oriented(points: Floats, cells: Indices) -> Indices:
    """Return the cells, with two corners exchanged in those of negative volume."""
    # Exchanging 0 and 2 keeps the diagonal along which a tetrahedron is refined.
    pair = [0, min(2, cells.shape[1] - 1)]
    turned = cells.copy()
    for part in chunks(len(cells)):
        rows = part.start + np.flatnonzero(determinants(corners_of(points, cells[part])) < 0)
        turned[rows[:, None], pair] = cells[rows[:, None], pair[::-1]]
    return turned


def barycentric_gradients(corners: Floats) -> Floats:
    """Return the gradients of the hat functions, of shape ``(corner, axis, cell)``."""
    edges = corners[1:] - corners[0]
    gradients = np.empty_like(corners)
    for k, edge in enumerate(edges):
        normal = _normal(np.delete(edges, k, axis=0))
        gradients[k + 1] = normal / np.einsum("ic,ic->c", edge, normal)
    gradients[0] = -gradients[1:].sum(axis=0)
    return gradients


def face_normals_and_heights(corners: Floats) -> tuple[Floats, Floats]:
    """Return the inward unit normal of the face opposite each corner, and the height over it."""
    normals = np.empty_like(corners)
    for k in range(len(corners)):
        face = np.delete(corners, k, axis=0)
        normal = _normal(face[1:] - face[0])
        normals[k] = normal / np.sqrt(np.einsum("ic,ic->c", normal, normal))
    heights = np.einsum("kic,kic->kc", normals, corners - np.roll(corners, 1, axis=0))
    return normals * np.sign(heights)[:, None], np.abs(heights)


def barycentric(corners: Floats, targets: Floats) -> Floats:
    """Return the ``(corner, cell)`` coordinates of one ``(axis, cell)`` target per cell."""
    coordinates = np.einsum("kic,ic->kc", barycentric_gradients(corners), targets - corners[0])
    coordinates[0] += 1
    return coordinates


def squared_edge_lengths(corners: Floats) -> Floats:
    differences = (a - b for a, b in combinations(corners, 2))
    return np.array([np.einsum("ic,ic->c", edge, edge) for edge in differences])


def signed_volumes_and_diameters(points: Floats, cells: Indices) -> tuple[Floats, Floats]:
    volumes = np.empty(len(cells))
    diameters = np.empty(len(cells))
    for part in chunks(len(cells)):
        corners = corners_of(points, cells[part])
        volumes[part] = determinants(corners) / math.factorial(points.shape[1])
        diameters[part] = np.sqrt(squared_edge_lengths(corners).max(axis=0))
    return volumes, diameters


def facet_normals(points: Floats, facets: Indices) -> Floats:
    """Return ``(facet, axis)`` normals of either sense, each as long as its facet is large."""
    corners = corners_of(points, facets)
    return _normal(corners[1:] - corners[0]).T / math.factorial(points.shape[1] - 1)


def shape_quality(points: Floats, cells: Indices) -> Floats:
    """Return the mean ratio of each cell: 1 for a regular simplex, 0 for a flat one."""
    dim = points.shape[1]
    corners = corners_of(points, cells)
    regular = math.sqrt((dim + 1) / 2**dim)
    size = (np.abs(determinants(corners)) / regular) ** (2 / dim)
    return size / squared_edge_lengths(corners).mean(axis=0)


def bounds_of(points: Floats) -> tuple[Floats, Floats]:
    """Return the lowest and the highest corner of the bounding box."""
    # Column by column is many times faster than a reduction over the long axis.
    return np.array([x.min() for x in points.T]), np.array([x.max() for x in points.T])


def spelled(point: Floats, digits: int = 6) -> str:
    """Spell a point for a message."""
    return "(" + ", ".join(f"{x:.{digits}g}" for x in point) + ")"
