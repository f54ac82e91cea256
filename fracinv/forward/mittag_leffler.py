"""The Mittag-Leffler function on the negative real axis."""

from __future__ import annotations

from functools import lru_cache
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.polynomial import chebyshev
from numpy.polynomial.polynomial import polyval
from numpy.typing import ArrayLike
from scipy.special import gammaln, rgamma

from fracinv.arrays import Floats, as_floats, as_number, as_positive, chunks
from fracinv.errors import FracinvError

# From x^(1/α) = 45 on, the least term of the asymptotic series is below rounding.
_ASYMPTOTIC = 45.0
# The accuracy is tested up to here.
_LARGEST_BETA = 40
# Up to this β the values are large enough for the absolute error of the contour integral.
_SMALL_BETA = 3
# For such β the series serves up to this x, where the next number of terms reaches rounding.
_SERIES_REACH = 0.5
_SERIES_TERMS = 60
# For a larger β it reaches to βᵅ, and needs this many more terms, divided by α.
_FURTHER_TERMS = 100
# Between both series, a table has pieces of this width in log x, or in log x^(1/α) if that is
# wider. None then holds a whole oscillation, and polynomials of this degree keep 13 digits.
_PIECE_WIDTH = 0.1
_PIECE_DEGREE = 16
# A table costs as much as a thousand values, so fewer than this many are computed directly.
_WORTH_A_TABLE = 60
# From each of these x on, the asymptotic series is cut anew, at terms of the next relative size.
_ASYMPTOTIC_BANDS = (1e4, 1e7)
_NEGLIGIBLE_TERM = 1e-17
# The exponential of anything less is zero in double precision.
_UNDERFLOW = -750


def as_order(alpha: Any) -> float:
    order = as_number(alpha, "alpha")
    if not 0 < order <= 2:
        raise FracinvError(f"The order alpha must satisfy 0 < alpha <= 2, not {order:g}.")
    return order


def mittag_leffler(z: ArrayLike, alpha: float, beta: float = 1.0) -> Any:
    """Return ``E_{α,β}(z) = Σ zᵏ / Γ(αk + β)``.

    Parameters
    ----------
    z : array_like
        Real and at most zero, of any shape.
    alpha : float
        With ``0 < alpha <= 2``.
    beta : float
        With ``0 < beta <= 40``.

    Returns
    -------
    ndarray or float
        Of the shape of `z`. The relative error is below 1e-9; near a zero it is relative to the
        amplitude of the oscillation.
    """
    alpha = as_order(alpha)
    beta = as_positive(beta, "beta")
    x = -as_floats(z, "z")
    if beta > _LARGEST_BETA:
        raise FracinvError(f"beta must be at most {_LARGEST_BETA}, not {beta:g}.")
    if (x < 0).any():
        raise FracinvError(
            f"z must be at most zero, but holds {-x.min():g}; pass -lambda * t**alpha."
        )
    return decay(x.ravel(), alpha, beta).reshape(x.shape)[()]


def decay(x: Floats, alpha: float, beta: float, *, tabulated: bool = False) -> Floats:
    """Return ``E_{α,β}(-x)`` for a flat array, without checks.

    `tabulated` repays a caller who asks for many values of one function, with β at most 3.
    """
    if alpha == beta == 1:
        return np.exp(-x)
    values = np.empty(len(x))
    reach = _SERIES_REACH if beta <= _SMALL_BETA else beta**alpha
    small = x <= reach
    large = x >= _ASYMPTOTIC**alpha
    middle = ~small & ~large
    tabulated = tabulated and int(middle.sum()) >= _WORTH_A_TABLE
    for chosen, method in (
        (small, _series),
        (~small & large, _asymptotic),
        (middle, _interpolated if tabulated else _middle),
    ):
        if chosen.any():
            values[chosen] = method(x[chosen], alpha, beta)
    return values


def _series(x: Floats, alpha: float, beta: float) -> Floats:
    if beta <= _SMALL_BETA:
        return np.asarray(polyval(-x, rgamma(alpha * np.arange(_SERIES_TERMS) + beta)))
    k = np.arange(int(_SERIES_TERMS + _FURTHER_TERMS / alpha))
    scaled = np.exp(gammaln(beta) - gammaln(alpha * k + beta) + alpha * k * np.log(beta))
    return np.asarray(polyval(-x / beta**alpha, scaled) * rgamma(beta))


def _middle(x: Floats, alpha: float, beta: float) -> Floats:
    from pymittagleffler import mittag_leffler as by_contour

    # The contour integral has an absolute error, which swamps the small values of a large β.
    # So those come from a small β, by a recurrence that is stable beyond the reach of the series.
    steps = int(np.ceil((beta - _SMALL_BETA) / alpha)) if beta > _SMALL_BETA else 0
    values = by_contour(np.ascontiguousarray(-x), alpha, beta - steps * alpha).real
    for step in range(steps, 0, -1):
        values = (rgamma(beta - step * alpha) - values) / x
    return np.asarray(values)


@lru_cache(maxsize=256)
def _table(alpha: float, beta: float) -> tuple[float, Floats]:
    """Return the width of a piece in log x, and ``(degree, piece)`` Chebyshev coefficients."""
    width = _PIECE_WIDTH * max(alpha, 1)
    count = int(np.log(_ASYMPTOTIC**alpha / _SERIES_REACH) / width) + 1
    nodes = chebyshev.chebpts1(_PIECE_DEGREE + 1)
    x = _SERIES_REACH * np.exp(width * (np.arange(count) + (nodes[:, None] + 1) / 2))
    values = _middle(x.ravel(), alpha, beta).reshape(x.shape)
    return width, np.linalg.solve(chebyshev.chebvander(nodes, _PIECE_DEGREE), values)


def _interpolated(x: Floats, alpha: float, beta: float) -> Floats:
    """Return `_middle`'s values from a table, some thirty times faster."""
    width, coefficients = _table(alpha, beta)
    places = np.log(x / _SERIES_REACH) / width
    pieces = places.astype(int).clip(max=coefficients.shape[1] - 1)
    values = np.empty(len(x))
    for part in chunks(len(x)):
        within = 2 * (places[part] - pieces[part]) - 1
        values[part] = chebyshev.chebval(within, coefficients[:, pieces[part]], tensor=False)
    return values


def _asymptotic(x: Floats, alpha: float, beta: float) -> Floats:
    values = np.empty(len(x))
    k = np.arange(1, int((_ASYMPTOTIC + beta) / alpha) + 1)
    coefficients = np.concatenate([[0.0], -rgamma(beta - alpha * k)])
    # Most of a mesh's spectrum lies far out, where a few terms are enough.
    for low, high in pairwise([_ASYMPTOTIC**alpha, *_ASYMPTOTIC_BANDS, np.inf]):
        if (chosen := (x >= low) & (x < high)).any():
            terms = np.abs(coefficients) * low ** -np.arange(len(coefficients), dtype=float)
            count = np.flatnonzero(terms >= _NEGLIGIBLE_TERM * terms.max())[-1] + 1
            values[chosen] = polyval(-1 / x[chosen], coefficients[:count])
    if alpha >= 1:
        radius = x ** (1 / alpha)
        turn = 1j if alpha == 2 else np.exp(1j * np.pi / alpha)
        alive = radius * turn.real > _UNDERFLOW
        poles = radius[alive] * turn
        weight = 1 if alpha == 1 else 2 / alpha
        values[alive] += weight * (poles ** (1 - beta) * np.exp(poles)).real
    return values
