"""Finds readings that are wildly off, and fits without them."""

from typing import Generic, TypeVar

import numpy as np
from scipy.special import ndtri

from fracinv.arrays import Floats, Indices, Mask
from fracinv.inverse.gaps import neighbours_of, spikes_of, with_gaps_filled
from fracinv.inverse.noise.trial import Trial
from fracinv.inverse.problem import InverseProblem

T = TypeVar("T", bound=Trial)

# The chance of any test's false alarm.
FALSE_ALARMS = 0.002
# A deviation is known to about this factor, since the noise is taken as independent between modes.
NOISE_TOLERANCE = 1.3
# The median size of standard normal draws.
_MEDIAN_SIZE = float(ndtri(3 / 4))
# A time with this many readings tells its own scale.
_ENOUGH_FOR_A_SCALE = 30
# A wrong model leaves large residuals in whole stretches. An outlier is this many times the scale
# of its neighbours, and at least this share of the largest of them, whose echo it may be.
_ISOLATED = 3.5
_NO_ECHO = 0.5
# Neighbours are so many readings in space, if there are so many at a time or few times, and else
# those of the same sensor, up to so many times away.
_IN_SPACE = 12
_CROWD = 100
_FEW_TIMES = 7
_IN_TIME = 8
# From this many sensors on, a plane through a reading's neighbours predicts it.
_DENSE = 50
# A spike lies this many times as far from its neighbours' median as they lie apart.
_ABOVE_THE_SPREAD = 2.0
# Beyond this share of the readings, they are no exceptions.
_MOST_OUTLIERS = 0.05
# A reading that has been taken back this often stays.
_MOST_PARDONS = 2
# A value that stands in has settled once it is within this many deviations of the fit without it.
_SETTLED = 1.0
# The correction of such a value assumes at most this leverage, lest it overshoot.
_MOST_LEVERAGE = 0.6


def threshold(count: float) -> float:
    """Return the score that none of so many normal readings should reach, by Bonferroni's bound."""
    return float(-NOISE_TOLERANCE * ndtri(FALSE_ALARMS / (2 * count)))


def with_wild_boundary_values(problem: InverseProblem, aside: Mask, noise: Floats) -> Mask:
    """Also mark the few readings that are wildly off a Dirichlet condition, by each time's noise.

    No fit uses them, but they would pass for a wrong condition.
    """
    scores = np.abs(problem.on_boundary) / (noise[:, None] + problem.rounding)
    wild = scores > threshold(problem.counts.sum())
    marked = aside.copy()
    if not problem.is_blind and wild.sum() <= _MOST_OUTLIERS * (~np.isnan(scores)).sum():
        marked[:, problem.blind] = wild
    return marked


