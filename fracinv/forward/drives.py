"""Boundary conditions that vary in time, as fields that drive the modes.

A flux with the profile p is the source ``M⁻¹ load`` with that profile.

Let Dirichlet values g and ambient values have the profile p, and hold the steady state w where
p = 1. The static conditions carry p(0). With ``q = p - p(0)``, the rest of the solution is
``w q + v``, where v is zero on the constrained degrees of freedom c, and on the free ones f

    ``M ∂ₜᵅv + K v = -M (w + d) ∂ₜᵅq``,   ``d = M_ff⁻¹ M_fc g``.

So each mode of ``w + d`` is multiplied by ``λ Q - q``, with the response Q to a source that follows
q. That needs no derivative of p. Above order 1 it leaves out ``M_fc g q'(0)``, the boundary's part
of the initial velocity's load, which the projection of a velocity onto the free values includes.

A function of x and t is separated into a few such products, once the span of time is known.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from fracinv.arrays import Floats, frozen
from fracinv.discretization.base import Discretization, system_of, with_physics
from fracinv.discretization.boundary import BoundaryData
from fracinv.discretization.coefficients import takes_time
from fracinv.discretization.conditions import Inflow, part_named, profile_name, static_factor
from fracinv.discretization.delta import Delta
from fracinv.discretization.fields import at_time
from fracinv.discretization.system import System
from fracinv.errors import FracinvError
from fracinv.forward.courses import Course, Fitted
from fracinv.forward.forcing import separated
from fracinv.forward.inputs import source_values
from fracinv.forward.piecewise import Piecewise
from fracinv.forward.profiles import SharedProfile

# Values that the separated shapes miss by this share lie among them.
_SAME = 1e-9


@dataclass(frozen=True, eq=False)
class Drive:
    """What some conditions add to the solution for each unit of their profile.

    For a function of x and t, each array has a further first axis, for its shapes.

    Attributes
    ----------
    field : ndarray, shape (n_dofs,)
        What drives the modes: ``w + d`` or ``M⁻¹ load``, and zero where a condition rules.
    direct : ndarray, shape (n_dofs,)
        w, which is zero for a flux.
    data : BoundaryData
        The values and loads themselves.
    name : str
        What messages call the profile.
    kind : Course or None
        The input of `Responses` that belongs to `field`, if there is a profile.
    """

    field: Floats
    direct: Floats
    is_flux: bool
    data: BoundaryData
    name: str
    kind: Course | None


@dataclass(frozen=True, eq=False)
class Drives:
    """All conditions that vary, `each` as a `Drive`, and stacked as ``(field, n_dofs)``."""

    each: tuple[Drive, ...]
    fields: Floats
    direct: Floats
    kinds: tuple[Course, ...]

    @classmethod
    def of(cls, space: Discretization) -> "Drives":
        """Make one drive of the values, and one of the fluxes, that share a profile."""
        system = system_of(space)
        groups: dict[tuple[int, bool], list[int]] = {}
        for part, (condition, _) in enumerate(system.conditions):
            if condition.profile is not None:
                key = (id(condition.profile), isinstance(condition, Inflow))
                groups.setdefault(key, []).append(part)
        return cls._stacked([_drive(system, parts) for parts in groups.values()], system.n_dofs)

    def with_wells(self, space: Discretization, wells: Sequence[Delta]) -> "Drives":
        """Add point sources that follow their own profiles. They drive the modes as fluxes do."""
        drives = list(self.each)
        zero = np.zeros(space.n_dofs)
        name = "The profile of a Delta"
        for profile in {id(well.profile): well.profile for well in wells}.values():
            assert profile is not None
            own = [Delta(well.point, well.strength) for well in wells if well.profile is profile]
            rate = source_values(space, own)
            data = BoundaryData(zero, system_of(space).tested_mass(None) @ rate, zero)
            course = Course(SharedProfile(profile, name), is_flux=True)
            drives.append(Drive(rate, zero, True, data, name, course))
        return self._stacked(drives, space.n_dofs) if wells else self

    def during(self, space: Discretization, times: Floats) -> "Drives":
        """Add the terms of the conditions that are functions of x and t, up to the latest time."""
        drives = list(self.each)
        for part, (condition, _) in enumerate(system_of(space).conditions):
            if takes_time(condition.given) and times.any():
                drives.append(_separated_drive(space, part, times))
        return self._stacked(drives, space.n_dofs) if len(drives) > len(self.each) else self

    @classmethod
    def _stacked(cls, drives: Sequence[Drive], n_dofs: int) -> "Drives":
        none = np.empty((0, n_dofs))
        return cls(
            tuple(drives),
            frozen(np.vstack([none, *(drive.field for drive in drives)])),
            frozen(np.vstack([none, *(drive.direct for drive in drives)])),
            tuple(drive.kind for drive in drives if drive.kind is not None),
        )

    def factors(self, times: Floats) -> Floats:
        """Return the ``(time, field)`` factors q of the direct part, ``factors @ direct``."""
        return np.hstack([np.empty((len(times), 0)), *(kind.values(times) for kind in self.kinds)])

    def reference(self, times: Floats, eigenvalue: float) -> Floats:
        """Return a field of the size that the drives give the modes near a positive eigenvalue."""
        sizes = [kind.size(times) / (eigenvalue if kind.is_flux else 1) for kind in self.kinds]
        counts = [kind.profile.count for kind in self.kinds]
        return np.asarray(np.repeat(sizes, counts) @ self.fields)


def unit_drive(space: Discretization, name: Any) -> Drive:
    """Return the drive of the condition on a named boundary, wherever that condition holds."""
    system = system_of(space)
    drive = _drive(system, [part_named(space.mesh, system.conditions, name)])
    if not drive.field.any() and not drive.direct.any():
        raise FracinvError(
            f"The condition on boundary {name!r} has the value zero, so no profile of it has any "
            "effect; pass 1, as in Dirichlet(1), Neumann(1) or Robin(coefficient, 1)."
        )
    return drive


def _drive(system: System, parts: Sequence[int]) -> Drive:
    """Return the drive of some of the system's conditions, which are of one course in time."""
    condition, _ = system.conditions[parts[0]]
    is_flux = isinstance(condition, Inflow)
    name = profile_name(condition)
    kind = None
    if condition.profile is not None:
        kind = Course(SharedProfile(condition.profile, name), is_flux, static_factor(condition))
    data = system.unit_boundary(parts)
    field, direct = frozen(_field_and_direct(system, data, is_flux))
    return Drive(field, direct, is_flux, data, name, kind)


