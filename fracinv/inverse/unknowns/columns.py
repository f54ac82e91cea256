"""Columns of the linear model, each a sum of courses in time times patterns over the readings.

The patterns stay the same for every variant of a model, so they are whitened and compressed once.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from fracinv.arrays import Floats

# A matrix that acts on ``(time, k)`` values.
InTime: TypeAlias = Callable[[Floats], Floats]


@dataclass(frozen=True, eq=False)
class Products:
    """Column j is ``Σₚ courses[:, p] patterns[:, p] mixing[p, j]``, or else the j-th term.

    The ``(reading, pattern)`` `patterns` may be more than the ``(time, p)`` `courses`.
    """

    patterns: Floats
    courses: Floats
    mixing: Floats | None = None

    def rows(self, in_time: InTime, seen: Floats) -> Floats:
        """Return the ``(row, sensor, column)`` entries, given the ``(sensor, p)`` patterns."""
        terms = in_time(self.courses)[:, None] * seen
        return terms if self.mixing is None else terms @ self.mixing

    def squares(self, in_time: InTime, weights: Floats) -> Floats:
        """Estimate each column's squared norm, given those of the patterns."""
        terms = (in_time(self.courses) ** 2).sum(axis=0) * weights
        return np.asarray(terms if self.mixing is None else terms @ self.mixing**2)

    def combined(self, coefficients: Floats) -> Floats:
        """Take ``(column, k)`` coefficients to ``(p, time, k)`` ones of the patterns."""
        terms = coefficients if self.mixing is None else self.mixing @ coefficients
        return self.courses.T[:, :, None] * terms[:, None]

    def transposed(self, weights: Floats) -> Floats:
        """Take ``(time, p)`` weights to their product with each column."""
        terms = (self.courses * weights).sum(axis=0)
        return np.asarray(terms if self.mixing is None else terms @ self.mixing)


@dataclass(frozen=True, eq=False)
class Sums:
    """Column j is ``Σₚ courses[:, p, j] patterns[:, p]``. The methods are those of `Products`."""

    patterns: Floats
    courses: Floats

    def _in_rows(self, in_time: InTime) -> Floats:
        flat = self.courses.reshape(len(self.courses), -1)
        return in_time(flat).reshape(-1, *self.courses.shape[1:])

    def rows(self, in_time: InTime, seen: Floats) -> Floats:
        return seen @ self._in_rows(in_time)

    def squares(self, in_time: InTime, weights: Floats) -> Floats:
        return np.asarray(weights @ (self._in_rows(in_time) ** 2).sum(axis=0))

    def combined(self, coefficients: Floats) -> Floats:
        return (self.courses @ coefficients).transpose(1, 0, 2)

    def transposed(self, weights: Floats) -> Floats:
        return np.tensordot(weights, self.courses, 2)


Columns: TypeAlias = Products | Sums


class Span:
    """As few `patterns` as hold some ``(reading, k)`` values, whose readings have the `gains`."""

    def __init__(self, values: Floats, gains: Floats) -> None:
        count, width = values.shape
        basis = np.eye(count) if count <= width else np.linalg.qr(values / gains[:, None])[0]
        self.patterns = gains[:, None] * basis
        self._dual = basis.T / gains

    def coordinates(self, values: Floats) -> Floats:
        """Take ``(..., reading, k)`` values to ``(..., pattern, k)`` ones."""
        return np.asarray(self._dual @ values)
