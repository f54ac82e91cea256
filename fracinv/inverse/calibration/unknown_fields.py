"""With unknown fields, the cost of some parameters is that of the best prior and noise there."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from fracinv.arrays import Floats
from fracinv.forward.memory import with_orders
from fracinv.inverse.calibration.family import FactorLaw, Family, Values
from fracinv.inverse.calibration.landscape import Landscape, Point, Refit
from fracinv.inverse.calibration.parameter import Axes, Axis, Parameter
from fracinv.inverse.gaussian.algorithms import (
    comparable_cost,
    cost_in_any_unit,
    evidence_of,
    posterior_of,
)
from fracinv.inverse.gaussian.evidence import Evidence
from fracinv.inverse.gaussian.hyperparameters import Hyperparameters
from fracinv.inverse.gaussian.modal_evidence import ModalEvidence
from fracinv.inverse.gaussian.prior import Held
from fracinv.inverse.gaussian.search import Fit, cost_of, maximize
from fracinv.inverse.gaussian.variants import DRIFT_SPREAD, LARGEST_DRIFT
from fracinv.inverse.problem import InverseProblem
from fracinv.inverse.time_basis import FEW_TIMES, TimeBasis
from fracinv.measurements.noise import Noise

# The last coordinate of a fine landscape, which is no parameter of the user's.
_DRIFT = " drift"
# A rough landscape keeps few times, but enough for this many readings, and sensors get only so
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
    """Hyperparameters in a form that suits the evidence of other parameters too."""

    theta: Floats
    levels: Floats


@dataclass(frozen=True)
class Setting:
    """What the solver's options hold, and the noise. A rough setting sees less of the data."""

    held: Held
    noise: Noise | None
    n_modes: int | None

    @property
    def is_fine(self) -> bool:
        return self.noise is not None

    def with_learned_noise(self) -> "Setting":
        return replace(self, held=replace(self.held, noise=None))

    def evidence(self, problem: InverseProblem, *, for_other_orders: bool) -> Evidence:
        tolerance = _PILOT_TOLERANCE if for_other_orders else _TOLERANCES[self.is_fine]
        if self.noise is None:
            return _rough_evidence(_thinned(problem), tolerance)
        offsets = np.linspace(-ORDER_REACH, ORDER_REACH, _ORDERS) if for_other_orders else [0]
        orders = np.clip(problem.model.alpha + np.array(offsets), problem.model.alpha / 2, 2)
        basis = TimeBasis.of(problem, with_orders(problem.model.memory, orders))
        return evidence_of(
            problem, self.noise, basis=basis, tolerance=tolerance, n_modes=self.n_modes
        )


def _rough_evidence(problem: InverseProblem, tolerance: float) -> Evidence:
    """All times share a level of noise, or each could take the blame for a wrong model alone."""
    noise = problem.noise_model(problem.stated)
    basis = TimeBasis(problem.data.times)
    evidence = evidence_of(
        problem, noise, basis=basis, tolerance=tolerance, n_modes=_ROUGH_MODES, grow=False
    )
    if noise.is_shared:
        return evidence
    guesses = evidence.guesses
    pattern = np.maximum(guesses.noise, guesses.least_noise)
    if problem.stated is not None:
        pattern = problem.stated if problem.stated.ndim == 1 else np.ones(len(pattern))
    return evidence.with_noise(noise.with_one_level(pattern))


def _thinned(problem: InverseProblem) -> InverseProblem:
    """Keep a few of many times, more of the early ones, which tell most about the order."""
    rows = np.flatnonzero(problem.counts)
    count = max(FEW_TIMES, int(_ROUGH_READINGS / problem.counts[rows].mean()))
    if len(rows) > count:
        spread = np.linspace(0, 1, count) ** 2 * (len(rows) - count)
        rows = rows[np.arange(count) + spread.round().astype(int)]
    return problem.at_times(rows)


