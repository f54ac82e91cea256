"""Finds readings that are wildly off, and fits without them."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components
from scipy.special import ndtri

from fracinv.arrays import Floats, Indices, Mask
from fracinv.inverse.gaps import MEDIAN_SIZE, NEIGHBOURS, neighbours_of, robust_scale, spikes_of
from fracinv.inverse.linear.fit import Fit

# The chance of any test's false alarm.
FALSE_ALARMS = 0.002
# A deviation is known to about this factor, since the noise is taken as independent between modes.
NOISE_TOLERANCE = 1.3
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
# A sensor is stuck if so many readings are all the same, and a patch if so many neighbours are.
_STUCK_TIMES = 4
_STUCK_NEIGHBOURS = 3


def threshold(count: float) -> float:
    """Return the score that none of so many normal readings should reach, by Bonferroni's bound."""
    return float(-NOISE_TOLERANCE * ndtri(FALSE_ALARMS / (2 * count)))


def outliers_of(fit: Fit) -> Mask:
    """Mark the readings that were set aside, and the few that are wildly off a Dirichlet condition.

    No fit uses those, but they would pass for a wrong condition.
    """
    problem = fit.problem
    scores = np.abs(problem.on_boundary) / (fit.typical_noise[:, None] + problem.rounding)
    wild = scores > threshold(problem.counts.sum())
    marked = problem.aside.copy()
    are_few = wild.sum() <= _MOST_OUTLIERS * (~np.isnan(scores)).sum()
    if are_few and not (problem.is_blind or fit.held.is_white):
        marked[:, problem.blind] = wild
    return marked


