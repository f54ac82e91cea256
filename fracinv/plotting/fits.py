"""Data beside their fit, with the residuals: as curves, or as maps."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from fracinv.arrays import Floats, Indices, Mask
from fracinv.plotting import maps
from fracinv.plotting.figures import Block
from fracinv.plotting.histories import CURVE_HEIGHT, Abscissa, hatch_intervals
from fracinv.plotting.maps import Colours
from fracinv.plotting.scene import Domain, dress, mark, with_unit
from fracinv.plotting.sheets import Sheet

# So many curves have colours that a legend can tell apart.
MOST_NAMED = 10
# Among more, so many with the largest residuals get a colour, and the others are grey.
_WORST = 5
# An outlier beyond the scale stands this share of it inside the edge.
_EDGE = 0.03
# The width of a block of curves, in inches.
_WIDTH = 11.0
# The diameter of a reading's dot in points, where there are few, and where there are many.
_DOTS = (4.5, 2.5)
_MANY_DOTS = 1500
# So many dots of one curve merge into a band, on which only a black line shows.
_DENSE = 100
# A legend cuts a name after so many characters.
_LONGEST_NAME = 24


@dataclass(frozen=True)
class Fit:
    """Data, the model's values there, and a mask of the outliers, all of one shape.

    The data are NaN where nothing was read.
    """

    data: Floats
    model: Floats
    outliers: Mask

    def __getitem__(self, index: Any) -> "Fit":
        return Fit(self.data[index], self.model[index], self.outliers[index])

    def transposed(self) -> "Fit":
        return Fit(self.data.T, self.model.T, self.outliers.T)

    @property
    def kept(self) -> Floats:
        """The data without the outliers, which would spoil every scale."""
        return np.where(self.outliers, np.nan, self.data)

    def residual_title(self, unit: str) -> str:
        residuals = self.kept - self.model
        if np.isnan(residuals).all():
            return "data − fit"
        size = np.sqrt(np.nanmean(residuals**2))
        return f"data − fit, rms {with_unit(f'{size:.2g}', unit)}"


@dataclass(frozen=True)
class Traces:
    """A ``(curve, x)`` `fit`, and the model's ``(curve, line_x)`` `lines` on a finer grid."""

    x: Floats
    fit: Fit
    line_x: Floats
    lines: Floats
    names: Sequence[str]
    abscissa: Abscissa
    unit: str
    unseen: tuple[Domain, Mask] | None = None


@dataclass(frozen=True)
class Frame:
    """The `fit` of one time, at some `places`, on one sheet."""

    title: str
    sheet: Sheet
    fit: Fit
    places: Floats


def trace_block(traces: Traces, title: str) -> Block:
    return Block(_WIDTH, CURVE_HEIGHT + 0.3, partial(_draw_traces, traces), title)


def _named_curves(fit: Fit) -> Indices:
    """Return all curves if a legend can hold them, or else those that fit worst."""
    if len(fit.data) <= MOST_NAMED:
        return np.arange(len(fit.data))
    residuals = fit.kept - fit.model
    mean_squares = np.nansum(residuals**2, axis=1) / np.isfinite(residuals).sum(axis=1).clip(min=1)
    return np.argsort(-mean_squares)[:_WORST]


