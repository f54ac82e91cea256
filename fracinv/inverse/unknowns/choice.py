"""The list of unknowns that a problem calls for."""

import numpy as np

from fracinv.inverse.prior import Held
from fracinv.inverse.problem import Problem
from fracinv.inverse.unknowns.field import Field
from fracinv.inverse.unknowns.history import History, HistoryError
from fracinv.inverse.unknowns.knots import Knots
from fracinv.inverse.unknowns.protocol import Unknown
from fracinv.inverse.unknowns.shapes import BoundaryLevels, InitialLevel, trends_of
from fracinv.inverse.unstated import steady_states, unstated_parts
from fracinv.spectral.protocol import Basis

# From this many unknowns, each further shape costs a Krylov space about as much as a snapshot.
LARGE = 20_000


def unknowns_of(
    problem: Problem,
    held: Held,
    prior: Basis,
    pieces: int | None = None,
    *,
    only_chosen: bool = False,
) -> list[Unknown]:
    """Return the fields, the histories in so many `pieces`, and all that the evidence may choose.

    A prior whose scale the user has fixed is taken at its word, and gets no trend.
    """
    fields = [Field(problem, name, prior) for name in problem.fields]
    unknowns = [*fields, *histories_in(problem, pieces)]
    if only_chosen and not held.chosen:
        return unknowns
    with_slopes = len(problem.system.free) < LARGE or not problem.has_whole_snapshots
    for field in fields:
        if held.prior(field.name).scale is None:
            unknowns += trends_of(field, problem, with_slopes=with_slopes)
    if only_chosen:
        return unknowns
    if "initial" in problem.unstated:
        unknowns.append(InitialLevel(problem))
    return unknowns + _boundary_levels(problem)


def histories_in(problem: Problem, pieces: int | None) -> list[Unknown]:
    if not problem.histories:
        return []
    knots = Knots.of(problem.data.times, pieces)
    histories = [History(problem, name, knots) for name in problem.histories]
    return [*histories, *map(HistoryError, histories if problem.is_linear else [])]


def _boundary_levels(problem: Problem) -> list[Unknown]:
    """Snapshots that hold the boundary show its level themselves."""
    if any(run.model is not problem.model for run in problem.runs):
        return []
    parts = unstated_parts(problem)
    is_read = np.isfinite(problem.data.values).sum(axis=0) > 0
    if not parts or (problem.observation.is_identity and is_read[parts[None]].all()):
        return []
    states = steady_states(problem, parts)
    whole, *named = parts
    levels: list[Unknown] = [BoundaryLevels((whole,), states[:1], problem)]
    if named:
        levels.append(BoundaryLevels(tuple(named), states[1:], problem))
    return levels
