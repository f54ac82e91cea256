"""How one mode answers to each field.

A mode of the solution is ``S a + T b + Q f`` for initial value a, velocity b and source f.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import TypeAlias

import numpy as np

from fracinv.arrays import Floats, finite_or_zero
from fracinv.forward.courses import Course
from fracinv.forward.memory import Memory
from fracinv.forward.piecewise import Piecewise
from fracinv.forward.profiles import SharedProfile
from fracinv.series import Profile

Kind: TypeAlias = str | Piecewise | Course

# A mode that has decayed by the exponential of minus this, a millionth, no longer matters.
_DECAYED = 14.0
# The typical time is a geometric mean that leans to the earliest, where most modes are alive.
_WEIGHT_OF_EARLIEST = 0.75


class Responses:
    """The responses at given times, as a function of the eigenvalues.

    Each input is ``"initial"``, ``"velocity"``, ``"source"`` (which follows the profile),
    ``"load"`` (a source that is constant), or a `Piecewise` or a `Course` with one input per
    function. A `SharedProfile` is fitted once for any number of memories. At the time ``inf``
    a source has the response 1/λ; on an insulated part it must have no mean, which is left out.
    """

    def __init__(
        self,
        memory: Memory,
        times: Floats,
        inputs: Sequence[Kind],
        profile: Profile | None = None,
    ) -> None:
        self.memory = memory
        self.times = times
        self._finite = finite_or_zero(times)
        if profile is not None:
            shared = profile if isinstance(profile, SharedProfile) else SharedProfile(profile)
            inputs = [Course(shared, True) if kind == "source" else kind for kind in inputs]
        self._inputs = [self._prepared(kind) for kind in inputs]
        self._is_final = np.isinf(times)
        if self._is_final.any():
            self._limits = np.reshape([_limits(kind) for kind in inputs], (-1, 2)).T

    def _prepared(self, kind: Kind) -> str | Callable[[Floats], Floats]:
        """Return the name of an input that is constant in time, or else its responses."""
        if isinstance(kind, str):
            return kind
        if isinstance(kind, Piecewise):
            return self.memory.convolution(kind, self._finite)
        history = kind.history(self.memory.history_times(self._finite))
        convolution = self.memory.convolution(history, self._finite)
        if kind.is_flux:
            return convolution
        return partial(_lag, convolution, history.before(self._finite))

    @property
    def scale(self) -> float:
        """An eigenvalue near which the responses vary most."""
        times = self._finite[self._finite > 0]
        if not len(times):
            return 0.0 if self._is_final.any() else 1.0
        typical = times.min() ** _WEIGHT_OF_EARLIEST * times.max() ** (1 - _WEIGHT_OF_EARLIEST)
        return self.memory.oscillation_edge(typical, _DECAYED)

    def __call__(self, eigenvalues: Floats) -> Floats:
        """Return the ``(mode, time, input)`` responses."""
        if any(kind in ("initial", "source", "load") for kind in self._inputs):
            initial, constant = self.memory.initial_and_source(eigenvalues, self._finite)
        columns: list[Floats] = [np.empty((len(eigenvalues), len(self.times), 0))]
        for kind in self._inputs:
            if callable(kind):
                columns.append(kind(eigenvalues))
            elif kind == "velocity":
                columns.append(self.memory.velocity(eigenvalues, self._finite)[:, :, None])
            else:
                columns.append((initial if kind == "initial" else constant)[:, :, None])
        values = columns[1] if len(self._inputs) == 1 else np.concatenate(columns, axis=2)
        if self._is_final.any():
            is_null = eigenvalues == 0
            inverses = np.divide(1, eigenvalues, out=np.zeros(len(eigenvalues)), where=~is_null)
            values[:, self._is_final] = (np.c_[is_null, inverses] @ self._limits)[:, None]
        return values


def _limits(kind: Kind) -> tuple[float, float]:
    """Return an input's final response at λ = 0, and the factor on 1/λ at all other λ."""
    if isinstance(kind, Course):
        return (0.0, kind.final) if kind.is_flux else (-kind.final, 0.0)
    return float(kind == "initial"), float(kind in ("source", "load"))


def _lag(convolution: Callable[[Floats], Floats], values: Floats, eigenvalues: Floats) -> Floats:
    """Return the ``(mode, time, function)`` values of ``λ Q - q``, given q as `values`."""
    lags = convolution(eigenvalues)
    lags *= eigenvalues[:, None, None]
    lags -= values
    return lags
