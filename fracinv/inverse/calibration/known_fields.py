"""The stages of a calibration without unknown fields: the optimum, its noise, and the mesh's error.

The residual of a real log is mostly the model's own error. A likelihood with a free correlation
would fit the differences of the readings, and let the curve pass beside them. So the estimate is
that of least squares, weighted as the user stated, and the noise that is learned only widens it.
"""

from dataclasses import replace

import numpy as np

from fracinv.arrays import Floats
from fracinv.errors import FracinvError, collected_warnings, warn
from fracinv.inverse.bayesian.inference import first_fit, infer
from fracinv.inverse.bayesian.levels import with_levels, without_levels
from fracinv.inverse.calibration.family import ModelFamily
from fracinv.inverse.calibration.least_squares import LeastSquares
from fracinv.inverse.calibration.objective import Point
from fracinv.inverse.calibration.outcome import Found, Outcome
from fracinv.inverse.calibration.search import descended, starts_nearby, with_a_chance
from fracinv.inverse.calibration.stages import MOST_PEAKS, best_of, peaks_of
from fracinv.inverse.linear.algorithms import linear_model
from fracinv.inverse.linear.fit import Fit
from fracinv.inverse.noise.correlations import with_best_correlation, with_large_offsets
from fracinv.inverse.noise.doubts import slow_part
from fracinv.inverse.noise.stages import with_stated_noise, with_weighed_sets, without_outliers
from fracinv.inverse.problem import Problem
from fracinv.inverse.refined import reading_errors
from fracinv.inverse.time_basis import TimeBasis
from fracinv.inverse.unknowns.choice import unknowns_of
from fracinv.inverse.unknowns.tangent import Tangent
from fracinv.inverse.unstated import Level, refuse
from fracinv.machine import one_blas_thread
from fracinv.measurements.noise import Noise
from fracinv.measurements.whitening import Whitening

# The noise is chosen again at the new optimum, at most this often, while that has moved.
_MOST_ROUNDS = 4
# The stages that give the weights of the estimate, and those that learn all else of the noise.
_WHITE = (with_levels, with_weighed_sets, without_levels, with_stated_noise)
_AUTO = (
    with_levels,
    with_large_offsets,
    without_outliers,
    with_best_correlation,
    without_levels,
    with_stated_noise,
)
# A fit that leaves this share of the data has failed. The sign is why, if their negative leaves
# less than the second share of that.
_FAILED = 0.7
_MIRRORED = 0.5
# The gain in log likelihood from which a start at rest is taken to be the true one.
_DECISIVE = 8.0
# A fit is good if it leaves less than this share of the readings' variation in time: where an order
# or a bounded parameter is sought, and where there are only factors.
_GOOD = (0.05, 0.4)
# A reading has the solution's own unit if it gives 1 for a constant 1, to this tolerance.
_SAME_UNIT = 0.01


@one_blas_thread
def with_known_fields(family: ModelFamily) -> Found:
    outcome, rough = _explored(family)
    _require_stated_start(family, rough, outcome.cost)
    for number in range(_MOST_ROUNDS):
        weighted, learned = _fits_of_the_noise(family, rough, outcome.u)
        problem = learned.problem
        cleaned = family.with_data(problem.data_with(problem.values))
        if problem.aside.any() and not number:  # The outliers may have hidden the best optimum.
            outcome = _explored(cleaned)[0]
            continue
        fine = LeastSquares(cleaned, weighted.noise, weighted.levels)
        peak = descended(fine, fine.point(outcome.u, None, "near"), rough=False)
        has_stayed = peak.holds(outcome.u)
        peak = replace(peak, arrived=peak.arrived and outcome.peak.arrived and learned.settled)
        # Weights that move the optimum this far have changed which others are its rivals.
        others = outcome.others if has_stayed else ()
        outcome = replace(outcome, objective=fine, peak=peak, cost=peak.point.cost, others=others)
        if has_stayed:
            break
    log_evidence = outcome.log_evidence(problem.counts.sum()) + learned.gain_over(weighted)
    if (slopes := fine.slopes(peak.point)) is not None:
        # The residuals' slopes by the coordinates, times the precision of the weights.
        pulls = np.array([fine.whitening.precision(slope, weighted.levels) for slope in slopes])
        bias = _bias(cleaned, outcome, pulls)
        excess = slow_part(learned)[0]
        if excess > 1 or not learned.noise.is_as_given:
            peak = replace(peak, hessian=_widened(outcome, np.sqrt(excess) * pulls, learned))
        outcome = replace(outcome, peak=peak, bias=bias)
    return Found(cleaned, outcome, rough, learned, log_evidence)


def _explored(family: ModelFamily) -> tuple[Outcome, LeastSquares]:
    problem = family.problem(family.guesses)
    if problem.counts.sum() <= len(family.axes):
        raise FracinvError(
            f"{problem.counts.sum():.0f} readings cannot determine {len(family.axes)} "
            "parameters and their noise; add more."
        )
    rough = LeastSquares(family, _plain_noise(problem))
    if (near := _near_the_guess(family, rough)) is not None:
        return near, rough
    outcomes = []
    for start in with_a_chance(peaks_of(rough))[:MOST_PEAKS]:
        peak = descended(rough, start.point, rough=False)
        outcomes.append(Outcome(family.axes, rough, peak, peak.point.cost))
    best = best_of(outcomes)
    _require_same_sign(family, best.peak.point)
    return best, rough


