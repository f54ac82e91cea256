"""The memory of two kinds of pores that exchange at a finite rate."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from fracinv.arrays import Floats, as_positive
from fracinv.forward.kernels import Kernel, rates_for
from fracinv.forward.memory import Caputo, Memory


@dataclass(frozen=True)
class DualPorosity(Memory):
    """``∂ₜu + ratio ∂ₜw``, where w follows u as ``delay ∂ₜw = u - w`` and starts equal to it.

    The symbol is ``s + ratio s / (1 + delay s)``. It describes fractures beside blocks of rock, and
    also mobile beside immobile water.

    Parameters
    ----------
    ratio : float
        The capacity of the blocks, or of the immobile water, over the space's own.
    delay : float
        The time in which they follow.
    """

    ratio: float
    delay: float

    _is_proven = True

    def __post_init__(self) -> None:
        object.__setattr__(self, "ratio", as_positive(self.ratio, "ratio", or_zero=True))
        object.__setattr__(self, "delay", as_positive(self.delay, "delay", or_zero=True))

    def symbol(self, s: Any) -> Any:
        return s + self.ratio * s / (1 + self.delay * s)

    @property
    def leading_order(self) -> float:
        return 1.0

    def simplified(self) -> Memory:
        return self if self.ratio and self.delay else Caputo(1.0, 1 + self.ratio)

    def exponential_sum(self, grid: Floats) -> Kernel:
        fastest = rates_for(grid)[-1]
        weights = np.array([[self.ratio / self.delay, fastest], [0, 0]])
        return Kernel(np.array([1 / self.delay, fastest]), weights)
