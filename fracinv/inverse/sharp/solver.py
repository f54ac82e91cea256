"""From the Gaussian fit to the fields under priors that are not Gaussian."""

from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.special import chdtri

from fracinv.arrays import frozen
from fracinv.errors import FracinvError, listing, warn
from fracinv.inverse.gaussian.posterior import Posterior
from fracinv.inverse.gaussian.prior import Prior
from fracinv.inverse.noise.outliers import FALSE_ALARMS, NOISE_TOLERANCE
from fracinv.inverse.problem import InverseProblem
from fracinv.inverse.sharp.blocky import Blocky
from fracinv.inverse.sharp.compact import Compact
from fracinv.inverse.sharp.family import Family, Unknown
from fracinv.inverse.sharp.graph import Graph, shares
from fracinv.inverse.sharp.likelihood import Likelihood
from fracinv.inverse.sharp.limits import Limits
from fracinv.inverse.sharp.modes import FixedModes
from fracinv.inverse.sharp.posterior import SharpPosterior
from fracinv.inverse.sharp.search import Search
from fracinv.inverse.sharp.smooth import Smooth

if TYPE_CHECKING:
    from fracinv.inverse.gaussian.result import BayesianReconstruction

# The mesh alone may keep a sharp field this share of the data away from them.
_MESH_TOLERANCE = 1e-3


def require_attainable(problem: InverseProblem, priors: Mapping[str, Prior]) -> None:
    """Refuse priors that cannot be met, before any work is spent."""
    names = [name for name in problem.unknowns if not priors.get(name, Prior()).is_gaussian]
    if names and problem.histories:
        raise FracinvError(
            "A kind, bounds or a support cannot be combined with the unknown history "
            f"{listing(problem.histories)}. Recover it under smooth priors, and then give its "
            "Series to the model."
        )
    for name in names:
        Limits.of(problem, name, priors[name])


def sharpened(
    result: "BayesianReconstruction", gaussian: Posterior, priors: Mapping[str, Prior]
) -> tuple["BayesianReconstruction", Posterior]:
    """Go on from a Gaussian result and its posterior, if any prior asks for more."""
    if all(priors.get(name, Prior()).is_gaussian for name in result.unknowns):
        return result, gaussian
    problem = gaussian.problem
    graph = Graph.of(problem.system)
    unknowns = _unknowns(gaussian, priors, graph)
    detail = shares(np.sum([each.detail for each in unknowns if not each.prior.is_gaussian], 0))
    modes = FixedModes.of(problem, graph, detail)
    likelihood = Likelihood(gaussian.fit, modes, gaussian.estimate.means)
    search = Search(likelihood, [_family(unknown, likelihood) for unknown in unknowns])
    posterior = SharpPosterior(gaussian, search)
    estimate = posterior.estimate
    doubts = [_unsettled(search), _refuted(likelihood, gaussian, posterior, unknowns)]
    warn([*estimate.warnings, *filter(None, doubts)])
    changes: dict[str, Any] = {
        **dict(zip(problem.fields, map(frozen, posterior.fields), strict=True)),
        "residual": problem.relative_misfit(estimate.misfits),
        "converged": result.converged and estimate.converged and search.settled,
        "priors": {unknown.name: _with_spectrum(unknown) for unknown in unknowns},
    }
    return replace(result, **changes, _posterior=posterior), posterior


def _unknowns(gaussian: Posterior, priors: Mapping[str, Prior], graph: Graph) -> list[Unknown]:
    problem = gaussian.problem
    guesses = problem.fields_of(gaussian.estimate.means)
    fitted = gaussian.fit.hyperparameters.priors(gaussian.fit.theta)
    spreads = np.sqrt(gaussian.moments()[1] / problem.system.total_mass)
    unknowns = []
    for name, spread in zip(problem.fields, spreads, strict=True):
        prior = priors.get(name, Prior())
        limits = Limits.of(problem, name, prior)
        own = graph.within(limits.sought)
        unknowns.append(
            Unknown(problem, name, prior, limits, own, guesses[name], spread, fitted[name])
        )
    return unknowns


def _family(unknown: Unknown, likelihood: Likelihood) -> Family:
    if unknown.prior.kind == "blocky":
        return Blocky.of(unknown)
    if unknown.prior.kind == "compact":
        return Compact.of(unknown)
    fields = unknown.problem.fields
    information = np.diag(likelihood.hessian).reshape(len(fields), -1)[fields.index(unknown.name)]
    return Smooth(unknown, likelihood.modes, information)


def _with_spectrum(unknown: Unknown) -> Prior:
    fitted = unknown.fitted
    return replace(
        unknown.prior, scale=fitted.scale, smoothness=fitted.smoothness, shift=fitted.shift
    )


def _unsettled(search: Search) -> str | None:
    if search.settled:
        return None
    return (
        "The search under the prior's kind, bounds or support did not converge, so the fields and "
        "their bands may be wrong; compare them with those under a smooth prior."
    )


def _refuted(
    likelihood: Likelihood, gaussian: Posterior, sharp: Posterior, unknowns: list[Unknown]
) -> str | None:
    """The true fields would leave more than the smooth fit, by a χ² of the freedom it uses."""
    problem = sharp.problem
    smooth, own = (likelihood.squared_scores(each.estimate.residuals) for each in (gaussian, sharp))
    used = max(problem.counts.sum() - gaussian.freedom.sum(), 1.0)
    by_noise = NOISE_TOLERANCE**2 * chdtri(used, FALSE_ALARMS)
    by_mesh = _MESH_TOLERANCE**2 * likelihood.squared_scores(problem.values)
    if own - smooth <= by_noise + by_mesh:
        return None
    names = [unknown.name for unknown in unknowns if not unknown.prior.is_gaussian]
    return (
        f"The data contradict the prior of {listing(names)}: the misfit is "
        f"{np.sqrt(own / max(smooth, 1.0)):.2g} times that under a smooth prior. Check the bounds, "
        "the support and their units, or choose another kind."
    )