class Sieve(Generic[T]):
    """Keeps the measured values of a first trial, and the mask of those that are set `aside`.

    The modal path needs every value, so there the fit's own prediction stands in for such a
    reading, and for any gap. Unless `may_flag`, only the gaps are looked after.
    """

    def __init__(self, first: T, *, may_flag: bool) -> None:
        problem = first.problem
        self._measured = problem.values
        self._gaps = problem.filled
        self._observation = problem.observation
        self._threshold = threshold(problem.counts.sum())
        self._most = max(_MOST_OUTLIERS * problem.counts.sum(), 1) * may_flag
        n_times, n_readings = problem.values.shape
        self._is_in_space = n_readings >= _CROWD or n_times < min(n_readings, _FEW_TIMES)
        is_dense = self._is_in_space and n_readings >= _DENSE and not problem.owners.any()
        self._is_dense = is_dense or self._observation.is_identity
        self._pardons = np.zeros(problem.values.shape, np.int8)
        self.aside = np.zeros(problem.values.shape, bool)
        self._first_suspects = self.aside
        if may_flag and self._is_dense and not first.is_exact:
            self._first_suspects = self._spikes() & ~self._gaps

    def _spikes(self) -> Mask:
        """Mark readings that stand alone above or below their neighbours, whatever the model.

        A rough source could explain a pixel that is hot in every frame, and leave no residual.
        """
        neighbours = neighbours_of(np.arange(self._measured.shape[1]), self._observation)
        spikes = np.zeros(self._measured.shape, bool)
        for row, values in zip(spikes, self._measured, strict=True):
            around = np.sort(values[neighbours], axis=1)  # Gaps come last.
            counts = (~np.isnan(around)).sum(axis=1)
            middle = np.column_stack([(counts - 1) // 2, counts // 2]).clip(0)
            sizes = np.abs(values - np.take_along_axis(around, middle, axis=1).mean(axis=1))
            large = np.flatnonzero(sizes > self._threshold * _scale(sizes[None])[0])
            spread = np.fmax.reduce(around[large], axis=1) - around[large, 0]
            row[large] = sizes[large] > _ABOVE_THE_SPREAD * spread
        return spikes

    def step(self, trial: T) -> T | None:
        """Return the fit with better outliers and stand-ins, or ``None`` if these have settled."""
        values: Floats = trial.problem.values.copy()
        has_settled = self._correct_stand_ins(trial, values)
        pardoned = self._innocent(trial) & has_settled
        flagged = self._suspects(trial) | self._first_suspects
        flagged &= flagged.sum() + self.aside.sum() <= self._most
        self._first_suspects = np.zeros_like(flagged)
        if has_settled and not (pardoned.any() or flagged.any()):
            return None
        self._pardons += pardoned
        self.aside = self.aside & ~pardoned | flagged
        values[pardoned] = self._measured[pardoned]
        if not trial.is_modal:
            values[flagged] = np.nan
        elif flagged.any():
            values = with_gaps_filled(values, flagged, self._observation)
        return trial.of_values(values)

    @property
    def unused(self) -> Mask:
        return np.asarray(self.aside | self._gaps)

    def _correct_stand_ins(self, trial: T, values: Floats) -> bool:
        """The fit without a value lies ``residual / (1 - leverage)`` from it."""
        if not trial.is_modal or not self.unused.any():
            return True
        moves = trial.residuals / (1 - trial.leverages.clip(max=_MOST_LEVERAGE))
        allowed = _SETTLED * trial.deviations + trial.problem.rounding
        values[self.unused] -= moves[self.unused]
        return bool(np.mean((moves / allowed)[self.unused] ** 2) < 1)

    def _innocent(self, trial: T) -> Mask:
        """Mark those of the readings aside that the fit without them predicts well enough."""
        if not self.aside.any():
            return self.aside
        spread = trial.deviations * np.sqrt(1 + trial.leverages)
        scores = np.abs(self._measured - trial.predicted) / spread
        times, readings = np.nonzero(self.aside)
        around = self._around(np.where(self.unused, np.nan, scores), times, readings)
        limits = np.maximum(self._threshold, _ISOLATED * _scale(around))
        innocent = np.zeros_like(self.aside)
        innocent[times, readings] = scores[times, readings] < limits
        if self._is_dense:
            # Where the model cannot follow a real feature, its neighbours lead to a reading.
            gaps = (self._measured - trial.predicted)[times, readings]
            spikes = spikes_of(self._measured, times, readings, self._observation)
            innocent[times, readings] |= np.abs(spikes) < _NO_ECHO * np.abs(gaps)
        return innocent

    def _suspects(self, trial: T) -> Mask:
        suspects = np.zeros_like(self.aside)
        if not self._most or trial.is_exact:
            return suspects
        scores = np.abs(trial.residuals) / (trial.deviations * np.sqrt(trial.freedom.clip(1e-300)))
        scores /= _scales_of_times(scores)
        is_free = ~self.unused & (self._pardons < _MOST_PARDONS)
        is_large = np.abs(trial.residuals) > self._threshold * trial.problem.rounding
        times, readings = np.nonzero(is_free & is_large & (scores > self._threshold))
        if not len(times):
            return suspects
        around = self._around(scores, times, readings)
        limits = np.maximum(
            _ISOLATED * _scale(around), _NO_ECHO * np.nan_to_num(around).max(axis=1)
        )
        suspects[times, readings] = scores[times, readings] > limits
        return suspects

    def _around(self, scores: Floats, times: Indices, readings: Indices) -> Floats:
        """Return the ``(reading, neighbour)`` scores around some readings."""
        if self._is_in_space:
            return scores[times[:, None], neighbours_of(readings, self._observation, _IN_SPACE)]
        # Each sensor's own readings are moved to the front, so that its gaps do not count.
        order = np.argsort(np.isnan(scores), axis=0, kind="stable")
        packed = np.take_along_axis(scores, order, axis=0)
        packed = np.pad(packed, ((_IN_TIME, _IN_TIME + 1), (0, 0)), constant_values=np.nan)
        is_seen = ~np.isnan(scores)
        before = (np.cumsum(is_seen, axis=0) - is_seen)[times, readings]
        earlier = before[:, None] + np.arange(_IN_TIME)
        later = earlier + _IN_TIME + is_seen[times, readings, None]
        return packed[np.hstack([earlier, later]), readings[:, None]]


def _scale(scores: Floats) -> Floats:
    """Return a robust deviation for each row of sizes, which is 0 for a row of NaN."""
    return np.asarray(np.ma.median(np.ma.masked_invalid(scores), axis=1).filled(0) / _MEDIAN_SIZE)


def _scales_of_times(scores: Floats) -> Floats:
    """Outliers have raised the learned noise, so measure each time's again, as ``(time, 1)``."""
    overall = np.nanmedian(scores) / _MEDIAN_SIZE
    is_enough = (~np.isnan(scores)).sum(axis=1) >= _ENOUGH_FOR_A_SCALE
    scales = np.full(len(scores), overall)
    scales[is_enough] = np.nanmedian(scores[is_enough], axis=1) / _MEDIAN_SIZE
    return np.asarray(scales.clip(1e-300)[:, None])
