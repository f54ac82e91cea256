"""Picks the fastest basis that is accurate."""

from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np

from fracinv.arrays import Floats
from fracinv.discretization.base import Discretization, system_of
from fracinv.errors import FracinvError
from fracinv.spectral.eigen import EigenBasis
from fracinv.spectral.krylov.basis import KrylovBasis
from fracinv.spectral.protocol import Basis
from fracinv.spectral.sine import SineBasis

# Towards α = 2 a Krylov space needs nearly every mode, so the dense basis stays ahead for longer.
_ORDERS = (1.6, 1.8, 1.9)
_DENSE_UP_TO = (800, 2500, 6000)
# From so many decades of the masses on, a basis is tested on so many implicit steps, which come
# close to an exponential. They last for the inverse of these multiples of the lowest eigenvalues.
_STEEP = 10
_STEPS = 64
_RATES = np.array([3.0, 30.0, 300.0])
# The basis is told the eigenvalue that has then decayed by the exponential of minus this.
_DECAYED = 14.0
# It may err by so much at a node, or by the next multiple of its own tolerance.
_NODAL_ERROR = 1e-4
_LOOSER = 100.0
# A Krylov basis that fails is tried at this tolerance, if the masses span fewer decades than the
# next number. Beyond it the error is rounding, which one function may show and another not.
_FINEST = 1e-12
_FINEST_DECADES = 17


def checked_basis(basis: Any, space: Discretization, alpha: float, tol: float = 1e-6) -> Basis:
    """Return the caller's basis if it belongs to the space, or pick one for ``None``."""
    chosen = _chosen(basis, space, alpha, tol)
    own_error = _LOOSER * chosen.tol if isinstance(chosen, KrylovBasis) else 0.0
    if _holds_at_every_node(chosen, max(_NODAL_ERROR, own_error)):
        return chosen
    decades = _decades(space)
    if basis is None and isinstance(chosen, KrylovBasis):
        finest = KrylovBasis(space, _FINEST)
        if decades < _FINEST_DECADES and _holds_at_every_node(finest, _NODAL_ERROR):
            return finest
        if len(system_of(space).free) <= _DENSE_UP_TO[-1]:
            return checked_basis(EigenBasis(space), space, alpha)
    raise FracinvError(
        f"The weights in the mass matrix span {decades:.0f} decades, "
        f"and the modes of {chosen.name} lose the solution where they are small; solve with "
        "TimeStepper(space, alpha, steps), which uses no modes, leave any basis= out, or cut the "
        "domain to where the capacity matters."
    )


def _decades(space: Discretization) -> float:
    masses = space.mass.diagonal()[system_of(space).free]
    return float(np.ptp(np.log10(masses)))


def _holds_at_every_node(basis: Basis, allowed: float) -> bool:
    """Test the decay of a constant against direct solves, if the masses call for it.

    Modes are accurate in the norm of the mass matrix, which hardly sees a node of little mass.
    """
    system = system_of(basis.space)
    is_truncated = isinstance(basis, EigenBasis) and len(basis.eigenvalues) < len(system.free)
    if _decades(basis.space) < _STEEP or is_truncated:
        return True
    pencil = system.pencil
    ones: Floats = np.ones((1, pencil.size))
    for rate in pencil.bottom * _RATES:
        shift = _STEPS * rate
        expansion = basis.expand(pencil.extend(ones), _DECAYED * rate)
        found = expansion.resolve(partial(_after_steps, shift)).fields()
        solve = pencil.factors(shift)
        truth = ones
        for _ in range(_STEPS):
            truth = solve(shift * pencil.weighted(truth))
        if np.abs(pencil.restrict(found) - truth).max() > allowed:
            return False
    return True


def _after_steps(shift: float, eigenvalues: Floats) -> Floats:
    return np.asarray((1 + eigenvalues[:, None, None] / shift) ** -_STEPS)


def _chosen(basis: Any, space: Discretization, alpha: float, tol: float) -> Basis:
    if basis is not None:
        if not isinstance(basis, Basis) or basis.space is not space:
            raise FracinvError(
                f"basis must be built on the model's own space, as in KrylovBasis(space), not "
                f"{basis!r:.80}."
            )
        return basis
    with suppress(FracinvError):
        return SineBasis(space)
    if len(system_of(space).free) <= np.interp(alpha, _ORDERS, _DENSE_UP_TO):
        with suppress(FracinvError):
            return EigenBasis(space)
    return KrylovBasis(space, tol)
