"""Distances between fields, whatever the mass matrix."""

import numpy as np
from numpy.typing import ArrayLike

from fracinv.arrays import Floats, chunks
from fracinv.discretization.dofs import Dofs
from fracinv.discretization.fields import Field, dof_values
from fracinv.errors import FracinvError


def error(dofs: Dofs, u: ArrayLike, exact: Field, *, relative: bool) -> float:
    """Return ``‖u - exact‖`` in L2, divided by ``‖exact‖`` if `relative`."""
    values = dof_values(u, len(dofs.points), "u")
    distance = 0.0
    size = 0.0
    if callable(exact):
        for patch in dofs.patches(exact, "the field", power=2):
            difference = patch.field(values.take(dofs.of_cells[patch.cells])) - patch.values
            distance += float(np.vdot(patch.weights, difference**2))
            size += float(np.vdot(patch.weights, patch.values**2)) if relative else 0
    else:
        truth = dof_values(exact, len(dofs.points), "The field")
        distance = _squared_norm(dofs, values - truth)
        size = _squared_norm(dofs, truth) if relative else 0
    if relative and size == 0:
        raise FracinvError("A relative error needs a field that is not zero; drop relative=True.")
    # Some weights are negative, so a distance of zero may come out just below it.
    distance = max(distance, 0)
    return float(np.sqrt(distance / size if relative else distance))


def _squared_norm(dofs: Dofs, values: Floats) -> float:
    """Return ``∫ u²`` for the field u with these values."""
    total = 0.0
    for part in chunks(len(dofs.cells)):
        samples = values[dofs.of_cells[part]] @ dofs.exact_shapes
        total += float(np.vdot(dofs.exact_weights(part), samples**2))
    return total
