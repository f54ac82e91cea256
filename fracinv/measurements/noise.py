"""The noise of the readings, up to the levels that a solver learns."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import chdtrc, digamma, polygamma

from fracinv.arrays import Floats, Indices, Mask
from fracinv.measurements.correlation import Correlation, Offsets

# No time is trusted more than this many times as much as a typical one.
_WIDEST_RANGE = 1e4
# A time lies in a dip if its deviation is this many times below the median of so many around it.
_DIP = 2.0
_NEIGHBOURHOOD = 9
# A single reading counts as at most this many deviations, so that an outlier stays an outlier.
_LARGEST_SCORE = 4.0
# The gain in log likelihood, out of sample, from which the noise has a trend in time.
_TREND_FROM = 6.0
# The log of a variance is about normal from this many degrees of freedom.
_FEWEST_FOR_OWN_LEVEL = 5.0
# The chance that times with one level are taken to have their own.
_FALSE_ALARMS = 1e-4
# A pattern that changes by less than this share changes no result.
_SETTLED = 0.15


@dataclass(frozen=True, eq=False)
class Noise:
    """Noise whose deviation at the time t is ``levels[groups[t]] * pattern[t] * scales[t, k]``.

    Attributes
    ----------
    scales : ndarray, shape (time, reading), or None
        How the readings of a time differ. `typical` is their root mean square at each time.
    correlation
        ``None`` if the readings are independent. In time, it needs one level for all times.
    reasons : tuple of str
        What the data have shown of the `scales`.
    """

    pattern: Floats
    groups: Indices
    scales: Floats | None = None
    typical: Floats | float = 1.0
    correlation: Correlation | None = None
    reasons: tuple[str, ...] = ()

    @classmethod
    def per_time(cls, count: int) -> "Noise":
        """Give each time a level of its own."""
        return cls(np.ones(count), np.arange(count))

    @classmethod
    def shared(cls, deviations: Floats) -> "Noise":
        """Give all times one level, in the proportions of some deviations."""
        pattern = deviations / deviations.max() if deviations.any() else np.ones(len(deviations))
        least = np.median(pattern[pattern > 0]) / _WIDEST_RANGE
        return cls(pattern.clip(least), np.zeros(len(pattern), int))

    def without_dips(self) -> "Noise":
        """Raise each time that is trusted far more than its neighbours to their level.

        A fit would follow such a time with rough fields, and its residuals would never tell.
        """
        from scipy.ndimage import median_filter

        if not self.is_shared:
            return self
        usual = median_filter(self.pattern, _NEIGHBOURHOOD, mode="mirror")
        dips = _DIP * self.pattern < usual
        return replace(self, pattern=np.where(dips, usual, self.pattern)) if dips.any() else self

    @property
    def is_shared(self) -> bool:
        """Whether several times share a level, so that their pattern matters."""
        return bool(self.groups[-1] + 1 < len(self.groups))

    def with_scales(self, scales: Floats, present: Mask, reasons: tuple[str, ...] = ()) -> "Noise":
        """Set the ``(time, reading)`` scales, which count only where readings are `present`."""
        scales = np.broadcast_to(scales, present.shape)
        counts = present.sum(axis=1)
        typical = np.sqrt(np.where(present, scales**2, 0).sum(axis=1) / counts.clip(1))
        typical[counts == 0] = typical.max()
        scales = np.where(np.isnan(scales), typical[:, None], scales)
        return replace(self, scales=scales, typical=typical, reasons=reasons)

    def with_one_level(self, factors: Floats) -> "Noise":
        """Give all times one level, in the proportions of some `factors`."""
        shared = Noise.shared(factors)
        return replace(self, pattern=shared.pattern, groups=shared.groups)

    def factors(self, levels: Floats) -> Floats:
        """Return the factor of each time on the `scales`."""
        return levels[self.groups] * self.pattern

    def _with_offsets(self, levels: Floats) -> Floats:
        ratio = self.correlation.ratio if isinstance(self.correlation, Offsets) else 0.0
        return np.asarray(np.hypot(self.factors(levels), ratio * levels[0]))

    def deviations(self, levels: Floats) -> Floats:
        """Return the root mean square of all the noise at each time."""
        return np.asarray(self._with_offsets(levels) * self.typical)

    def of_readings(self, levels: Floats, *, with_offsets: bool = True) -> Floats:
        """Return the deviation of each reading, as ``(time, 1)`` where a time's are alike."""
        factors = self._with_offsets(levels) if with_offsets else self.factors(levels)
        return factors[:, None] * (1.0 if self.scales is None else self.scales)

    def levels_of(self, stated: Floats) -> Floats:
        """Return the levels of the stated deviations from which this noise was made."""
        if self.is_shared or stated.ndim == 2:
            return np.full(self.groups[-1] + 1, np.nanmax(stated))
        return stated

    @property
    def is_as_given(self) -> bool:
        """Whether the data have shown nothing beyond the levels of the times."""
        return self.correlation is None and not self.reasons

    @property
    def is_mostly_independent(self) -> bool:
        if isinstance(self.correlation, Offsets):
            return self.correlation.ratio < 1
        return self.correlation is None or self.correlation.share < 1 / 2

    def __str__(self) -> str:
        found = [*self.reasons, *([] if self.correlation is None else [str(self.correlation)])]
        return "; ".join(found) or "white"

    def totals(self, values: Floats) -> Floats:
        """Sum one value per time over each group."""
        return np.asarray(np.bincount(self.groups, values), float)

    def whiten(self, values: Floats) -> Floats:
        """Divide ``(time, k)`` values by the pattern."""
        return values / self.pattern[:, None]

    def log_determinant(self, counts: Floats) -> float:
        """Return the log determinant of the scaling that `whiten` undoes, for readings per time."""
        return float(counts @ np.log(self.pattern))

    def refitted(self, scores: Floats, freedom: Floats) -> "Noise | None":
        """Return the pattern that residuals show, or ``None`` unless they refute this one.

        `scores` are the ``(time, reading)`` residuals over their deviation, NaN where there is
        none. `freedom` is the number of readings at each time that the fit did not use up.
        """
        squares = np.nansum(np.minimum(scores**2, _LARGEST_SCORE**2), axis=1)
        if not squares.any():
            return None
        trend = _trend(squares, freedom)
        factors = np.sqrt(trend * departures(squares / trend, freedom))
        pattern = Noise.shared(self.pattern * factors).pattern
        if np.ptp(np.log(pattern / self.pattern)) < _SETTLED:
            return None
        return replace(self, pattern=pattern)


