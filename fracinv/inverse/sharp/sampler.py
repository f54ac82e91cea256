"""Draws fields whose coefficients are normal, and then moved within the bounds."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fracinv.arrays import Floats, Sparse, chunks
from fracinv.errors import warn
from fracinv.inverse.sharp.bounds import Bounds, Projection
from fracinv.inverse.sharp.limits import Limits

# The samples that are projected at once.
_SAMPLES = 128


@dataclass(frozen=True, eq=False)
class Shaped:
    """The fields ``background + c @ shapes`` within `limits`, as in `Family`."""

    shapes: Sparse
    background: Floats
    limits: Limits

    def field(self, coefficients: Floats) -> Floats:
        return self.limits.clipped(np.asarray(self.background + coefficients @ self.shapes))


@dataclass(frozen=True, eq=False)
class Sampler:
    """The coefficients of all `fields` have the `mean` and the covariance ``root rootᵀ``."""

    fields: list[Shaped]
    mean: Floats
    root: Floats
    bounds: Bounds

    @cached_property
    def _projection(self) -> Projection:
        return Projection(self.bounds, self.root @ self.root.T)

    @property
    def is_bounded(self) -> bool:
        return any(each.limits.is_bounded for each in self.fields)

    def normal_moves(self, count: int, rng: np.random.Generator) -> Floats:
        return rng.standard_normal((count, self.root.shape[1])) @ self.root.T

    def within_bounds(self, moves: Floats) -> Floats:
        """Take ``(k, coefficient)`` moves from the mean to those that the bounds allow."""
        if not self.is_bounded:
            return moves
        project = self._projection
        blocks = [project(self.mean + moves[part])[0] for part in chunks(len(moves), _SAMPLES)]
        if not project.converged:
            warn(
                [
                    "Moving the samples within the bounds did not converge, so they were clipped, "
                    "and may fit the data less well than they should; check the bounds."
                ]
            )
        return np.vstack(blocks) - self.mean

    def changes(self, index: int, moves: Floats) -> Floats:
        """Return the ``(k, n_dofs)`` changes of a field that allowed moves give."""
        ends = np.cumsum([0, *(each.shapes.shape[0] for each in self.fields)])
        own = slice(ends[index], ends[index + 1])
        shaped = self.fields[index]
        return shaped.field((self.mean + moves)[:, own]) - shaped.field(self.mean[own])

    def deviations(self, index: int, count: int, rng: np.random.Generator) -> Floats:
        return self.changes(index, self.within_bounds(self.normal_moves(count, rng)))
