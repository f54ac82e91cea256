"""Doubts about a fit. Confident bands around a wrong model would be wrong numbers.

Each statistical test below raises a false alarm for a right model with a chance of at most
`FALSE_ALARMS`. Where a test tolerates some departure, that is because the mesh causes as much.
"""

from dataclasses import replace

import numpy as np
from scipy.special import chdtrc, ndtr

from fracinv.arrays import Floats, Mask
from fracinv.errors import collected_warnings
from fracinv.inverse.gaussian.algorithms import MEAN_TOLERANCE, posterior_of
from fracinv.inverse.gaussian.coupled_posterior import CoupledPosterior
from fracinv.inverse.gaussian.hyperparameters import MESH_ERROR_MEDIAN, MESH_ERROR_SPREAD
from fracinv.inverse.gaussian.inference import Inference
from fracinv.inverse.gaussian.modal_posterior import ModalPosterior
from fracinv.inverse.gaussian.posterior import Posterior
from fracinv.inverse.gaussian.search import Fit, maximize
from fracinv.inverse.noise.doubts import NOT_NOISE, SUSPECTS, serial_correlation_test
from fracinv.inverse.noise.outliers import FALSE_ALARMS, NOISE_TOLERANCE
from fracinv.inverse.refined import lacking
from fracinv.inverse.rivals import RIVAL_PRECISION, better_rival

_NOT_THE_MESH = (
    f"The data fit only if the model errs far more than a mesh of this size should; {SUSPECTS}."
)
# What the mesh's error explains is large from this many times the noise and this share of the data,
# and false from as many times the error that a refinement shows.
_LARGE_EXCUSE = 4.0
_LEAST_EXCUSE = 0.01
# At this stated error, the expected error of a field is as large as the recovered field itself.
_UNDETERMINED = 0.5**0.5
# Sensors always leave much of a field open. At this one, that error is twice the field.
_UNDETERMINED_BY_SENSORS = 0.8**0.5
# A field below this share of a size that matters is negligible.
_NEGLIGIBLE = 0.02
# A history's constant has no prior, so noise alone gives it a size of z deviations, and the stated
# error 1 / √(1 + z²). This is that error at z = 3.
_UNDETERMINED_HISTORY = 0.1**0.5
# Data whose noise is more than this share of their size hold less signal than noise.
_BURIED = 0.8
# Successive residuals are compared where the fit uses up less than this share of the readings.
_MOST_USED_UP = 0.5
# Ritz pairs that stand for many modes share out their count only to within this many places.
_RITZ_PLACES = 12
# Another optimum of the prior counts up to this loss in log evidence, if its fields lie so many
# stated errors away.
_STILL_POSSIBLE = 15.0
_DEVIATIONS_APART = 4.0


def doubts_about(inference: Inference, *, rivals: bool = True) -> list[str]:
    """Run every test, and return a message for each that fails."""
    posterior = inference.posterior
    problem = posterior.problem
    findings = inference.findings
    if not np.nan_to_num(problem.values).any():
        return [
            "The data are all zero, or all at the steady state, so they tell nothing about the "
            "scale of the fields."
        ]
    doubts = [
        _unfinished_search(inference),
        _undetermined_field(posterior),
        _boundless_field(posterior.fit),
        _other_explanation(posterior),
        _too_few_modes(posterior),
        findings.understated_noise(),
        _strained_mesh_error(posterior.fit) or _excused_by_the_mesh(posterior),
        findings.set_aside(),
        *_about_the_residual(inference),
        findings.wrong_boundary_values(),
        better_rival(inference) if rivals else None,
    ]
    return [doubt for doubt in doubts if doubt]


def _too_few_modes(posterior: Posterior) -> str | None:
    if not (isinstance(posterior, CoupledPosterior) and posterior.sees_beyond_the_modes):
        return None
    return (
        f"The readings hold finer detail than the {posterior.evidence.modes.n_lowest} modes that "
        "were solved for, so the fields are blurred and their error bars too narrow; raise "
        "sensor_modes, or give whole snapshots."
    )


def _unfinished_search(inference: Inference) -> str | None:
    if inference.settled:
        return None
    return (
        "The search for the prior and the noise did not converge, so the fields and their error "
        "bars may be wrong; fix the noise with noise=, or a prior with priors=."
    )


