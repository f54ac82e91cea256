"""The data of a forward problem, checked and turned into arrays. No spectral code is involved."""

from collections.abc import Callable
from typing import Any

import numpy as np

from fracinv.arrays import Floats, as_floats
from fracinv.discretization.base import Discretization
from fracinv.discretization.contract import projected
from fracinv.discretization.fields import Field, at_time
from fracinv.errors import FracinvError

Forcing = Callable[[Floats, float], Any]


def checked_times(times: Any) -> Floats:
    array = as_floats(times, "times")
    if array.ndim > 1 or not array.size or (array < 0).any():
        raise FracinvError(
            f"times must be one number or a flat list of them, none negative, not {times!r:.60}."
        )
    return array


def source_values(space: Discretization, field: Field, name: str = "source") -> Floats:
    """Return a source as free values whose product with the mass matrix is its load.

    A number or a function loads the nodes beside a Dirichlet boundary also through its values on
    that boundary. An array's entries there are ignored.
    """
    values = projected(space, field, name)
    trace = np.zeros_like(values)
    trace[space._fixed] = values[space._fixed]
    values[space._fixed] = 0
    if (callable(field) or np.ndim(field) == 0) and np.abs(trace).max() > 1e-15 * np.abs(
        values
    ).max():
        values += space._mass_solver.solve(space.mass @ trace)
    return values


def forcing_values(space: Discretization, forcing: Forcing, time: float) -> Floats:
    if not callable(forcing):
        raise FracinvError(f"forcing must be a function of x and t, not {forcing!r:.60}.")
    return source_values(space, at_time(forcing, time), "forcing")


def field_values(space: Discretization, alpha: float, name: str, field: Field) -> Floats:
    """Return the ``"initial"``, ``"source"`` or ``"velocity"``, zero where a condition rules."""
    if name == "source":
        return source_values(space, field)
    values = projected(space, field, name)
    values[space._fixed] = 0
    if name == "velocity" and values.any():
        require_velocity(alpha)
    return values


def require_velocity(alpha: float) -> None:
    if alpha <= 1:
        raise FracinvError(
            f"An equation of order alpha = {alpha:g} has no initial velocity; leave the velocity "
            "out, or take alpha > 1."
        )
