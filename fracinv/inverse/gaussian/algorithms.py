"""Picks the algorithm that suits a problem: mode by mode, or one dense system."""

import numpy as np

from fracinv.inverse.gaussian.coupled_evidence import WITH_MESH_ERROR, CoupledEvidence
from fracinv.inverse.gaussian.coupled_posterior import CoupledPosterior
from fracinv.inverse.gaussian.evidence import Evidence
from fracinv.inverse.gaussian.history_evidence import HistoryEvidence
from fracinv.inverse.gaussian.history_posterior import HistoryPosterior
from fracinv.inverse.gaussian.modal_evidence import FIT_TOLERANCE, ModalEvidence, summary_of
from fracinv.inverse.gaussian.modal_posterior import LARGE, ModalPosterior
from fracinv.inverse.gaussian.posterior import Posterior
from fracinv.inverse.gaussian.prior import Held
from fracinv.inverse.gaussian.search import Fit, carried_over, maximize
from fracinv.inverse.histories.response import HistoryResponse, basis_for_histories
from fracinv.inverse.known_response import KnownResponse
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
# On a large mesh it follows the error bars, and is mostly above this.
_EXPECTED_WHEN_LARGE = 1.5e-3
# Probes count the modes. More of them count better, and each costs as much as a snapshot.
_PROBES = 4
_PROBES_WHEN_LARGE = 2
# About so many modes rise above usual noise, by dimension. A Krylov space whose shift lies far
# below their eigenvalues needs several times the vectors.
_USUALLY_RESOLVED = {1: 12, 2: 220, 3: 400}
# Cells of half the typical size are no grading.
_UNEVEN_CELLS = 4.0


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
        is_large = len(problem.system.free) >= LARGE
        probes = _PROBES_WHEN_LARGE if is_large else _PROBES
        expected = _EXPECTED_WHEN_LARGE if is_large else MEAN_TOLERANCE
        scale = problem.system.eigenvalue_of_mode(_USUALLY_RESOLVED[problem.system.dim])
        snapshots = SnapshotModes(
            problem, basis, noise, probes=probes, least_scale=scale, tolerance=expected
        )
        return modal_evidence(snapshots, tolerance)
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


def modal_evidence(snapshots: SnapshotModes, tolerance: float = FIT_TOLERANCE) -> ModalEvidence:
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


def comparable_cost(fit: Fit, tolerance: float = MEAN_TOLERANCE) -> float:
    """Return a fit's cost in a form that compares with those on other bases, in any unit."""
    posterior = posterior_of(fit, tolerance)
    correction = posterior.nodal_correction() if isinstance(posterior, ModalPosterior) else 0.0
    return cost_in_any_unit(fit) + correction


def cost_in_any_unit(fit: Fit) -> float:
    """Undo the division of the noise by the size of the data, which depends on the model."""
    evidence = fit.evidence
    return float(fit.cost + evidence.guesses.counts.sum() * np.log(evidence.problem.size))


def fitted(evidence: Evidence, held: Held) -> Fit:
    report("learning the prior")
    return enriched(maximize(evidence, held))


def enriched(fit: Fit) -> Fit:
    """Fit again while the basis grows to hold the mean. Its budget ends the loop."""
    while (richer := posterior_of(fit).richer_evidence()) is not None:
        report("learning the prior")
        if richer.is_costly or richer.noise.correlation is not None:
            fit = carried_over(fit, richer, fit.levels)
        else:
            fit = maximize(richer, fit.hyperparameters.held)
    return fit
