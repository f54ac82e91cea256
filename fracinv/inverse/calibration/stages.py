"""The stages of a calibration: a rough search everywhere, then each promising peak on all data."""

from dataclasses import replace

import numpy as np

from fracinv.arrays import Floats
from fracinv.errors import FracinvError
from fracinv.inverse.bayesian.drift import with_learned_drift
from fracinv.inverse.bayesian.inference import first_fit, infer
from fracinv.inverse.bayesian.solver import fitted
from fracinv.inverse.calibration.family import FactorLaw, ModelFamily
from fracinv.inverse.calibration.objective import Objective
from fracinv.inverse.calibration.outcome import Found, Outcome
from fracinv.inverse.calibration.ridge import along_the_ridge, over_the_range
from fracinv.inverse.calibration.search import Optimum, descended, explored, measured, with_a_chance
from fracinv.inverse.calibration.unknown_fields import ORDER_REACH, MarginalLikelihood, Setting
from fracinv.inverse.noise.stages import with_learned_pattern, with_stated_noise, with_weighed_sets
from fracinv.inverse.problem import Problem

# The peaks that are refined on all the data.
MOST_PEAKS = 3
# One linear model serves factors on the operator up to this far from its own: roughly, and finely.
_ROUGH_FACTOR = 4.0
_FINE_FACTOR = 1.3
# It is made anew at the peak at most this often.
_MOST_CENTRES = 4
# Points whose costs are this close are equally good, and a peak this far behind is no rival.
_SAME_HEIGHT = 0.5
_STILL_IN = 8.0
# From this deviation of a coordinate, the pull towards a mere guess is 4% of the curvature.
_FEELS_THE_PULL = 0.14


def peaks_of(objective: Objective) -> list[Optimum]:
    peaks = explored(objective)
    if not peaks:
        # The guess is tried once more, outside the search, so that the true cause is raised.
        objective.misfit(np.zeros(len(objective.axes)), None, "afresh")
        raise FracinvError("No value of the parameters gives a finite misfit; check the guesses.")
    return peaks


def best_of(outcomes: list[Outcome]) -> Outcome:
    best, *rest = sorted(outcomes, key=lambda outcome: outcome.cost)
    return replace(best, others=tuple((each.u, each.cost - best.cost) for each in rest))


def with_unknown_fields(family: ModelFamily, law: FactorLaw | None) -> Found:
    """Find the parameters under white noise, and again if the fields' solve shows more."""
    outcome, rough = _searched(family, law)
    fit = fitted(family.problem(outcome.values), family.options.held)
    cleaned = family
    if fit.problem.aside.any() or not np.isnan(fit.model.values[fit.problem.gaps]).all():
        cleaned = family.with_data(fit.problem.data_with(fit.model.values))
        outcome, rough = _searched(cleaned, law)
        fit = fitted(family.problem(outcome.values), family.options.held)
    is_plain = fit.model.has_plain_modes and family.has_modes
    pieces = fit.model.pieces
    if is_plain or pieces or fit.held.chosen or not fit.noise.is_as_given:
        setting = Setting(fit.held, fit.noise, pieces, is_plain)
        again = _with_whole_spread(_refined(cleaned, law, outcome.u, np.inf, setting))
        outcome = replace(again, others=outcome.others)
        fit = fitted(family.problem(outcome.values), family.options.held)
    return Found(cleaned, outcome, rough, fit, outcome.log_evidence(fit.problem.counts.sum()))


def _searched(family: ModelFamily, law: FactorLaw | None) -> tuple[Outcome, Objective]:
    """Return the outcome, and the objective that was explored.

    A wrong model shows first as extra noise. So the rough search learns the noise, even where it
    was stated, which widens the peaks.
    """
    rough, peaks = _rough_peaks(family, law)
    outcomes = _each_refined(family, law, [p.point.u for p in with_a_chance(peaks)[:MOST_PEAKS]])
    if len(outcomes) > 1 and rough.depends_on_centre:
        # A Krylov space counts its modes only roughly, so costs compare once it has ceased to grow.
        outcomes = _each_refined(family, law, [outcome.u for outcome in outcomes])
    return _with_whole_spread(best_of(outcomes)), rough


