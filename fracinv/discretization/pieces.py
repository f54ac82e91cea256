"""Parts of cells or facets, and a function's samples on them. The piece is the last axis."""

from dataclasses import dataclass

import numpy as np

from fracinv.arrays import Floats, Indices, Mask
from fracinv.discretization.rules import Stencil, children
from fracinv.mesh.geometry import determinants


@dataclass(frozen=True)
class QuadratureTerms:
    """Terms of a quadrature: ``∫ g(f, x) dx ≈ Σ weights g(values, coordinates)``.

    `owners` picks each piece's cell or facet. `weights` and `values` are ``(q, piece)``. The
    barycentric `coordinates` in the owner are ``(corner, q, piece)``, or ``None`` for those of the
    quadrature's `first_points`, which are the same in every owner.
    """

    owners: Indices | slice
    coordinates: Floats | None
    weights: Floats
    values: Floats

    def __getitem__(self, chosen: Mask) -> "QuadratureTerms":
        if isinstance(self.owners, slice) or self.coordinates is None:
            raise TypeError("The terms of the first pass are taken whole.")
        return QuadratureTerms(
            self.owners[chosen],
            self.coordinates[..., chosen],
            self.weights[:, chosen],
            self.values[:, chosen],
        )


@dataclass(frozen=True)
class Pieces:
    """Simplices, each within the cell or facet that `owners` names.

    Their corners are given twice: as `places` ``(axis, corner, piece)``, and as barycentric
    `coordinates` ``(owner's corner, corner, piece)``.
    """

    owners: Indices
    coordinates: Floats
    places: Floats
    volumes: Floats

    def __len__(self) -> int:
        return len(self.owners)

    def __getitem__(self, chosen: Mask | Indices) -> "Pieces":
        return Pieces(
            self.owners[chosen],
            self.coordinates[..., chosen],
            self.places[..., chosen],
            self.volumes[chosen],
        )

    @property
    def dim(self) -> int:
        return int(self.places.shape[1] - 1)

    def at(self, points: Floats) -> Floats:
        """Return the ``(axis, q, piece)`` places of the barycentric points ``(corner, q)``."""
        return points.T @ self.places

    def samples(self, stencil: Stencil, values: Floats) -> QuadratureTerms:
        """Return the Gauss rule's terms, given the ``(sample, piece)`` values on the stencil."""
        coordinates = stencil.points[:, stencil.gauss].T @ self.coordinates
        weights = np.outer(stencil.weights, self.volumes)
        return QuadratureTerms(self.owners, coordinates, weights, values[stencil.gauss])

    def halved(self) -> "Pieces":
        """Return the first child of every piece, then the second of every piece, and so on."""
        table = children(self.dim)

        def of_children(corners: Floats) -> Floats:
            return np.concatenate(table[:, None] @ corners, axis=-1)

        return Pieces(
            np.tile(self.owners, len(table)),
            of_children(self.coordinates),
            of_children(self.places),
            np.tile(self.volumes / len(table), len(table)),
        )

    def divided(self, parts: Floats) -> "Pieces":
        """Return the ``(part, corner, piece's corner, piece)`` parts, ordered as by `halved`."""

        def of_parts(corners: Floats) -> Floats:
            return np.concatenate(np.einsum("nkcp,acp->nakp", parts, corners), axis=-1)

        volumes = shares(parts) * self.volumes
        owners = np.tile(self.owners, len(parts))
        return Pieces(owners, of_parts(self.coordinates), of_parts(self.places), volumes.ravel())


def shares(parts: Floats) -> Floats:
    """Return the ``(part, piece)`` shares of the volume that barycentric simplices take."""
    return np.abs([determinants(corners[:, 1:]) for corners in parts])
