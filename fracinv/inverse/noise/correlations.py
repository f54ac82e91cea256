"""Tries each kind of correlation, and keeps the one that the evidence clearly prefers."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple, TypeVar

import numpy as np

from fracinv.arrays import Floats
from fracinv.inverse.gaps import neighbours_of
from fracinv.inverse.noise.trial import Trial
from fracinv.measurements.correlation import Correlation, InSpace, InTime, Offsets
from fracinv.measurements.noise import Noise
from fracinv.progress import report

T = TypeVar("T", bound=Trial)

# The gain in log evidence from which a correlation is taken, and the loss up to which a first
# guess at one is worth improving.
_DECISIVE = 8.0
_PROMISING = 3.0
# Residuals hint at a correlation if it exceeds this, and so many of its standard errors.
_LEAST_CORRELATION = 0.05
_STANDARD_ERRORS = 3.5
# A correlation in space is tried from this many sensors, and one in time from this many times.
_FEWEST_SENSORS = 12
_FEWEST_TIMES = 4
# So many readings are enough to see whether neighbours agree.
_ENOUGH = 5000
# First guesses in space: the length as a share of the extent, and the correlated shares.
_LENGTH = 0.05
_SHARES = (0.9, 0.15)
# A first guess at offsets, where the fields may have absorbed their trace.
_RATIO = 1.0
# The fits that a search may take for each coordinate, if they are cheap and if they are costly.
_FITS = (14, 5)
# The first and the last radius of its trust region.
_RADII = (1.0, 0.1)


class _Start(NamedTuple):
    """A first guess at the noise and its levels. Some are too dear to improve."""

    noise: Noise
    levels: Floats
    is_final: bool = False


def with_best_correlation(white: T) -> T:
    if white.is_exact:
        return white
    best = white
    for starts in _starts(white):
        trials = [white.under(start.noise, start.levels, roughly=True) for start in starts]
        trial = max(trials, key=lambda each: each.gain_over(white))
        if trial.gain_over(white) < -_PROMISING and not _is_hinted(white, trial.noise):
            continue
        report("learning the noise")
        if not starts[0].is_final:
            trial = _improved(trial)
        if trial.gain_over(best) > _DECISIVE / (1 if best is white else 2):
            best = trial
    return best


def _is_hinted(white: Trial, noise: Noise) -> bool:
    is_in_space = isinstance(noise.correlation, InSpace)
    return bool(_between_neighbours(white) if is_in_space else _between_times(white, 1))


def _scores(trial: Trial) -> Floats:
    return np.asarray(trial.residuals / trial.deviations)


def _significant(first: Floats, second: Floats) -> float:
    """Return the correlation of pairs of scores, or 0 unless it is clearly positive."""
    both = ~np.isnan(first + second)
    size = np.sqrt((first[both] ** 2).sum() * (second[both] ** 2).sum())
    if not size:
        return 0.0
    correlation = float(first[both] @ second[both] / size)
    least = max(_LEAST_CORRELATION, _STANDARD_ERRORS / np.sqrt(both.sum()))
    return correlation if correlation > least else 0.0


def _between_times(trial: Trial, lag: int) -> float:
    """Compare each sensor's readings with those `lag` later."""
    present = trial.problem.present.T
    series = _scores(trial).T[present]
    sensors = np.nonzero(present)[0]
    is_same = sensors[lag:] == sensors[:-lag]
    return _significant(series[lag:][is_same], series[:-lag][is_same])


def _between_neighbours(trial: Trial) -> float:
    scores = _scores(trial)
    some = np.arange(0, scores.shape[1], scores.shape[1] // _ENOUGH + 1)
    nearest = neighbours_of(some, trial.problem.observation, 1)[:, 0]
    return _significant(scores[:, some], scores[:, nearest])


def _starts(white: Trial) -> Iterator[list[_Start]]:
    """Yield first guesses at each kind, from the simplest on.

    Fields absorb offsets, and in snapshots any smooth noise, so those are tried without a hint.
    """
    problem = white.problem
    places = problem.observation.places
    is_spread = problem.counts.max() >= _FEWEST_SENSORS and np.ptp(places, axis=0).any()
    usual = None
    if is_spread and not problem.owners.any():
        usual = InSpace(places, _LENGTH * float(np.ptp(places, axis=0).max()), _SHARES[0])
    successive = _between_times(white, 1)
    is_repeated = problem.present.sum(axis=0).max() > 1
    if successive or (is_repeated and not white.is_modal and not white.is_costly):
        yield [_with_offsets(white, None)]
        if usual is not None and successive and _between_neighbours(white):
            yield [_with_offsets(white, usual)]
    if successive and len(problem.counts) >= _FEWEST_TIMES:
        yield [_in_time(white, successive)]
    if usual is not None and (white.is_modal or _between_neighbours(white)):
        shares = _SHARES[: 1 if white.is_costly else None]
        noises = [replace(white.noise, correlation=replace(usual, share=each)) for each in shares]
        yield [_Start(noise, white.levels) for noise in noises]


def _with_one_level(white: Trial, factors: Floats, correlation: Correlation) -> _Start:
    noise = replace(white.noise.with_one_level(factors), correlation=correlation)
    return _Start(noise, np.array([factors.max()]))


def _with_offsets(white: Trial, spread: InSpace | None) -> _Start:
    """Part each time's variance into the mean product of successive residuals, and the rest."""
    factors = white.noise.factors(white.levels)
    successive = _between_times(white, 1)
    if not successive:
        return _with_one_level(white, factors, Offsets(_RATIO, spread))
    residuals = _scores(white) * factors[:, None]
    counts = white.problem.present.sum(axis=0).clip(1)
    means = np.nansum(residuals, axis=0) / counts
    own = factors * np.sqrt(1 - min(successive, 1 - 1e-6))
    if not white.noise.is_shared:
        rest = np.sqrt(np.nansum((residuals - means) ** 2, axis=1) / white.problem.counts.clip(1))
        own = rest.clip(rest.max() / 100) if rest.any() else own
    ratio = np.sqrt((means**2).sum() / white.problem.present.any(axis=0).sum()) / own.max()
    return _with_one_level(white, own, Offsets(float(ratio), spread))


def _in_time(white: Trial, successive: float) -> _Start:
    """The correlations at the lags 1 and 2 are ``share ρ`` and ``share ρ²``."""
    decay = np.clip(_between_times(white, 2) / successive, successive, 0.999)
    correlation = InTime(-1 / np.log(decay), min(successive / decay, 0.999))
    start = _with_one_level(white, white.noise.factors(white.levels), correlation)
    # Snapshots would have to be expanded anew for each, and their residuals tell enough.
    return start._replace(is_final=white.is_modal)


def _improved(first: T) -> T:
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
        trial = best.under(noise, best.levels, roughly=True)
        if trial.gain_over(best) > 0:
            best = trial
        return -trial.gain_over(first)

    options = {
        "maxfev": _FITS[first.is_costly] * len(correlation.bounds) + 1,
        "initial_tr_radius": _RADII[0],
        "final_tr_radius": _RADII[1],
    }
    start = correlation.coordinates.clip(*np.transpose(correlation.bounds))
    minimize(loss, start, method="COBYQA", bounds=correlation.bounds, options=options)
    return best
