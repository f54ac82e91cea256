"""Gradients within the cells: exact for a field of the space, by differences for a function."""

import numpy as np

from fracinv.arrays import Floats, Indices
from fracinv.discretization.dofs import Dofs
from fracinv.discretization.fields import Function, sampled
from fracinv.mesh.geometry import barycentric_gradients, corners_of

# Central differences over this share of a cell err by a billionth of the change across it. Where
# values or coordinates lie far from zero, their rounding is amplified by its inverse.
_STEP = 1e-4
# A point on a face has no room for a step, and takes this one.
_LEAST_STEP = 1e-9


class Gradients:
    """Takes ``(axis, q, piece)`` gradients at barycentric ``(corner, q[, piece])`` points."""

    def __init__(self, dofs: Dofs, cells: Indices | slice, coordinates: Floats) -> None:
        self._dofs = dofs
        self._cells = cells
        self._coordinates = coordinates.reshape(*coordinates.shape[:2], -1)
        self._corners = corners_of(dofs.mesh.points, dofs.cells[cells])

    def _from_slopes(self, slopes: Floats) -> Floats:
        """Turn ``(edge, q, piece)`` derivatives along the first corner's edges into gradients."""
        return np.einsum("eqp,eap->aqp", slopes, barycentric_gradients(self._corners)[1:])

    def of_field(self, values: Floats) -> Floats:
        dofs = self._dofs
        reference = self._coordinates[1:]
        flat = reference.reshape(len(reference), -1)
        coefficients = values[dofs.of_cells[self._cells]]
        # The shapes sum to one, so taking off a constant only spares rounding.
        coefficients = coefficients - coefficients[:, :1]
        shapes = [dofs.element.lbasis(flat, k)[1] for k in range(coefficients.shape[1])]
        slopes = np.reshape(shapes, (len(shapes), *reference.shape))
        return self._from_slopes(np.einsum("leqp,pl->eqp", slopes, coefficients))

    def of_function(self, function: Function) -> Floats:
        """No step leaves its cell, so the function may have kinks on the faces."""
        corners = self._corners
        x = np.einsum("cap,cqp->aqp", corners, self._coordinates)
        steps = (self._coordinates.min(axis=0) / 2).clip(_LEAST_STEP, _STEP)
        slopes = []
        for edge in corners[1:] - corners[0]:
            offsets = steps * edge[:, None]
            ahead = sampled(function, x + offsets, "the field")
            behind = sampled(function, x - offsets, "the field")
            slopes.append((ahead - behind) / (2 * steps))
        return self._from_slopes(np.array(slopes))
