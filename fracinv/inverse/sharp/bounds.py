"""Moves coefficients to the most probable ones that keep the fields within their bounds.

For a normal density with the mean m and the covariance C, that is the quadratic program

    minimise (c - m)ᵀ C⁻¹ (c - m) / 2   with   lower ≤ R c ≤ upper.

Its solution is ``m + C Rᵀ f`` for some forces f. They are found by the alternating direction
method of multipliers, which starts from earlier forces and takes many means at once.
"""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from fracinv.arrays import Floats, Sparse
from fracinv.inverse.sharp.family import Family
from fracinv.inverse.sharp.normal import cholesky, inverse_from

# A bound is a spring, whose compliance is this share of the variance of its value. So a bound that
# the data contradict gives way, instead of tearing the field apart.
_COMPLIANCE = 1e-3
# No value counts as more certain than this share of the field's height.
_LEAST_SPREAD = 1e-3
# The method's own compliance, as a share of the variance, and its over-relaxation.
_STRIDE = 0.2
_RELAXATION = 1.7
# It ends once the values are this many deviations from settled, in the root mean square.
_TOLERANCE = 2e-3
_MOST_STEPS = 1000


@dataclass(frozen=True, eq=False)
class Bounds:
    """``lower ≤ rows @ c ≤ upper``, for the coefficients c of all families together."""

    rows: Sparse
    lower: Floats
    upper: Floats
    least_spreads: Floats

    @classmethod
    def of(cls, families: list[Family]) -> "Bounds":
        rows = []
        columns = []
        for family in families:
            limits = family.target.limits
            nodes = family.probes() if limits.is_bounded else np.zeros(0, int)
            rows.append(sp.csr_matrix(family.shapes[:, nodes].T))
            gaps = (np.array([limits.lower, limits.upper]) - family.background)[:, nodes]
            least = np.full(len(nodes), _LEAST_SPREAD * family.target.height)
            columns.append(np.vstack([gaps, least]))
        matrix = sp.block_diag(rows, format="csr")
        is_full = 10 * matrix.nnz > np.prod(matrix.shape)
        return cls(matrix.toarray() if is_full else matrix, *np.hstack(columns))

    @classmethod
    def none(cls, n_coefficients: int) -> "Bounds":
        return cls(np.zeros((0, n_coefficients)), *np.zeros((3, 0)))

    def __len__(self) -> int:
        return len(self.lower)


class Projection:
    """The program for one covariance. `converged` tells whether all its solves have."""

    def __init__(self, bounds: Bounds, covariance: Floats) -> None:
        self._bounds = bounds
        self.converged = True
        self._moves = np.asarray(bounds.rows @ covariance)
        if len(bounds):
            coupling = np.asarray(bounds.rows @ self._moves.T)
            self._variances = np.diag(coupling) + bounds.least_spreads**2
            self._inverse = inverse_from(cholesky(coupling + np.diag(_STRIDE * self._variances)))

    def __call__(self, means: Floats, forces: Floats | float = 0.0) -> tuple[Floats, Floats]:
        """Return the solutions for ``(k, coefficient)`` means, and their ``(k, row)`` forces.

        With ``S = R C Rᵀ`` and the method's compliance D, a step takes the point t to the
        nearest allowed z, solves ``(S + D) f = 2z - t - R m``, and moves t by ``z - t - D f``.
        """
        bounds = self._bounds
        if not len(bounds):
            return means, np.zeros((len(means), 0))
        free = np.asarray(bounds.rows @ means.T).T
        stride = _STRIDE * self._variances
        forces = np.broadcast_to(forces, free.shape)
        points = free + (bounds.rows @ (forces @ self._moves).T).T - stride * forces
        for _ in range(_MOST_STEPS):
            pushes = (points.clip(bounds.lower, bounds.upper) - points) / (
                1 + _COMPLIANCE / _STRIDE
            )
            forces = (points + 2 * pushes - free) @ self._inverse
            gaps = pushes - stride * forces
            if np.mean(gaps**2 / self._variances) < _TOLERANCE**2:
                break
            points += _RELAXATION * gaps
        else:
            self.converged = False
        return means + forces @ self._moves, forces
