"""The unknown profiles of a problem: what each one drives, and its level."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from fracinv.arrays import Floats
from fracinv.discretization.base import Discretization, system_of
from fracinv.discretization.boundary import BoundaryData
from fracinv.discretization.conditions import part_named
from fracinv.discretization.delta import deltas_in
from fracinv.discretization.fields import Field
from fracinv.discretization.system import System
from fracinv.errors import FracinvError
from fracinv.forward.drives import Drive, unit_drive
from fracinv.forward.inputs import source_values
from fracinv.forward.model import ForwardModel
from fracinv.inverse.baseline import levels_of_readings
from fracinv.measurements.observation import Observation
from fracinv.mesh.topology import find_rows
from fracinv.results.names import BOUNDARY, SOURCE_PROFILE


@dataclass(frozen=True, eq=False)
class Sought:
    """An unknown profile ``level + q(t)``, of which the problem's baseline holds the level.

    Attributes
    ----------
    drive : Drive
        What a unit of the profile adds to the solution. A source counts as a flux.
    part : int or None
        Which of the system's conditions it belongs to.
    layer : ndarray, shape (n_dofs,)
        What the projection of the initial value loses for each unit of the profile at t = 0. That
        is the drive's d for a number or a function, and zero for an array.
    onset : ndarray, shape (n_dofs,)
        The initial value that each unit of q(0) adds to the drive's own response, which takes d
        away. An array gets d back. An unknown initial value also gets w, so that it meets the
        condition whatever the level.
    level : float
        Zero for a source or a flux.
    """

    drive: Drive
    part: int | None
    layer: Floats
    onset: Floats
    level: float = 0.0


def histories_of(
    model: ForwardModel, names: Sequence[str], known: Mapping[str, Field]
) -> tuple[Sought, ...]:
    """Return the named histories at the level zero, given every field that is not unknown."""
    histories = tuple(
        _of_source(model, known) if name == SOURCE_PROFILE else _of_condition(model, name, known)
        for name in names
    )
    if len({history.part for history in histories}) < len(histories):
        raise FracinvError(
            f"Two of the unknowns {tuple(names)} name the same boundary condition; leave one out."
        )
    return histories


def _of_source(model: ForwardModel, known: Mapping[str, Field]) -> Sought:
    if model.source_profile is not None:
        raise FracinvError(
            "The model already gives the source_profile, so it cannot be unknown; leave it out of "
            "the model, or out of unknowns."
        )
    field = source_values(model.space, known["source"])
    if not field.any():
        raise FracinvError(
            "The source is zero or missing, so no profile of it has any effect; give its shape in "
            "space, as in known={'source': Delta(point)}."
        )
    zero = np.zeros(len(field))
    return Sought(
        Drive(field, zero, True, BoundaryData(zero, zero, zero), SOURCE_PROFILE, None),
        None,
        zero,
        zero,
    )


def _of_condition(model: ForwardModel, name: str, known: Mapping[str, Field]) -> Sought:
    space = model.space
    system = system_of(space)
    boundary = _boundary_named(space, name.removeprefix(BOUNDARY))
    part = part_named(space.mesh, system.conditions, boundary)
    if system.conditions[part][0].varies:
        raise FracinvError(
            f"The model already gives the profile on boundary {boundary!r}, so it cannot be "
            "unknown; leave profile= out of that condition, or the name out of unknowns."
        )
    drive = unit_drive(space, boundary)
    facets = system.conditions[part][1]
    if (find_rows(facets, space.mesh.boundaries[boundary], len(space.mesh.points)) < 0).any():
        raise FracinvError(
            f"Boundary {boundary!r} is only a part of where its condition holds, and a condition "
            f"has one profile; give it one of its own, as in boundary={{{boundary!r}: ...}}."
        )
    zero = np.zeros(system.n_dofs)
    if drive.is_flux:
        return Sought(drive, part, zero, zero)
    if "initial" not in known:
        return Sought(drive, part, zero, drive.field)
    layer = drive.field - drive.direct
    layer[system.constrained] = 0
    if is_projected(known["initial"]):
        return Sought(drive, part, layer, zero)
    return Sought(drive, part, zero, layer)


def is_projected(field: Field) -> bool:
    """Tell a number, a function or a Delta from an array, which is taken as it is."""
    return callable(field) or bool(deltas_in(field)) or not np.asarray(field).ndim


def _boundary_named(space: Discretization, text: str) -> str | int:
    """Return the key of a boundary, which is a number where the mesh's file gave it no name."""
    if text in space.mesh.boundaries:
        return text
    return next((key for key in space.mesh.boundaries if str(key) == text), text)


def known_flux_load(system: System, histories: Sequence[Sought]) -> Floats:
    """Return the load of the fluxes that are constant in time, but for those that are unknown."""
    if not histories:
        return system.boundary.flux_load
    unknown = {history.part for history in histories}
    parts = [
        part
        for part, (condition, _) in enumerate(system.conditions)
        if not condition.varies and part not in unknown
    ]
    return system.unit_boundary(parts).flux_load


def steady_state_at_levels(system: System, histories: Sequence[Sought]) -> Floats:
    """Return the steady state with each history at its level, where the system has it at 1."""
    return system.steady_state + sum((each.level - 1) * each.drive.direct for each in histories)


def levelled(
    system: System,
    histories: tuple[Sought, ...],
    initial: Floats | None,
    observation: Observation,
    values: Floats,
) -> tuple[Sought, ...]:
    """Give values the levels whose steady state best fits the initial value, or the first readings.

    The levels then move with the zero of the scale, and nothing else does.
    """
    directs = np.array([history.drive.direct for history in histories])
    if not directs.any():
        return histories
    rest = steady_state_at_levels(system, histories)
    if initial is None:
        gaps = values - observation(rest[None])
        levels = levels_of_readings(sp.csr_matrix(directs), observation, gaps)
    else:
        free = system.free
        weights = np.sqrt(system.mass.diagonal()[free])
        shapes = directs[:, free] * weights
        levels = np.linalg.lstsq(shapes.T, (initial - rest)[free] * weights)[0]
    return tuple(
        history if history.drive.is_flux else replace(history, level=float(level))
        for history, level in zip(histories, levels, strict=True)
    )
