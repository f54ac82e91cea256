"""Tries each kind of correlation, and keeps the one that the evidence clearly prefers."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fracinv.arrays import Floats
from fracinv.inverse.gaps import neighbours_of
from fracinv.inverse.linear.fit import Fit
from fracinv.inverse.noise.scales import PER_SENSOR
from fracinv.measurements.correlation import Correlation, InSpace, InTime, Offsets
from fracinv.measurements.noise import Noise
from fracinv.progress import report

# The gain in log evidence from which a correlation is taken, and that from which a first guess at
# one is worth improving though no residual hints at it.
_DECISIVE = 8.0
_PROMISING = 1.5
# A first guess that lacks this share of the best one's gain is left.
_BEHIND = 0.25
# Residuals hint at a correlation if it exceeds this, and so many of its standard errors.
_LEAST_CORRELATION = 0.05
_STANDARD_ERRORS = 3.5
# No first guess is more correlated than this.
_MOST_CORRELATION = 0.999
# Beside a fixed part, this share of the variance always remains.
_LEAST_REST = 1e-6
# A correlation in space is tried from this many sensors, and one in time from this many times.
_FEWEST_SENSORS = 12
_FEWEST_TIMES = 4
# Times are uneven if their steps scatter by this share.
_UNEVEN_TIMES = 0.3
# So many readings are enough to see whether neighbours agree.
_ENOUGH = 5000
# First guesses in space: the length as a share of the extent, and the correlated shares.
_LENGTH = 0.05
_SHARES = (0.9, 0.15)
# The smoothness of a guess at noise that optics have blurred.
_BLURRED = 4.0
# First guesses at small and at large offsets, whose trace the fields may have absorbed.
_RATIOS = (1.0, 10.0)
# At this ratio the data alone decide them.
_UNBOUNDED = 1e3
# The fits that a search may take for each coordinate, if they are quick and if they are slow.
_FITS = (20, 5)
# The first and the last radius of its trust region.
_RADII = (1.0, 0.05)


class _Start(NamedTuple):
    """A first guess at the noise and its levels. Some are too dear to improve."""

    noise: Noise
    levels: Floats
    is_hinted: bool
    is_final: bool = False


def _may_have_offsets(fit: Fit) -> bool:
    """Whether there are several sensors that are read more than once, and a fit is affordable."""
    problem = fit.problem
    is_repeated = problem.present.sum(axis=0).max() > 1 and problem.counts.max() > 1
    return bool(is_repeated and not (problem.has_whole_snapshots or fit.model.is_costly))


def with_large_offsets(white: Fit) -> Fit:
    """Take sensors' offsets first where they exceed the rest of the noise.

    Wild fields would absorb them, and what is left would pass for outliers and uneven noise.
    """
    if not _may_have_offsets(white) or white.is_exact:
        return white
    start = _with_one_level(white, _in_time(white).rest, Offsets(_UNBOUNDED), 0)
    free = white.under(start.noise, start.levels, afresh=True)
    offsets = np.broadcast_to(free.posterior.offsets, free.residuals.shape)
    ratio = float(np.sqrt(np.mean(offsets**2)) / free.scatter.max())
    if ratio < 1:
        return white
    first = free.refit(free.model.with_noise(replace(free.noise, correlation=Offsets(ratio))))
    best = first if first.gain_over(white) < -_DECISIVE else _improved(first).refit()
    if best.gain_over(white) < _PROMISING or best.noise.is_mostly_independent:
        return white
    return replace(best.enriched(), independent=white)


def with_best_correlation(white: Fit) -> Fit:
    """Return the fit under the best correlation, or this very fit if there is none."""
    best = _with_correlation(white)
    if best is white:
        return white
    problem = best.problem
    is_uneven = best.noise.reasons or (best.noise.pattern != problem.noise.pattern).any()
    if is_uneven and not (problem.has_whole_snapshots or problem.owners.any()):
        best = _perhaps_even(best)
    return replace(best.refit().enriched(), independent=white.independent or white)


def _perhaps_even(best: Fit) -> Fit:
    """Offsets and drifts pass for uneven noise as long as the readings are taken as independent."""
    given = best.problem.noise
    even = replace(given.with_one_level(given.pattern), correlation=best.noise.correlation)
    levels = np.median(best.typical_noise / even.deviations(np.ones(1)), keepdims=True)
    simpler = replace(_improved(best.under(even, levels)), settled=True)
    # A level that is fitted to no effect gains 1/2 on average.
    n_levels = best.problem.present.any(axis=0).sum() * (PER_SENSOR in best.noise.reasons)
    return best if best.gain_over(simpler) > _DECISIVE + n_levels / 2 else simpler


def _with_correlation(white: Fit) -> Fit:
    if white.is_exact:
        return white
    firsts = [_first_fit(white, starts) for starts in _starts(white)]
    leading = max((fit.gain_over(white) for fit, _ in firsts), default=0.0)
    best = white
    for fit, start in firsts:
        gain = fit.gain_over(white)
        is_behind = gain < leading - max(_DECISIVE, _BEHIND * leading)
        if is_behind or (gain < _PROMISING and not start.is_hinted):
            continue
        report("learning the noise")
        improved = fit if start.is_final else _improved(fit)
        # A later kind is less simple, and must be clearly better than an earlier one.
        if improved.gain_over(best) > _DECISIVE / (1 if best is white else 2):
            best = improved
    return best


def _first_fit(white: Fit, starts: list[_Start]) -> tuple[Fit, _Start]:
    afresh = starts[0].is_hinted and not white.model.is_costly
    fits = [white.under(start.noise, start.levels, afresh=afresh) for start in starts]
    return max(fits, key=lambda each: each.gain_over(white)), starts[0]


def _fields_absorb_noise(fit: Fit) -> bool:
    """Unknown fields take up any smooth noise of whole snapshots, and leave no hint of it."""
    return bool(fit.problem.fields) and fit.problem.has_whole_snapshots


def _significant(first: Floats, second: Floats) -> float:
    """Return the correlation of pairs of scores, or 0 unless it is clearly positive."""
    both = ~np.isnan(first + second)
    size = np.sqrt((first[both] ** 2).sum() * (second[both] ** 2).sum())
    if not size:
        return 0.0
    return _if_clear(float(first[both] @ second[both] / size), both.sum())


def _if_clear(correlation: float, count: float) -> float:
    least = max(_LEAST_CORRELATION, _STANDARD_ERRORS / np.sqrt(count))
    return correlation if correlation > least else 0.0


def _between_times(fit: Fit, lag: int) -> float:
    """Compare each sensor's readings with those `lag` later."""
    present = fit.problem.present.T
    series = fit.scores.T[present]
    sensors = np.nonzero(present)[0]
    is_same = sensors[lag:] == sensors[:-lag]
    return _significant(series[lag:][is_same], series[:-lag][is_same])


