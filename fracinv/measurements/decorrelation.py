"""Matrices B with ``B C Bᵀ = I``, for a correlation matrix C in time or in space."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from fracinv.arrays import Floats, Indices, Sparse, chunks
from fracinv.measurements.correlation import InSpace, InTime

# Each reading is conditioned on this many earlier ones, chosen among so many times as many.
_NEIGHBOURS = 14
_CANDIDATES = 3
# The readings whose small systems are solved at once.
_BATCH = 10_000


class AlongTime(Protocol):
    """A matrix that acts on ``(time, k)`` values."""

    def __call__(self, values: Floats) -> Floats: ...

    def transposed(self, values: Floats) -> Floats: ...


class Innovations:
    """``B = L⁻¹ D``, where D takes ρ times each reading from the next, and ``L Lᵀ = D C Dᵀ``.

    For ``C = (1 - s) I + s ρ^|i - j|`` that product is tridiagonal.
    """

    def __init__(self, correlation: InTime, count: int) -> None:
        self._decay = decay = np.exp(-1 / correlation.span)
        white = 1 - correlation.share
        diagonal = np.full(count, white * (1 + decay**2) + correlation.share * (1 - decay**2))
        diagonal[0] = 1
        bands = np.array([diagonal, np.full(count, -decay * white)])
        self._factor = scipy.linalg.cholesky_banded(bands, lower=True)
        self.log_determinant = float(np.log(self._factor[0]).sum())

    def _solved(self, values: Floats, transpose: str) -> Floats:
        if not values.size:  # SciPy's wrapper writes out of bounds if there is no column.
            return values
        return np.asarray(scipy.linalg.lapack.dtbtrs(self._factor, values, "L", transpose)[0])

    def __call__(self, values: Floats) -> Floats:
        changes = values.copy()
        changes[1:] -= self._decay * values[:-1]
        return self._solved(changes, "N")

    def transposed(self, values: Floats) -> Floats:
        solved = self._solved(values, "T")
        solved[:-1] -= self._decay * solved[1:]
        return solved

    def inverse(self, values: Floats) -> Floats:
        """Give white values the correlation."""
        from scipy.signal import lfilter

        changes = self._factor[0, :, None] * values
        changes[1:] += self._factor[1, :-1, None] * values[:-1]
        return np.asarray(lfilter([1], [1, -self._decay], changes, axis=0))


@dataclass(frozen=True, eq=False)
class Along:
    """The one row that takes the component along a unit `direction`."""

    direction: Floats

    def __call__(self, values: Floats) -> Floats:
        return np.asarray(self.direction[None] @ values)

    def transposed(self, values: Floats) -> Floats:
        return np.asarray(self.direction[:, None] @ values)


@dataclass(frozen=True, eq=False)
class Across:
    """The projection that removes that component."""

    direction: Floats

    def __call__(self, values: Floats) -> Floats:
        return np.asarray(values - np.outer(self.direction, self.direction @ values))

    transposed = __call__


def conditioning_order(places: Floats) -> Indices:
    """Return a random order, which is the same however the places are listed."""
    return np.asarray(np.lexsort(places.T)[np.random.default_rng(0).permutation(len(places))])


def in_space(correlation: InSpace, sensors: Indices) -> tuple[Sparse, float]:
    """Return a sparse B for some sensors, and the log determinant of its inverse.

    This is Vecchia's approximation: in a random order, each reading is standardised by its mean and
    variance given the nearest earlier ones. With ``C`` among those and ``c`` between them and the
    reading, its row is ``(1, -C⁻¹c) / √(1 - cᵀC⁻¹c)``.
    """
    places = correlation.places[sensors]
    order = conditioning_order(places)
    places = places[order]
    earlier = _nearest_earlier(places)
    entries = np.ones((len(places), 1 + earlier.shape[1]))
    for part in chunks(len(places), _BATCH):
        exists = earlier[part] >= 0
        around = places[earlier[part]]
        among = correlation.kernel(np.linalg.norm(around[:, :, None] - around[:, None], axis=3))
        among *= exists[:, :, None] & exists[:, None]
        among[:, np.eye(_NEIGHBOURS, dtype=bool)] = 1
        between = exists * correlation.kernel(np.linalg.norm(around - places[part, None], axis=2))
        weights = np.linalg.solve(among, between[:, :, None])[:, :, 0]
        entries[part, 1:] = -weights
        entries[part] /= np.sqrt(1 - (weights * between).sum(axis=1, keepdims=True))
    columns = np.column_stack([order, order[earlier]])
    rows = np.broadcast_to(order[:, None], columns.shape)
    matrix = sp.csr_matrix((entries.ravel(), (rows.ravel(), columns.ravel())))
    matrix.eliminate_zeros()
    return matrix, float(-np.log(entries[:, 0]).sum())


def _nearest_earlier(places: Floats) -> Indices:
    """Return ``(place, neighbour)`` indices, or -1 where there are too few."""
    from scipy.spatial import KDTree

    found = np.full((len(places), _NEIGHBOURS), -1)
    start = 0
    while start < len(places):
        # At least half of a tree's places come before each that asks it.
        stop = min(max(2 * start, _CANDIDATES * _NEIGHBOURS), len(places))
        ranks = np.arange(1, _CANDIDATES * _NEIGHBOURS + 1)
        nearest = KDTree(places[:stop]).query(places[start:stop], ranks)[1]
        is_earlier = nearest < np.arange(start, stop)[:, None]
        first = np.argsort(~is_earlier, axis=1, kind="stable")[:, :_NEIGHBOURS]
        found[start:stop] = np.take_along_axis(np.where(is_earlier, nearest, -1), first, axis=1)
        start = stop
    return found
