"""Refuses unknowns that the times of the data, or the kind of model, cannot give."""

from collections.abc import Sequence

import numpy as np

from fracinv.arrays import Floats
from fracinv.discretization.base import system_of
from fracinv.discretization.coefficients import takes_time
from fracinv.errors import FracinvError, listing
from fracinv.forward.model import ForwardModel
from fracinv.forward.stepped import Marching, Stepped
from fracinv.inverse.run import Run
from fracinv.measurements.data import Measurements
from fracinv.results.names import BOTH, COEFFICIENTS, is_history


def require_solvable(runs: Sequence[Run], data: Measurements, unknowns: Sequence[str]) -> None:
    read_times = data.times[~np.isnan(data.values).all(axis=1)]
    _require_enough_times(read_times, len(runs), unknowns)
    if np.isinf(data.times[-1]):
        _require_steady_state(read_times, runs, unknowns)
    _require_slopes(runs[0].model, unknowns)


def _require_enough_times(times: Floats, n_runs: int, unknowns: Sequence[str]) -> None:
    if not times.any() and set(unknowns) != {"initial"}:
        raise FracinvError(
            "Readings at t = 0 show the initial value alone; add a later time, or give all "
            "else as known."
        )
    count = sum(not is_history(name) for name in unknowns)
    if len(times) * n_runs < count:
        raise FracinvError(
            f"{len(times)} measurement time(s) cannot separate {count} unknown fields; add "
            "times, or give a field as known."
        )


def _require_steady_state(times: Floats, runs: Sequence[Run], unknowns: Sequence[str]) -> None:
    """Refuse readings at the time ``inf`` where there is no such state, or it tells nothing."""
    systems = [system_of(run.model.space) for run in runs]
    conditions = [condition for system in systems for condition, _ in system.conditions]
    if any(map(is_history, unknowns)) or any(takes_time(each.given) for each in conditions):
        raise FracinvError(
            "Readings at t = inf cannot stand beside an unknown history, or a condition that "
            "is a function of (x, t); leave them out, or give a known profile=."
        )
    if "source" in unknowns or "velocity" in unknowns:
        require_steady_source(runs[0].model)
    if np.isinf(times[0]) and ("initial" in unknowns or "velocity" in unknowns):
        raise FracinvError(
            "The steady state has forgotten the initial value and the velocity; add readings "
            "at a finite time, or seek the source alone."
        )
    if len(runs) > 1 and any(system.insulated_parts.shape[0] for system in systems):
        raise FracinvError(
            "Readings at t = inf cannot stand beside an insulated experiment, which may have "
            "no steady state; give them a late, finite time."
        )
    runs[0].solve(np.inf)


def require_steady_source(model: ForwardModel) -> None:
    """Refuse a model that some sources or velocities never let settle."""
    model.memory.require_settling()
    if system_of(model.space).insulated_parts.shape[0]:
        raise FracinvError(
            "An insulated body has no steady state under an unknown source or velocity, whose mean "
            "makes its level drift; leave the time inf out, or give that field as known."
        )


def _require_slopes(model: ForwardModel, unknowns: Sequence[str]) -> None:
    """Steps that are marched are differentiated by the initial value and the source alone."""
    coefficients = [name for name in unknowns if name in COEFFICIENTS]
    if coefficients and model.alpha >= 2:
        raise FracinvError(
            f"The {coefficients[0]} of an equation with the order 2 cannot be an unknown "
            "field; describe it by a few parameters, and find those with calibrate."
        )
    is_marched = isinstance(model, Marching)
    others = [name for name in unknowns if name not in BOTH]
    if isinstance(model.memory, Stepped) and (coefficients or (is_marched and others)):
        raise FracinvError(
            "With this TimeStepper only the initial value and the source can be unknown, not "
            f"{listing(coefficients or others)}; use a ForwardModel, or calibrate a few "
            "parameters."
        )
