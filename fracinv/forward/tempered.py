"""A Caputo derivative that forgets."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from fracinv.arrays import as_positive
from fracinv.forward.memory import Caputo, Memory
from fracinv.forward.mittag_leffler import as_order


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
