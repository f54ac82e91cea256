"""Uniform grids of an interval, a rectangle and a box."""

from collections.abc import Sequence
from itertools import permutations
from typing import Any

import numpy as np

from fracinv.arrays import Floats, Indices, as_count, as_floats
from fracinv.errors import FracinvError
from fracinv.io.records import GroupName
from fracinv.machine import require_memory
from fracinv.mesh.mapping import positively_oriented

_SIDES = {
    1: [("left", "right")],
    2: [("left", "right"), ("bottom", "top")],
    3: [("left", "right"), ("front", "back"), ("bottom", "top")],
}


def _simplices(numbers: Indices) -> Indices:
    """Cut each cube of a grid of vertex numbers along the monotone paths through it."""
    simplices = []
    for path in permutations(range(numbers.ndim)):
        window = [slice(None, -1)] * numbers.ndim
        corners = [numbers[tuple(window)]]
        for axis in path:
            window[axis] = slice(1, None)
            corners.append(numbers[tuple(window)])
        simplices.append(np.stack(corners, axis=-1).reshape(-1, numbers.ndim + 1))
    return np.vstack(simplices)


def uniform_grid(
    counts: Sequence[int], bounds: Any
) -> tuple[Floats, Indices, dict[GroupName, Indices]]:
    """Return points, cells and the named sides."""
    dim = len(counts)
    shape = [as_count(count, "The number of intervals") + 1 for count in counts]
    require_memory(200.0 * dim**2 * np.prod(shape, dtype=float), "This grid", "take fewer cells")
    limits = as_floats([(0, 1)] * dim if bounds is None else bounds, "bounds")
    if limits.shape == (2,):
        limits = np.tile(limits, (dim, 1))
    if limits.shape != (dim, 2) or (limits[:, 0] >= limits[:, 1]).any():
        raise FracinvError(f"bounds must be {dim} pair(s) (low, high), low first, not {bounds}.")
    axes = [np.linspace(low, high, n) for (low, high), n in zip(limits, shape, strict=True)]
    points = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, dim)
    numbers = np.arange(len(points)).reshape(shape)
    sides: dict[GroupName, Indices] = {
        name: _simplices(np.asarray(numbers.take(end, axis)))
        for axis, names in enumerate(_SIDES[dim])
        for name, end in zip(names, (0, -1), strict=True)
    }
    return points, positively_oriented(points, _simplices(numbers)), sides
