"""Local coordinate systems, and the placing of an instance."""

import numpy as np

from fracinv.arrays import Floats
from fracinv.io.abaqus.keywords import Keyword
from fracinv.io.parsing import damaged, unsupported

# Rounding leaves this much of a zero in the matrix of a quarter turn.
_ROUNDING = 1e-15


def _unit(vector: Floats, keyword: Keyword) -> Floats:
    if not 0 < (length := np.linalg.norm(vector)) < np.inf:
        raise damaged(f"The points of *{keyword.name} define no axis")
    return np.asarray(vector / length)


def cartesian(points: Floats, system: str) -> Floats:
    """Convert (r, θ, z) or (r, θ, φ), in degrees and with φ counted from the equator."""
    if system not in ("R", "C", "S"):
        raise unsupported(f"nodes in the system {system}")
    if system == "R":
        return points
    radius, angle, height = points.T
    if system == "S":
        radius, height = radius * np.cos(np.radians(height)), radius * np.sin(np.radians(height))
    angle = np.radians(angle)
    return np.column_stack([radius * np.cos(angle), radius * np.sin(angle), height])


def from_system(points: Floats, system: Keyword) -> Floats:
    """Leave a *SYSTEM: its origin, a point on its x axis, and one in its xy plane."""
    first, second, *_ = np.vstack([system.table(6), np.zeros((2, 6))])
    lengths = system.numbers(float)[2]
    origin = first[:3]
    if not len(lengths) or lengths[0] <= 3:
        return points + origin
    if len(lengths) > 1:
        x = _unit(first[3:] - origin, system)
        z = _unit(np.cross(x, second[:3] - origin), system)
    else:
        x = _unit((first[3:] - origin) * [1, 1, 0], system)
        z = np.array([0.0, 0, 1])
    return origin + points @ np.array([x, np.cross(z, x), z])


def placed(points: Floats, instance: Keyword) -> Floats:
    """Translate, and then turn about the axis from a to b by an angle in degrees."""
    shift, turn, *_ = np.vstack([instance.table(7), np.zeros((2, 7))])
    points = points + shift[:3]
    if not turn[6]:
        return points
    axis = _unit(turn[3:6] - turn[:3], instance)
    angle = np.radians(turn[6])
    along = np.outer(axis, axis)
    matrix = along + np.cos(angle) * (np.eye(3) - along) + np.sin(angle) * np.cross(np.eye(3), axis)
    matrix[np.abs(matrix) < _ROUNDING] = 0
    return np.asarray(turn[:3] + (points - turn[:3]) @ matrix.T)
