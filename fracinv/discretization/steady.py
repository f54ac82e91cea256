"""The steady state of the boundary values."""

from fracinv.arrays import Floats, Sparse
from fracinv.discretization.boundary import BoundaryData
from fracinv.linalg.pencil import Pencil

# The state may be a large offset, such as 300 K, under the small differences that matter.
_TOLERANCE = 1e-13


def steady_state(pencil: Pencil, stiffness: Sparse, boundary: BoundaryData) -> Floats:
    """Return `System.equilibrium` of a symmetric system."""
    load = pencil.restrict(boundary.ambient_load - stiffness @ boundary.values)
    if not load.any():
        return boundary.values
    solve = pencil.factors(0.0, _TOLERANCE)
    return boundary.values + pencil.extend(solve(load[None])[0])
