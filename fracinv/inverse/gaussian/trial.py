"""A fit of the hyperparameters, as the choice of the noise sees it."""

from functools import cached_property
from typing import Self

from fracinv.arrays import Floats
from fracinv.inverse.gaussian.algorithms import (
    MEAN_TOLERANCE,
    comparable_cost,
    fitted,
    posterior_of,
)
from fracinv.inverse.gaussian.hyperparameters import Hyperparameters
from fracinv.inverse.gaussian.modal_evidence import ModalEvidence
from fracinv.inverse.gaussian.posterior import Posterior
from fracinv.inverse.gaussian.search import Fit, carried_over, maximize
from fracinv.inverse.noise.trial import Trial
from fracinv.measurements.noise import Noise

# The gain in log evidence that a fit may leave while the noise is searched for.
_ROUGH = 0.1


class FitAsTrial(Trial):
    """The fit of the hyperparameters, as the choice of the noise sees it."""

    def __init__(self, fit: Fit) -> None:
        self.fit = fit
        self.problem = fit.evidence.problem
        self.noise = fit.evidence.noise
        self.levels = fit.levels

    @cached_property
    def _posterior(self) -> Posterior:
        return posterior_of(self.fit, MEAN_TOLERANCE)

    @property
    def predicted(self) -> Floats:
        return self._posterior.predicted

    @property
    def leverages(self) -> Floats:
        return self._posterior.leverages

    @property
    def is_modal(self) -> bool:
        return self.problem.is_modal

    @property
    def is_slow(self) -> bool:
        return self.fit.evidence.is_slow

    @property
    def is_costly(self) -> bool:
        return self.fit.evidence.is_costly

    def covariance_of_the_rough(self) -> tuple[Floats, float] | None:
        evidence = self.fit.evidence
        return evidence.covariance_of_the_rough() if isinstance(evidence, ModalEvidence) else None

    def under(self, noise: Noise, levels: Floats, *, afresh: bool = False) -> Self:
        evidence = self.fit.evidence.with_noise(noise)
        if not afresh:
            return type(self)(carried_over(self.fit, evidence, levels, _ROUGH))
        held = self.fit.hyperparameters.held
        layout = Hyperparameters(self.problem, evidence.guesses, held)
        # The roughest modes tell the levels that go with any noise.
        start = layout.start if self.is_modal else layout.with_noise(layout.start, levels)
        return type(self)(maximize(evidence, held, [start], _ROUGH))

    def of_values(self, values: Floats) -> Self:
        """A prior that has absorbed outliers would be a poor start."""
        return type(self)(
            fitted(self.fit.evidence.with_values(values), self.fit.hyperparameters.held)
        )

    @cached_property
    def _comparable_cost(self) -> float:
        return comparable_cost(self.fit)

    def gain_over(self, other: Self) -> float:
        summaries = [vars(trial.fit.evidence).get("summary") for trial in (self, other)]
        if summaries[0] is summaries[1]:
            return other.fit.cost - self.fit.cost
        return other._comparable_cost - self._comparable_cost
