"""Measurements. A new kind is a subclass of `Measurements` that says what it sees of a field."""

from __future__ import annotations

import copy
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, Self, TypeVar

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from fracinv.arrays import (
    Floats,
    Indices,
    Sparse,
    as_floats,
    as_generator,
    as_positive,
    as_times,
    frozen,
)
from fracinv.discretization.base import Discretization
from fracinv.discretization.rows import recipe_of
from fracinv.errors import FracinvError
from fracinv.immutable import Immutable
from fracinv.machine import require_memory
from fracinv.measurements.observation import Observation, at_sensors, whole_field
from fracinv.measurements.plain_rows import PlainRows
from fracinv.measurements.simulated_noise import NoiseKind, drawn
from fracinv.mesh.mesh import Mesh
from fracinv.mesh.snapping import snapped_sensors

Data = TypeVar("Data", bound="Measurements")

# Times closer than this share of their size differ by rounding alone.
_SAME_TIME = 1e-12
# The solvers square the readings, which must neither overflow nor vanish.
_LARGEST = 1e120
# A matrix of times and sensors is refused if it is this large, with so many gaps for each reading.
_LARGE_MATRIX = 10_000_000
_MOST_GAPS = 100
# The bytes of a reading, in the copies that are made on the way into SensorData.
_BYTES_PER_READING = 32


def measurement_times(times: Any, *, or_zero: bool = False) -> Floats:
    array = np.atleast_1d(as_times(times, "times", allow_inf=True))
    if array.ndim != 1 or not len(array):
        raise FracinvError(f"times must be a flat list of numbers, not of shape {array.shape}.")
    if array.min() < 0 or (array.min() == 0 and not or_zero):
        allowed = "positive or zero" if or_zero else "positive"
        raise FracinvError(f"Measurement times must be {allowed}, but one is {array.min():g}.")
    ordered = np.sort(array)
    if (equal := ordered[:-1] >= (1 - _SAME_TIME) * ordered[1:]).any():
        raise FracinvError(
            f"Two measurement times are equal ({ordered[1:][equal][0]:g}); give distinct times, "
            "and average measurements that were repeated."
        )
    return array


def checked_noise(noise: Any, count: int) -> Floats:
    array = as_floats(noise, "noise")
    if array.shape not in ((), (1,), (count,)) or (array < 0).any():
        raise FracinvError(
            f"noise must be one standard deviation, or one for each of the {count} times, and not "
            f"negative; got {noise!r:.60}."
        )
    return np.broadcast_to(array, count).copy()


def _noise_of_readings(noise: Floats, values: Floats) -> Floats:
    """Check deviations with two axes. They may be NaN where the `values` are."""
    count, width = values.shape
    if noise.shape not in ((1, width), (count, 1), (count, width)):
        raise FracinvError(
            f"noise has the shape {noise.shape}; give one number, {count} for the times, the shape "
            f"(1, {width}) for the sensors, or ({count}, {width}) for each reading."
        )
    if ((noise < 0) | (np.isnan(noise) & ~np.isnan(values))).any():
        raise FracinvError("noise is negative or NaN for a reading; give its standard deviation.")
    return np.broadcast_to(noise, values.shape)


