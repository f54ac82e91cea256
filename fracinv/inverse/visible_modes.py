"""The general path: readings couple the modes, so those that they see are solved for densely."""

from dataclasses import dataclass, replace

import numpy as np

from fracinv.arrays import Floats, Sparse
from fracinv.inverse.problem import InverseProblem
from fracinv.linalg.pencil import Pencil

# The lowest modes that are taken by default: two for each reading of a time, within these limits.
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
# A direction that holds less than this share of a block's energy is rounding.
_DEFLATION = 1e-14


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
        steps = min(_MOST_GROWN // seen.sum(), _MOST_STEPS)
        may_double = count is None and not steps
        if count is None:
            fewest = _FEWEST_PER_DIMENSION * system.dim
            count = (
                int(np.clip(2 * seen.sum(), fewest, _MOST_AT_FIRST)) if steps else _FIRST_OF_MANY
            )
        n_total = problem.n_modes
        eigenvalues, vectors = basis.lowest(count) if steps else basis.nearly_lowest(count)
        n_lowest = len(eigenvalues)
        # A truncated basis cannot run forward what lies beyond it.
        if grow and steps and n_lowest < n_total == len(system.free):
            shift = max(float(eigenvalues[-1]), system.pencil.bottom)
            values, grown = _grown(system.pencil, vectors, matrix[seen], shift, steps)
            eigenvalues = np.concatenate([eigenvalues, values])
            vectors = np.vstack([vectors, grown])
        return cls(eigenvalues, vectors, matrix @ vectors.T, n_lowest, n_total, may_double)

    def doubled(self, problem: InverseProblem) -> "VisibleModes | None":
        """Return twice as many of the lowest modes, or ``None`` if those are too many."""
        count = 2 * self.n_lowest
        if count > _MOST_LOWEST or count * (len(self.readings) + self.n_total) > _MOST_ENTRIES:
            return None
        return replace(VisibleModes.of(problem, count, grow=False), may_double=True)

    @property
    def is_complete(self) -> bool:
        return len(self.eigenvalues) >= self.n_total


def _grown(
    pencil: Pencil, lowest: Floats, observation: Sparse, shift: float, steps: int
) -> tuple[Floats, Floats]:
    """Return the Ritz pairs of the Krylov space of ``(K + σM)⁻¹ M`` from ``(K + σM)⁻¹ Hᵀ``.

    H is the observation. The space is kept orthogonal to the ``(mode, n_dofs)`` `lowest` modes.
    """
    solve = pencil.factors(shift)
    blocks = [pencil.restrict(lowest)]
    loads = observation[:, pencil.dofs].toarray()
    for _ in range(steps):
        block = _new_directions(pencil, solve(loads), blocks)
        blocks.append(block)
        if not len(block):
            break
        loads = pencil.weighted(block)
    space = np.vstack(blocks[1:])
    values, turn = np.linalg.eigh(space @ pencil.network.product(space).T)
    return values.clip(0), pencil.extend(turn.T @ space)


def _new_directions(pencil: Pencil, vectors: Floats, blocks: list[Floats]) -> Floats:
    """Return an orthonormal basis of what rows of `vectors` add to the orthonormal `blocks`."""
    for _ in range(2):  # The second pass restores the digits that the first cancels.
        weighted = pencil.weighted(vectors)
        energy = np.vdot(vectors, weighted)
        for block in blocks:
            vectors = vectors - (weighted @ block.T) @ block
        squares, turn = np.linalg.eigh(vectors @ pencil.weighted(vectors).T)
        kept = squares > _DEFLATION * energy
        vectors = (turn[:, kept] / np.sqrt(squares[kept])).T @ vectors
    return vectors
