"""Rough initial values on the unit interval, with their exact solutions for 0 < α < 1.

The orders are those that Jin, Lazarov and Zhou prove at a fixed time: 2 and 1 in L2 and H1 for
data in L2. For data in H⁻ˢ each falls by s, and a point mass in 1D has s = 1/2.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.special import gamma

import fracinv as fi

# With the leading term taken out, the series' terms fall like n⁻⁴ or faster.
WAVES = np.pi * np.arange(1, 401)


class Case(NamedTuple):
    """`sines` are the initial value's coefficients, and ``-potential'' = initial``."""

    initial: Any
    sines: np.ndarray
    potential: Callable[[np.ndarray], np.ndarray]
    orders: tuple[float, float]


CASES = {
    "a = 1": Case(1.0, 2 * (1 - np.cos(WAVES)) / WAVES, lambda x: x * (1 - x) / 2, (2, 1)),
    "jump": Case(
        lambda x: 1.0 * (x[0] < 0.5),
        2 * (1 - np.cos(WAVES / 2)) / WAVES,
        lambda x: np.where(x < 0.5, x * (3 - 4 * x), 1 - x) / 8,
        (2, 1),
    ),
    "point mass": Case(
        fi.Delta(0.5), 2 * np.sin(WAVES / 2), lambda x: np.minimum(x, 1 - x) / 2, (1.5, 0.5)
    ),
}


def exact_solution(name: str, alpha: float, time: float) -> Callable[[np.ndarray, float], Any]:
    """Return u at one time. For large λ a mode decays to ``1 / (Γ(1 - α) λ tᵅ)``."""
    case = CASES[name]
    leading = 1 / (gamma(1 - alpha) * time**alpha)
    decay = fi.mittag_leffler(-(WAVES**2) * time**alpha, alpha)
    rest = case.sines * (decay - leading / WAVES**2)
    return lambda x, t: leading * case.potential(x[0]) + np.sin(x[0][..., None] * WAVES) @ rest
