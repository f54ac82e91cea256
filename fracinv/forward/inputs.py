"""The data of a forward problem, checked and turned into arrays. No spectral code is involved."""

from collections.abc import Callable
from typing import Any

import numpy as np

from fracinv.arrays import Floats, as_floats
from fracinv.discretization.base import (
    Discretization,
    held_projection,
    projected,
    space_of_sources,
    system_of,
)
from fracinv.discretization.coefficients import takes_time
from fracinv.discretization.delta import Delta, deltas_in
from fracinv.discretization.fields import Field, at_time
from fracinv.discretization.projection import Pinned
from fracinv.discretization.regional import without_regions
from fracinv.errors import FracinvError
from fracinv.forward.memory import Memory

Forcing = Callable[[Floats, float], Any]

# Boundary values below this share of the others change no digit of the load.
_ROUNDING = 1e-15


def checked_times(times: Any) -> Floats:
    array = as_floats(times, "times")
    if array.ndim > 1 or not array.size or (array < 0).any():
        raise FracinvError(
            f"times must be one number or a flat list of them, none negative, not {times!r:.60}."
        )
    return array


def entrywise(function: Callable[[Floats], Any], array: Floats, name: str, what: str) -> Floats:
    """Return a caller's function of each entry, which need not be finite. The array is `what`."""
    cure = f"it must take {what}, and return one real number for each entry"
    try:
        with np.errstate(all="ignore"):
            values = np.asarray(function(array.copy()))
    except (TypeError, ValueError) as error:
        raise FracinvError(f"{name} failed ({error}); {cure}.") from error
    if values.dtype.kind not in "biuf" or values.shape not in ((), array.shape):
        raise FracinvError(
            f"{name} returned {values.dtype} of shape {values.shape} for {len(array)} entries; "
            f"{cure}."
        )
    return np.broadcast_to(values.astype(float), array.shape)


def without_wells(source: Any, forcing: Any) -> tuple[Field, Forcing | None, tuple[Delta, ...]]:
    """Take out the Deltas that have a profile of their own. A forcing may be a list of such."""
    deltas = deltas_in(source)
    wells = tuple(delta for delta in deltas if delta.profile is not None)
    if wells:
        source = [delta for delta in deltas if delta.profile is None] or 0
    if (more := deltas_in(forcing)) and all(delta.profile is not None for delta in more):
        return source, None, wells + more
    return source, forcing, wells


def source_values(space: Discretization, field: Field, name: str = "source") -> Floats:
    """Return a source as free values whose product with the mass matrix is its load."""
    source = source_array(space, field, name)
    return np.asarray(system_of(space).rates_from_sources(source[None])[0])


def source_array(space: Discretization, field: Field, name: str = "source") -> Floats:
    """Return the array, zero where a condition rules, that as a source has the field's load.

    A number or a function loads the nodes beside a Dirichlet boundary also through its values on
    that boundary. An array's entries there are ignored.
    """
    if takes_time(field):
        raise FracinvError(f"{name} must be a function of x alone; pass one of (x, t) as forcing=.")
    space = space_of_sources(space)
    system = system_of(space)
    field = without_regions(field, system.dofs)
    if callable(field):
        field = Pinned(field, np.zeros(len(system.constrained)))
    values = projected(space, field, name)
    trace = np.zeros_like(values)
    trace[system.constrained] = values[system.constrained]
    values[system.constrained] = 0
    is_array = not callable(field) and np.asarray(field).ndim > 0
    if not is_array and np.abs(trace).max() > _ROUNDING * np.abs(values).max():
        values += system.mass_solver.solve(space.mass @ trace)
    return values


def forcing_values(space: Discretization, forcing: Forcing, time: float) -> Floats:
    if not callable(forcing):
        raise FracinvError(f"forcing must be a function of x and t, not {forcing!r:.60}.")
    return source_values(space, at_time(forcing, time), "forcing")


def field_values(space: Discretization, memory: Memory, name: str, field: Field) -> Floats:
    """Return the ``"initial"``, ``"source"`` or ``"velocity"``, zero where a condition rules.

    A number, a function or a Delta is projected onto the functions that meet the Dirichlet
    conditions, which for a velocity are zero. An array is taken as it is.
    """
    if name == "source":
        return source_values(space, field)
    system = system_of(space)
    trace: Floats = np.zeros(len(system.constrained))
    if name == "initial":
        trace = system.boundary.values[system.constrained]
    values = held_projection(space, field, trace, name)
    values[system.constrained] = 0
    if name == "velocity" and values.any():
        memory.require_velocity()
    return values