class OutlierTest:
    """Sets suspects aside, and takes back those that the fit without them predicts."""

    def __init__(self, first: Fit) -> None:
        problem = first.problem
        self._measured = problem.measured
        self._observation = problem.observation
        self._threshold = threshold(problem.counts.sum())
        self._most = max(_MOST_OUTLIERS * problem.counts.sum(), 1)
        n_times, n_readings = self._measured.shape
        self._is_in_space = n_readings >= _CROWD or n_times < min(n_readings, _FEW_TIMES)
        is_dense = self._is_in_space and n_readings >= _DENSE and not problem.owners.any()
        self._is_dense = is_dense or self._observation.is_identity
        self._pardons = np.zeros(self._measured.shape, np.int8)
        self._stuck = self._first_suspects = np.zeros(self._measured.shape, bool)
        if not first.is_exact:
            readings = np.where(problem.present, problem.data.values, np.nan)
            self._stuck = self._first_suspects = _stuck_sensors(readings)
            if self._is_dense:
                is_later = (problem.data.times > 0)[:, None]
                n_around = 3 ** self._observation.places.shape[1] - 1
                count = max(n_around, NEIGHBOURS)
                neighbours = neighbours_of(np.arange(n_readings), self._observation, count)
                patches = self._stuck_patches(readings, neighbours[:, :n_around])
                self._stuck = self._stuck | (patches & is_later)
                self._first_suspects = self._stuck | self._spikes(neighbours[:, :NEIGHBOURS])

    def _stuck_patches(self, readings: Floats, neighbours: Indices) -> Mask:
        """Mark neighbours that all read the same, and lie far above or below those around them."""
        count = readings.shape[1]
        ends = np.arange(count).repeat(neighbours.shape[1]), neighbours.ravel()
        stuck = np.zeros(readings.shape, bool)
        for row, values in zip(stuck, readings, strict=True):
            steps = values[ends[0]] - values[ends[1]]
            is_tie = steps == 0
            if not is_tie.any():
                continue
            ties = sp.csr_matrix(
                (is_tie[is_tie], (ends[0][is_tie], ends[1][is_tie])), (count, count)
            )
            labels = connected_components(ties, directed=False)[1]
            is_rim = np.abs(steps) > 0
            owners = labels[ends[0][is_rim]]
            jumps = np.bincount(owners, steps[is_rim], count) / np.bincount(
                owners, None, count
            ).clip(1)
            is_far = (
                np.abs(jumps) > self._threshold * robust_scale(np.abs(steps[None, is_rim]))[0] / 2
            )
            sizes = np.bincount(labels, None, count)
            row[:] = (is_far & (sizes >= _STUCK_NEIGHBOURS) & (sizes < count / 2))[labels]
        # A pixel that is stuck at one time is so wherever it reads the same.
        first = np.take_along_axis(readings, stuck.argmax(axis=0)[None], axis=0)
        return np.asarray(stuck.any(axis=0) & (readings == first))

    def _spikes(self, neighbours: Indices) -> Mask:
        """Mark readings that stand alone above or below their neighbours, whatever the model.

        A rough source could explain a pixel that is hot in every frame, and leave no residual.
        """
        spikes = np.zeros(self._measured.shape, bool)
        for row, values in zip(spikes, self._measured, strict=True):
            around = np.sort(values[neighbours], axis=1)  # Gaps come last.
            counts = (~np.isnan(around)).sum(axis=1)
            middle = np.column_stack([(counts - 1) // 2, counts // 2]).clip(0)
            sizes = np.abs(values - np.take_along_axis(around, middle, axis=1).mean(axis=1))
            large = np.flatnonzero(sizes > self._threshold * robust_scale(sizes[None])[0])
            spread = np.fmax.reduce(around[large], axis=1) - around[large, 0]
            row[large] = sizes[large] > _ABOVE_THE_SPREAD * spread
        return spikes

    def step(self, fit: Fit) -> Fit | None:
        """Return the fit with better outliers, or ``None`` if these have settled."""
        aside = fit.problem.aside
        pardoned = self._innocent(fit)
        flagged = self._first_suspects
        self._first_suspects = np.zeros_like(flagged)
        if not (flagged & self._stuck).any():  # What is stuck spoils the residuals around it.
            flagged = flagged | self._suspects(fit)
        if ((flagged | aside) & ~self._stuck).sum() > self._most:
            flagged = flagged & self._stuck
        if not (pardoned.any() or flagged.any()):
            return None
        self._pardons += pardoned
        return fit.without(aside & ~pardoned | flagged)

    def _innocent(self, fit: Fit) -> Mask:
        """Mark those of the readings aside that the fit without them predicts well enough."""
        aside = fit.problem.aside
        if not aside.any():
            return aside
        gaps = self._measured - fit.posterior.predicted - fit.posterior.offsets
        scores = np.abs(gaps) / (fit.scatter * np.sqrt(1 + fit.posterior.leverages))
        times, readings = np.nonzero(aside)
        around = self._around(np.where(aside, np.nan, scores), times, readings)
        limits = np.maximum(self._threshold, _ISOLATED * robust_scale(around))
        innocent = np.zeros_like(aside)
        innocent[times, readings] = scores[times, readings] < limits
        if self._is_dense:
            # Where the model cannot follow a real feature, its neighbours lead to a reading.
            spikes = spikes_of(self._measured, times, readings, self._observation)
            is_led_to = np.abs(spikes) < _NO_ECHO * np.abs(gaps[times, readings])
            innocent[times, readings] |= is_led_to & ~self._stuck[times, readings]
        # What is stuck comes back only as a whole.
        return np.asarray(innocent & ~(self._stuck & (self._stuck & aside & ~innocent).any(axis=0)))

    def _suspects(self, fit: Fit) -> Mask:
        suspects = np.zeros(self._measured.shape, bool)
        if fit.is_exact:
            return suspects
        sizes = np.abs(fit.residuals - fit.posterior.offsets)
        scores = sizes / (fit.scatter * np.sqrt(fit.freedom.clip(1e-300)))
        scores /= _scales_of_times(scores)
        is_large = sizes > self._threshold * fit.problem.rounding
        times, readings = np.nonzero(
            is_large & (scores > self._threshold) & (self._pardons < _MOST_PARDONS)
        )
        if not len(times):
            return suspects
        around = self._around(scores, times, readings)
        limits = np.maximum(
            _ISOLATED * robust_scale(around), _NO_ECHO * np.nan_to_num(around).max(axis=1)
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


def _stuck_sensors(readings: Floats) -> Mask:
    """Mark the sensors that never change, unless that is usual."""
    present = ~np.isnan(readings)
    is_constant = np.fmax.reduce(readings) == np.fmin.reduce(readings)
    is_stuck = is_constant & (present.sum(axis=0) >= _STUCK_TIMES)
    return np.asarray(present & is_stuck & (2 * is_stuck.sum() < present.any(axis=0).sum()))


def _scales_of_times(scores: Floats) -> Floats:
    """Outliers have raised the learned noise, so measure each time's again, as ``(time, 1)``."""
    overall = np.nanmedian(scores) / MEDIAN_SIZE
    is_enough = (~np.isnan(scores)).sum(axis=1) >= _ENOUGH_FOR_A_SCALE
    scales = np.full(len(scores), overall)
    scales[is_enough] = np.nanmedian(scores[is_enough], axis=1) / MEDIAN_SIZE
    return np.asarray(scales.clip(1e-300)[:, None])
