"""Learns from the residuals how the noise differs between the readings of one time.

A squared residual has the expectation ``f σ²``, where f is the reading's freedom. So some variances
v have the log likelihood ``-½ Σ (f log v + r² / v)``.
"""

import numpy as np

from fracinv.arrays import Floats, Indices
from fracinv.inverse.linear.fit import Fit
from fracinv.inverse.noise.stated import even_scales
from fracinv.measurements.noise import departures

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


def with_better_scales(fit: Fit, *, is_auto: bool) -> Fit | None:
    """Learn factors on the stated scales: for each data set, and if `is_auto`, more.

    Returns ``None`` if they have settled.
    """
    problem = fit.problem
    has_sets = problem.owners.any()
    if not (is_auto or has_sets) or fit.is_exact:
        return None
    freedom = fit.freedom * ~problem.is_still[:, None]
    squares = np.where(freedom > 0, fit.residuals - fit.posterior.offsets, 0) ** 2
    factors = fit.noise.factors(fit.levels)[:, None]
    given = 1.0 if problem.noise.scales is None else problem.noise.scales
    variances = np.broadcast_to((factors * given) ** 2, squares.shape)
    reasons = []
    if has_sets:
        variances = variances * _of_sets(squares / variances, freedom, problem.owners)
    squares = np.minimum(squares, (_LARGEST_SCORE * fit.scatter) ** 2)
    if is_auto and not has_sets:
        readings = np.nan_to_num(problem.data.values - problem.measured + fit.posterior.predicted)
        if (found := _proportional(squares, freedom, variances, readings)) is not None:
            variances = found
            reasons.append(PROPORTIONAL)
    if is_auto and not problem.has_whole_snapshots:
        own = departures((squares / variances).sum(axis=0), freedom.sum(axis=0))
        if np.ptp(np.log(own)) > 2 * np.log(_UNEVEN):
            variances = variances * own
            reasons.append(PER_SENSOR)
    if not (reasons or fit.noise.reasons or has_sets):
        return None
    return _under(fit, np.sqrt(variances), tuple(reasons))


def _under(fit: Fit, deviations: Floats, reasons: tuple[str, ...]) -> Fit | None:
    present = fit.problem.present
    noise = fit.noise
    if fit.problem.has_whole_snapshots:
        scales = even_scales(deviations, present)
    else:
        scales = deviations / noise.factors(fit.levels)[:, None]
    moves = np.log(scales / (1.0 if noise.scales is None else noise.scales))[present]
    if reasons == noise.reasons and moves.std() < _SETTLED and np.ptp(moves) < 10 * _SETTLED:
        return None
    return fit.under(noise.with_scales(scales, present, reasons), fit.levels)


def _of_sets(squares: Floats, freedom: Floats, owners: Indices) -> Floats:
    """Return the factors on the variances: each data set's, and its times' where they differ."""
    factors = np.ones(squares.shape)
    for number in np.unique(owners):
        own = owners == number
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
