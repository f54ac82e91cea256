"""A few of many times, from which every mode's response at the others follows.

Responses are smooth in λ, so over the whole spectrum they span few functions of time: about twenty
at α = 0.8, however many times there are. All that the data hold outside that span is noise.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy.linalg

from fracinv.arrays import Floats, chunks, finite_or_zero
from fracinv.forward.memory import Memory
from fracinv.forward.responses import Responses
from fracinv.inverse.problem import Problem

# Up to this many times, the responses span them all.
FEW_TIMES = 24
# The relative error of an interpolated response: above that of the Mittag-Leffler function, and
# below the least noise.
_TOLERANCE = 1e-9
# Eigenvalues between the sampled ones may be interpolated this many times worse.
_SLACK = 100.0
# The numbers of eigenvalues that are sampled, one after the other until one is enough.
_SAMPLES = (150, 600, 2400)
# A basis that keeps more than this share of the times saves too little.
_LARGEST_SHARE = 0.7
# Below this value of λ tᵅ a response is a short polynomial in λ.
_LOWEST_ARGUMENT = 1e-3
# The largest eigenvalue exceeds the largest diagonal quotient by less than this factor.
_HEADROOM = 16.0


@dataclass(frozen=True, eq=False)
class TimeBasis:
    """A response at all times is ``interpolation`` times that at `times`.

    `interpolation` is ``(time, kept time)``, or ``None`` where all times are kept.
    """

    times: Floats
    interpolation: Floats | None = None

    @classmethod
    def of(cls, problem: Problem, memories: Sequence[Memory]) -> "TimeBasis":
        """Choose times that serve each of the memories."""
        times = problem.data.times
        # The responses to an unknown history span every function of time.
        if len(times) <= FEW_TIMES or problem.histories or not problem.has_modes:
            return cls(times)
        families = [problem.responses(times, memory) for memory in memories]
        # A level that was left unstated is tested by the response to an initial value.
        if "initial" not in (*problem.fields, *problem.inputs):
            families += [Responses(memory, times, ["initial"]) for memory in memories]
        for count in _SAMPLES:
            sampled = _shapes(problem, families, count, 0.0)
            _, sizes, directions = np.linalg.svd(sampled, full_matrices=False)
            span = directions[sizes > _TOLERANCE]
            if not 0 < len(span) <= _LARGEST_SHARE * len(times):
                break
            between = _shapes(problem, families, count, 0.5)
            if np.abs(between - between @ span.T @ span).max() <= _SLACK * _TOLERANCE:
                return cls._interpolating(times, span)
        return cls(times)

    @classmethod
    def _interpolating(cls, times: Floats, span: Floats) -> "TimeBasis":
        """Pick the times at which the ``(function, time)`` span is best told apart."""
        pivots = scipy.linalg.qr(span, mode="r", pivoting=True)[1][: len(span)]
        # The last finite time stays, since a profile is resolved relative to it.
        kept = np.union1d(pivots, [finite_or_zero(times).argmax()])
        return cls(times[kept], np.linalg.lstsq(span[:, kept], span)[0].T)

    def at_all_times(self, values: Floats) -> Floats:
        """Take ``(kept time, k)`` values to ``(time, k)`` values."""
        return values if self.interpolation is None else self.interpolation @ values


def _shapes(problem: Problem, families: list[Responses], count: int, offset: float) -> Floats:
    """Return ``(sample, time)`` responses of norm 1, at eigenvalues evenly spaced in log λ."""
    system = problem.system
    top = _HEADROOM * (system.stiffness.diagonal() / system.mass.diagonal())[system.free].max()
    # The constant is the course of a sensor's offset.
    shapes: list[Floats] = [np.ones((1, len(problem.data.times)))]
    latest = finite_or_zero(problem.data.times).max()
    for responses in families:
        slowest = _LOWEST_ARGUMENT * responses.memory.eigenvalue_at(latest)
        low = min(slowest, _LOWEST_ARGUMENT * top)
        eigenvalues = np.append(low * (top / low) ** ((np.arange(count) + offset) / count), 0.0)
        for part in chunks(len(eigenvalues), 256):
            values = responses(eigenvalues[part]).transpose(0, 2, 1)
            shapes.append(values.reshape(-1, len(responses.times)))
    stacked = np.vstack(shapes)
    stacked /= np.abs(stacked).max(axis=1, keepdims=True).clip(1e-300)
    return np.asarray(stacked / np.linalg.norm(stacked, axis=1, keepdims=True).clip(1.0))
