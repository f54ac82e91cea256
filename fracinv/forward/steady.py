"""The time ``inf``: the state in which the solution settles, where it does."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from fracinv.arrays import Floats, as_floats, finite_or_zero
from fracinv.discretization.base import Discretization, system_of, with_physics
from fracinv.discretization.boundary import BoundaryData
from fracinv.discretization.conditions import Inflow, profile_name
from fracinv.discretization.delta import Delta
from fracinv.discretization.fields import at_time, sampled
from fracinv.errors import FracinvError
from fracinv.forward.equation import has_modes
from fracinv.forward.inputs import Forcing, checked_times, forcing_values, source_values
from fracinv.forward.memory import Memory
from fracinv.linalg.pencil import Pencil
from fracinv.series import LATE, Profile, final_value, require_settled

# A net source below this share of its parts is the error of their quadrature.
_BALANCED = 1e-7
# Steps at this share of the slowest mode's rate reach rounding, though that rate is a rough guess.
_SLOW = 1e-3
_LONG_STEPS = 10


def solution_times(times: Any) -> Floats:
    """Return `checked_times`, among which ``inf`` may stand."""
    array = as_floats(times, "times", allow_inf=True)
    checked_times(finite_or_zero(array).tolist())
    return array


def at_any_times(
    times: Any, evolved: Callable[[Floats], Floats], final: Callable[[], Floats]
) -> Floats:
    """Join the ``(time, n_dofs)`` solution at the finite times to the final state at the others."""
    given = solution_times(times)
    moments = np.atleast_1d(given)
    is_final = np.isinf(moments)
    if not is_final.any():
        solution = evolved(moments)
    else:
        solution = np.tile(final(), (len(moments), 1))
        if not is_final.all():
            solution[~is_final] = evolved(moments[~is_final])
    return solution if given.ndim else solution[0]


def final_state(
    space: Discretization,
    memory: Memory,
    fields: Mapping[str, Floats],
    profile: Profile | None,
    forcing: Forcing | None,
    wells: Sequence[Delta],
) -> Floats:
    """Solve ``K u = loads`` for `field_values`. An insulated part keeps its initial mean."""
    memory.require_settling()
    system = system_of(space)
    parts = system.insulated_parts
    if any(condition.varies for condition, _ in system.conditions):
        data = _final_boundary(space)
    else:
        data = system.boundary
    mass = system.tested_mass(None)
    source = mass @ fields["source"]
    load = data.flux_load
    if profile is None or not source.any():
        load = load + source
    else:
        _require_balance(parts, source, "the source")
        load = load + final_value(profile, "source_profile") * source
    if forcing is not None:
        _require_open(parts, "forcing")
        _require_settling(forcing, space.dof_points, "forcing")
        load = load + mass @ forcing_values(space, forcing, LATE)
    for well in wells:
        name = "the profile of a Delta"
        _require_open(parts, name)
        assert well.profile is not None
        rate = source_values(space, Delta(well.point, well.strength))
        load = load + final_value(well.profile, name) * (mass @ rate)
    if not has_modes(space, memory):
        _require_open(parts, "the solution")
        whole = replace(data, ambient_load=data.ambient_load + load - data.flux_load)
        return system.states.steady(data.values, system.states.load(whole), parts)
    _require_balance(parts, load, "the source with the fluxes")
    _require_balance(parts, system.mass @ fields["velocity"], "the velocity")
    # The plain solve takes no load on an insulated part.
    enclosed = load * (np.ones(parts.shape[0]) @ parts)
    whole = replace(data, ambient_load=data.ambient_load + load - enclosed)
    state = system.equilibrium(whole)
    weights = parts @ system.mass
    masses = weights @ np.ones(system.n_dofs)
    if enclosed.any():
        state = state + _relaxed(system.pencil, enclosed - (parts @ enclosed / masses) @ weights)
    return np.asarray(state + (weights @ (fields["initial"] - state) / masses) @ parts)


def _relaxed(pencil: Pencil, load: Floats) -> Floats:
    """Solve ``K u = load`` where K is singular, by implicit steps that outlast the slowest mode."""
    shift = _SLOW * pencil.bottom
    solve = pencil.factors(shift)
    state: Floats = np.zeros((1, pencil.size))
    for _ in range(_LONG_STEPS):
        state = solve(pencil.restrict(load) + shift * pencil.weighted(state))
    return pencil.extend(state[0])


def _final_boundary(space: Discretization) -> BoundaryData:
    system = system_of(space)
    conditions = []
    for part, (condition, facets) in enumerate(system.conditions):
        name = profile_name(condition)
        if condition.profile is not None:
            flux = system.unit_boundary([part]).flux_load
            _require_balance(system.insulated_parts, flux, "a flux with a profile")
            final_value(condition.profile, name)
        elif condition.varies:
            if isinstance(condition, Inflow):
                _require_open(system.insulated_parts, name)
            _require_settling(
                condition.given, space.dof_points[system.dofs.on_facets(facets)], name
            )
        conditions.append((condition.at(LATE), facets))
    return system_of(with_physics(space, conditions=tuple(conditions))).boundary


def _require_settling(function: Any, points: Floats, name: str) -> None:
    require_settled(lambda time: sampled(at_time(function, time), points.T, name), name)


def _require_balance(parts: Any, load: Floats, name: str) -> None:
    if (np.abs(parts @ load) > _BALANCED * (parts @ np.abs(load))).any():
        raise FracinvError(
            f"There is no steady state to give for t = inf: the body, or a part of it, is "
            f"insulated, and {name} does not add up to zero there, so its level drifts. Give a "
            "finite time, or a Dirichlet or Robin condition or a reaction."
        )


def _require_open(parts: Any, name: str) -> None:
    if parts.shape[0]:
        raise FracinvError(
            f"There is no steady state to give for t = inf: the level of an insulated body depends "
            f"on the whole course of {name}. Give a finite time."
        )
