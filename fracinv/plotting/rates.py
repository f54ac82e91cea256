"""Errors on logarithmic axes, with their slopes."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from fracinv.arrays import Floats, PathLike
from fracinv.plotting.figures import new_figure, save

_MARKERS = "os^vDP"
# An error of zero is drawn at this level.
_LEAST_ERROR = 1e-17


@dataclass(frozen=True)
class ErrorCurve:
    """Curves with one `title` share a panel, where their `label` tells them apart.

    `band` holds the lower and the upper end of the spread.
    """

    title: str
    errors: Floats
    slope: float
    band: Floats | None = None
    label: str = ""


@dataclass(frozen=True)
class Rates:
    """Curves over `x`, which the `axis` names."""

    x: Floats
    axis: str
    curves: list[ErrorCurve]
    title: str
    is_relative: bool = True


def draw_rates(rates: Rates, path: PathLike | None) -> Any:
    from matplotlib.ticker import NullFormatter

    x = rates.x
    titles = list(dict.fromkeys(curve.title for curve in rates.curves))
    labels = list(dict.fromkeys(curve.label for curve in rates.curves))
    figure = new_figure(max(3.1 * len(titles) + 0.4, 4.4), 3.4, managed=path is None)
    figure.suptitle(rates.title, parse_math=False)
    grid = figure.subplots(1, len(titles), squeeze=False)[0]
    grid[0].set_ylabel("relative error" if rates.is_relative else "error")
    for curve in rates.curves:
        panel = titles.index(curve.title)
        _draw_curve(grid[panel], x, curve, labels.index(curve.label) if curve.label else panel)
    for axes, title in zip(grid, titles, strict=True):
        axes.set(xlabel=rates.axis, title=title)
        if x.max() < 30 * x.min():
            axes.set_xticks(x, [f"{value:.2g}" for value in x])
        axes.xaxis.set_minor_formatter(NullFormatter())
        axes.grid(alpha=0.3)
        if any(labels):
            # Lines that are not handed over are left out if their label starts with an underscore.
            axes.legend(axes.lines, [line.get_label() for line in axes.lines], fontsize="small")
    if path is not None:
        save(figure, path)
    return figure


def _drawable(label: str) -> str:
    """Keep the formulas between dollars, unless matplotlib cannot set them."""
    from matplotlib.mathtext import MathTextParser

    try:
        MathTextParser("path").parse(label)
    except ValueError:
        return label.replace("$", r"\$")
    return label


def _draw_curve(axes: Any, x: Floats, curve: ErrorCurve, style: int) -> None:
    """A curve on its own gets a slope triangle, and one among others its slope in the legend."""
    errors = curve.errors.clip(_LEAST_ERROR)
    color = f"C{style}"
    marker = _MARKERS[style % len(_MARKERS)] if curve.label else "o"
    label = f"{_drawable(curve.label)} ({curve.slope:.2f})"
    axes.loglog(x, errors, f"{marker}-", color=color, markersize=4, label=label)
    if curve.band is not None:
        axes.fill_between(x, *curve.band, color=color, alpha=0.25, linewidth=0)
    if curve.label or not np.isfinite(curve.slope):
        return
    left = x.min() * (x.max() / x.min()) ** 0.2
    right = left * (x.max() / x.min()) ** 0.3
    low = errors[x.argmin()]
    high = low * (right / left) ** curve.slope
    axes.fill([left, right, right], [low, low, high], fill=False, color="0.3", linewidth=0.8)
    middle = (right, np.sqrt(low * high))
    axes.annotate(f"{curve.slope:.2f}", middle, (4, 0), textcoords="offset points", va="center")
