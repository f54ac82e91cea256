"""Solves with a positive definite matrix by conjugate gradients and algebraic multigrid.

pyamg's smoothed aggregation gives the prolongations P. They are used additively, as Bramble,
Pasciak and Xu do: on a level whose matrix has the diagonal D, the preconditioner is
``C = D⁻¹ + P C' Pᵀ``, with C' that of the next level. That takes twice the iterations of a V-cycle,
at a quarter of the cost of each. A shift leaves little for the coarse levels to do in any case.
"""

from functools import partial
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from fracinv.arrays import Floats, Sparse
from fracinv.errors import FracinvError
from fracinv.linalg.factorization import not_definite
from fracinv.machine import side_by_side
from fracinv.progress import report

# The coarsest level has at most this many unknowns, and is inverted.
_COARSEST = 200
# On the finest level, nodes are joined only by entries above this share of the diagonal.
_STRONG = 0.06
# Sound meshes take about ten iterations a digit. Flat cells and contrasts can take many more.
_MOST_ITERATIONS = 1000
# In single precision, a run of iterations is trusted to gain this factor. The residual is then
# computed anew in double precision, and a few such rounds reach any accuracy.
_GAIN_IN_SINGLE = 1e-5
_MOST_ROUNDS = 6
# A round aims this much lower than it must, so that the true residual passes at once.
_MARGIN = 0.8

NOT_CONVERGED = (
    "The multigrid solver did not converge. Flat cells, a strong anisotropy or a high contrast "
    'cause that; use KrylovBasis(space, solver="direct") or --solver direct, or a better mesh.'
)


class NoConvergence(FracinvError):
    """An iterative solve has failed, where a factorisation would not."""


class _Level(NamedTuple):
    """The transfers to a coarser level, and the inverse of that level's diagonal."""

    restriction: Sparse
    prolongation: Sparse
    weights: Floats


class Multigrid:
    """A solver for a symmetric CSR matrix. If well conditioned, `single` precision will do.

    The matrix is scaled to a unit diagonal, so that its units do not matter.
    """

    def __init__(self, matrix: Sparse, *, single: bool) -> None:
        report("setting up multigrid")
        diagonal = matrix.diagonal()
        if not (diagonal > 0).all():
            raise not_definite()
        self._scale = diagonal**-0.5
        scaling = sp.diags(self._scale)
        self._matrix = sp.csr_matrix(scaling @ matrix @ scaling)
        self._precision = np.float32 if single else np.float64
        self._gain = _GAIN_IN_SINGLE if single else 0.0
        entries = self._matrix.data.astype(self._precision, copy=False)
        self._rough = sp.csr_matrix((entries, self._matrix.indices, self._matrix.indptr))
        constant = np.sqrt(diagonal / diagonal.max())
        self._levels, self._inverse = _hierarchy(self._matrix, constant, self._precision)

    def __call__(self, loads: Floats, accuracy: float) -> Floats:
        """Solve for each row of a ``(load, node)`` array, to a relative accuracy in energy."""
        solutions = side_by_side(partial(self._solved, accuracy), loads, len(self._scale))
        return np.reshape(solutions, loads.shape)

    def matrix(self) -> Sparse:
        """Return the matrix without its scaling."""
        scaling = sp.diags(1 / self._scale)
        return sp.csr_matrix(scaling @ self._matrix @ scaling).sorted_indices()

    def _preconditioned(self, residual: Floats) -> Floats:
        return np.asarray(residual + self._from_below(residual, 0))

    def _from_below(self, residual: Floats, depth: int) -> Floats:
        """Return ``P C' Pᵀ residual``, for the level at some depth."""
        if depth == len(self._levels):
            return np.zeros_like(residual) if self._inverse is None else self._inverse @ residual
        level = self._levels[depth]
        coarse = level.restriction @ residual
        correction = level.weights * coarse + self._from_below(coarse, depth + 1)
        return np.asarray(level.prolongation @ correction)

    def _solved(self, accuracy: float, load: Floats) -> Floats:
        """With a residual r, ``rᵀC r`` stands for the energy of the error."""
        right = self._scale * load
        solution = np.zeros(len(right))
        residual = right
        goal = None
        for _ in range(_MOST_ROUNDS):
            size = np.abs(residual).max()
            if not size:
                return np.asarray(self._scale * solution)
            rough = (residual / size).astype(self._precision)
            direction = self._preconditioned(rough)
            error = size * np.sqrt(float(rough @ direction))
            goal = goal or accuracy * error
            if error <= goal:
                return np.asarray(self._scale * solution)
            gain = max(_MARGIN * goal / error, self._gain)
            solution += size * self._iterated(rough, direction, gain).astype(float)
            residual = right - self._matrix @ solution
        raise NoConvergence(NOT_CONVERGED)

    def _iterated(self, residual: Floats, direction: Floats, gain: float) -> Floats:
        """Run conjugate gradients from zero, until the error has fallen by the factor `gain`."""
        solution = np.zeros_like(residual)
        square = float(residual @ direction)
        goal = gain**2 * square
        for _ in range(_MOST_ITERATIONS):
            image = self._rough @ direction
            curvature = float(direction @ image)
            if not curvature > 0:
                break
            solution += square / curvature * direction
            residual -= square / curvature * image
            correction = self._preconditioned(residual)
            previous = square
            square = float(residual @ correction)
            if square <= goal:
                return solution
            direction *= square / previous
            direction += correction
        raise NoConvergence(NOT_CONVERGED)


def _hierarchy(
    matrix: Sparse, constant: Floats, precision: Any
) -> tuple[list[_Level], Floats | None]:
    """Return the levels, and the coarsest one's inverse, unless that level would not coarsen."""
    import pyamg

    # Smoothing the first prolongation would double the cost of an iteration, and save few.
    # The local weighting needs no random vector, so the same matrix gives the same answer.
    hierarchy = pyamg.smoothed_aggregation_solver(
        matrix.copy(),
        constant[:, None],
        strength=[("symmetric", {"theta": _STRONG}), "symmetric"],
        smooth=[None, ("jacobi", {"weighting": "local"})],
        improve_candidates=None,
        presmoother=None,
        postsmoother=None,
        max_coarse=_COARSEST,
        max_levels=len(f"{matrix.shape[0]:b}"),
    )
    levels = []
    for fine, coarse in zip(hierarchy.levels, hierarchy.levels[1:], strict=False):
        prolongation = sp.csr_matrix(fine.P, dtype=precision)
        diagonal = coarse.A.diagonal()
        weights = np.divide(1, diagonal, out=np.zeros(len(diagonal)), where=diagonal > 0)
        # The transpose is a view, whose products run over the same entries.
        levels.append(_Level(prolongation.T, prolongation, weights.astype(precision)))
    coarsest = hierarchy.levels[-1].A
    if coarsest.shape[0] > _COARSEST:
        return levels, None
    return levels, np.linalg.pinv(coarsest.toarray(), hermitian=True).astype(precision)
