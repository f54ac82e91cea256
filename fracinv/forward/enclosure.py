"""A hyperbola that encloses every s at which ``Σ φᵣ(s) Mᵣ + K`` is singular.

At such an s, some mean of the ``-φᵣ(s)`` lies in the pencil's numerical range, and a flow keeps
that within the parabola ``(Im z)² ≤ c Re z``. The hyperbolas ``ω + μ (1 + sin(iu - b))`` open from
a vertical line at b = 0 towards the negative axis. If they stay clear up to b = δ, the trapezoidal
rule on the middle one errs by ``exp(-π δ / step)``, as Weideman and Trefethen show in "Parabolic
and hyperbolic contours for computing the Bromwich integral". So no eigenvalue is needed.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fracinv.arrays import Floats
from fracinv.errors import FracinvError
from fracinv.forward.memory import Memory

# The rule errs by the exponential of minus this, and μ times the latest time is the next number.
_EXPONENT = 22.0
_REACH = 4.0
# The solution may grow by the exponential of this, which is a thousand.
_MOST_GROWTH = 7
# The angles b that are tried, and the step in u at which their hyperbolas are sampled.
_ANGLES = np.geomspace(1e-4, 1.45, 64)
_SAMPLING = 0.25
_MOST_NODES = 200_000


@dataclass(frozen=True, eq=False)
class Enclosure:
    """``(1/2πi) ∫ F dz = Im Σ weights F(places)`` over the upper half, for a real F."""

    places: Floats
    weights: Floats

    @classmethod
    def of(
        cls, memories: Sequence[Memory], bound: float, lowest: float, shortest: float, latest: float
    ) -> "Enclosure":
        """Serve the delays from `shortest` to `latest`, where c is the `bound`.

        No point of the numerical range has a real part below `lowest`.
        """
        size = _REACH / latest
        u = np.arange(0, np.log(latest / shortest / _ANGLES[0]) + _REACH, _SAMPLING)[:, None]
        curves = size * (1 + np.sin(1j * u - np.append(0, _ANGLES)))
        for growth in range(_MOST_GROWTH + 1):
            # The vertical line runs to the left of that of b = 0, which leaves the others room.
            line = (growth + 1) / latest + 1j * curves[:, :1].imag
            if _are_clear(line, memories, bound, lowest).all():
                break
        else:
            raise FracinvError(
                "Above the order 1 a flow amplifies short waves, and here the true solution grows "
                f"by a thousand or more up to t = {latest:g}; take an order of at most 1, a larger "
                "diffusivity or a slower flow, or end earlier."
            )
        is_clear = _are_clear(growth / latest + curves[:, 1:], memories, bound, lowest)
        angle = _ANGLES[max(int(np.append(is_clear, False).argmin()) - 1, 0)] / 2
        step = 2 * np.pi * angle / (_EXPONENT + _REACH + growth)
        end = np.arccosh((1 + (_EXPONENT + growth) / (size * shortest)) / np.sin(angle))
        if end / step > _MOST_NODES:
            raise FracinvError(
                "The solution is damped too little for its transform to be inverted, since the "
                "order is near 2, or the flow crosses the domain very many times; solve with "
                "TimeStepper(space, alpha, steps), or ask for the time inf."
            )
        u = np.arange(step / 2, end, step)
        places = growth / latest + size * (1 + np.sin(1j * u - angle))
        return cls(places, size * 1j * np.cos(1j * u - angle) * step / np.pi)


def _are_clear(s: Floats, memories: Sequence[Memory], bound: float, lowest: float) -> Floats:
    """Tell for each column of ``(u, curve)`` points whether no mean of the -φᵣ is in the range."""
    symbols = np.array([memory.checked_symbol(s) for memory in memories])
    # A phase beyond π has crossed the range, and must not pass for a negative one.
    phases = np.angle(symbols * np.exp(-0.9j * np.pi)) + 0.9 * np.pi
    modulus = np.abs(symbols).min(axis=0) * np.cos(np.ptp(phases, axis=0).clip(max=3) / 2)
    real_part = np.maximum(2 * modulus**2 / (bound + np.hypot(bound, 2 * modulus)), lowest)
    opening = np.arccos((real_part / modulus).clip(max=1))
    is_clear = (phases.max(axis=0) < np.pi - opening) | (np.abs(symbols).max(axis=0) < lowest)
    return np.asarray(is_clear.all(axis=0))
