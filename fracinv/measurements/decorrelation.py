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

    def inverse_transposed(self, values: Floats) -> Floats:
        """Apply the transpose of the pseudo-inverse."""


def _solved(bands: Floats, values: Floats, transpose: str) -> Floats:
    """Solve with a lower bidiagonal matrix, or with its transpose."""
    if not values.size:  # SciPy's wrapper writes out of bounds if there is no column.
        return values
    return np.asarray(scipy.linalg.lapack.dtbtrs(bands, values, "L", transpose)[0])


def _multiplied(bands: Floats, values: Floats, transpose: str) -> Floats:
    """Multiply by a lower bidiagonal matrix, or by its transpose."""
    products = bands[0, :, None] * values
    if transpose == "N":
        products[1:] += bands[1, :-1, None] * values[:-1]
    else:
        products[:-1] += bands[1, :-1, None] * values[1:]
    return products


class Innovations:
    """``B = L⁻¹ D`` for the readings at some `rows` of the times, with ``L Lᵀ = D C Dᵀ``.

    D takes ρ times each reading from the next, where ρ is the decay between the two. That makes
    ``D C Dᵀ`` tridiagonal.
    """

    def __init__(self, correlation: InTime, rows: Indices | slice = slice(None)) -> None:
        decays = np.exp(-np.diff(correlation.clock[rows]) / correlation.span)
        white = 1 - correlation.share
        diagonal = np.append(1, white * (1 + decays**2) + correlation.share * (1 - decays**2))
        below = np.append(-decays, 0)
        self._differences = np.array([np.ones(len(diagonal)), below])
        self._factor = scipy.linalg.cholesky_banded([diagonal, white * below], lower=True)
        self.log_determinant = float(np.log(self._factor[0]).sum())

    def __call__(self, values: Floats) -> Floats:
        return _solved(self._factor, _multiplied(self._differences, values, "N"), "N")

    def transposed(self, values: Floats) -> Floats:
        return _multiplied(self._differences, _solved(self._factor, values, "T"), "T")

    def inverse(self, values: Floats) -> Floats:
        """Give white values the correlation."""
        return _solved(self._differences, _multiplied(self._factor, values, "N"), "N")

    def inverse_transposed(self, values: Floats) -> Floats:
        return _multiplied(self._factor, _solved(self._differences, values, "T"), "T")


@dataclass(frozen=True, eq=False)
class Along:
    """The one row that takes the component along a unit `direction`."""

    direction: Floats

    def __call__(self, values: Floats) -> Floats:
        return np.asarray(self.direction[None] @ values)

    def transposed(self, values: Floats) -> Floats:
        return np.asarray(self.direction[:, None] @ values)

    inverse_transposed = __call__


@dataclass(frozen=True, eq=False)
class Across:
    """The projection that removes that component."""

    direction: Floats

    def __call__(self, values: Floats) -> Floats:
        return np.asarray(values - np.outer(self.direction, self.direction @ values))

    transposed = inverse_transposed = __call__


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
        left = 1 - (weights * between).sum(axis=1, keepdims=True)
        entries[part] /= np.sqrt(left.clip(1 - correlation.share))  # The kernel is interpolated.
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
