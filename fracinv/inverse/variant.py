"""The responses of a model that departs from the user's, in ways that need no new basis."""

from dataclasses import dataclass

import numpy as np

from fracinv.arrays import Floats
from fracinv.discretization.system import System
from fracinv.forward.responses import Responses


@dataclass(frozen=True, eq=False)
class Variant:
    """A function from ``(mode,)`` eigenvalues to ``(mode, time, field)`` responses.

    Attributes
    ----------
    responses : Responses
        Those of the model, or of one with another memory.
    factor : float
        Multiplies the whole operator.
    drift : float
        The share of the mesh's error by which all eigenvalues are too large. It is positive for a
        consistent mass matrix, and negative for a lumped one.
    swapped : int or None
        This time changes places with the next.
    fineness : float
        How much finer than its typical cell the mesh is where it matters, in 1 / h².
    """

    responses: Responses
    system: System
    factor: float = 1.0
    drift: float = 0.0
    swapped: int | None = None
    fineness: float = 1.0

    def eigenvalue_error(self, eigenvalues: Floats) -> Floats:
        return self.system.eigenvalue_error(eigenvalues / self.fineness)

    def __call__(self, eigenvalues: Floats) -> Floats:
        corrected = eigenvalues * (1 - self.drift * self.eigenvalue_error(eigenvalues))
        values = self.responses(self.factor * corrected)
        if self.swapped is None:
            return values
        order = np.arange(values.shape[1])
        order[[self.swapped, self.swapped + 1]] = self.swapped + 1, self.swapped
        return values[:, order]

    def with_mesh_errors(self, eigenvalues: Floats, n_unknowns: int) -> tuple[Floats, Floats]:
        """Return the responses, and ``(mode, time, error)`` changes that the mesh may cause.

        First comes, for every field, the change if the eigenvalue is off by the mesh's error. Then
        comes, for each known field, the change if its coefficient is off by as much. An unknown
        field would simply take that up.
        """
        values = self(eigenvalues)
        error = self.eigenvalue_error(eigenvalues)
        by_eigenvalue = self(eigenvalues * (1 - error)) - values
        return values, np.dstack([by_eigenvalue, error[:, None, None] * values[:, :, n_unknowns:]])
