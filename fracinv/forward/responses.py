"""How one mode answers to each field.

A mode of the solution is ``S a + T b + Q f`` for initial value a, velocity b and source f.
"""

from collections.abc import Callable, Sequence

import numpy as np

from fracinv.arrays import Floats
from fracinv.forward.memory import Memory
from fracinv.forward.piecewise import Piecewise
from fracinv.forward.profiles import Profile, SharedProfile, fitted_profile

# A mode that has decayed by the exponential of minus this, a millionth, no longer matters.
_DECAYED = 14.0
# The typical time is a geometric mean that leans to the earliest, where most modes are alive.
_WEIGHT_OF_EARLIEST = 0.75


class Responses:
    """The responses at given times, as a function of the eigenvalues.

    Each input is ``"initial"``, ``"velocity"``, ``"source"`` (which follows the profile),
    ``"load"`` (a source that is constant), or a `Piecewise` with one input per function.
    A `SharedProfile` is fitted once for any number of memories.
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
        self._inputs = [self._prepared(kind, profile) for kind in inputs]

    def _prepared(
        self, kind: str | Piecewise, profile: Profile | None
    ) -> str | Callable[[Floats], Floats]:
        """Return the name of an input that is constant in time, or else its responses."""
        if isinstance(kind, Piecewise):
            history = kind
        elif kind != "source" or profile is None or not self.times.any():
            return kind
        elif isinstance(profile, SharedProfile):
            history = profile.fitted(self.times)
        else:
            history = fitted_profile(profile, self.times)
        return self.memory.convolution(history, self.times)

    @property
    def scale(self) -> float:
        """An eigenvalue near which the responses vary most."""
        times = self.times[self.times > 0]
        if not len(times):
            return 1.0
        typical = times.min() ** _WEIGHT_OF_EARLIEST * times.max() ** (1 - _WEIGHT_OF_EARLIEST)
        return self.memory.oscillation_edge(typical, _DECAYED)

    def __call__(self, eigenvalues: Floats) -> Floats:
        """Return the ``(mode, time, input)`` responses."""
        initial, constant = self.memory.initial_and_source(eigenvalues, self.times)
        columns: list[Floats] = [np.empty((*constant.shape, 0))]
        for kind in self._inputs:
            if callable(kind):
                columns.append(kind(eigenvalues))
            elif kind == "velocity":
                columns.append(self.memory.velocity(eigenvalues, self.times)[:, :, None])
            else:
                columns.append((initial if kind == "initial" else constant)[:, :, None])
        return np.concatenate(columns, axis=2)
