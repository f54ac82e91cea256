"""Curves with their bands: functions of time, and fields in 1D."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from fracinv.arrays import Floats, Indices, Mask
from fracinv.plotting.scene import UNSEEN, Domain, dress

# The width and the height of a curve's axes, in inches.
CURVE_WIDTH = 4.4
CURVE_HEIGHT = 3.3
# A normal variable lies within this many deviations of its mean with a chance of 95%.
_BAND = 1.96
# The last cell of a logarithmic radius is at least this many times as long as the first.
_GRADED = 50


@dataclass(frozen=True)
class Curve:
    """Values at some times, perhaps with their standard deviations and the truth."""

    title: str
    times: Floats
    values: Floats
    spread: Floats | None
    truth: Floats | None = None
    unit: str = ""


@dataclass(frozen=True)
class Abscissa:
    """The horizontal axis. Its `limits` are by default those of what is drawn."""

    name: str
    unit: str = ""
    limits: Floats | None = None
    is_logarithmic: bool = False
    is_count: bool = False

    @classmethod
    def along(cls, domain: Domain) -> "Abscissa":
        """A radius is logarithmic if its cells grow by decades."""
        x = np.unique(domain.points[domain.shown_cells, 0])
        is_graded = domain.letters == "r" and _GRADED * (x[1] - x[0]) < x[-1] - x[-2]
        return cls(domain.letters, domain.unit, domain.window[0], bool(is_graded))

    def scale(self, axes: Any, x: Floats) -> None:
        """Set the scale and the limits, for some ascending values that are drawn."""
        if self.is_logarithmic and np.nanmin(x) > 0:
            axes.set_xscale("log")
        elif self.is_logarithmic:
            first_decade = 10 ** np.floor(np.log10(x[x > 0].min()))
            axes.set_xscale("symlog", linthresh=first_decade, linscale=0.7)
            axes.set_xlim(-0.2 * first_decade, 1.3 * np.nanmax(x))
        if self.limits is not None:
            is_positive = self.limits[0] > 0 or axes.get_xscale() != "log"
            axes.set_xlim(self.limits[0] if is_positive else None, self.limits[1])


def draw_curves(figure: Any, curves: Sequence[Curve], abscissa: Abscissa) -> list[Any]:
    """Fill a figure, or a part of one, with the curves side by side, and return their axes."""
    row = figure.subplots(1, len(curves), squeeze=False)[0]
    for axes, curve in zip(row, curves, strict=True):
        # What lies beyond the limits is left out, so that it does not decide the vertical scale.
        part = _reaching(curve.times, abscissa.limits)
        x = curve.times[part]
        axes.plot(x, curve.values[part], label="recovered")
        if curve.spread is not None:
            band = ((curve.values + side * _BAND * curve.spread)[part] for side in (-1, 1))
            axes.fill_between(x, *band, alpha=0.25, linewidth=0, label="95% band")
        if curve.truth is not None:
            axes.plot(x, curve.truth[part], "k--", linewidth=1, label="true")
        if curve.spread is not None or curve.truth is not None:
            axes.legend(edgecolor="none")
        abscissa.scale(axes, x)
        axes.set_title(curve.title, parse_math=False)
        axes.grid(alpha=0.3)
        dress(axes.xaxis, abscissa.name, abscissa.unit)
        dress(axes.yaxis, "", curve.unit)
    return list(row)


def _reaching(x: Floats, limits: Floats | None) -> slice:
    """Return the part of ascending values that covers the limits."""
    if limits is None:
        return slice(None)
    first = np.flatnonzero(x <= limits[0]).max(initial=0)
    return slice(first, np.flatnonzero(x >= limits[1]).min(initial=len(x)) + 1)


def walk(domain: Domain) -> Indices:
    """Return a 1D mesh's vertices from left to right, with -1 wherever two cells do not meet."""
    x = domain.points[:, 0]
    ends = np.take_along_axis(domain.cells, np.argsort(x[domain.cells], axis=1), axis=1)
    ends = ends[np.argsort(x[ends[:, 0]])]
    breaks = 2 * np.flatnonzero(ends[1:, 0] != ends[:-1, 1]) + 2
    path = np.insert(ends.ravel(), breaks, -1)
    return np.asarray(path[np.diff(path, prepend=-1) != 0])


def along(path: Indices, values: Floats) -> Floats:
    """Return values on a `walk`, with NaN to lift the pen."""
    return np.where(path < 0, np.nan, values[..., path])


def hatch_intervals(axes: Any, domain: Domain, unseen: Mask) -> None:
    """Mark the cells of a 1D mesh that have no seen vertex."""
    if unseen[domain.shown_cells].all(axis=1).any():
        path = walk(domain)
        x = along(path, domain.points[:, 0])
        heights = axes.get_xaxis_transform()
        axes.fill_between(x, 0, 1, unseen[path], transform=heights, gid="not seen", **UNSEEN)
