"""Sums of Caputo derivatives."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from types import MappingProxyType
from typing import Any

import numpy as np

from fracinv.arrays import Floats, as_floats, frozen
from fracinv.errors import FracinvError
from fracinv.forward.kernels import Kernel, power_weights, rates_for
from fracinv.forward.memory import CANCELS_FROM, Caputo, Memory
from fracinv.forward.mittag_leffler import as_order
from fracinv.forward.symbols import Powers
from fracinv.immutable import Immutable


class PowerSum(Memory, Immutable):
    """The symbol ``Σ q sᵅ``, for descending orders and positive coefficients."""

    _is_proven = True

    def __init__(self, orders: Floats, coefficients: Floats) -> None:
        self._orders = frozen(orders)
        self._coefficients = frozen(coefficients)

    def _powers(self, above: float) -> Powers:
        chosen = self._orders > above
        return Powers(
            self._orders[chosen], self._coefficients[chosen], f"{type(self).__name__}.symbol"
        )

    @property
    def _checked(self) -> Powers:
        return self._powers(-np.inf)

    @property
    def _checked_upper(self) -> Powers:
        return self._powers(1.0)

    def symbol(self, s: Any) -> Any:
        return _like(s, self._checked.unchecked(np.asarray(s)))

    def velocity_symbol(self, s: Any) -> Any:
        return _like(s, self._checked_upper.unchecked(np.asarray(s)))

    def exponential_sum(self, grid: Floats) -> Kernel:
        rates = rates_for(grid)
        each = [power_weights(order, rates) for order in self._orders]
        return Kernel(rates, np.tensordot(self._coefficients, each, 1))

    def above_first_order(self) -> Memory:
        chosen = self._orders > 1
        return self if chosen.all() else MultiTerm(np.c_[self._orders, self._coefficients][chosen])


def _like(s: Any, values: Floats) -> Any:
    """Return real values for positive s, and a number for a number."""
    return (values.real if np.isrealobj(s) and np.all(np.greater(s, 0)) else values)[()]


class MultiTerm(PowerSum):
    """The operator ``Σ q ∂ₜᵅ``, which goes wherever `alpha` does.

    ``{2: τ, 1: 1}`` is the telegraph equation, and ``{1: 1, γ: β}`` the mobile-immobile one. An
    initial velocity belongs to the terms above order 1.

    Parameters
    ----------
    terms : mapping, or pairs
        From each order in (0, 2] to its coefficient, which is not negative. In pairs, the
        coefficients of equal orders add up.
    """

    def __init__(self, terms: Mapping[float, float] | Iterable[tuple[float, float]]) -> None:
        given = list(terms.items()) if isinstance(terms, Mapping) else terms
        pairs = as_floats(list(given) if np.iterable(given) else given, "The terms")
        if pairs.ndim != 2 or pairs.shape[1] != 2:
            raise FracinvError(
                f"MultiTerm takes orders with their coefficients, as in {{0.8: 1, 0.3: 2}}, not "
                f"{terms!r:.60}."
            )
        for order, coefficient in pairs:
            as_order(order)
            if coefficient < 0:
                raise FracinvError(
                    f"The coefficient of order {order:g} is negative ({coefficient:g}), which can "
                    "make modes grow; give zero or more."
                )
        pairs = pairs[pairs[:, 1] > 0]
        if not len(pairs):
            raise FracinvError("All coefficients of MultiTerm are zero; make one positive.")
        orders, which = np.unique(-pairs[:, 0], return_inverse=True)
        super().__init__(-orders, np.bincount(which, pairs[:, 1]).astype(float))

    @property
    def terms(self) -> Mapping[float, float]:
        """The positive coefficients, by descending order."""
        pairs = zip(self._orders.tolist(), self._coefficients.tolist(), strict=True)
        return MappingProxyType(dict(pairs))

    def __repr__(self) -> str:
        terms = ", ".join(f"{order:g}: {factor:g}" for order, factor in self.terms.items())
        return f"{type(self).__name__}({{{terms}}})"

    def __eq__(self, other: object) -> bool:
        return isinstance(other, MultiTerm) and self.terms == other.terms

    def __hash__(self) -> int:
        return hash(tuple(self.terms.items()))

    @property
    def leading_order(self) -> float:
        return float(self._orders[0])

    def simplified(self) -> Memory:
        if len(self._orders) == 1:
            return Caputo(self.leading_order, float(self._coefficients[0]))
        return self

    def with_leading_order(self, order: float) -> Memory | None:
        if (self._orders[1:] >= order).any():
            return None
        return MultiTerm(np.c_[np.append(order, self._orders[1:]), self._coefficients])

    @property
    def _is_telegraph(self) -> bool:
        return self._orders.tolist() == [2, 1]

    def _telegraph(self, eigenvalues: Floats, times: Floats) -> tuple[Floats, Floats]:
        """Return S and T in closed form, which keeps their digits as they decay exponentially.

        With the roots p and p - d of ``τ s² + c s + λ``, of which p is the slower one,
        ``T = exp(p t) (1 - exp(-d t)) / d`` and ``S = exp(p t) - p T``.
        """
        inertia, friction = self._coefficients
        root = np.sqrt(friction**2 - 4 * inertia * eigenvalues[:, None] + 0j)
        gaps = root / inertia * times
        slow = -2 * eigenvalues[:, None] / (friction + root)
        means = np.divide(-np.expm1(-gaps), gaps, out=np.ones_like(gaps), where=gaps != 0)
        fading = np.exp(slow * times)
        velocity = fading * times * means
        return (fading - slow * velocity).real, velocity.real

    def initial_and_source(self, eigenvalues: Floats, times: Floats) -> tuple[Floats, Floats]:
        if not self._is_telegraph:
            return super().initial_and_source(eigenvalues, times)
        initial = self._telegraph(eigenvalues, times)[0]
        # Q = (1 - S) / λ, except in the modes where that difference cancels.
        cancels = (initial[:, times > 0] > CANCELS_FROM).any(axis=1) | (eigenvalues == 0)
        source = np.empty_like(initial)
        source[~cancels] = (1 - initial[~cancels]) / eigenvalues[~cancels, None]
        source[cancels] = super().initial_and_source(eigenvalues[cancels], times)[1]
        return initial, np.where(times > 0, source, 0.0)

    def velocity(self, eigenvalues: Floats, times: Floats) -> Floats:
        if self._is_telegraph:
            return self._telegraph(eigenvalues, times)[1]
        return super().velocity(eigenvalues, times)
