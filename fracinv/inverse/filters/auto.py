"""The alternating method's ``mu="auto"``, which is the only part of it that is Bayesian."""

import numpy as np

from fracinv.arrays import Floats
from fracinv.errors import warn
from fracinv.inverse.bayesian.checks import doubts_about
from fracinv.inverse.bayesian.inference import first_fit
from fracinv.inverse.bayesian.rivals import doubts_from_rivals
from fracinv.inverse.filters.qbv import POLE, ShiftedEquations
from fracinv.inverse.linear.algorithms import modal_model
from fracinv.inverse.linear.modal import FIT_TOLERANCE
from fracinv.inverse.linear.modal_posterior import ModalPosterior
from fracinv.inverse.noise.stages import with_stated_noise
from fracinv.inverse.prior import Held
from fracinv.inverse.snapshot_modes import SnapshotModes
from fracinv.inverse.unknowns.field import Field

# The factors by which a pair of μ must be better to be taken though it is near a pole, or though
# the iteration diverges with it. Either would draw a warning.
_POLE_HANDICAP = 1.28
_DIVERGENCE_HANDICAP = 1.08
# Both limits are kept this far from those at which the warnings come.
_NEAR_POLE = 0.8 * POLE
_NEARLY_DIVERGENT = 0.95
# The search in log₁₀ μ starts here. Each round has a step, a reach in steps, and pairs that go on.
_FIRST_EXPONENT = -3.0
_ROUNDS = ((1 / 2, 12, 4), (1 / 8, 3, 2), (1 / 32, 3, 1))


class AutomaticMu:
    """A rough posterior of both fields, which takes the discrete model as it is."""

    def __init__(self, snapshots: SnapshotModes) -> None:
        problem = snapshots.problem
        fields = [Field(problem, name, problem.model.basis) for name in problem.fields]
        model = modal_model(problem, fields, snapshots)
        fit = with_stated_noise(first_fit(model, Held(is_white=True), FIT_TOLERANCE))
        warn([*doubts_about(fit), *doubts_from_rivals(fit)])
        assert isinstance(fit.posterior, ModalPosterior)
        self._posterior = fit.posterior
        self._variances = fit.posterior.rest_totals(fit.theta)
        self._sizes = np.array([fit.posterior.squared_size(name) for name in problem.fields])

    def least_expected_error(self, signs: Floats) -> Floats:
        """Return the pair of μ whose relative errors have the least sum under the posterior.

        The expected squared error of any estimate is its squared distance from the posterior mean,
        plus the posterior variance.
        """
        model = self._posterior.model
        exact = model.summary.exact
        means = self._posterior.fitted_means
        # The second μ has the unit of Q. A grid fixed in that unit follows a change of units.
        unit = np.array([1.0, np.abs(model.design[:, 1, 1]).max()])

        def scored(exponents: Floats) -> Floats:
            """Return the log of the summed errors for each of ``(pair, 2)`` exponents."""
            shifts = signs * unit * 10.0**exponents
            equations = ShiftedEquations.of(model.design, shifts.T[:, :, None])
            distances = ((equations.limit(model.unexplained) - means[:, None]) ** 2).sum(axis=2)
            errors = np.sqrt((distances.T + self._variances) / self._sizes).sum(axis=1)
            near_pole = (equations.pole_gain() * exact).max(axis=1) > _NEAR_POLE
            diverges = (np.abs(equations.factor) * exact).max(axis=1) > _NEARLY_DIVERGENT
            return np.asarray(
                np.log(errors * _POLE_HANDICAP**near_pole * _DIVERGENCE_HANDICAP**diverges)
            )

        best = np.full((1, 2), _FIRST_EXPONENT)
        for step, reach, kept in _ROUNDS:
            offsets = step * np.arange(-reach, reach + 1)
            square = np.stack(np.meshgrid(offsets, offsets), axis=-1).reshape(-1, 2)
            candidates = (best[:, None] + square).reshape(-1, 2)
            # Rounding makes the first of equals win, whatever the last digits of the data.
            best = candidates[np.argsort(scored(candidates).round(5), kind="stable")[:kept]]
        return np.asarray(unit * 10.0 ** best[0])

    def expected_errors(self, fields: Floats) -> tuple[float, float]:
        """Return the relative errors that the posterior expects of any two recovered fields."""
        gaps = fields - self._posterior.inputs
        distances = np.einsum("un,nu->u", gaps, self._posterior.problem.system.mass @ gaps.T)
        first, second = np.sqrt((distances + self._variances) / self._sizes)
        return float(first), float(second)
