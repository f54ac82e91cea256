"""The factor in time of a source or of a condition, as piecewise polynomials."""

from typing import Any

import numpy as np

from fracinv.arrays import Floats
from fracinv.errors import collected_warnings, warn
from fracinv.forward.fitting import SCAN_POINTS, completed, resolving_edges, samples_on
from fracinv.forward.piecewise import TO_LEGENDRE, Piecewise, edges_through
from fracinv.forward.sampling import TimeSampler
from fracinv.series import Profile, Series, final_value, profile_values

_SOURCE = "source_profile"


class _ProfileSampler(TimeSampler):
    def __init__(self, profile: Profile, name: str) -> None:
        self._profile = profile
        self._name = name

    def one_by_one(self, times: Floats) -> Floats:
        return profile_values(self._profile, times, self._name)[:, None]

    def together(self, times: Floats) -> Floats:
        values = np.asarray(self._profile(times))
        return values.astype(float, casting="safe").reshape(len(times), 1)


def _exact(series: Series, end: float) -> Piecewise:
    edges = edges_through(series.times, end)
    values = series(edges)[:, None]
    return Piecewise.of_lines(edges, values[:-1], values[:-1] if series.steps else values[1:])


def fitted_profile(
    profile: Profile, times: Floats, name: str = _SOURCE, *, allow_rough: bool = False
) -> Piecewise:
    """Return one fit that serves all `times`, of which at least one is positive."""
    if isinstance(profile, Series):
        return _exact(profile, times.max())
    times = np.unique(times[times > 0])
    sampler = _ProfileSampler(profile, name)
    edges = resolving_edges([(sampler, SCAN_POINTS)], times, name, allow_rough=allow_rough)
    return Piecewise(np.append(0.0, edges), TO_LEGENDRE @ completed(sampler, edges, name))


class SharedProfile:
    """A profile that keeps its latest fit, which serves every order at the same times."""

    count = 1

    def __init__(self, profile: Profile, name: str = _SOURCE) -> None:
        self._profile = profile
        self._name = name
        self._kept: tuple[Floats, Floats, Piecewise, list[str]] | None = None

    def __call__(self, time: Any) -> Any:
        return self._profile(time)

    def fitted(self, times: Floats) -> Piecewise:
        """Return `fitted_profile`, and issue its warnings, also when the fit was kept."""
        if isinstance(self._profile, Series):
            return fitted_profile(self._profile, times)
        times = np.unique(times[times > 0])
        if (kept := self._kept) is not None:
            kept_times, samples, history, doubts = kept
            # A user's function may depend on variables that have changed since.
            if np.array_equal(kept_times, times) and np.array_equal(samples, self._at(history)):
                warn(doubts)
                return history
        with collected_warnings() as doubts:
            history = fitted_profile(self._profile, times, self._name)
        self._kept = (times, self._at(history), history, doubts)
        warn(doubts)
        return history

    def roughly(self, times: Floats) -> Piecewise:
        """Return a fit that only warns of noise, for steps in time."""
        return fitted_profile(self._profile, times, self._name, allow_rough=True)

    def final(self) -> float:
        """Return the limit at late times."""
        return final_value(self._profile, self._name)

    def _at(self, history: Piecewise) -> Floats:
        """Return the function's values at the nodes of a fit."""
        sampler = _ProfileSampler(self._profile, self._name)
        return samples_on(sampler, history.edges[1:-1], history.edges[2:])
