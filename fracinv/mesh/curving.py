"""Refinement that follows a curved boundary, as far as the facets show it."""

from itertools import combinations

import numpy as np
import scipy.sparse as sp

from fracinv.arrays import Floats
from fracinv.errors import FracinvError
from fracinv.mesh.mesh import Mesh, moved
from fracinv.mesh.refinement import Refinement

# Facets that meet at more than 40 degrees form a corner or an edge.
_SMOOTH = np.cos(np.radians(40))


def _corner_normals(mesh: Mesh, normals: Floats) -> Floats:
    """Return the surface's ``(facet, corner, axis)`` normals. The weights are exact on a sphere."""
    facets = mesh.skin.facets
    corners = mesh.points[facets]
    lengths = [
        ((corners - np.roll(corners, k, axis=1)) ** 2).sum(axis=2) for k in range(1, mesh.dim)
    ]
    weighted = mesh.skin.normals[:, None] / np.prod(lengths, axis=0)[..., None]
    slots = np.arange(facets.size)
    at_vertex = sp.csr_array((np.ones(facets.size), (slots, facets.ravel())))
    own, other = (at_vertex @ at_vertex.T).nonzero()
    smooth = (normals[own // mesh.dim] * normals[other // mesh.dim]).sum(axis=1) > _SMOOTH
    total = np.zeros((facets.size, mesh.dim))
    np.add.at(total, own[smooth], weighted.reshape(-1, mesh.dim)[other[smooth]])
    return (total / np.linalg.norm(total, axis=1, keepdims=True)).reshape(corners.shape)


def refined_along_boundary(mesh: Mesh) -> Mesh:
    """Refine once, and lift each new boundary vertex onto the arc through its edge's ends."""
    fine = mesh.refined()
    facets = mesh.skin.facets
    if mesh.dim == 1:
        return fine
    normals = mesh.skin.normals / np.linalg.norm(mesh.skin.normals, axis=1, keepdims=True)
    at_corners = _corner_normals(mesh, normals)
    step = Refinement(mesh.points, mesh.cells)
    moves, directions = np.zeros((2, *fine.points.shape))
    for i, j in combinations(range(mesh.dim), 2):
        chords = mesh.points[facets[:, i]] - mesh.points[facets[:, j]]
        heights = ((at_corners[:, i] - at_corners[:, j]) * chords).sum(axis=1) / 8
        middles = step.split(facets[:, [i, j]])[::2, 1]
        np.add.at(moves, middles, heights[:, None] * normals)
        np.add.at(directions, middles, normals)
    # Two facets that share a smooth edge say the same thing; at a sharp edge their moves add up.
    moves[(directions**2).sum(axis=1) > 2 + 2 * _SMOOTH] /= 2
    try:
        curved = moved(fine, fine.points + moves)
    except FracinvError:  # The cells at the boundary are too thin to move.
        return fine
    return fine if len(curved.skin.folds) else curved
