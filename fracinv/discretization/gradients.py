"""Gradients within the cells: exact for a field of the space, by differences for a function."""

import numpy as np

from fracinv.arrays import Floats, Indices
from fracinv.discretization.dofs import Dofs
from fracinv.discretization.fields import Function, sampled

# Central differences over this share of a cell err by a billionth of the change across it. Where
# values or coordinates lie far from zero, their rounding is amplified by its inverse.
_STEP = 1e-4
# Near a face, where the function may be singular, a step takes this share of the room.
_SHARE = 0.02
# A point on a face has no room for a step, and takes this one.
_LEAST_STEP = 1e-10


def field_gradients(dofs: Dofs, values: Floats, x: Floats, cells: Indices | slice) -> Floats:
    """Return them as ``(axis, q, cell)``, at reference points."""
    coefficients = values[dofs.of_cells[cells]]
    # The shapes sum to one, so taking off a constant only spares rounding.
    coefficients = coefficients - coefficients[:, :1]
    return dofs.gradients(np.einsum("lrqc,cl->rqc", dofs.slopes(x), coefficients), x, cells)


def function_gradients(dofs: Dofs, function: Function, x: Floats, cells: Indices | slice) -> Floats:
    """As `field_gradients`. No step leaves its cell, so there may be kinks on the faces."""
    places = dofs.maps.places(x, cells)
    room = dofs.mesh.shape.depths(x).reshape(x.shape[1], -1)
    steps = (_SHARE * room).clip(_LEAST_STEP, _STEP)
    slopes = []
    for tangent in dofs.maps.jacobians(x, cells):
        ahead = sampled(function, places + steps * tangent, "the field")
        behind = sampled(function, places - steps * tangent, "the field")
        slopes.append((ahead - behind) / (2 * steps))
    return dofs.gradients(np.array(slopes), x, cells)
