"""Gathers the arrays that the pictures of a result show, in the caller's units."""

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from fracinv.arrays import Floats, Indices, Mask, chunks
from fracinv.discretization.base import Discretization, physics_of
from fracinv.errors import FracinvError
from fracinv.inverse.histories.output import curves_of
from fracinv.inverse.unknowns import FIELDS, title_of
from fracinv.measurements.data import Measurements, SensorData, Snapshots
from fracinv.measurements.observation import Observation
from fracinv.plotting import sheets
from fracinv.plotting.fields import Panel, curve_block, field_block
from fracinv.plotting.figures import Block
from fracinv.plotting.fits import MOST_NAMED, Fit, Frame, Traces, map_block, trace_block
from fracinv.plotting.histories import Abscissa, along, walk
from fracinv.plotting.scene import Domain, Marks, with_unit
from fracinv.plotting.view import Unit, View

if TYPE_CHECKING:
    from fracinv.inverse.result import Reconstruction

# More sensors than this are the pixels of a camera.
_MOST_SENSORS = 200
# Up to this many times, more sensors than a legend can name are drawn time by time.
_MOST_MAPS = 4
_MOST_PROFILES = 6
# The fit is drawn through at least this many times.
_SMOOTH = 60
# An axis of time is logarithmic if it spans this ratio, and most times crowd into its start.
_DECADES = 50
_CROWDED = 0.25
# The solution is held for so many values at once.
_MOST_VALUES = 20_000_000
# A vertex is seen by pixels if it is within this many of their spacings of one.
_REACH = 1.5


def data_sets(result: "Reconstruction") -> list[tuple[Measurements, Mask]]:
    """Pair each data set of a result with the mask of its outliers."""
    data: Any = result.data
    outliers = getattr(result, "outliers", None)
    sets = data if isinstance(data, tuple) else (data,)
    if outliers is None:
        return [(each, np.zeros(each.values.shape, bool)) for each in sets]
    return list(zip(sets, outliers if isinstance(data, tuple) else (outliers,), strict=True))


