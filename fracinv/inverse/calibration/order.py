"""Estimates the order of the equation: a calibration with that one parameter."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from fracinv.arrays import Floats, as_floats, frozen
from fracinv.discretization.base import Discretization
from fracinv.discretization.fields import Field
from fracinv.errors import FracinvError, collected_warnings, warn
from fracinv.forward.inputs import field_values
from fracinv.forward.model import ForwardModel, with_basis, with_order
from fracinv.inverse.calibration.family import FactorLaw, ModelFamily
from fracinv.inverse.calibration.least_squares import LeastSquares
from fracinv.inverse.calibration.objective import Objective
from fracinv.inverse.calibration.outcome import Outcome
from fracinv.inverse.calibration.parameter import Parameter
from fracinv.inverse.calibration.search import descended
from fracinv.inverse.calibration.solver import attributes_at, searched
from fracinv.inverse.calibration.unknown_fields import MarginalLikelihood
from fracinv.inverse.request import DEFAULT_UNKNOWNS
from fracinv.io.html import html_table
from fracinv.measurements.data import SensorData, Snapshots, require_measurements
from fracinv.results.names import COEFFICIENTS
from fracinv.series import Profile
from fracinv.spectral.protocol import Basis
from fracinv.spectral.rescaled import RescaledBasis, Scaling

# The search's first modes suit this order, whose oscillations need many.
_FIRST_ORDER = 1.6
# The least order with a velocity.
_JUST_ABOVE_ONE = 1.001
# From this standard error on, the order is barely determined.
_VAGUE = 0.05
# The gain in log evidence from which a free diffusivity differs from the given one: 3.3 deviations.
_SIGNIFICANT = 5.5
# A move of the order by less than this share of its standard error does not matter.
_SLIGHT = 0.5
# Points of the rough search are shown only this far from the peak, or further.
_NEAR_THE_PEAK = 0.04


@dataclass(frozen=True, kw_only=True, eq=False)
class OrderEstimate:
    """The result of `estimate_order`.

    Attributes
    ----------
    alpha, std : float
        The most probable order, and its standard error.
    rivals : tuple of float
        Other orders that explain the data nearly as well.
    orders, log_evidence : ndarray
        The orders that were tried, and their log evidence relative to the best. Away from the peak
        it comes from a rough search.
    warnings : tuple of str
        Every doubt about this result.
    """

    alpha: float
    std: float
    rivals: tuple[float, ...]
    orders: Floats
    log_evidence: Floats
    warnings: tuple[str, ...]

    def __str__(self) -> str:
        lines = [f"alpha = {self.alpha:.4f} +/- {self.std:.2g}"]
        return "\n".join(lines + [f"  warning: {message}" for message in self.warnings])

    def _repr_html_(self) -> str:
        rows = [("alpha", f"{self.alpha:.4f} +/- {self.std:.2g}")]
        rows += [("rival", f"{order:.4f}") for order in self.rivals]
        return html_table("Estimated order", rows + [("warning", text) for text in self.warnings])


@dataclass(frozen=True)
class _Models:
    """Models of any order, and with any factor on the operator, that share one basis."""

    first: ForwardModel

    def __call__(self, alpha: float, factor: float = 1.0) -> ForwardModel:
        model = with_order(self.first, alpha)
        if factor == 1:
            return model
        return with_basis(model, RescaledBasis(model.space, model.basis, Scaling(factor)))


def estimate_order(
    space: Discretization,
    data: Snapshots | SensorData,
    bounds: tuple[float, float] = (0.1, 1.95),
    unknowns: Sequence[str] = DEFAULT_UNKNOWNS,
    known: Mapping[str, Field] | None = None,
    source_profile: Profile | None = None,
    *,
    basis: Basis | None = None,
) -> OrderEstimate:
    """Estimate α, as `calibrate` would with the coefficients held at those of the space.

    The diffusivity has the unit length²/timeᵅ, so a wrong one gives a wrong order. There is a
    warning if the data ask for another, and α would then move noticeably.

    Parameters
    ----------
    space : Discretization
        The space, its operator and its boundary conditions.
    data : Snapshots or SensorData
        With more times than there are unknown fields.
    bounds : pair of floats
        Where to look. With a velocity, only orders above 1 are tried.
    unknowns, known
        As in `calibrate`, so every field may be known.
    source_profile, basis
        As in `ForwardModel`.
    """
    known = {} if known is None else known
    limits = as_floats(bounds, "bounds")
    if limits.shape != (2,) or not 0 < limits[0] < limits[1] <= 2:
        raise FracinvError(f"bounds must be (low, high) with 0 < low < high <= 2, not {bounds}.")
    require_measurements(data)
    low, high = map(float, limits)
    with collected_warnings() as doubts:
        guess = float(np.clip(_FIRST_ORDER, low, high))
        first = ForwardModel(space, guess, basis, source_profile=source_profile)
        if not first.has_modes:
            raise FracinvError(
                "With a flow or a reservoir the order is tied to the other coefficients; find "
                "them together with calibrate, or the order alone as its one Parameter."
            )
        velocity = known.get("velocity", 0) if isinstance(known, Mapping) else 0
        if "velocity" in unknowns or field_values(space, first.memory, "velocity", velocity).any():
            low = max(low, min(_JUST_ABOVE_ONE, (1 + high) / 2))
        parameters = {"alpha": Parameter(guess, bounds=(low, high))}
        family = ModelFamily(_Models(first), data, parameters, unknowns, known, {})
        if set(family.unknowns) & set(COEFFICIENTS):
            raise FracinvError("Beside an unknown coefficient, find the order with calibrate.")
        if len(data.times) <= len(family.unknowns):
            raise FracinvError(
                f"Any order fits {len(data.times)} snapshots with {len(family.unknowns)} unknown "
                "fields; measure at more times than that, or give a field as known."
            )
        with family.last_expansion:
            found = searched(family, FactorLaw({"alpha": 0}))
            attributes_at(found)
        outcome = found.outcome
        alpha = outcome.values["alpha"]
        parameters = {"alpha": Parameter(alpha, bounds=(low, high)), "factor": Parameter(1.0)}
        freed = ModelFamily(_Models(first), found.family.data, parameters, unknowns, known, {})
        warn([*_doubts(outcome), *_doubts_about_diffusivity(outcome, freed)])
    warn(doubts)
    gains = _gains(found.rough, lambda order: abs(order - alpha) > _NEAR_THE_PEAK)
    gains |= _gains(outcome.objective, lambda _: True)
    orders = np.sort(list(gains))
    return OrderEstimate(
        alpha=alpha,
        std=outcome.deviations["alpha"],
        rivals=tuple(rival["alpha"] for rival in outcome.rivals),
        orders=frozen(orders),
        log_evidence=frozen(np.array([gains[order] for order in orders])),
        warnings=tuple(doubts),
    )


def _gains(objective: Objective, is_shown: Callable[[float], bool]) -> dict[float, float]:
    """Return the best log evidence that was found at each order, relative to the best of all."""
    points = sorted(objective.tried, key=lambda point: point.cost, reverse=True)
    gains = {objective.axes.values(p.u)["alpha"]: points[-1].cost - p.cost for p in points}
    return {order: gain for order, gain in gains.items() if is_shown(order)}


def _doubts(outcome: Outcome) -> list[str]:
    alpha = outcome.values["alpha"]
    std = outcome.deviations["alpha"]
    doubts = [] if outcome.peak.arrived else outcome.doubts()[:1]
    for rival in outcome.rivals[:1]:
        doubts.append(
            f"alpha = {alpha:.3f} has a rival peak at {rival['alpha']:.3f} that fits nearly as "
            "well; narrow the bounds, or measure at another time."
        )
    # No order lies beyond 2, and none with a velocity below 1.
    is_natural = np.isclose(alpha, [2, _JUST_ABOVE_ONE], atol=5e-4).any()
    if std > _VAGUE:
        doubts.append(f"The data barely determine alpha (+/- {std:.2g}); measure at earlier times.")
    elif outcome.on_bounds and not is_natural:
        doubts.append(f"alpha = {alpha:.3f} lies at the edge of the bounds; widen them.")
    return doubts


def _doubts_about_diffusivity(outcome: Outcome, freed: ModelFamily) -> list[str]:
    """Descend from the peak with a factor on the operator as a second parameter."""
    objective: Objective
    if isinstance(outcome.objective, MarginalLikelihood):
        setting = outcome.objective.setting
        setting = replace(setting, held=replace(setting.held, noise=None))
        law = FactorLaw({"alpha": 0, "factor": 1})
        objective = MarginalLikelihood(freed, setting, law, freed.guesses)
    else:
        assert isinstance(outcome.objective, LeastSquares)
        objective = LeastSquares(freed, outcome.objective.noise)
    u = np.concatenate([[0, 0], outcome.peak.point.u[1:]])
    objective = objective.without_pull()
    start = objective.point(u, None, "afresh")
    found = descended(objective, start, rough=False).point
    values = freed.axes.values(found.u)
    move = abs(values["alpha"] - outcome.values["alpha"])
    if move < _SLIGHT * outcome.deviations["alpha"] or start.cost - found.cost < _SIGNIFICANT:
        return []
    absorbs = freed.problem(freed.guesses).system.absorption.any()
    return [
        f"The data ask for {values['factor']:.3g} times the diffusivity"
        f"{' and every other coefficient' * bool(absorbs)}, and alpha would then be "
        f"{values['alpha']:.4f}, so find them with calibrate."
    ]
