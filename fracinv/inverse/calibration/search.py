"""Finds the peaks of an objective: trials all over it, then Newton's method from the best."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from fracinv.arrays import Floats
from fracinv.inverse.calibration.objective import Objective, Point, Quadratic

# The first trials: along one axis, and for each of several where a trial is cheap or dear.
_TRIALS_ALONG_ONE = 48
_CHEAP_TRIALS = 32
_DEAR_TRIALS = 12
# Further trials lie on the line through the guess along each axis that has two bounds.
_ON_A_LINE = 8
# Up to this many rounds of them are drawn while the model refuses most.
_MOST_ROUNDS = 4
# The descents that start from them: where a slope is cheap, and where it takes many fits.
_CHEAP_DESCENTS = 8
_DESCENTS = 4
# Trials around the guess lie within this move, which is a factor of 5, and so many are followed.
_NEARBY = 1.6
_NEARBY_DESCENTS = 4
# A peak with this deviation in a coordinate is broad.
_BROAD = 0.15
# A peak whose cost is within this of the best after a rough search still has a chance.
_CHANCE = 30.0
# A descent has arrived where its next step promises less than this gain: roughly, finely,
# and where no fit of hyperparameters blurs the cost.
_ROUGH_GAIN = 0.3
_FINE_GAIN = 0.005
_EXACT_GAIN = 1e-5
_MOST_STEPS = 60
# A descent that is behind is given up once this many of its last gains would not catch up.
_PATIENCE = 10
# Each step is tried this often, in a box that shrinks by this factor.
_MOST_TRIES = 6
_SHRINK = 0.25
# The length of the first differences, and of the longest: in a descent, and for the spread.
_FIRST_MOVE = 0.02
_LONGEST_MOVE = 0.3
_LONGEST_FOR_SPREAD = 1.0
# The spread is measured this many deviations from the peak, where the cost has risen by 2.
_DEVIATIONS = 2.0
# Differences suit a Hessian if they are within this factor of the length that it asks for.
_SUITED = 2.5
_MOST_MEASUREMENTS = 5
# Two peaks are one if they are within this many deviations.
_DISTINCT = 3.0


@dataclass(frozen=True, eq=False)
class Optimum:
    """A point, the positive definite Hessian there, and whether the descent arrived."""

    point: Point
    hessian: Floats
    arrived: bool

    @property
    def covariance(self) -> Floats:
        return np.linalg.inv(self.hessian)

    def holds(self, u: Floats) -> bool:
        """Tell whether some coordinates, of which there may be fewer, lie on this peak."""
        covariance = self.covariance[: len(u), : len(u)]
        gap = u - self.point.u[: len(u)]
        return bool(gap @ np.linalg.solve(covariance, gap) < _DISTINCT**2)


def explored(objective: Objective) -> list[Optimum]:
    """Return the distinct peaks, from the best down. There are none if all is refused."""
    peaks: list[Optimum] = []

    def descend_from(starts: list[Point]) -> None:
        for start in starts:
            to_beat = min((peak.point.cost for peak in peaks), default=np.inf) + _CHANCE
            fitted = objective.point(start.u, start, "near")
            peaks.append(descended(objective, fitted, rough=True, others=peaks, to_beat=to_beat))
            peaks.sort(key=lambda peak: peak.point.cost)

    descend_from(_starts(objective))
    if peaks and len(objective.axes) > 1:
        descend_from(_across_the_plateau(objective, peaks[0]))
    if peaks and any(axis.parameter.std for axis in objective.axes.each.values()):
        peaks.append(_beyond_the_priors(objective, peaks))
        peaks.sort(key=lambda peak: peak.point.cost)
    distinct: list[Optimum] = []
    for peak in peaks:
        if not any(other.holds(peak.point.u) for other in distinct):
            distinct.append(peak)
    return distinct


def _across_the_plateau(objective: Objective, peak: Optimum) -> list[Point]:
    """A broad peak may have fixed all parameters but one, along which a sharp peak lies hidden."""
    deviations = np.sqrt(np.diag(peak.covariance))
    vaguest = int(deviations.argmax())
    if deviations[vaguest] < _BROAD:
        return []
    axis = list(objective.axes.each.values())[vaguest]
    places = np.tile(peak.point.u, (2 * _DEAR_TRIALS, 1))
    places[:, vaguest] = [axis.trial(share) for share in np.linspace(0, 1, len(places))]
    trials = objective.points(places, peak.point, "near")
    costs = np.pad([trial.cost for trial in trials], 1, constant_values=np.inf)
    dips = np.flatnonzero((costs[1:-1] < costs[:-2]) & (costs[1:-1] < costs[2:]))
    beyond = [trials[dip] for dip in dips if not peak.holds(trials[dip].u)]
    return sorted(beyond, key=lambda trial: trial.cost)[: _DESCENTS // 2]


def _beyond_the_priors(objective: Objective, peaks: list[Optimum]) -> Optimum:
    """A std that is far too small holds the search in a peak where the misfit passes for noise."""
    best = peaks[0].point
    loose = objective.without_priors()
    free = descended(loose, loose.point(best.u, best, "keep"), rough=True).point
    start = objective.point(free.u, free, "keep")
    if start.cost > best.cost + _CHANCE or peaks[0].holds(free.u):
        return peaks[0]
    return descended(objective, start, rough=True, others=peaks)


def with_a_chance(peaks: list[Optimum]) -> list[Optimum]:
    return [peak for peak in peaks if peak.point.cost < peaks[0].point.cost + _CHANCE]


def _starts(objective: Objective) -> list[Point]:
    """Return the best trial near the guess, and those of an even spread that beat their neighbours.

    A sharp peak near the guess may look worse from beside it than a plateau far away.
    """
    from scipy.stats import qmc

    axes = objective.axes
    count = len(axes) * (_CHEAP_TRIALS if objective.is_cheap else _DEAR_TRIALS)
    if len(axes) == 1:
        count = _TRIALS_ALONG_ONE if objective.is_cheap else 2 * _DEAR_TRIALS
    sequence = qmc.Halton(len(axes), scramble=False)
    trials = objective.points(_near_the_guess(objective), None, "glance")
    nearest = min(trials, key=lambda trial: trial.cost)
    for done in range(_MOST_ROUNDS):
        shares = sequence.random(count)
        if len(axes) == 1 and not done:
            shares = np.linspace(0, 1, count)[:, None]
        trials += objective.points(map(axes.trial, shares), None, "glance")
        trials = [trial for trial in trials if trial.cost < np.inf]
        if len(trials) > count / 2:
            break
    if len(trials) < 2:
        return trials
    costs = np.array([trial.cost for trial in trials])
    places = np.array([trial.u for trial in trials])
    places = places / np.ptp(places, axis=0).clip(1e-300)
    distances = np.linalg.norm(places[:, None] - places, axis=2)
    neighbours = np.argsort(distances, axis=1, kind="stable")[:, : len(axes) + 2]
    dips = np.flatnonzero(costs <= costs[neighbours].min(axis=1))
    most = _CHEAP_DESCENTS if len(axes) == 1 or objective.has_exact_slopes else _DESCENTS
    starts = [trials[dip] for dip in dips[np.argsort(costs[dips], kind="stable")][:most]]
    others = [start for start in starts if start is not nearest]
    return [nearest, *others] if nearest.cost < np.inf else others


def starts_nearby(objective: Objective) -> Iterator[Point]:
    """Yield the guess, and then the best of a few trials around it."""
    axes = objective.axes
    guess = objective.point(np.zeros(len(axes)), None, "glance")
    if guess.cost < np.inf:
        yield guess
    lower, upper = np.clip([axes.lower, axes.upper], -_NEARBY, _NEARBY)
    moves = np.random.default_rng(0).uniform(lower, upper, (_DEAR_TRIALS * len(axes), len(axes)))
    trials = [trial for trial in objective.points(moves, None, "glance") if trial.cost < np.inf]
    yield from sorted(trials, key=lambda trial: trial.cost)[:_NEARBY_DESCENTS]


def _near_the_guess(objective: Objective) -> list[Floats]:
    axes = list(objective.axes.each.values())
    places: list[Floats] = [np.zeros(len(axes))]
    for direction, axis in zip(np.eye(len(axes)), axes, strict=True):
        if len(axes) > 1 and np.isfinite(axis.bounds).all() and not (axis.is_open and axis.unit):
            shares = (np.arange(_ON_A_LINE) + 1 / 2) / _ON_A_LINE
            places += [axis.trial(share) * direction for share in shares]
    return places


def _definite(objective: Objective, hessian: Floats) -> Floats:
    """Reflect negative curvature, and keep at least that of the prior."""
    spreads = np.outer(objective.axes.spreads, objective.axes.spreads)
    values, vectors = np.linalg.eigh(hessian * spreads)
    return np.asarray(vectors * np.abs(values).clip(1) @ vectors.T / spreads)


def _moves(hessian: Floats, deviations: float, longest: float) -> Floats:
    """Return rows along the Hessian's axes, each some deviations long."""
    values, vectors = np.linalg.eigh(hessian)
    return np.asarray((vectors * np.minimum(deviations / np.sqrt(values), longest)).T)


