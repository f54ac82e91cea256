"""Errors on logarithmic axes, with triangles that show their slopes."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from fracinv.arrays import Floats, PathLike
from fracinv.plotting.figures import new_figure, save


@dataclass(frozen=True)
class Curve:
    """`band` holds the lower and the upper end of the spread."""

    title: str
    errors: Floats
    slope: float
    band: Floats | None = None


def draw_rates(
    x: Floats, curves: list[Curve], label: str, title: str, path: PathLike | None
) -> Any:
    from matplotlib.ticker import NullFormatter

    figure = new_figure(3.1 * len(curves) + 0.4, 3.4, managed=path is None)
    figure.suptitle(title, parse_math=False)
    grid = figure.subplots(1, len(curves), squeeze=False)[0]
    grid[0].set_ylabel("relative error")
    for number, (axes, curve) in enumerate(zip(grid, curves, strict=True)):
        errors = curve.errors.clip(1e-17)
        axes.loglog(x, errors, "o-", color=f"C{number}", markersize=4)
        if curve.band is not None:
            axes.fill_between(x, *curve.band, color=f"C{number}", alpha=0.25, linewidth=0)
        if np.isfinite(curve.slope):
            left = x.min() * (x.max() / x.min()) ** 0.2
            right = left * (x.max() / x.min()) ** 0.3
            low = errors[x.argmin()]
            high = low * (right / left) ** curve.slope
            axes.fill(
                [left, right, right], [low, low, high], fill=False, color="0.3", linewidth=0.8
            )
            middle = (right, np.sqrt(low * high))
            axes.annotate(
                f"{curve.slope:.2f}", middle, (4, 0), textcoords="offset points", va="center"
            )
        axes.set(xlabel=label, title=curve.title)
        if x.max() < 30 * x.min():
            axes.set_xticks(x, [f"{value:.2g}" for value in x])
        axes.xaxis.set_minor_formatter(NullFormatter())
        axes.grid(alpha=0.3)
    if path is not None:
        save(figure, path)
    return figure
