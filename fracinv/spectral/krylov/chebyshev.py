"""A function of the operator as one polynomial in ``B = σ (K + σM)⁻¹ M``.

Ritz pairs adapt to their input, so their answer is linear in it only to their tolerance. A
polynomial is the same for every input, which is what an outer iteration needs.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import scipy.fft

from fracinv.arrays import Floats
from fracinv.linalg.factors import Factors
from fracinv.machine import one_blas_thread
from fracinv.spectral.protocol import LinearMap, SpectralFunction

# The numbers of samples that are tried, one after the other.
_SAMPLES = (64, 256, 1024, 4096, 16_384)
# A series has converged if it ends within this share of its samples.
_USABLE_SHARE = 0.8
# The shifts that are tried lie this factor apart.
_SHIFT_STEP = 3.0
# Each fit is checked at this many eigenvalues, which are evenly spaced in log λ.
_CHECKS = 200
# The terms that are left out, each below the tolerance, add up to at most this multiple of it.
_TAIL = 30.0


@dataclass(frozen=True, eq=False)
class Polynomial:
    """``F(λ) ≈ Σₖ coefficients[k] Tₖ(x)``, with ``x = (θ - centre) / radius``, ``θ = σ / (λ + σ)``.

    `coefficients` is ``(term, output, input)``. `error` is relative to each entry's largest value.
    """

    shift: float
    centre: float
    radius: float
    coefficients: Floats
    error: float

    @classmethod
    def shortest(
        cls, transfer: SpectralFunction, low: float, high: float, tolerance: float, most: int
    ) -> "Polynomial":
        """Fit on ``[low, high]`` with the shift that needs the fewest terms, up to about `most`."""
        least = max(low, np.finfo(float).eps * high)
        shifts = least * _SHIFT_STEP ** np.arange(np.log(high / least) / np.log(_SHIFT_STEP) + 1)
        fitter = _Fitter(transfer, low, np.geomspace(least, high, _CHECKS), tolerance)
        for count in _SAMPLES:
            fits = (fitter.fit(shift, count) for shift in shifts)
            best = min(fits, key=lambda fit: (max(fit.error, tolerance), len(fit.coefficients)))
            if best.error <= tolerance or count >= most:
                break
        return best


class _Fitter:
    """Fits from `low` to the last of the `checks`, which reveal what a poor shift's points miss."""

    def __init__(
        self, transfer: SpectralFunction, low: float, checks: Floats, tolerance: float
    ) -> None:
        self._transfer = transfer
        self._low = low
        self._checks = checks
        self._truths = transfer(checks)
        self._sizes = np.abs(self._truths).max(axis=0).clip(np.finfo(float).tiny)
        self._negligible = tolerance / _TAIL

    def _largest_shares(self, matrices: Floats) -> Floats:
        return np.asarray((np.abs(matrices) / self._sizes).max(axis=(1, 2)))

    def fit(self, shift: float, count: int) -> Polynomial:
        """Interpolate at `count` Chebyshev points ``x = cos φ``, and drop negligible terms."""
        low = self._low
        high = self._checks[-1]
        radius = shift * (high - low) / (2 * (low + shift) * (high + shift))
        centre = shift / (high + shift) + radius
        # tan²(φ / 2) = stretch (λ - low) / (high - λ), which cancels at neither end.
        stretch = (high + shift) / (low + shift)
        ratios = np.tan(np.pi * (np.arange(count) + 0.5) / (2 * count)) ** 2 / stretch
        values = self._transfer(low + (high - low) * ratios / (1 + ratios))
        coefficients = scipy.fft.dct(values, axis=0) / count
        coefficients[0] /= 2
        shares = self._largest_shares(coefficients)
        needed = np.flatnonzero(shares > self._negligible).max(initial=0) + 1
        kept = coefficients[: min(needed, int(_USABLE_SHARE * count))]

        above = np.sqrt(stretch * (self._checks - low))
        angles = 2 * np.arctan2(above, np.sqrt(high - self._checks))
        fitted = np.tensordot(np.cos(np.outer(angles, np.arange(len(kept)))), kept, 1)
        misfit = self._largest_shares(fitted - self._truths).max()
        error = max(misfit, _TAIL * shares[len(kept) :].max())
        return Polynomial(shift, centre, radius, kept, float(error))


@dataclass(frozen=True, eq=False)
class PolynomialMap(LinearMap):
    """Each term of the polynomial costs one solve per input or per output, whichever are fewer."""

    polynomial: Polynomial
    factors: Factors
    warnings: tuple[str, ...]

    def __call__(self, fields: Floats, *, adjoint: bool = False) -> Floats:
        pencil = self.factors.pencil
        coefficients = self.polynomial.coefficients
        if adjoint:
            coefficients = coefficients.transpose(0, 2, 1)
        n_outputs, n_inputs = coefficients.shape[1:]
        summed = self._by_inputs if n_inputs <= n_outputs else self._by_outputs
        with one_blas_thread:
            return pencil.extend(summed(coefficients, pencil.restrict(fields)))

    def _mapped(self, vectors: Floats) -> Floats:
        """Apply ``X = (B - centre) / radius`` to each row."""
        polynomial = self.polynomial
        images = self.factors(polynomial.shift * self.factors.pencil.weighted(vectors))
        return (images - polynomial.centre * vectors) / polynomial.radius

    def _terms(self, vectors: Floats) -> Iterator[Floats]:
        """Yield ``Tₖ(X) vectors`` for k = 0, 1, 2, ..."""
        yield vectors
        previous = vectors
        current = self._mapped(vectors)
        while True:
            yield current
            previous, current = current, 2 * self._mapped(current) - previous

    def _by_inputs(self, coefficients: Floats, vectors: Floats) -> Floats:
        pairs = zip(coefficients, self._terms(vectors), strict=False)
        return np.asarray(sum(matrix @ term for matrix, term in pairs))

    def _by_outputs(self, coefficients: Floats, vectors: Floats) -> Floats:
        """Sum by Clenshaw's recurrence, ``bₖ = cₖ v + 2 X bₖ₊₁ - bₖ₊₂``."""
        later = np.zeros((coefficients.shape[1], vectors.shape[1]))
        current = later
        for matrix in coefficients[:0:-1]:
            later, current = current, matrix @ vectors + 2 * self._mapped(current) - later
        return np.asarray(coefficients[0] @ vectors + self._mapped(current) - later)
