"""How one mode answers to each field.

A mode of the solution is ``S a + T b + Q f`` for initial value a, velocity b and source f.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from fracinv.arrays import Floats
from fracinv.errors import FracinvError
from fracinv.forward.memory import Memory
from fracinv.forward.piecewise import Piecewise, nodes_of, resolving_edges

Profile = Callable[[Any], Any]


def profile_values(profile: Profile, times: Floats) -> Floats:
    """Evaluate a function of time that may or may not take arrays."""
    try:
        values = np.array([profile(time) for time in times.ravel()], dtype=float)
        values = values.reshape(times.shape)
    except (TypeError, ValueError) as error:
        raise FracinvError(
            f"source_profile must take a time and return one real number, but failed: {error}."
        ) from error
    if not np.isfinite(values).all():
        time = times[~np.isfinite(values)][0]
        raise FracinvError(f"source_profile is NaN or infinite at t = {time:g}; mend it there.")
    return values


def checked_profile(profile: Profile | None) -> Profile | None:
    if profile is not None and not callable(profile):
        raise FracinvError(f"source_profile must be a function of time, not {profile!r:.60}.")
    return profile


def fitted_profile(profile: Profile, end: float) -> Piecewise:
    edges = resolving_edges(lambda t: profile_values(profile, t)[:, None], end, "source_profile")
    return Piecewise(edges, profile_values(profile, nodes_of(edges))[..., None])


class Responses:
    """The responses at given times, as a function of the eigenvalues.

    Each input is ``"initial"``, ``"velocity"``, ``"source"`` (which follows the profile),
    ``"load"`` (a source that is constant), or a `Piecewise` with one input per function.
    """

    def __init__(
        self,
        memory: Memory,
        times: Floats,
        inputs: Sequence[str | Piecewise],
        profile: Profile | None = None,
    ) -> None:
        self.memory = memory
        self.times = times
        self._inputs = list(inputs)
        self._varying = {}
        for row, time in enumerate(times):
            for column, kind in enumerate(inputs):
                if time > 0 and isinstance(kind, Piecewise):
                    history = kind.until(time)
                elif time > 0 and kind == "source" and profile is not None:
                    history = fitted_profile(profile, time)
                else:
                    continue
                self._varying[row, column] = history.final, memory.lag(history)

    @property
    def scale(self) -> float:
        """An eigenvalue near which the kernels vary most."""
        times = self.times[self.times > 0]
        if not len(times):
            return 1.0
        return self.memory.oscillation_edge(times.min() ** 0.75 * times.max() ** 0.25, 14.0)

    def __call__(self, eigenvalues: Floats) -> Floats:
        """Return the ``(mode, time, input)`` responses."""
        initial, load = self.memory.initial_and_source(eigenvalues, self.times)
        columns = []
        for column, kind in enumerate(self._inputs):
            if kind == "velocity":
                responses = self.memory.velocity(eigenvalues, self.times)
            else:
                responses = initial if kind == "initial" else load
            width = kind.samples.shape[2] if isinstance(kind, Piecewise) else 1
            responses = responses[:, :, None].repeat(width, axis=2)
            for row in range(len(self.times)):
                if varying := self._varying.get((row, column)):
                    responses[:, row] = responses[:, row] * varying[0] + varying[1](eigenvalues)
            columns.append(responses)
        return np.concatenate([np.empty((*load.shape, 0)), *columns], axis=2)
