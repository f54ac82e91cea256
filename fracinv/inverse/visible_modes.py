"""The general path: readings couple the modes, so those that they see are solved for densely."""

from dataclasses import dataclass, replace

import numpy as np

from fracinv.arrays import Floats, Sparse
from fracinv.inverse.problem import InverseProblem
from fracinv.linalg.blocks import (
    dot_products,
    mixed_in_place,
    sparse_products,
    subtract_mixtures,
)
from fracinv.linalg.factors import Factors
from fracinv.linalg.pencil import Pencil
from fracinv.machine import LONG, one_blas_thread

# The lowest modes that are taken by default for each reading of a time, on a small mesh and on a
# large one, and the limits on their number.
_MODES_PER_READING = (2.0, 1.5)
_FEWEST_PER_DIMENSION = 100
_MOST_AT_FIRST = 600
# Too many readings to grow modes from start with this many. They are doubled while the readings
# still see the highest, up to this many, and as long as their values fit in so many numbers.
_FIRST_OF_MANY = 300
_MOST_LOWEST = 2400
_MOST_ENTRIES = 3e8
# The budget of modes that are grown from the readings, and the most steps of that growth.
_MOST_GROWN = 400
_MOST_STEPS = 4
# On a large mesh, more readings than this get one step.
_MANY_READINGS = 150
# A direction that holds less than this share of a block's energy is rounding: in double precision,
# and in single.
_DEFLATION = (1e-14, 1e-9)
# On a large mesh, the modes that are grown come from solves of this accuracy.
_ACCURACY = 1e-4


@dataclass(frozen=True, eq=False)
class VisibleModes:
    """The `n_lowest` eigenpairs, and Ritz pairs for what the readings see of all the others.

    `vectors` are ``(mode, n_dofs)`` and orthonormal in the mass matrix, and `readings` are their
    ``(reading, mode)`` observations. The model has `n_total` modes in all. `may_double`
    tells whether nothing stands for the higher modes, and the user has left their number open.
    """

    eigenvalues: Floats
    vectors: Floats
    readings: Floats
    n_lowest: int
    n_total: int
    may_double: bool = False

    @classmethod
    def of(cls, problem: InverseProblem, count: int | None, *, grow: bool) -> "VisibleModes":
        system = problem.system
        basis = problem.model.basis
        matrix = problem.observation.matrix
        seen = problem.present.any(axis=0)
        is_large = len(system.free) >= LONG
        steps = min(_MOST_GROWN // seen.sum(), _MOST_STEPS)
        if is_large and seen.sum() > _MANY_READINGS:
            steps = min(steps, 1)
        may_double = count is None and not steps
        if count is None:
            wanted = _MODES_PER_READING[is_large] * seen.sum()
            fewest = _FEWEST_PER_DIMENSION * system.dim
            count = int(np.clip(wanted, fewest, _MOST_AT_FIRST)) if steps else _FIRST_OF_MANY
        n_total = problem.n_modes
        eigenvalues, vectors = basis.nearly_lowest(count)
        n_lowest = len(eigenvalues)
        # A truncated basis cannot run forward what lies beyond it.
        if grow and steps and n_lowest < n_total == len(system.free):
            shift = max(float(eigenvalues[-1]), system.pencil.bottom)
            values, grown = _grown(basis.factors(shift), vectors, matrix[seen], steps)
            eigenvalues = np.concatenate([eigenvalues, values])
            vectors = np.vstack([vectors, grown])
        return cls(eigenvalues, vectors, _read(matrix, vectors), n_lowest, n_total, may_double)

    def doubled(self, problem: InverseProblem) -> "VisibleModes | None":
        """Return twice as many of the lowest modes, or ``None`` if those are too many."""
        count = 2 * self.n_lowest
        if count > _MOST_LOWEST or count * (len(self.readings) + self.n_total) > _MOST_ENTRIES:
            return None
        return replace(VisibleModes.of(problem, count, grow=False), may_double=True)

    @property
    def is_complete(self) -> bool:
        return len(self.eigenvalues) >= self.n_total


def _read(observation: Sparse, vectors: Floats) -> Floats:
    """Return the ``(reading, mode)`` readings, without transposing the nodes that none sees."""
    seen = np.unique(observation.indices)
    return np.asarray(observation[:, seen] @ vectors[:, seen].T)


@one_blas_thread
def _grown(
    factors: Factors, lowest: Floats, observation: Sparse, steps: int
) -> tuple[Floats, Floats]:
    """Return the Ritz pairs of the Krylov space of ``(K + σM)⁻¹ M`` from ``(K + σM)⁻¹ Hᵀ``.

    H is the observation. The space is kept orthogonal to the ``(mode, n_dofs)`` `lowest` modes.
    """
    pencil = factors.pencil
    precision = np.float32 if factors.suits_single_precision else np.float64
    blocks = [pencil.restrict(lowest.astype(precision, copy=False))]
    loads = observation[:, pencil.dofs]
    # At this size the solutions have about the norm 1, whatever the units.
    size = factors.shift * np.sqrt(pencil.mass.diagonal().mean()) / abs(loads).max()
    loads = (size * loads).astype(precision).toarray()
    for _ in range(steps):
        block = _new_directions(pencil, factors.roughly(loads, _ACCURACY), blocks)
        blocks.append(block)
        if not len(block):
            break
        loads = precision(factors.shift) * pencil.weighted(block)
    space = np.vstack(blocks[1:])
    del blocks, loads
    # A product with K cancels digits, which single precision cannot spare.
    if precision is np.float32:
        images = sparse_products(pencil.stiffness / factors.shift, space).astype(precision)
    else:
        images = pencil.network.product(space) / factors.shift
    values, turn = np.linalg.eigh(dot_products(space, [images]))
    return factors.shift * values.clip(0), pencil.extend(mixed_in_place(turn.T, space))


def _new_directions(pencil: Pencil, vectors: Floats, blocks: list[Floats]) -> Floats:
    """Return an orthonormal basis of what rows of `vectors` add to the orthonormal `blocks`."""
    least_share = _DEFLATION[vectors.dtype == np.float32]
    for _ in range(2):  # The second pass restores the digits that the first cancels.
        overlaps = dot_products(pencil.weighted(vectors), blocks)
        subtract_mixtures(vectors, overlaps, blocks)
        squares, turn = np.linalg.eigh(dot_products(vectors, [pencil.weighted(vectors)]))
        kept = squares > least_share * (squares.sum() + (overlaps**2).sum())
        vectors = mixed_in_place((turn[:, kept] / np.sqrt(squares[kept])).T, vectors)
    return vectors