class Measurements(Immutable, ABC):
    """Rows of `values`, sorted by their `times`, with the `noise` that was stated for each."""

    _read_only = ("times", "values", "noise", "points", "names", "operator")

    def __init__(self, times: Any, values: Floats, noise: Any) -> None:
        moments = measurement_times(times, or_zero=True)
        values = values[None] if values.ndim == 1 and len(moments) == 1 else values
        if values.ndim != 2 or len(values) != len(moments) or not values.size:
            raise FracinvError(
                f"values must have one row for each of the {len(moments)} times, but its shape is "
                f"{values.shape}; transpose it if the times run along its columns."
            )
        if np.isnan(values).all():
            raise FracinvError("Every reading is missing (NaN); give at least one.")
        order = np.argsort(moments)
        self.times: Floats = frozen(moments[order])
        self.values: Floats = frozen(values[order])
        self._order = order
        self.noise: Floats | None = None
        if noise is not None:
            vars(self)["noise"] = self._stated(noise, values)

    def _stated(self, noise: Any, values: Floats) -> Floats:
        array = as_floats(noise, "noise", allow_nan=True)
        count, width = values.shape
        if array.shape == (count, 1) and width > 1 and not np.isnan(array).any():
            return self.sorted_noise(array[:, 0])
        if array.ndim == 2:
            return frozen(_noise_of_readings(array, values)[self._order])
        if array.shape == (width,) and width > 1 and (width != count or np.ptp(array)):
            raise FracinvError(
                f"noise has {width} entries, for {count} times and {width} sensors; for one per "
                f"sensor give the shape (1, {width}), as in noise=[levels], and for one per time "
                f"the shape ({count}, 1)."
            )
        return self.sorted_noise(noise)

    # The next three serve the solvers, and are not in the manual.

    @abstractmethod
    def observation(self, space: Discretization) -> Observation:
        # What the columns of `values` see of a field. A space that does not fit them is refused.
        ...

    def sorted_noise(self, noise: Any) -> Floats:
        # One deviation for each of `times`, from a list in the order in which they were given.
        return frozen(checked_noise(noise, len(self.times))[self._order])

    def description(self) -> str:
        count = self.values.shape[1]
        return f"{count} quantities" if count > 1 else "1 quantity"

    def with_noise(
        self,
        level: float,
        seed: int | None = None,
        kind: NoiseKind = "gaussian",
        *,
        length: float | None = None,
        share: float | None = None,
        points: ArrayLike | None = None,
    ) -> Self:
        """Return a copy with added noise, of the size ``level * max(abs(values))`` at each time.

        The copy's `noise` is the standard deviation of all the noise that it now holds, outliers
        aside. Call this again to add another kind.

        Parameters
        ----------
        level : float
            The size, as a share of the largest value.
        seed : int, optional
            For the random numbers.
        kind : str
            ``"gaussian"``, or ``"uniform"`` between plus and minus the size. ``"per-sensor"``: each
            column has from a third of the size to three times it. ``"proportional"``: `level` times
            each value. ``"space"`` and ``"time"``: correlated by ``exp(-distance / length)``.
            ``"offset"``: one pattern at all times, of the largest size. ``"outliers"``: a `share`
            of the values is off by the size.
        length : float, optional
            In space, by default 5% of the extent. In time it counts readings, by default 5.
        share : float, optional
            By default 0.005.
        points : array_like, shape (k, dim), optional
            The readings' places for ``"space"``. Sensors know theirs; for snapshots give
            ``space.dof_points``.
        """
        level = as_positive(level, "The noise level", or_zero=True)
        places = vars(self).get("points") if points is None else as_floats(points, "points")
        options: dict[str, Any] = {"places": places, "length": length, "share": share}
        added, deviations = drawn(self.values, level, kind, as_generator(seed), **options)
        if self.noise is not None:
            deviations = np.hypot(deviations, self.noise.reshape(len(self.times), -1))
        values = as_floats(self.values + added, "values", allow_nan=True)
        other = with_values(self, values)
        if kind != "outliers":
            vars(other)["noise"] = frozen(
                deviations if deviations.shape[1] > 1 else deviations[:, 0]
            )
        return other

    def __repr__(self) -> str:
        return (
            f"<{type(self).__name__}: {len(self.times)} times, {self.values.shape[1]} values each>"
        )


class Snapshots(Measurements):
    """The solution at every degree of freedom, at a few times.

    Parameters
    ----------
    times : array_like
        Distinct, and not negative; ``inf`` is the steady state. They are sorted, and `values` and
        `noise` with them.
    values : array_like, shape (len(times), n_dofs)
        NaN marks a node that was not seen. Entries on Dirichlet degrees of freedom do not enter a
        reconstruction.
    noise : float or array_like, optional
        The standard deviation per value: one number, one per time, one per node with the shape
        ``(1, n_dofs)``, or one for each of `values`.
    """

    def __init__(self, times: ArrayLike, values: ArrayLike, noise: ArrayLike | None = None) -> None:
        super().__init__(times, as_floats(values, "values", allow_nan=True), noise)

    def observation(self, space: Discretization) -> Observation:
        if self.values.shape[1] != space.n_dofs:
            raise FracinvError(
                f"Each snapshot has {self.values.shape[1]} values, but the space has "
                f"{space.n_dofs} degrees of freedom; give one value for each, boundary included."
            )
        return whole_field(space)

    def description(self) -> str:
        return "snapshots"


