"""Finds where a parameter lies and on what scale it acts, where its guess does not tell that."""

from bisect import bisect
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fracinv.arrays import Floats
from fracinv.inverse.calibration.parameter import REACH, Axes, Axis, Parameter

# A step is noticed if it changes the readings by this share, or a matrix by the exponential of
# the next number. It is one of these powers of ten.
_NOTICED = 0.3
_NOTICED_IN_MATRIX = 0.9
_POWERS = np.arange(-32, 32, 0.5).tolist()
# A guess tells its scale unless this share of it is noticed.
_SMALL_SHARE = 0.01
# A guess is replaced by one that leaves less than this share of its misfit.
_FAR_BETTER = 0.1
# A step below this share of a value is lost in rounding.
_ROUNDING = 1e-9


class Echo(NamedTuple):
    """A model's readings of what is known and of unknown fields of 1, and its log traces."""

    known: Floats
    of_ones: Floats
    traces: Floats


class _Probe:
    """Moves one parameter at a time, from some `guesses`. The `echo` is ``None`` if refused."""

    def __init__(
        self,
        guesses: Mapping[str, float],
        echo: Callable[[Mapping[str, float]], Echo | None],
        data: Floats,
    ) -> None:
        self._guesses = guesses
        self._echo = echo
        self._data = data
        self.first = echo(guesses)

    def _at(self, name: str, step: float) -> Echo | None:
        return self._echo({**self._guesses, name: self._guesses[name] + step})

    def _is_noticed(self, name: str, step: float) -> bool:
        assert self.first is not None
        if (echo := self._at(name, step)) is None:
            return True
        variation = max(
            np.nanmax(np.abs(v - np.nanmedian(v))) for v in (self._data, self.first.known)
        )
        sizes = (
            _NOTICED * variation,
            _NOTICED * np.abs(self.first.of_ones).max(),
            _NOTICED_IN_MATRIX,
        )
        changes = (np.abs(new - old).max() for new, old in zip(echo, self.first, strict=True))
        return not all(change <= size for change, size in zip(changes, sizes, strict=True))

    def axis(self, name: str, parameter: Parameter) -> Axis:
        """Take the scale from the guess and the bounds, or else from what changes the readings."""
        usual = Axis.of(parameter)
        guess = parameter.guess
        if parameter.std is not None or self.first is None:
            return usual
        low, high = parameter.bounds or (-np.inf, np.inf)
        sign = 1 if high - guess >= min(guess - low, abs(guess)) else -1
        is_bounded = usual.unit is not None and np.isfinite(high - low)
        if is_bounded and high - low <= REACH * abs(guess):
            return usual
        small = _SMALL_SHARE * guess
        if guess and not is_bounded and not all(self._is_noticed(name, s * small) for s in (1, -1)):
            return usual
        place = bisect(_POWERS, False, key=lambda power: self._is_noticed(name, sign * 10.0**power))
        unit = 10.0 ** _POWERS[place - 1] if 0 < place < len(_POWERS) else abs(guess) or 1.0
        if unit < _ROUNDING * abs(guess) or (is_bounded and high - low <= REACH * unit):
            return usual
        if not guess and low < 0 and self._at(name, -unit / 1000) is None:
            parameter = replace(parameter, bounds=(0, high))
        return Axis.in_steps(parameter, unit)

    def better_guess(self, name: str, axis: Axis) -> float | None:
        """Return where a line through the readings meets the data, if it fits far better there."""
        parameter = axis.parameter
        step = axis.value(_SMALL_SHARE) - parameter.guess
        if parameter.std is not None or self.first is None or not step:
            return None
        if (beside := self._at(name, step)) is None:
            return None
        present = ~np.isnan(self._data)
        misfit = (self._data - self.first.known)[present]
        step *= np.linalg.lstsq((beside.known - self.first.known)[present, None], misfit)[0][0]
        low, high = parameter.bounds or (-np.inf, np.inf)
        value = parameter.guess + step
        is_allowed = low < value < high and (axis.unit is not None or value > 0)
        if not is_allowed or (echo := self._at(name, step)) is None:
            return None
        left = (self._data - echo.known)[present]
        return value if np.linalg.norm(left) < _FAR_BETTER * np.linalg.norm(misfit) else None


def axes_of(
    parameters: Mapping[str, Parameter],
    is_order: Callable[[str, Parameter], bool],
    echo: Callable[[Mapping[str, float]], Echo | None],
    data: Floats,
) -> Axes:
    """Return the axes of the search, given the data at the times of the echoes.

    A datum far from its guess would drown what the other parameters do, so it is moved first.
    """
    guesses = {name: parameter.guess for name, parameter in parameters.items()}
    probe = _Probe(guesses, echo, data)
    axes = {}
    for name, parameter in parameters.items():
        if is_order(name, parameter):
            axes[name] = Axis.of_order(parameter)
            continue
        axes[name] = axis = probe.axis(name, parameter)
        if axis.is_open and (better := probe.better_guess(name, axis)) is not None:
            guesses = guesses | {name: better}
            probe = _Probe(guesses, echo, data)
            # A parameter that could change its sign still can.
            bounds = axis.parameter.bounds or (None if axis.unit is None else (-np.inf, np.inf))
            axes[name] = probe.axis(name, Parameter(better, bounds=bounds))
    return Axes(axes)
