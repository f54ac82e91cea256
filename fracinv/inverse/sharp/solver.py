"""From the Gaussian fit to the fields under priors that are not Gaussian."""

from collections.abc import Mapping

import numpy as np

from fracinv.inverse.gaussian.posterior import Posterior
from fracinv.inverse.gaussian.prior import Prior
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


def sharpened(gaussian: Posterior, priors: Mapping[str, Prior]):
    problem = gaussian.problem
    graph = Graph.of(problem.system)
    unknowns = _unknowns(gaussian, priors, graph)
    detail = shares(np.sum([each.detail for each in unknowns if not each.prior.is_gaussian], 0))
    modes = FixedModes.of(problem, graph, detail)
    likelihood = Likelihood(gaussian.fit, modes, gaussian.estimate.means)
    search = Search(likelihood, [_family(unknown, likelihood) for unknown in unknowns])
    return SharpPosterior(gaussian, search), search


def _unknowns(gaussian: Posterior, priors: Mapping[str, Prior], graph: Graph) -> list[Unknown]:
    problem = gaussian.problem
    guesses = problem.fields_of(gaussian.estimate.means)
    fitted = gaussian.fit.hyperparameters.priors(gaussian.fit.theta)
    spreads = np.sqrt(gaussian.moments()[1] / problem.system.total_mass)
    unknowns = []
    for name, spread in zip(problem.fields, spreads, strict=True):
        prior = priors.get(name, Prior())
        limits = Limits.of(problem, name, prior)
        capacity = np.mean(problem.system.nodal_capacity) if name == "source" else 1.0
        own = graph.within(limits.sought)
        unknowns.append(
            Unknown(problem, name, prior, limits, own, guesses[name], capacity * spread, fitted[name])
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