def _between_neighbours(fit: Fit) -> float:
    scores = fit.scores
    some = np.arange(0, scores.shape[1], scores.shape[1] // _ENOUGH + 1)
    nearest = neighbours_of(some, fit.problem.observation, 1)[:, 0]
    return _significant(scores[:, some], scores[:, nearest])


def _starts(white: Fit) -> Iterator[list[_Start]]:
    """Yield first guesses at each kind, from the simplest on.

    Fields absorb offsets, and in snapshots any smooth noise, so those are tried without a hint.
    """
    problem = white.problem
    places = problem.observation.places
    is_spread = problem.counts.max() >= _FEWEST_SENSORS and np.ptp(places, axis=0).any()
    usual = None
    # A time without noise would speak for the strongest correlation, whatever the others show.
    has_own_level = problem.is_still.any() and not white.noise.is_shared
    if is_spread and not problem.owners.any() and not has_own_level:
        usual = InSpace(places, _LENGTH * float(np.ptp(places, axis=0).max()), _SHARES[0])
    in_time = _in_time(white)
    is_repeated = problem.present.sum(axis=0).max() > 1
    is_absorbed = (
        is_repeated and not white.model.is_costly and white.model.covariance_of_the_rough() is None
    )
    agree = usual is not None and bool(_between_neighbours(white))
    if (in_time.successive or is_absorbed) and white.noise.correlation is None:
        yield [_with_offsets(white, in_time, None)]
    if (
        usual is not None
        and is_repeated
        and (_fields_absorb_noise(white) or (agree and in_time.successive))
    ):
        yield [_with_offsets(white, in_time, usual)]
    if in_time.successive and len(problem.counts) >= _FEWEST_TIMES:
        yield from ([start] for start in _decaying(white, in_time))
    if usual is not None and (_fields_absorb_noise(white) or agree):
        shapes = [usual]
        if not white.model.is_costly:
            shapes.append(replace(usual, share=_SHARES[1]))
        if agree and not white.model.is_slow:
            shapes.append(replace(usual, share=_MOST_CORRELATION, smoothness=_BLURRED))
        yield [_Start(replace(white.noise, correlation=s), white.levels, agree) for s in shapes]


class _InTime(NamedTuple):
    """Each time's factor on the noise, the correlations at the lags 1 and 2, and two parts.

    The parts are the deviations of the noise if it is a `fixed` one plus a `rest` at each time.
    """

    factors: Floats
    successive: float
    next_but_one: float
    fixed: float
    rest: Floats


def _in_time(white: Fit) -> _InTime:
    """Measure in the roughest modes, which no field has absorbed, or else in the residuals."""
    rough = white.model.covariance_of_the_rough()
    if rough is None or len(rough[0]) < 2 or not np.diag(rough[0]).all():
        factors = white.noise.factors(white.levels)
        successive = _between_times(white, 1)
        fixed = np.sqrt(successive * np.mean(factors**2))
        rest = factors * np.sqrt(1 - min(successive, _MOST_CORRELATION))
        return _InTime(factors, successive, _between_times(white, 2), float(fixed), rest)
    covariance, count = rough
    factors = np.sqrt(np.diag(covariance))
    correlations = covariance / np.outer(factors, factors)
    lags = [float(np.diag(correlations, lag).sum() / max(len(factors) - lag, 1)) for lag in (1, 2)]
    successive = _if_clear(lags[0], count * (len(factors) - 1))
    fixed = np.sqrt(max(np.diag(covariance, 1).mean(), 0))
    return _InTime(factors, successive, lags[1], float(fixed), _without_the_fixed(covariance))


def _without_the_fixed(covariance: Floats) -> Floats:
    """Return the deviations σ of n times, from their variances d about the mean over time.

    Those are ``(1 - 2/n) σ² + Σ σ² / n²``, whatever is common to all times.
    """
    count = len(covariance)
    centring = np.eye(count) - 1 / count
    about_the_mean = np.diag(centring @ covariance @ centring)
    mean = about_the_mean.sum() / (count - 1)
    variances = (about_the_mean - mean / count) / (1 - 2 / count) if count > 2 else np.full(2, mean)
    return np.asarray(np.sqrt(variances.clip(max(mean / 100, _LEAST_REST * covariance.max()))))


def _with_one_level(white: Fit, factors: Floats, correlation: Correlation, hint: float) -> _Start:
    noise = replace(white.noise.with_one_level(factors), correlation=correlation)
    return _Start(noise, np.array([factors.max()]), bool(hint))


def _with_offsets(white: Fit, found: _InTime, beside: InSpace | None) -> _Start:
    if not found.successive:
        return _with_one_level(white, found.factors, Offsets(_RATIOS[0], beside), 0)
    offsets = Offsets(found.fixed / found.rest.max(), beside)
    return _with_one_level(white, found.rest, offsets, found.successive)


def _decaying(white: Fit, found: _InTime) -> Iterator[_Start]:
    """The correlations at the lags 1 and 2 are ``share ρ`` and ``share ρ²``.

    The distance is measured in time, and also in its logarithm if the times are uneven.
    """
    decay = min(max(found.next_but_one / found.successive, found.successive), _MOST_CORRELATION)
    share = min(found.successive / decay, _MOST_CORRELATION)
    times = white.problem.data.times
    plain, logarithmic = (InTime(times, 1.0, share, is_log) for is_log in (False, True))
    for each in [plain, logarithmic][: 1 + (plain.unevenness > _UNEVEN_TIMES)]:
        correlation = replace(each, span=-each.step / np.log(decay))
        start = _with_one_level(white, found.factors, correlation, found.successive)
        # Snapshots would have to be expanded anew for each, and their residuals tell enough.
        yield start._replace(is_final=_fields_absorb_noise(white))
        if _may_have_offsets(white):
            ratio = getattr(white.noise.correlation, "ratio", _RATIOS[1])
            yield _with_one_level(
                white, found.factors, Offsets(ratio, correlation), found.successive
            )


def _improved(first: Fit) -> Fit:
    """Search for the correlation's shape, with the best prior and levels at each.

    A search that uses up its fits keeps the best of them, which the evidence then judges.
    """
    from scipy.optimize import minimize

    correlation = first.noise.correlation
    assert correlation is not None
    best = first

    def loss(coordinates: Floats) -> float:
        nonlocal best
        noise = replace(first.noise, correlation=correlation.at(coordinates))
        fit = best.under(noise, best.levels)
        if fit.gain_over(best) > 0:
            best = fit
        return -fit.gain_over(first)

    options = {
        "maxfev": _FITS[first.model.is_slow] * len(correlation.bounds) + 1,
        "initial_tr_radius": _RADII[0],
        "final_tr_radius": _RADII[1],
    }
    start = correlation.coordinates.clip(*np.transpose(correlation.bounds))
    minimize(loss, start, method="COBYQA", bounds=correlation.bounds, options=options)
    return best
