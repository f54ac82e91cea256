"""Scalar parameters, and the coordinates without units in which they are searched for."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fracinv.arrays import Floats, as_number, as_positive
from fracinv.errors import FracinvError

# The search begins from values up to this factor from the guess, or so many of the user's std.
REACH = 150.0
_DEVIATIONS = 3.0
# A mere start has a prior this many times as wide as that reach, which keeps the search finite.
_WEAK = 2.0
# Bounds widen that search, up to this factor. Further ones are written for none.
_FURTHEST = 1e6
# A std below this share of the guess is the parameter's unit.
_NARROW = 0.02
# Bounds that span this factor are searched in the logarithm.
_WIDE = 20.0
# Between two bounds that are not so far apart lie this many units of the coordinate.
_UNITS_BETWEEN_BOUNDS = 6.0
# An order's unit, the orders that a model takes, and those from which a search begins. Near 2 a
# Krylov basis is slow, so only a descent goes there.
_ORDER_UNIT = 0.25
_ORDERS = (0.02, 2.0)
_FIRST_ORDERS = (0.1, 1.95)


@dataclass(frozen=True)
class Parameter:
    """A scalar that `calibrate` finds.

    Parameters
    ----------
    guess : float
        Where the search starts. It may be a hundred times off.
    std : float, optional
        How far the guess may be off, as the standard deviation of a prior. By default the guess
        is a mere start.
    bounds : pair of floats, optional
        The least and the largest value; either may be ``None`` or infinite. Without them a
        positive guess stays positive.
    """

    guess: float
    std: float | None = None
    bounds: tuple[float, float] | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "guess", as_number(self.guess, "A parameter's guess"))
        if self.std is not None:
            object.__setattr__(self, "std", as_positive(self.std, "A parameter's std"))
        if self.bounds is None:
            return
        low, high = _checked_bounds(self.bounds)
        object.__setattr__(self, "bounds", (low, high))
        if not low <= self.guess <= high:
            raise FracinvError(
                f"The guess {self.guess:g} lies outside its bounds ({low:g}, {high:g}); move the "
                "guess, or widen the bounds."
            )


def _checked_bounds(bounds: Any) -> tuple[float, float]:
    try:
        first, second = bounds
        low = -np.inf if first is None else float(first)
        high = np.inf if second is None else float(second)
    except (TypeError, ValueError):
        low = high = np.nan
    if not low < high:
        raise FracinvError(f"bounds must be (low, high) with low < high, not {bounds!r:.60}.")
    return low, high


@dataclass(frozen=True)
class Axis:
    """A parameter is ``guess * exp(u)`` if it has no `unit`, and else ``guess + unit * u``.

    `bounds`, the `window` of first trials, and the `spread` of the normal prior are those of u.
    """

    parameter: Parameter
    unit: float | None
    bounds: tuple[float, float]
    window: tuple[float, float]
    spread: float

    @classmethod
    def of(cls, parameter: Parameter) -> Axis:
        guess = parameter.guess
        low, high = parameter.bounds or (0.0 if guess > 0 else -np.inf, np.inf)
        if parameter.std is not None and parameter.std < _NARROW * abs(guess):
            return cls.in_steps(replace(parameter, bounds=(low, high)), parameter.std)
        if guess > 0 and low >= 0 and high >= _WIDE * (low or guess):
            bounds = (np.log(low / guess) if low else -np.inf, np.log(high / guess))
            reach = max(
                [
                    np.log(REACH),
                    *(abs(bound) for bound in bounds if abs(bound) <= np.log(_FURTHEST)),
                ]
            )
            return cls._within(parameter, None, bounds, reach)
        if np.isfinite(high - low):
            unit = (high - low) / _UNITS_BETWEEN_BOUNDS
            reach = _UNITS_BETWEEN_BOUNDS
        else:
            unit = abs(guess) or parameter.std or 1.0
            reach = REACH
        return cls._within(parameter, unit, ((low - guess) / unit, (high - guess) / unit), reach)

    @classmethod
    def in_steps(cls, parameter: Parameter, unit: float) -> Axis:
        """The guess tells nothing of the scale, as a zero or a map coordinate does not."""
        low, high = (np.array(parameter.bounds or (-np.inf, np.inf)) - parameter.guess) / unit
        return cls._within(parameter, unit, (low, high), REACH)

    @classmethod
    def of_order(cls, parameter: Parameter) -> Axis:
        """The order has no scale that its guess could tell, and limits of its own."""
        guess = parameter.guess
        low, high = parameter.bounds or _ORDERS
        low = max(low, min(guess, _ORDERS[0]))
        bounds = ((low - guess) / _ORDER_UNIT, (min(high, _ORDERS[1]) - guess) / _ORDER_UNIT)
        axis = cls._within(parameter, _ORDER_UNIT, bounds, REACH)
        first, last = np.clip((np.array(_FIRST_ORDERS) - guess) / _ORDER_UNIT, *axis.window)
        return replace(axis, window=(first, last)) if first < last else axis

    @classmethod
    def _within(
        cls, parameter: Parameter, unit: float | None, bounds: tuple[float, float], reach: float
    ) -> Axis:
        spread = _WEAK * reach
        if parameter.std is not None:
            spread = parameter.std / (unit or parameter.guess)
            reach = min(reach, _DEVIATIONS * spread)
        return cls(parameter, unit, bounds, (max(bounds[0], -reach), min(bounds[1], reach)), spread)

    @property
    def is_open(self) -> bool:
        """Whether nothing but the guess says where to look."""
        furthest = REACH if self.unit is not None else np.log(_FURTHEST)
        return self.parameter.std is None and max(map(abs, self.bounds)) > furthest

    def value(self, u: float) -> float:
        guess = self.parameter.guess
        value = guess * np.exp(u) if self.unit is None else guess + self.unit * u
        # Rounding must not carry a value past the bounds.
        return float(np.clip(value, *(self.parameter.bounds or (-np.inf, np.inf))))

    def slope(self, u: float) -> float:
        return self.value(u) if self.unit is None else self.unit

    def trial(self, share: float) -> float:
        """Take a number from 0 to 1 into the window. Without limits, every decade is as likely."""
        low, high = self.window
        if self.unit is None or max(-low, high) < REACH:
            return low + share * (high - low)
        guess = self.parameter.guess / self.unit
        if abs(guess) == 1:
            return float(np.clip(guess * (REACH ** (2 * share - 1) - 1), low, high))
        return float(np.clip(np.sinh((2 * share - 1) * np.arcsinh(REACH)), low, high))


class Axes:
    """The axes of all parameters, by name, and their properties as arrays."""

    def __init__(self, each: Mapping[str, Axis]) -> None:
        self.each = dict(each)
        self.lower, self.upper = np.array([axis.bounds for axis in each.values()]).T
        self.spreads = np.array([axis.spread for axis in each.values()])

    def __len__(self) -> int:
        return len(self.each)

    def values(self, u: Floats) -> dict[str, float]:
        """Return the parameters at the first coordinates of `u`."""
        return {name: axis.value(x) for (name, axis), x in zip(self.each.items(), u, strict=False)}

    def slopes(self, u: Floats) -> Floats:
        return np.array([axis.slope(x) for axis, x in zip(self.each.values(), u, strict=False)])

    def loosened(self) -> Axes:
        """Return the same coordinates without the priors of the user's std."""
        return Axes({name: replace(axis, spread=_WEAK * REACH) for name, axis in self.each.items()})

    def remoteness(self, u: Floats) -> float:
        """Return the cost of a Cauchy prior around mere guesses, which decides on a plateau.

        It is 0.8 at a factor of 3, and 3 at a factor of 100.
        """
        is_open = np.array([axis.is_open for axis in self.each.values()])
        return float(np.log1p(u[: len(self)] ** 2) @ is_open)

    def trial(self, shares: Floats) -> Floats:
        return np.array([axis.trial(x) for axis, x in zip(self.each.values(), shares, strict=True)])
