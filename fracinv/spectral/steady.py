"""The steady state of the boundary values."""

import numpy as np

from fracinv.arrays import Floats
from fracinv.discretization.base import Discretization
from fracinv.spectral.pencil import Pencil


def steady_state(space: Discretization) -> Floats:
    """Solve ``K w = 0`` with the space's Dirichlet and ambient values, but without its fluxes.

    Fluxes are left out because they need not have a steady state.
    """
    values, ambient, _ = space._boundary_data
    if not values.any() and not ambient.any():
        return values
    pencil = Pencil(space)
    load = pencil.restrict(ambient - space.stiffness @ values)
    # A slight shift lets a floating part of the domain be factored; refinement takes it out again.
    solve = pencil.solver(1e-13 * pencil.typical)
    state = np.zeros(pencil.size)
    for _ in range(50):
        correction = solve((load - pencil.stiffness @ state)[None])[0]
        state += correction
        if np.abs(correction).max() <= 1e-11 * np.abs(state).max():
            break
    return values + pencil.extend(state)
