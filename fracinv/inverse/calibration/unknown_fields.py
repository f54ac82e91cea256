"""With unknown fields, the cost of some parameters is that of the best prior and noise there."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from fracinv.arrays import Floats
from fracinv.forward.memory import with_orders
from fracinv.inverse.bayesian.drift import DRIFT_SPREAD, LARGEST_DRIFT
from fracinv.inverse.calibration.family import FactorLaw, ModelFamily, Values
from fracinv.inverse.calibration.objective import Objective, Point, Refit
from fracinv.inverse.calibration.parameter import Axes, Axis, Parameter
from fracinv.inverse.linear.algorithms import linear_model
from fracinv.inverse.linear.fit import Fit
from fracinv.inverse.linear.hyperparameters import Hyperparameters
from fracinv.inverse.linear.model import LinearModel
from fracinv.inverse.prior import Held
from fracinv.inverse.problem import Problem
from fracinv.inverse.time_basis import FEW_TIMES, TimeBasis
from fracinv.inverse.unknowns.choice import unknowns_of
from fracinv.inverse.unknowns.protocol import Unknown
from fracinv.measurements.noise import Noise

# The last coordinate of a fine objective, which is no parameter of the user's.
_DRIFT = " drift"
# A rough objective keeps few times, but enough for this many readings, and sensors get only so
# many modes.
_ROUGH_READINGS = 300
_ROUGH_MODES = 80
# The gain in log evidence that a fit may leave: rough and fine, and at a first glance.
_PRECISIONS = (0.03, 0.003)
_GLANCE = 0.5
# The tolerance of a Krylov basis, rough and fine.
_TOLERANCES = (1e-3, 1e-5)
# The pilot modes must tell noise from signal, which takes more of them than a mean does.
_PILOT_TOLERANCE = 1e-6
# A time basis serves this many orders, up to this far from that of its model.
_ORDERS = 5
ORDER_REACH = 0.08


class Nuisance(NamedTuple):
    """Hyperparameters in a form that suits the linear model of other parameters too."""

    theta: Floats
    levels: Floats


@dataclass(frozen=True)
class Setting:
    """What is held of the linear model. A rough setting has no noise, and sees less of the data.

    Only the last search pays for a prior that `has_plain_modes`, or for a history in more `pieces`.
    """

    held: Held
    noise: Noise | None = None
    pieces: int | None = None
    has_plain_modes: bool = False

    @property
    def is_fine(self) -> bool:
        return self.noise is not None

    def model(self, problem: Problem, *, for_other_orders: bool) -> LinearModel:
        tolerance = _PILOT_TOLERANCE if for_other_orders else _TOLERANCES[self.is_fine]
        if self.noise is None:
            return self._rough_model(_thinned(problem), tolerance)
        alpha = problem.model.alpha
        offsets = np.linspace(-ORDER_REACH, ORDER_REACH, _ORDERS) if for_other_orders else [0]
        orders = np.clip(alpha + np.array(offsets), alpha / 2, 2)
        basis = TimeBasis.of(problem, with_orders(problem.model.memory, orders))
        options: dict[str, Any] = {
            "basis": basis,
            "tolerance": tolerance,
            "n_modes": self.held.n_modes,
        }
        return linear_model(problem, self._unknowns(problem), self.noise, **options)

    def _unknowns(self, problem: Problem) -> list[Unknown]:
        prior = problem.prior_basis if self.has_plain_modes else problem.basis
        return unknowns_of(problem, self.held, prior, self.pieces, only_chosen=True)

    def _rough_model(self, problem: Problem, tolerance: float) -> LinearModel:
        """All times share a level of noise, or one alone could take the blame for a wrong model."""
        noise = problem.noise
        options: dict[str, Any] = {"tolerance": tolerance, "n_modes": _ROUGH_MODES, "grow": False}
        basis = TimeBasis(problem.data.times)
        model = linear_model(problem, self._unknowns(problem), noise, basis=basis, **options)
        if noise.is_shared:
            return model
        pattern = np.maximum(model.guesses.levels, model.guesses.least)
        if problem.stated is not None:
            pattern = problem.stated if problem.stated.ndim == 1 else np.ones(len(pattern))
        return model.with_noise(noise.with_one_level(pattern))


def _thinned(problem: Problem) -> Problem:
    """Keep a few of many times, more of the early ones, which tell most about the order."""
    rows = np.flatnonzero(problem.counts)
    count = max(FEW_TIMES, int(_ROUGH_READINGS / problem.counts[rows].mean()))
    if len(rows) > count:
        spread = np.linspace(0, 1, count) ** 2 * (len(rows) - count)
        rows = rows[np.arange(count) + spread.round().astype(int)]
    return problem.at_times(rows)


def _with_ample_noise(layout: Hyperparameters) -> Floats:
    """Raise the first guess's noise to its misfit, from which a descent would else shoot off."""
    levels = layout.noise(layout.start)
    slopes = layout.model.misfit(layout.deviations(layout.start), levels).by_noise
    excess = (1 - slopes / layout.model.guesses.counts).clip(1)
    return layout.with_noise(layout.start, levels * np.sqrt(excess))


