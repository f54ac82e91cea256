"""Steps take a coefficient at their ends, so they would pass over a pulse between two of them."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from fracinv.arrays import Floats
from fracinv.discretization.base import Discretization, physics_of
from fracinv.discretization.coefficients import Varying, takes_time
from fracinv.discretization.conditions import Inflow
from fracinv.discretization.fields import InTime
from fracinv.errors import FracinvError
from fracinv.forward.fitting import SCAN_POINTS
from fracinv.forward.forcing import Sketch
from fracinv.forward.steps import ROUGH

# A function is watched at about so many places.
_PROBES = 256


def require_seen_pulses(space: Discretization, grid: Floats) -> None:
    """Compare the integral of each function's size with its trapezoidal rule on the grid."""
    for name, function, places in _taken_at_ends(space):
        times = np.union1d(grid, np.linspace(0, grid[-1], SCAN_POINTS))
        ends = np.searchsorted(times, grid)
        sizes = _sizes(function, places[:: 1 + len(places) // _PROBES].T, times, name)
        true = _integrals(sizes, times)[ends]
        missed = _integrals(sizes[ends], grid) - true
        # The steps see a lone jump, and only misplace it by up to half a step.
        misplaced = np.append(0, np.cumsum(np.diff(sizes[ends]) * np.diff(grid) / 2))
        if (np.abs(missed) > ROUGH * true[-1] + np.abs(misplaced)).any():
            step = np.abs(np.diff(missed)).argmax()
            raise FracinvError(
                f"The {name} has a pulse between t = {grid[step]:g} and {grid[step + 1]:g} that "
                "the steps miss in part or whole, since they take it at their ends; give steps= a "
                "grid with fifty times within each pulse, and some just before and after it."
            )


def _taken_at_ends(space: Discretization) -> Iterator[tuple[str, InTime, Floats]]:
    """Yield the functions of x and t, with their names and ``(point, axis)`` places."""
    physics = physics_of(space)
    if not physics.varying:
        return
    points = space.mesh.points
    for each in vars(physics).values():
        if isinstance(each, Varying):
            yield each.term.name, each.function, points[space.mesh.cells].mean(axis=1)
    for condition, facets in physics.conditions:
        members = [] if isinstance(condition, Inflow) else vars(condition).values()
        for function in filter(takes_time, members):
            yield f"{type(condition).__name__} condition", function, points[facets].mean(axis=1)


def _sizes(function: InTime, x: Floats, times: Floats, name: str) -> Floats:
    """Return for each time the sum of the absolute values, over places and components."""

    def size(value: Any) -> Any:
        has_components = isinstance(value, list | tuple)
        return sum(map(size, value)) if has_components else np.abs(value)

    def summed(x: Floats, time: float) -> Floats:
        values = size(function(x, time))
        components = range(np.ndim(values) - x[0].ndim)
        return np.asarray(np.sum(values, axis=tuple(components)) + 0 * x[0])

    return Sketch(summed, x, np.ones((1, x.shape[1])), name)(times)[:, 0]


def _integrals(values: Floats, times: Floats) -> Floats:
    return np.append(0, np.cumsum(np.diff(times) * (values[1:] + values[:-1]) / 2))
