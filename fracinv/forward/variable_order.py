"""A Caputo derivative whose order changes in time."""

from contextlib import suppress
from dataclasses import dataclass
from typing import Any, NoReturn

import numpy as np

from fracinv.arrays import Floats
from fracinv.errors import FracinvError
from fracinv.forward.kernels import Kernel, power_weights, rates_for
from fracinv.forward.memory import Caputo, Memory
from fracinv.series import Profile, profile_values

_NAME = "The variable order"
# Two orders are told apart at these times.
_SAMPLE_TIMES = np.geomspace(1e-12, 1e15, 1000)


def refuse_variable_order() -> NoReturn:
    raise FracinvError(
        "An order that varies in time has no symbol, and so no modes that are exact in time; use "
        "TimeStepper(space, VariableOrder(...), steps), which the inverse solvers take too."
    )


@dataclass(frozen=True, repr=False)
class VariableOrder(Memory):
    """``∫₀ᵗ (t - s)^(-α(t)) u'(s) ds / Γ(1 - α(t))``, which `TimeStepper` takes as `alpha`.

    Parameters
    ----------
    function : callable or Series
        The order α(t), in (0, 1]. That of the current time weights the whole past.
    """

    function: Profile

    def __post_init__(self) -> None:
        if not callable(self.function):
            raise FracinvError(
                f"VariableOrder takes a function of time, not {self.function!r:.60}."
            )

    def __repr__(self) -> str:
        return f"VariableOrder({getattr(self.function, '__name__', self.function)})"

    def symbol(self, s: Any) -> NoReturn:
        refuse_variable_order()

    @property
    def leading_order(self) -> float:
        return 1.0

    def _at(self, time: float) -> float:
        order = float(profile_values(self.function, np.array(time), _NAME))
        if not 0 < order <= 1:
            raise FracinvError(f"{_NAME} is {order:g} at t = {time:g}; keep it in (0, 1].")
        return order

    def require_settling(self) -> None:
        """Every order up to 1 leads to the same steady state."""

    def exponential_sum(self, grid: Floats) -> Kernel:
        rates = rates_for(grid)
        return Kernel(rates, lambda time: power_weights(self._at(time), rates))

    def typical_on(self, grid: Floats) -> Memory:
        return Caputo(float(np.mean([self._at(time) for time in grid[1:]])))

    def telling_values(self) -> Floats:
        orders = np.full(len(_SAMPLE_TIMES), np.nan)
        for index, time in enumerate(_SAMPLE_TIMES):
            with suppress(FracinvError, LookupError):  # It need only be defined on the grid.
                orders[index] = self._at(time)
        return orders
