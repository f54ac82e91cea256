"""Gathers the arrays that the pictures of a result show, in the caller's units."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any, Protocol

import numpy as np

from fracinv.arrays import Floats, Indices, Mask, chunks
from fracinv.forward.model import ForwardModel
from fracinv.measurements.data import Snapshots
from fracinv.plotting.fields import Panel, curve_block, field_block
from fracinv.plotting.figures import Block
from fracinv.plotting.fits import MOST_NAMED, Fit, Traces, map_block, trace_block
from fracinv.plotting.frames import frames_of_nodes, frames_of_points
from fracinv.plotting.histories import Abscissa, Curve, along, walk
from fracinv.plotting.sheets import MOST_SENSORS
from fracinv.plotting.view import Unit
from fracinv.results.display import Display, sets_of
from fracinv.results.names import title_of
from fracinv.results.profiles import curves_of
from fracinv.results.saved.experiments import Posed
from fracinv.series import Series

# So many times are shown as maps, and so many as curves along the readings.
_MOST_MAPS = 4
_MOST_PROFILES = 6
# The fit is drawn through at least this many times.
_SMOOTH = 60
# Along a 1D mesh it is drawn through so many points of each cell.
_PER_CELL = 4
# An axis of time is logarithmic if it spans this ratio, and half of the times lie in this share.
_DECADES = 50
_CROWDED = 0.25
# The solution is held for so many values at once.
_MOST_VALUES = 20_000_000
_IN_A_LINE = 3
# A coefficient that is zero off its support is drawn so many decades below its least value.
_MOST_DECADES = 2


class Pictured(Protocol):
    """What the pictures need of a result, beside the fields that it holds by their names."""

    @property
    def model(self) -> ForwardModel: ...

    @property
    def data(self) -> Any: ...

    @property
    def profiles(self) -> Mapping[str, Series]: ...

    @property
    def experiments(self) -> tuple[Posed, ...]: ...

    def predict(self, times: Any, *, experiment: int = 0) -> Floats: ...


def _outliers_of(result: Pictured) -> tuple[Mask, ...]:
    """A solver that sets nothing aside has no outliers."""
    if (masks := getattr(result, "outliers", None)) is not None:
        return sets_of(masks)
    return tuple(np.zeros(data.values.shape, bool) for data in sets_of(result.data))


def _panel(display: Display, title: str, unit: Unit, *members: Floats | None) -> Panel:
    at_vertices = display.at_vertices
    shown: list[Any] = [None if each is None else unit.of(at_vertices @ each) for each in members]
    return replace(Panel(title, *shown), unit=unit.name)


def _converted(curve: Curve, time: Unit, unit: Unit) -> Curve:
    members = (unit.of(curve.values), unit.of(curve.spread), unit.of(curve.truth))
    return Curve(curve.title, time.of(curve.times), *members, unit.name)


def unknown_blocks(
    result: Pictured,
    display: Display,
    spreads: Mapping[str, Floats | None],
    logarithms: Mapping[str, tuple[Floats, Floats]],
    truth: Mapping[str, Any],
) -> list[Block]:
    """Return the fields that `spreads` names and the coefficients, and below them any profiles."""
    view = display.view
    panels = []
    for name, spread in spreads.items():
        unit = view.unit(name, "value") if name == "initial" else view.unit(name)
        exact = result.model.space.interpolate(truth[name]) if name in truth else None
        panels.append(_panel(display, title_of(name), unit, getattr(result, name), spread, exact))
    for name, (logs, spread) in logarithms.items():
        unit = view.unit(name)
        exact = (
            np.log10(unit.of(result.model.space.interpolate(truth[name])))
            if name in truth
            else None
        )
        decades = logs / np.log(10) + np.log10(unit.factor)
        decades = decades.clip(decades[spread > 0].min() - _MOST_DECADES)
        label = Unit(f"log₁₀ {unit.name}".strip())
        panels.append(_panel(display, name, label, decades, spread / np.log(10), exact))
    blocks = []
    if panels:
        blocks.append(field_block(display.domain, panels, display.marks(_outliers_of(result))))
    if result.profiles:
        time = view.unit("time")
        named = zip(result.profiles, curves_of(result.profiles, truth), strict=True)
        curves = [_converted(curve, time, view.unit(name)) for name, curve in named]
        blocks.append(curve_block(curves, Abscissa("t", time.name, time.of(view.period))))
    return blocks


def solution_block(result: Pictured, display: Display) -> Block:
    """Return the solution at the last time of the data."""
    time = max(data.times[-1] for data in display.sets)
    title = f"solution at {display.view.moment(time)}"
    panel = _panel(display, title, display.view.unit("value"), result.predict(time))
    return field_block(display.domain, [panel], display.marks(_outliers_of(result)))


def fit_blocks(result: Pictured, display: Display) -> list[Block]:
    """Return a block for each data set that has readings in the window and the period.

    No axis of time holds the steady state, so that has a block of its own.
    """
    blocks = []
    for index, (rows, columns) in display.selections().items():
        comparison = _Comparison(result, display, index)
        is_final = np.isinf(display.sets[index].times[rows])
        parts = [rows[~is_final], rows[is_final]]
        blocks += [comparison.block(part, columns) for part in parts if len(part)]
    if estimates := _estimates_of(result):
        blocks[0] = replace(blocks[0], title=f"{estimates}\n{blocks[0].title}")
    return blocks


def _estimates_of(result: Any) -> str:
    """Spell a calibration's parameters, a few to a line."""
    texts = [
        f"{name} = {value:.4g} ± {result.parameter_std[name]:.2g}"
        for name, value in getattr(result, "parameters", {}).items()
    ]
    return "\n".join(",   ".join(texts[part]) for part in chunks(len(texts), _IN_A_LINE))


