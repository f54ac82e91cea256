"""The stages of a calibration without unknown fields: the peak, the noise, and the mesh's error."""

from dataclasses import replace

import numpy as np
from scipy.special import chdtri

from fracinv.arrays import Floats
from fracinv.errors import FracinvError, collected_warnings, warn
from fracinv.inverse.calibration.family import Family
from fracinv.inverse.calibration.known_fields import KnownFieldsLandscape
from fracinv.inverse.calibration.landscape import Landscape
from fracinv.inverse.calibration.outcome import Outcome
from fracinv.inverse.calibration.search import descended, with_a_chance
from fracinv.inverse.calibration.stages import MOST_PEAKS, Options, best_of, peaks_of
from fracinv.inverse.gaussian.inference import FALSE_REFUTALS, NOISE_MARGIN
from fracinv.inverse.noise.choice import chosen
from fracinv.inverse.noise.doubts import Findings
from fracinv.inverse.refined import lacking

# The noise is chosen again at the new peak, at most this often, while that has moved.
_MOST_ROUNDS = 4


def with_known_fields(family: Family, options: Options) -> tuple[Outcome, Landscape, Findings]:
    """Return the outcome, the landscape that was explored, and what became of the noise."""
    outcome, rough = _explored(family, options)
    for number in range(_MOST_ROUNDS):
        first = rough.linear_fit(rough.point(outcome.u, None, "near"))
        fit, aside, settled = chosen(first, is_auto=options.is_auto)
        cleaned = family.with_data(first.problem.data_with(fit.problem.values))
        if aside.any() and not number:  # The outliers may have hidden the best peak.
            outcome = _explored(cleaned, options)[0]
            continue
        findings = Findings(fit.problem, fit.noise, fit.levels, aside)
        if options.stated is not None:
            findings = _against_the_stated(cleaned, options, outcome, findings)
        fine = KnownFieldsLandscape(cleaned, options.executor, findings.noise, findings.levels)
        peak = descended(fine, fine.point(outcome.u, None, "near"), rough=False)
        has_stayed = peak.holds(outcome.u)
        peak = replace(
            peak, arrived=peak.arrived and outcome.peak.arrived and settled and fit.converged
        )
        # A noise that moves the peak this far has changed which others are its rivals.
        others = outcome.others if has_stayed else ()
        outcome = replace(outcome, landscape=fine, peak=peak, cost=peak.point.cost, others=others)
        if has_stayed:
            break
    findings = replace(findings, problem=cleaned.problem(outcome.values))
    return replace(outcome, bias=_bias(cleaned, fine, outcome)), rough, findings


def _explored(family: Family, options: Options) -> tuple[Outcome, KnownFieldsLandscape]:
    problem = family.problem(family.guesses)
    if problem.counts.sum() <= len(family.axes):
        raise FracinvError(
            f"{problem.counts.sum():.0f} readings cannot determine {len(family.axes)} parameters "
            "and their noise; add more."
        )
    rough = KnownFieldsLandscape(family, options.executor, problem.noise_model(options.stated))
    outcomes = []
    for start in with_a_chance(peaks_of(rough))[:MOST_PEAKS]:
        peak = descended(rough, start.point, rough=False)
        outcomes.append(Outcome(family.axes, rough, peak, peak.point.cost))
    return best_of(outcomes), rough


def _against_the_stated(
    family: Family, options: Options, outcome: Outcome, learned: Findings
) -> Findings:
    """Keep the stated noise, unless the data show another kind, or refute its size."""
    assert options.stated is not None
    stated = options.stated.reshape(len(options.stated), -1)
    shown = learned.noise.of_readings(learned.levels)
    refuted = replace(learned, stated=stated, refuting=shown)
    if not learned.noise.is_as_given:
        return refuted
    noise = learned.problem.noise_model(options.stated)
    levels = noise.levels_of(options.stated)
    costs = [
        KnownFieldsLandscape(family, None, *each).point(outcome.u, None, "keep").cost
        for each in ((noise, levels), (learned.noise, learned.levels))
    ]
    is_likelier = 2 * (costs[0] - costs[1]) > chdtri(len(levels), FALSE_REFUTALS)
    if not (is_likelier and (shown > NOISE_MARGIN * stated).any()):
        return replace(learned, noise=noise, levels=levels)
    return replace(refuted, noise=noise, levels=levels) if options.insist else refuted


def _bias(family: Family, landscape: KnownFieldsLandscape, outcome: Outcome) -> Floats | None:
    """Return the step of Gauss and Newton that a model without the mesh's error would take."""
    point = outcome.peak.point
    jacobian = landscape.jacobian(point)
    try:
        with collected_warnings():
            values = outcome.values
            errors = lacking(family.model(values), family.data, family.known(values))
    except Exception as error:  # A subclass may keep anything that fits one mesh only.
        warn(
            [
                "The spreads of the parameters leave out the mesh's error, because the model "
                f"failed on a refined mesh ({error}); calibrate on a finer mesh, and compare."
            ]
        )
        return None
    if jacobian is None:
        return None
    scores = landscape.scores(errors, point.state.levels)
    return np.asarray(np.linalg.solve(outcome.peak.hessian, jacobian @ scores))
