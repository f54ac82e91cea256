"""Measurements. A new kind is a subclass of `Measurements` that says what it sees of a field."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, Literal, Self, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from fracinv.arrays import Floats, Indices, as_floats, as_generator, as_positive, frozen
from fracinv.discretization.base import Discretization
from fracinv.errors import FracinvError
from fracinv.immutable import Immutable
from fracinv.measurements.observation import Observation, at_sensors, whole_field
from fracinv.mesh.mesh import Mesh
from fracinv.mesh.snapping import snapped_sensors

NoiseKind = Literal["gaussian", "uniform"]
Data = TypeVar("Data", bound="Measurements")

# Times closer than this share of their size differ by rounding alone.
_SAME_TIME = 1e-12


def measurement_times(times: Any) -> Floats:
    array = np.atleast_1d(as_floats(times, "times"))
    if array.ndim != 1 or not len(array):
        raise FracinvError(f"times must be a flat list of numbers, not of shape {array.shape}.")
    if (array <= 0).any():
        raise FracinvError(f"Measurement times must be positive, but one is {array.min():g}.")
    ordered = np.sort(array)
    if (equal := np.diff(ordered) <= _SAME_TIME * ordered[1:]).any():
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


class Measurements(Immutable, ABC):
    """Rows of `values`, sorted by their `times`, with the `noise` that was stated for each."""

    _read_only = ("times", "values", "noise", "points", "names")

    def __init__(self, times: Any, values: Floats, noise: Any) -> None:
        moments = measurement_times(times)
        values = values[None] if values.ndim == 1 and len(moments) == 1 else values
        if values.ndim != 2 or len(values) != len(moments) or not values.size:
            raise FracinvError(
                f"values must have one row for each of the {len(moments)} times, but its shape is "
                f"{values.shape}; transpose it if the times run along its columns."
            )
        order = np.argsort(moments)
        self.times: Floats = frozen(moments[order])
        self.values: Floats = frozen(values[order])
        self._order = order
        self.noise = None if noise is None else self.sorted_noise(noise)

    # The next three serve the solvers, and are not in the manual.

    @abstractmethod
    def observation(self, space: Discretization) -> Observation:
        # What the columns of `values` see of a field. A space that does not fit them is refused.
        ...

    def sorted_noise(self, noise: Any) -> Floats:
        # One deviation for each of `times`, from a list in the order in which they were given.
        # The data's own `noise`, or a multiple of it, is sorted already.
        given = checked_noise(noise, len(self.times))
        own = vars(self).get("noise")
        if (
            own is not None
            and own.any()
            and np.allclose(given, own * given.max() / own.max(), atol=0)
        ):
            return frozen(given)
        return frozen(given[self._order])

    def description(self) -> str:
        return f"{self.values.shape[1]} readings"

    def _noisy(self, level: float, seed: Any, kind: str) -> tuple[Floats, Floats]:
        if kind not in ("gaussian", "uniform"):
            raise FracinvError(f"kind must be 'gaussian' or 'uniform', not {kind!r}.")
        rng = as_generator(seed)
        shape = self.values.shape
        largest = np.abs(np.nan_to_num(self.values)).max(axis=1)
        size = as_positive(level, "The noise level", or_zero=True) * largest
        draws = rng.standard_normal(shape) if kind == "gaussian" else rng.uniform(-1, 1, shape)
        deviation = size if kind == "gaussian" else size / np.sqrt(3)
        earlier = 0.0 if self.noise is None else self.noise
        return self.values + size[:, None] * draws, np.hypot(deviation, earlier)

    def _with_values(self, values: Floats, noise: Floats) -> Self:
        """Return a copy, which remembers the order in which the times were given."""
        other = copy.copy(self)
        vars(other).update(values=frozen(as_floats(values, "values", allow_nan=True)))
        vars(other).update(noise=frozen(noise))
        return other

    def __repr__(self) -> str:
        return (
            f"<{type(self).__name__}: {len(self.times)} times, {self.values.shape[1]} values each>"
        )


class Snapshots(Measurements):
    """The whole solution at a few times.

    Parameters
    ----------
    times : array_like
        Positive and distinct. They are sorted, and `values` and `noise` with them.
    values : array_like, shape (len(times), n_dofs)
        Entries on Dirichlet degrees of freedom do not enter a reconstruction.
    noise : float or array_like, optional
        The standard deviation per value: one number, or one per time.
    """

    def __init__(self, times: ArrayLike, values: ArrayLike, noise: ArrayLike | None = None) -> None:
        super().__init__(times, as_floats(values, "values"), noise)

    def with_noise(
        self, level: float, seed: int | None = None, kind: NoiseKind = "gaussian"
    ) -> "Snapshots":
        """Add ``level * max(abs(snapshot))`` times a standard normal or a draw on [-1, 1].

        The copy's `noise` is the standard deviation of all the noise that it now holds.
        """
        return self._with_values(*self._noisy(level, seed, kind))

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
        Positive and distinct. They are sorted, and `values` and `noise` with them.
    points : array_like, shape (k, dim)
        Where the sensors stand. With three columns, in the coordinates of the mesh's file.
    values : array_like, shape (len(times), k)
        NaN marks a missing reading.
    noise : float or array_like, optional
        The standard deviation per reading: one number, or one per time.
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
        if np.isnan(self.values).all():
            raise FracinvError("Every reading is missing (NaN); give at least one.")

    def with_noise(
        self, level: float, seed: int | None = None, kind: NoiseKind = "gaussian"
    ) -> "SensorData":
        """Add noise to the readings of each time, as `Snapshots.with_noise` does."""
        return self._with_values(*self._noisy(level, seed, kind))

    def snapped(self, mesh: Mesh, within: float | None = None) -> "SensorData":
        """Return a copy whose sensors outside the mesh stand on the nearest point of its surface.

        One farther off than `within`, by default the diameter of the cell there, is refused.
        """
        other = copy.copy(self)
        vars(other).update(points=frozen(snapped_sensors(mesh, self.points, self.names, within)))
        return other

    def observation(self, space: Discretization) -> Observation:
        return at_sensors(space, self.points, self.names)

    def description(self) -> str:
        return f"{len(self.points)} sensors"


def require_measurements(data: object) -> None:
    if not isinstance(data, Measurements):
        raise FracinvError(f"Expected Snapshots(times, values) or SensorData, not {data!r:.60}.")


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
