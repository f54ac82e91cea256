"""Functions of time as piecewise polynomials."""

from dataclasses import dataclass

import numpy as np
from numpy.polynomial import legendre

from fracinv.arrays import Floats, Indices

# A smooth function reaches ten digits on a few pieces of this degree.
DEGREE = 11
# Chebyshev points that include both ends, so that no jump can hide beside an edge.
NODES = -np.cos(np.pi * np.arange(DEGREE + 1) / DEGREE)
# From the values at the nodes to Legendre coefficients.
TO_LEGENDRE = np.linalg.inv(legendre.legvander(NODES, DEGREE))
# Times that differ by this fraction are the same but for rounding.
SAME_TIME = 1e-13
# The outer nodes move inwards by a few roundings, so that a jump may lie exactly on an edge.
_INSET = 1e-15


def nodes_of(lows: Floats, highs: Floats) -> Floats:
    """Return the ``(piece, node)`` times at which a function is sampled."""
    low = lows[:, None]
    high = highs[:, None]
    nodes = low + (high - low) * (NODES + 1) / 2
    return np.clip(nodes, low * (1 + _INSET), high * (1 - _INSET))


def edges_through(breaks: Floats, end: float) -> Floats:
    """Return 0, those of the ascending `breaks` that lie between, and `end`."""
    return np.concatenate([[0.0], breaks[(breaks > 0) & (breaks < end)], [end]])


def legendre_at(times: Floats, lows: Floats, highs: Floats) -> Floats:
    """Return the ``(piece, k, degree)`` Legendre polynomials at ``(piece, k)`` times."""
    shares = (times - lows[:, None]) / (highs - lows)[:, None]
    return legendre.legvander(2 * shares - 1, DEGREE)


@dataclass(frozen=True)
class Piecewise:
    """Several functions on ``[0, edges[-1]]``.

    `coefficients` are ``(piece, degree, function)``, of each piece's Legendre polynomials. The
    edges may stand anywhere, so a function whose breaks are known needs no fit. The degree is at
    most `DEGREE`.
    """

    edges: Floats
    coefficients: Floats

    @classmethod
    def of_lines(cls, edges: Floats, starts: Floats, ends: Floats) -> "Piecewise":
        """Return the lines between ``(piece, function)`` values at both ends of each piece."""
        return cls(edges, np.stack([ends + starts, ends - starts], axis=1) / 2)

    @property
    def degree(self) -> int:
        return int(self.coefficients.shape[1]) - 1

    @property
    def count(self) -> int:
        """The number of functions."""
        return int(self.coefficients.shape[2])

    def cut(self, times: Floats) -> "Piecewise":
        """Return the same functions up to the latest of `times`, with an edge at each."""
        edges = np.union1d(self.edges[self.edges < times.max()], times)
        parents = np.searchsorted(self.edges, edges[:-1], side="right") - 1
        values = self._within(parents, edges[:-1], np.outer(np.diff(edges), (NODES + 1) / 2))
        return Piecewise(edges, TO_LEGENDRE[: self.degree + 1] @ values)

    def _within(self, pieces: Indices, times: Floats, delays: Floats) -> Floats:
        """Return ``(piece, k, function)`` values at ``(piece, k)`` delays after a time in each.

        Added to the times themselves, the delays within a very short piece would be rounded.
        """
        offsets = (times - self.edges[pieces])[:, None] + delays
        shares = offsets / np.diff(self.edges)[pieces, None]
        polynomials = legendre.legvander(2 * shares - 1, self.degree)
        return np.asarray(polynomials @ self.coefficients[pieces])

    def before(self, times: Floats) -> Floats:
        """Return the ``(time, function)`` values just before each time, which are zero at t = 0."""
        times = self.snapped(times)
        pieces = np.searchsorted(self.edges[1:], times)
        values = self._within(pieces, times, np.zeros((len(times), 1)))[:, 0]
        return np.where(times[:, None] > 0, values, 0.0)

    def less(self, constant: float | Floats) -> "Piecewise":
        """Return the functions less a constant, or less one for each."""
        coefficients = self.coefficients.copy()
        coefficients[:, 0] -= constant
        return Piecewise(self.edges, coefficients)

    def snapped(self, times: Floats) -> Floats:
        """Move each time back to an edge that precedes it by rounding alone.

        A source that is switched off at an output time has then had no time to fade.
        """
        following = np.searchsorted(self.edges, times * (1 - SAME_TIME))
        return np.asarray(np.minimum(times, self.edges[following]))
