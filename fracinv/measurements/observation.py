"""Observation operators: what each reading sees of a field."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from fracinv.arrays import Floats, Mask, Sparse
from fracinv.discretization.base import Discretization, system_of
from fracinv.discretization.system import OUTSIDE
from fracinv.errors import FracinvError, listing
from fracinv.mesh.geometry import bounds_of, spelled

# A reading that takes less than this share from the free degrees of freedom takes only rounding.
_BLIND_SHARE = 1e-9
# A reading that sees none of the smoothest fields is given this share of its weights as its gain.
_LEAST_GAIN = 1e-4


@dataclass(frozen=True, eq=False)
class Observation:
    """The readings of a field u are ``matrix @ u``, with a sparse ``(reading, n_dofs)`` matrix.

    `names` are what messages call the readings, by default their numbers. `is_identity` promises
    that the readings are the degrees of freedom themselves. The `parts` are those of
    several data sets, one below the other.
    """

    space: Discretization
    matrix: Sparse
    names: tuple[str, ...] | None = None
    is_identity: bool = False
    parts: tuple["Observation", ...] = ()

    def __call__(self, fields: Floats) -> Floats:
        """Take ``(field, n_dofs)`` values to ``(field, reading)`` values."""
        return fields if self.is_identity else np.asarray(self.matrix @ fields.T).T

    def blind(self) -> Mask:
        """Mark the readings that a Dirichlet condition decides alone."""
        free = np.zeros(self.space.n_dofs)
        free[system_of(self.space).free] = 1
        return np.asarray(abs(self.matrix) @ free <= _BLIND_SHARE * self._weights)

    @cached_property
    def gains(self) -> Floats:
        """About what each reading shows of a smooth field of size 1; 1 for a row of zeros.

        That is the most that it shows of a constant, a slope or a curvature across the domain.
        """
        points = self.space.dof_points
        places = (points - points.min(axis=0)) / np.ptp(points, axis=0).max()
        fields = np.column_stack([np.ones(len(places)), places, places**2])
        gains = np.abs(self.matrix @ fields).max(axis=1)
        gains = np.maximum(gains, _LEAST_GAIN * self._weights)
        return np.asarray(np.where(gains > 0, gains, 1.0))

    @cached_property
    def _weights(self) -> Floats:
        return np.asarray(abs(self.matrix) @ np.ones(self.space.n_dofs))

    @cached_property
    def places(self) -> Floats:
        """The ``(reading, dim)`` centres of what the readings see."""
        moments = abs(self.matrix) @ self.space.dof_points
        return np.asarray(moments / self._weights.clip(1e-300)[:, None])

    @cached_property
    def tree(self) -> Any:
        """A k-d tree of the `places`."""
        from scipy.spatial import KDTree

        return KDTree(self.places, balanced_tree=False)

    def name(self, reading: int) -> str:
        for number, part in enumerate(self.parts):
            if reading < part.matrix.shape[0]:
                return f"{part.name(reading)} of data set {number}"
            reading -= part.matrix.shape[0]
        if self.is_identity:
            return spelled(self.space.dof_points[reading])
        return f"reading {reading}" if self.names is None else self.names[reading]


def whole_field(space: Discretization) -> Observation:
    """Observe every degree of freedom."""
    return Observation(space, sp.identity(space.n_dofs, format="csr"), is_identity=True)


def at_sensors(space: Discretization, given: Floats, names: Sequence[str]) -> Observation:
    """Observe ``(k, dim)`` points of the mesh, or ``(k, 3)`` points of its file."""
    mesh = space.mesh
    points = given
    off_plane = np.zeros(len(points))
    if points.shape[1] == 3 and mesh.dim < 3:
        points = mesh.frame.to_mesh(given)
        off_plane = np.linalg.norm(mesh.frame.to_file(points) - given, axis=1)
    if points.shape[1] != mesh.dim:
        raise FracinvError(
            f"The sensors have {points.shape[1]} coordinates, the mesh {mesh.dim}; give points of "
            f"the shape (k, {mesh.dim})."
        )
    cells, depths = system_of(space).dofs.locate(points)
    outside = np.flatnonzero((depths < OUTSIDE) | (off_plane > -OUTSIDE * mesh.h))
    if len(outside):
        low, high = bounds_of(mesh.file_points[:, : given.shape[1]])
        strays = listing(names[k] for k in outside.tolist())
        raise FracinvError(
            f"Sensor {strays} lies outside the mesh, the first at "
            f"{spelled(given[outside[0]])}. The mesh spans {spelled(low)} to {spelled(high)}; "
            "check the position and its units, or leave the sensor out. If it is just off the "
            "surface, move it there with data.snapped(mesh) (--snap)."
        )
    matrix = system_of(space).dofs.evaluation(points, cells)
    return Observation(space, matrix, tuple(f"sensor {name!r}" for name in names))
