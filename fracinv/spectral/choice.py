"""Picks the fastest basis that is accurate."""

from contextlib import suppress
from typing import Any

import numpy as np

from fracinv.discretization.base import Discretization, system_of
from fracinv.errors import FracinvError
from fracinv.spectral.eigen import EigenBasis
from fracinv.spectral.krylov.basis import KrylovBasis
from fracinv.spectral.protocol import Basis
from fracinv.spectral.sine import SineBasis

# Towards α = 2 a Krylov space needs nearly every mode, so the dense basis stays ahead for longer.
_ORDERS = (1.6, 1.8, 1.9)
_DENSE_UP_TO = (800, 2500, 6000)


def checked_basis(basis: Any, space: Discretization, alpha: float, tol: float = 1e-6) -> Basis:
    """Return the caller's basis if it belongs to the space, or pick one for ``None``."""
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
