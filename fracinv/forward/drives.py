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

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from fracinv.arrays import Floats, finite_or_zero, frozen
from fracinv.discretization.base import Discretization, system_of, with_physics
from fracinv.discretization.boundary import BoundaryData
from fracinv.discretization.coefficients import called_at, takes_time
from fracinv.discretization.conditions import Neumann, part_named, profile_name, static_factor
from fracinv.discretization.steady import steady_state
from fracinv.discretization.system import System
from fracinv.errors import FracinvError
from fracinv.forward.courses import Course, Fitted
from fracinv.forward.forcing import separated
from fracinv.forward.piecewise import Piecewise
from fracinv.forward.profiles import SharedProfile

# Values that the separated shapes miss by this share lie among them.
_SAME = 1e-9


@dataclass(frozen=True, eq=False)
class Drive:
    """What some conditions add to the solution for each unit of their profile.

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
    """All conditions with a profile, `each` as a `Drive`, and stacked as ``(drive, n_dofs)``."""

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
                key = (id(condition.profile), isinstance(condition, Neumann))
                groups.setdefault(key, []).append(part)
        return cls._stacked([_drive(system, parts) for parts in groups.values()], system.n_dofs)

    def during(self, space: Discretization, times: Floats) -> "Drives":
        """Add the terms of the conditions that are functions of x and t, up to the latest time."""
        drives = list(self.each)
        for part, (condition, _) in enumerate(system_of(space).conditions):
            if takes_time(condition.given) and times.any():
                drives += _separated_drives(space, part, finite_or_zero(times))
        return self._stacked(drives, space.n_dofs) if len(drives) > len(self.each) else self

    @classmethod
    def _stacked(cls, drives: Sequence[Drive], n_dofs: int) -> "Drives":
        shape = (len(drives), n_dofs)
        return cls(
            tuple(drives),
            frozen(np.reshape([drive.field for drive in drives], shape)),
            frozen(np.reshape([drive.direct for drive in drives], shape)),
            tuple(drive.kind for drive in drives if drive.kind is not None),
        )

    def factors(self, times: Floats) -> Floats:
        """Return the ``(time, drive)`` factors q of the direct part, ``factors @ direct``."""
        return np.hstack([np.empty((len(times), 0)), *(kind.values(times) for kind in self.kinds)])

    def reference(self, times: Floats, eigenvalue: float) -> Floats:
        """Return a field of the size that the drives give the modes near a positive eigenvalue."""
        sizes = [kind.size(times) / (eigenvalue if kind.is_flux else 1) for kind in self.kinds]
        return np.asarray(np.array(sizes) @ self.fields)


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
    is_flux = isinstance(condition, Neumann)
    name = profile_name(condition)
    kind = None
    if condition.profile is not None:
        kind = Course(SharedProfile(condition.profile, name), is_flux, static_factor(condition))
    return _drive_of(system, system.unit_boundary(parts), is_flux, name, kind)


def _drive_of(
    system: System, data: BoundaryData, is_flux: bool, name: str, kind: Course | None
) -> Drive:
    if is_flux:
        direct: Floats = np.zeros(system.n_dofs)
        field = system.mass_solver.solve(data.flux_load)
    else:
        direct = steady_state(system.pencil, system.stiffness, data)
        field = direct - data.values + system.mass_solver.solve(system.mass @ data.values)
    return Drive(frozen(field), frozen(direct), is_flux, data, name, kind)


def _separated_drives(space: Discretization, part: int, times: Floats) -> Iterator[Drive]:
    """Yield a drive for each independent shape of a condition's function of x and t."""
    system = system_of(space)
    condition, facets = system.conditions[part]
    is_flux = isinstance(condition, Neumann)
    name = profile_name(condition)
    places = []

    def data_of(function: Any) -> Floats:
        conditions = list(system.conditions)
        conditions[part] = condition.giving(function), facets
        data = system_of(with_physics(space, conditions=tuple(conditions))).unit_boundary([part])
        return np.concatenate([data.values, data.ambient_load, data.flux_load])

    def data_at(time: float) -> Floats:
        return data_of(partial(called_at, condition.given, time))

    def watcher(x: Floats) -> float:
        places.append(x.reshape(len(x), -1))
        return 1.0

    # The function is watched wherever the loads sample it, whatever the cells and the element.
    data_of(watcher)
    terms, factors = separated(
        condition.given, np.hstack(places), data_at, times, name, allow_rough=False
    )
    courses = [Piecewise(factors.edges, factors.coefficients[:, :, [k]]) for k in range(len(terms))]
    # The static conditions hold the values of t = 0, which need not be among the later shapes.
    first = 0 * terms.sum(axis=0) if is_flux else data_at(0.0)
    starts = terms @ first
    rest = first - starts @ terms
    if np.linalg.norm(rest) > _SAME * np.linalg.norm(first):
        terms = np.vstack([terms, rest])
        starts = np.append(starts, 1.0)
        courses.append(Piecewise(factors.edges[[0, -1]], np.zeros((1, 2, 1))))
    for term, course, start in zip(terms, courses, starts, strict=True):
        kind = Course(Fitted(course), is_flux, start)
        yield _drive_of(system, BoundaryData(*term.reshape(3, -1)), is_flux, name, kind)
