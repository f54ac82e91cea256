"""Fields on a mesh: curves in 1D, colour in 2D, and three slices through the peak in 3D."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from fracinv.arrays import Floats
from fracinv.plotting import maps
from fracinv.plotting.figures import Block
from fracinv.plotting.histories import (
    CURVE_HEIGHT,
    CURVE_WIDTH,
    Abscissa,
    Curve,
    along,
    draw_curves,
    hatch_intervals,
    walk,
)
from fracinv.plotting.maps import Colours
from fracinv.plotting.scene import Domain, Marks, mark
from fracinv.plotting.sheets import Sheet, peak_of, plane, section


@dataclass(frozen=True)
class Panel:
    """A field at the vertices, perhaps with its standard deviation and the truth."""

    title: str
    values: Floats
    spread: Floats | None = None
    truth: Floats | None = None
    unit: str = ""


@dataclass(frozen=True)
class _Image:
    title: str
    values: Floats
    colours: Colours
    unit: str
    sheet: Sheet


def curve_block(curves: Sequence[Curve], abscissa: Abscissa) -> Block:
    """Return functions of time side by side."""
    draw = partial(draw_curves, curves=curves, abscissa=abscissa)
    return Block(CURVE_WIDTH * len(curves), CURVE_HEIGHT, draw)


def field_block(domain: Domain, panels: Sequence[Panel], marks: Marks) -> Block:
    """Return the fields, with the marks on each."""
    if domain.dim == 1:
        draw = partial(_draw_lines, domain, panels, marks)
        return Block(CURVE_WIDTH * len(panels), CURVE_HEIGHT, draw)
    rows = []
    for panel in panels:
        if domain.dim == 2:
            rows += [[row[0] for row in _images(panel, [plane(domain)])]]
        else:
            peak = peak_of(domain, panel.values)
            images = _images(panel, [section(domain, axis, *peak) for axis in range(3)])
            rows += [row for row in images if row[0].title != "error"]
    if all(len(row) == 1 for row in rows):
        rows = [[row[0] for row in rows]]
    width, height = maps.map_size(*(image.sheet for row in rows for image in row))
    draw = partial(_draw_maps, domain, rows, marks)
    return Block(width * max(map(len, rows)), height * len(rows), draw)


def _images(panel: Panel, sheets: list[Sheet]) -> list[list[_Image]]:
    """Return each thing that there is to show of a field, on each sheet."""

    def shown(values: Floats) -> Floats:
        return np.concatenate([sheet.shown(values) for sheet in sheets])

    if panel.truth is None:
        kinds = [(panel.title, panel.values, Colours.of(shown(panel.values)))]
    else:
        shared = Colours.of(shown(panel.values), shown(panel.truth))
        error = panel.values - panel.truth
        kinds = [
            (f"true {panel.title}", panel.truth, shared),
            (f"recovered {panel.title}", panel.values, shared),
            ("error", error, Colours.around_zero(shown(error))),
        ]
    if panel.spread is not None:
        kinds.append(("standard deviation", panel.spread, Colours.from_zero(shown(panel.spread))))
    return [[_Image(*kind, panel.unit, sheet) for sheet in sheets] for kind in kinds]


def _draw_maps(domain: Domain, rows: list[list[_Image]], marks: Marks, figure: Any) -> None:
    grid = figure.add_gridspec(len(rows), max(map(len, rows)))
    for number, row in enumerate(rows):
        for column, image in enumerate(row):
            axes = figure.add_subplot(grid[number, column])
            maps.paint(axes, image.sheet, image.values, image.colours, domain.unit)
            maps.add_marks(axes, image.sheet, marks)
            maps.entitle(axes, image.title, image.sheet.caption)
            if domain.dim == 2 or image is row[-1]:
                maps.add_colour_bar(axes, image.colours, image.unit)


def _draw_lines(domain: Domain, panels: Sequence[Panel], marks: Marks, figure: Any) -> None:
    path = walk(domain)
    x = along(path, domain.points[:, 0])
    curves = []
    for panel in panels:
        spread = None if panel.spread is None else along(path, panel.spread)
        truth = None if panel.truth is None else along(path, panel.truth)
        curves.append(Curve(panel.title, x, along(path, panel.values), spread, truth, panel.unit))
    abscissa = Abscissa.along(domain)
    for axes in draw_curves(figure, curves, abscissa):
        hatch_intervals(axes, domain, marks.unseen)
        for kind, places in ("sensor", marks.sensors), ("outlier", marks.outliers):
            on_axis = np.pad(places[domain.holds(places)], [(0, 0), (0, 1)])
            mark(axes, on_axis, kind, transform=axes.get_xaxis_transform())
