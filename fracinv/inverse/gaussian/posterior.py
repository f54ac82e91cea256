"""What the Bayesian solver needs of a posterior, whatever the kind of data."""

from abc import ABC, abstractmethod
from functools import cached_property

import numpy as np

from fracinv.arrays import Floats
from fracinv.inverse.gaussian.evidence import Fit, plausible


class Posterior(ABC):
    """`means` is ``(unknown, n_dofs)``, at the most probable hyperparameters.

    `misfits` and `residuals` are ``(time, reading)``, with NaN where there is no reading: what the
    fields leave unexplained, and what is left of that after the mesh error. `noise` holds one
    deviation per time. The spread averages over `draws` of the hyperparameters.
    """

    fit: Fit
    means: Floats
    misfits: Floats
    residuals: Floats
    noise: Floats
    converged = True
    warnings: tuple[str, ...] = ()
    _walk: tuple[int, int]  # the number of draws, and of steps between them

    @cached_property
    def draws(self) -> list[Floats]:
        return plausible(self.fit, *self._walk)

    @abstractmethod
    def relative_errors(self) -> Floats:
        """Estimate the relative L2 error of each mean."""

    @abstractmethod
    def variance(self, index: int) -> Floats:
        """Return the mean squared distance of an unknown from its mean, at each node."""

    @abstractmethod
    def deviations(self, index: int, count: int, rng: np.random.Generator) -> Floats:
        """Draw ``(count, n_dofs)`` differences from the mean, jointly for all unknowns."""

    @abstractmethod
    def structure(self) -> float:
        """Return the residual's smooth part as a multiple of what noise could make of it."""
