"""Functions of time as callers give them: any callable, or a log of values."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fracinv.arrays import Floats, as_floats, as_times, frozen
from fracinv.errors import FracinvError
from fracinv.immutable import Immutable

Profile = Callable[[Any], Any]

# A function has settled if it stays within this share of its size from the next time to the last.
# At the first of those times a number still has a fractional part, so a period of 1 shows.
_SETTLED = 1e-6
_SETTLED_FROM = 1e13
LATE = 1e40


class Series(Immutable):
    """A profile through logged values, which is constant beyond its ends.

    The solvers know where it breaks, so they take it exactly, however short its pulses.

    Parameters
    ----------
    times, values : array_like, shape (row,)
        The log, in any order. Times must differ, and may be negative.
    steps : bool
        Whether each value holds from its time up to the next. By default lines join the values.
    std : number or array_like, optional
        The standard deviations of the values, as a recovered profile has them. No solver reads it.

    Attributes
    ----------
    times, values : ndarray, shape (row,)
        Sorted by time.
    std : ndarray of shape (row,), or None
    """

    _read_only = ("times", "values", "steps", "std")

    def __init__(
        self,
        times: ArrayLike,
        values: ArrayLike,
        steps: bool = False,
        *,
        std: ArrayLike | None = None,
    ) -> None:
        moments = _checked_times(times)
        order = np.argsort(moments)
        if not isinstance(steps, bool | np.bool_):
            raise FracinvError(f"steps must be True or False, not {steps!r:.60}.")
        self.times = frozen(moments[order])
        self.values = frozen(_column(values, "values", len(order))[order])
        self.steps = bool(steps)
        self.std = None if std is None else frozen(_checked_std(std, len(order))[order])

    def __call__(self, time: ArrayLike) -> Any:
        """Return the value at a time, or at each of an array of times."""
        moments = as_floats(time, "The time")
        if not self.steps:
            return np.interp(moments, self.times, self.values)
        return self.values[np.searchsorted(self.times[1:], moments, side="right")]

    def __repr__(self) -> str:
        kind = "in steps" if self.steps else "linear"
        span = f"from t = {self.times[0]:g} to {self.times[-1]:g}"
        return f"<Series: {len(self.times)} row(s) {span}, {kind}>"

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Series) and all(
            np.array_equal(getattr(self, name), getattr(other, name)) for name in self._read_only
        )

    def __hash__(self) -> int:
        return hash((len(self.times), self.times[-1], self.values[-1]))

    def __setstate__(self, state: dict[str, Any]) -> None:
        # Arrays come out of a pickle or a copy writeable.
        for name, value in state.items():
            setattr(self, name, frozen(value) if isinstance(value, np.ndarray) else value)


def _checked_times(times: ArrayLike) -> Floats:
    moments = as_times(times, "The Series' column of times")
    if moments.ndim != 1:
        raise FracinvError(
            f"The times of a Series must be a flat list, not of the shape {moments.shape}; give "
            "one column."
        )
    if not len(moments):
        raise FracinvError("The Series has no rows; give at least one time and its value.")
    distinct, counts = np.unique(moments, return_counts=True)
    if (counts > 1).any():
        raise FracinvError(
            f"The Series repeats the time {distinct[counts > 1][0]:g}; keep one row for each "
            "time. For jumps, pass steps=True, or move one of the times a little."
        )
    return moments


def _column(given: ArrayLike, name: str, rows: int) -> Floats:
    column = as_floats(given, f"The Series' column of {name}", allow_nan=True)
    if column.shape != (rows,):
        raise FracinvError(
            f"The Series has {rows} times, but {name} of the shape {column.shape}; give one number "
            "for each time."
        )
    if np.isnan(column).any():
        raise FracinvError(
            f"The Series has NaN among its {name}, first in row {np.isnan(column).argmax()}; leave "
            "out the rows that have no reading."
        )
    return column


def _checked_std(std: ArrayLike, rows: int) -> Floats:
    given = as_floats(std, "The Series' std")
    if (given < 0).any():
        raise FracinvError(f"The Series' std must be zero or positive, not {given.min():g}.")
    return _column(given if given.ndim else np.full(rows, given), "std", rows)


def checked_profile(profile: Profile | None, name: str = "source_profile") -> Profile | None:
    if profile is not None and not callable(profile):
        raise FracinvError(
            f"{name} must be a function of time, not {profile!r:.60}; for logged values, pass "
            "Series(times, values)."
        )
    return profile


def require_settled(function: Callable[[float], Floats], name: str) -> None:
    """Refuse a function of time that has no limit, as far as samples can tell."""
    cure = "so there is no steady state; give a finite time in place of inf"
    try:
        final = function(LATE)
        size = max(np.abs(function(time)).max() for time in np.geomspace(1e-3, LATE, 100))
        late = np.geomspace(_SETTLED_FROM, LATE, 300)
        change = max(np.abs(function(time) - final).max() for time in late)
    except FracinvError as error:
        raise FracinvError(f"{name} is not finite at late times, {cure}.") from error
    if change > _SETTLED * size:
        raise FracinvError(f"{name} does not settle at late times, {cure}.")


def final_value(profile: Profile, name: str = "source_profile") -> float:
    """Return the limit of a profile at late times."""
    if not isinstance(profile, Series):
        require_settled(lambda time: profile_values(profile, np.array([time]), name), name)
    return float(profile_values(profile, np.array(LATE), name))


def profile_values(profile: Profile, times: Floats, name: str = "source_profile") -> Floats:
    """Evaluate a function of time at one time after the other."""
    try:
        with np.errstate(all="ignore"):
            values = np.array([profile(time) for time in times.ravel()], dtype=float)
        values = values.reshape(times.shape)
    except (ArithmeticError, TypeError, ValueError) as error:
        raise FracinvError(
            f"{name} must take a time and return one real number, but failed: {error}."
        ) from error
    if not np.isfinite(values).all():
        time = times[~np.isfinite(values)][0]
        raise FracinvError(f"{name} is NaN or infinite at t = {time:g}; mend it there.")
    return values
