"""Solves with a mass matrix, which is well conditioned once its diagonal is scaled to one."""

from functools import cached_property

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import cg

from fracinv.arrays import Floats, Indices, Sparse, chunks
from fracinv.errors import FracinvError
from fracinv.machine import LONG, side_by_side

# Sound elements of degree up to four need a few hundred iterations at most.
_MOST_ITERATIONS = 2000
_SOLVE_TOLERANCE = 1e-15
# Condition numbers to try, each with the degree that approximates x^(-1/2) to 0.1% under it.
_SERIES = ((6, 7), (25, 14), (100, 30), (400, 60), (1600, 120), (6400, 240))
# The relative error allowed in the covariance of white noise, far below that of sampling.
_COVARIANCE_TOLERANCE = 5e-3


def _ill_conditioned(symptom: str) -> FracinvError:
    return FracinvError(
        f"The mass matrix is nearly singular or not positive definite: {symptom}. Assemble it with "
        "a quadrature of full order; check_discretization(space) may tell more."
    )


def solve_scaled_mass(scaled: Sparse, load: Floats, tolerance: float) -> Floats:
    """Solve with a mass matrix whose diagonal is one, by conjugate gradients."""
    with np.errstate(all="ignore"):
        solution, failed = cg(scaled, load, rtol=tolerance, maxiter=_MOST_ITERATIONS)
    if failed:
        raise _ill_conditioned(f"a solve did not converge in {_MOST_ITERATIONS} iterations")
    return np.asarray(solution)


class MassSolver:
    """Works on the rows and columns `free`, and takes and returns arrays over all of them."""

    def __init__(self, mass: Sparse, free: Indices) -> None:
        diagonal = mass.diagonal()[free]
        if not (diagonal > 0).all():
            raise _ill_conditioned("an entry on its diagonal is not positive")
        self._scale = np.zeros(mass.shape[0])
        self._scale[free] = diagonal**-0.5
        self._scaled = sp.diags(self._scale) @ mass @ sp.diags(self._scale)

    def solve(self, load: Floats) -> Floats:
        """Return ``M⁻¹ load``."""
        right = self._scale * load
        size = np.abs(right).max()
        if size == 0:
            return right
        solution = solve_scaled_mass(self._scaled, right / size, _SOLVE_TOLERANCE)
        return np.asarray(size * self._scale * solution)

    @cached_property
    def _inverse_root(self) -> np.polynomial.Chebyshev:
        """A polynomial p with ``p(S) S p(S) ≈ I`` for the scaled matrix S, tested on a probe."""
        top = abs(self._scaled).sum(axis=1).max()
        probe = np.random.default_rng(0).standard_normal(len(self._scale)) * (self._scale > 0)
        for condition, degree in _SERIES:
            interval = (top / condition, top)
            series = np.polynomial.Chebyshev.interpolate(lambda x: x**-0.5, degree, interval)
            image = self._applied(series, self._scaled @ self._applied(series, probe))
            if np.linalg.norm(image - probe) <= _COVARIANCE_TOLERANCE * np.linalg.norm(probe):
                return series
        raise _ill_conditioned("the series for its inverse square root did not converge")

    def _applied(self, series: np.polynomial.Chebyshev, columns: Floats) -> Floats:
        """Return ``Σ cₖ Tₖ(X) columns``, where X is the scaled matrix mapped to [-1, 1]."""
        offset, slope = map(float, series.mapparms())
        first, second, *others = series.coef.tolist()
        previous = columns.astype(np.float32)
        current = offset * previous + slope * (self._rough @ previous)
        total = first * previous + second * current
        for coefficient in others:
            mapped = offset * current + slope * (self._rough @ current)
            previous, current = current, 2 * mapped - previous
            total += coefficient * current
        return np.asarray(total)

    @cached_property
    def _rough(self) -> Sparse:
        """The scaled matrix in single precision, which is plenty for random numbers."""
        return self._scaled.astype(np.float32)

    def white_noise(self, count: int, rng: np.random.Generator) -> Floats:
        """Draw ``(count, n_dofs)`` fields whose modal coefficients are standard normal."""
        series = self._inverse_root
        length = len(self._scale)
        noise = rng.standard_normal((count, length))

        def whiten(part: slice) -> None:
            noise[part] = self._scale * self._applied(series, np.ascontiguousarray(noise[part].T)).T

        side_by_side(whiten, chunks(count, 1 if length >= LONG else max(count, 1)), length)
        return noise
