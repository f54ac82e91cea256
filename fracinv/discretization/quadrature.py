"""Quadrature on cells or facets that refines where a function is rough.

Each piece is sampled on a `Stencil`. It is rough if a polynomial misses the samples by a fair share
of their range, and by enough to matter beside the element's own error. Both tests compare
differences of values, so neither depends on units or on an offset. This module makes the first pass
over the mesh, and hands the rough pieces to a `Refiner`.
"""

from collections.abc import Callable, Iterator
from functools import cached_property

import numpy as np

from fracinv.arrays import Floats, Indices, chunks
from fracinv.discretization.fields import Function, sampled
from fracinv.discretization.pieces import Pieces, QuadratureTerms
from fracinv.discretization.refiner import SHARP, Refiner
from fracinv.discretization.rules import INSET, Stencil
from fracinv.mesh.geometry import bounds_of

# A small mesh is halved until it has up to this many samples, which cost less than the rest of a
# call and find narrow features.
_FIRST_SAMPLES = 2600
# So many samples are taken at once, which keeps their temporaries in the processor's cache.
_CHUNK = 40_000


class Quadrature:
    """Integrates over ``(simplex, corner)`` simplices.

    If the `points` are not the places themselves, `placed` maps ``(axis, ...)`` ones to those, and
    `vertices` tells which corners the simplices share there.
    """

    def __init__(
        self,
        points: Floats,
        simplices: Indices,
        volumes: Floats,
        stencil: Stencil,
        placed: Callable[[Floats], Floats] = np.asarray,
        vertices: Indices | None = None,
    ) -> None:
        self.dim = simplices.shape[1] - 1
        self.stencil = stencil
        self._placed = placed
        self._vertices = simplices if vertices is None else vertices
        self._points = points
        self._simplices = simplices
        self.volumes = volumes
        # The two or six simplices of a box stay in one chunk.
        self._chunk = _CHUNK // (6 * self.stencil.points.shape[1]) * 6
        self._halvings = 0
        samples = len(simplices) * self.stencil.points.shape[1]
        while self.dim and samples << self.dim * (self._halvings + 1) <= _FIRST_SAMPLES:
            self._halvings += 1

    def _whole(self, owners: Indices) -> Pieces:
        corners = self.dim + 1
        coordinates = np.broadcast_to(np.eye(corners)[:, :, None], (corners, corners, len(owners)))
        places = self._points[self._simplices[owners].T].transpose(2, 0, 1)
        return Pieces(owners, coordinates, places, self.volumes[owners])

    @cached_property
    def _halved(self) -> Pieces:
        pieces = self._whole(np.arange(len(self._simplices)))
        for _ in range(self._halvings):
            pieces = pieces.halved()
        return pieces

    def _first_pieces(self, chosen: Indices) -> Pieces:
        return self._halved[chosen] if self._halvings else self._whole(chosen)

    @cached_property
    def _first_mesh(self) -> tuple[Floats, Indices, Floats]:
        """The first pieces' ``(axis, vertex)`` places, ``(corner, piece)`` vertices and volumes."""
        if self._halvings:
            corners = self._halved.places.reshape(len(self._halved.places), -1)
            places, vertices = np.unique(corners, axis=1, return_inverse=True)
            return places, vertices.reshape(self.dim + 1, -1), self._halved.volumes
        if self.dim < self._points.shape[1]:
            used, vertices = np.unique(self._simplices.T, return_inverse=True)
            return self._points[used].T, vertices.reshape(self.dim + 1, -1), self.volumes
        places = np.ascontiguousarray(self._points.T)
        return places, np.ascontiguousarray(self._simplices.T), self.volumes

    @cached_property
    def _inset_vertices(self) -> Floats:
        """Each vertex, moved a little into one piece: the function may be undefined on a face."""
        places, vertices, _ = self._first_mesh
        holders = np.zeros(places.shape[1], int)
        holders[vertices] = np.arange(vertices.shape[1])
        centres = sum(places.take(row.take(holders), axis=1) for row in vertices) / len(vertices)
        return np.asarray(places + INSET * (centres - places))

    @cached_property
    def _bounds(self) -> tuple[Floats, Floats]:
        return bounds_of(self._first_mesh[0].T)

    @cached_property
    def first_points(self) -> Floats:
        """The barycentric ``(corner, q)`` points of the first pass, alike in every simplex."""
        gauss = self.stencil.points[:, self.stencil.gauss]
        pieces = self._halved.coordinates if self._halvings else np.eye(self.dim + 1)[..., None]
        return np.reshape(gauss.T @ pieces[..., :: len(self._simplices)], (self.dim + 1, -1))

    def _first_samples(self, part: slice, volumes: Floats, values: Floats) -> QuadratureTerms:
        owners = slice(part.start, min(part.stop, len(self._simplices)))
        weights = self.stencil.weights[:, None] * volumes
        shape = (-1, owners.stop - owners.start)
        return QuadratureTerms(owners, None, weights.reshape(shape), values.reshape(shape))

    def samples(self, function: Function, name: str, power: int = 1) -> Iterator[QuadratureTerms]:
        """Yield the terms for integrals of polynomials times the function, up to its `power`."""
        places, vertices, volumes = self._first_mesh
        if self.dim == 0:
            values = sampled(function, places[:, vertices], name)
            yield self._first_samples(slice(0, len(volumes)), volumes, values)
            return
        gauss = self.stencil.points[:, self.stencil.gauss].T
        corners = self._placed(self._inset_vertices)[..., None]
        at_vertices = sampled(function, corners, name, finite=False)[:, 0]
        means = np.empty(len(volumes))
        doubtful = np.empty(len(volumes), bool)
        withheld = []
        for part in chunks(len(volumes), self._chunk):
            x = self._placed(gauss @ places.take(vertices[:, part], axis=1))
            inner = sampled(function, x, name, finite=False)
            with np.errstate(all="ignore"):
                means[part] = self.stencil.weights @ inner
                doubtful[part] = self.stencil.may_be_rough(
                    inner, at_vertices.take(vertices[:, part])
                )
            counted = volumes[part]
            if doubtful[part].any():
                withheld.append(inner.compress(doubtful[part], axis=1))
                counted = counted * ~doubtful[part]
                if not np.isfinite(means[part]).all():
                    inner = np.where(doubtful[part], 0, inner)
            yield self._first_samples(part, counted, inner)
        if withheld:
            refiner = Refiner(
                self.stencil, self._bounds, self._placed, volumes, means, function, name, power
            )
            suspects = np.flatnonzero(doubtful)
            values = np.vstack([np.hstack(withheld), at_vertices.take(vertices[:, suspects])])
            yield from self._second_look(refiner, suspects, values)

    def _second_look(
        self, refiner: Refiner, suspects: Indices, values: Floats
    ) -> Iterator[QuadratureTerms]:
        """Yield the terms of the first pieces that were withheld, given their samples."""
        _, vertices, volumes = self._first_mesh
        corners = self._inset_vertices.take(vertices[:, suspects], axis=1)
        rough = refiner.is_rough_at_first(values, corners, volumes[suspects])
        yield self._terms_of(suspects[~rough], values[self.stencil.gauss][:, ~rough], 1)
        if not rough.any():
            return
        chosen = suspects[rough]
        level = refiner.level(self._first_pieces(chosen))
        sharp = chosen[level.errors > SHARP * level.ranges]
        if self.dim > 1 and len(sharp):
            # A corner or an arc may enter a neighbour between its samples, so that is halved once.
            shared = vertices if self._halvings else self._vertices.T
            near = np.flatnonzero(np.isin(shared, shared[:, sharp]).any(axis=0))
            both = np.union1d(chosen, near)
            level = refiner.level(self._first_pieces(both))
            level.forced[np.isin(both, near) & (level.errors == 0)] = True
            counted = ~np.isin(both, chosen)
            yield self._terms_of(both[counted], level.values[self.stencil.gauss][:, counted], -1)
        yield from refiner.samples(level)

    def _terms_of(self, chosen: Indices, values: Floats, sign: int) -> QuadratureTerms:
        """Return the first pass's terms of some pieces. The sign -1 takes them back."""
        volumes = self._first_mesh[2]
        if not self._halvings:
            weights = np.outer(sign * self.stencil.weights, volumes[chosen])
            return QuadratureTerms(chosen, None, weights, values)
        counted = np.zeros_like(volumes)
        counted[chosen] = sign * volumes[chosen]
        padded = np.zeros((len(values), len(volumes)))
        padded[:, chosen] = values
        return self._first_samples(slice(0, len(volumes)), counted, padded)
