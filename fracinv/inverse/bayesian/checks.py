"""Doubts about the fields of a fit. Confident bands around a wrong model would be wrong numbers."""

import numpy as np

from fracinv.arrays import Floats
from fracinv.errors import collected_warnings, listing
from fracinv.inverse.linear.fit import Fit
from fracinv.inverse.noise.doubts import SUSPECTS, has_strained_mesh_error, residual_doubts
from fracinv.inverse.refined import reading_errors
from fracinv.inverse.run import completed
from fracinv.inverse.unknowns.coefficient import OPEN_MEAN, Coefficient
from fracinv.inverse.unknowns.laws import VARIANCE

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
# A coefficient's size is open while it keeps this share of the mean's deviation everywhere.
_STILL_OPEN = 0.5
# Another optimum of the prior counts up to this loss in log evidence, if its fields lie so many
# stated errors away.
_STILL_POSSIBLE = 15.0
_DEVIATIONS_APART = 4.0
# It is sought from first guesses whose log variances differ by this much, and to this precision.
_LOPSIDED = 20.0
_PRECISION = 0.5


def _unfinished_search(fit: Fit) -> str | None:
    if fit.converged and fit.settled:
        return None
    if not fit.problem.is_linear:
        return (
            f"The iteration for {listing(fit.problem.unknowns)} did not converge, so the result "
            f"and its bands may be wrong; give the model a better guess, or {SUSPECTS}."
        )
    return (
        "The search for the prior and the noise did not converge, so the fields and their error "
        "bars may be wrong; fix the noise with noise=, or a prior with priors=."
    )


def _is_negligible(fit: Fit, name: str) -> bool:
    """A field matters if it could move the solution by the size of the data in its slowest mode."""
    problem = fit.problem
    eigenvalue = fit.model.low_eigenvalue
    rates = {
        "initial": 1,
        "source": eigenvalue,
        "velocity": 1 / problem.model.memory.time_of(eigenvalue),
    }
    size = np.sqrt(fit.posterior.squared_size(name) / problem.system.total_mass)
    return bool(size < _NEGLIGIBLE * problem.field_size * rates.get(name, 0))


def _is_mostly_open(fit: Fit, name: str) -> bool:
    """The last moments of a history never reach a sensor that lies downstream."""
    posterior = fit.posterior
    typical = np.median(posterior.variance(name))
    known = posterior.squared_size(name) - posterior.total_variances[name]
    return bool(typical > _UNDETERMINED_HISTORY**2 * (known + typical))


def _undetermined_field(fit: Fit) -> str | None:
    """Tell whether the noise, the sensors or the times keep a field from being seen."""
    problem = fit.problem
    errors = {
        name: 0.0 if _is_negligible(fit, name) else fit.posterior.relative_error(name)
        for name in problem.fields + problem.histories
    }
    if not errors:
        return None
    worst = max(errors, key=errors.__getitem__)
    opening = f"The data hardly determine {worst!r}: even its size may be wrong."
    if problem.is_blind:
        return (
            f"{opening} Every sensor lies on a Dirichlet boundary, where the condition alone "
            "decides the readings; move them into the domain, or check the boundary conditions."
        )
    signal = problem.signal
    buried = (fit.typical_noise > _BURIED * signal) & (signal > 0)
    too_few = buried.any() and ((problem.counts > 0) & ~buried).sum() < len(errors)
    # On an insulated domain the baseline is taken from the data, whose level is no noise.
    if too_few and not problem.n_insulated:
        return (
            f"The data at t = {problem.data.times[buried][0]:g} cannot be told from noise, so "
            "the fields are mostly a guess; check that measurement, or take another time."
        )
    for name in problem.histories:
        if errors[name] > _UNDETERMINED_HISTORY and _is_mostly_open(fit, name):
            return (
                f"The data hardly determine {name!r}: even its size may be wrong. The readings "
                "show too little of it, or cannot tell it from another unknown; measure nearer to "
                "where it acts, over all its time, or more precisely."
            )
    if problem.has_whole_snapshots and errors[worst] > _UNDETERMINED:
        return (
            f"{opening} It is too faint at these times; measure at others (see suggest_times), or "
            "give that field as known."
        )
    if errors[worst] <= _UNDETERMINED_BY_SENSORS:
        return None
    note = ""
    if problem.blind.any() and not problem.observation.is_identity:
        blind = np.flatnonzero(problem.blind).tolist()
        names = " and ".join(map(problem.observation.name, blind))
        note = f" On a Dirichlet boundary, nothing is seen by {names}."
    return (
        f"{opening} The sensors are too few or too far from it, or it leaves no trace at these "
        f"times. Measure nearer to it, earlier or more precisely, or give it as known.{note}"
    )


