"""The exact response of a mode to a piecewise polynomial history, for one Caputo derivative.

The response to p at time t is ``(1/2πi) ∫ P(z) / (zᵅ + λ) dz`` with ``P(z) = ∫₀ᵗ eᶻˢ p(t - s) ds``.
P is known in closed form on each piece. The contour is a pair of rays into the left half plane,
on which the trapezoidal rule in log |z| converges geometrically, and any poles that lie beyond the
rays add their residues. So neither stiffness nor oscillation needs resolving in time.

For large z, P falls only like ``-p(t)/z``. So a constant p(t) over the last instant τ is taken out
of P, and its response ``p(t) τᵅ E_{α,α+1}(-λ τᵅ)`` is added in closed form.
"""

import numpy as np
from numpy.polynomial import legendre
from scipy.special import factorial

from fracinv.arrays import Floats, Indices, chunks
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


def _moments(w: Floats) -> Floats:
    """Return ``∫ exp(w (1 - x)) Lₙ(x) dx`` over [-1, 1], with n on a new last axis."""
    moments = np.empty((*w.shape, DEGREE + 1), complex)
    sizes = np.abs(w)
    left = np.ones(w.shape, bool)
    for reach, terms in _SERIES_LENGTHS:
        chosen = left & (sizes <= reach)
        moments[chosen] = np.exp(w[chosen, None]) * _power_sums(w[chosen], _TAYLOR[:terms])
        left &= ~chosen
    inverse = 1 / w[left]
    start = np.exp(2 * w[left, None]) * _power_sums(inverse, _AT_LEFT)
    moments[left] = inverse[:, None] * (start - _power_sums(inverse, _AT_RIGHT))
    return moments


def _present(history: Piecewise, ends: Indices) -> Floats:
    """Return the ``(time, function)`` values just before ``edges[ends]``, where Lₙ = 1."""
    return np.asarray(history.coefficients[ends - 1].sum(axis=1))


def _transforms(history: Piecewise, ends: Indices, z: Floats) -> Floats:
    """Return the ``(z, time, function)`` values of P less the last instant, at ``t = edges[ends]``.

    A piece of width h turns P into ``exp(z h) P + (h/2) Σₙ cₙ moments(z h/2)ₙ``, so one sweep over
    the pieces serves all times.
    """
    widths = np.diff(history.edges)
    distinct, order = np.unique(ends, return_inverse=True)
    rows = {int(end) - 1: row for row, end in enumerate(distinct)}
    transforms = np.empty((len(distinct), len(z), history.count), complex)
    running = np.zeros((len(z), history.count), complex)
    for part in chunks(len(widths), max(1, _PAIRS // len(z))):
        lengths, which = np.unique(widths[part], return_inverse=True)
        exponents = np.outer(lengths, z)
        fading = np.exp(exponents)[:, :, None]
        scaled = history.coefficients[part] * widths[part, None, None] / 2
        gains = _moments(exponents / 2)[which] @ scaled
        for piece, (length, gain) in enumerate(zip(which, gains, strict=True), part.start):
            running = fading[length] * running + gain
            if piece in rows:
                transforms[rows[piece]] = running
    transforms -= (np.expm1(_LAST_INSTANT * z) / z)[:, None] * _present(history, distinct)[:, None]
    return transforms[order].transpose(1, 0, 2)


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
    """The response at times of one magnitude, with the latest of them as the unit of time."""

    def __init__(self, alpha: float, history: Piecewise, times: Floats) -> None:
        history = history.cut(times)
        self._alpha = alpha
        self._unit = times.max() ** alpha
        self._ends = np.searchsorted(history.edges, times)
        self._history = Piecewise(history.edges / times.max(), history.coefficients)
        logs, step = _ray(alpha)
        z = np.exp(logs)
        transforms = _transforms(self._history, self._ends, z).reshape(len(z), -1)
        weights = (step / np.pi * z)[:, None] * transforms
        self._powers = np.exp(alpha * logs)
        # Only the imaginary part of the sum is needed: Im(r w) = Re r Im w + Im r Re w.
        self._weights = np.stack([weights.imag, weights.real], axis=1).reshape(2 * len(z), -1)

    def __call__(self, eigenvalues: Floats) -> Floats:
        x = np.maximum(eigenvalues * self._unit, _LEAST_EIGENVALUE)
        resolvents = 1 / (self._powers + x[:, None])
        values = resolvents.view(float) @ self._weights
        values = values.reshape(len(x), len(self._ends), self._history.count)
        if self._alpha > _POLES_PASSED_FROM:
            values += self._residues(x)
        power = _LAST_INSTANT**self._alpha
        instant = power * decay(x * power, self._alpha, self._alpha + 1)
        values += instant[:, None, None] * _present(self._history, self._ends)
        return np.asarray(self._unit * values)

    def _residues(self, x: Floats) -> Floats:
        """Return ``(2/α) Re(z^(1-α) P(z))`` at the poles ``zᵅ = -x``."""
        alpha = self._alpha
        direction = 1j if alpha == 2 else np.exp(1j * np.pi / alpha)
        z = x ** (1 / alpha) * direction
        transforms = _transforms(self._history, self._ends, z)
        return np.asarray(2 / alpha * (z[:, None, None] ** (1 - alpha) * transforms).real)


class Convolution:
    """The response to a history at given times, as a function of the eigenvalues."""

    def __init__(self, alpha: float, history: Piecewise, times: Floats) -> None:
        times = history.snapped(times)
        positive = np.flatnonzero(times > 0)
        numbers = np.floor(np.log(times.max() / times[positive]) / np.log(_BAND))
        self._shape = (len(times), history.count)
        self._rows = [positive[numbers == number] for number in np.unique(numbers)]
        self._bands = [_Band(alpha, history, times[rows]) for rows in self._rows]

    def __call__(self, eigenvalues: Floats) -> Floats:
        """Return the ``(mode, time, function)`` responses."""
        values = np.zeros((len(eigenvalues), *self._shape))
        for part in chunks(len(eigenvalues), _MODES):
            for rows, band in zip(self._rows, self._bands, strict=True):
                values[part, rows] = band(eigenvalues[part])
        return values
