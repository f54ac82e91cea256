"""Estimates the order of the equation."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from fracinv.arrays import Floats, as_floats, frozen
from fracinv.discretization.base import Discretization
from fracinv.discretization.fields import Field
from fracinv.errors import FracinvError, warn
from fracinv.forward.model import ForwardModel, with_order
from fracinv.forward.responses import Profile
from fracinv.inverse.bayesian import DEFAULT_UNKNOWNS
from fracinv.inverse.gaussian.bias import with_learned_bias
from fracinv.inverse.gaussian.checks import doubts_about_fit
from fracinv.inverse.gaussian.evidence import Evidence, Fit, maximize
from fracinv.inverse.gaussian.modal import ModalEvidence, Summary
from fracinv.inverse.gaussian.posterior import Posterior
from fracinv.inverse.gaussian.prior import Fixed, Hyperparameters
from fracinv.inverse.gaussian.sensor_posterior import SensorEvidence, SensorModes, SensorPosterior
from fracinv.inverse.gaussian.snapshot_posterior import (
    FIT_TOLERANCE,
    SnapshotPosterior,
    pilot_modes,
    probe_count,
)
from fracinv.inverse.observation import Observation, check_data, checked_unknowns, still_unknown
from fracinv.measurements.data import SensorData, Snapshots
from fracinv.progress import report

# The spacing of the scan, and the precision of its fits.
_SPACING = 0.04
_ROUGH = 0.3
# A peak whose log evidence is within this of the best is a rival.
_RIVAL = 5.0
_SCAN_MODES = 80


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
        Every order that was tried, and its log evidence relative to the best.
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


class _Profile:
    """The cost of each order, with the hyperparameters fitted anew from those of a neighbour."""

    def __init__(self, evidence_at: Callable[[float], Evidence], unknowns: tuple[str, ...]) -> None:
        self._evidence_at = evidence_at
        self._unknowns = unknowns
        self.fits: dict[float, Fit] = {}

    def cost(self, alpha: float, precision: float = 0.01) -> float:
        """Return the cost of an order. A rough one leaves out the mesh's bias."""
        evidence = self._evidence_at(alpha)
        # A wrong order shows first as extra noise. Learning the noise widens the peaks.
        layout = Hyperparameters(evidence.units, self._unknowns, Fixed())
        nearest = sorted(self.fits, key=lambda other: abs(other - alpha))[:2]
        starts = (
            [min((self.fits[a] for a in nearest), key=lambda f: f.cost).theta] if nearest else []
        )
        fit = maximize(evidence, layout, starts or layout.starts(), precision)
        fit = with_learned_bias(fit) if precision < _ROUGH else fit
        self.fits[alpha] = min(fit, self.fits.get(alpha, fit), key=lambda f: f.cost)
        return self.fits[alpha].cost

    def windows(self, low: float, high: float) -> list[tuple[float, float]]:
        """Scan, and return the surroundings of the best few peaks."""
        grid = np.linspace(low, high, max(5, int((high - low) / _SPACING) + 2))
        costs = np.full(len(grid) + 2, np.inf)
        for index, alpha in enumerate(grid):
            report("scanning alpha", index, len(grid))
            costs[index + 1] = self.cost(float(alpha), _ROUGH)
        dips = np.flatnonzero((costs[1:-1] <= costs[:-2]) & (costs[1:-1] < costs[2:]))
        best = dips[np.argsort(costs[dips + 1])][:3]
        return [(grid[max(k - 1, 0)], grid[min(k + 1, len(grid) - 1)]) for k in best]

    def peaks(self, windows: list[tuple[float, float]]) -> list[float]:
        """Return the best order in each window, from the best of all down."""
        from scipy.optimize import minimize_scalar

        report("refining alpha")
        found = [minimize_scalar(self.cost, bounds=w, options={"xatol": 1e-4}) for w in windows]
        return [float(best.x) for best in sorted(found, key=lambda best: best.fun)]

    def deviation(self, alpha: float, low: float, high: float) -> float:
        """Return half the distance at which the log evidence has fallen by 2, on its wider side."""
        step = 2e-3
        base = self.fits[alpha].cost
        for _ in range(5):
            sides = [side for side in (alpha - step, alpha + step) if low <= side <= high]
            rise = min((self.cost(side) - base for side in sides), default=2.0)
            if 1 < rise < 4:
                return float(step / np.sqrt(2 * rise))
            step = min(step * np.sqrt(2 / max(rise, 0.05)), high - low)
        return float(step / 2)