def _field_and_direct(system: System, data: BoundaryData, is_flux: bool) -> Floats:
    if is_flux:
        return np.array([system.mass_solver.solve(data.flux_load), np.zeros(system.n_dofs)])
    direct = system.equilibrium(data)
    layer = system.mass_solver.solve(system.mass @ data.values)
    return np.array([direct - data.values + layer, direct])


def _separated_drive(space: Discretization, part: int, times: Floats) -> Drive:
    """Return the drive of the independent shapes of a condition's function of x and t."""
    system = system_of(space)
    condition, facets = system.conditions[part]
    is_flux = isinstance(condition, Inflow)
    name = profile_name(condition)
    places = []

    def data_of(function: Any) -> Floats:
        conditions = list(system.conditions)
        conditions[part] = condition.giving(function), facets
        data = system_of(with_physics(space, conditions=tuple(conditions))).unit_boundary([part])
        return np.concatenate([data.values, data.ambient_load, data.flux_load])

    def data_at(time: float) -> Floats:
        return data_of(at_time(condition.given, time))

    def watcher(x: Floats) -> float:
        places.append(x.reshape(len(x), -1))
        return 1.0

    # The function is watched wherever the loads sample it, whatever the cells and the element.
    data_of(watcher)
    terms, factors = separated(
        condition.given, np.hstack(places), data_at, times, name, allow_rough=False
    )
    # The static conditions hold the values of t = 0, which need not be among the later shapes.
    first = np.zeros(terms.shape[1]) if is_flux else data_at(0.0)
    starts = terms @ first
    rest = first - starts @ terms
    if not len(terms) or np.linalg.norm(rest) > _SAME * np.linalg.norm(first):
        terms = np.vstack([terms, rest])
        starts = np.append(starts, 1.0)
        factors = Piecewise(factors.edges, np.pad(factors.coefficients, [(0, 0), (0, 0), (0, 1)]))
    shapes = terms.reshape(len(terms), 3, -1)
    pairs = [_field_and_direct(system, BoundaryData(*shape), is_flux) for shape in shapes]
    fields, directs = frozen(np.stack(pairs, axis=1))
    kind = Course(Fitted(factors), is_flux, starts)
    return Drive(fields, directs, is_flux, BoundaryData(*shapes.swapaxes(0, 1)), name, kind)