def _suits(moves: Floats, wanted: Floats) -> bool:
    ratios = np.linalg.svd(np.linalg.solve(wanted.T, moves.T), compute_uv=False)
    return bool(ratios.max() < _SUITED and ratios.min() > 1 / _SUITED)


def _newton_step(
    objective: Objective, u: Floats, model: Quadratic, radius: float
) -> tuple[Floats, float]:
    """Return the best step of a quadratic within the bounds and a box, and its promised gain."""
    from scipy.optimize import lsq_linear

    lower = np.maximum(objective.axes.lower - u, -radius)
    upper = np.minimum(objective.axes.upper - u, radius)
    factor = np.linalg.cholesky(model.hessian)
    target = -np.linalg.solve(factor, model.gradient)
    step = lsq_linear(factor.T, target, (lower, upper), "bvls").x
    return step, float(-model.gradient @ step - step @ model.hessian @ step / 2)


def _improved(
    objective: Objective, point: Point, model: Quadratic, radius: float
) -> tuple[Point, float]:
    """Return a better point, or the same, and the size of the box for the next step."""
    for _ in range(_MOST_TRIES):
        step, promised = _newton_step(objective, point.u, model, radius)
        trial = objective.point(point.u + step, point, "near")
        if trial.cost < point.cost:
            break
        radius = _SHRINK * float(np.abs(step).max())
        if not radius:
            return point, _LONGEST_MOVE
    else:
        return point, _LONGEST_MOVE
    # With the hyperparameters kept the Hessian is too large, and the step too short.
    while point.cost - trial.cost > promised:
        further = objective.point(trial.u + step, trial, "near")
        if further.cost >= trial.cost:
            break
        trial = further
        step = 2 * step
    return trial, max(radius, 2 * float(np.abs(trial.u - point.u).max()))