class Pictures:
    """The blocks of a result's pictures. The options are those of `Reconstruction.plot`."""

    def __init__(self, result: "Reconstruction", **options: Any) -> None:
        self._result = result
        self._space = result.model.space
        self._sets = data_sets(result)
        quantities = [*result.unknowns, *range(len(self._sets))]
        self._view = View.checked(self._space.mesh.dim, quantities, **options)
        self._length = self._view.unit("length")
        self._time = self._view.unit("time")
        self._domain = _domain_of(self._space, self._view)

    def unknowns(self, spreads: dict[str, Floats | None], truth: Any) -> list[Block]:
        """Return the recovered fields, given their `spreads`, and below them the profiles."""
        result = self._result
        panels = []
        for name in (name for name in result.unknowns if name in FIELDS):
            unit = self._view.unit(name, "value") if name == "initial" else self._view.unit(name)
            exact = self._space.interpolate(truth[name]) if name in truth else None
            members = (getattr(result, name), spreads[name], exact)
            panels.append(self._panel(title_of(name), unit, *members))
        curves = []
        for name, curve in zip(result.profiles, curves_of(result.profiles, truth), strict=True):
            unit = self._view.unit(name)
            members = (curve.values, curve.spread, curve.truth)
            values, spread, exact = (unit.of(member) for member in members)
            curve = replace(curve, times=self._time.of(curve.times), unit=unit.name)
            curves.append(replace(curve, values=values, spread=spread, truth=exact))
        blocks = [field_block(self._domain, panels, self._marks())] if panels else []
        abscissa = Abscissa("t", self._time.name, self._time.of(self._view.period))
        return [*blocks, curve_block(curves, abscissa)] if curves else blocks

    def solution(self, time: float) -> list[Block]:
        """Return the solution at one time."""
        title = f"solution at {self._moment(time)}"
        panel = self._panel(title, self._view.unit("value"), self._result.predict(time))
        return [field_block(self._domain, [panel], self._marks())]

    def _panel(self, title: str, unit: Unit, *members: Floats | None) -> Panel:
        count = len(self._domain.points)
        shown: list[Any] = [None if each is None else unit.of(each[:count]) for each in members]
        return replace(Panel(title, *shown), unit=unit.name)

    def _moment(self, time: float) -> str:
        return f"t = {with_unit(f'{self._time.of(time):.6g}', self._time.name)}"

    def _places(self, data: Measurements) -> Floats | None:
        """Return where the readings were taken, if they have places."""
        mesh = self._space.mesh
        if isinstance(data, Snapshots):
            return self._length.of(self._space.dof_points)
        if isinstance(data, SensorData):
            is_in_file = data.points.shape[1] != mesh.dim
            return self._length.of(mesh.frame.to_mesh(data.points) if is_in_file else data.points)
        return None

    def _marks(self) -> Marks:
        """Only snapshots and cameras have a view, outside which the domain is unseen."""
        vertices = self._domain.points
        sensors = [vertices[:0]]
        outliers = [vertices[:0]]
        views = []
        for data, mask in self._sets:
            if (places := self._places(data)) is None:
                continue
            is_read = np.isfinite(data.values).any(axis=0)
            outliers.append(places[mask.any(axis=0)])
            if isinstance(data, Snapshots):
                views.append(is_read[: len(vertices)])
            elif is_read.sum() > _MOST_SENSORS:
                views.append(_near_pixels(vertices, places[is_read]))
            else:
                sensors.append(places[is_read])
        unseen = ~np.any(views, axis=0) if views else np.zeros(len(vertices), bool)
        return Marks(np.vstack(sensors), np.vstack(outliers), np.asarray(unseen))

    def fits(self) -> list[Block]:
        """Return a block for each data set that has readings in the window and the period."""
        blocks = [self._fit(index) for index in range(len(self._sets))]
        if not any(blocks):
            raise FracinvError(
                "No reading lies in the window and the period; give both in the model's own "
                "units, or leave them out."
            )
        return [block for block in blocks if block is not None]

    def _fit(self, index: int) -> Block | None:
        data, outliers = self._sets[index]
        places = self._places(data)
        is_read = np.isfinite(data.values)
        is_read[~Abscissa("t", limits=self._view.period).holds(data.times)] = False
        if places is not None and self._view.window is not None:
            is_read[:, ~self._domain.holds(places)] = False
        rows = np.flatnonzero(is_read.any(axis=1))
        columns = np.flatnonzero(is_read.any(axis=0))
        if not len(rows):
            return None
        # Among several data sets, readings without places may be of another quantity.
        is_solution = places is not None or len(self._sets) == 1
        unit = self._view.unit(index, "value") if is_solution else self._view.unit(index)
        readings = _Readings(self._result, data, outliers, unit)
        title = data.description()
        title = f"data set {index}: {title}" if len(self._sets) > 1 else title
        is_few = len(columns) <= MOST_NAMED and len(rows) > 1
        is_long = len(columns) <= _MOST_SENSORS and len(rows) > _MOST_MAPS
        if (is_few or is_long) and not isinstance(data, Snapshots):
            return trace_block(self._over_time(readings, rows, columns), title)
        as_curves = places is None or self._domain.dim == 1
        chosen = _spread_over(rows, _MOST_PROFILES if as_curves else _MOST_MAPS)
        title += f", at {len(chosen)} of {len(rows)} times" * (len(chosen) < len(rows))
        if places is None or as_curves:
            return trace_block(self._over_readings(readings, chosen, columns, places), title)
        return map_block(self._domain, self._frames(readings, chosen, places), unit.name, title)

    def _over_time(self, readings: "_Readings", rows: Indices, columns: Indices) -> Traces:
        data = readings.data
        times = data.times[rows]
        positive = times[times > 0]
        is_logarithmic = _is_logarithmic(positive)
        finer = times
        if len(times) < _SMOOTH:
            spacing = np.geomspace if is_logarithmic else np.linspace
            start = positive[0] if is_logarithmic else times[0]
            finer = np.union1d(times, spacing(start, times[-1], _SMOOTH)[1:-1])
        lines = readings.predicted(finer)[:, columns]
        picked = np.ix_(rows, columns)
        measured = readings.unit.of(data.values[picked])
        fit = Fit(measured.T, lines[np.searchsorted(finer, times)].T, readings.outliers[picked].T)
        given = getattr(data, "names", None)
        names = [given[k] if given else f"reading {k}" for k in columns]
        abscissa = Abscissa("t", self._time.name)
        x, line_x = (self._time.of(each) for each in (times, finer))
        return Traces(x, fit, line_x, lines.T, names, abscissa, readings.unit.name, is_logarithmic)

    def _over_readings(
        self, readings: "_Readings", rows: Indices, columns: Indices, places: Floats | None
    ) -> Traces:
        """Return a curve for each time: along a 1D mesh, or over the readings' numbers."""
        times = readings.data.times[rows]
        names = [self._moment(time) for time in times]
        unit = readings.unit.name
        fit = readings.fit(rows)[:, columns]
        if places is None:
            return Traces(columns, fit, columns, fit.model, names, Abscissa("reading"), unit)  # type: ignore[arg-type]
        domain = self._domain
        path = walk(domain)
        path = path[np.isin(path, domain.shown_cells()) | (path < 0)]
        lines = along(path, readings.unit.of(self._result.predict(times)))
        abscissa = Abscissa(domain.letters, domain.unit, domain.window[0])
        line_x = along(path, domain.points[:, 0])
        traces = Traces(places[columns, 0], fit, line_x, lines, names, abscissa, unit)
        if not isinstance(readings.data, Snapshots):
            return traces
        return replace(traces, unseen=(domain, np.isnan(readings.data.values[rows]).all(axis=0)))

    def _frames(self, readings: "_Readings", rows: Indices, places: Floats) -> list[Frame]:
        domain = self._domain
        fit = readings.fit(rows)
        titles = [self._moment(time) for time in readings.data.times[rows]]
        has_gaps = len(places) > _MOST_SENSORS
        if isinstance(readings.data, Snapshots):
            count = len(domain.points)
            seen = np.isfinite(fit.data).any(axis=0)
            if domain.dim == 2 and seen[:count].any():
                fit = fit[:, :count]
                return _on_sheets([sheets.plane(domain)], titles, fit, domain.points, None)
            if domain.dim == 3 and (frames := _of_solid(domain, titles, fit[:, :count])):
                return frames
            fit = fit[:, seen]
            places = places[seen]
            has_gaps = False
        views = sheets.scattered(domain, places, joined=has_gaps)
        return _on_sheets(views, titles, fit, places, has_gaps)


