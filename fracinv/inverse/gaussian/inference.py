"""From a problem to its posterior: learn the prior, the noise, and the drift of the mesh."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy.special import chdtri

from fracinv.arrays import Floats, Mask
from fracinv.inverse.gaussian.coupled_evidence import WITH_MESH_ERROR, CoupledEvidence
from fracinv.inverse.gaussian.coupled_posterior import CoupledPosterior
from fracinv.inverse.gaussian.evidence import Evidence
from fracinv.inverse.gaussian.history_evidence import HistoryEvidence
from fracinv.inverse.gaussian.history_posterior import HistoryPosterior
from fracinv.inverse.gaussian.hyperparameters import Hyperparameters
from fracinv.inverse.gaussian.modal_evidence import FIT_TOLERANCE, ModalEvidence, summary_of
from fracinv.inverse.gaussian.modal_posterior import ModalPosterior
from fracinv.inverse.gaussian.posterior import Posterior
from fracinv.inverse.gaussian.prior import Held
from fracinv.inverse.gaussian.search import PRECISE, Fit, carried_over, maximize
from fracinv.inverse.gaussian.variants import refitted, with_learned_drift
from fracinv.inverse.histories.response import HistoryResponse, basis_for_histories
from fracinv.inverse.known_response import KnownResponse
from fracinv.inverse.noise.choice import cleaned
from fracinv.inverse.noise.correlations import with_best_correlation
from fracinv.inverse.noise.doubts import Findings
from fracinv.inverse.noise.outliers import with_wild_boundary_values
from fracinv.inverse.noise.trial import Trial
from fracinv.inverse.problem import InverseProblem
from fracinv.inverse.snapshot_modes import SnapshotModes
from fracinv.inverse.time_basis import TimeBasis
from fracinv.inverse.variant import Variant
from fracinv.inverse.visible_modes import VisibleModes
from fracinv.linalg.pencil import typical_quotient
from fracinv.measurements.noise import Noise
from fracinv.progress import report

# The relative error to which a Krylov basis resolves a final mean, far below any error bar.
MEAN_TOLERANCE = 1e-4
# Probes count the modes. More of them count better, and each costs as much as a snapshot.
_PROBES = 4
_PROBES_WHEN_LARGE = 2
_LARGE = 20_000
# About so many modes rise above usual noise, by dimension. A Krylov space whose shift lies far
# below their eigenvalues needs several times the vectors.
_USUALLY_RESOLVED = {1: 12, 2: 220, 3: 400}
# The rounds in which the pattern of the noise over time must settle.
_MOST_ROUNDS = 10
# The chance that the likelihood ratio refutes a stated noise that is right.
FALSE_REFUTALS = 1e-5
# A stated noise stands unless the data show more than this multiple of it.
NOISE_MARGIN = 1.1
# The gain in log evidence that a fit may leave while the noise is searched for.
_ROUGH = 0.1
# Cells of half the typical size are no grading.
_UNEVEN_CELLS = 4.0


@dataclass(frozen=True, eq=False)
class Inference:
    """A posterior, what became of the noise, and whether every search came to its end.

    Where the noise is correlated, `independent` is the best fit without that.
    """

    posterior: Posterior
    findings: Findings
    settled: bool
    independent: Fit | None = None


def evidence_of(
    problem: InverseProblem,
    noise: Noise,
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
        scale = problem.system.eigenvalue_of_mode(_USUALLY_RESOLVED[problem.system.dim])
        snapshots = SnapshotModes(problem, basis, noise, probes=probes, least_scale=scale)
        return _modal_evidence(snapshots, tolerance)
    if problem.fields:
        modes = VisibleModes.of(problem, n_modes, grow=grow)
    else:  # The modes then serve the mesh's error alone.
        modes = VisibleModes.of(problem, WITH_MESH_ERROR, grow=False)
    responses = problem.responses(basis.times)
    variant = Variant(responses, problem.system, fineness=_fineness_at_the_sensors(problem))
    known = KnownResponse(problem, responses)
    if not problem.histories:
        return CoupledEvidence(problem, modes, basis, noise, known, variant)
    few_modes = basis_for_histories(problem.model.basis)
    of_histories = [HistoryResponse(problem, history, few_modes) for history in problem.sought]
    return HistoryEvidence(problem, modes, basis, noise, known, variant, of_histories)


def _fineness_at_the_sensors(problem: InverseProblem) -> float:
    """Cells that grow far from the sensors spoil the eigenvalues, but not the readings.

    Allowing for those errors mode by mode would excuse any wrong model.
    """
    system = problem.system
    seen = np.intersect1d(
        problem.observation.matrix[problem.present.any(axis=0)].indices, system.free
    )
    if not len(seen):
        return 1.0
    quotients = system.stiffness.diagonal()[seen] / system.mass.diagonal()[seen]
    return max(
        typical_quotient(quotients, system.dim) / system.cell_eigenvalue / _UNEVEN_CELLS, 1.0
    )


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


class _FitAsTrial(Trial):
    """The fit of the hyperparameters, as the choice of the noise sees it."""

    def __init__(self, fit: Fit) -> None:
        self.fit = fit
        self.problem = fit.evidence.problem
        self.noise = fit.evidence.noise
        self.levels = fit.levels

    @cached_property
    def _posterior(self) -> Posterior:
        return posterior_of(self.fit, MEAN_TOLERANCE)

    @property
    def predicted(self) -> Floats:
        return self._posterior.predicted

    @property
    def leverages(self) -> Floats:
        return self._posterior.leverages

    @property
    def is_modal(self) -> bool:
        return self.problem.is_modal

    @property
    def is_slow(self) -> bool:
        return self.fit.evidence.is_slow

    @property
    def is_costly(self) -> bool:
        return self.fit.evidence.is_costly

    def covariance_of_the_rough(self) -> tuple[Floats, float] | None:
        evidence = self.fit.evidence
        return evidence.covariance_of_the_rough() if isinstance(evidence, ModalEvidence) else None

    def under(self, noise: Noise, levels: Floats, *, afresh: bool = False) -> Self:
        evidence = self.fit.evidence.with_noise(noise)
        if not afresh:
            return type(self)(carried_over(self.fit, evidence, levels, _ROUGH))
        held = self.fit.hyperparameters.held
        layout = Hyperparameters(self.problem, evidence.guesses, held)
        # The roughest modes tell the levels that go with any noise.
        start = layout.start if self.is_modal else layout.with_noise(layout.start, levels)
        return type(self)(maximize(evidence, held, [start], _ROUGH))

    def of_values(self, values: Floats) -> Self:
        """A prior that has absorbed outliers would be a poor start."""
        return type(self)(
            _fitted(self.fit.evidence.with_values(values), self.fit.hyperparameters.held)
        )

    @cached_property
    def _comparable_cost(self) -> float:
        return comparable_cost(self.fit)

    def gain_over(self, other: Self) -> float:
        summaries = [vars(trial.fit.evidence).get("summary") for trial in (self, other)]
        if summaries[0] is summaries[1]:
            return other.fit.cost - self.fit.cost
        return other._comparable_cost - self._comparable_cost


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
    first = _fitted(evidence if cautious is evidence.noise else evidence.with_noise(cautious), held)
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
    patterned = _FitAsTrial(fit)
    trial, aside, is_clean = cleaned(patterned, is_auto=is_auto)
    fit = trial.fit
    if trial is not patterned:
        fit, settled = with_learned_pattern(maximize(fit.evidence, held, [fit.theta]))
    if drifting:
        fit = _with_drift(fit)
    independent = None
    if is_auto:
        white = _FitAsTrial(fit)
        trial = with_best_correlation(white, patterned.noise)
        if trial is not white:
            independent = fit
            fit = _enriched(maximize(trial.fit.evidence, held, [trial.fit.theta]))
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
    return _fitted(learned.evidence.with_noise(noise), held)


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
    stated = snapshots.problem.stated
    evidence = _modal_evidence(snapshots)
    inference = infer(evidence, Held(), stated, drifting=False, tolerance=FIT_TOLERANCE)
    assert isinstance(inference.posterior, ModalPosterior)
    return inference, inference.posterior


def _fitted(evidence: Evidence, held: Held) -> Fit:
    report("learning the prior")
    return _enriched(maximize(evidence, held))


def _enriched(fit: Fit) -> Fit:
    """Fit again while the basis grows to hold the mean. Its budget ends the loop."""
    while (richer := posterior_of(fit).richer_evidence()) is not None:
        report("learning the prior")
        if richer.is_costly or richer.noise.correlation is not None:
            fit = carried_over(fit, richer, fit.levels)
        else:
            fit = maximize(richer, fit.hyperparameters.held)
    return fit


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
        fit = _fitted(fit.evidence.with_noise(noise), held)
    return fit, False