class MarginalLikelihood(Objective):
    """Under a `FactorLaw`, every point is a variant of one linear model, made at the `centre`.

    Otherwise each point has a model of its own. A fine objective has the drift of the mesh's
    eigenvalues as a further coordinate, so that the parameters' spreads allow for it.
    """

    is_pulled = True

    def __init__(
        self, family: ModelFamily, setting: Setting, law: FactorLaw | None, centre: Values
    ) -> None:
        axes = dict(family.axes.each)
        if setting.is_fine and setting.held.mesh_error is None and family.has_modes:
            limits = (-LARGEST_DRIFT, LARGEST_DRIFT)
            axes[_DRIFT] = Axis(Parameter(0), 1.0, limits, limits, DRIFT_SPREAD)
        super().__init__(Axes(axes), family.executor)
        self._family = family
        self.setting = setting
        self._law = law
        self._centre = centre
        self._shared = None
        if law is not None:
            model = setting.model(family.problem(centre), for_other_orders=True)
            self._shared = model.for_variants()
            self.is_cheap = model.varies_cheaply

    @property
    def depends_on_centre(self) -> bool:
        """Whether the modes were adapted to the model at the centre, and may suit no other."""
        return self._shared is not None and self._shared.is_adapted

    def _model(self, u: Floats) -> LinearModel:
        values = self.axes.values(u)
        drift = values.pop(_DRIFT, 0.0)
        if self._shared is None or self._law is None:
            model = self.setting.model(self._family.problem(values), for_other_orders=False)
            return model.varied(replace(model.variant, drift=drift)) if drift else model
        variant = self._shared.variant
        memory = self._family.built(values).memory
        responses = self._shared.problem.responses(variant.responses.times, memory)
        factor = self._law.factor(values, self._centre)
        return self._shared.varied(
            replace(variant, responses=responses, factor=factor, drift=drift)
        )

    def _fit(self, u: Floats, near: Nuisance | None, refit: Refit) -> Fit:
        layout = Hyperparameters(self._model(u), self.setting.held)
        starts = [] if near is None else [layout.with_noise(near.theta, near.levels)]
        if refit == "keep":
            return Fit(layout, starts[0], layout.value(starts[0]))
        if refit == "glance":
            return Fit.best(layout, [_with_ample_noise(layout)], _GLANCE)
        if refit == "afresh" or near is None:
            starts.append(_with_ample_noise(layout))
        return Fit.best(layout, starts, _PRECISIONS[self.setting.is_fine])

    def misfit(self, u: Floats, near: Any, refit: Refit) -> tuple[float, Nuisance]:
        fit = replace(self._fit(u, near, refit), tolerance=_TOLERANCES[self.setting.is_fine])
        cost = -fit.log_evidence if self._shared is None else fit.cost_in_any_unit
        return cost, Nuisance(fit.theta, fit.levels)

    def comparable_cost(self, point: Point) -> float:
        """Return a cost that compares with those of other objectives."""
        if self._shared is None:
            return point.cost
        return point.cost + self._fit(point.u, point.state, "keep").posterior.nodal_correction()

    def means(self, u: Floats, near: Point) -> dict[str, Floats]:
        """Return the posterior mean of each unknown at some coordinates."""
        fit = replace(self._fit(u, near.state, "near"), tolerance=_TOLERANCES[0])
        return fit.posterior.means
