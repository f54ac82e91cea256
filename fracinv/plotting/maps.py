"""Values in colour on a `Sheet`, with their marks and colour bars."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from fracinv.arrays import Floats, Indices
from fracinv.plotting.scene import UNSEEN, Marks, dress, mark, within
from fracinv.plotting.sheets import MOST_SENSORS, Sheet, signed_areas

# A map is true to scale while its height over its width is in this range, and stretched beyond.
_SHAPES = (0.3, 2.5)
# In inches: the longest sides of a map, and what its labels and colour bar take beside them.
_LARGEST = (2.9, 2.6)
_MARGINS = (1.8, 0.95)
# A field has both signs if each reaches this share of the other.
_BOTH_SIGNS = 0.25
# Values that differ by less than this share of their size differ by rounding.
_ROUNDING = 1e-12
# A triangle is unseen from this mean share on, which one seen corner of three prevents.
_UNSEEN_SHARE = 0.75
# A title of more characters would be wider than its map.
_LONGEST_LINE = 34
# More triangles than this are smaller than a pixel, and are merged on a grid with so many squares
# a side. It reaches this many widths beyond the map.
_MOST_TRIANGLES = 150_000
_SQUARES = 200
_BEYOND = 1e4
# A cut is filled with this many shades.
_SHADES = 100
# The area of a dot in square points, and of all dots together.
_DOT = 45
_ALL_DOTS = 14_000


@dataclass(frozen=True)
class Colours:
    """A colour map, and the values at its ends."""

    name: str
    low: float
    high: float

    @classmethod
    def of(cls, *fields: Floats) -> "Colours":
        """Suit the numbers in some fields. Both signs get a map that is white at zero."""
        values = np.concatenate(fields)
        values = values[np.isfinite(values)]
        low = float(values.min()) if len(values) else 0.0
        high = float(values.max(initial=low))
        largest = float(max(-low, high))
        if min(-low, high) > _BOTH_SIGNS * largest:
            return cls("RdBu_r", -largest, largest)
        if high - low <= _ROUNDING * largest:
            return cls("viridis", low - (largest or 1) / 10, high + (largest or 1) / 10)
        return cls("viridis", low, high)

    @classmethod
    def around_zero(cls, values: Floats) -> "Colours":
        largest = np.nanmax(np.abs(values), initial=0) or 1.0
        return cls("RdBu_r", -largest, largest)

    @classmethod
    def from_zero(cls, values: Floats) -> "Colours":
        return cls("magma", 0, float(np.nanmax(values, initial=0)) or 1.0)

    def scale(self) -> Any:
        from matplotlib.cm import ScalarMappable
        from matplotlib.colors import Normalize

        return ScalarMappable(Normalize(self.low, self.high), self.name)


def _shape(sheet: Sheet) -> float:
    width, height = np.ptp(sheet.limits, axis=1)
    return float(np.clip(height / width, *_SHAPES))


def map_size(*sheets: Sheet) -> tuple[float, float]:
    """Return the width and the height, in inches, that each of the maps fits into."""
    shapes = np.array([_shape(sheet) for sheet in sheets])
    widths = np.minimum(_LARGEST[0], _LARGEST[1] / shapes)
    return max(widths.max(), 1.6) + _MARGINS[0], (widths * shapes).max() + _MARGINS[1]


def paint(axes: Any, sheet: Sheet, values: Floats, colours: Colours, unit: str) -> None:
    """Colour the triangles whose corners all have a value, and put a dot on each other value.

    `unit` is that of length.
    """
    from matplotlib.collections import LineCollection

    sampled = sheet.sampling @ values.clip(colours.low, colours.high)
    is_given = np.isfinite(sampled)
    triangles = sheet.triangles[is_given[sheet.triangles].all(axis=1)]
    scale = colours.scale()
    style = {"cmap": scale.cmap, "norm": scale.norm}
    if len(triangles):
        _fill(axes, sheet, triangles, np.where(is_given, sampled, colours.low), style)
    loose = is_given & within(sheet.points, sheet.limits)
    count = loose.sum()
    loose[triangles] = False
    if loose.any() and sheet.slab is None:
        area = min(_DOT, _ALL_DOTS / count)
        rims = {"edgecolors": "0.3", "linewidths": 0.4 * (count <= MOST_SENSORS)}
        placing = {"zorder": 3, "clip_on": False, "in_layout": False, "rasterized": area < _DOT}
        axes.scatter(*sheet.points[loose].T, area, sampled[loose], **style, **rims, **placing)
    # One line with a gap after each edge is made far faster than a line for each.
    edges = np.pad(sheet.outline, [(0, 0), (0, 1), (0, 0)], constant_values=np.nan).reshape(-1, 2)
    axes.add_collection(LineCollection([edges], colors="0.25", linewidths=0.6), autolim=False)
    axes.set(xlim=sheet.limits[0], ylim=sheet.limits[1], box_aspect=_shape(sheet))
    if sheet.letters:
        dress(axes.xaxis, sheet.letters[0], unit)
        dress(axes.yaxis, sheet.letters[1], unit)
    else:
        axes.set_axis_off()


def _thinned(sheet: Sheet, triangles: Indices) -> Indices:
    """Merge the corners within each square of a fine grid, and keep the triangles that remain."""
    places = (sheet.points - sheet.limits[:, 0]) / np.ptp(sheet.limits, axis=1)
    squares = np.floor(_SQUARES * places.clip(-_BEYOND, _BEYOND)) @ [1, 4 * _BEYOND * _SQUARES]
    used = np.flatnonzero(np.bincount(triangles.ravel()))
    _, first, members = np.unique(squares[used], return_index=True, return_inverse=True)
    merged = np.zeros(len(places), int)
    merged[used] = used[first[members]]
    corners = merged[triangles]
    a, b, c = corners.T
    return np.asarray(corners[(a != b) & (b != c) & (c != a)])


def _fill(
    axes: Any, sheet: Sheet, triangles: Indices, values: Floats, style: dict[str, Any]
) -> None:
    if sheet.slab is None:
        if len(triangles) > _MOST_TRIANGLES:
            triangles = _thinned(sheet, triangles)
        filled = axes.tripcolor(*sheet.points.T, triangles, values, shading="gouraud", **style)
        filled.set_rasterized(True)
    else:
        # A cut is full of slivers, from which smooth shading would draw streaks.
        levels = style["norm"].inverse(np.linspace(-0.01, 1.01, _SHADES))
        filled = axes.tricontourf(*sheet.points.T, triangles, values, levels, **style)
    filled.set_in_layout(False)


def add_colour_bar(axes: Any, colours: Colours, unit: str) -> None:
    """Put a bar of the map's own height to its right."""
    width = 0.05 * max(1.0, axes.get_box_aspect())
    bar = axes.figure.colorbar(colours.scale(), cax=axes.inset_axes([1 + width, 0, width, 1]))
    dress(bar.ax.yaxis, "", unit)