def _is_negligible(posterior: Posterior) -> Mask:
    """Mark the fields that the data show to be too small to matter, as a zero field is.

    A field matters if it could move the solution by the size of the data within its slowest mode.
    """
    problem = posterior.problem
    eigenvalue = posterior.fit.hyperparameters.guesses.eigenvalue
    rates = {
        "initial": 1,
        "source": eigenvalue,
        "velocity": 1 / problem.model.memory.time_of(eigenvalue),
    }
    matters = problem.field_size * np.array([rates.get(name, 0) for name in problem.unknowns])
    sizes = np.sqrt(posterior.squared_sizes() / problem.system.total_mass)
    return np.asarray(sizes < _NEGLIGIBLE * matters)


def _undetermined_field(posterior: Posterior) -> str | None:
    """Tell whether the noise, the sensors or the times keep a field from being seen."""
    problem = posterior.problem
    noise = posterior.fit.noise
    signal = np.sqrt(np.nansum(problem.values**2, axis=1) / problem.counts.clip(1))
    buried = (noise > _BURIED * signal) & (signal > 0)
    errors = np.where(_is_negligible(posterior), 0, posterior.relative_errors())
    worst = int(errors.argmax())
    opening = f"The data hardly determine {problem.unknowns[worst]!r}: even its size may be wrong."
    used = problem.counts > 0
    if problem.is_blind:
        return (
            f"{opening} Every sensor lies on a Dirichlet boundary, where the condition alone "
            "decides the readings; move them into the domain, or check the boundary conditions."
        )
    too_few = buried.any() and (used & ~buried).sum() < len(problem.unknowns)
    # On an insulated domain the baseline is taken from the data, whose level is no noise.
    if too_few and not problem.n_insulated:
        return (
            f"The data at t = {problem.data.times[buried][0]:g} cannot be told from noise, so the "
            "fields are mostly a guess; check that measurement, or take another time."
        )
    of_histories = errors[len(problem.fields) :]
    if (of_histories > _UNDETERMINED_HISTORY).any():
        return (
            f"The data hardly determine {problem.histories[of_histories.argmax()]!r}: even its "
            "size may be wrong. The readings show too little of it, or cannot tell it from another "
            "unknown; measure nearer to where it acts, over all its time, or more precisely."
        )
    if errors[worst] <= (_UNDETERMINED if problem.is_modal else _UNDETERMINED_BY_SENSORS):
        return None
    if not isinstance(posterior, CoupledPosterior):
        return (
            f"{opening} It is too faint at these times; measure at others (see suggest_times), or "
            "give that field as known."
        )
    wasted = [] if problem.observation.is_identity else np.flatnonzero(problem.blind).tolist()
    note = ""
    if len(wasted):
        names = " and ".join(map(problem.observation.name, wasted))
        note = f" On a Dirichlet boundary, nothing is seen by {names}."
    if posterior.errors_with_whole_snapshots()[worst] <= _UNDETERMINED:
        return (
            f"{opening} The sensors are too few or too far from it; add some, or give that field "
            f"as known.{note}"
        )
    return (
        f"{opening} The readings show no trace of it: it is too small, has decayed, or has not "
        f"reached the sensors. Measure nearer to it or more precisely, or give it as known.{note}"
    )


def _other_explanation(posterior: Posterior) -> str | None:
    """Away from an initial value a, sensors see it as they would a source ``-A a``.

    Only the prior tells the two apart, and one that is the same everywhere does so poorly. So
    another optimum counts even if it is much less likely.
    """
    fit = posterior.fit
    layout = fit.hyperparameters
    is_crowded = posterior.problem.is_modal or fit.evidence.is_costly
    if is_crowded or not posterior.problem.fields or len(layout.unknowns) < 2:
        return None
    means = posterior.moments()[0]
    allowed = _DEVIATIONS_APART * posterior.relative_errors() * np.sqrt(posterior.squared_sizes())
    for start in layout.lopsided_starts():
        start = layout.with_noise(start, fit.levels)
        other = maximize(fit.evidence, layout.held, [start], RIVAL_PRECISION)
        if other.cost > fit.cost + _STILL_POSSIBLE:
            continue
        distances = np.linalg.norm(posterior_of(other).moments()[0] - means, axis=1)
        distances[len(posterior.problem.fields) :] = 0  # A history's cosines can cancel.
        if (distances > allowed).any():
            worst = int(np.argmax(distances / allowed))
            share = distances[worst] / np.sqrt(posterior.squared_sizes()[worst])
            return (
                f"The readings have a second explanation, in which {layout.unknowns[worst]!r} "
                f"differs by {share:.0%}, far beyond its error bars: the sensors cannot tell the "
                "fields apart. Add sensors where the fields are, or give one as known."
            )
    return None