class SensorData(Measurements):
    """Readings at a few points and many times.

    Parameters
    ----------
    times : array_like
        Distinct, and not negative. They are sorted, and `values` and `noise` with them.
    points : array_like, shape (k, dim)
        Where the sensors stand. With three columns, in the coordinates of the mesh's file.
    values : array_like, shape (len(times), k)
        NaN marks a missing reading. `SensorData.of_logs` joins sensors with their own times.
    noise : float or array_like, optional
        The standard deviation per reading: one number, one per time, one per sensor with the shape
        ``(1, k)``, or one for each of `values`.
    names : sequence of str, optional
        What messages call the sensors; by default their indices.
    """

    def __init__(
        self,
        times: ArrayLike,
        points: ArrayLike,
        values: ArrayLike,
        noise: ArrayLike | None = None,
        *,
        names: Sequence[str] | None = None,
    ) -> None:
        super().__init__(times, as_floats(values, "values", allow_nan=True), noise)
        places = as_floats(points, "points")
        count = self.values.shape[1]
        self.points: Floats = frozen(places[:, None] if places.ndim == 1 else places)
        if self.points.ndim != 2 or len(self.points) != count or self.points.shape[1] > 3:
            raise FracinvError(
                f"points must have the shape ({count}, dim), one row for each column of values, "
                f"not {places.shape}."
            )
        self.names = tuple(map(str, range(count) if names is None else names))
        if len(self.names) != count:
            raise FracinvError(
                f"There are {len(self.names)} names for {count} sensors; give one each."
            )

    @classmethod
    def of_logs(
        cls,
        points: ArrayLike,
        logs: Sequence[tuple[ArrayLike, ArrayLike]],
        *,
        noise: ArrayLike | None = None,
        names: Sequence[str] | None = None,
    ) -> SensorData:
        """Join sensors that each have their own times, from a ``(times, values)`` pair for each.

        `noise` is one number, or one for each sensor.
        """
        if not len(logs) or any(len(log) != 2 for log in logs):
            raise FracinvError("logs must hold a (times, values) pair for each sensor.")
        each = [measurement_times(times, or_zero=True) for times, _ in logs]
        times, rows = joined_times(each)
        check_matrix_size(len(times), len(logs), sum(map(len, each)))
        values = np.full((len(times), len(logs)), np.nan)
        for column, (own, (_, readings)) in enumerate(zip(rows, logs, strict=True)):
            logged = as_floats(readings, "values", allow_nan=True)
            if logged.shape != own.shape:
                raise FracinvError(
                    f"Log {column} has {len(own)} times, but values of the shape {logged.shape}; "
                    "give one value for each time."
                )
            values[own, column] = logged
        per_sensor = noise if noise is None or np.ndim(noise) == 0 else np.reshape(noise, (1, -1))
        return cls(times, points, values, per_sensor, names=names)

    def snapped(self, mesh: Mesh, within: float | None = None) -> SensorData:
        """Return a copy whose sensors outside the mesh stand on the nearest point of its surface.

        One farther off than `within`, by default the diameter of the cell there, is refused.
        """
        other = copy.copy(self)
        vars(other).update(points=frozen(snapped_sensors(mesh, self.points, self.names, within)))
        return other

    def observation(self, space: Discretization) -> Observation:
        return at_sensors(space, self.points, self.names)

    def description(self) -> str:
        return f"{len(self.points)} sensor{'s' * (len(self.points) > 1)}"


