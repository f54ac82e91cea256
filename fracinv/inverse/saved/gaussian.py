"""The numbers that define a Gaussian posterior, and that posterior again, without any search."""

from dataclasses import replace
from typing import Any

import numpy as np

from fracinv.arrays import Floats
from fracinv.inverse.gaussian.algorithms import MEAN_TOLERANCE, evidence_of, posterior_of
from fracinv.inverse.gaussian.coupled_evidence import CoupledEvidence
from fracinv.inverse.gaussian.evidence import Evidence
from fracinv.inverse.gaussian.hyperparameters import Hyperparameters, Theta
from fracinv.inverse.gaussian.modal_evidence import ModalEvidence
from fracinv.inverse.gaussian.posterior import Posterior
from fracinv.inverse.gaussian.prior import Held, Prior
from fracinv.inverse.gaussian.search import Fit
from fracinv.inverse.problem import InverseProblem
from fracinv.inverse.saved.data import noise_of, noise_record
from fracinv.io.archive import Record, damaged
from fracinv.measurements.joined import as_given, as_one

SPECTRUM = ("scale", "smoothness", "shift")
# A reading that was changed by less than this share of the data was not changed.
_ROUNDING = 1e-14


def gaussian_record(posterior: Posterior) -> dict[str, Any]:
    """Row 0 of each table holds the most probable numbers, and the others those that were drawn."""
    problem = posterior.problem
    evidence = posterior.fit.evidence
    layout = posterior.fit.hyperparameters
    thetas = [posterior.fit.theta, *posterior.draws]
    priors = [layout.priors(theta).values() for theta in thetas]
    held = [layout.held.priors.get(name, Prior()) for name in problem.unknowns]
    measured = InverseProblem(
        problem.model,
        as_one(as_given(problem.data)),
        problem.requested,
        problem.given,
        initial_projection=problem.initial_projection,
    )
    modes = evidence.modes if isinstance(evidence, CoupledEvidence) else None
    return {
        "kind": "gaussian",
        **{
            name: np.array([[getattr(prior, name) for prior in row] for row in priors])
            for name in SPECTRUM
        },
        "mesh_error": np.array([layout.mesh_error(theta) for theta in thetas]),
        "levels": np.array([layout.noise(theta) for theta in thetas]),
        "held": [{name: getattr(prior, name) for name in SPECTRUM} for prior in held],
        "held_mesh_error": layout.held.mesh_error,
        "drift": evidence.variant.drift,
        "noise": noise_record(evidence.noise),
        # Where nothing was changed, the two differ by the rounding of the known fields.
        "corrections": _unless_rounding(problem.values - measured.values, problem),
        "lowest_modes": modes and modes.n_lowest,
        "grown_modes": modes and len(modes.eigenvalues) - modes.n_lowest,
    }


def _unless_rounding(changes: Floats, problem: InverseProblem) -> Floats:
    return np.where(np.abs(changes) <= _ROUNDING * problem.size, 0.0, changes)


def gaussian_of(record: Record, measured: InverseProblem) -> Posterior:
    corrections = record.floats("corrections", measured.values.shape, finite=False)
    problem = measured.with_values(measured.values + corrections)
    parts = record.parts("held", len(problem.unknowns))
    priors = [Prior(**_spectrum_in(part)) for part in parts]
    held = Held(
        dict(zip(problem.unknowns, priors, strict=True)), record.number_or_none("held_mesh_error")
    )
    posterior = _posterior_on(_evidence_of(record, problem), held, record)
    # A Krylov space grows until it holds the mean. Its budget ends the loop.
    while isinstance(posterior.fit.evidence, ModalEvidence):
        if (richer := posterior.richer_evidence()) is None:
            break
        posterior = _posterior_on(richer, held, record)
    return posterior


def _spectrum_in(record: Record) -> dict[str, Any]:
    return {name: record.number_or_none(name) for name in SPECTRUM}


def _evidence_of(record: Record, problem: InverseProblem) -> Evidence:
    noise = noise_of(record.part("noise"), problem.values.shape)
    if "lowest_modes" in record:
        count = record.count("lowest_modes")
        if not 0 < count <= problem.system.n_dofs:
            raise damaged(f"it asks for {count} modes")
        evidence = evidence_of(problem, noise, n_modes=count, grow=record.count("grown_modes") > 0)
    else:
        evidence = evidence_of(problem, noise)
    drift = record.number("drift")
    return evidence.varied(replace(evidence.variant, drift=drift)) if drift else evidence


def _posterior_on(evidence: Evidence, held: Held, record: Record) -> Posterior:
    layout = Hyperparameters(evidence.problem, evidence.guesses, held)
    errors = record.floats("mesh_error", (None,))
    tables = [record.floats(name, (len(errors), len(layout.unknowns))) for name in SPECTRUM]
    levels = record.floats("levels", (len(errors), len(evidence.guesses.counts)))
    with np.errstate(divide="raise", invalid="raise"):
        best, *draws = (
            _theta_of(layout, *row) for row in zip(*tables, errors, levels, strict=True)
        )
    if not draws:
        raise damaged("it holds no draw of the prior")
    # Only a search compares costs.
    posterior = posterior_of(Fit(evidence, layout, best, np.nan, True), MEAN_TOLERANCE)
    posterior.draws = draws
    return posterior


def _theta_of(
    layout: Hyperparameters,
    scales: Floats,
    smoothness: Floats,
    shifts: Floats,
    mesh_error: float,
    levels: Floats,
) -> Floats:
    """θ holds the logs of the scales and the levels in units, which are their values at zero."""
    log_shifts = np.log(shifts / layout.guesses.eigenvalue)
    zero = Theta(0 * scales, smoothness, log_shifts, np.log([mesh_error]), 0 * levels)
    units = np.array([prior.scale for prior in layout.priors(zero.vector()).values()])
    log_noise = np.log(levels / layout.noise(zero.vector()))
    return replace(zero, log_variance=np.log(scales / units), log_noise=log_noise).vector()
