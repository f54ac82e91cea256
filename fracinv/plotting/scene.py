"""What all the parts of a picture share: the domain, the marks on it, and the window."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from fracinv.arrays import Floats, Indices, Mask

_SENSOR: dict[str, Any] = {"marker": "^", "ms": 5, "mfc": "white", "mec": "black", "mew": 0.7}
_OUTLIER: dict[str, Any] = {"marker": "o", "ms": 8, "mfc": "none", "mec": "magenta", "mew": 1.4}
UNSEEN: dict[str, Any] = {
    "facecolor": "none",
    "edgecolor": "0.6",
    "hatch": "///",
    "hatch_linewidth": 0.5,
    "linewidth": 0,
}


@dataclass(frozen=True)
class Domain:
    """A mesh with its outer `facets` and their outward `normals`, and how to show it.

    `window` is ``(dim, 2)``, `letters` name the axes, and `unit` is that of length.
    """

    points: Floats
    cells: Indices
    facets: Indices
    normals: Floats
    window: Floats
    letters: str
    unit: str

    @property
    def dim(self) -> int:
        return int(self.points.shape[1])

    def holds(self, places: Floats) -> Mask:
        """Mark the ``(k, dim)`` places that lie in the window."""
        return within(places, self.window)

    @cached_property
    def shown_cells(self) -> Indices:
        """The cells whose boxes reach into the window."""
        low, high = self.window.T
        if ((self.points >= low) & (self.points <= high)).all():
            return self.cells
        corners = self.points[self.cells]
        reach = (corners.max(axis=1) > low) & (corners.min(axis=1) < high)
        return np.asarray(self.cells[reach.all(axis=1)])


@dataclass(frozen=True)
class Marks:
    """The ``(k, dim)`` places of sensors and of outliers, and a mask of the unseen vertices."""

    sensors: Floats
    outliers: Floats
    unseen: Mask


def within(places: Floats, window: Floats) -> Mask:
    """Mark the ``(k, dim)`` places in a ``(dim, 2)`` box, or a hair outside it."""
    low, high = window.T
    hair = 1e-6 * (high - low)
    return np.asarray(((places >= low - hair) & (places <= high + hair)).all(axis=1))


def with_unit(number: str, unit: str) -> str:
    return f"{number} {unit}".rstrip()


def dress(axis: Any, name: str, unit: str, *, whole: bool = False) -> None:
    """Give an axis its ticks and its label."""
    from matplotlib.ticker import MaxNLocator, NullFormatter

    axis.set_label_text(f"{name} ({unit})" if name and unit else name or unit, parse_math=False)
    if axis.get_scale() != "linear":
        axis.set_minor_formatter(NullFormatter())
        return
    # matplotlib counts on labels of four digits, and ours may have six.
    axis.axes.apply_aspect()
    steps: Any = max(axis.get_tick_space() // 2, 2) if axis.axis_name == "x" else "auto"
    locator = MaxNLocator(steps, steps=[1, 2, 5, 10], integer=whole, min_n_ticks=1)
    axis.set_major_locator(locator)
    axis.axes.ticklabel_format(axis=axis.axis_name, scilimits=(-3, 5))


def add_legend(figure: Any) -> None:
    """Explain, below a figure or a part of one, the marks that its axes hold."""
    artists = [artist for axes in figure.axes for artist in axes.get_children()]
    # The last of a kind stands for it, and should not be a faint one.
    artists.sort(key=lambda artist: artist.get_alpha() is None)
    drawn = {artist.get_gid(): artist for artist in artists}
    if names := [name for name in ("sensor", "outlier", "not seen") if name in drawn]:
        handles = [drawn[name] for name in names]
        figure.legend(handles, names, loc="outside lower center", ncols=3, frameon=False)


def mark(axes: Any, places: Floats, kind: str, **changes: Any) -> None:
    """Put the mark of a ``"sensor"`` or an ``"outlier"`` at ``(k, 2)`` places."""
    if len(places):
        style = (_SENSOR if kind == "sensor" else _OUTLIER) | changes
        options = {"scalex": False, "scaley": False, "clip_on": False, "in_layout": False}
        axes.plot(*places.T, linestyle="", gid=kind, zorder=5, **options, **style)
