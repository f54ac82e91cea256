"""From a problem to its posterior: learn the prior, the noise, and the drift of the mesh."""

from dataclasses import dataclass, replace

from scipy.special import chdtri

from fracinv.arrays import Floats, Mask
from fracinv.inverse.gaussian.algorithms import (
    MEAN_TOLERANCE,
    comparable_cost,
    enriched,
    fitted,
    modal_evidence,
    posterior_of,
)
from fracinv.inverse.gaussian.evidence import Evidence
from fracinv.inverse.gaussian.modal_evidence import FIT_TOLERANCE
from fracinv.inverse.gaussian.modal_posterior import ModalPosterior
from fracinv.inverse.gaussian.posterior import Posterior
from fracinv.inverse.gaussian.prior import Held
from fracinv.inverse.gaussian.search import PRECISE, Fit, maximize
from fracinv.inverse.gaussian.trial import FitAsTrial
from fracinv.inverse.gaussian.variants import refitted, with_learned_drift
from fracinv.inverse.noise.choice import cleaned
from fracinv.inverse.noise.correlations import with_best_correlation
from fracinv.inverse.noise.doubts import Findings
from fracinv.inverse.noise.outliers import with_wild_boundary_values
from fracinv.inverse.snapshot_modes import SnapshotModes
from fracinv.measurements.noise import Noise

# The rounds in which the pattern of the noise over time must settle.
_MOST_ROUNDS = 10
# The chance that the likelihood ratio refutes a stated noise that is right.
FALSE_REFUTALS = 1e-5
# A stated noise stands unless the data show more than this multiple of it.
NOISE_MARGIN = 1.1


@dataclass(frozen=True, eq=False)
class Inference:
    """A posterior, what became of the noise, and whether every search came to its end.

    Where the noise is correlated, `independent` is the best fit without that.
    """

    posterior: Posterior
    findings: Findings
    settled: bool
    independent: Fit | None = None


def infer(
    evidence: Evidence,
    held: Held,
    stated: Floats | None,
    *,
    insist: bool = False,
    is_auto: bool = False,
    drifting: bool = True,
    tolerance: float = MEAN_TOLERANCE,
) -> Inference:
    """Learn all that is not held. Unless `insist`, a stated noise gives way if it is refuted.

    If `is_auto`, the data may also show outliers, uneven noise and a correlation.
    """
    cautious = evidence.noise.without_dips()
    first = fitted(evidence if cautious is evidence.noise else evidence.with_noise(cautious), held)
    learned, aside, settled, independent = _with_learned_noise(
        first, is_auto=is_auto, drifting=drifting
    )
    refuting = None
    if stated is not None:
        levels = evidence.noise.levels_of(stated)
        stated = stated.reshape(len(stated), -1)
        shown = learned.evidence.noise.of_readings(learned.levels)
        if not learned.evidence.noise.is_as_given:
            refuting = shown
        else:
            as_stated = _with_held_noise(learned, evidence.noise, levels)
            refuting = shown if _refutes(learned, as_stated) else None
            if refuting is None or insist:
                learned = as_stated
                settled = True
    posterior = posterior_of(learned, tolerance)
    noise = learned.evidence.noise
    findings = Findings(posterior.problem, noise, learned.levels, aside, stated, refuting)
    return Inference(posterior, findings, settled and learned.converged, independent)


def _with_learned_noise(
    first: Fit, *, is_auto: bool, drifting: bool
) -> tuple[Fit, Mask, bool, Fit | None]:
    """Return the fit, the mask of the outliers, whether all has settled, and any `independent` fit.

    The mesh's drift is learned before any correlation, as which it would otherwise pass.
    """
    held = first.hyperparameters.held
    fit, settled = with_learned_pattern(first)
    patterned = FitAsTrial(fit)
    trial, aside, is_clean = cleaned(patterned, is_auto=is_auto)
    fit = trial.fit
    if trial is not patterned:
        fit, settled = with_learned_pattern(maximize(fit.evidence, held, [fit.theta]))
    if drifting:
        fit = _with_drift(fit)
    independent = None
    if is_auto:
        white = FitAsTrial(fit)
        trial = with_best_correlation(white, patterned.noise)
        if trial is not white:
            independent = fit
            fit = enriched(maximize(trial.fit.evidence, held, [trial.fit.theta]))
            fit = _with_drift(fit) if drifting else fit
        aside = with_wild_boundary_values(fit.evidence.problem, aside, fit.noise)
    return fit, aside, settled and is_clean, independent


def _with_drift(fit: Fit) -> Fit:
    variant = fit.evidence.variant
    if variant.drift:
        fit = refitted(fit, replace(variant, drift=0.0), PRECISE)
    drifted = with_learned_drift(fit)
    return maximize(drifted.evidence, fit.hyperparameters.held, [drifted.theta])


def _with_held_noise(learned: Fit, noise: Noise, levels: Floats) -> Fit:
    """Fit the same model again, with the noise and the levels that were stated."""
    held = replace(learned.hyperparameters.held, noise=levels)
    if learned.evidence.noise is noise:
        return maximize(learned.evidence, held, [learned.theta])
    return fitted(learned.evidence.with_noise(noise), held)


def _refutes(learned: Fit, as_stated: Fit) -> bool:
    """The test of the likelihood ratio, with a degree of freedom for each level that differs."""
    is_larger = learned.noise_of_readings > NOISE_MARGIN * as_stated.noise_of_readings
    exceeds = (is_larger & learned.evidence.problem.present).any(axis=1)
    if not exceeds.any():
        return False
    if learned.evidence is as_stated.evidence:
        gain = as_stated.cost - learned.cost
        freedom = len(learned.levels)
    else:
        gain = comparable_cost(as_stated) - comparable_cost(learned)
        freedom = int(exceeds.sum())
    return bool(2 * gain > chdtri(freedom, FALSE_REFUTALS))


def plain_inference(snapshots: SnapshotModes) -> tuple[Inference, ModalPosterior]:
    """Infer for a solver that takes the discrete model as it is, and needs only a rough mean."""
    stated = snapshots.problem.stated
    evidence = modal_evidence(snapshots)
    inference = infer(evidence, Held(), stated, drifting=False, tolerance=FIT_TOLERANCE)
    assert isinstance(inference.posterior, ModalPosterior)
    return inference, inference.posterior


def with_learned_pattern(first: Fit) -> tuple[Fit, bool]:
    """Where times share a level, alternate between the fit and the pattern that its residuals show.

    Returns the last fit, and whether the pattern settled.
    """
    fit = first
    held = first.hyperparameters.held
    # Several data sets have their patterns among the noise's scales.
    if not first.evidence.noise.is_shared or first.evidence.problem.owners.any():
        return first, True
    for _ in range(_MOST_ROUNDS):
        posterior = posterior_of(fit)
        scores = posterior.estimate.residuals / fit.noise_of_readings
        noise = fit.evidence.noise.refitted(scores, posterior.freedom)
        if noise is None or not fit.is_above_rounding.any():
            return fit, True
        fit = fitted(fit.evidence.with_noise(noise), held)
    return fit, False
