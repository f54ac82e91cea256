"""Estimates the order of the equation: a calibration with that one parameter."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from fracinv.arrays import Floats, as_floats, frozen
from fracinv.discretization.base import Discretization
from fracinv.discretization.fields import Field
from fracinv.errors import FracinvError, collected_warnings, warn
from fracinv.forward.inputs import field_values
from fracinv.forward.model import ForwardModel, with_basis, with_order
from fracinv.inverse.calibration.family import FactorLaw, Family
from fracinv.inverse.calibration.known_fields import KnownFieldsLandscape
from fracinv.inverse.calibration.landscape import Landscape
from fracinv.inverse.calibration.least_squares import with_known_fields
from fracinv.inverse.calibration.outcome import Outcome
from fracinv.inverse.calibration.parameter import Parameter
from fracinv.inverse.calibration.search import descended
from fracinv.inverse.calibration.solver import without_fields
from fracinv.inverse.calibration.stages import Options, with_unknown_fields
from fracinv.inverse.calibration.unknown_fields import UnknownFieldsLandscape
from fracinv.inverse.gaussian.options import SolverOptions
from fracinv.inverse.gaussian.prior import Held
from fracinv.inverse.gaussian.solver import reconstruction_of
from fracinv.inverse.unknowns import DEFAULT_UNKNOWNS
from fracinv.io.html import html_table
from fracinv.measurements.data import SensorData, Snapshots, require_measurements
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
    warning if the data ask for another, and α would then move by more than its standard error.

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
        velocity = known.get("velocity", 0) if isinstance(known, Mapping) else 0
        if "velocity" in unknowns or field_values(space, first.memory, "velocity", velocity).any():
            low = max(low, min(_JUST_ABOVE_ONE, (1 + high) / 2))
        parameters = {"alpha": Parameter(guess, bounds=(low, high))}
        family = Family(_Models(first), data, parameters, unknowns, known)
        with family.last_expansion:
            outcome, rough = _searched(family)
        alpha = outcome.values["alpha"]
        parameters = {"alpha": Parameter(alpha, bounds=(low, high)), "factor": Parameter(1.0)}
        freed = Family(_Models(first), data, parameters, unknowns, known)
        warn([*_doubts(outcome), *_doubts_about_diffusivity(outcome, freed)])
    warn(doubts)
    gains = _gains(rough, lambda order: abs(order - alpha) > _NEAR_THE_PEAK)
    gains |= _gains(outcome.landscape, lambda _: True)
    orders = np.sort(list(gains))
    return OrderEstimate(
        alpha=alpha,
        std=outcome.deviations["alpha"],
        rivals=tuple(rival["alpha"] for rival in outcome.rivals),
        orders=frozen(orders),
        log_evidence=frozen(np.array([gains[order] for order in orders])),
        warnings=tuple(doubts),
    )


def _searched(family: Family) -> tuple[Outcome, Landscape]:
    """Return the outcome and the rough landscape, and warn of what a solve at that order would."""
    data = family.data
    options = Options(Held(), family.problem(family.guesses).stated)
    if not family.unknowns:
        outcome, rough, findings = with_known_fields(family, options)
        without_fields(outcome, findings)
        return outcome, rough
    if len(data.times) <= len(family.unknowns):
        raise FracinvError(
            f"Any order fits {len(data.times)} snapshots with {len(family.unknowns)} unknown "
            "fields; measure at more times than there are unknown fields, or give a field as known."
        )
    with collected_warnings():
        outcome, rough = with_unknown_fields(family, options, FactorLaw({"alpha": 0}))
    reconstruction_of(
        family.problem(outcome.values), SolverOptions(noise_model="white"), rivals=False
    )
    return outcome, rough


def _gains(landscape: Landscape, is_shown: Callable[[float], bool]) -> dict[float, float]:
    """Return the best log evidence that was found at each order, relative to the best of all."""
    points = sorted(landscape.tried, key=lambda point: point.cost, reverse=True)
    gains = {landscape.axes.values(p.u)["alpha"]: points[-1].cost - p.cost for p in points}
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


def _doubts_about_diffusivity(outcome: Outcome, freed: Family) -> list[str]:
    """Descend from the peak with a factor on the operator as a second parameter."""
    landscape: Landscape
    if isinstance(outcome.landscape, UnknownFieldsLandscape):
        setting = outcome.landscape.setting.with_learned_noise()
        law = FactorLaw({"alpha": 0, "factor": 1})
        landscape = UnknownFieldsLandscape(freed, None, setting, law, freed.guesses)
    else:
        assert isinstance(outcome.landscape, KnownFieldsLandscape)
        landscape = KnownFieldsLandscape(freed, None, outcome.landscape.noise)
    u = np.concatenate([[0, 0], outcome.peak.point.u[1:]])
    landscape = landscape.without_pull()
    start = landscape.point(u, None, "afresh")
    found = descended(landscape, start, rough=False).point
    values = freed.axes.values(found.u)
    has_moved = abs(values["alpha"] - outcome.values["alpha"]) > outcome.deviations["alpha"]
    if not has_moved or start.cost - found.cost < _SIGNIFICANT:
        return []
    absorbs = freed.problem(freed.guesses).system.absorption.any()
    return [
        f"The data ask for {values['factor']:.3g} times the diffusivity"
        f"{' and every other coefficient' * bool(absorbs)}, and alpha would then be "
        f"{values['alpha']:.4f}, beyond its stated spread; find them with calibrate."
    ]