def estimate_order(
    space: Discretization,
    data: Snapshots | SensorData,
    bounds: tuple[float, float] = (0.1, 1.95),
    unknowns: Sequence[str] = DEFAULT_UNKNOWNS,
    known: Mapping[str, Field] | None = None,
    source_profile: Profile | None = None,
) -> OrderEstimate:
    """Estimate α by the marginal likelihood of `BayesianSolver`.

    Parameters
    ----------
    space : Discretization
        The space, its operator and its boundary conditions.
    data : Snapshots or SensorData
        With more times than there are unknown fields.
    bounds : pair of floats
        Where to look. With a velocity, only orders above 1 are tried.
    unknowns, known
        As in `BayesianSolver`.
    source_profile : callable, optional
        As in `ForwardModel`.
    """
    given = {} if known is None else known
    limits = as_floats(bounds, "bounds")
    if limits.shape != (2,) or not 0 < limits[0] < limits[1] <= 2:
        raise FracinvError(f"bounds must be (low, high) with 0 < low < high <= 2, not {bounds}.")
    low, high = map(float, limits)
    names = still_unknown(
        checked_unknowns(unknowns, high), given, by_default=unknowns is DEFAULT_UNKNOWNS
    )
    if "velocity" in names or np.any(np.asarray(given.get("velocity", 0))):
        low = max(low, min(1.001, (1 + high) / 2))
    first = ForwardModel(space, float(np.clip(1.5, low, high)), source_profile=source_profile)
    check_data(data, space)
    if len(data.times) <= len(names):
        raise FracinvError(
            f"Any order fits {len(data.times)} snapshots with {len(names)} unknown fields; measure "
            "at more times than there are unknown fields, or give a field as known."
        )

    if isinstance(data, Snapshots):
        profile, peaks, posterior = _from_snapshots(first, data, names, given, low, high)
    else:
        profile, peaks, posterior = _from_sensors(first, data, names, given, low, high)

    alpha = peaks[0]
    best = profile.fits[peaks[0]].cost
    std = profile.deviation(alpha, low, high)
    rivals = tuple(
        other
        for other in peaks[1:]
        if profile.fits[other].cost < best + _RIVAL and abs(other - alpha) > 3 * std
    )
    doubts = [*posterior.warnings, *doubts_about_fit(posterior, data, space)]
    if rivals:
        doubts.append(
            f"alpha = {alpha:.3f} has a rival peak at {rivals[0]:.3f} that fits nearly as well; "
            "narrow the bounds, or measure at another time."
        )
    if min(alpha - low, high - alpha) < max(std, 5e-4):
        doubts.append(f"alpha = {alpha:.3f} lies at the edge of the bounds; widen them.")
    if std > 0.05:
        doubts.append(f"The data barely determine alpha (+/- {std:.2g}); measure at earlier times.")
    warn(doubts)
    orders = np.sort(list(profile.fits))
    gains = np.array([best - profile.fits[order].cost for order in orders])
    return OrderEstimate(
        alpha=alpha,
        std=std,
        rivals=rivals,
        orders=frozen(orders),
        log_evidence=frozen(gains),
        warnings=tuple(doubts),
    )


def _from_snapshots(
    model: ForwardModel,
    data: Snapshots,
    unknowns: tuple[str, ...],
    known: Mapping[str, Field],
    low: float,
    high: float,
) -> tuple[_Profile, list[float], Posterior]:
    """Scan on the modes that suit a guess, and again if the order found needs more of them."""
    guess = model.alpha
    observation = Observation(model, data, unknowns, known, probes=probe_count(model.space))
    modes = pilot_modes(observation, 1e-5)

    def evidence_at(summary: Summary, alpha: float) -> ModalEvidence:
        return ModalEvidence(observation, summary, observation.kernels_at(alpha))

    while True:
        summary = ModalEvidence.of(observation, modes, max(guess, min(high, 1.7))).summary
        profile = _Profile(partial(evidence_at, summary), unknowns)
        peaks = profile.peaks(profile.windows(low, high))
        size = len(modes.eigenvalues)
        guess = peaks[0]
        found = observation.under(with_order(model, guess))
        modes = pilot_modes(found, 1e-5)
        if len(modes.eigenvalues) <= 1.2 * size:
            return (
                profile,
                peaks,
                SnapshotPosterior(found, Fixed(noise=data.noise), tolerance=FIT_TOLERANCE),
            )


def _from_sensors(
    model: ForwardModel,
    data: SensorData,
    unknowns: tuple[str, ...],
    known: Mapping[str, Field],
    low: float,
    high: float,
) -> tuple[_Profile, list[float], Posterior]:
    """Scan on a few modes, and refine on all of them the peaks that still have a chance."""

    def evidence_at(modes: SensorModes, alpha: float) -> SensorEvidence:
        return SensorEvidence(with_order(model, alpha), data, modes, unknowns, known, data.noise)

    modes = SensorModes(model, data, None)
    rough = _Profile(partial(evidence_at, SensorModes(model, data, _SCAN_MODES)), unknowns)
    peaks = rough.peaks(rough.windows(low, high))
    peaks = [
        alpha for alpha in peaks if rough.fits[alpha].cost < rough.fits[peaks[0]].cost + 6 * _RIVAL
    ]
    profile = _Profile(partial(evidence_at, modes), unknowns)
    peaks = profile.peaks([(max(low, a - _SPACING), min(high, a + _SPACING)) for a in peaks])
    evidence = evidence_at(modes, peaks[0])
    fixed = Fixed(noise=evidence.stated_noise)
    return profile, peaks, SensorPosterior(model, modes, evidence, unknowns, fixed, insist=False)
