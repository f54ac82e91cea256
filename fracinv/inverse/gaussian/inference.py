"""From a problem to its posterior: learn the prior, the noise, and the drift of the mesh."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import chdtri

from fracinv.arrays import Floats
from fracinv.inverse.gaussian.coupled_evidence import WITH_MESH_ERROR, CoupledEvidence
from fracinv.inverse.gaussian.coupled_posterior import CoupledPosterior
from fracinv.inverse.gaussian.evidence import Evidence
from fracinv.inverse.gaussian.history_evidence import HistoryEvidence
from fracinv.inverse.gaussian.history_posterior import HistoryPosterior
from fracinv.inverse.gaussian.modal_evidence import FIT_TOLERANCE, ModalEvidence, summary_of
from fracinv.inverse.gaussian.modal_posterior import ModalPosterior
from fracinv.inverse.gaussian.posterior import Posterior
from fracinv.inverse.gaussian.prior import Held
from fracinv.inverse.gaussian.search import Fit, maximize
from fracinv.inverse.gaussian.variants import with_learned_drift
from fracinv.inverse.histories.response import HistoryResponse, basis_for_histories
from fracinv.inverse.known_response import KnownResponse
from fracinv.inverse.problem import InverseProblem
from fracinv.inverse.readings import Readings
from fracinv.inverse.snapshot_modes import SnapshotModes
from fracinv.inverse.time_basis import TimeBasis
from fracinv.inverse.variant import Variant
from fracinv.inverse.visible_modes import VisibleModes
from fracinv.measurements.noise import WhiteNoise
from fracinv.progress import report

# The relative error to which a Krylov basis resolves a final mean, far below any error bar.
MEAN_TOLERANCE = 1e-4
# Probes count the modes. More of them count better, and each costs as much as a snapshot.
_PROBES = 4
_PROBES_WHEN_LARGE = 2
_LARGE = 20_000
# The rounds in which the pattern of the noise over time must settle.
_MOST_ROUNDS = 10
# The chance that the likelihood ratio refutes a stated noise that is right.
FALSE_REFUTALS = 1e-5
# A stated noise stands unless the data show more than this multiple of it.
NOISE_MARGIN = 1.1


@dataclass(frozen=True, eq=False)
class Inference:
    """A posterior, and what became of the noise.

    `stated` and `refuting` are deviations for each time: those that were given, and those that the
    data show where they refute them. `settled` tells whether every search came to its end.
    """

    posterior: Posterior
    stated: Floats | None
    refuting: Floats | None
    settled: bool


def evidence_of(
    problem: InverseProblem,
    noise: WhiteNoise,
    *,
    basis: TimeBasis | None = None,
    tolerance: float = FIT_TOLERANCE,
    n_modes: int | None = None,
    grow: bool = True,
) -> Evidence:
    """Set up the algorithm that suits the problem.

    `tolerance` is that of the first modes on the modal path. `n_modes` and `grow` choose the
    `VisibleModes` of the general one.
    """
    basis = basis or TimeBasis.of(problem, [problem.model.memory])
    if problem.is_modal:
        probes = _PROBES if len(problem.system.free) <= _LARGE else _PROBES_WHEN_LARGE
        return _modal_evidence(SnapshotModes(problem, basis, noise, probes=probes), tolerance)
    if problem.fields:
        modes = VisibleModes.of(problem, n_modes, grow=grow)
    else:  # The modes then serve the mesh's error alone.
        modes = VisibleModes.of(problem, WITH_MESH_ERROR, grow=False)
    variant = Variant(problem.responses(basis.times), problem.system)
    known = KnownResponse(problem, variant.responses)
    readings = Readings(problem, basis, noise)
    if not problem.histories:
        return CoupledEvidence(problem, modes, readings, known, variant)
    few_modes = basis_for_histories(problem.model.basis)
    responses = [HistoryResponse(problem, history, few_modes) for history in problem.sought]
    return HistoryEvidence(problem, modes, readings, known, variant, responses)


def _modal_evidence(snapshots: SnapshotModes, tolerance: float = FIT_TOLERANCE) -> ModalEvidence:
    variant = Variant(snapshots.responses, snapshots.problem.system)
    modes = snapshots.pilot_modes(variant, tolerance)
    return ModalEvidence(snapshots, summary_of(modes, variant), variant)


def posterior_of(fit: Fit, tolerance: float = FIT_TOLERANCE) -> Posterior:
    if isinstance(fit.evidence, ModalEvidence):
        return ModalPosterior(fit, fit.evidence, tolerance)
    if isinstance(fit.evidence, HistoryEvidence):
        return HistoryPosterior(fit, fit.evidence)
    assert isinstance(fit.evidence, CoupledEvidence)
    return CoupledPosterior(fit, fit.evidence)


def infer(
    evidence: Evidence,
    held: Held,
    stated: Floats | None,
    *,
    insist: bool = False,
    drifting: bool = True,
    tolerance: float = MEAN_TOLERANCE,
) -> Inference:
    """Learn all that is not held. Unless `insist`, a stated noise gives way if it is refuted."""
    cautious = evidence.noise.without_dips()
    first = _fitted(evidence if cautious is evidence.noise else evidence.with_noise(cautious), held)
    learned, settled = with_learned_pattern(first)
    if drifting:
        drifted = with_learned_drift(learned)
        learned = maximize(drifted.evidence, held, [drifted.theta])
    if stated is None:
        return _inference(learned, tolerance, settled)
    as_stated = _with_stated_noise(learned, evidence.noise, stated)
    refuting = learned.noise if _refutes(learned, as_stated) else None
    if refuting is None or insist:
        return _inference(as_stated, tolerance, True, stated, refuting)
    return _inference(learned, tolerance, settled, stated, refuting)


def _inference(
    fit: Fit,
    tolerance: float,
    settled: bool,
    stated: Floats | None = None,
    refuting: Floats | None = None,
) -> Inference:
    return Inference(posterior_of(fit, tolerance), stated, refuting, settled and fit.converged)


def _with_stated_noise(learned: Fit, noise: WhiteNoise, stated: Floats) -> Fit:
    """Fit the same model again, with the levels and the pattern that were stated."""
    held = replace(learned.hyperparameters.held, noise=noise.levels_of(stated))
    if learned.evidence.noise is noise:
        return maximize(learned.evidence, held, [learned.theta])
    return _fitted(learned.evidence.with_noise(noise), held)


def _refutes(learned: Fit, as_stated: Fit) -> bool:
    """The test of the likelihood ratio, with a degree of freedom for each level that differs."""
    exceeds = learned.noise > NOISE_MARGIN * as_stated.noise
    if not exceeds.any():
        return False
    if learned.evidence is as_stated.evidence:
        gain = as_stated.cost - learned.cost
        freedom = len(learned.levels)
    else:
        gain = comparable_cost(as_stated) - comparable_cost(learned)
        freedom = int(exceeds.sum())
    return bool(2 * gain > chdtri(freedom, FALSE_REFUTALS))


def comparable_cost(fit: Fit, tolerance: float = MEAN_TOLERANCE) -> float:
    """Return a fit's cost in a form that compares with those on other bases, in any unit."""
    posterior = posterior_of(fit, tolerance)
    correction = posterior.nodal_correction() if isinstance(posterior, ModalPosterior) else 0.0
    return cost_in_any_unit(fit) + correction


