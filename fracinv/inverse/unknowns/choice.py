"""The list of unknowns that an experiment calls for."""

import numpy as np

from fracinv.inverse.experiment import Experiment
from fracinv.inverse.prior import Held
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
    experiment: Experiment,
    held: Held,
    prior: Basis,
    pieces: int | None = None,
    *,
    only_chosen: bool = False,
) -> list[Unknown]:
    """Return the fields, the histories in so many `pieces`, and all that the evidence may choose.

    A prior whose scale the user has fixed is taken at its word, and gets no trend.
    """
    fields = [Field(experiment, name, prior) for name in experiment.fields]
    unknowns: list[Unknown] = [*fields]
    if experiment.histories:
        knots = Knots.of(experiment.data.times, pieces)
        histories = [History(experiment, name, knots) for name in experiment.histories]
        unknowns += [
            *histories,
            *map(HistoryError, histories if experiment.model.has_modes else []),
        ]
    if only_chosen and not held.chosen:
        return unknowns
    with_slopes = len(experiment.system.free) < LARGE or not experiment.has_whole_snapshots
    for field in fields:
        if held.prior(field.name).scale is None:
            unknowns += trends_of(field, experiment, with_slopes=with_slopes)
    if only_chosen:
        return unknowns
    if "initial" in experiment.unstated:
        unknowns.append(InitialLevel(experiment))
    return unknowns + _boundary_levels(experiment)


def _boundary_levels(experiment: Experiment) -> list[Unknown]:
    """Snapshots that hold the boundary show its level themselves."""
    parts = unstated_parts(experiment)
    is_read = np.isfinite(experiment.data.values).sum(axis=0) > 0
    if not parts or (experiment.observation.is_identity and is_read[parts[None]].all()):
        return []
    states = steady_states(experiment, parts)
    whole, *named = parts
    levels: list[Unknown] = [BoundaryLevels((whole,), states[:1], experiment)]
    if named:
        levels.append(BoundaryLevels(tuple(named), states[1:], experiment))
    return levels
