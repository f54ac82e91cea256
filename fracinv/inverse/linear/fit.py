"""A linear model at its most probable hyperparameters."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from fracinv.arrays import Floats, Mask
from fracinv.inverse.linear.algorithms import MEAN_TOLERANCE, posterior_of, with_problem
from fracinv.inverse.linear.hyperparameters import Hyperparameters
from fracinv.inverse.linear.model import LinearModel
from fracinv.inverse.linear.posterior import Posterior
from fracinv.inverse.linear.search import PRECISE, descended
from fracinv.inverse.prior import Held
from fracinv.inverse.problem import Problem
from fracinv.measurements.noise import Noise
from fracinv.measurements.whitening import Whitening
from fracinv.progress import report

# The gain in log evidence that a fit may leave while models are compared.
ROUGH = 0.1
# The fits in which the modes and any stand-ins must settle.
_MOST_ROUNDS = 30
# A reading whose leverage is larger says next to nothing about its own noise.
_MOST_LEVERAGE = 0.999


@dataclass(frozen=True, eq=False)
class Fit:
    """The hyperparameters `theta`, whose `cost` is the negative log of their posterior.

    Attributes
    ----------
    converged, settled : bool
        Whether this search came to its end, and whether all the loops that led to it did.
    tolerance : float
        The relative error to which a Krylov basis resolves the mean.
    independent : Fit or None
        Where the noise is correlated, the best fit without that.
    refuting : ndarray or None
        The deviations that the data show, where they refute those that were stated.
    """

    layout: Hyperparameters
    theta: Floats
    cost: float
    converged: bool = True
    settled: bool = True
    tolerance: float = MEAN_TOLERANCE
    independent: "Fit | None" = None
    refuting: Floats | None = None

    @classmethod
    def best(
        cls, layout: Hyperparameters, starts: Sequence[Floats] = (), precision: float = PRECISE
    ) -> "Fit":
        """Descend from each start, by default a smooth and a rough guess, and keep the best."""
        starts = starts or layout.starts()[: 1 if layout.model.is_costly else None]
        fits = [cls(layout, *descended(layout, start, precision)) for start in starts]
        return min(fits, key=lambda fit: fit.cost)

    def refit(
        self,
        model: LinearModel | None = None,
        *,
        held: Held | None = None,
        levels: Floats | None = None,
        precision: float = PRECISE,
        afresh: bool = False,
    ) -> "Fit":
        """Fit another model, or with other things held, from a guess at the noise's `levels`.

        The search starts from this fit's priors, unless they may have absorbed what has changed.
        """
        layout = Hyperparameters(model or self.model, held or self.held)
        starts = []
        if not afresh:
            starts = [
                layout.taken_from(
                    self.layout, self.theta, self.levels if levels is None else levels
                )
            ]
        elif levels is not None:
            starts = [layout.with_noise(layout.start, levels)]
        found = Fit.best(layout, starts, precision)
        return replace(
            self, layout=layout, theta=found.theta, cost=found.cost, converged=found.converged
        )

    def enriched(self) -> "Fit":
        """Fit again while the mean asks for more modes, or for better stand-ins."""
        fit = self
        for _ in range(_MOST_ROUNDS):
            report("learning the prior")
            richer = fit.posterior.in_more_modes() or fit.posterior.with_better_stand_ins()
            if richer is None:
                return fit
            fit = fit.refit(
                richer, afresh=not richer.is_costly and richer.noise.correlation is None
            )
        return replace(fit, settled=False)

    def under(self, noise: Noise, levels: Floats, *, afresh: bool = False) -> "Fit":
        """Fit roughly under another noise."""
        model = self.model.with_noise(noise)
        if afresh and model.covariance_of_the_rough() is not None:
            levels = model.guesses.levels
        return self.refit(model, levels=levels, precision=ROUGH, afresh=afresh)

    def without(self, aside: Mask) -> "Fit":
        """Set just these readings aside. A prior that has absorbed outliers is a poor start."""
        model = with_problem(self.model, self.problem.without(aside), self.held.n_modes)
        return self.refit(model, afresh=True).enriched()

    @property
    def model(self) -> LinearModel:
        return self.layout.model

    @property
    def held(self) -> Held:
        return self.layout.held

    @property
    def problem(self) -> Problem:
        return self.model.problem

    @property
    def noise(self) -> Noise:
        return self.model.noise

    @property
    def levels(self) -> Floats:
        return self.layout.noise(self.theta)

    @property
    def deviations(self) -> Floats:
        """The noise of each reading, as ``(time, reading or 1)``."""
        return self.noise.of_readings(self.levels)

    @property
    def typical_noise(self) -> Floats:
        """The deviation of a typical reading at each time."""
        return self.noise.deviations(self.levels)

    @property
    def is_exact(self) -> bool:
        """Whether the residuals are only the rounding of the solvers."""
        return bool((self.typical_noise <= self.problem.rounding).all())

    @cached_property
    def posterior(self) -> Posterior:
        return posterior_of(self.layout, self.theta, self.tolerance)

    @property
    def residuals(self) -> Floats:
        """What the fit leaves of the ``(time, reading)`` values, with NaN where none is used."""
        return np.asarray(self.problem.values - self.posterior.predicted)

    @property
    def scatter(self) -> Floats:
        """The deviation of each reading about its sensor's offset."""
        return self.noise.of_readings(self.levels, with_offsets=False)

    @property
    def scores(self) -> Floats:
        """The residuals without the sensors' offsets, over that deviation."""
        return np.asarray((self.residuals - self.posterior.offsets) / self.scatter)

    def squared_scores(self, values: Floats) -> float:
        """Return ``rᵀ Π r`` for ``(time, reading)`` values r and the noise's precision Π."""
        weighted = Whitening(self.noise, self.problem.present).precision(values, self.levels)
        return float(np.vdot(np.nan_to_num(values), weighted))

    @property
    def freedom(self) -> Floats:
        """The share of each reading that the fit has not used up, or 0 where there is none."""
        used_up = self.posterior.leverages.clip(max=_MOST_LEVERAGE)
        return np.asarray(self.problem.present * (1 - used_up))

    @property
    def cost_in_any_unit(self) -> float:
        """Undo the division of the noise by the size of the data, which depends on the model."""
        return float(self.cost + self.model.guesses.counts.sum() * np.log(self.problem.size))

    @cached_property
    def log_evidence(self) -> float:
        """Without the powers of 2π, it compares with that of any model of the same readings."""
        return -self.cost_in_any_unit - self.posterior.nodal_correction()

    def gain_over(self, other: "Fit") -> float:
        """Return the log of the ratio of the evidences."""
        if self.model.compares_with(other.model):
            return other.cost - self.cost
        return self.log_evidence - other.log_evidence