def cost_in_any_unit(fit: Fit) -> float:
    """Undo the division of the noise by the size of the data, which depends on the model."""
    evidence = fit.evidence
    return float(fit.cost + evidence.guesses.counts.sum() * np.log(evidence.problem.size))


def plain_inference(snapshots: SnapshotModes) -> tuple[Inference, ModalPosterior]:
    """Infer for a solver that takes the discrete model as it is, and needs only a rough mean."""
    stated = snapshots.problem.data.noise
    evidence = _modal_evidence(snapshots)
    inference = infer(evidence, Held(), stated, drifting=False, tolerance=FIT_TOLERANCE)
    assert isinstance(inference.posterior, ModalPosterior)
    return inference, inference.posterior


def _fitted(evidence: Evidence, held: Held) -> Fit:
    """Fit, and fit again while the basis grows to hold the mean. Its budget ends the loop."""
    while True:
        report("learning the prior")
        fit = maximize(evidence, held)
        richer = posterior_of(fit).richer_evidence()
        if richer is None:
            return fit
        evidence = richer


def with_learned_pattern(first: Fit) -> tuple[Fit, bool]:
    """Where times share a level, alternate between the fit and the pattern that its residuals show.

    Returns the last fit, and whether the pattern settled.
    """
    fit = first
    held = first.hyperparameters.held
    if not first.evidence.noise.is_shared:
        return first, True
    for _ in range(_MOST_ROUNDS):
        posterior = posterior_of(fit)
        scores = posterior.estimate.residuals / fit.noise[:, None]
        noise = fit.evidence.noise.refitted(scores, posterior.freedom)
        if noise is None or not fit.is_above_rounding.any():
            return fit, True
        fit = _fitted(fit.evidence.with_noise(noise), held)
    return fit, False