def _trend(squares: Floats, freedom: Floats) -> Floats:
    """Return the variance at each time: a moving average whose width predicts best, or constant."""
    from scipy.signal import convolve

    count = len(squares)
    mean = squares.sum() / freedom.sum()

    def average(kernel: Floats) -> Floats:
        # A trace of the mean keeps the average defined in a gap of the readings.
        sums, weights = (
            convolve(each, kernel, "same") + 1e-6 for each in (squares / mean, freedom)
        )
        return np.asarray(mean * sums / weights)

    def log_likelihood(variances: Floats) -> float:
        return float(-(freedom @ np.log(variances) + (squares / variances).sum()) / 2)

    best = np.full(count, mean)
    to_beat = log_likelihood(best) + _TREND_FROM
    offsets = np.arange(1 - count, count)
    for width in count / 2.0 ** np.arange(2, np.log2(count) + 1):
        kernel = np.exp(-((offsets / width) ** 2) / 2)
        from_the_others = log_likelihood(average(kernel * (offsets != 0)))
        if from_the_others > to_beat:
            best = average(kernel)
            to_beat = from_the_others
    return best


def departures(squares: Floats, freedom: Floats) -> Floats:
    """Return each entry's own factor on a unit variance, as far as chance does not explain it.

    For ν degrees of freedom, ``log(squares / 2)`` has the mean ``ψ(ν/2)`` and the variance
    ``ψ'(ν/2)``. What the departures scatter beyond that is real, and each is shrunk to that share.
    """
    factors = np.ones(len(squares))
    enough = (freedom >= _FEWEST_FOR_OWN_LEVEL) & (squares > 0)
    if not enough.any():
        return factors
    logs = np.log(squares[enough] / 2) - digamma(freedom[enough] / 2)
    by_chance = polygamma(1, freedom[enough] / 2)
    shares = np.zeros(len(logs))
    if chdtrc(len(logs), (logs**2 / by_chance).sum()) < _FALSE_ALARMS:
        real = max(float(np.mean(logs**2 - by_chance)), 0.0)
        shares = real / (real + by_chance)
    stands_out = chdtrc(freedom[enough], squares[enough]) < _FALSE_ALARMS / len(logs)
    factors[enough] = np.exp(np.where(stands_out, 1, shares) * logs)
    return factors