def _open_mean(fit: Fit) -> str | None:
    posterior = fit.posterior
    for name, own in posterior.recovered.items():
        if isinstance(own, Coefficient):
            root = posterior.most_probable[1][:, posterior.places[own]] @ own.vectors[: own.count]
            if np.linalg.norm(root, axis=0).min() > _STILL_OPEN * OPEN_MEAN:
                return (
                    f"The data hardly determine the overall size of {name!r}, so that stays near "
                    "the guess, with a wide band. Add a known source or flux, a reading of a flux, "
                    "or readings at times when the state still changes."
                )
    return None


def _other_explanation(fit: Fit) -> str | None:
    """Away from an initial value a, sensors see it as they would a source ``-A a``.

    Only the prior tells the two apart, and one that is the same everywhere does so poorly. So
    another optimum counts even if it is much less likely.
    """
    problem = fit.problem
    layout = fit.layout
    if problem.has_whole_snapshots or fit.model.is_costly or len(problem.unknowns) < 2:
        return None
    posterior = fit.posterior
    for larger in problem.unknowns if problem.fields else ():
        start = layout.with_noise(layout.start, fit.levels)
        for name in problem.unknowns:
            start[layout.places[name].start] += _LOPSIDED * ((name == larger) - 1 / 2)
        other = Fit.best(layout, [start], _PRECISION)
        if other.cost > fit.cost + _STILL_POSSIBLE:
            continue
        for field in posterior.fields:
            gap = other.posterior.means[field.name] - posterior.means[field.name]
            share = np.sqrt(field.squared_norms(gap[None])[0] / posterior.squared_size(field.name))
            if share > _DEVIATIONS_APART * posterior.relative_error(field.name):
                return (
                    f"The readings have a second explanation, in which {field.name!r} differs by "
                    f"{share:.0%}, far beyond its error bars: the sensors cannot tell the fields "
                    "apart. Add sensors where the fields are, or give one as known."
                )
    return None


def _boundless_field(fit: Fit) -> str | None:
    for name in fit.problem.unknowns:
        if name in fit.held.guessed and fit.settled:
            return (
                f"The data ask for a wild {name!r}, which would make up for a fault of the model, "
                f"so its variation was held to about a factor of 2; {SUSPECTS}."
            )
        if fit.theta[fit.layout.places[name].start] > VARIANCE.upper - 1:
            return (
                f"The data fit only if {name!r} is far larger than all that shows of it, so it may "
                f"make up for a fault of the model; {SUSPECTS}."
            )
    return None


def _not_the_mesh(fit: Fit) -> str | None:
    """On a graded mesh the allowance for its error is crude, so a large one is measured."""
    problem = fit.problem
    if has_strained_mesh_error(fit):
        return _NOT_THE_MESH
    if fit.model.variant.fineness == 1 or problem.histories or not problem.has_modes:
        return None

    def size(values: Floats) -> float:
        return float(np.sqrt(np.mean((values / fit.deviations)[problem.present] ** 2)))

    excused = size(fit.posterior.misfits - fit.residuals)
    if excused < max(_LARGE_EXCUSE, _LEAST_EXCUSE * size(problem.values)):
        return None
    runs = completed(problem.runs, problem.fields_of(fit.posterior.inputs))
    try:
        with collected_warnings():
            measured = size(reading_errors(runs, problem.data.times))
    except Exception:  # A subclass may keep anything that fits one mesh only.
        return _NOT_THE_MESH
    return _NOT_THE_MESH if excused > _LARGE_EXCUSE * measured else None


_CHECKS = (
    _unfinished_search,
    _undetermined_field,
    _open_mean,
    _boundless_field,
    _other_explanation,
    _not_the_mesh,
)


def doubts_about(fit: Fit) -> list[str]:
    """Run every check, and return a message for each that fails."""
    if not np.nan_to_num(fit.problem.values).any():
        return [
            "The data are all zero, or all at the steady state, so they tell nothing about the "
            "scale of the fields."
        ]
    return [doubt for check in _CHECKS if (doubt := check(fit))] + residual_doubts(fit)