def _draw_traces(traces: Traces, figure: Any) -> None:
    left, right = figure.subplots(1, 2)
    fit = traces.fit
    kept = fit.kept
    is_crowded = bool(np.isfinite(kept).sum() > _MANY_DOTS)
    dots = {"marker": "o", "ms": _DOTS[is_crowded], "mew": 0, "alpha": 0.7, "linestyle": ""}
    pen: dict[str, Any] = {"linewidth": 1.2, "marker": "_" * (len(traces.line_x) == 1)}
    ink = {"color": "black"} if np.isfinite(kept).sum(axis=1).max() > _DENSE else {}
    named = _named_curves(fit).tolist()
    for k in range(len(kept)):
        tone = {"color": f"C{named.index(k)}"} if k in named else {"color": "0.72", "zorder": 1.9}
        readings = dots | tone | {"rasterized": is_crowded}
        left.plot(traces.x, kept[k], gid="data", **readings)
        left.plot(traces.line_x, traces.lines[k], gid="fit", **pen, **tone | ink)
        right.plot(traces.x, kept[k] - fit.model[k], gid="residual", **readings)
    right.axhline(0, color="black", linewidth=0.8)
    right.set_ylim(np.abs(right.get_ylim()).max() * np.array([-1, 1]))
    maps.entitle(left, "data (dots) and fit (lines)")
    maps.entitle(right, fit.residual_title(traces.unit))
    places = np.broadcast_to(traces.x, kept.shape)[fit.outliers]
    for axes, values in (left, fit.data), (right, fit.data - fit.model):
        _dress_traces(axes, traces)
        low, high = axes.get_ylim()
        heights = values[fit.outliers].clip(low + _EDGE * (high - low), high - _EDGE * (high - low))
        mark(axes, np.column_stack([places, heights]), "outlier")
    heading = "largest residuals" if len(named) < len(kept) else None
    _name_curves(right, [traces.names[k] for k in named], heading)


def _name_curves(axes: Any, names: Sequence[str], heading: str | None) -> None:
    from matplotlib.lines import Line2D

    handles = [Line2D([], [], color=f"C{k}") for k in range(len(names))]
    placing = {"loc": "center left", "bbox_to_anchor": (1, 0.5), "frameon": False}
    legend = axes.legend(handles, [" "] * len(names), title=heading, fontsize=9, **placing)
    # matplotlib would drop a name that starts with an underscore, and parse a dollar sign.
    for text, name in zip(legend.get_texts(), names, strict=True):
        text.set(text=name[:_LONGEST_NAME] + "…" * (len(name) > _LONGEST_NAME), parse_math=False)


def _dress_traces(axes: Any, traces: Traces) -> None:
    abscissa = traces.abscissa
    abscissa.scale(axes, traces.line_x)
    if traces.unseen is not None:
        hatch_intervals(axes, *traces.unseen)
    axes.grid(alpha=0.3)
    dress(axes.xaxis, abscissa.name, abscissa.unit, whole=abscissa.is_count)
    dress(axes.yaxis, "", traces.unit)


def map_block(domain: Domain, frames: Sequence[Frame], unit: str, title: str) -> Block:
    """Return a row for each frame: the data, the fit in the same colours, and the residuals."""
    width, height = maps.map_size(*(frame.sheet for frame in frames))
    return Block(
        3 * width, len(frames) * height, partial(_draw_frames, domain, frames, unit), title
    )


def _draw_frames(domain: Domain, frames: Sequence[Frame], unit: str, figure: Any) -> None:
    for row, frame in zip(figure.subplots(len(frames), 3, squeeze=False), frames, strict=True):
        fit = frame.fit
        sheet = frame.sheet
        # The views of one time share their colours.
        views = [other.sheet for other in frames if other.title == frame.title]
        shared = Colours.of(*(view.shown(own) for view in views for own in (fit.kept, fit.model)))
        residuals = np.concatenate([view.shown(fit.kept - fit.model) for view in views])
        residual_title = fit[domain.holds(frame.places)].residual_title(unit)
        images = [
            ((f"data at {frame.title}", sheet.caption), fit.data, shared),
            (("fit",), fit.model, shared),
            ((residual_title,), fit.data - fit.model, Colours.around_zero(residuals)),
        ]
        has_holes = len(sheet.triangles) and np.isnan(sheet.sampling @ fit.data).any()
        is_shown = np.asarray(abs(sheet.sampling).sum(axis=0)).ravel() > 0
        outliers = frame.places[fit.outliers & (is_shown | (sheet.slab is not None))]
        for axes, (title, values, colours) in zip(row, images, strict=True):
            if sheet.is_partial or has_holes:
                maps.hatch(axes, sheet.ground, above=False)
            maps.paint(axes, sheet, values, colours, domain.unit)
            maps.add_colour_bar(axes, colours, unit)
            maps.entitle(axes, *title)
            if values is not fit.model:
                maps.mark_places(axes, sheet, outliers, "outlier")
