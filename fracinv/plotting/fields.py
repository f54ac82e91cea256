"""Fields on a mesh: curves in 1D, colour in 2D, and three slices in 3D."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from fracinv.arrays import Floats, Indices
from fracinv.plotting.figures import new_figure
from fracinv.plotting.histories import CURVE_HEIGHT, CURVE_WIDTH, Curve, draw_curves
from fracinv.plotting.slices import cut

# From a width and a height to the figure, or the part of one, that the fields fill.
_Canvas = Callable[[float, float], Any]


class Simplices(Protocol):
    @property
    def points(self) -> Floats: ...

    @property
    def cells(self) -> Indices: ...


@dataclass(frozen=True)
class Panel:
    """A field, perhaps with its standard deviation and the truth. Vertices come first in each."""

    title: str
    values: Floats
    spread: Floats | None = None
    truth: Floats | None = None


@dataclass(frozen=True)
class _Image:
    title: str
    values: Floats
    colours: dict[str, Any]


def draw_fields(
    mesh: Simplices, panels: list[Panel], curves: Sequence[Curve] = (), *, managed: bool
) -> Any:
    """Draw the fields, and below them any functions of time."""
    if not panels:
        figure = new_figure(CURVE_WIDTH * len(curves), CURVE_HEIGHT, managed=managed)
        draw_curves(figure, curves)
        return figure

    def canvas(width: float, height: float) -> Any:
        if not curves:
            return new_figure(width, height, managed=managed)
        width = max(width, CURVE_WIDTH * len(curves))
        whole = new_figure(width, height + CURVE_HEIGHT, managed=managed)
        above, below = whole.subfigures(2, height_ratios=[height, CURVE_HEIGHT])
        draw_curves(below, curves)
        return above

    return _fields(mesh, panels, canvas).figure


def _fields(mesh: Simplices, panels: list[Panel], canvas: _Canvas) -> Any:
    points = mesh.points
    cells = mesh.cells
    if points.shape[1] == 1:
        return _curves(points[:, 0], cells, panels, canvas)
    rows = [_images(panel, len(points)) for panel in panels]
    if points.shape[1] == 3:
        return _slices(
            points, cells, [i for row in rows for i in row if i.title != "error"], canvas
        )
    if all(len(row) == 1 for row in rows):
        rows = [[row[0] for row in rows]]
    columns = max(map(len, rows))
    (width, height) = np.ptp(points, axis=0)
    tall = 2.6 * np.clip(height / width, 0.3, 1.6) + 0.75
    figure = canvas(3.8 * columns, tall * len(rows))
    for number, row in enumerate(rows):
        for column, image in enumerate(row):
            axes = figure.add_subplot(len(rows), columns, number * columns + column + 1)
            figure.colorbar(
                _paint(axes, points, cells, image.values, image.colours, "xy"), shrink=0.9
            )
            axes.set_title(image.title, parse_math=False)
    return figure


def _colours(*fields: Floats) -> dict[str, Any]:
    low = min(f.min() for f in fields)
    high = max(f.max() for f in fields)
    if min(-low, high) > 0.25 * (largest := max(-low, high)):
        return {"cmap": "RdBu_r", "vmin": -largest, "vmax": largest}
    return {"cmap": "viridis", "vmin": low, "vmax": high}


def _images(panel: Panel, count: int) -> list[_Image]:
    values = panel.values[:count]
    if panel.truth is None:
        images = [_Image(panel.title, values, _colours(values))]
    else:
        truth = panel.truth[:count]
        shared = _colours(values, truth)
        error = values - truth
        images = [
            _Image(f"true {panel.title}", truth, shared),
            _Image(f"recovered {panel.title}", values, shared),
            _Image("error", error, _colours(error, -error)),
        ]
    if panel.spread is not None:
        images.append(
            _Image(
                "standard deviation",
                panel.spread[:count],
                {"cmap": "magma", "vmin": 0, "vmax": panel.spread.max()},
            )
        )
    return images


def _paint(
    axes: Any,
    points: Floats,
    triangles: Indices,
    values: Floats,
    colours: dict[str, Any],
    labels: str,
) -> Any:
    _label(axes, labels)
    painted = axes.tripcolor(
        *points.T, triangles, values, shading="gouraud", rasterized=True, **colours
    )
    painted.set_in_layout(False)
    return painted


def _label(axes: Any, labels: str) -> None:
    axes.set(xlabel=f"${labels[0]}$", ylabel=f"${labels[1]}$", aspect="equal")
    axes.margins(0)


def _curves(x: Floats, cells: Indices, panels: list[Panel], canvas: _Canvas) -> Any:
    # Walk the cells from left to right, and lift the pen wherever two do not meet.
    ends = np.take_along_axis(cells, np.argsort(x[cells], axis=1), axis=1)
    ends = ends[np.argsort(x[ends[:, 0]])]
    breaks = 2 * np.flatnonzero(ends[1:, 0] != ends[:-1, 1]) + 2

    def along(values: Floats) -> Floats:
        return np.insert(values[ends.ravel()], breaks, np.nan)

    figure = canvas(CURVE_WIDTH * len(panels), CURVE_HEIGHT)
    for axes, panel in zip(figure.subplots(1, len(panels), squeeze=False)[0], panels, strict=True):
        axes.plot(along(x), along(panel.values), label="recovered")
        if panel.spread is not None:
            band = (along(panel.values + side * 1.96 * panel.spread) for side in (-1, 1))
            axes.fill_between(along(x), *band, alpha=0.25, linewidth=0, label="95% band")
        if panel.truth is not None:
            axes.plot(along(x), along(panel.truth), "k--", linewidth=1, label="true")
        if panel.spread is not None or panel.truth is not None:
            axes.legend(frameon=False)
        axes.set_title(panel.title, parse_math=False)
        axes.set_xlabel("$x$")
        axes.grid(alpha=0.3)
    return figure


def _slices(points: Floats, cells: Indices, images: list[_Image], canvas: _Canvas) -> Any:
    from matplotlib.cm import ScalarMappable
    from matplotlib.colors import Normalize

    # The centre of a middling cell is inside the domain, which the centre of its box need not be.
    centres = points[cells].mean(axis=1)
    through = centres[np.linalg.norm(centres - np.median(centres, axis=0), axis=1).argmin()]
    cuts = [cut(points, cells, axis, level) for axis, level in enumerate(through)]
    figure = canvas(10.5, 2.9 * len(images))
    for row, image in zip(figure.subplots(len(images), 3, squeeze=False), images, strict=True):
        low = image.colours["vmin"]
        span = image.colours["vmax"] - image.colours["vmin"] or 1.0
        scale = ScalarMappable(Normalize(low, low + span), image.colours["cmap"])
        levels = low + span * np.linspace(-0.01, 1.01, 103)
        for axis, (axes, (ends, weights)) in enumerate(zip(row, cuts, strict=True)):
            corners = np.einsum("ce,cei->ic", weights, np.delete(points, axis, axis=1)[ends])
            values = (weights * image.values[ends]).sum(axis=1)
            triangles = np.arange(len(ends)).reshape(-1, 3)
            # A cut is full of slivers, from which smooth shading would draw streaks.
            filled = axes.tricontourf(
                *corners, triangles, values, levels, cmap=scale.cmap, norm=scale.norm
            )
            filled.set_in_layout(False)
            _label(axes, "xyz".replace("xyz"[axis], ""))
            axes.set_title(
                f"{image.title}, {'xyz'[axis]} = {through[axis]:.2g}", parse_math=False, fontsize=10
            )
        figure.colorbar(scale, ax=row, shrink=0.9)
    return figure
