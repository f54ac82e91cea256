"""Several data sets as one, whose columns are theirs side by side."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp

from fracinv.arrays import Floats, Indices
from fracinv.discretization.base import Discretization
from fracinv.errors import FracinvError
from fracinv.measurements.data import Measurements, Snapshots, joined_times, require_measurements
from fracinv.measurements.observation import Observation


class Joined(Measurements):
    """The `sets` at all their times, with NaN where one has no reading.

    Snapshots at distinct times share their columns, so that they stay whole snapshots. The noise is
    stated only if every set states it, and else its `proportions` are kept. `owners` gives the set
    of each column.
    """

    def __init__(self, sets: Sequence[Measurements]) -> None:
        self.sets = tuple(sets)
        times, self._rows = joined_times([data.times for data in sets])
        widths = [data.values.shape[1] for data in sets]
        are_alike = all(isinstance(data, Snapshots) for data in sets) and len(set(widths)) == 1
        self._is_stacked = are_alike and len(times) == sum(map(len, self._rows))
        self.owners: Indices = np.repeat(np.arange(len(sets)), widths)
        if self._is_stacked:
            self.owners = np.zeros(widths[0], int)
        self._columns = [
            np.flatnonzero(self.owners == (0 if self._is_stacked else number))
            for number in range(len(sets))
        ]
        self._shape = len(times), len(self.owners)
        values = self.gathered([data.values for data in sets])
        super().__init__(times, values, self._joined_noise())
        self._all_times = times

    def _joined_noise(self) -> Floats | None:
        stated = [data.noise for data in self.sets if data.noise is not None]
        if len(stated) < len(self.sets):
            return None
        noise = self.gathered([each.reshape(len(each), -1) for each in stated])
        is_per_time = self._is_stacked and all(each.ndim == 1 for each in stated)
        return noise[:, 0] if is_per_time else noise

    def proportions(self) -> Floats:
        """Return each ``(time, reading)`` stated deviation over the rms of its set's, or else 1."""
        whole = self.gathered([_proportions(data) for data in self.sets])
        # A copy may hold only some of the times.
        return whole[np.searchsorted(self._all_times, self.times)]

    def gathered(self, parts: Sequence[Any]) -> Floats:
        """Join arrays that broadcast to the values of each set."""
        whole = np.full(self._shape, np.nan)
        for rows, columns, part in zip(self._rows, self._columns, parts, strict=True):
            whole[np.ix_(rows, columns)] = part
        return whole

    def parted(self, whole: Any) -> tuple[Any, ...]:
        """Cut a ``(time, reading)`` array into one like the values of each set."""
        return tuple(whole[np.ix_(*pair)] for pair in zip(self._rows, self._columns, strict=True))

    def observation(self, space: Discretization) -> Observation:
        each = [data.observation(space) for data in self.sets]
        if self._is_stacked:
            return each[0]
        return Observation(
            space, sp.vstack([o.matrix for o in each], format="csr"), parts=tuple(each)
        )

    def description(self) -> str:
        return " and ".join(data.description() for data in self.sets)


def _proportions(data: Measurements) -> Floats:
    if data.noise is None:
        return np.ones((1, 1))
    stated = np.where(np.isnan(data.values), np.nan, data.noise.reshape(len(data.times), -1))
    typical = np.sqrt(np.nanmean(stated**2))
    return np.asarray(stated / typical) if typical else np.ones((1, 1))


def as_one(data: Any) -> Measurements:
    """Check what a user gives as data, and join a list of them."""
    if not isinstance(data, list | tuple):
        require_measurements(data)
        return data
    if not data:
        raise FracinvError("The list of data sets is empty; give at least one.")
    for each in data:
        require_measurements(each)
    return Joined(data)


def as_given(data: Measurements) -> Any:
    """Undo `as_one`."""
    return data.sets if isinstance(data, Joined) else data
