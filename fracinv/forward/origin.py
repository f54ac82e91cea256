"""The mean of a function over the first instant, where it may be singular.

A tenth of the integral of ``t^-0.99`` over [0, 1] lies below 1e-100, out of any polynomial's reach.
But so early a source acts through its integral alone, and that can be extrapolated.
"""

from collections.abc import Callable

import numpy as np
from numpy.polynomial import legendre

from fracinv.arrays import Floats
from fracinv.errors import FracinvError, warn

# A power of t is an exponential in log t. This rule integrates it to rounding over one panel.
_PANEL_RATIO = 16.0
_GAUSS, _WEIGHTS = legendre.leggauss(8)
# Below this time an integrable power of t could overflow.
_EARLIEST = 1e-280
# The extrapolation ends at this error, and is doubted above the next, relative to the whole.
_TOLERANCE = 1e-10
_DOUBTFUL = 1e-5
# Rounding blurs the ratio of two panels by less than this. Closer to 1, it is that of 1/t.
_LEAST_DECAY = 1e-9
# Panels that still grow at this multiple of the first will soon overflow. Those before the next
# share of the instant are not judged, as they may be the flank of a sudden release.
_HOPELESS_GROWTH = 1e20
_JUDGED_FROM = 1e-10


def _panel(function: Callable[[Floats], Floats], high: float) -> Floats:
    """Return the integrals from ``high / _PANEL_RATIO`` to `high`, as ``∫ t p(t) d(log t)``."""
    times = high * _PANEL_RATIO ** ((_GAUSS - 1) / 2)
    return np.asarray(np.log(_PANEL_RATIO) / 2 * (_WEIGHTS * times) @ function(times))


def first_mean(function: Callable[[Floats], Floats], end: float, later: float, name: str) -> Floats:
    """Return the ``(function,)`` means over ``[0, end]``, without asking for t = 0.

    The panels of a power form a geometric series, so those beyond the latest, m, add up to
    ``m r / (1 - r)`` for the ratio r. Panels are added until that sum settles, relative to itself
    and to the size `later` of the integral after `end`.
    """
    panel = _panel(function, end)
    total = panel
    estimate = panel
    hopeless = _HOPELESS_GROWTH * (np.abs(panel).max() + later)
    error = np.inf
    high = end / _PANEL_RATIO
    while True:
        previous_size = np.abs(panel).max()
        panel = _panel(function, high)
        size = np.abs(panel).max()
        total = total + panel
        if size == 0:
            return total / end
        decays = size < (1 - _LEAST_DECAY) * previous_size
        if decays:
            ratio = size / previous_size
            previous = estimate
            estimate = total + panel * ratio / (1 - ratio)
            change = np.abs(estimate - previous).max() / (1 - ratio)
            error = change / (np.abs(estimate).max() + later)
        high /= _PANEL_RATIO
        diverges = not decays and size > hopeless and high < _JUDGED_FROM * end
        if error <= _TOLERANCE or high < _EARLIEST or diverges:
            break
    if not decays:
        raise FracinvError(
            f"{name} is not integrable at t = 0: it grows like 1/t or faster, so the equation has "
            "no solution. Take a power above -1, or start it at a positive time."
        )
    if error > _DOUBTFUL:
        warn(
            [
                f"{name} is barely integrable at t = 0, and its integral is uncertain by "
                f"{error:.0e} of itself or more; weaken the singularity, or start it later."
            ]
        )
    return estimate / end
