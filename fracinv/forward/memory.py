"""The operator in time, which alone decides how a mode answers to each field."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from fracinv.arrays import Floats
from fracinv.errors import FracinvError
from fracinv.forward.convolution import Convolution
from fracinv.forward.mittag_leffler import as_order, decay
from fracinv.forward.piecewise import Piecewise

# Above this response to the initial value, 1 - S would lose more than half a digit.
_CANCELS_FROM = 0.7
# Near α = 2 nothing decays. This floor on the damping keeps the oscillating band finite.
_LEAST_DAMPING = 0.02
# The Taylor coefficients of (1 - z/3)ᵅ fall below rounding within this many terms.
_DAMPED_TERMS = 40


class Memory(ABC):
    """A mode with the eigenvalue λ is ``S a + T b + Q f``, for initial value, velocity and source.

    Responses have the shape ``(mode, time)``.
    """

    @property
    @abstractmethod
    def order(self) -> float:
        """The highest order of a derivative."""

    @property
    def oscillates(self) -> bool:
        """Whether the equation is a wave equation, with an initial velocity and S of both signs."""
        return self.order > 1

    def require_velocity(self) -> None:
        if not self.oscillates:
            raise FracinvError(
                f"An equation of order alpha = {self.order:g} has no initial velocity; leave the "
                "velocity out, or take alpha > 1."
            )

    @abstractmethod
    def initial_and_source(self, eigenvalues: Floats, times: Floats) -> tuple[Floats, Floats]:
        """Return S, and Q for a source that is constant in time."""

    @abstractmethod
    def velocity(self, eigenvalues: Floats, times: Floats) -> Floats:
        """Return T."""

    @abstractmethod
    def convolution(self, history: Piecewise, times: Floats) -> Callable[[Floats], Floats]:
        """Return the ``(mode, time, function)`` response to sources that follow a history.

        The result is a function of the eigenvalues, and must pickle.
        """

    @abstractmethod
    def oscillation_edge(self, time: float, decay_exponent: float) -> float:
        """Return the eigenvalue whose oscillation has decayed by ``exp(-decay_exponent)``."""

    @abstractmethod
    def quadrature_weights(self, step: float, count: int) -> Floats:
        """Return the first weights of the convolution quadrature with BDF2."""


@dataclass(frozen=True)
class Caputo(Memory):
    """One Caputo derivative. With ``x = λ tᵅ`` and the Mittag-Leffler function E,

    ``S = E_{α,1}(-x)``, ``T = t E_{α,2}(-x)`` and ``Q = tᵅ E_{α,α+1}(-x)``.
    """

    alpha: float

    @property
    def order(self) -> float:
        return self.alpha

    def initial_and_source(self, eigenvalues: Floats, times: Floats) -> tuple[Floats, Floats]:
        powers = times**self.alpha
        x = np.outer(eigenvalues, powers)
        initial = decay(x.ravel(), self.alpha, 1.0, tabulated=True).reshape(x.shape)
        # Q = (1 - S) / λ spares a second evaluation wherever the difference does not cancel.
        cancels = initial > _CANCELS_FROM
        source = np.divide(1 - initial, x, out=np.zeros_like(x), where=~cancels)
        source[cancels] = decay(x[cancels], self.alpha, self.alpha + 1)
        return initial, powers * source

    def velocity(self, eigenvalues: Floats, times: Floats) -> Floats:
        x = np.outer(eigenvalues, times**self.alpha)
        return times * decay(x.ravel(), self.alpha, 2.0, tabulated=True).reshape(x.shape)

    def convolution(self, history: Piecewise, times: Floats) -> Callable[[Floats], Floats]:
        return Convolution(self.alpha, history, times)

    def oscillation_edge(self, time: float, decay_exponent: float) -> float:
        damping = max(abs(np.cos(np.pi / self.alpha)), _LEAST_DAMPING) if self.oscillates else 1.0
        with np.errstate(over="ignore"):
            return float((np.float64(decay_exponent) / (time * damping)) ** self.alpha)

    def quadrature_weights(self, step: float, count: int) -> Floats:
        """Return the Taylor coefficients of ``(3 (1 - z) (1 - z/3) / (2 step))ᵅ``."""
        k = np.arange(1, count)
        binomial = np.concatenate([[1.0], np.cumprod((k - 1 - self.alpha) / k)])
        leading = binomial[:_DAMPED_TERMS]
        damped = leading / 3.0 ** np.arange(len(leading))
        return np.asarray((1.5 / step) ** self.alpha * np.convolve(binomial, damped)[:count])


def as_memory(alpha: Any) -> Memory:
    """Return the memory that a caller's `alpha` stands for."""
    return alpha if isinstance(alpha, Memory) else Caputo(as_order(alpha))
