"""The linear algebra of readings that couple the modes: ``y = W x + e``, with x and e standard."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.linalg
from scipy.linalg import blas, lapack

from fracinv.arrays import Floats, Indices, Mask

# Up to this trace, rounding in a Gram matrix stays below a millionth of the identity beside it.
_SAFE_TRACE = 1e10
# A column with less than this squared norm changes no digit that matters.
_FAINT_COLUMN = 1e-10
# The form in the columns takes fewer operations up to this many of them for each row: with a QR
# factorisation, and with a Gram matrix.
_COLUMNS_PER_ROW = (0.7, 1.5)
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
    """Return the triangular R with ``RᵀR = I + AᵀA``, without losing the I beside a large A.

    The small rows of A go into a Gram matrix, and the few large ones into a QR factorisation.
    """
    size = matrix.shape[1]
    squares = np.einsum("ij,ij->i", matrix, matrix)
    is_large = (squares > _SAFE_TRACE / len(matrix)) & (squares.sum() > _SAFE_TRACE)
    small = matrix[~is_large] if is_large.any() else matrix
    gram = small.T @ small
    gram[np.diag_indices(size)] += 1
    factor = scipy.linalg.cholesky(gram.T, overwrite_a=True, check_finite=False)
    if not is_large.any():
        return np.asarray(factor)
    large = matrix[is_large]
    return np.asarray(lapack.dtpqrt(0, min(_BLOCK, size), factor, large, overwrite_a=True)[0])


def _whitened(factor: Floats, inverse: Floats, columns: Floats) -> Floats:
    """Return ``columns R⁻¹``, in their place. For large ones that product would cancel."""
    is_large = np.einsum("cr,cr->c", columns, columns) > _SAFE_TRACE
    large = scipy.linalg.solve_triangular(
        factor, columns[is_large].T, trans="T", check_finite=False
    )
    solved = blas.dtrmm(1.0, inverse, columns.T, trans_a=True, overwrite_b=True).T
    solved[is_large] = large.T
    return np.asarray(solved)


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

    def compressed(self) -> "DenseSystem":
        """Replace the rows of each group, which may be rotated, by their triangular factor."""
        parts = (self.rows[self.groups == group] for group in range(self.n_groups))
        factors = [np.asarray(np.linalg.qr(part, mode="r")) for part in parts]
        groups = np.repeat(np.arange(self.n_groups), [len(factor) for factor in factors])
        return DenseSystem(np.vstack(factors), groups, self.n_groups)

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

    def _totals(self, values: Floats) -> Floats:
        return np.asarray(np.bincount(self.groups, values, self.n_groups), float)

    def _norms(self, deviations: Floats, levels: Floats) -> Floats:
        return np.asarray(deviations**2 * (levels**-2.0 @ self._squares))

    def _is_safe(self, norms: Floats) -> bool:
        """Rounding is relative to each column's norm, so a single large one does no harm."""
        return bool(norms.sum() - norms.max() <= _SAFE_TRACE)

    def _strong(self, norms: Floats) -> Mask | None:
        """Mark the columns that count, or return ``None`` if the form in the columns is faster."""
        if len(norms) <= _COLUMNS_PER_ROW[self._is_safe(norms)] * len(self.rows):
            return None
        strong = norms > _FAINT_COLUMN
        strong[0] = True
        return strong

    def terms(self, deviations: Floats, levels: Floats) -> Terms:
        norms = self._norms(deviations, levels)
        strong = self._strong(norms)
        if strong is None:
            return self._in_columns(deviations, levels, self._is_safe(norms))
        return self._in_rows(deviations, levels, strong)

    def value(self, deviations: Floats, levels: Floats) -> float:
        """Return the value of the `terms`, which takes half the time without their slopes."""
        norms = self._norms(deviations, levels)
        strong = self._strong(norms)
        if strong is None:
            return self._factored_columns(deviations, levels, self._is_safe(norms))[-1]
        return self._factored_rows(deviations, levels, strong)[-1]

    def _solved(self, deviations: Floats, levels: Floats, is_safe: bool) -> tuple[Floats, Floats]:
        """Return R, with ``RᵀR = I + WᵀW``, and the mean ``x = R⁻¹ R⁻ᵀ Wᵀ y``.

        Where that product is not safe, ``[I, 0; W, y] = Q [R, z; 0, ·]`` gives ``x = R⁻¹ z``.
        """
        if not is_safe:
            system = np.column_stack(self.scaled(deviations, levels))
            size = system.shape[1]
            factor = lapack.dtpqrt(0, min(_BLOCK, size), np.eye(size), system)[0]
            return factor[:-1, :-1], scipy.linalg.solve_triangular(
                factor[:-1, :-1], factor[:-1, -1]
            )
        gram = np.tensordot(levels**-2.0, self._grams, 1)
        gram *= deviations
        gram *= deviations[:, None]
        gram[np.diag_indices_from(gram)] += 1
        factor = scipy.linalg.cholesky(gram.T, overwrite_a=True, check_finite=False)
        weighted = self.rows[:, -1] / levels[self.groups] ** 2
        load = deviations * (weighted @ self.rows)[:-1]
        return factor, scipy.linalg.cho_solve((factor, False), load, check_finite=False)

    def _factored_columns(
        self, deviations: Floats, levels: Floats, is_safe: bool
    ) -> tuple[Floats, Floats, Floats, float]:
        """Return R, x, the residuals ``y - W x`` and the value of `_in_columns`."""
        factor, mean = self._solved(deviations, levels, is_safe)
        residuals = self.rows @ np.append(-deviations * mean, 1) / levels[self.groups]
        value = np.log(np.abs(np.diag(factor))).sum() + (residuals @ residuals + mean @ mean) / 2
        return factor, mean, residuals, float(value)

    def _in_columns(self, deviations: Floats, levels: Floats, is_safe: bool) -> Terms:
        """With ``C = (I + WᵀW)⁻¹``, column j has the slope ``(1 - Cⱼⱼ - xⱼ²) / 2``.

        The leverages of some rows V of W sum to the trace of ``C VᵀV``.
        """
        factor, mean, residuals, value = self._factored_columns(deviations, levels, is_safe)
        if self.n_groups > 1 and is_safe:
            # The Gram matrices are symmetric, so one triangle of C stands for both.
            triangle = lapack.dpotri(factor, overwrite_c=True)[0].T
            variances = np.diag(triangle).copy()
            triangle[np.diag_indices_from(triangle)] /= 2
            triangle *= deviations
            triangle *= deviations[:, None]
            leverages = 2 * np.tensordot(self._grams, triangle, 2) / levels**2
        else:
            inverse = lapack.dtrtri(factor, overwrite_c=True)[0]
            variances = np.einsum("ij,ij->i", inverse, inverse)
            leverages = (1 - variances).sum()
            if self.n_groups > 1:
                spread = self.scaled(deviations, levels)[0] @ inverse
                leverages = self._totals((spread**2).sum(axis=1))
        taken = leverages + self._totals(residuals**2)
        return Terms(value, (1 - variances - mean**2) / 2, taken)

    @cached_property
    def _columns(self) -> Floats:
        return np.ascontiguousarray(self.rows[:, :-1].T)

    def _factored_rows(
        self, deviations: Floats, levels: Floats, strong: Mask
    ) -> tuple[Floats, Floats, Floats, float]:
        """Return the strong ``(column, row)`` part of W, and R, z and the value of `_in_rows`."""
        columns = self._columns[strong]
        columns *= deviations[strong, None]
        columns /= levels[self.groups]
        factor = triangular_factor(columns)
        values = self.rows[:, -1] / levels[self.groups]
        scores = scipy.linalg.solve_triangular(factor, values, trans="T", check_finite=False)
        value = np.log(np.abs(np.diag(factor))).sum() + scores @ scores / 2
        return columns, factor, scores, float(value)

    def _in_rows(self, deviations: Floats, levels: Floats, strong: Mask) -> Terms:
        """With ``RᵀR = I + W Wᵀ``, ``X = R⁻ᵀ W`` and ``z = R⁻ᵀ y``, column j has the slope

        ``(‖xⱼ‖² - (z·xⱼ)²) / 2``. Row i has the leverage ``1 - ‖row i of R⁻¹‖²``.
        """
        columns, factor, scores, value = self._factored_rows(deviations, levels, strong)
        inverse = lapack.dtrtri(factor)[0]
        solved = _whitened(factor, inverse, columns)
        by_column = np.zeros(len(strong))
        by_column[strong] = (np.einsum("cr,cr->c", solved, solved) - (solved @ scores) ** 2) / 2
        taken = 1 - np.einsum("ij,ij->i", inverse, inverse) + (inverse @ scores) ** 2
        return Terms(value, by_column, self._totals(taken))

    def conditioned(self, deviations: Floats, levels: Floats) -> tuple[Floats, Floats]:
        """Return the mean of the columns' coefficients, and a root of their covariance.

        With the prior's deviations D, they are ``D x`` and ``D R⁻¹``. Nothing cancels, so a sample
        fits the most precise readings.
        """
        is_safe = self._is_safe(self._norms(deviations, levels))
        factor, mean = self._solved(deviations, levels, is_safe)
        return deviations * mean, deviations[:, None] * lapack.dtrtri(factor)[0]
