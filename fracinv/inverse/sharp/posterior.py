"""The normal approximation at which the search ends, as a result's posterior."""

from functools import cached_property

import numpy as np
import scipy.linalg
from scipy.special import ndtr

from fracinv.arrays import Floats, chunks
from fracinv.inverse.gaussian.posterior import Estimate, Posterior
from fracinv.inverse.sharp.search import Search
from fracinv.inverse.sharp.normal import *

# The nodes whose variance is found at once.
_NODES = 2048
# The scores at which the moments of a clipped normal variable are tabulated.
_SCORES = np.linspace(-5, 6, 221)
# A value between two nodes that differ by d is off by about this share of d², as beside a jump.
_BETWEEN_NODES = 0.0


def _root(precision: Floats) -> Floats:
    """Return R with ``R Rᵀ`` the inverse of the precision."""
    return np.asarray(scipy.linalg.lapack.dtrtri(cholesky(precision), lower=True)[0].T)


class SharpPosterior(Posterior):
    """`fields` are the means, in their own units and within their limits.

    The coefficients deviate by ``root @ z`` for standard normal z. Part of the root is that of the
    search's posterior. The rest is that of the families' slack, as far as the data allow it.
    """

    def __init__(self, gaussian: Posterior, search: Search) -> None:
        super().__init__(gaussian.fit)
        self._freedom = gaussian.freedom
        self._families = [part.family for part in search.parts]
        self._masses = [part.masses for part in search.parts]
        self.unknowns = [family.unknown for family in self._families]
        self.fields = [part.family.unknown.limits.clipped(part.field) for part in search.parts]
        data = search.joint(search.parts)
        slack = np.concatenate([part.family.slack(part.mean) for part in search.parts])
        loose = np.flatnonzero(slack)
        root = _root(data.posterior().precision)
        if len(loose):
            of_slack = np.zeros((len(slack), len(loose)))
            of_slack[loose] = _root(data.data.precision[np.ix_(loose, loose)] + np.diag(1 / slack[loose]))
            root = np.hstack([root, of_slack])
        self._roots = [root[place] for place in data.places]
        likelihood = search.likelihood
        means = search.recovered(self.fields)
        misfit = likelihood.misfit(means, as_given=True)
        residuals = likelihood.residuals(likelihood.misfit(means).values)
        self._estimate = Estimate(means, misfit.values, residuals, misfit.converged, misfit.warnings)

    @property
    def estimate(self) -> Estimate:
        return self._estimate

    @property
    def freedom(self) -> Floats:
        return self._freedom

    def moments(self) -> tuple[Floats, Floats]:
        raise NotImplementedError

    @cached_property
    def _variances(self) -> Floats:
        """The ``(field, n_dofs)`` variances, in the fields' own units."""
        variances = np.zeros((len(self.fields), self.problem.system.n_dofs))
        for total, family, root in zip(variances, self._families, self._roots, strict=True):
            by_node = family.shapes.T.copy()
            for part in chunks(len(total), _NODES):
                total[part] = ((by_node[part] @ root) ** 2).sum(axis=1)
        return variances

    def variance(self, index: int) -> Floats:
        is_source = self.unknowns[index].name == "source"
        capacity = self.problem.system.nodal_capacity if is_source else 1.0
        return np.asarray(self._variances[index] / capacity**2)

    def deviations(self, index: int, count: int, rng: np.random.Generator) -> Floats:
        raise NotImplementedError

    def squared_sizes(self) -> Floats:
        return np.ones(len(self.fields))

    def stated_errors(self) -> Floats:
        return np.ones(len(self.fields))
