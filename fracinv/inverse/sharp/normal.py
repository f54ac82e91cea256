"""Dense normal densities."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from fracinv.arrays import Floats, Mask, Sparse
from fracinv.errors import FracinvError

# The shares by which a diagonal is raised until rounding lets its matrix be factored.
_LIFTS = (0.0, 1e-14, 1e-12, 1e-10, 1e-8)


def dense(matrix: Sparse) -> Floats:
    return np.asarray(matrix.toarray() if sp.issparse(matrix) else matrix)


def cholesky(matrix: Floats) -> Floats:
    """Return the lower factor of a matrix that is positive definite but for rounding."""
    for lift in _LIFTS:
        lifted = matrix + np.diag(lift * np.diag(matrix)) if lift else matrix
        factor, failure = scipy.linalg.lapack.dpotrf(lifted.T, lower=True, clean=True)
        if not failure:
            return np.asarray(factor)
    raise FracinvError(
        "Rounding has spoilt the search under this prior; state a larger noise with noise=, or "
        "use a smooth prior without bounds."
    )


def inverse_from(factor: Floats) -> Floats:
    """Return the inverse of a matrix, given its lower Cholesky factor."""
    half = scipy.linalg.lapack.dpotri(factor, lower=True)[0]
    inverse = half + half.T
    np.fill_diagonal(inverse, np.diag(half))
    return np.ascontiguousarray(inverse)


@dataclass(frozen=True, eq=False)
class Normal:
    """The function ``exp(shift·c - c·precision·c / 2)``."""

    precision: Floats
    shift: Floats

    def __mul__(self, other: "Normal") -> "Normal":
        return Normal(self.precision + other.precision, self.shift + other.shift)

    def within(self, kept: Mask) -> "Normal":
        """Hold the other coefficients at zero."""
        return self if kept.all() else Normal(self.precision[np.ix_(kept, kept)], self.shift[kept])

    @cached_property
    def _factor(self) -> Floats:
        return cholesky(self.precision)

    @property
    def mean(self) -> Floats:
        return np.asarray(scipy.linalg.cho_solve((self._factor, True), self.shift))

    @property
    def covariance(self) -> Floats:
        return inverse_from(self._factor)

    @property
    def root(self) -> Floats:
        """R, where ``R Rᵀ`` is the covariance."""
        return np.asarray(scipy.linalg.lapack.dtrtri(self._factor, lower=True)[0].T)

    def log_value(self, point: Floats) -> float:
        return float(point @ (self.shift - self.precision @ point / 2))

    def log_integral(self) -> float:
        """Leave out the powers of 2π."""
        return float(self.shift @ self.mean / 2 - np.log(np.diag(self._factor)).sum())
