"""A space whose coefficients depend on time, at one instant."""

import numpy as np

from fracinv.arrays import Sparse
from fracinv.discretization.base import Discretization, physics_of, with_physics
from fracinv.discretization.conditions import Inflow


def at_instant(space: Discretization, time: float) -> Discretization:
    """Return the space with its coefficients at a time, or itself if none of them varies.

    The Dirichlet and Robin conditions are held at that time too, since the coefficients may enter
    their loads. Fluxes keep their course.
    """
    physics = physics_of(space)
    if not physics.varying:
        return space
    conditions = tuple(
        (condition if isinstance(condition, Inflow) else condition.at(time), facets)
        for condition, facets in physics.conditions
    )
    return with_physics(space, **physics.coefficients_at(time), conditions=conditions)


def plain_mass(space: Discretization) -> Sparse:
    """Return the mass matrix without the capacity."""
    return with_physics(space, capacity=np.ones((len(space.mesh.cells), 1))).mass
