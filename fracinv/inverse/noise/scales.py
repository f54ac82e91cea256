"""Learns from the residuals how the noise differs between the readings of one time.

A squared residual has the expectation ``f σ²``, where f is the reading's freedom. So some variances
v have the log likelihood ``-½ Σ (f log v + r² / v)``.
"""

from typing import Generic, TypeVar

import numpy as np

from fracinv.arrays import Floats, Mask
from fracinv.inverse.noise.trial import Trial
from fracinv.inverse.problem import even_scales
from fracinv.measurements.noise import Noise, departures

T = TypeVar("T", bound=Trial)

PROPORTIONAL = "proportional to the signal"
PER_SENSOR = "a level for each sensor"

# The variance is tried as ``floor² + reading²``, with these floors relative to the readings' rms.
_FLOORS = np.geomspace(0.01, 3, 12)
# The gain in log likelihood from which the noise is proportional.
_DECISIVE = 10.0
# Deviations that differ by less than this factor, but for a twentieth at each end, count as even.
_UNEVEN = 1.5
# So many readings are enough to choose the floor, and so many give a time a level of its own.
_ENOUGH = 30_000
_ENOUGH_FOR_A_LEVEL = 30
# A single reading counts as at most this many deviations.
_LARGEST_SCORE = 4.0
# Scales whose logs move by less than this, in the mean square, change no result.
_SETTLED = 0.1
# A data set tells its own level once the fit leaves this much of it.
_LEAST_FREEDOM = 0.5


class Scales(Generic[T]):
    """Learns factors on the scales of a first trial: for each data set, and if `is_auto`, more."""

    def __init__(self, first: T, *, is_auto: bool) -> None:
        self._given = 1.0 if first.noise.scales is None else first.noise.scales
        self._zero = first.problem.data.values - first.problem.values
        self._is_auto = is_auto

    def step(self, trial: T, unused: Mask) -> T | None:
        """Return the fit under better scales, or ``None`` if these have settled."""
        problem = trial.problem
        if trial.is_exact or not (self._is_auto or problem.owners.any()):
            return None
        noise = trial.noise
        freedom = trial.freedom * ~(unused | problem.is_still[:, None])
        squares = np.where(freedom > 0, trial.residuals, 0) ** 2
        factors = noise.factors(trial.levels)[:, None]
        variances = np.broadcast_to((factors * self._given) ** 2, squares.shape)
        reasons = []
        if problem.owners.any():
            variances = variances * _of_sets(squares / variances, freedom, trial)
        squares = np.minimum(squares, (_LARGEST_SCORE * trial.deviations) ** 2)
        if self._is_auto and not problem.owners.any():
            readings = np.nan_to_num(self._zero + trial.predicted)
            if (found := _proportional(squares, freedom, variances, readings)) is not None:
                variances = found
                reasons.append(PROPORTIONAL)
        if self._is_auto and not trial.is_modal:
            own = departures((squares / variances).sum(axis=0), freedom.sum(axis=0))
            if np.ptp(np.log(own)) > 2 * np.log(_UNEVEN):
                variances = variances * own
                reasons.append(PER_SENSOR)
        return _under(trial, np.sqrt(variances), tuple(reasons))


def _under(trial: T, deviations: Floats, reasons: tuple[str, ...]) -> T | None:
    present = trial.problem.present
    noise: Noise = trial.noise
    if not (reasons or noise.reasons or trial.problem.owners.any()):
        return None
    if trial.is_modal:
        scales = even_scales(deviations, present)
    else:
        scales = deviations / noise.factors(trial.levels)[:, None]
    moves = np.log(scales / (1.0 if noise.scales is None else noise.scales))[present]
    if reasons == noise.reasons and moves.std() < _SETTLED and np.ptp(moves) < 10 * _SETTLED:
        return None
    return trial.under(noise.with_scales(scales, present, reasons), trial.levels)


def _of_sets(squares: Floats, freedom: Floats, trial: Trial) -> Floats:
    """Return the factors on the variances: each data set's, and its times' where they differ."""
    factors = np.ones(squares.shape)
    for number in np.unique(trial.problem.owners):
        own = trial.problem.owners == number
        sums = squares[:, own].sum(axis=1)
        counts = freedom[:, own].sum(axis=1)
        if counts.sum() >= _LEAST_FREEDOM and sums.any():
            level = sums.sum() / counts.sum()
            factors[:, own] = level * departures(sums / level, counts)[:, None]
    return factors


def _proportional(
    squares: Floats, freedom: Floats, variances: Floats, readings: Floats
) -> Floats | None:
    """Return variances that grow with the readings, if they explain the squares far better."""
    is_per_time = bool((freedom > 0).sum(axis=1).min() >= _ENOUGH_FOR_A_LEVEL)
    axis = 1 if is_per_time else None
    units = np.sqrt((readings**2).mean(axis=axis, keepdims=True)).clip(1e-300)
    some = np.s_[:, :: squares.size // _ENOUGH + 1]

    def levelled(shapes: Floats, part: tuple[slice, slice]) -> Floats:
        sums = (squares[part] / shapes).sum(axis=axis, keepdims=True)
        return np.asarray(
            shapes * (sums / freedom[part].sum(axis=axis, keepdims=True)).clip(1e-300)
        )

    def log_likelihood(shapes: Floats) -> float:
        return float(-(freedom[some] * np.log(levelled(shapes, some))).sum() / 2)

    relative = (readings / units) ** 2
    gains = np.array([log_likelihood(floor**2 + relative[some]) for floor in _FLOORS])
    if gains.max() - log_likelihood(variances[some]) < _DECISIVE:
        return None
    found = levelled(_FLOORS[gains.argmax()] ** 2 + relative, np.s_[:, :])
    low, high = np.quantile((found / variances)[freedom > 0], [0.05, 0.95])
    return found if high > _UNEVEN**2 * low else None
