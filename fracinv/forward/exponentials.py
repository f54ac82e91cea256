"""A memory's kernel as a sum of exponentials, which makes its history a few ordinary equations.

With the whole order m, 1 or 2, the symbol is fitted as ``φ(s) = sᵐ (c + Σⱼ cⱼ / (s + xⱼ))``. Then

    ``φ(∂ₜ) u = c u⁽ᵐ⁾ + Σⱼ cⱼ yⱼ``,   ``yⱼ' + xⱼ yⱼ = u⁽ᵐ⁾``.

The rates xⱼ are 0 and a geometric sequence, so the weights are a linear least squares fit.
"""

from dataclasses import dataclass

import numpy as np
import scipy.linalg

from fracinv.arrays import Floats, chunks
from fracinv.forward.symbols import Symbol

# The relative error of the fit, which is that of the solution too.
_TOLERANCE = 1e-9
# The distances of the rates' logarithms that are tried. Whole orders need no rates, powers the
# second distance, and a symbol with poles or a cut that ends on the negative axis one of the last.
_SPACINGS = (np.inf, 0.4, 0.2, 0.13)
# The rates reach this factor beyond the frequencies on either side.
_MARGIN = 30.0
# Orders that are this close share the scaling of one least squares problem.
_CLOSE_ORDERS = 0.05


@dataclass(frozen=True, eq=False)
class Exponentials:
    """The `power` m, the ``(j,)`` `rates` x, and the ``(step, 1 + j)`` `weights`, with c first."""

    power: int
    rates: Floats
    weights: Floats

    @classmethod
    def of(cls, symbol: Symbol, steps: int, low: float, high: float) -> "Exponentials | None":
        """Fit a symbol for ``Re s ≥ low`` and ``|s| ≤ high``, if real rates can."""
        power = 2 if symbol.exponent() > 1 else 1
        for spacing in _SPACINGS:
            rates, s = _rates_and_places(low, high, spacing)
            values = symbol(s)
            symbol.require_stable(s, values)
            weights, error = _fitted(rates, s, values[None] / s**power)
            if error < _TOLERANCE:
                return cls(power, rates, np.broadcast_to(weights, (steps, len(rates) + 1)))
        return None

    @classmethod
    def of_orders(cls, orders: Floats, low: float, high: float) -> "Exponentials":
        """Fit ``sᵅ`` for the order of each step, which is at most 1, with the same rates."""
        rates, s = _rates_and_places(low, high, _SPACINGS[1])
        weights = np.empty((len(orders), len(rates) + 1))
        groups = np.round(orders / _CLOSE_ORDERS)
        for group in np.unique(groups):
            rows = np.flatnonzero(groups == group)
            for part in chunks(len(rows), 1024):
                weights[rows[part]] = _fitted(rates, s, s ** (orders[rows[part], None] - 1))[0]
        return cls(1, rates, weights)


def _rates_and_places(low: float, high: float, spacing: float) -> tuple[Floats, Floats]:
    """Return the rates, and about two places for each on the line ``Re s = low`` and the axis."""
    span = np.log(high / low * _MARGIN**2)
    rates = np.geomspace(low / _MARGIN, high * _MARGIN, int(span / spacing))
    heights = np.geomspace(low / _MARGIN, high, 2 * int(span / min(spacing, _SPACINGS[1])))
    return np.append(0.0, rates), low + np.append(1j * heights, heights[::4])


def _fitted(rates: Floats, s: Floats, kernels: Floats) -> tuple[Floats, float]:
    """Return the weights for ``(k, s)`` kernels of like size, and their largest relative error."""
    sizes = np.abs(kernels[0]).clip(np.finfo(float).tiny)
    columns = np.column_stack([np.ones(len(s)), 1 / (s[:, None] + rates)]) / sizes[:, None]
    scales = np.abs(columns).max(axis=0)
    matrix = np.vstack([columns.real, columns.imag]) / scales
    right = np.hstack([kernels.real / sizes, kernels.imag / sizes]).T
    weights = scipy.linalg.lstsq(matrix, right, lapack_driver="gelsy")[0]
    return weights.T / scales, float(np.abs(matrix @ weights - right).max())
