"""Functions of time with their bands."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from fracinv.arrays import Floats

# The width and the height of a curve's axes, in inches.
CURVE_WIDTH = 4.4
CURVE_HEIGHT = 3.3
# A normal variable lies within this many deviations of its mean with a chance of 95%.
_BAND = 1.96


@dataclass(frozen=True)
class Curve:
    """Values at some times, with their standard deviations and perhaps the truth."""

    title: str
    times: Floats
    values: Floats
    spread: Floats
    truth: Floats | None = None


def draw_curves(figure: Any, curves: Sequence[Curve]) -> None:
    """Fill a figure, or a part of one, with the curves side by side."""
    for axes, curve in zip(figure.subplots(1, len(curves), squeeze=False)[0], curves, strict=True):
        axes.plot(curve.times, curve.values, label="recovered")
        band = (curve.values + side * _BAND * curve.spread for side in (-1, 1))
        axes.fill_between(curve.times, *band, alpha=0.25, linewidth=0, label="95% band")
        if curve.truth is not None:
            axes.plot(curve.times, curve.truth, "k--", linewidth=1, label="true")
        axes.legend(frameon=False)
        axes.set_title(curve.title, parse_math=False)
        axes.set_xlabel("$t$")
        axes.grid(alpha=0.3)
