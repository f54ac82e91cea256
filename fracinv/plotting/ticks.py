"""Axes whose labels stay short and apart, at any size and offset.

This module needs matplotlib, so it is imported on first use.
"""

import math
from typing import Any

import numpy as np
from matplotlib.ticker import Formatter, Locator, MaxNLocator, NullFormatter

from fracinv.arrays import Floats

# Values this many times as large as their range would need labels of more than five digits.
_FAR = 1000
# Sizes outside this range are counted in a power of 1000.
_PLAIN = (0.01, 20_000)
_MOST_STEPS = 8
# In font sizes: the width of a digit, and the gap between two labels.
_DIGIT = 0.64
_GAP = 0.7
# An upright label of more characters may be taller than its axis.
_LONGEST_UPRIGHT = 16
_POINTS_PER_INCH = 72
_SUPERSCRIPTS = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")


class _Numbers(Formatter):
    """Spells ``(value - offset) / 10^exponent``, with both chosen for a range."""

    def __init__(self, low: float, high: float) -> None:
        self.offset = 0.0
        if 0 < _FAR * (high - low) < max(abs(low), abs(high)):
            self.offset = round((low + high) / 2, -math.ceil(math.log10(2 * (high - low))))
        size = max(abs(low - self.offset), abs(high - self.offset))
        is_plain = not size or _PLAIN[0] <= size < _PLAIN[1]
        self.exponent = 0 if is_plain else 3 * math.floor(math.log10(2 * size) / 3)

    def shown(self, values: Any) -> Any:
        return (values - self.offset) / 10.0**self.exponent

    def __call__(self, x: float, pos: int | None = None) -> str:
        return self.format_ticks([x])[0]

    def format_ticks(self, values: Any) -> list[str]:
        shown = self.shown(np.asarray(values))
        step = np.diff(shown).min() if len(shown) > 1 else 0
        decimals = 4 if step <= 0 else max(0, -math.floor(math.log10(1.01 * step)))
        texts = [f"{round(value, decimals) + 0.0:.{decimals}f}" for value in shown]
        texts = texts if step > 0 else [text.rstrip("0").rstrip(".") for text in texts]
        return [self.fix_minus(text) for text in texts]

    def label(self, name: str, unit: str) -> str:
        if self.offset:
            name = f"{name or 'value'} {'−' if self.offset > 0 else '+'} {abs(self.offset):.15g}"
            name += f" {unit}" * bool(unit and self.exponent)
        if self.exponent:
            power = f"10{str(self.exponent).translate(_SUPERSCRIPTS)}"
            unit = f"{power} {unit}" if unit else f"× {power}"
        return f"{name} ({unit})" if name and unit else name or unit


class _Apart(Locator):
    """As many round ticks as leave a gap between their labels."""

    def __init__(self, numbers: _Numbers, *, whole: bool) -> None:
        self._numbers = numbers
        self._whole = whole

    def __call__(self) -> Any:
        axis: Any = self.axis
        numbers = self._numbers
        low, high = sorted(numbers.shown(axis.get_view_interval()))
        is_level = axis.axis_name == "x"
        pixels = axis.axes.bbox.width if is_level else axis.axes.bbox.height
        font = axis.get_major_ticks(1)[0].label1.get_fontsize()
        room = pixels / axis.axes.figure.dpi * _POINTS_PER_INCH / font
        for steps in range(_MOST_STEPS, 0, -1):
            locator = MaxNLocator(steps, steps=[1, 2, 5, 10], integer=self._whole)
            shown: Floats = np.asarray(locator.tick_values(low, high))
            ticks = numbers.offset + shown * 10.0**numbers.exponent
            extent = _DIGIT * max(map(len, numbers.format_ticks(ticks))) if is_level else 1
            if room * (shown[1] - shown[0]) / (high - low) >= extent + _GAP:
                return ticks
        return ticks[(shown >= low) & (shown <= high)][:1]


def dress(axis: Any, name: str, unit: str, *, whole: bool = False) -> None:
    """Give an axis, whose limits are final, its ticks and a label that holds any offset."""
    if axis.get_scale() != "linear":
        axis.set_minor_formatter(NullFormatter())
        axis.set_label_text(_Numbers(0, 1).label(name, unit), parse_math=False)
        return
    numbers = _Numbers(*sorted(map(float, axis.get_view_interval())))
    axis.set_major_locator(_Apart(numbers, whole=whole))
    axis.set_major_formatter(numbers)
    label = numbers.label(name, unit)
    if axis.axis_name == "y" and len(label) > _LONGEST_UPRIGHT:
        label = label.replace(" (", "\n(", 1)
    axis.set_label_text(label, parse_math=False)
