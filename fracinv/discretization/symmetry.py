"""Axial and spherical symmetry, in which the first coordinate is the radius."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from fracinv.arrays import Floats, Mask
from fracinv.errors import FracinvError
from fracinv.mesh.geometry import spelled
from fracinv.mesh.mesh import Mesh

# A radius below this share of the largest in the vertex's cells is a zero that was rounded.
_ROUNDED_ZERO = 1e-8


@dataclass(frozen=True)
class Symmetry:
    """The weight ``factor * r ** power`` that every integral carries."""

    factor: float
    power: int

    def weight(self, radii: Floats) -> Floats:
        return self.factor * radii**self.power


NO_SYMMETRY = Symmetry(1.0, 0)
_SYMMETRIES = {"axial": Symmetry(2 * np.pi, 1), "spherical": Symmetry(4 * np.pi, 2)}


def checked_symmetry(name: Any, mesh: Mesh) -> Symmetry:
    if name is None:
        return NO_SYMMETRY
    if not isinstance(name, str) or name not in _SYMMETRIES:
        raise FracinvError(f"symmetry must be 'axial', 'spherical' or None, not {name!r:.60}.")
    symmetry = _SYMMETRIES[name]
    # The symmetry stands for `power` angles, and space has three dimensions.
    if mesh.dim + symmetry.power > 3:
        raise FracinvError(
            f"symmetry={name!r} does not fit a {mesh.dim}D mesh: 'axial' takes a 1D mesh of r or a "
            "2D mesh of (r, z), and 'spherical' a 1D mesh of r. Give such a mesh, or no symmetry."
        )
    negative = (mesh.points[:, 0] < 0) & ~on_axis(mesh)
    if negative.any():
        raise FracinvError(
            f"The mesh has a negative radius at {spelled(mesh.points[negative][0])}; with "
            f"symmetry={name!r} the first coordinate is the radius, so mesh only the part where it "
            "is zero or positive."
        )
    return symmetry


def on_axis(mesh: Mesh) -> Mask:
    """Mark the vertices whose radius is zero."""
    radii = np.abs(mesh.points[:, 0])
    nearby = np.zeros(len(radii))
    np.maximum.at(nearby, mesh.cells, radii[mesh.cells].max(axis=1, keepdims=True))
    return np.asarray(radii <= _ROUNDED_ZERO * nearby)