class _Readings:
    """One data set beside the result's predictions of it, in a unit."""

    def __init__(
        self, result: "Reconstruction", data: Measurements, outliers: Mask, unit: Unit
    ) -> None:
        self._result = result
        self._observation: Observation = data.observation(result.model.space)
        self.data = data
        self.outliers = outliers
        self.unit = unit

    def predicted(self, times: Floats) -> Floats:
        at_once = max(1, _MOST_VALUES // self._result.model.space.n_dofs)
        parts = (self._result.predict(times[part]) for part in chunks(len(times), at_once))
        return self.unit.of(np.vstack([self._observation(part) for part in parts]))

    def fit(self, rows: Indices) -> Fit:
        measured = self.unit.of(self.data.values[rows])
        return Fit(measured, self.predicted(self.data.times[rows]), self.outliers[rows])


def _domain_of(space: Discretization, view: View) -> Domain:
    mesh = space.mesh
    length = view.unit("length")
    bounds = np.column_stack([mesh.points.min(axis=0), mesh.points.max(axis=0)])
    window = bounds if view.window is None else view.window
    letters = ("rz" if physics_of(space).symmetry.power else "xyz")[: mesh.dim]
    skin = mesh.skin
    points = length.of(mesh.points)
    domain = Domain(
        points, mesh.cells, skin.facets, skin.normals, length.of(window), letters, length.name
    )
    if not len(domain.shown_cells()):
        raise FracinvError(
            f"The window {window.tolist()} misses the mesh, which spans {bounds.tolist()}; give "
            "it in the mesh's own units."
        )
    return domain


def _near_pixels(vertices: Floats, pixels: Floats) -> Mask:
    from scipy.spatial import KDTree

    tree = KDTree(pixels)
    # The fourth neighbour tells the spacing even of pixels that are oblong, or scattered.
    spacing = np.median(tree.query(pixels, [5])[0])
    return np.asarray(np.isfinite(tree.query(vertices, distance_upper_bound=_REACH * spacing)[0]))


def _is_logarithmic(times: Floats) -> bool:
    return bool(times[-1] >= _DECADES * times[0] and np.median(times) < _CROWDED * times[-1])


def _spread_over(rows: Indices, most: int) -> Indices:
    """Return at most so many rows, evenly spaced from the first to the last."""
    return rows[np.linspace(0, len(rows) - 1, min(most, len(rows))).round().astype(int)]


def _on_sheets(
    views: Sequence[sheets.Sheet],
    titles: Sequence[str],
    fit: Fit,
    places: Floats,
    has_gaps: bool | None,
) -> list[Frame]:
    """Return each time on each view. By default a time has gaps if it lacks a value."""
    gaps = np.isnan(fit.data).any(axis=1) if has_gaps is None else [has_gaps] * len(titles)
    return [
        Frame(title, view, fit[k], places, bool(gaps[k]))
        for k, title in enumerate(titles)
        for view in views
    ]


def _of_solid(domain: Domain, titles: Sequence[str], fit: Fit) -> list[Frame]:
    """Return cuts through a solid whose inside is seen, or its surface. Loose nodes give none."""
    seen = np.isfinite(fit.data).any(axis=0)
    is_outer = np.isin(np.arange(len(seen)), domain.facets)
    whole_cells = domain.cells[seen[domain.cells].all(axis=1)]
    if seen.all() or not is_outer[whole_cells].all():
        # The cut is the widest one, and of equals the level one.
        axis = 2 - int(np.ptp(domain.window, axis=1)[::-1].round(12).argmin())
        frames = []
        for k, title in enumerate(titles):
            in_view = np.where(np.isnan(fit.data[k]), np.median(fit.model[k]), fit.model[k])
            view = sheets.section(domain, axis, *sheets.peak_of(domain, in_view))
            frames += _on_sheets([view], [title], fit[k : k + 1], domain.points, None)
        return frames
    in_facets = np.unique(domain.facets[seen[domain.facets].all(axis=1)])
    if 2 * len(in_facets) <= seen.sum():
        return []
    has_gaps = bool(np.isnan(fit.data[:, is_outer]).any())
    return _on_sheets(sheets.surfaces(domain, seen), titles, fit, domain.points, has_gaps)
