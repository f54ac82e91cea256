"""The responses of a model that departs from the user's, in ways that need no new basis."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from fracinv.arrays import Floats
from fracinv.discretization.system import System
from fracinv.forward.responses import Kind, Responses


@dataclass(frozen=True, eq=False)
class Variant:
    """A function from ``(mode,)`` eigenvalues to ``(mode, time, input)`` responses.

    Attributes
    ----------
    responses : Responses
        Those of the model, or of one with another memory.
    factor : float
        Multiplies the whole operator.
    drift : float
        The share of the mesh's error by which all eigenvalues are too large. It is positive for a
        consistent mass matrix, and negative for a lumped one.
    fineness : float
        How much finer than its typical cell the mesh is where it matters, in 1 / h².
    is_reversed : bool
        Whether the data are taken to be in the opposite order of their times.
    """

    responses: Responses
    system: System
    factor: float = 1.0
    drift: float = 0.0
    fineness: float = 1.0
    is_reversed: bool = False

    def eigenvalue_error(self, eigenvalues: Floats) -> Floats:
        return self.system.eigenvalue_error(eigenvalues / self.fineness)

    def __call__(self, eigenvalues: Floats) -> Floats:
        corrected = eigenvalues * (1 - self.drift * self.eigenvalue_error(eigenvalues))
        values = self.responses(self.factor * corrected)
        return values[:, ::-1] if self.is_reversed else values

    def at(self, responses: Responses) -> "Variant":
        return replace(self, responses=responses)

    def to(self, kind: Kind, times: Floats | None = None) -> "Variant":
        """Return the same model's responses to another input, perhaps at other times."""
        times = self.responses.times if times is None else times
        return self.at(Responses(self.responses.memory, times, [kind]))


@dataclass(frozen=True, eq=False)
class ModeResponses:
    """A variant at some eigenvalues. All unknowns share it, so that nothing is evaluated twice.

    `sizes` are the ``(mode, input)`` coefficients of the known inputs, after a 1 for each unknown
    field.
    """

    variant: Variant
    eigenvalues: Floats
    sizes: Floats

    @cached_property
    def values(self) -> Floats:
        """The ``(mode, time, input)`` responses."""
        return self.variant(self.eigenvalues)

    @cached_property
    def errors(self) -> Floats:
        """The relative error that the mesh may cause in each eigenvalue."""
        return self.variant.eigenvalue_error(self.eigenvalues)

    @cached_property
    def changes(self) -> Floats:
        """What that error changes of the `values`."""
        return np.asarray(self.variant(self.eigenvalues * (1 - self.errors)) - self.values)

    @cached_property
    def decays(self) -> Floats:
        """The ``(mode, time)`` responses to an initial value, even if there is none."""
        return self.variant.to("initial")(self.eigenvalues)[:, :, 0]
