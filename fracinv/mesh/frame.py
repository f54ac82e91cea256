"""Where a mesh lies in the coordinates of the file that it came from."""

from dataclasses import dataclass

import numpy as np

from fracinv.arrays import Floats
from fracinv.mesh.geometry import bounds_of, spelled

# Relative distance from a plane or line that is taken for rounding in the file.
_FLATNESS = 1e-5


@dataclass(frozen=True)
class Frame:
    """The isometry ``file point = origin + mesh point @ axes``, with `axes` ``(dim, 3)``."""

    origin: Floats
    axes: Floats

    @classmethod
    def standard(cls, dim: int) -> "Frame":
        return cls(np.zeros(3), np.eye(3)[:dim])

    @property
    def is_standard(self) -> bool:
        return not self.origin.any() and np.array_equal(self.axes, np.eye(3)[: len(self.axes)])

    def to_file(self, points: Floats) -> Floats:
        return self.origin + points @ self.axes

    def to_mesh(self, points: Floats) -> Floats:
        return points[:, : len(self.axes)] if self.is_standard else points @ self.axes.T

    def __str__(self) -> str:
        along = " and ".join(spelled(axis.round(12) + 0.0) for axis in self.axes)
        return f"its coordinates run along {along} from {spelled(self.origin + 0.0)}"


def frame_of(points: Floats, dim: int) -> Frame | None:
    """Fit a frame to ``(n, 3)`` points; return ``None`` if they are not flat or straight."""
    low, high = bounds_of(points)
    size = np.linalg.norm(high - low)
    constant = high - low <= 1e-12 * size
    if constant.sum() >= 3 - dim:
        kept = np.sort(np.argsort(constant, kind="stable")[:dim])
        origin = np.where(np.abs(low) > 1e-12 * size, low, 0.0)
        origin[kept] = 0
        return Frame(origin, np.eye(3)[kept])
    centre = points.mean(axis=0)
    offsets = points - centre
    normals = np.linalg.eigh(offsets.T @ offsets)[1][:, : 3 - dim]
    if np.abs(offsets @ normals).max() > _FLATNESS * size:
        return None
    # Take the shadows of x, y and z in turn, so that the frame does not depend on the numbering.
    projector = np.eye(3) - normals @ normals.T
    origin = centre - projector @ centre
    axes = []
    for _ in range(dim):
        shadow = projector[np.argmax(np.diag(projector) > 0.2)]
        axes.append(shadow / np.linalg.norm(shadow))
        projector = projector - np.outer(axes[-1], axes[-1])
    return Frame(np.where(np.abs(origin) > 1e-12 * size, origin, 0.0), np.array(axes))
