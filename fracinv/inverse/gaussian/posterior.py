"""What solvers and diagnostics need of a posterior, whatever the algorithm."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import ClassVar

import numpy as np

from fracinv.arrays import Floats
from fracinv.inverse.gaussian.draws import plausible
from fracinv.inverse.gaussian.evidence import Evidence
from fracinv.inverse.gaussian.hyperparameters import MESH_ERROR_MEDIAN
from fracinv.inverse.gaussian.local_bands import Detail, widening
from fracinv.inverse.gaussian.search import Fit

# A prior that causes less than this share of a forecast's variance does not reshape its band, and
# no band is narrowed beyond this factor on the variance.
_NOTICEABLE_SHARE = 0.05
_LEAST_FACTOR = 0.15


@dataclass(frozen=True, eq=False)
class Estimate:
    """The posterior mean at the most probable hyperparameters, and what it leaves of the data.

    Attributes
    ----------
    means : ndarray, shape (field, n_dofs)
        The unknown fields, measured from the problem's baseline.
    misfits, residuals : ndarray, shape (time, reading)
        What the fields leave unexplained, and what is left of that after the mesh's error. NaN
        where no reading is used.
    converged, warnings
        Those of the basis.
    histories : mapping
        The values of each unknown history at the problem's knots.
    """

    means: Floats
    misfits: Floats
    residuals: Floats
    converged: bool
    warnings: tuple[str, ...]
    histories: Mapping[str, Floats] = field(default_factory=dict)


class Posterior(ABC):
    """A normal posterior for each θ. Its spread averages over `draws` of θ."""

    # The number of draws, and of the walk's steps between them.
    n_draws: ClassVar[int]
    thinning: ClassVar[int]

    def __init__(self, fit: Fit) -> None:
        self.fit = fit
        self.problem = fit.evidence.problem
        self._bands: dict[int, tuple[Floats, Floats]] = {}

    @cached_property
    def draws(self) -> list[Floats]:
        if self.fit.evidence.is_costly:  # So many readings leave little doubt about θ.
            return [self.fit.theta]
        return plausible(self.fit, self.n_draws, self.thinning)

    def richer_evidence(self) -> Evidence | None:
        """Return the evidence in more modes, if the mean needs more than it was fitted on."""
        return None

    @property
    @abstractmethod
    def estimate(self) -> Estimate: ...

    @property
    @abstractmethod
    def freedom(self) -> Floats:
        """The readings at each time, less those that the fit uses up (the sum of leverages)."""

    @property
    def predicted(self) -> Floats:
        """The ``(time, reading)`` values that leave the `estimate`'s residuals."""
        return np.asarray(self.problem.values - self.estimate.residuals)

    @property
    def leverages(self) -> Floats:
        """The ``(time, reading)`` variances of the predictions, over those of the noise."""
        raise NotImplementedError

    @abstractmethod
    def moments(self) -> tuple[Floats, Floats]:
        """Return ``(unknown, mode)`` means in the evidence's modes, and the total variances."""

    def squared_sizes(self) -> Floats:
        """Return the expected squared norm of each unknown, without what the zero decides."""
        means, variances = self.moments()
        counted = ~self.fit.hyperparameters.is_flat(self.fit.evidence.eigenvalues)
        return np.asarray(((counted * means**2).sum(axis=1) + variances).clip(1e-300))

    def relative_errors(self) -> Floats:
        """Estimate each mean's relative L2 distance from the true field.

        Beside the posterior's variance there is the error of a finite element function between
        its nodes, which in each mode is about that of the eigenvalue for each dimension.
        """
        return self.errors_from(self.moments()[1])

    def stated_errors(self) -> Floats:
        """Return the `relative_errors` that a result states."""
        return self.relative_errors()

    def errors_from(self, variances: Floats) -> Floats:
        """Return the relative errors that go with each unknown's total variance."""
        means, most_probable = self.moments()
        sizes = self.squared_sizes() + (variances - most_probable).clip(0)
        held = self.fit.hyperparameters.held.mesh_error
        size = self.problem.system.dim * (MESH_ERROR_MEDIAN if held is None else held)
        error = size * self.fit.evidence.variant.eigenvalue_error(self.fit.evidence.eigenvalues)
        return np.asarray(np.sqrt((variances + means**2 @ error**2) / sizes))

    def limits(self, index: int) -> tuple[Floats | float, Floats | float]:
        """Return the least and the largest values of an unknown, in its own units."""
        return -np.inf, np.inf

    def details(self) -> dict[str, str]:
        """Return rows for the printed result."""
        return {}

    @abstractmethod
    def variance(self, index: int) -> Floats:
        """Return the mean squared distance of an unknown from its mean, at each node."""

    @abstractmethod
    def deviations(self, index: int, count: int, rng: np.random.Generator) -> Floats:
        """Draw ``(count, n_dofs)`` differences from the mean, jointly for all unknowns."""

    def detail(self, index: int) -> Detail | None:
        """Return what `band` needs to follow a field, or ``None`` to leave it even."""
        return None

    def unresolved(self, fields: Floats) -> Floats:
        """Take ``(field, k, n_dofs)`` values to what the mean would miss of them: ``(I - R)`` x."""
        raise NotImplementedError

    def follows_the_field(self, index: int) -> bool:
        """A prior whose scale the user has fixed is taken at its word."""
        name = self.problem.unknowns[index]
        prior = self.fit.hyperparameters.held.priors.get(name)
        return name in self.problem.fields and (prior is None or prior.scale is None)

    def band(self, index: int) -> tuple[Floats, Floats]:
        """Return the `variance`, and the factors that move it to where the field is."""
        if index not in self._bands:
            variance = self.variance(index)
            detail = self.detail(index) if self.follows_the_field(index) else None
            factors: Floats = np.ones(len(variance))
            if detail is not None:
                factors = widening(detail, variance, self.problem.model.basis, self.problem.system)
            self._bands[index] = variance, factors
        return self._bands[index]

    def local_deviations(self, index: int, count: int, rng: np.random.Generator) -> Floats:
        """Draw `deviations` e that suit the `band`: ``e + (I - R) (√factors - 1) e``.

        The change is rid of what the data would see, so that a sample still fits them.
        """
        numbers = range(len(self.problem.fields))
        if index not in numbers or all((self.band(k)[1] == 1).all() for k in numbers):
            return self.deviations(index, count, rng)
        # Copies of the generator draw all fields jointly.
        plain = np.array([self.deviations(k, count, copy.deepcopy(rng)) for k in numbers])
        stretches = np.sqrt([self.band(k)[1] for k in numbers]) - 1
        return np.asarray(plain[index] + self.unresolved(stretches[:, None] * plain)[index])

    def variance_of_sum(self, index: int, weights: Floats) -> float | None:
        """Return the variance of ``weights @ field``, or ``None`` if only samples can tell it."""
        return None

    def forecast_variance(self, times: Floats) -> Floats | None:
        """Return the solution's ``(time, n_dofs)`` variances, or ``None`` likewise.

        They are mean squared distances from the forecast of the user's model, which does not
        correct the mesh's error.
        """
        return None

    def _with_local_bands(self, variances: Floats, of_priors: Floats) -> Floats:
        """Scale a forecast's variances, of which the priors cause ``(time, field)`` shares."""
        factors = np.ones(variances.shape)
        for index, shares in enumerate(of_priors.T):
            detail = self.detail(index) if self.follows_the_field(index) else None
            if detail is not None and shares.max() > _NOTICEABLE_SHARE:
                weights = np.minimum(shares / detail.prior_share, 1)
                factors += np.outer(weights, self.band(index)[1] - 1)
        return np.asarray(variances * factors.clip(_LEAST_FACTOR))
