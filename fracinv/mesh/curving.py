"""The curved boundaries and interfaces that a sequence of meshes reveals.

The vertices of each mesh lie on the true surfaces. So a quadric through the vertices around a facet
of the finest mesh shows the surface there, and a refinement can follow it. A facet that lies within
one of the mesh before is truly flat, which keeps a polygon a polygon.
"""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import cg

from fracinv.arrays import Floats, Indices, Mask
from fracinv.errors import FracinvError
from fracinv.mesh.geometry import corners_of, facet_normals, squared_edge_lengths
from fracinv.mesh.mesh import Mesh, moved
from fracinv.mesh.topology import find_rows

# Facets that meet at more than 65 degrees lie on different sides of a corner or an edge.
_SMOOTH = np.cos(np.radians(65))
# Normals within about 11 degrees of each other count as one direction.
_SAME_DIRECTION = 0.01
# A fit ignores what its points tell only through rounding.
_RANK = 1e-10
# A squared misfit of this many times the median is that of a corner.
_OUTLYING = 9
# A point lies in a facet's plane if it is within this share of the facet's size.
_IN_PLANE = 1e-6
# The facet under a point is sought among so many with the nearest centres.
_CANDIDATES = 12


@dataclass(frozen=True)
class Surface:
    """Simplices with unit `normals`, each with a quadric through its corners.

    With the barycentric coordinates λ and the height z over a facet whose edges have the lengths L,
    the quadric is ``z = Σ bulgesᵢⱼ (λᵢ λⱼ - z² / Σ L²)``. That holds a circle or a sphere exactly.
    `doubt` is about the share by which the bulges are off.
    """

    points: Floats
    facets: Indices
    normals: Floats
    bulges: Floats
    doubt: float = 0.0

    @classmethod
    def of(cls, points: Floats, facets: Indices, outward: Floats) -> Surface:
        """Return flat facets. A quadrilateral enters as the four triangles of its corners."""
        dim = points.shape[1]
        choices = list(combinations(range(facets.shape[1]), dim))
        simplices = facets[:, choices].reshape(-1, dim)
        normals = facet_normals(points, simplices)
        normals *= np.sign(np.sum(normals * outward.repeat(len(choices), axis=0), axis=1))[:, None]
        normals /= np.linalg.norm(normals, axis=1, keepdims=True)
        return cls(points, simplices, normals, np.zeros((len(simplices), dim * (dim - 1) // 2)))

    @property
    def corners(self) -> Floats:
        """Their coordinates, of shape ``(facet, corner, axis)``."""
        return self.points[self.facets]

    @property
    def sizes(self) -> Floats:
        """The root of ``Σ L²`` for each facet."""
        squares = squared_edge_lengths(corners_of(self.points, self.facets))
        return np.asarray(np.sqrt(squares.sum(axis=0)))

    @property
    def tolerances(self) -> Floats:
        """The heights over each facet that are mere rounding."""
        return np.asarray(_IN_PLANE * self.sizes + 16 * np.spacing(np.abs(self.points).max()))

    def _local(self, targets: Floats, facets: Indices) -> tuple[Floats, Floats]:
        """Return λ and z of ``(..., axis)`` targets, over the facets of shape ``(...)``."""
        corners = self.corners
        frames = np.hstack([corners[:, 1:] - corners[:, :1], self.normals[:, None]])
        offsets = targets - corners[facets, 0]
        local = np.einsum("...a,...ak->...k", offsets, np.linalg.inv(frames)[facets])
        first = 1 - local[..., :-1].sum(axis=-1, keepdims=True)
        return np.concatenate([first, local[..., :-1]], axis=-1), local[..., -1]

    def under(self, targets: Floats, normals: Floats) -> Indices:
        """Return the nearest facet to each target, if possible one that faces the same way."""
        from scipy.spatial import KDTree

        ranks = np.arange(min(_CANDIDATES, len(self.facets))) + 1
        near = KDTree(self.corners.mean(axis=1)).query(targets, ranks)[1]
        shares = self._local(targets[:, None], near)[0].clip(0)
        shares /= shares.sum(axis=-1, keepdims=True)
        feet = np.einsum("tnc,tnca->tna", shares, self.corners[near])
        distances = np.linalg.norm(feet - targets[:, None], axis=-1)
        is_averted = np.einsum("tna,ta->tn", self.normals[near], normals) < _SMOOTH
        best = np.lexsort((distances, is_averted))[:, 0]
        return np.asarray(near[np.arange(len(near)), best])

    def gaps(self, targets: Floats, facets: Indices) -> Floats:
        """Return how far each target must move along its facet's normal to reach the quadric."""
        shares, heights = self._local(targets, facets)
        bulges = self.bulges[facets]
        linear = np.sum(bulges * _products(shares), axis=-1)
        quadratic = bulges.sum(axis=-1) / self.sizes[facets] ** 2
        root = np.sqrt(np.maximum(1 + 4 * linear * quadratic, 0))
        gaps = 2 * linear / (1 + root) - heights
        return np.where(np.abs(gaps) > self.tolerances[facets], gaps, 0)

    def gaps_of(self, other: Surface) -> tuple[Floats, Floats]:
        """Return the ``(facet, corner)`` `gaps` of another surface, and the normals for them."""
        corners = other.corners
        # A step into its own facet puts a corner on the proper side of an edge.
        inset = 0.9 * corners + 0.1 * corners.mean(axis=1, keepdims=True)
        dim = corners.shape[-1]
        under = self.under(inset.reshape(-1, dim), other.normals.repeat(dim, axis=0))
        facets = under.reshape(-1, dim)
        return self.gaps(corners, facets), self.normals[facets]

    def passes_through(self, other: Surface) -> bool:
        """Tell whether another surface has its vertices on this one, but not its centres."""
        centres = other.corners.mean(axis=1)
        between = self.gaps(centres, self.under(centres, other.normals))
        return bool(np.abs(between).mean() > 2 * np.abs(self.gaps_of(other)[0]).mean())

    def fitted(self, is_curved: Mask) -> Surface:
        """Fit the quadrics of the curved facets to the corners of their smooth neighbours.

        The unknown is the Hessian H, with ``bulgesᵢⱼ = eᵢⱼ · H eᵢⱼ`` for the edges e. So a
        direction of which the neighbours tell nothing, as across one layer, stays straight.
        """
        own, other = self._neighbours(is_curved)
        count, dim = self.facets.shape
        first, second = np.triu_indices(dim, 1)
        edges = (self.corners[:, first] - self.corners[:, second]) / self.sizes[:, None, None]
        squares = np.einsum("fea,feb->feab", edges, edges).reshape(count, len(first), -1)
        design, values = self._conditions(own, self.corners[other], squares)

        def fit(trust: Floats) -> tuple[Floats, Floats]:
            hessians = _least_squares(own, design * trust[..., None], values * trust, count, _RANK)
            residuals = (np.einsum("pch,ph->pc", design, hessians[own]) - values) * trust
            return hessians, np.bincount(own, np.sum(residuals**2, axis=1), count).astype(float)

        # A facet beside a blunt corner fits badly, and its neighbours then all but ignore it.
        misfits = fit(np.ones((len(own), 1)))[1]
        usual = _OUTLYING * np.median(misfits[is_curved]) + _IN_PLANE**2
        trust = np.sqrt(usual / (usual + misfits[other]))[:, None]
        hessians, misfits = fit(trust)
        bulges = np.einsum("feh,fh->fe", squares, hessians) * self.sizes[:, None]
        doubt = 2 * misfits.sum() / (np.sum((values * trust) ** 2) or 1)
        return replace(self, bulges=bulges, doubt=float(doubt))

    def _neighbours(self, is_curved: Mask) -> tuple[Indices, Indices]:
        """Return the pairs of curved facets that share a vertex, and meet smoothly."""
        owners = np.arange(len(self.facets)).repeat(self.facets.shape[1])
        at_vertex = sp.csr_array((is_curved[owners] * 1.0, (owners, self.facets.ravel())))
        own, other = (at_vertex @ at_vertex.T).nonzero()
        is_smooth = np.sum(self.normals[own] * self.normals[other], axis=1) > _SMOOTH
        return own[is_smooth], other[is_smooth]

    def _conditions(self, own: Indices, targets: Floats, squares: Floats) -> tuple[Floats, Floats]:
        """Return both sides of ``z = Σ λᵢ λⱼ bulgesᵢⱼ``, weighted by the targets' nearness."""
        shares, heights = self._local(targets, own[:, None])
        sizes = self.sizes[own, None]
        design = _products(shares) @ squares[own]
        # This factor turns a paraboloid into a sphere. The trace vanishes on a facet's own circle.
        traces = design @ np.eye(targets.shape[-1]).ravel()
        rounder = 1 + (heights / sizes) ** 2 / np.abs(traces).clip(0.05)
        offsets = targets - self.corners.mean(axis=1)[own, None]
        weights = sizes**2 / np.sum(offsets**2, axis=-1)
        return design * (rounder * weights)[..., None], heights / sizes * weights


def _products(shares: Floats) -> Floats:
    first, second = np.triu_indices(shares.shape[-1], 1)
    return shares[..., first] * shares[..., second]


def _least_squares(
    groups: Indices, design: Floats, values: Floats, count: int, cutoff: float
) -> Floats:
    """Solve ``design x = values`` for each group, whose blocks are ``(block, row[, unknown])``."""
    width = design.shape[-1]
    matrices = np.zeros((count, width, width))
    sides = np.zeros((count, width))
    np.add.at(matrices, groups, np.einsum("bri,brj->bij", design, design))
    np.add.at(sides, groups, np.einsum("bri,br->bi", design, values))
    return np.asarray(np.einsum("gij,gj->gi", np.linalg.pinv(matrices, cutoff, True), sides))


def _surfaces(mesh: Mesh) -> dict[Hashable, Surface]:
    """Return the skin of the mesh and of each region, and both sides of each other inner group."""
    sides: dict[Hashable, tuple[Indices, Floats]] = {"skin": (mesh.skin.facets, mesh.skin.normals)}
    for name, cells in mesh.regions.items():
        if 0 < len(cells) < len(mesh.cells):
            used, corners = np.unique(mesh.cells[cells], return_inverse=True)
            skin = Mesh(mesh.points[used], corners.reshape(len(cells), -1), check=False).skin
            sides["region", name] = used[skin.facets], skin.normals
    known = np.vstack([facets for facets, _ in sides.values()])
    for name, facets in mesh.boundaries.items():
        inner = facets[find_rows(facets, known, len(mesh.points)) < 0]
        if len(inner):
            normals = facet_normals(mesh.points, inner[:, : mesh.dim])
            sides["group", name] = np.vstack([inner, inner]), np.vstack([normals, -normals])
    return {name: Surface.of(mesh.points, *side) for name, side in sides.items()}


@dataclass(frozen=True)
class Outline:
    """The curved `surfaces` of a domain. A polygon has none, and curved cells need none."""

    surfaces: dict[Hashable, Surface]

    @classmethod
    def of(cls, meshes: Sequence[Mesh]) -> Outline:
        """Find them from meshes of one domain, which are ordered from coarse to fine."""
        if len(meshes) < 2 or meshes[0].dim == 1 or meshes[-1].is_curved:
            return cls({})
        coarsest, before, finest = (_surfaces(meshes[k]) for k in (0, -2, -1))
        surfaces = {}
        for name in (name for name in finest if name in before and name in coarsest):
            is_curved = np.count_nonzero(before[name].gaps_of(finest[name])[0], axis=1) > 0
            if not is_curved.any():
                continue
            surface = finest[name].fitted(is_curved)
            if surface.passes_through(coarsest[name]):
                surfaces[name] = surface
        return cls(surfaces)

    @property
    def doubt(self) -> float:
        return max((surface.doubt for surface in self.surfaces.values()), default=0.0)

    def refined(self, mesh: Mesh) -> Mesh:
        """Refine a mesh once, and move its new vertices onto the surfaces, if the cells allow."""
        fine = mesh.refined()
        if not self.surfaces or mesh.is_curved:
            return fine
        moves, is_held = self._moves(fine)
        moves[: len(mesh.points)] = 0
        is_held[: len(mesh.points)] = True
        return _unfolded(fine, moves) or _unfolded(fine, _spread(fine, moves, is_held)) or fine

    def _moves(self, mesh: Mesh) -> tuple[Floats, Mask]:
        """Return the least move that takes each vertex onto its surfaces, and which have any."""
        conditions = []
        for name, own in _surfaces(mesh).items():
            gaps, normals = self.surfaces.get(name, own).gaps_of(own)
            conditions.append((own.facets.ravel(), normals.reshape(-1, 1, mesh.dim), gaps.ravel()))
        vertices, normals, gaps = map(np.concatenate, zip(*conditions, strict=True))
        held, groups = np.unique(vertices, return_inverse=True)
        moves = np.zeros_like(mesh.points)
        moves[held] = _least_squares(groups, normals, gaps[:, None], len(held), _SAME_DIRECTION)
        return moves, np.isin(np.arange(len(moves)), held)


def _unfolded(mesh: Mesh, moves: Floats) -> Mesh | None:
    with suppress(FracinvError):
        other = moved(mesh, mesh.points + moves)
        return None if len(other.skin.folds) else other
    return None


def _spread(mesh: Mesh, moves: Floats, is_held: Mask) -> Floats:
    """Let thin cells pass the moves on, as springs that are the stiffer the shorter they are."""
    pairs = list(combinations(range(mesh.cells.shape[1]), 2))
    first, second = mesh.cells[:, pairs].reshape(-1, 2).T
    springs = np.sum((mesh.points[first] - mesh.points[second]) ** 2, axis=1) ** -1.0
    graph = sp.csr_array((springs, (first, second)), shape=(len(moves), len(moves)))
    rows = sp.csr_array(sp.csgraph.laplacian(graph + graph.T))[~is_held]
    matrix = rows[:, ~is_held]
    scaling = sp.diags(1 / matrix.diagonal())
    spread = moves.copy()
    spread[~is_held] = np.transpose([cg(matrix, -load, M=scaling)[0] for load in (rows @ moves).T])
    return spread