class LinearData(Measurements):
    """Readings ``operator @ u``, such as averages over regions or fluxes through boundaries.

    Parameters
    ----------
    times : array_like
        Distinct, and not negative. They are sorted, and `values` and `noise` with them.
    operator : array_like or sparse matrix, shape (k, n_dofs)
        A row for each reading, as from `Discretization.averages` or `Discretization.fluxes`. Those,
        and their multiples, sums and selections, are made anew for the space of each model.
    values : array_like, shape (len(times), k)
        NaN marks a missing reading.
    noise : float or array_like, optional
        As in `SensorData`. Give readings of different units as separate data sets.
    fixed : bool
        Whether to take `operator` as it is, whatever the model.
    """

    def __init__(
        self,
        times: ArrayLike,
        operator: Any,
        values: ArrayLike,
        noise: ArrayLike | None = None,
        *,
        fixed: bool = False,
    ) -> None:
        self.operator: Sparse = _checked_operator(operator)
        self._recipe = None if fixed else recipe_of(operator) or PlainRows(self.operator)
        count = self.operator.shape[0]
        readings = as_floats(values, "values", allow_nan=True)
        is_one_log = count == 1 and readings.ndim == 1
        super().__init__(times, readings[:, None] if is_one_log else readings, noise)
        if self.values.shape[1] != count:
            raise FracinvError(
                f"operator has {count} rows, but values has {self.values.shape[1]} columns; give a "
                "row for each reading."
            )

    def observation(self, space: Discretization) -> Observation:
        if self.operator.shape[1] != space.n_dofs:
            raise FracinvError(
                f"operator has {self.operator.shape[1]} columns, but the space has {space.n_dofs} "
                "degrees of freedom; make its rows on the model's own space."
            )
        return Observation(space, self.operator if self._recipe is None else self._recipe(space))


def _checked_operator(operator: Any) -> Sparse:
    if not sp.issparse(operator):
        operator = np.atleast_2d(as_floats(operator, "operator"))
    if operator.ndim != 2:
        raise FracinvError(f"operator must have the shape (k, n_dofs), not {operator.shape}.")
    matrix = sp.csr_matrix(operator, copy=True)
    matrix.data = as_floats(matrix.data, "operator")
    if not matrix.count_nonzero():
        raise FracinvError("operator is zero, so the data see nothing; check its rows.")
    return matrix


def check_matrix_size(times: int, sensors: int, readings: int) -> None:
    cells = times * sensors
    cure = "round the times and positions so that the rows share them, or use fewer rows"
    if cells > max(_LARGE_MATRIX, _MOST_GAPS * readings):
        raise FracinvError(
            f"{readings} readings at {times} times and {sensors} places, as from a moving sensor, "
            f"would make a matrix of {cells * 8 / 1e9:.2g} GB that is nearly all gaps; {cure}."
        )
    require_memory(_BYTES_PER_READING * cells, "The matrix of readings", cure)


def joined_times(each: Sequence[Floats]) -> tuple[Floats, list[Indices]]:
    """Return the distinct times of several lists, and the index of each given one among them."""
    moments = np.sort(np.concatenate(each))
    times = moments[np.append(True, moments[:-1] < (1 - _SAME_TIME) * moments[1:])]
    return times, [np.searchsorted(times, own, "right") - 1 for own in each]


def require_measurements(data: object) -> None:
    if not isinstance(data, Measurements):
        raise FracinvError(
            f"Expected Snapshots(times, values), SensorData or LinearData, not {data!r:.60}."
        )
    if (size := np.nanmax(np.abs(data.values))) > _LARGEST or 0 < size < 1 / _LARGEST:
        raise FracinvError(
            f"The largest reading is of size {size:.3g}, too far from 1 to compute with; use "
            "another unit or, if it marks a missing reading, make it NaN (missing=, --missing)."
        )


def as_column(noise: Floats | None) -> Floats | None:
    """Give noise for each time the shape that no number of sensors makes ambiguous."""
    return noise[:, None] if noise is not None and noise.ndim == 1 else noise


def by_time(data: Measurements) -> Floats | None:
    """Return the largest stated noise of each time, for a record."""
    noise = data.noise
    return noise if noise is None or noise.ndim == 1 else np.nan_to_num(noise).max(axis=1)


def with_values(data: Data, values: Floats) -> Data:
    """Return a copy with other values, which remembers the order in which the times were given."""
    other = copy.copy(data)
    vars(other)["values"] = frozen(values)
    return other


def at_times(data: Data, rows: Indices) -> Data:
    """Return the measurements at some of their times, given by ascending indices."""
    part = copy.copy(data)
    vars(part).update(
        times=frozen(data.times[rows]),
        values=frozen(data.values[rows]),
        noise=None if data.noise is None else frozen(data.noise[rows]),
        _order=np.arange(len(rows)),
    )
    return part