def descended(
    objective: Objective,
    point: Point,
    *,
    rough: bool,
    others: list[Optimum] | None = None,
    to_beat: float = np.inf,
) -> Optimum:
    """Descend by Newton's method in a trust region, until it arrives or meets another peak."""
    moves: Floats = _FIRST_MOVE * np.eye(len(point.u))
    hessian = np.diag(objective.axes.spreads**-2)
    radius = 1.0
    finest = _EXACT_GAIN if objective.has_exact_slopes else _FINE_GAIN
    enough = _ROUGH_GAIN if rough else finest
    gains = [np.inf, np.inf]
    for _ in range(_MOST_STEPS):
        model = objective.quadratic(point, moves, "keep")
        if model is None:
            return Optimum(point, hessian, False)
        hessian = _definite(objective, model.hessian)
        model = Quadratic(model.gradient, hessian)
        wanted = _moves(hessian, 1.0, _LONGEST_MOVE)
        is_reliable = objective.has_exact_slopes or _suits(moves, wanted)
        moves = wanted
        before = point
        if _newton_step(objective, point.u, model, np.inf)[1] > enough:
            point, radius = _improved(objective, point, model, radius)
        gains.append(before.cost - point.cost)
        if max(gains[-2:]) < enough or (point is before and is_reliable):
            # Hyperparameters that were carried along may be stuck in an optimum of their own.
            anew = objective.point(point.u, point, "afresh")
            if anew.cost > point.cost - _ROUGH_GAIN:
                return Optimum(point, hessian, True)
            gains.append(point.cost - anew.cost)
            point = anew
        is_hopeless = point.cost - _PATIENCE * sum(gains[-2:]) > to_beat
        if is_hopeless or any(other.arrived and other.holds(point.u) for other in others or ()):
            return Optimum(point, hessian, True)
    return Optimum(point, hessian, False)


def measured(objective: Objective, peak: Optimum, *, may_move: bool = True) -> Optimum:
    """Measure the Hessian across the whole peak, with the hyperparameters fitted at each point."""
    point = peak.point
    hessian = peak.hessian
    for _ in range(_MOST_MEASUREMENTS):
        moves = _moves(hessian, _DEVIATIONS, _LONGEST_FOR_SPREAD)
        model = objective.quadratic(point, moves, "near")
        if model is None:
            return Optimum(point, hessian, False)
        hessian = _definite(objective, model.hessian)
        model = Quadratic(model.gradient, hessian)
        before = point
        if may_move and _newton_step(objective, point.u, model, np.inf)[1] > _FINE_GAIN:
            point = _improved(objective, point, model, _LONGEST_FOR_SPREAD)[0]
        is_suited = _suits(moves, _moves(hessian, _DEVIATIONS, _LONGEST_FOR_SPREAD))
        if before.cost - point.cost < _ROUGH_GAIN and (is_suited or objective.has_exact_slopes):
            break
    return Optimum(point, hessian, peak.arrived and before.cost - point.cost < _ROUGH_GAIN)