def hatch(axes: Any, corners: Floats, *, above: bool) -> None:
    """Mark ``(triangle, 3, 2)`` corners as not seen, above the colours or beneath them."""
    from matplotlib.patches import PathPatch
    from matplotlib.path import Path

    if not len(corners):
        return
    # Triangles that overlap would cancel each other if they ran in opposite senses.
    is_clockwise = signed_areas(corners) < 0
    corners = np.where(is_clockwise[:, None, None], corners[:, ::-1], corners)
    path = Path.make_compound_path_from_polys(corners)
    patch = PathPatch(path, gid="not seen", zorder=1.5 if above else 0.5, rasterized=True, **UNSEEN)
    patch.set_in_layout(False)
    axes.add_artist(patch)


def add_marks(axes: Any, sheet: Sheet, marks: Marks) -> None:
    """Mark the sensors, the outliers and the unseen part on a map of the whole field."""
    share = sheet.sampling @ marks.unseen.astype(float)
    # A corner of a cut may lie between a seen vertex and an unseen one.
    is_unseen = share[sheet.triangles].mean(axis=1) > _UNSEEN_SHARE
    hatch(axes, sheet.points[sheet.triangles[is_unseen]], above=True)
    mark_places(axes, sheet, marks.sensors, "sensor")
    mark_places(axes, sheet, marks.outliers, "outlier")


def mark_places(axes: Any, sheet: Sheet, places: Floats, kind: str) -> None:
    """Mark ``(k, dim)`` places. Those that lie off a cut are faint."""
    places = places[within(places @ sheet.axes.T, sheet.limits)]
    is_off = np.zeros(len(places), bool)
    if sheet.slab is not None:
        axis, level, thickness = sheet.slab
        is_off = np.abs(places[:, axis] - level) > thickness / 2
    mark(axes, places[is_off] @ sheet.axes.T, kind, alpha=0.35)
    mark(axes, places[~is_off] @ sheet.axes.T, kind)


def entitle(axes: Any, *parts: str) -> None:
    """Join the parts of a title, on two lines if it is long."""
    text = ", ".join(filter(None, parts))
    if len(text) > _LONGEST_LINE:
        text = text.replace(", ", "\n", 1)
    axes.set_title(text, parse_math=False, size=10)