def _boundless_field(fit: Fit) -> str | None:
    layout = fit.hyperparameters
    boundless = layout.is_boundless(fit.theta)
    if not boundless.any():
        return None
    return (
        f"The data fit only if {layout.unknowns[int(boundless.argmax())]!r} is far larger than all "
        f"that shows of it, so it may make up for a fault of the model; {SUSPECTS}."
    )


def _strained_mesh_error(fit: Fit) -> str | None:
    """The learned mesh error lies in the upper tail of its log-normal prior."""
    layout = fit.hyperparameters
    score = np.log(layout.mesh_error(fit.theta) / MESH_ERROR_MEDIAN) / MESH_ERROR_SPREAD
    if layout.held.mesh_error is not None or ndtr(-score) >= FALSE_ALARMS:
        return None
    return _NOT_THE_MESH


def _excused_by_the_mesh(posterior: Posterior) -> str | None:
    """On a graded mesh the allowance for its error is crude, so a large one is measured."""
    problem = posterior.problem
    estimate = posterior.estimate
    if posterior.fit.evidence.variant.fineness == 1 or problem.histories:
        return None
    noise = posterior.fit.noise_of_readings

    def size(values: Floats) -> float:
        return float(np.sqrt(np.mean((values / noise)[problem.present] ** 2)))

    excused = size(estimate.misfits - estimate.residuals)
    if excused < max(_LARGE_EXCUSE, _LEAST_EXCUSE * size(problem.values)):
        return None
    fields = problem.fields_of(estimate.means) | problem.given | problem.deltas
    try:
        with collected_warnings():
            measured = size(lacking(problem.model, problem.data, fields))
    except Exception:  # A subclass may keep anything that fits one mesh only.
        return _NOT_THE_MESH
    return _NOT_THE_MESH if excused > _LARGE_EXCUSE * measured else None


def _about_the_residual(inference: Inference) -> list[str | None]:
    posterior = inference.posterior
    findings = inference.findings
    problem = posterior.problem
    residuals = posterior.estimate.residuals
    if inference.independent is None:
        structure = _structured_residual(posterior, findings.scores(residuals))
    elif (structure := findings.long_correlation()) and findings.noise.is_mostly_independent:
        # A weak correlation that the mesh's error explains is no fault of the model.
        white = posterior_of(inference.independent, MEAN_TOLERANCE)
        plain = replace(findings, noise=white.fit.evidence.noise, levels=white.fit.levels)
        scores = plain.scores(white.estimate.residuals)
        if not (_structured_residual(white, scores) or _strained_mesh_error(white.fit)):
            structure = None
    doubts = [structure, findings.outliers(residuals)]
    if (any(doubts) or not findings.noise.is_as_given) and problem.n_modes < len(
        problem.system.free
    ):
        return [
            f"The residual is not noise, and the basis has only {problem.n_modes} modes, so the "
            "noise and the error bars may be wrong; raise n_modes, or use KrylovBasis."
        ]
    return doubts


def _structured_residual(posterior: Posterior, scores: Floats) -> str | None:
    """Snapshots show how much the mesh may miss of them, and both tests tolerate that much."""
    tolerated = 0.0
    if isinstance(posterior, ModalPosterior) and posterior.fit.hyperparameters.held.mesh_error != 0:
        tolerated = posterior.error_of_the_mesh()
    chances = [1.0]
    if posterior.freedom.sum() >= (1 - _MOST_USED_UP) * posterior.problem.counts.sum():
        chances = [serial_correlation_test(scores, tolerated)]
    if isinstance(posterior, ModalPosterior):
        chances.append(_low_modes_test(posterior, tolerated))
    return NOT_NOISE if len(chances) * min(chances) < FALSE_ALARMS else None


def _low_modes_test(posterior: ModalPosterior, tolerated: float) -> float:
    """The squared scores of the lowest 1, 2, 4, ... modes sum to a χ², for each of those counts."""
    if not posterior.fit.is_above_rounding.any():
        return 1.0
    squares, expected = posterior.spectrum_of_residual()
    last = len(squares) - 1
    ends = np.unique(np.minimum(2 ** np.arange(last.bit_length() + 1) - 1, last))
    ahead = np.minimum(ends + _RITZ_PLACES * ~posterior.evidence.summary.exact[ends], last)
    # A fit that leaves less than one degree of freedom is judged as if it left one.
    freedom = np.cumsum(expected)[ahead].clip(1)
    sums = (np.cumsum(squares)[ends] - tolerated).clip(0)
    return float(len(ends) * chdtrc(freedom, sums / NOISE_TOLERANCE**2).min())
