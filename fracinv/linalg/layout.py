"""How long vectors are held: whole in one process, or a part on each of several ranks."""

from typing import Protocol

from fracinv.arrays import Floats


class Layout(Protocol):
    """A process holds the entries `own` of each vector. Vectors are the rows of an array."""

    own: slice

    def restrict(self, fields: Floats) -> Floats:
        """Take whole ``(..., n_dofs)`` fields to this process's part of their vectors."""

    def extend(self, vectors: Floats) -> Floats:
        """Take the parts back to whole fields, on every process."""

    def weighted(self, vectors: Floats) -> Floats:
        """Multiply each vector by the mass matrix."""

    def summed(self, values: Floats) -> Floats:
        """Add up what each process has computed from its part, such as dot products."""
