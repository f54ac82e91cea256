"""The spread of a peak that is rugged or a ridge, which its curvature understates."""

from dataclasses import replace

import numpy as np

from fracinv.arrays import Floats
from fracinv.inverse.calibration.objective import Objective, Point
from fracinv.inverse.calibration.search import Optimum, descended, measured

# Within this deviation of its coordinates a peak is as good as normal.
_NARROW = 0.02
# A normal peak ends two deviations out, where the cost has risen by 2.
_DEVIATIONS = 2.0
_RISE = _DEVIATIONS**2 / 2
# A ridge is followed for at most a factor of 100, in steps that double from at most this length.
_FURTHEST = np.log(100)
_FIRST_STEP = 0.3
# The steps back onto the ridge after each, the gain at which they end, and their longest probe.
_MOST_RETURNS = 4
_SETTLED = 0.1
_LONGEST_PROBE = 0.3
# The curvature stands unless the ridge is this many times as long as it says.
_LONGER = 1.15
# From this deviation on a peak may be one of a rugged range. That is scanned at so many points, as
# far as this many deviations and at least this far.
_RUGGED_FROM = 0.005
_SCANNED = 25
_SCAN_DEVIATIONS = 4.0
_LEAST_SCAN = 0.25


def over_the_range(objective: Objective, peak: Optimum, count: int) -> Optimum:
    """Scan along the vaguest coordinate, move to any higher peak, and widen to the second moment.

    With as many snapshots as fields, the likelihood dips wherever a mode oscillates out of sight.
    """
    covariance = peak.covariance
    axis = int(np.diag(covariance)[:count].argmax())
    deviation = np.sqrt(covariance[axis, axis])
    if not (objective.is_cheap and _RUGGED_FROM < deviation < _LEAST_SCAN):
        return peak
    direction = covariance[axis] / covariance[axis, axis]
    direction[count:] = 0  # The mesh's drift is tied to the parameters only within one peak.
    moves = max(_SCAN_DEVIATIONS * deviation, _LEAST_SCAN) * np.linspace(-1, 1, _SCANNED)
    points = objective.points(peak.point.u + np.outer(moves, direction), peak.point, "afresh")
    best = min(points, key=lambda point: point.cost)
    if best.cost < peak.point.cost - _RISE / 2:
        peak = measured(objective, descended(objective, best, rough=False))
        covariance = peak.covariance
    weights = np.exp([best.cost - point.cost for point in points])
    gaps = np.array([point.u[axis] for point in points]) - peak.point.u[axis]
    lacking = np.average(gaps**2, weights=weights) - covariance[axis, axis]
    if lacking <= (_LONGER**2 - 1) * covariance[axis, axis]:
        return peak
    return replace(
        peak, hessian=np.linalg.inv(covariance + lacking * np.outer(direction, direction))
    )


def along_the_ridge(objective: Objective, peak: Optimum, count: int) -> Optimum:
    """Widen a peak to the profile likelihood of the vaguest of its first `count` coordinates.

    The conditional covariance of the others stays. The rest becomes that of the longer chord from
    the peak to where the profile has fallen as it does at two deviations.
    """
    covariance = peak.covariance
    axis = int(np.diag(covariance)[:count].argmax())
    deviation = np.sqrt(covariance[axis, axis])
    if not _NARROW < deviation < _FURTHEST / _DEVIATIONS:
        return peak
    direction = covariance[axis] / covariance[axis, axis]
    step = min(_DEVIATIONS * deviation, _FIRST_STEP) * direction
    chords = [_chord(objective, peak, axis, sign * step) for sign in (1, -1)]
    longer = max(chords, key=lambda chord: abs(chord[axis])) / _DEVIATIONS
    if abs(longer[axis]) < _LONGER * deviation:
        return peak
    covariance += np.outer(longer, longer) - deviation**2 * np.outer(direction, direction)
    return replace(peak, hessian=np.linalg.inv(covariance))


def _chord(objective: Objective, peak: Optimum, axis: int, step: Floats) -> Floats:
    """Walk along the ridge, and return the move to where its cost has risen by `_RISE`."""
    top = peak.point
    last = top
    while abs(last.u[axis] - top.u[axis]) < _FURTHEST:
        ahead = _on_the_ridge(objective, peak, axis, objective.point(last.u + step, last, "near"))
        if ahead.cost == np.inf or ahead.u[axis] == last.u[axis]:
            break
        if ahead.cost > top.cost + _RISE:
            # On a normal peak, the root of the rise is linear in the distance.
            before, after = np.sqrt(np.clip([last.cost - top.cost, ahead.cost - top.cost], 0, None))
            share = (np.sqrt(_RISE) - before) / (after - before)
            return np.asarray(last.u + share * (ahead.u - last.u) - top.u)
        step = (ahead.u - last.u) * (1 if last is top else 2)
        last = ahead
    return last.u - top.u


def _on_the_ridge(objective: Objective, peak: Optimum, axis: int, point: Point) -> Point:
    """Descend with one coordinate held, by Newton's steps along the peak's other axes."""
    others = np.delete(np.eye(len(point.u)), axis, axis=0)
    if not len(others) or point.cost == np.inf:
        return point
    curvatures, turn = np.linalg.eigh(others @ peak.hessian @ others.T)
    lengths = np.minimum(curvatures**-0.5, _LONGEST_PROBE)
    moves = (turn * lengths).T @ others
    for _ in range(_MOST_RETURNS):
        probes = objective.points([*(point.u + moves), *(point.u - moves)], point, "keep")
        ahead, behind = np.reshape([probe.cost for probe in probes], (2, -1))
        if not np.isfinite(ahead + behind).all():
            break
        bends = np.maximum(ahead + behind - 2 * point.cost, curvatures * lengths**2 / 4)
        steps = (behind - ahead) / (2 * bends)
        if bends @ steps**2 / 2 < _SETTLED:
            break
        trial = objective.point(point.u + steps @ moves, point, "near")
        if trial.cost >= point.cost:
            break
        point = trial
    return point
