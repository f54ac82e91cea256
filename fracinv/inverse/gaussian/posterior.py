"""What solvers and diagnostics need of a posterior, whatever the algorithm."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import ClassVar

import numpy as np

from fracinv.arrays import Floats
from fracinv.inverse.gaussian.evidence import Evidence
from fracinv.inverse.gaussian.hyperparameters import MESH_ERROR_MEDIAN
from fracinv.inverse.gaussian.search import Fit, plausible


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
