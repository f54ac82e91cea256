"""Several data sets as one, whose columns are theirs side by side."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp

from fracinv.arrays import Floats, Indices
from fracinv.discretization.base import Discretization
from fracinv.errors import FracinvError
from fracinv.measurements.data import Measurements, Snapshots, joined_times, require_measurements
from fracinv.measurements.experiment import Experiment
from fracinv.measurements.observation import Observation

Data = Measurements | Experiment | Sequence[Measurements] | Sequence[Experiment]


class Joined(Measurements):
    """The `sets` at all their times, with NaN where one has no reading.

    Snapshots at distinct times share their columns, so that they stay whole snapshots. The noise is
    stated only if every set states it, and else its `proportions` are kept. `owners` gives the set
    of each column. The sets are those of the `experiments` in turn, if there are any.
    """

    def __init__(
        self, sets: Sequence[Measurements], experiments: Sequence[Experiment] = ()
    ) -> None:
        self.sets = tuple(sets)
        self.experiments = tuple(experiments)
        times, self._rows = joined_times([data.times for data in sets])
        widths = [data.values.shape[1] for data in sets]
        are_alike = all(isinstance(data, Snapshots) for data in sets) and len(set(widths)) == 1
        are_alike &= len(experiments) < 2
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
        return stacked([data.observation(space) for data in column_sets(self)])

    def description(self) -> str:
        return " and ".join(data.description() for data in self.sets)


def _proportions(data: Measurements) -> Floats:
    if data.noise is None:
        return np.ones((1, 1))
    stated = np.where(np.isnan(data.values), np.nan, data.noise.reshape(len(data.times), -1))
    typical = np.sqrt(np.nanmean(stated**2))
    return np.asarray(stated / typical) if typical else np.ones((1, 1))


def stacked(parts: Sequence[Observation]) -> Observation:
    if len(parts) == 1:
        return parts[0]
    matrix = sp.vstack([part.matrix for part in parts], format="csr")
    return Observation(parts[0].space, matrix, parts=tuple(parts))


def column_sets(data: Measurements) -> tuple[Measurements, ...]:
    """Return the sets that have columns of their own."""
    return data.sets[: data.owners[-1] + 1] if isinstance(data, Joined) else (data,)


def experiments_of(data: Measurements) -> tuple[Experiment, ...]:
    return (data.experiments if isinstance(data, Joined) else ()) or (Experiment(as_given(data)),)


def sets_by_experiment(data: Measurements) -> list[tuple[Measurements, ...]]:
    """Return the sets of each experiment that have columns of their own."""
    experiments = experiments_of(data)
    return [each.sets for each in experiments] if experiments[1:] else [column_sets(data)]


def as_one(data: Any) -> Measurements:
    """Check what a user gives as data, and join a list of them or of experiments."""
    given = [data] if isinstance(data, Experiment) else data
    if not isinstance(given, list | tuple):
        require_measurements(given)
        return given
    if not given:
        raise FracinvError("The list of data sets is empty; give at least one.")
    if not any(isinstance(each, Experiment) for each in given):
        return Joined(Experiment(given).sets)
    if not all(isinstance(each, Experiment) for each in given):
        raise FracinvError(
            "The list mixes experiments and data; put each data set in an Experiment."
        )
    return Joined([own for each in given for own in each.sets], given)


def as_given(data: Measurements) -> Any:
    """Undo `as_one`."""
    return data.sets if isinstance(data, Joined) else data
