"""The transform ``P(z) = ∫₀ᵗ eᶻˢ p(t - s) ds`` of a piecewise polynomial history, in closed form.

For large z, P falls only like ``-p(t)/z``. So a constant p(t) over the last instant τ is taken out.
"""

from collections.abc import Iterator

import numpy as np
from numpy.polynomial import legendre
from scipy.special import factorial

from fracinv.arrays import Floats, chunks
from fracinv.forward.piecewise import DEGREE, Piecewise

# τ, as a share of the latest time, is so short that its response cannot swamp that of a pulse.
LAST_INSTANT = 1e-9
# Up to this |w| the Taylor series of a moment loses under three digits, and so does its closed
# form beyond.
_SERIES_REACH = 5.0
# Bounds on |w|, each with the number of terms that reach rounding. Most w are tiny.
_SERIES_LENGTHS = ((1e-4, 4), (0.2, 12), (_SERIES_REACH, 36))
# So many pairs of a piece and a z are worked on at once.
_PAIRS = 16_384
# Transforms are kept for this many functions. Those of more, such as a basis of hat functions,
# would fill the memory, so they are made anew for each set of eigenvalues.
_MOST_KEPT = 32


def _taylor_table() -> Floats:
    """Return ``∫ (-x)ᵏ Lₙ(x) dx / k!`` over [-1, 1], as ``[k, n]``."""
    terms = _SERIES_LENGTHS[-1][1]
    x, weights = legendre.leggauss(terms)
    powers = np.vander(-x, terms, increasing=True) / factorial(np.arange(terms))
    return np.asarray(np.tril((weights * powers.T) @ legendre.legvander(x, DEGREE)))


def _derivative_table(x: float) -> Floats:
    """Return derivative k of the Legendre polynomial Lₙ at x, as ``[k, n]``."""
    identity = np.eye(DEGREE + 1)
    return np.array([legendre.legval(x, legendre.legder(identity, k)) for k in range(DEGREE + 1)])


_TAYLOR = _taylor_table()
_AT_LEFT = _derivative_table(-1.0)
_AT_RIGHT = _derivative_table(1.0)


def _power_sums(w: Floats, table: Floats) -> Floats:
    """Return ``Σₖ wᵏ table[k, n]``, as ``(w, n)``."""
    powers = np.ones((len(table), len(w)), complex)
    for k in range(1, len(table)):
        np.multiply(powers[k - 1], w, out=powers[k])
    # The table is real, so real and imaginary parts pass through one real product.
    return np.asarray((table.T @ powers.view(float)).view(complex).T)


def _moments(w: Floats, degree: int) -> Floats:
    """Return ``∫ exp(w (1 - x)) Lₙ(x) dx`` over [-1, 1], with n up to `degree` on a new axis."""
    count = degree + 1
    moments = np.empty((*w.shape, count), complex)
    sizes = np.abs(w)
    left = np.ones(w.shape, bool)
    for reach, terms in _SERIES_LENGTHS:
        chosen = left & (sizes <= reach)
        small = w[chosen]
        moments[chosen] = np.exp(small[:, None]) * _power_sums(small, _TAYLOR[:terms, :count])
        left &= ~chosen
    inverse = 1 / w[left]
    start = np.exp(2 * w[left, None]) * _power_sums(inverse, _AT_LEFT[:count, :count])
    moments[left] = inverse[:, None] * (start - _power_sums(inverse, _AT_RIGHT[:count, :count]))
    return moments


class Transform:
    """P less the last instant, at ascending positive times, with the latest as the unit of time.

    A piece of width h turns P into ``exp(z h) P + (h/2) Σₙ cₙ moments(z h/2)ₙ``, so one sweep over
    the pieces serves all times. `present` holds the ``(time, function)`` values just before each.
    """

    def __init__(self, history: Piecewise, times: Floats) -> None:
        history = history.cut(times)
        self._degree = history.degree
        self._widths = np.diff(history.edges) / times[-1]
        self._is_output = np.isin(history.edges[1:], times)
        self._scaled = history.coefficients.transpose(0, 2, 1) * self._widths[:, None, None] / 2
        # At the end of a piece every Lₙ is 1.
        self.present = history.coefficients[self._is_output].sum(axis=1)
        # A piece adds to a range of the functions alone, and those that start later cost nothing.
        alive = history.coefficients.any(axis=1)
        self._firsts = alive.argmax(axis=1)
        self._stops = (alive * np.arange(1, history.count + 1)).max(axis=1)

    def _pieces(self, z: Floats) -> Iterator[tuple[Floats, Floats]]:
        """Yield ``exp(z h)`` and the ``(n, z)`` moments of each piece, the latter as real pairs."""
        for part in chunks(len(self._widths), max(1, _PAIRS // len(z))):
            widths, which = np.unique(self._widths[part], return_inverse=True)
            exponents = np.outer(widths, z)
            fading = np.exp(exponents)
            moments = _moments(exponents / 2, self._degree).transpose(0, 2, 1).copy().view(float)
            yield from ((fading[width], moments[width]) for width in which)

    def __call__(self, z: Floats) -> Iterator[Floats]:
        """Yield the ``(function, z)`` values at each time, up to the last function that started."""
        instant = np.expm1(LAST_INSTANT * z) / z
        present = iter(self.present)
        running = np.zeros((self.present.shape[1], len(z)), complex)
        started = 0
        for piece, (fading, moments) in enumerate(self._pieces(z)):
            alive = slice(self._firsts[piece], self._stops[piece])
            started = max(started, alive.stop)
            running[:started] *= fading
            running[alive] += (self._scaled[piece, alive] @ moments).view(complex)
            if self._is_output[piece]:
                values = running[:started].copy()
                values[alive] -= next(present)[alive, None] * instant
                yield values


class NodeSums:
    """Weighted sums of a transform over fixed nodes z."""

    def __init__(self, transform: Transform, z: Floats) -> None:
        self._transform = transform
        self._z = z
        self._kept: Floats | None = None
        if transform.present.shape[1] <= _MOST_KEPT:
            self._kept = np.zeros((*transform.present.shape, len(z)), complex)
            for row, transforms in enumerate(transform(z)):
                self._kept[row, : len(transforms)] = transforms

    def __call__(self, weights: Floats) -> Floats:
        """Return the ``(time, function, mode)`` sums ``Im Σ r P``, for ``(mode, z)`` weights r."""
        # Only the imaginary part of the sum is needed: Im(r P) = Im r Re P + Re r Im P.
        swapped = (1j * weights.conj()).view(float).T
        shape = (*self._transform.present.shape, len(weights))
        if self._kept is not None:
            return np.reshape(self._kept.view(float).reshape(-1, len(swapped)) @ swapped, shape)
        values = np.zeros(shape)
        for row, transforms in enumerate(self._transform(self._z)):
            values[row, : len(transforms)] = transforms.view(float) @ swapped
        return values
