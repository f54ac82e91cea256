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


def determinant(edges: Floats) -> Floats:
    """Return that of ``(edge, axis, ...)`` matrices."""
    return np.einsum("i...,i...->...", edges[0], _normal(edges[1:]))


def inverse(edges: Floats) -> Floats:
    """Return the ``(edge, axis, ...)`` gradients of the coordinates along such edges."""
    gradients = np.empty_like(edges)
    for k, edge in enumerate(edges):
        normal = _normal(np.delete(edges, k, axis=0))
        gradients[k] = normal / np.einsum("i...,i...->...", edge, normal)
    return gradients


def spanned(edges: Floats) -> Floats:
    """Return the size of the parallelotope on ``(edge, axis, ...)`` edges of a cell or a facet."""
    if len(edges) == edges.shape[1]:
        return np.asarray(np.abs(determinant(edges)))
    return np.asarray(np.linalg.norm(_normal(edges), axis=0))


def determinants(corners: Floats) -> Floats:
    """Return ``dim!`` times each signed volume."""
    return determinant(corners[1:] - corners[0])


def barycentric_gradients(corners: Floats) -> Floats:
    """Return the gradients of the hat functions, of shape ``(corner, axis, cell)``."""
    gradients = inverse(corners[1:] - corners[0])
    return np.concatenate([-gradients.sum(axis=0, keepdims=True), gradients])


def face_normals_and_heights(corners: Floats) -> tuple[Floats, Floats]:
    """Return the inward unit normal of the face opposite each corner, and the height over it."""
    normals = np.empty_like(corners)
    for k in range(len(corners)):
        face = np.delete(corners, k, axis=0)
        normal = _normal(face[1:] - face[0])
        normals[k] = normal / np.sqrt(np.einsum("ic,ic->c", normal, normal))
    heights = np.einsum("kic,kic->kc", normals, corners - np.roll(corners, 1, axis=0))
    return normals * np.sign(heights)[:, None], np.abs(heights)


def squared_edge_lengths(corners: Floats) -> Floats:
    differences = (a - b for a, b in combinations(corners, 2))
    return np.array([np.einsum("ic,ic->c", edge, edge) for edge in differences])


def diameters_of(points: Floats, cells: Indices) -> Floats:
    parts = (squared_edge_lengths(corners_of(points, cells[part])) for part in chunks(len(cells)))
    return np.sqrt(np.concatenate([squares.max(axis=0) for squares in parts]))


def facet_normals(points: Floats, facets: Indices) -> Floats:
    """Return ``(facet, axis)`` normals of either sense, each as long as its facet is large."""
    corners = corners_of(points, facets)
    # The diagonals of a quadrilateral span twice its area, as two edges of a triangle do.
    edges = corners[2:] - corners[:2] if len(corners) == 4 else corners[1:] - corners[0]
    return _normal(edges).T / math.factorial(points.shape[1] - 1)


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
