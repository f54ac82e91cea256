"""An operator in time as a sum of exponentials, whose past fits in a fixed number of vectors."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import exprel

from fracinv.arrays import Floats
from fracinv.forward.symbols import Symbol

# With this spacing of log x, the trapezoidal rule gives a power to eleven digits. A symbol with
# poles on the negative axis needs the second.
_SPACING = 0.35
_FITTED_SPACING = 0.17
# The rates reach this factor beyond those of the grid, and each tail is one more term.
_REACH = 1e9
# A fit is made up to this multiple of the fastest step's rate, and must hold to the next share.
_FASTEST = 100.0
_TOLERANCE = 2e-10


@dataclass(frozen=True, eq=False)
class Kernel:
    """The symbol ``φ(s) = Σⱼ (lⱼ s + uⱼ s²) / (s + xⱼ)``, with the `rates` x.

    `weights` holds l and u with the shape ``(2, rate)``, or is a function from a time to them.
    """

    rates: Floats
    weights: Floats | Callable[[float], Floats]


def rates_for(grid: Floats, least: float = 0.0, spacing: float = _SPACING) -> Floats:
    """Return 0, rates evenly spaced in their logarithm, and one that stands for infinity."""
    fastest = 1 / np.diff(grid).min() + least
    logs = np.arange(-np.log(_REACH * grid[-1]), np.log(_REACH * fastest), spacing)
    return np.concatenate([[0.0], np.exp(logs), [_REACH**2 * fastest]])


def power_weights(order: float, rates: Floats) -> Floats:
    """Return the ``(2, rate)`` weights of ``sᵅ = sⁿ s⁻ᵝ``, with ``n = ⌈α⌉``, at `rates_for`.

    They are the trapezoidal rule in log x for ``s⁻ᵝ = (sin πβ / π) ∫ x⁻ᵝ / (s + x) dx``. Its terms
    beyond either end form a geometric series.
    """
    whole = int(np.ceil(order))
    beta = whole - order
    inner = rates[1:-1]
    slow = inner[0] ** (1 - beta) * np.sinc(1 - beta) / exprel((1 - beta) * _SPACING)
    fast = rates[-1] * inner[-1] ** -beta * np.sinc(beta) / exprel(beta * _SPACING)
    between = _SPACING * np.sin(np.pi * beta) / np.pi * inner ** (1 - beta)
    weights = np.zeros((2, len(rates)))
    weights[whole - 1] = np.concatenate([[slow], between, [fast]])
    return weights


def fitted_kernel(symbol: Symbol, order: float, grid: Floats) -> Kernel | None:
    """Fit a symbol on the line ``Re s = 1 / T``, or return ``None`` if no such sum meets it."""
    rates = rates_for(grid, spacing=_FITTED_SPACING)
    top = np.arcsinh(_FASTEST * grid[-1] / np.diff(grid).min())
    s = (1 + 1j * np.sinh(np.arange(0, top, _FITTED_SPACING / 4))) / grid[-1]
    values = symbol(s)
    symbol.require_stable(s, values)
    if not values.all():
        return None
    count = int(np.ceil(order))
    terms = (s / values)[:, None] / (s[:, None] + rates)
    terms = np.hstack([terms * s[:, None] ** power for power in range(count)])
    sizes = np.abs(terms).max(axis=0)
    # Every other sample is left for the test.
    design = np.vstack([terms[::2].real, terms[::2].imag]) / sizes
    found = np.linalg.lstsq(design, np.repeat([1.0, 0.0], len(design) // 2), 1e-14)[0] / sizes
    if np.abs(terms @ found - 1).max() > _TOLERANCE:
        return None
    weights = np.zeros((2, len(rates)))
    weights[:count] = found.reshape(count, -1)
    return Kernel(rates, weights)