def _each_refined(
    family: ModelFamily, law: FactorLaw | None, places: list[Floats]
) -> list[Outcome]:
    outcomes: list[Outcome] = []
    for u in places:
        if not any(outcome.peak.holds(u) for outcome in outcomes):
            to_beat = min((outcome.cost for outcome in outcomes), default=np.inf) + _STILL_IN
            outcomes.append(_refined(family, law, u, to_beat))
    return outcomes


def _rough_peaks(
    family: ModelFamily, law: FactorLaw | None
) -> tuple[MarginalLikelihood, list[Optimum]]:
    """Explore, and once more if modes that were adapted to the guess are far from the best peak."""
    setting = Setting(family.options.held)
    centre = family.guesses
    rough = MarginalLikelihood(family, setting, law, centre)
    peaks = peaks_of(rough)
    if law is None or not rough.depends_on_centre:
        return rough, peaks
    best = family.axes.values(peaks[0].point.u)
    if abs(np.log(law.factor(best, centre))) + family.memory_change(best, centre) > np.log(
        _ROUGH_FACTOR
    ):
        rough = MarginalLikelihood(family, setting, law, best)
        peaks = peaks_of(rough)
    return rough, peaks


def _refined(
    family: ModelFamily,
    law: FactorLaw | None,
    u: Floats,
    to_beat: float,
    found: Setting | None = None,
) -> Outcome:
    """Settle the noise at a peak, unless it was `found`, and descend on all the data."""
    for _ in range(_MOST_CENTRES):
        centre = family.axes.values(u)
        problem = family.problem(centre)
        setting = found or _fine_setting(problem, family)
        objective = MarginalLikelihood(family, setting, law, centre)
        start = objective.point(np.pad(u, (0, len(objective.axes) - len(u))), None, "afresh")
        own_to_beat = to_beat
        if to_beat < np.inf and start.cost < np.inf:
            own_to_beat += start.cost - objective.comparable_cost(start)
        peak = descended(objective, start, rough=False, to_beat=own_to_beat)
        is_behind = peak.point.cost > own_to_beat
        if not is_behind:
            peak = measured(objective, peak)
        outcome = Outcome(family.axes, objective, peak, objective.comparable_cost(peak.point))
        u = outcome.u
        if is_behind or law is None:
            return outcome
        moved = abs(family.built(outcome.values).alpha - problem.model.alpha)
        scaled = abs(np.log(law.factor(outcome.values, centre)))
        scaled += family.memory_change(outcome.values, centre)
        if moved <= ORDER_REACH and scaled <= np.log(_FINE_FACTOR):
            return outcome
    # Along a flat ridge each new centre may draw the peak a little further.
    has_settled = start.cost - peak.point.cost < _SAME_HEIGHT
    return replace(outcome, peak=replace(peak, arrived=peak.arrived and has_settled))


def _with_whole_spread(outcome: Outcome) -> Outcome:
    """A mere guess has helped to place the peak, but must not narrow it."""
    found = over_the_range(outcome.objective, outcome.peak, len(outcome.axes))
    gain = outcome.peak.point.cost - found.point.cost
    others = tuple((u, extra + gain) for u, extra in outcome.others)
    outcome = replace(outcome, peak=found, cost=outcome.cost - gain, others=others)
    objective = outcome.objective.without_pull()
    point = outcome.peak.point
    pull = objective.axes.remoteness(point.u)
    peak = replace(outcome.peak, point=replace(point, cost=point.cost - pull))
    is_open = [axis.is_open for axis in outcome.axes.each.values()]
    if (np.diag(outcome.covariance)[is_open] > _FEELS_THE_PULL**2).any():
        peak = measured(objective, peak, may_move=False)
    peak = along_the_ridge(objective, peak, len(outcome.axes))
    return replace(outcome, objective=objective, peak=peak, cost=outcome.cost - pull)


def _fine_setting(problem: Problem, family: ModelFamily) -> Setting:
    """Learn the pattern of the noise, and hold a stated noise unless the data refute it."""
    setting = Setting(family.options.held, problem.noise)
    if problem.stated is None and not problem.noise.is_shared:
        return setting
    stages = with_learned_pattern, with_weighed_sets, with_learned_drift, with_stated_noise
    model = setting.model(problem, for_other_orders=False)
    fit = infer(first_fit(model, setting.held), stages)
    return replace(setting, held=fit.held, noise=fit.noise)
