"""The factor in time of a source: its values, and its fit by polynomials."""

from collections.abc import Callable
from typing import Any

import numpy as np

from fracinv.arrays import Floats
from fracinv.errors import FracinvError, collected_warnings, warn
from fracinv.forward.fitting import (
    TooRoughError,
    completed,
    first_edges,
    refined_edges,
    samples_on,
    tolerated,
)
from fracinv.forward.piecewise import TO_LEGENDRE, Piecewise
from fracinv.forward.sampling import Sampler

Profile = Callable[[Any], Any]

_NAME = "source_profile"


def checked_profile(profile: Profile | None) -> Profile | None:
    if profile is not None and not callable(profile):
        raise FracinvError(f"{_NAME} must be a function of time, not {profile!r:.60}.")
    return profile


def profile_values(profile: Profile, times: Floats) -> Floats:
    """Evaluate a function of time at one time after the other."""
    try:
        with np.errstate(all="ignore"):
            values = np.array([profile(time) for time in times.ravel()], dtype=float)
        values = values.reshape(times.shape)
    except (ArithmeticError, TypeError, ValueError) as error:
        raise FracinvError(
            f"{_NAME} must take a time and return one real number, but failed: {error}."
        ) from error
    if not np.isfinite(values).all():
        time = times[~np.isfinite(values)][0]
        raise FracinvError(f"{_NAME} is NaN or infinite at t = {time:g}; mend it there.")
    return values


class _ProfileSampler(Sampler):
    def __init__(self, profile: Profile) -> None:
        self._profile = profile

    def one_by_one(self, times: Floats) -> Floats:
        return profile_values(self._profile, times)[:, None]

    def together(self, times: Floats) -> Floats:
        values = np.asarray(self._profile(times))
        return values.astype(float, casting="safe").reshape(len(times), 1)


def fitted_profile(profile: Profile, times: Floats, *, allow_rough: bool = False) -> Piecewise:
    """Return one fit that serves all `times`, of which at least one is positive."""
    times = np.unique(times[times > 0])
    sampler = _ProfileSampler(profile)
    try:
        edges = refined_edges(sampler, times, first_edges(times), _NAME)
    except TooRoughError as error:
        if not allow_rough:
            raise
        edges = tolerated(error)
    return Piecewise(np.append(0.0, edges), TO_LEGENDRE @ completed(sampler, edges, _NAME))


class SharedProfile:
    """A profile that keeps its latest fit, which serves every order at the same times."""

    def __init__(self, profile: Profile) -> None:
        self._profile = profile
        self._kept: tuple[Floats, Floats, Piecewise, list[str]] | None = None

    def __call__(self, time: Any) -> Any:
        return self._profile(time)

    def fitted(self, times: Floats) -> Piecewise:
        """Return `fitted_profile`, and issue its warnings, also when the fit was kept."""
        times = np.unique(times[times > 0])
        if (kept := self._kept) is not None:
            kept_times, samples, history, doubts = kept
            # A user's function may depend on variables that have changed since.
            if np.array_equal(kept_times, times) and np.array_equal(samples, self._at(history)):
                warn(doubts)
                return history
        with collected_warnings() as doubts:
            history = fitted_profile(self._profile, times)
        self._kept = (times, self._at(history), history, doubts)
        warn(doubts)
        return history

    def _at(self, history: Piecewise) -> Floats:
        """Return the function's values at the nodes of a fit."""
        return samples_on(_ProfileSampler(self._profile), history.edges[1:-1], history.edges[2:])
