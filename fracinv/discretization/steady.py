"""The steady state of the boundary values."""

import numpy as np

from fracinv.arrays import Floats, Sparse
from fracinv.discretization.boundary import BoundaryData
from fracinv.linalg.pencil import Pencil


def steady_state(pencil: Pencil, stiffness: Sparse, boundary: BoundaryData) -> Floats:
    """Solve ``K w = 0`` with the space's Dirichlet and ambient values, but without its fluxes.

    Fluxes are left out because they need not have a steady state.
    """
    load = pencil.restrict(boundary.ambient_load - stiffness @ boundary.values)
    # A slight shift lets a floating part of the domain be factored; refinement takes it out again.
    solve = pencil.solver(1e-13 * pencil.typical)
    state = np.zeros(pencil.size)
    for _ in range(50):
        correction = solve((load - pencil.stiffness @ state)[None])[0]
        state += correction
        if np.abs(correction).max() <= 1e-11 * np.abs(state).max():
            break
    return boundary.values + pencil.extend(state)
