"""Rows without a recipe, which are wrong if they are fluxes and the model's coefficients change.

One space cannot tell, since twice a flux is also the flux of twice the diffusivity. Two spaces can.
"""

from contextlib import suppress
from typing import Any

import numpy as np

from fracinv.arrays import Floats, Sparse
from fracinv.discretization.base import Discretization
from fracinv.errors import FracinvError

# Other coefficients leave the signs of a flux's entries as they are, for this share of its weight.
_SAME_SIGNS = 0.9
# A flux has this share of its weight where the fluxes of any other coefficients have theirs.
_SAME_PLACES = 0.99
# Rows that differ by less than this share differ by rounding.
_ROUNDING = 1e-9


class PlainRows:
    """Gives one matrix for every space, as long as the fluxes that it resembles stay the same."""

    def __init__(self, matrix: Sparse) -> None:
        self._matrix = matrix
        self._resembled: dict[Any, Floats] | None = None

    def __call__(self, space: Discretization) -> Sparse:
        if self._resembled is None:
            self._resembled = _resembled_fluxes(self._matrix, space)
        for name, first in self._resembled.items():
            change = _flux(space, name) - first
            if np.abs(change).max() > _ROUNDING * np.abs(first).max():
                raise _refusal(name)
        return self._matrix


def _flux(space: Discretization, name: Any) -> Floats:
    """Return a boundary's row, or zeros if it has none."""
    with suppress(FracinvError):
        return np.asarray(space.fluxes(name).toarray()[0])
    return np.zeros(space.n_dofs)


def _resembled_fluxes(matrix: Sparse, space: Discretization) -> dict[Any, Floats]:
    """Return the fluxes, by their boundaries, of which some row may be a multiple or a sum."""
    fluxes = {name: _flux(space, name) for name in (*space.mesh.boundaries, None)}
    is_read = np.any(list(fluxes.values()), axis=0)
    weights = abs(matrix)
    is_near_boundary = weights @ is_read > _SAME_PLACES * (weights @ np.ones(space.n_dofs))
    signs = matrix[is_near_boundary].sign()
    return {
        name: flux
        for name, flux in fluxes.items()
        if (np.abs(signs @ flux) > _SAME_SIGNS * np.abs(flux).sum()).any()
    }


def _refusal(name: Any) -> FracinvError:
    boundary = "the boundary" if name is None else f"boundary {name!r}"
    return FracinvError(
        f"A row of operator looks like the flux through {boundary}, and has met models of other "
        "coefficients, which it cannot follow: it no longer knows how it was made, as after "
        "toarray() or vstack(). Give the rows as space.fluxes(names) returns them, or multiples of "
        "them, with a LinearData for each kind. If the row is no flux, pass fixed=True."
    )
