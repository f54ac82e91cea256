"""From the Gaussian fit to the fields under priors that are not Gaussian."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy.special import chdtri

from fracinv.arrays import Floats, frozen
from fracinv.errors import FracinvError, listing, warn
from fracinv.inverse.graph import Graph, shares
from fracinv.inverse.linear.fit import Fit
from fracinv.inverse.noise.outliers import FALSE_ALARMS, NOISE_TOLERANCE
from fracinv.inverse.prior import Prior
from fracinv.inverse.problem import Problem
from fracinv.inverse.sharp.blocky import Blocky
from fracinv.inverse.sharp.bounds import Bounds
from fracinv.inverse.sharp.compact import Compact
from fracinv.inverse.sharp.family import Family, Target
from fracinv.inverse.sharp.likelihood import Likelihood
from fracinv.inverse.sharp.limits import Limits
from fracinv.inverse.sharp.sampler import Sampler, Shaped
from fracinv.inverse.sharp.search import ModalSearch
from fracinv.inverse.sharp.smooth import Smooth
from fracinv.inverse.unknowns.field import Field
from fracinv.inverse.visible_modes import VisibleModes

# The mesh alone may keep a sharp field this share of the data away from them.
_MESH_TOLERANCE = 1e-3
UNSETTLED = (
    "The search under the prior's kind, bounds or support did not converge, so the fields and "
    "their bands may be wrong; compare them with those under a smooth prior."
)


def require_attainable(problem: Problem, priors: Mapping[str, Prior]) -> None:
    """Refuse priors that cannot be met, before any work is spent."""
    linear = problem.fields + problem.histories
    names = [name for name in linear if not priors.get(name, Prior()).is_gaussian]
    if names and not problem.is_linear:
        raise FracinvError(
            f"{listing(names)} can have a kind, bounds or a support only where the readings are "
            "linear in all unknowns; leave it smooth beside a coefficient or a nonlinear term."
        )
    if names and problem.histories:
        raise FracinvError(
            "A kind, bounds or a support cannot be combined with the unknown history "
            f"{listing(problem.histories)}. Recover it under smooth priors, and then give its "
            "Series to the model."
        )
    for name in names:
        Limits.of(problem, name, priors[name])


def sharpened(fit: Fit, fitted: Mapping[str, Prior]) -> dict[str, Any]:
    """Go on from a Gaussian fit and its priors, and return what that changes of the result."""
    problem = fit.problem
    graph = Graph.of(problem.system)
    targets = [_target(fit, field, graph, fitted[field.name]) for field in fit.model.fields]
    detail = shares(np.sum([each.detail for each in targets if not each.prior.is_gaussian], 0))
    likelihood = Likelihood(fit, graph, detail)
    search = ModalSearch(likelihood, [_family(target, fit, likelihood) for target in targets])
    joint = search.joint(search.parts)
    families = [part.family for part in joint.parts]
    sampler = Sampler(
        problem,
        [Shaped(each.shapes, each.background, each.target.limits) for each in families],
        joint.mean,
        (joint.data * joint.widened_prior()).root,
        Bounds.of(families),
        [(part.family.target, part.family.unresolved(part.mean)) for part in joint.parts],
    )
    inputs = search.recovered(list(sampler.means.values()))
    misfit = likelihood.misfit(inputs, as_given=True)
    residuals = likelihood.residuals(likelihood.misfit(inputs).values)
    warn([*misfit.warnings, *[UNSETTLED] * (not search.settled)])
    warn(filter(None, [_refuted(fit, likelihood, residuals)]))
    return {
        **{name: frozen(values) for name, values in sampler.means.items()},
        "residual": problem.relative_misfit(misfit.values),
        "converged": misfit.converged and search.settled,
        **problem.posed(sampler.means),
        "_uncertainty": sampler,
        "_rows_of_priors": rows_of(families),
    }


def rows_of(families: list[Family]) -> dict[str, str]:
    lines = [f"{each.target.field.name}: {each.description()}" for each in families]
    return {"method": "Bayesian, with priors learned from the data", "priors": "\n".join(lines)}


def _target(fit: Fit, field: Field, graph: Graph, fitted: Prior) -> Target:
    problem = fit.problem
    prior = fit.held.prior(field.name)
    limits = Limits.of(problem, field.name, prior)
    variance = fit.posterior.total_variances[field.name] / field.system.total_mass
    spread = float(np.sqrt(variance) * np.mean(field.unit))
    guess = fit.posterior.means[field.name]
    return Target(problem, field, prior, limits, graph.within(limits.sought), guess, spread, fitted)


def _family(target: Target, fit: Fit, likelihood: Likelihood) -> Family:
    if target.prior.kind == "blocky":
        return Blocky.of(target)
    if target.prior.kind == "compact":
        return Compact.of(target)
    if target.field.basis is likelihood.modes.basis:
        information = np.diag(likelihood.hessian).reshape(len(fit.model.fields), -1)
        return Smooth(target, likelihood.modes, information[target.field.index])
    # The prior has modes of its own, of which the Gaussian fit has taken as many as are seen.
    modes = fit.posterior.modes
    assert isinstance(modes, VisibleModes)
    return Smooth(target, modes, np.full(len(modes.eigenvalues), np.inf))


def _refuted(fit: Fit, likelihood: Likelihood, residuals: Floats) -> str | None:
    """The true fields would leave more than the smooth fit, by a χ² of the freedom it uses."""
    problem = fit.problem
    smooth, own = map(likelihood.squared_scores, (fit.residuals, residuals))
    used = max(problem.counts.sum() - fit.freedom.sum(), 1.0)
    by_noise = NOISE_TOLERANCE**2 * chdtri(used, FALSE_ALARMS)
    by_mesh = _MESH_TOLERANCE**2 * likelihood.squared_scores(problem.values)
    if own - smooth <= by_noise + by_mesh:
        return None
    names = [name for name in problem.fields if not fit.held.prior(name).is_gaussian]
    return (
        f"The data contradict the prior of {listing(names)}: the misfit is "
        f"{np.sqrt(own / max(smooth, 1.0)):.2g} times that under a smooth prior. Check the bounds, "
        "the support and their units, or choose another kind."
    )
