"""The times at which an unknown history is solved for, and the modes of its prior."""

from dataclasses import dataclass

import numpy as np

from fracinv.arrays import Floats

# At first there is a piece for each time, within these limits. Fewer pieces would show in precise
# data, and more cost time, so they are taken only where the residuals ask for them.
_FEWEST_PIECES = 60
_MOST_PIECES = 150
# There is a cosine for each piece that would fit at this quantile of their lengths, so that they
# resolve readings that crowd in a short stretch. Their cost sets the limit.
_SHORT_PIECES = 0.25
_MOST_COSINES = 300
# The cosines span this share more at each end, so that they force no slope on the history there.
_MARGIN = 0.25
# Readings crowd at the start if half of them come before this share of the last time.
_CROWDED = 0.4


@dataclass(frozen=True, eq=False)
class Knots:
    """A history is linear between `times`, where its values are ``cosines @ coefficients``.

    The knots run from 0 to the last time T, evenly in ``t / T + rank(t) / n``. So half of them
    follow the n readings, and no gap between readings is without any. With the margin m and the
    clock s, the ``(knot, mode)`` `cosines` are ``cos(j π (s + m) / (1 + 2 m))``. `pieces` is
    their number, if one was asked for.
    """

    times: Floats
    cosines: Floats
    pieces: int | None

    @classmethod
    def of(cls, times: Floats, asked: int | None = None) -> "Knots":
        """Place the knots for the ascending times of some data."""
        times = times[times > 0]
        pieces = asked or int(np.clip(len(times), _FEWEST_PIECES, _MOST_PIECES))
        moments = np.append(0, times)
        places = (moments / times[-1] + np.linspace(0, 1, len(moments))) / 2
        knots = np.interp(np.linspace(0, 1, pieces + 1), places, moments)
        clock = _clock(knots / times[-1], float(np.median(times) / times[-1]))
        count = min(round(1 / np.quantile(np.diff(clock), _SHORT_PIECES)), _MOST_COSINES)
        angles = np.pi * (clock + _MARGIN) / (1 + 2 * _MARGIN)
        return cls(knots, np.cos(np.outer(angles, np.arange(max(count, pieces) + 1))), asked)

    def mean_over_time(self, values: Floats) -> Floats:
        """Average ``(..., knot)`` values."""
        return np.asarray(np.trapezoid(values, self.times) / self.times[-1])

    def error_of_lines(self, values: Floats) -> Floats:
        """Return ``h² p″ / 12``, by which lines that best fit a curve p miss it at the knots."""
        lengths = np.diff(self.times)
        turns = np.diff(np.diff(values) / lengths)
        return np.pad(turns * (lengths[1:] + lengths[:-1]) / 2 / 12, 1, "edge")


def _clock(shares: Floats, median: float) -> Floats:
    """Return the s from 0 to 1 in which a history is taken as evenly smooth, given ``x = t / T``.

    It is x, unless the readings crowd at the start, where their owner expects faster changes. Then
    it is the mean of x and ``log(1 + x / τ) / log(1 + 1 / τ)``, which is 1/2 at the readings'
    `median`. Their rank would not do, since its kinks would make a smooth history rough.
    """
    if median >= _CROWDED:
        return shares
    tau = median**2 / (1 - 2 * median)
    return np.asarray((shares + np.log1p(shares / tau) / np.log1p(1 / tau)) / 2)
