"""The exact response of a mode to a piecewise polynomial history, for one Caputo derivative.

The response to p at time t is ``(1/2πi) ∫ P(z) / (zᵅ + λ) dz`` with ``P(z) = ∫₀ᵗ eᶻˢ p(t - s) ds``.
P is known in closed form on each piece. The contour is a pair of rays into the left half plane,
on which the trapezoidal rule in log |z| converges geometrically, and any poles that lie beyond the
rays add their residues. So neither stiffness nor oscillation needs resolving in time.

For large z, P falls only like ``-p(t)/z``. So a constant p(t) over the last instant τ is taken out
of P, and its response ``p(t) τᵅ E_{α,α+1}(-λ τᵅ)`` is added in closed form.
"""

from collections.abc import Iterator

import numpy as np
from numpy.polynomial import legendre
from scipy.special import factorial

from fracinv.arrays import Floats, chunks
from fracinv.forward.mittag_leffler import decay
from fracinv.forward.piecewise import DEGREE, Piecewise

# Up to this |w| the Taylor series of a moment loses under three digits, and so does its closed
# form beyond.
_SERIES_REACH = 5.0
# Bounds on |w|, each with the number of terms that reach rounding. Most w are tiny.
_SERIES_LENGTHS = ((1e-4, 4), (0.2, 12), (_SERIES_REACH, 36))
# Times within this ratio share a contour. Over more, rays and residues would cancel at small λ tᵅ.
_BAND = 32.0
# Outside this range of log |z t| the integrand is below rounding.
_LOG_RANGE = (-50.0, 38.0)
# The trapezoidal rule errs by the exponential of minus this.
_RULE_EXPONENT = 32.0
# From this order on, there is more room for the rays behind the poles than before them.
_POLES_PASSED_FROM = 4 / 3
# The rays and residues cancel at λ = 0, so λ tᵅ is raised to this, which is the error made.
_LEAST_EIGENVALUE = 1e-9
# τ is so short that its response cannot swamp that of a pulse.
_LAST_INSTANT = 1e-9
# So many pairs of a piece and a z are worked on at once, and so many modes.
_PAIRS = 16_384
_MODES = 512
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


class _Transform:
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
        instant = np.expm1(_LAST_INSTANT * z) / z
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


def _ray(alpha: float) -> tuple[Floats, float]:
    """Return log z at the nodes of the upper ray, and their spacing.

    The ray keeps clear of the imaginary axis and of the pole, whose angle is π/α.
    """
    pole = np.pi / alpha
    if alpha > _POLES_PASSED_FROM:
        angle = np.pi
        clearance = np.pi - pole
    else:
        clearance = (min(pole, 1.5 * np.pi) - np.pi / 2) / 2
        angle = np.pi / 2 + clearance
    step = 2 * np.pi * clearance / _RULE_EXPONENT
    return np.arange(*_LOG_RANGE, step) + 1j * angle, step


class _Band:
    """The response at ascending times of one magnitude, with the latest as the unit of time."""

    def __init__(self, alpha: float, history: Piecewise, times: Floats) -> None:
        self._alpha = alpha
        self._unit = times[-1] ** alpha
        self._transform = _Transform(history, times)
        logs, step = _ray(alpha)
        self._z = np.exp(logs)
        self._powers = np.exp(alpha * logs)
        self._weights = step / np.pi * self._z
        self._kept: Floats | None = None
        if history.count <= _MOST_KEPT:
            self._kept = np.zeros((len(times), history.count, len(logs)), complex)
            for row, transforms in enumerate(self._transform(self._z)):
                self._kept[row, : len(transforms)] = transforms

    def __call__(self, eigenvalues: Floats) -> Floats:
        """Return the ``(time, function, mode)`` responses."""
        x = np.maximum(eigenvalues * self._unit, _LEAST_EIGENVALUE)
        values = self._on_rays(x)
        if self._alpha > _POLES_PASSED_FROM:
            self._add_residues(values, x)
        power = _LAST_INSTANT**self._alpha
        instant = power * decay(x * power, self._alpha, self._alpha + 1)
        alive = self._transform.present != 0
        values[alive] += np.outer(self._transform.present[alive], instant)
        values *= self._unit
        return values

    def _on_rays(self, x: Floats) -> Floats:
        """Return ``Im Σ r P`` over the nodes z, where ``r = weight / (zᵅ + x)``."""
        resolvents = self._weights / (self._powers + x[:, None])
        # Only the imaginary part of the sum is needed: Im(r P) = Im r Re P + Re r Im P.
        swapped = (1j * resolvents.conj()).view(float).T
        shape = (*self._transform.present.shape, len(x))
        if self._kept is not None:
            return np.reshape(self._kept.view(float).reshape(-1, len(swapped)) @ swapped, shape)
        values = np.zeros(shape)
        for row, transforms in enumerate(self._transform(self._z)):
            values[row, : len(transforms)] = transforms.view(float) @ swapped
        return values

    def _add_residues(self, values: Floats, x: Floats) -> None:
        """Add ``(2/α) Re(z^(1-α) P(z))`` at the poles ``zᵅ = -x``."""
        alpha = self._alpha
        direction = 1j if alpha == 2 else np.exp(1j * np.pi / alpha)
        z = x ** (1 / alpha) * direction
        weights = 2 / alpha * z ** (1 - alpha)
        for row, transforms in enumerate(self._transform(z)):
            values[row, : len(transforms)] += (weights * transforms).real


class Convolution:
    """The response to a history at given times, as a function of the eigenvalues."""

    def __init__(self, alpha: float, history: Piecewise, times: Floats) -> None:
        times = history.snapped(times)
        positive = np.flatnonzero(times > 0)
        numbers = np.floor(np.log(times.max() / times[positive]) / np.log(_BAND))
        self._shape = (len(times), history.count)
        self._bands = []
        for number in np.unique(numbers):
            rows = positive[numbers == number]
            distinct, order = np.unique(times[rows], return_inverse=True)
            self._bands.append((_Band(alpha, history, distinct), rows, order))

    def __call__(self, eigenvalues: Floats) -> Floats:
        """Return the ``(mode, time, function)`` responses."""
        values = np.zeros((*self._shape, len(eigenvalues)))
        for part in chunks(len(eigenvalues), _MODES):
            for band, rows, order in self._bands:
                responses = band(eigenvalues[part])
                for row, place in zip(rows, order, strict=True):
                    values[row, :, part] = responses[place]
        return values.transpose(2, 0, 1)