def _plain_noise(problem: Problem) -> Noise:
    """Data sets count alike if they all read the solution itself, and no noise was stated."""
    are_alike = np.allclose(problem.observation.matrix.sum(axis=1), 1, atol=_SAME_UNIT)
    if problem.owners.any() and problem.stated is None and are_alike:
        return Noise.shared(np.ones(len(problem.values)))
    return problem.noise


def _near_the_guess(family: ModelFamily, rough: LeastSquares) -> Outcome | None:
    """Descend from the guess, and keep a good and sharp fit. It spares a search everywhere.

    A source's place may have a mirror image that fits as well, and is always searched for.
    """
    if not family.has_only_coefficients:
        return None
    for start in starts_nearby(rough):
        peak = descended(rough, start, rough=True)
        outcome = Outcome(family.axes, rough, peak, peak.point.cost)
        values = np.ma.masked_invalid(family.problem(outcome.values).values)
        variation = (values - values.mean(axis=0)).std()
        allowed = variation * _GOOD[all(axis.is_open for axis in family.axes.each.values())]
        # A parameter that does nothing at all has strayed onto a plateau.
        has_strayed = outcome.on_bounds or any(len(each) == 1 for each in outcome.undetermined)
        if peak.arrived and not has_strayed and np.nanmean(peak.point.state.values**2) < allowed**2:
            return outcome
    return None


def _require_stated_start(family: ModelFamily, rough: LeastSquares, cost: float) -> None:
    """Wrong parameters hide an unstated datum from a test along their tangent, so fit it too."""
    problem = family.problem(family.guesses)
    if "initial" not in problem.unstated or not problem.baseline.any():
        return
    at_rest = LeastSquares(family.with_start(problem.baseline), rough.noise)
    start = at_rest.point(np.zeros(len(family.axes)), None, "near")
    if cost - descended(at_rest, start, rough=True).point.cost > _DECISIVE:
        free = problem.baseline[problem.system.free]
        refuse({}, Level(float(free.mean()), float(free.std())))


def _require_same_sign(family: ModelFamily, best: Point) -> None:
    """Refuse readings that no parameters fit because they rise where the model falls."""
    problem = family.problem(family.guesses)
    left = np.linalg.norm(best.state.values[problem.present])
    if left <= _FAILED * np.linalg.norm(problem.values[problem.present]):
        return
    mirrored = family.with_data(problem.data_with(-problem.values))
    other = peaks_of(LeastSquares(mirrored, problem.noise))[0].point
    if np.linalg.norm(other.state.values[problem.present]) < _MIRRORED * left:
        raise FracinvError(
            "The readings have the opposite sign to the model's, so no parameters fit them. Check "
            "the sign of the source and of the data: a drawdown is a negative head, and a pumped "
            "well a negative source."
        )


def _fits_of_the_noise(family: ModelFamily, objective: LeastSquares, u: Floats) -> tuple[Fit, Fit]:
    """Fit along the tangent: under the estimate's weights, and under the noise that is shown."""
    problem = family.problem(family.axes.values(u))
    slopes = objective.slopes(objective.point(u, None, "near"))
    if slopes is None:
        slopes = np.zeros((len(u), *problem.values.shape))
    held = family.options.held
    slopes = np.nan_to_num(slopes).transpose(1, 2, 0) * family.axes.spreads
    tangent = Tangent(problem, slopes)
    unknowns = [tangent, *unknowns_of(problem, held, problem.basis)]
    model = linear_model(problem, unknowns, problem.noise, basis=TimeBasis(problem.data.times))
    learned = infer(first_fit(model, held), _WHITE if held.is_white else _AUTO)
    if held.is_white:
        return learned, learned
    clean = model.with_problem(learned.problem)
    plain = _plain_noise(problem)
    if learned.noise.correlation is not None and plain is not problem.noise:
        return first_fit(clean.with_noise(plain), held), learned
    return infer(first_fit(clean, held), [with_weighed_sets, with_stated_noise]), learned


def _widened(outcome: Outcome, pulls: Floats, learned: Fit) -> Floats:
    """Return the inverse of the estimate's covariance ``H⁻¹ (Jᵀ Π C Π J + prior) H⁻¹``.

    H is the Hessian of least squares with the precision Π, and C the noise's true covariance.
    """
    whitening = Whitening(learned.noise, learned.problem.present)
    levels = learned.levels[learned.noise.groups, None]
    moves = np.array([whitening.flat_weights(levels * pull) for pull in pulls])
    scatter = moves @ moves.T + np.diag(outcome.axes.spreads**-2)
    hessian = outcome.peak.hessian
    return np.asarray(hessian @ np.linalg.solve(scatter, hessian))


def _bias(family: ModelFamily, outcome: Outcome, pulls: Floats) -> Floats | None:
    """Return the step of Gauss and Newton that a model without the mesh's error would take."""
    try:
        with collected_warnings():
            errors = reading_errors(family.runs(outcome.values), family.data.times)
    except Exception as error:  # A subclass may keep anything that fits one mesh only.
        warn(
            [
                "The spreads of the parameters leave out the mesh's error, because the model "
                f"failed on a refined mesh ({error}); calibrate on a finer mesh, and compare."
            ]
        )
        return None
    return np.asarray(np.linalg.solve(outcome.peak.hessian, np.tensordot(pulls, errors, 2)))
