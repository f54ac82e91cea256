"""A Caputo derivative that forgets."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import expit, log_expit

from fracinv.arrays import Floats, Indices, Mask, as_positive
from fracinv.forward.contour import Contour
from fracinv.forward.kernels import Kernel, power_weights, rates_for
from fracinv.forward.memory import Caputo, Memory
from fracinv.forward.mittag_leffler import as_order
from fracinv.forward.roots import unestablished
from fracinv.forward.symbols import Symbol

# From this multiple of 1 / rate on, S and T are so small that the usual contour loses digits.
_LATE = 5.0
# A real root within this share of the rate from the cut is lost in rounding, and has no weight.
_AT_THE_CUT = 1e-13
# Newton's method converges from one side, at worst by a unit of x a step, and no root lies further
# than this from its start. After a step of the next length, another would be rounding.
_NEWTON_STEPS = 60
_CONVERGED = 1e-9


@dataclass(frozen=True, repr=False)
class Tempered(Memory):
    """The Caputo derivative with its kernel times ``exp(-rate t)``, which goes where `alpha` does.

    Its symbol is ``sⁿ (s + rate)^(α - n)``, with ``n = ⌈α⌉``.

    Parameters
    ----------
    alpha : float
        The order, with ``0 < alpha <= 2``.
    rate : float
        Zero or positive. Long after ``1 / rate`` the equation is of the whole order n.
    """

    alpha: float
    rate: float

    _is_proven = True

    def __post_init__(self) -> None:
        object.__setattr__(self, "alpha", as_order(self.alpha))
        object.__setattr__(self, "rate", as_positive(self.rate, "rate", or_zero=True))

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.alpha:g}, {self.rate:g})"

    def symbol(self, s: Any) -> Any:
        whole = np.ceil(self.alpha)
        return s**whole * (s + self.rate) ** (self.alpha - whole)

    def velocity_symbol(self, s: Any) -> Any:
        return self.symbol(s) * (self.alpha > 1)

    @property
    def leading_order(self) -> float:
        return self.alpha

    def simplified(self) -> Memory:
        is_plain = self.rate == 0 or self.alpha.is_integer()
        return Caputo(self.alpha) if is_plain else self

    def with_leading_order(self, order: float) -> Memory:
        return Tempered(order, self.rate).simplified()

    def high_mode_sign(self, time: float) -> float:
        return -1.0 if self.oscillates else 1.0

    def exponential_sum(self, grid: Floats) -> Kernel:
        rates = rates_for(grid, self.rate)
        return Kernel(rates + self.rate, power_weights(self.alpha, rates))

    @cached_property
    def _late(self) -> _Late:
        return _Late(self.alpha, self.rate)

    def _faded(self, eigenvalues: Floats, times: Floats) -> tuple[Mask, Mask]:
        """Mark the modes and the times at which S and T may be exponentially small."""
        late = times * self.rate > _LATE
        slowest = self.eigenvalue_at(times.max()) if late.any() else np.inf
        return eigenvalues > slowest, late

    def initial_and_source(self, eigenvalues: Floats, times: Floats) -> tuple[Floats, Floats]:
        initial, source = super().initial_and_source(eigenvalues, times)
        modes, late = self._faded(eigenvalues, times)
        initial[np.ix_(modes, late)] = self._late.initial(eigenvalues[modes], times[late])
        return initial, source

    def velocity(self, eigenvalues: Floats, times: Floats) -> Floats:
        values = super().velocity(eigenvalues, times)
        modes, late = self._faded(eigenvalues, times)
        values[np.ix_(modes, late)] = Memory.velocity(self._late, eigenvalues[modes], times[late])
        return values


class _Late(Tempered):
    """The same memory on a contour about ``-rate``, for S and T, which have no pole at 0."""

    def _new_contour(self, band: int) -> Contour:
        if self.oscillates:
            return Contour(self._checked, band, self.rate)
        return _WithRealRoot(self._checked, band, self.alpha, self.rate)

    def initial(self, eigenvalues: Floats, times: Floats) -> Floats:
        return np.asarray(self._inverted(eigenvalues, times, 1, lambda s, phi: [phi / s])[0])


class _WithRealRoot(Contour):
    """Below order 1, each mode has one root between ``-rate`` and 0."""

    def __init__(self, symbol: Symbol, band: int, alpha: float, rate: float) -> None:
        super().__init__(symbol, band, rate)
        self._alpha = alpha
        self._rate = rate

    def roots(self, eigenvalues: Floats, highest: float) -> tuple[Indices, Floats, Floats]:
        """With ``p = -rate σ(-x)`` and the logistic σ, solve ``σ(-x) σ(x)^(α-1) = λ / rateᵅ``."""
        power = self._alpha - 1
        targets = np.log(eigenvalues / self._rate**self._alpha)
        modes = np.flatnonzero(targets < power * np.log(_AT_THE_CUT))
        targets = targets[modes]
        # Both asymptotes lie above the concave function, so the steps approach from one side.
        x = np.minimum(-targets, targets / power)
        for _ in range(_NEWTON_STEPS):
            misses = log_expit(-x) + power * log_expit(x) - targets
            steps = misses / (power * expit(-x) - expit(x))
            x -= steps
            if np.abs(steps).max(initial=0) < _CONVERGED:
                break
        else:
            raise unestablished(self.symbol, self._rate)
        roots = -self._rate * expit(-x)
        slopes = -eigenvalues[modes] * (1 / roots + power / (self._rate * expit(x)))
        return modes, roots + 0j, 2 * slopes