def _with_ample_noise(evidence: Evidence, layout: Hyperparameters) -> Floats:
    """Raise the first guess's noise to its misfit, from which a descent would else shoot off."""
    levels = layout.noise(layout.start)
    slopes = evidence.misfit(layout.deviations(layout.start, evidence.eigenvalues), levels).by_noise
    excess = (1 - slopes / layout.guesses.counts).clip(1)
    return layout.with_noise(layout.start, levels * np.sqrt(excess))


class UnknownFieldsLandscape(Landscape):
    """Under a `FactorLaw`, every point is a variant of one evidence, made at the `centre`.

    Otherwise each point has a problem of its own. A fine landscape has the drift of the mesh's
    eigenvalues as a further coordinate, so that the parameters' spreads allow for it.
    """

    is_pulled = True

    def __init__(
        self, family: Family, executor: Any, setting: Setting, law: FactorLaw | None, centre: Values
    ) -> None:
        axes = dict(family.axes.each)
        if setting.is_fine and setting.held.mesh_error is None:
            limits = (-LARGEST_DRIFT, LARGEST_DRIFT)
            axes[_DRIFT] = Axis(Parameter(0), 1.0, limits, limits, DRIFT_SPREAD)
        super().__init__(Axes(axes), executor)
        self._family = family
        self.setting = setting
        self._law = law
        self._centre = centre
        self._shared = None
        if law is not None:
            self._shared = setting.evidence(family.problem(centre), for_other_orders=True)
        if isinstance(self._shared, ModalEvidence):
            self._shared = self._shared.pooled()
        self.is_cheap = isinstance(self._shared, ModalEvidence)

    @property
    def depends_on_centre(self) -> bool:
        """Whether the modes were adapted to the model at the centre, and may suit no other."""
        evidence = self._shared
        return isinstance(evidence, ModalEvidence) and not evidence.summary.exact.all()

    def _evidence(self, u: Floats) -> Evidence:
        values = self.axes.values(u)
        drift = values.pop(_DRIFT, 0.0)
        if self._shared is None or self._law is None:
            evidence = self.setting.evidence(self._family.problem(values), for_other_orders=False)
            return evidence.varied(replace(evidence.variant, drift=drift)) if drift else evidence
        variant = self._shared.variant
        memory = self._family.built(values).memory
        responses = self._shared.problem.responses(variant.responses.times, memory)
        factor = self._law.factor(values, self._centre)
        return self._shared.varied(
            replace(variant, responses=responses, factor=factor, drift=drift)
        )

    def _fit(self, u: Floats, near: Nuisance | None, refit: Refit) -> Fit:
        evidence = self._evidence(u)
        held = self.setting.held
        layout = Hyperparameters(evidence.problem, evidence.guesses, held)
        starts = [] if near is None else [layout.with_noise(near.theta, near.levels)]
        if refit == "keep":
            return Fit(evidence, layout, starts[0], cost_of(evidence, layout, starts[0])[0], True)
        if refit == "glance":
            return maximize(evidence, held, [_with_ample_noise(evidence, layout)], _GLANCE)
        if refit == "afresh" or near is None:
            starts.append(_with_ample_noise(evidence, layout))
        return maximize(evidence, held, starts, _PRECISIONS[self.setting.is_fine])

    def misfit(self, u: Floats, near: Any, refit: Refit) -> tuple[float, Nuisance]:
        fit = self._fit(u, near, refit)
        tolerance = _TOLERANCES[self.setting.is_fine]
        cost = comparable_cost(fit, tolerance) if self._shared is None else cost_in_any_unit(fit)
        return cost, Nuisance(fit.theta, fit.levels)

    def comparable_cost(self, point: Point) -> float:
        """Return a cost that compares with those of other landscapes."""
        if self._shared is None:
            return point.cost
        fit = self._fit(point.u, point.state, "keep")
        return point.cost + comparable_cost(fit) - cost_in_any_unit(fit)

    def means(self, u: Floats, near: Point) -> dict[str, Floats]:
        """Return the posterior mean of each unknown at some coordinates."""
        fit = self._fit(u, near.state, "near")
        estimate = posterior_of(fit, _TOLERANCES[0]).estimate
        return fit.evidence.problem.fields_of(estimate.means) | dict(estimate.histories)
