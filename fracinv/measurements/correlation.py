"""The ways in which the noise of one reading may be tied to that of others.

Each has a few `coordinates` without units, within `bounds`, in which its shape is searched for.
"""

from dataclasses import dataclass, replace
from typing import Self, TypeAlias

import numpy as np
from scipy.special import expit, gammaln, kve, logit

from fracinv.arrays import Floats, finite_or_zero

# The correlated share of the variance lies between 2% and all but a millionth.
_SHARES = (-4.0, 14.0)
# Matérn's smoothness: 1/2 is the exponential kernel, and the upper end about the Gaussian one.
_SMOOTHNESS = (np.log(0.25), np.log(20.0))
# Lengths lie between these shares of the readings' extent.
_LENGTHS = (np.log(1e-3), np.log(0.5))
# A span lies between this share of the shorter steps, and so many whole records.
_SHORTEST_SPAN = 0.3
_LONGEST_SPAN = 3.0
# Offsets lie between these multiples of the other noise.
_RATIOS = (np.log(0.03), np.log(1e3))
# The kernel is interpolated between these multiples of its length.
_DISTANCES = np.append(0, np.geomspace(1e-3, 40, 2000))

Bounds: TypeAlias = list[tuple[float, float]]


@dataclass(frozen=True, eq=False)
class InSpace:
    """At each time, a `share` of the variance is a Matérn field over the `places`."""

    places: Floats
    length: float
    share: float
    smoothness: float = 0.5

    @property
    def extent(self) -> float:
        return float(np.ptp(self.places, axis=0).max())

    @property
    def coordinates(self) -> Floats:
        return np.array(
            [np.log(self.length / self.extent), logit(self.share), np.log(self.smoothness)]
        )

    @property
    def bounds(self) -> Bounds:
        return [_LENGTHS, _SHARES, _SMOOTHNESS]

    def at(self, coordinates: Floats) -> Self:
        length, share, smoothness = coordinates
        return replace(
            self,
            length=self.extent * np.exp(length),
            share=expit(share),
            smoothness=np.exp(smoothness),
        )

    def kernel(self, distances: Floats) -> Floats:
        """Return the correlation of distinct readings: ``share 2¹⁻ᵛ zᵛ Kᵥ(z) / Γ(ν)``.

        Here ν is the smoothness, and z is ``√(2ν)`` times the distance over the length.
        """
        order = self.smoothness
        z = np.sqrt(2 * order) * _DISTANCES[1:]
        logs = (1 - order) * np.log(2) - gammaln(order) + order * np.log(z) - z
        table = np.append(1, np.exp(logs) * kve(order, z))
        return np.asarray(self.share * np.interp(distances / self.length, _DISTANCES, table))

    def spectrum(self, squared_wavenumbers: Floats) -> Floats:
        """Return the power of the correlated part, relative to that of the longest waves."""
        order = self.smoothness
        power = order + self.places.shape[1] / 2
        return np.asarray((1 + squared_wavenumbers * self.length**2 / (2 * order)) ** -power)

    def __str__(self) -> str:
        return f"correlated in space over {self.length:.2g} ({self.share:.0%} of its variance)"


@dataclass(frozen=True, eq=False)
class InTime:
    """Readings of one sensor that are d apart have the correlation ``share exp(-d / span)``.

    The distance d is that of the ascending `times`, or of their logarithms.
    """

    times: Floats
    span: float
    share: float
    is_logarithmic: bool = False

    @property
    def clock(self) -> Floats:
        """The times or their logarithms, in which a reading at t = 0 is just before the next.

        The steady state comes as long after the last reading as that came after the start.
        """
        times = np.minimum(self.times, 2 * finite_or_zero(self.times).max() or 1.0)
        if not self.is_logarithmic:
            return np.asarray(times)
        return np.asarray(np.log(times.clip(times[times > 0][0] / 2)))

    @property
    def step(self) -> float:
        """The typical distance of successive readings."""
        return float(np.median(np.diff(self.clock)))

    @property
    def unevenness(self) -> float:
        return float(np.diff(self.clock).std() / self.step)

    @property
    def coordinates(self) -> Floats:
        return np.array([np.log(self.span / self.step), logit(self.share)])

    @property
    def bounds(self) -> Bounds:
        shortest = _SHORTEST_SPAN * np.quantile(np.diff(self.clock), 0.25)
        longest = _LONGEST_SPAN * np.ptp(self.clock)
        return [(np.log(shortest / self.step), np.log(longest / self.step)), _SHARES]

    def at(self, coordinates: Floats) -> Self:
        return replace(self, span=self.step * np.exp(coordinates[0]), share=expit(coordinates[1]))

    def __str__(self) -> str:
        span = f"{self.span:.3g}{' in its logarithm' * self.is_logarithmic}"
        return f"correlated in time over {span} ({self.share:.0%} of its variance)"


@dataclass(frozen=True)
class Offsets:
    """Each sensor is off by a constant, whose deviation is `ratio` times the noise's level.

    Beside that, neighbouring sensors may be off alike, or the rest of the noise may be correlated
    in time. `beside` is that correlation.
    """

    ratio: float
    beside: InSpace | InTime | None = None

    @property
    def coordinates(self) -> Floats:
        return np.append(np.log(self.ratio), [] if self.beside is None else self.beside.coordinates)

    @property
    def bounds(self) -> Bounds:
        return [_RATIOS, *([] if self.beside is None else self.beside.bounds)]

    def at(self, coordinates: Floats) -> Self:
        beside = None if self.beside is None else self.beside.at(coordinates[1:])
        return replace(self, ratio=np.exp(coordinates[0]), beside=beside)

    def __str__(self) -> str:
        text = f"a fixed offset for each reading's place, {self.ratio:.2g} times the rest"
        return text if self.beside is None else f"{text}, {self.beside}"


Correlation: TypeAlias = InSpace | InTime | Offsets
