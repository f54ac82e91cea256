"""The linear algebra of readings that couple the modes: ``y = W x + e``, with x and e standard."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.linalg
from scipy.linalg import lapack

from fracinv.arrays import Floats, Indices, Mask

# Up to this trace, rounding in a Gram matrix stays below a millionth of the identity beside it.
_SAFE_TRACE = 1e10
# A column with less than this squared norm changes no digit that matters.
_FAINT_COLUMN = 1e-10
# The form in the columns takes fewer operations up to this many of them for each row.
_COLUMNS_PER_ROW = 1.5
# The block size of LAPACK's QR factorisation of a triangle over a rectangle.
_BLOCK = 32


class Terms(NamedTuple):
    """``½ log det(I + W Wᵀ) + ½ yᵀ (I + W Wᵀ)⁻¹ y``, and what its slopes need.

    `by_column` is the slope by each column's log variance. `taken` is, for each group of rows,
    the sum of their leverages and squared residuals, which is minus the slope by their log noise.
    """

    value: float
    by_column: Floats
    taken: Floats


def triangular_factor(matrix: Floats) -> Floats:
    """Return the triangular R with ``RᵀR = I + AᵀA``, without losing the I beside a large A."""
    size = matrix.shape[1]
    if np.einsum("ij,ij->", matrix, matrix) <= _SAFE_TRACE:
        return np.asarray(np.linalg.cholesky(np.eye(size) + matrix.T @ matrix).T)
    return np.asarray(lapack.dtpqrt(0, min(_BLOCK, size), np.eye(size), matrix)[0])


@dataclass(frozen=True, eq=False)
class DenseSystem:
    """The ``(row, column + 1)`` matrix ``[W, y]`` before its scaling, and the group of each row.

    A column is scaled by its prior deviation, and a row divided by the noise level of its group.
    """

    rows: Floats
    groups: Indices
    n_groups: int

    def scaled(self, deviations: Floats, levels: Floats) -> tuple[Floats, Floats]:
        """Return the ``(row, column)`` matrix W, and y."""
        scaled = self.rows * np.append(deviations, 1) / levels[self.groups, None]
        return scaled[:, :-1], scaled[:, -1]

    @cached_property
    def _squares(self) -> Floats:
        """The ``(group, column)`` sums of squares."""
        members = self.groups == np.arange(self.n_groups)[:, None]
        return np.asarray(members @ self.rows[:, :-1] ** 2)

    @cached_property
    def _grams(self) -> Floats:
        """The ``(group, column, column)`` products of the columns."""
        parts = (self.rows[self.groups == group, :-1] for group in range(self.n_groups))
        return np.array([part.T @ part for part in parts])

    def _norms(self, deviations: Floats, levels: Floats) -> Floats:
        return np.asarray(deviations**2 * (levels**-2.0 @ self._squares))

    def _suits_columns(self, norms: Floats) -> bool:
        """Rounding is relative to each column's norm, so a single large one does no harm."""
        is_safe = norms.sum() - norms.max() <= _SAFE_TRACE
        return bool(is_safe and len(norms) <= _COLUMNS_PER_ROW * len(self.rows))

    def terms(self, deviations: Floats, levels: Floats) -> Terms:
        norms = self._norms(deviations, levels)
        if self._suits_columns(norms):
            return self._in_columns(deviations, levels)
        strong = norms > _FAINT_COLUMN
        strong[0] = True
        return self._in_rows(deviations, levels, strong)

    def _solved(self, deviations: Floats, levels: Floats) -> tuple[Floats, Floats]:
        """Return R, with ``RᵀR = I + WᵀW``, and the mean ``x = R⁻¹ R⁻ᵀ Wᵀ y``."""
        gram = np.tensordot(levels**-2.0, self._grams, 1)
        gram *= deviations
        gram *= deviations[:, None]
        gram[np.diag_indices_from(gram)] += 1
        factor = scipy.linalg.cholesky(gram.T, overwrite_a=True, check_finite=False)
        weighted = self.rows[:, -1] / levels[self.groups] ** 2
        load = deviations * (weighted @ self.rows)[:-1]
        return factor, scipy.linalg.cho_solve((factor, False), load, check_finite=False)

    def _in_columns(self, deviations: Floats, levels: Floats) -> Terms:
        """With ``C = (I + WᵀW)⁻¹``, column j has the slope ``(1 - Cⱼⱼ - xⱼ²) / 2``.

        The leverages of some rows V of W sum to the trace of ``C VᵀV``.
        """
        factor, mean = self._solved(deviations, levels)
        residuals = self.rows @ np.append(-deviations * mean, 1) / levels[self.groups]
        value = np.log(np.diag(factor)).sum() + (residuals @ residuals + mean @ mean) / 2
        if self.n_groups == 1:
            inverse = lapack.dtrtri(factor, overwrite_c=True)[0]
            variances = np.einsum("ij,ij->i", inverse, inverse)
            leverages = (1 - variances).sum()
        else:
            # The Gram matrices are symmetric, so one triangle of C stands for both.
            upper = lapack.dpotri(factor, overwrite_c=True)[0].T
            variances = np.diag(upper).copy()
            upper[np.diag_indices_from(upper)] /= 2
            upper *= deviations
            upper *= deviations[:, None]
            leverages = 2 * np.tensordot(self._grams, upper, 2) / levels**2
        taken = leverages + np.bincount(self.groups, residuals**2, self.n_groups)
        return Terms(float(value), (1 - variances - mean**2) / 2, taken)

    def _in_rows(self, deviations: Floats, levels: Floats, strong: Mask) -> Terms:
        """With ``RᵀR = I + W Wᵀ``, ``X = R⁻ᵀ W`` and ``z = R⁻ᵀ y``, column j has the slope

        ``(‖xⱼ‖² - (z·xⱼ)²) / 2``. Row i has the leverage ``1 - ‖row i of R⁻¹‖²``.
        """
        matrix, values = self.scaled(deviations, levels)
        matrix = matrix[:, strong]
        factor = triangular_factor(matrix.T)
        solved = scipy.linalg.solve_triangular(
            factor, np.column_stack([matrix, values]), trans="T", check_finite=False
        )
        columns = solved[:, :-1]
        scores = solved[:, -1]
        value = np.log(np.abs(np.diag(factor))).sum() + scores @ scores / 2
        by_column = np.zeros(len(strong))
        by_column[strong] = (np.einsum("rc,rc->c", columns, columns) - (scores @ columns) ** 2) / 2
        inverse = lapack.dtrtri(factor)[0]
        taken = 1 - np.einsum("ij,ij->i", inverse, inverse) + (inverse @ scores) ** 2
        return Terms(float(value), by_column, np.bincount(self.groups, taken, self.n_groups))

    def conditioned(self, deviations: Floats, levels: Floats) -> tuple[Floats, Floats]:
        """Return the mean of the columns' coefficients, and a root of their covariance.

        With the prior's deviations D and ``[I, 0; W, y] = Q [R, z; 0, ·]``, the root is ``D R⁻¹``
        and the mean ``D R⁻¹ z``. Nothing cancels, so a sample fits the most precise readings.
        """
        if self._suits_columns(self._norms(deviations, levels)):
            factor, mean = self._solved(deviations, levels)
            return deviations * mean, deviations[:, None] * lapack.dtrtri(factor)[0]
        system = np.column_stack(self.scaled(deviations, levels))
        size = system.shape[1]
        factor = lapack.dtpqrt(0, min(_BLOCK, size), np.eye(size), system)[0]
        root = deviations[:, None] * lapack.dtrtri(factor[:-1, :-1])[0]
        return root @ factor[:-1, -1], root
