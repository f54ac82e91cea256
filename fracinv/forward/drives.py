"""Boundary conditions that vary in time, as fields that drive the modes.

A flux with the profile p is the source ``M⁻¹ load`` with that profile.

Let Dirichlet values g and ambient values have the profile p, and hold the steady state w where
p = 1. The static conditions carry p(0). With ``q = p - p(0)``, the rest of the solution is
``w q + v``, where v is zero on the constrained degrees of freedom c, and on the free ones f

    ``M ∂ₜᵅv + K v = -M (w + d) ∂ₜᵅq``,   ``d = M_ff⁻¹ M_fc g``.

So each mode of ``w + d`` is multiplied by ``λ Q - q``, with the response Q to a source that follows
q. That needs no derivative of p. Above order 1 it leaves out ``M_fc g q'(0)``, the boundary's part
of the initial velocity's load, which the projection of a velocity onto the free values includes.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from fracinv.arrays import Floats, frozen
from fracinv.discretization.base import Discretization, system_of
from fracinv.discretization.conditions import Neumann, part_named, profile_name, static_factor
from fracinv.discretization.steady import steady_state
from fracinv.discretization.system import System
from fracinv.errors import FracinvError
from fracinv.forward.courses import Course
from fracinv.forward.profiles import SharedProfile
from fracinv.series import Profile


@dataclass(frozen=True, eq=False)
class Drive:
    """What some conditions add to the solution for each unit of their profile.

    Attributes
    ----------
    field : ndarray, shape (n_dofs,)
        What drives the modes: ``w + d`` or ``M⁻¹ load``, and zero where a condition rules.
    direct : ndarray, shape (n_dofs,)
        w, which is zero for a flux.
    static : float
        How many units the system's static `boundary` holds: p(0), but 0 for a flux with a profile,
        and 1 for any condition without one.
    profile : callable or None
        As it was given.
    name : str
        What messages call the profile.
    kind : Course or None
        The input of `Responses` that belongs to `field`, if there is a profile.
    """

    field: Floats
    direct: Floats
    is_flux: bool
    static: float
    profile: Profile | None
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
        drives = [_drive(system, parts) for parts in groups.values()]
        shape = (len(drives), system.n_dofs)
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
    data = system.unit_boundary(parts)
    is_flux = isinstance(condition, Neumann)
    if is_flux:
        direct: Floats = np.zeros(system.n_dofs)
        field = system.mass_solver.solve(data.flux_load)
    else:
        direct = steady_state(system.pencil, system.stiffness, data)
        field = direct - data.values + system.mass_solver.solve(system.mass @ data.values)
    static = static_factor(condition)
    name = profile_name(condition)
    kind = None
    if condition.profile is not None:
        kind = Course(SharedProfile(condition.profile, name), is_flux, static)
    return Drive(frozen(field), frozen(direct), is_flux, static, condition.profile, name, kind)