class _Comparison:
    """One data set beside the result's predictions of it."""

    def __init__(self, result: Pictured, display: Display, index: int) -> None:
        self._result = result
        self._view = display.view
        self._domain = display.domain
        self._nodes = display.nodes
        self._data = display.sets[index]
        self._outliers = _outliers_of(result)[index]
        counts = [each.n_sets for each in result.experiments]
        number = int(np.repeat(np.arange(len(counts)), counts)[index])
        self._predict = partial(result.predict, experiment=number)
        self._observation = self._data.observation(result.experiments[number].model.space)
        self._places = display.places(self._data)
        is_alone = len(display.sets) == 1
        # Among several data sets, readings without places may be of another quantity.
        is_solution = is_alone or self._places is not None
        self._unit = self._view.unit(index, "value") if is_solution else self._view.unit(index)
        self._title = ("" if is_alone else f"data set {index}: ") + self._data.description()
        if len(counts) > 1:
            own = self._title if counts[number] > 1 else self._data.description()
            self._title = f"experiment {number}, {own}"

    def block(self, rows: Indices, columns: Indices) -> Block:
        """Show few readings over time, and many at a few of their times."""
        is_few = len(columns) <= MOST_NAMED and len(rows) > 1
        is_long = len(columns) <= MOST_SENSORS and len(rows) > _MOST_MAPS
        if (is_few or is_long) and not isinstance(self._data, Snapshots):
            return trace_block(self._over_time(rows, columns), self._title)
        has_maps = self._places is not None and self._domain.dim > 1
        chosen = _spread_over(rows, _MOST_MAPS if has_maps else _MOST_PROFILES)
        title = self._title + f", at {len(chosen)} of {len(rows)} times" * (len(chosen) < len(rows))
        times = self._data.times[chosen]
        names = [self._view.moment(time) for time in times]
        solution = self._predict(times)
        fit = self._fit(chosen, self._unit.of(self._observation(solution)))
        if self._places is None:
            fit = fit[:, columns]
            numbers = columns.astype(float)
            abscissa = Abscissa("reading", is_count=True)
            traces = Traces(numbers, fit, numbers, fit.model, names, abscissa, self._unit.name)
            return trace_block(traces, title)
        if not has_maps:
            x = self._places[columns, 0]
            return trace_block(self._along_mesh(x, fit[:, columns], solution, names), title)
        if isinstance(self._data, Snapshots):
            frames = frames_of_nodes(self._domain, names, fit, self._places, self._nodes)
        else:
            frames = frames_of_points(self._domain, names, fit, self._places)
        return map_block(self._domain, frames, self._unit.name, title)

    def _fit(self, rows: Indices, model: Floats) -> Fit:
        return Fit(self._unit.of(self._data.values[rows]), model, self._outliers[rows])

    def _predicted(self, times: Floats) -> Floats:
        at_once = max(1, _MOST_VALUES // self._result.model.space.n_dofs)
        parts = (self._predict(times[part]) for part in chunks(len(times), at_once))
        return self._unit.of(np.vstack([self._observation(part) for part in parts]))

    def _over_time(self, rows: Indices, columns: Indices) -> Traces:
        times = self._data.times[rows]
        positive = times[times > 0]
        finer = times
        if len(times) < _SMOOTH:
            even = np.linspace(times[0], times[-1], _SMOOTH)
            early = np.geomspace(positive[0], times[-1], _SMOOTH)
            finer = np.union1d(times, [even[1:-1], early[1:-1]])
        lines = self._predicted(finer)
        fit = self._fit(rows, lines[np.searchsorted(finer, times)])[:, columns].transposed()
        names = [self._name(column) for column in columns]
        time = self._view.unit("time")
        abscissa = Abscissa("t", time.name, is_logarithmic=_is_logarithmic(positive))
        curves = lines[:, columns].T
        return Traces(time.of(times), fit, time.of(finer), curves, names, abscissa, self._unit.name)

    def _name(self, column: int) -> str:
        names = getattr(self._data, "names", None)
        name = str(names[column] if names else column)
        kind = "reading" if self._places is None else "sensor"
        return f"{kind} {name}" if name.isdecimal() else name

    def _along_mesh(self, x: Floats, fit: Fit, solution: Floats, names: list[str]) -> Traces:
        domain = self._domain
        path = walk(domain)
        path = path[np.isin(path, domain.shown_cells) | (path < 0)]
        # The line follows the elements between the vertices, and ends with the window.
        steps = np.arange(_PER_CELL * (len(path) - 1) + 1) / _PER_CELL
        line_x = np.interp(steps, np.arange(len(path)), along(path, domain.points[:, 0]))
        line_x = line_x.clip(*domain.window[0])
        on_mesh = np.isfinite(line_x)
        points = line_x[on_mesh] / self._view.unit("length").factor
        lines = np.full((len(solution), len(line_x)), np.nan)
        lines[:, on_mesh] = self._unit.of(self._result.model.space.evaluate(solution, points))
        abscissa = Abscissa.along(domain)
        traces = Traces(x, fit, line_x, lines, names, abscissa, self._unit.name)
        if not isinstance(self._data, Snapshots):
            return traces
        unseen = np.isnan(self._data.values[:, self._nodes]).all(axis=0)
        return replace(traces, unseen=(domain, np.asarray(unseen)))


def _is_logarithmic(times: Floats) -> bool:
    return bool(0 < _DECADES * times[0] <= times[-1] and np.median(times) < _CROWDED * times[-1])


def _spread_over(rows: Indices, most: int) -> Indices:
    """Return at most so many rows, evenly spaced from the first to the last."""
    return np.take(rows, np.linspace(0, len(rows) - 1, min(most, len(rows))).round().astype(int))
