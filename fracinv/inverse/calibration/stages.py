"""The stages of a calibration: a rough search everywhere, then each promising peak on all data."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fracinv.arrays import Floats
from fracinv.errors import FracinvError, collected_warnings
from fracinv.inverse.calibration.family import FactorLaw, Family
from fracinv.inverse.calibration.landscape import Landscape
from fracinv.inverse.calibration.outcome import Outcome
from fracinv.inverse.calibration.ridge import along_the_ridge, over_the_range
from fracinv.inverse.calibration.search import Peak, descended, explored, measured, with_a_chance
from fracinv.inverse.calibration.unknown_fields import ORDER_REACH, Setting, UnknownFieldsLandscape
from fracinv.inverse.gaussian.algorithms import evidence_of
from fracinv.inverse.gaussian.inference import infer
from fracinv.inverse.gaussian.prior import Held
from fracinv.inverse.problem import InverseProblem
from fracinv.measurements.noise import Noise

# The peaks that are refined on all the data.
MOST_PEAKS = 3
# One evidence serves factors on the operator up to this far from its own: roughly, and finely.
_ROUGH_FACTOR = 4.0
_FINE_FACTOR = 1.3
# It is made anew at the peak at most this often.
_MOST_CENTRES = 4
# Points whose costs are this close are equally good, and a peak this far behind is no rival.
_SAME_HEIGHT = 0.5
_STILL_IN = 8.0
# From this deviation of a coordinate, the pull towards a mere guess is 4% of the curvature.
_FEELS_THE_PULL = 0.14


@dataclass(frozen=True)
class Options:
    """The options of the Bayesian solver, with the noise that was `stated`, or has been `found`."""

    held: Held
    stated: Floats | None
    insist: bool = False
    n_modes: int | None = None
    executor: Any = None
    is_auto: bool = False
    found: Noise | None = None


def peaks_of(landscape: Landscape) -> list[Peak]:
    peaks = explored(landscape)
    if not peaks:
        # The guess is tried once more, outside the search, so that the true cause is raised.
        landscape.misfit(np.zeros(len(landscape.axes)), None, "afresh")
        raise FracinvError("No value of the parameters gives a finite misfit; check the guesses.")
    return peaks


def best_of(outcomes: list[Outcome]) -> Outcome:
    best, *rest = sorted(outcomes, key=lambda outcome: outcome.cost)
    return replace(best, others=tuple((each.u, each.cost - best.cost) for each in rest))


def with_unknown_fields(
    family: Family, options: Options, law: FactorLaw | None
) -> tuple[Outcome, Landscape]:
    """Return the outcome, and the landscape that was explored.

    A wrong model shows first as extra noise. So the rough search learns the noise, even where it
    was stated, which widens the peaks.
    """
    rough, peaks = _rough_peaks(family, options, law)
    outcomes: list[Outcome] = []
    for peak in with_a_chance(peaks)[:MOST_PEAKS]:
        if not any(outcome.peak.holds(peak.point.u) for outcome in outcomes):
            to_beat = min((outcome.cost for outcome in outcomes), default=np.inf) + _STILL_IN
            outcomes.append(_refined(family, options, law, peak.point.u, to_beat))
    return _with_whole_spread(best_of(outcomes)), rough


def once_more(family: Family, options: Options, law: FactorLaw | None, outcome: Outcome) -> Outcome:
    """Refine the best peak under another noise. Its rivals keep their distance."""
    again = _with_whole_spread(_refined(family, options, law, outcome.u, np.inf))
    return replace(again, others=outcome.others)


def _rough_peaks(
    family: Family, options: Options, law: FactorLaw | None
) -> tuple[Landscape, list[Peak]]:
    """Explore, and once more if modes that were adapted to the guess are far from the best peak."""
    setting = Setting(options.held, None, None)
    centre = family.guesses
    rough = UnknownFieldsLandscape(family, options.executor, setting, law, centre)
    peaks = peaks_of(rough)
    if law is None or not rough.depends_on_centre:
        return rough, peaks
    best = family.axes.values(peaks[0].point.u)
    if abs(np.log(law.factor(best, centre))) + family.memory_change(best, centre) > np.log(
        _ROUGH_FACTOR
    ):
        rough = UnknownFieldsLandscape(family, options.executor, setting, law, best)
        peaks = peaks_of(rough)
    return rough, peaks


def _refined(
    family: Family, options: Options, law: FactorLaw | None, u: Floats, to_beat: float
) -> Outcome:
    """Settle the noise at a peak as a plain solve would, and descend on all the data."""
    for _ in range(_MOST_CENTRES):
        centre = family.axes.values(u)
        problem = family.problem(centre)
        setting = _fine_setting(problem, options)
        landscape = UnknownFieldsLandscape(family, options.executor, setting, law, centre)
        start = landscape.point(np.pad(u, (0, len(landscape.axes) - len(u))), None, "afresh")
        own_to_beat = to_beat
        if to_beat < np.inf and start.cost < np.inf:
            own_to_beat += start.cost - landscape.comparable_cost(start)
        peak = descended(landscape, start, rough=False, to_beat=own_to_beat)
        is_behind = peak.point.cost > own_to_beat
        if not is_behind:
            peak = measured(landscape, peak)
        outcome = Outcome(family.axes, landscape, peak, landscape.comparable_cost(peak.point))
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
    found = over_the_range(outcome.landscape, outcome.peak, len(outcome.axes))
    gain = outcome.peak.point.cost - found.point.cost
    others = tuple((u, extra + gain) for u, extra in outcome.others)
    outcome = replace(outcome, peak=found, cost=outcome.cost - gain, others=others)
    landscape = outcome.landscape.without_pull()
    point = outcome.peak.point
    pull = landscape.axes.remoteness(point.u)
    peak = replace(outcome.peak, point=replace(point, cost=point.cost - pull))
    is_open = [axis.is_open for axis in outcome.axes.each.values()]
    if (np.diag(outcome.covariance)[is_open] > _FEELS_THE_PULL**2).any():
        peak = measured(landscape, peak, may_move=False)
    peak = along_the_ridge(landscape, peak, len(outcome.axes))
    return replace(outcome, landscape=landscape, peak=peak, cost=outcome.cost - pull)


def _fine_setting(problem: InverseProblem, options: Options) -> Setting:
    """Learn the pattern of the noise, and hold a stated noise unless the data refute it."""
    if options.found is not None:
        return Setting(options.held, options.found, options.n_modes)
    noise = problem.noise_model(options.stated)
    if options.stated is None and not noise.is_shared:
        return Setting(options.held, noise, options.n_modes)
    with collected_warnings():
        evidence = evidence_of(problem, noise, n_modes=options.n_modes)
        fit = infer(evidence, options.held, options.stated, insist=options.insist).posterior.fit
    return Setting(fit.hyperparameters.held, fit.evidence.noise, options.n_modes)
