"""The normal approximation at which the search ends, as a result's posterior."""

from functools import cached_property

import numpy as np
import scipy.linalg

from fracinv.arrays import Floats, chunks
from fracinv.inverse.baseline import levels_of_field
from fracinv.inverse.gaussian.posterior import Estimate, Posterior
from fracinv.inverse.sharp.bounds import Bounds
from fracinv.inverse.sharp.normal import Normal, cholesky
from fracinv.inverse.sharp.sampler import Sampler, Shaped
from fracinv.inverse.sharp.search import Joint, Search

# The nodes whose variance is found at once.
_NODES = 2048
# So many samples measure how much the bounds narrow the band, to about a tenth.
_NARROWING_SAMPLES = 64


def _root_of(joint: Joint) -> Floats:
    """Return a root of the covariance, under a prior that is widened by the families' slack.

    With the slack's deviations S, the precision Q becomes ``Q - Q S (I + S Q S)⁻¹ S Q``.
    """
    prior = joint.prior()
    slack = np.sqrt(np.concatenate([part.family.slack(part.mean) for part in joint.parts]))
    if slack.any():
        scaled = slack[:, None] * prior.precision
        factor = cholesky(np.eye(len(slack)) + scaled * slack)
        half = scipy.linalg.solve_triangular(factor, scaled, lower=True)
        prior = Normal(prior.precision - half.T @ half, prior.shift)
    return (joint.data * prior).root


class SharpPosterior(Posterior):
    """`fields` are the estimates, in their own units and within their limits.

    A sample's coefficients are normal about the estimate's, and then moved to the most probable
    ones within the bounds. The noise and the mesh's error are those of the Gaussian `fit`.
    """

    def __init__(self, gaussian: Posterior, search: Search) -> None:
        super().__init__(gaussian.fit)
        joint = search.joint(search.parts)
        self._freedom = gaussian.freedom
        self._families = [part.family for part in joint.parts]
        self._unknowns = [family.unknown for family in self._families]
        self._places = joint.places
        self._root = _root_of(joint)
        self._unresolved = [part.family.unresolved(part.mean) for part in joint.parts]
        self.fields = [part.family.unknown.limits.clipped(part.field) for part in joint.parts]
        shaped = [
            Shaped(each.shapes, each.background, each.unknown.limits) for each in self._families
        ]
        self.sampler = Sampler(shaped, joint.mean, self._root, Bounds.of(self._families))
        likelihood = search.likelihood
        means = search.recovered(self.fields)
        given = likelihood.misfit(means, as_given=True)
        residuals = likelihood.residuals(likelihood.misfit(means).values)
        self._estimate = Estimate(means, given.values, residuals, given.converged, given.warnings)

    @property
    def estimate(self) -> Estimate:
        return self._estimate

    @property
    def freedom(self) -> Floats:
        return self._freedom

    def limits(self, index: int) -> tuple[Floats, Floats]:
        limits = self._unknowns[index].limits
        return limits.lower, limits.upper

    def details(self) -> dict[str, str]:
        lines = [f"{each.unknown.name}: {each.description()}" for each in self._families]
        return {"method": "Bayesian, with priors learned from the data", "priors": "\n".join(lines)}

    def deviations(self, index: int, count: int, rng: np.random.Generator) -> Floats:
        return self._unknowns[index].as_recovered(self.sampler.deviations(index, count, rng))

    @cached_property
    def _pairs(self) -> tuple[Floats, Floats]:
        """Some normal moves, and what the bounds make of them."""
        moves = self.sampler.normal_moves(_NARROWING_SAMPLES, np.random.default_rng(0))
        return moves, self.sampler.within_bounds(moves)

    def _own_variance(self, index: int) -> Floats:
        """The normal variance is exact, and samples tell only what share of it the bounds leave."""
        shapes = self._families[index].shapes
        place = self._places[index]
        by_node = shapes.T.copy()
        parts = chunks(by_node.shape[0], _NODES)
        variance = np.hstack([((by_node[part] @ self._root[place]) ** 2).sum(1) for part in parts])
        if not self.sampler.is_bounded:
            return variance
        free, allowed = self._pairs
        before = ((free[:, place] @ shapes) ** 2).sum(axis=0)
        after = (self.sampler.changes(index, allowed) ** 2).sum(axis=0)
        return np.asarray(variance * after / before.clip(np.finfo(float).tiny))

    @cached_property
    def _variances(self) -> Floats:
        """The ``(field, n_dofs)`` variances of what a solver finds."""
        scales = [unknown.capacity for unknown in self._unknowns]
        return np.array([self._own_variance(k) / scale**2 for k, scale in enumerate(scales)])

    def variance(self, index: int) -> Floats:
        return np.asarray(self._variances[index])

    def _totals(self, variances: Floats) -> Floats:
        """Integrate ``(field, n_dofs)`` variances with the weight of the mass matrix."""
        system = self.problem.system
        diagonal = system.mass.diagonal()
        return np.asarray(variances @ diagonal * system.total_mass / diagonal.sum())

    def moments(self) -> tuple[Floats, Floats]:
        """Each mean is a mode of its own. An initial value counts from its level, if it has any."""
        problem = self.problem
        means = self.estimate.means.copy()
        if "initial" in problem.fields:
            initial = means[problem.fields.index("initial")]
            parts = problem.system.insulated_parts
            initial -= levels_of_field(parts, problem.system, initial) @ parts
        norms = np.sqrt(np.einsum("fn,nf->f", means, problem.system.mass @ means.T))
        return norms[:, None], self._totals(self._variances)

    def squared_sizes(self) -> Floats:
        norms, variances = self.moments()
        return np.asarray((norms[:, 0] ** 2 + variances).clip(np.finfo(float).tiny))

    def errors_from(self, variances: Floats) -> Floats:
        pairs = zip(self._unresolved, self._unknowns, strict=True)
        between = self._totals(np.array([each / own.capacity**2 for each, own in pairs]))
        return np.asarray(np.sqrt((variances + between) / (self.squared_sizes() + between)))
