"""Where the outer facets of a mesh meet each other, and where the body that they bound overlaps.

As in `geometry`, the facet is the last axis of every array.
"""

import numpy as np

from fracinv.arrays import Floats, Indices, Mask
from fracinv.mesh.boxes import BoxTree
from fracinv.mesh.geometry import (
    corners_of,
    face_normals_and_heights,
    facet_normals,
    squared_edge_lengths,
)
from fracinv.mesh.topology import shells_of

# Distances below this share of a facet's shortest edge count as contact.
_CONTACT = 1e-4
# The two sides of a film are not in contact, so the distance must also be small for the cell.
_CONTACT_IN_THIN_CELL = 1e-2
# Two sets of chords of one curve face each other to within this angle.
_FACING = np.cos(np.radians(25))
# Where each chord is halved, the finer ones are a little more than half as large.
_FINER = 0.6
# A point with such irrational weights lies on no line of a regular grid.
_WEIGHTS = np.sqrt([5.0, 6.0, 7.0, 11.0])


class Surface:
    """Outer facets, each given by the ``dim + 1`` vertices of its cell, with its own first."""

    def __init__(self, points: Floats, cells: Indices) -> None:
        self._points = points
        self._facets = cells[:, :-1]
        self._cell_corners = corners_of(points, cells)
        self._corners = self._cell_corners[:-1]
        self._inward, heights = face_normals_and_heights(self._cell_corners)
        shortest = np.sqrt(squared_edge_lengths(self._cell_corners).min(axis=0))
        self._reach = np.minimum(_CONTACT * shortest, _CONTACT_IN_THIN_CELL * heights[-1])
        self.centres = self._corners.mean(axis=0).T

    def twins(self) -> tuple[Indices, Indices]:
        """Return the facets that lie face to face with their corners at the same places.

        These are ``(2, k)`` pairs of facets, and their ``(2, k, dim)`` vertices, place by place.
        """
        from scipy.spatial import KDTree

        tree = KDTree(self.centres, balanced_tree=False)
        nearest = tree.query(self.centres, 2, distance_upper_bound=self._reach.max())[1]
        own = np.arange(len(nearest))
        other = np.where(nearest[:, 0] == own, nearest[:, 1], nearest[:, 0])
        first = np.flatnonzero((own < other) & (other < len(own)))
        second = other[first]
        steps = self._corners[:, None, :, first] - self._corners[None, :, :, second]
        distances = np.linalg.norm(steps, axis=2)
        reach = np.minimum(self._reach[first], self._reach[second])
        alike = (distances.min(axis=1) <= reach).all(axis=0) & self._facing(first, second)
        matched = np.take_along_axis(self._facets[second], distances.argmin(axis=1).T, axis=1)
        vertices = np.array([self._facets[first], matched])
        return np.array([first, second])[:, alike], vertices[:, alike]

    def defects(self) -> tuple[Floats, Floats, Floats]:
        """Return where cells overlap, where sides touch, and where only their diagonals differ.

        The last are quadrilaterals that reach across the body, so that no inner node is taken for
        an outer one. Twins must be removed first.
        """
        shells = shells_of(self._facets, len(self._points))
        low = self._corners.min(axis=0) - self._reach
        high = self._corners.max(axis=0) + self._reach
        # Facets of one shell whose normals differ by less than a half are mere neighbours.
        tree = BoxTree(low, high, 2 * np.vstack([self._inward[-1], shells]))
        sizes = np.linalg.norm(facet_normals(self._points, self._facets), axis=1)
        touching = np.zeros(len(shells), bool)
        crossings = np.zeros(len(shells), np.int64)
        resting = np.zeros(self._facets.T.shape, bool)
        # A shell that meets no other lies wholly inside the body or wholly outside.
        suspect = np.zeros(len(shells), bool)
        suspect[np.unique(shells, return_index=True)[1]] = True
        for first, second in tree.pairs(tree):
            reach = np.minimum(self._reach[first], self._reach[second])
            depths = self._depths(self._corners[..., first], second)
            entering = _enters(depths, reach)
            on_facet = (depths >= -reach).all(axis=0) & (depths[-1] <= reach)
            shared = (self._facets[first].T[:, None] == self._facets[second].T).any(axis=1)
            beside = shared.sum(axis=0) == 2
            touching[first[entering & ~beside]] = True
            np.add.at(crossings, first[entering & beside], 1)
            suspect[first[entering | (on_facet & ~shared).any(axis=0)]] = True
            # Facets also face each other in a notch, but there they share a vertex, and either
            # belong to one shell or are alike in size.
            finer = (shells[first] != shells[second]) & (sizes[second] < _FINER * sizes[first])
            covered = on_facet & (finer | ~shared) & self._covering(first, second)
            corners, pairs = np.nonzero(covered)
            resting[corners, first[pairs]] = True
        # A chord of a curve that is meshed twice may touch the other side only with its corners.
        touching |= resting.all(axis=0)
        # Each half of such a quadrilateral crosses both halves of the other side.
        outer = np.isin(self._facets, self._facets[crossings == 0]).all(axis=1)
        diagonals = (crossings == 2) & outer
        touching |= (crossings > 0) & ~diagonals
        weights = _WEIGHTS[: len(self._cell_corners)]
        probes = np.tensordot(weights / weights.sum(), self._cell_corners[..., suspect], 1)
        overlaps = probes.T[self._layers(probes, tree) > 1]
        return overlaps, self.centres[touching], self.centres[diagonals]

    def _depths(self, targets: Floats, facets: Indices) -> Floats:
        """Return how far ``(corner, axis, k)`` targets lie inside each face of a facet's cell.

        The shape is ``(face, corner, k)``, and the last face is the facet itself.
        """
        # Each face holds the corner that follows the one opposite it.
        anchors = np.roll(self._cell_corners.take(facets, axis=2), -1, axis=0)
        return np.einsum("kif,kcif->kcf", self._inward.take(facets, 2), targets - anchors[:, None])

    def _facing(self, first: Indices, second: Indices) -> Mask:
        normals = self._inward[-1]
        return np.einsum("if,if->f", normals[:, first], normals[:, second]) < -_FACING

    def _covering(self, first: Indices, second: Indices) -> Mask:
        """Tell for each corner of a facet whether another facet leans over it from that corner."""
        corners = self._corners[..., first]
        to_other = self.centres[second].T - corners
        to_centre = self.centres[first].T - corners
        inwards = np.einsum("cif,cif->cf", to_centre, to_other) > 0
        return self._facing(first, second) & inwards

    def _layers(self, probes: Floats, tree: BoxTree) -> Floats:
        """Count the cells over ``(axis, k)`` points, as the exits less the entries of a ray."""
        ends = probes.copy()
        ends[0] = self._corners[:, 0].max()
        layers = np.zeros(probes.shape[1])
        for rays, facets in BoxTree(probes, ends).pairs(tree):
            depths = self._depths(probes[None, :, rays], facets)[:, 0]
            slopes = self._inward[:, 0, facets]
            # These have the signs of the depths where the ray meets the facet's plane.
            there = (depths[:-1] * slopes[-1] - depths[-1] * slopes[:-1]) * slopes[-1]
            crossed = (depths[-1] * slopes[-1] < 0) & (there > 0).all(axis=0)
            np.add.at(layers, rays[crossed], np.sign(depths[-1, crossed]))
        return layers


def _enters(depths: Floats, reach: Floats) -> Mask:
    """Tell whether an edge of a facet enters a cell, or rests on that cell's outer facet.

    `depths` are those of the facet's corners in the cell. Each bound below is linear along an edge,
    so it cuts one end off the edge, and the edge enters if a part is left.
    """
    inner = depths[:-1]
    outer = depths[-1:]
    # The gap that counts as contact closes towards the facet's rim, where a notch may begin.
    bounds = np.vstack([inner - reach, outer + reach, outer + _CONTACT * inner])
    entering = (bounds.max(axis=1) >= 0).all(axis=0)
    start = bounds[..., entering]
    end = np.roll(start, 1, axis=1)
    with np.errstate(divide="ignore", invalid="ignore"):
        zeros = start / (start - end)
    first = np.where(start < 0, np.where(end < 0, np.inf, zeros), 0).max(axis=0)
    last = np.where(end < 0, zeros, 1).min(axis=0)
    entering[entering] = (first <= last).any(axis=0)
    return entering
