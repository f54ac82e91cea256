"""The data of a forward problem, checked and turned into arrays. No spectral code is involved."""

from collections.abc import Callable
from typing import Any

import numpy as np

from fracinv.arrays import Floats, as_floats
from fracinv.discretization.base import Discretization, system_of
from fracinv.discretization.contract import projected
from fracinv.discretization.fields import Field, at_time
from fracinv.errors import FracinvError
from fracinv.forward.memory import Memory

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
    trace[system_of(space).constrained] = values[system_of(space).constrained]
    values[system_of(space).constrained] = 0
    if (callable(field) or np.ndim(field) == 0) and np.abs(trace).max() > 1e-15 * np.abs(
        values
    ).max():
        values += system_of(space).mass_solver.solve(space.mass @ trace)
    return values


def forcing_values(space: Discretization, forcing: Forcing, time: float) -> Floats:
    if not callable(forcing):
        raise FracinvError(f"forcing must be a function of x and t, not {forcing!r:.60}.")
    return source_values(space, at_time(forcing, time), "forcing")


def field_values(space: Discretization, memory: Memory, name: str, field: Field) -> Floats:
    """Return the ``"initial"``, ``"source"`` or ``"velocity"``, zero where a condition rules."""
    if name == "source":
        return source_values(space, field)
    values = projected(space, field, name)
    values[system_of(space).constrained] = 0
    if name == "velocity" and values.any():
        memory.require_velocity()
    return values
