"""The symbol φ(s) of an operator in time, checked, and what follows from its values."""

from collections.abc import Callable
from typing import Any

import numpy as np

from fracinv.arrays import Floats, chunks
from fracinv.errors import FracinvError

# On a circle of this radius in log s, four values give a slope to thirteen digits.
_CIRCLE = 1e-3 * np.array([1, 1j, -1, -1j])
# The leading power shows between these s, far beyond the inverse of any time.
_FAR = np.array([1e40, 1e41])
# The lowest power shows between these s, and again between their squares.
_NEAR_ZERO = np.array([1e-41, 1e-40])
# Its excess over 1 is no trace of a higher power if it keeps this share from the one to the other.
_KEPT_EXCESS = 0.99
# Two symbols are compared at these s.
_SAMPLES = np.geomspace(1e-40, 1e40, 161) * np.exp(1j)
# A power that is read off at _FAR holds to this share over all of them.
_SAME = 1e-7
# An exponent is known to so many decimals, so that a whole number comes out as such.
_DECIMALS = 10
# An imaginary part below this share of the modulus is rounding.
_ROUNDING = 1e-9
# The weights come from so many times more values than there are weights. Aliasing is then below
# the next number, and rounding grows tenfold.
_OVERSAMPLING = 16
_ALIASING = 1e-16


class Symbol:
    """A function of complex arrays, which refuses values that are not finite."""

    def __init__(self, function: Callable[[Any], Any], name: str) -> None:
        self._function = function
        self.name = name

    def __call__(self, s: Floats) -> Floats:
        s = np.asarray(s, complex)
        values = self.unchecked(s)
        if not (finite := np.isfinite(values)).all():
            raise FracinvError(
                f"{self.name} is not finite at s = {s[~finite][0]:.3g}. It must be analytic off "
                "the negative real axis, and be written so that it does not overflow for large s."
            )
        return values

    def unchecked(self, s: Floats) -> Floats:
        """Return the values, also from a function that takes one number at a time."""
        # Older NumPy lets an array of one number pass for a number, with a warning.
        flat = np.resize(np.array(s, complex), max(s.size, 2))
        try:
            with np.errstate(all="ignore"):
                try:
                    values = np.asarray(self._function(flat), complex).reshape(flat.shape)[: s.size]
                except (TypeError, ValueError):
                    values = np.array([complex(self._function(complex(each))) for each in s.flat])
            return values.reshape(s.shape)
        except FracinvError:
            raise
        except (TypeError, ValueError, OverflowError) as error:
            raise FracinvError(
                f"{self.name} must return one number for each complex s ({error}); write it with "
                "NumPy's functions, as in s**0.5 + np.log(1 + s)."
            ) from error

    def with_slope(self, s: Floats) -> tuple[Floats, Floats]:
        """Return φ and ``s φ'``, the latter by Cauchy's formula."""
        around = self(s[:, None] * np.exp(_CIRCLE))
        return self(s), around @ (1 / _CIRCLE) / len(_CIRCLE)

    def exponent(self, between: Floats = _FAR) -> float:
        """Return the power of s that φ follows between two positive s, or NaN if there is none."""
        values = self.unchecked(between).real
        with np.errstate(all="ignore"):
            slope = np.log(values[1] / values[0]) / np.log(between[1] / between[0])
        return round(float(slope), _DECIMALS) if (values > 0).all() else np.nan

    def friction(self) -> float | None:
        """Return the c with which ``φ - c s`` has only orders above 1, or ``None`` if in doubt.

        A tempered order below 1 also starts as c s. So beside that term only one power is trusted.
        """
        lowest = self.exponent(_NEAR_ZERO)
        if lowest > 1:
            is_settled = self.exponent(_NEAR_ZERO**2) - 1 > _KEPT_EXCESS * (lowest - 1)
            return 0.0 if is_settled else None
        if lowest != 1:
            return None
        friction = float(self(_NEAR_ZERO)[0].real / _NEAR_ZERO[0])
        power = self(_FAR)[0] * (_SAMPLES / _FAR[0]) ** self.exponent()
        two_terms = friction * _SAMPLES + power
        return friction if np.allclose(self.unchecked(_SAMPLES), two_terms, _SAME, 0) else None

    def require_stable(self, s: Floats, values: Floats) -> None:
        """Refuse values by which ``φ(s) = -λ`` could have a root in the right half plane."""
        wrong = (s.real > 0) & (s.imag > 0) & (values.imag < -_ROUNDING * np.abs(values))
        if wrong.any():
            raise FracinvError(
                f"{self.name} has a negative imaginary part at s = {s[wrong][0]:.3g}, so modes may "
                "grow without bound; look for a negative weight, or an order above 2."
            )
        is_real = (s.real > 0) & (s.imag == 0)
        wrong = is_real & (np.abs(values.imag) >= _ROUNDING * values.real) & (values != 0)
        if wrong.any():
            raise FracinvError(
                f"{self.name} is not positive at s = {s[wrong][0].real:.3g}, so modes may grow "
                "without bound; look for a negative or a complex weight."
            )

    def quadrature_weights(self, step: float, count: int) -> Floats:
        """Return the Taylor coefficients of ``φ((1 - z) (3 - z) / (2 step))``, by an FFT."""
        size = _OVERSAMPLING * count
        radius = _ALIASING ** (1 / size)
        z = radius * np.exp(2j * np.pi * (np.arange(size) / size))
        s = (1 - z) * (3 - z) / (2 * step)
        values = self(s)
        self.require_stable(s, values)
        coefficients = np.fft.fft(values) / size
        # The last coefficients are those of the negative powers, which an analytic function lacks.
        if np.abs(coefficients[-count:]).max() > _ROUNDING * np.abs(values).max():
            raise FracinvError(
                f"{self.name} is not analytic in the right half plane, or loses digits there; "
                "write it without abs, real parts or differences that cancel."
            )
        return np.asarray(coefficients[:count].real / radius ** np.arange(count))


class Powers(Symbol):
    """``Σ q sᵅ``, for arrays of orders α and coefficients q."""

    def __init__(self, orders: Floats, coefficients: Floats, name: str) -> None:
        super().__init__(self._values, name)
        self._orders = orders
        self._coefficients = coefficients

    def _sums(self, s: Floats, coefficients: Floats) -> Floats:
        """Return ``(s, sum)`` values for ``(term, sum)`` coefficients."""
        sums = np.empty((len(s), coefficients.shape[1]), complex)
        for part in chunks(len(s), 1024):
            sums[part] = np.exp(np.outer(np.log(s[part]), self._orders)) @ coefficients
        return sums

    def _values(self, s: Floats) -> Floats:
        return self._sums(s, self._coefficients[:, None])[:, 0]

    def with_slope(self, s: Floats) -> tuple[Floats, Floats]:
        sums = self._sums(s, np.c_[self._coefficients, self._coefficients * self._orders])
        return sums[:, 0], sums[:, 1]
