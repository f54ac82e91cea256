"""Estimates the order of the equation."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from fracinv.arrays import Floats, as_floats, frozen
from fracinv.discretization.base import Discretization
from fracinv.discretization.fields import Field
from fracinv.errors import FracinvError, collected_warnings, warn
from fracinv.forward.memory import as_memory
from fracinv.forward.model import ForwardModel, with_order
from fracinv.forward.profiles import Profile
from fracinv.inverse.calibration import ROUGH, ScalarSearch, with_learned_drift
from fracinv.inverse.diagnostics import doubts_about
from fracinv.inverse.gaussian.evidence import Evidence
from fracinv.inverse.gaussian.inference import evidence_of, infer, with_learned_pattern
from fracinv.inverse.gaussian.modal_evidence import FIT_TOLERANCE
from fracinv.inverse.gaussian.prior import Held
from fracinv.inverse.gaussian.search import maximize
from fracinv.inverse.problem import InverseProblem
from fracinv.inverse.time_basis import FEW_TIMES, TimeBasis
from fracinv.inverse.unknowns import DEFAULT_UNKNOWNS, checked_unknowns, still_unknown
from fracinv.inverse.variant import Variant
from fracinv.measurements.data import SensorData, Snapshots
from fracinv.measurements.noise import WhiteNoise
from fracinv.progress import report

# The spacing of the scan, the number of its peaks that are refined, and how finely.
_SPACING = 0.04
_MOST_PEAKS = 8
_ROUGH_TOLERANCE = 1e-3
_TOLERANCE = 1e-4
# A peak this near the end of its window may lie beyond it.
_AT_AN_END = 5 * _TOLERANCE
# The scan's modes suit this order, whose oscillations need many. Sensors get only the lowest few.
_SCAN_ORDER = 1.7
_SCAN_MODES = 80
# The scan keeps few times, but enough for this many readings.
_SCAN_READINGS = 300
# The modes must serve orders for which they were not made, and so are resolved this well.
_MODE_TOLERANCE = 1e-5
# A peak whose log evidence is within this of the best is a rival. After the scan, one within the
# second figure still has a chance.
_RIVAL = 5.0
_CHANCE = 30.0
# A window that turns out to hold its peak at an end is moved, at most this often.
_MOST_MOVES = 6
# A first guess at the standard error, and the one from which alpha is barely determined.
_USUAL_DEVIATION = 2e-3
_VAGUE = 0.05
# The least order with a velocity.
_JUST_ABOVE_ONE = 1.001

Bounds = tuple[float, float]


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
        Every order that was tried, and its log evidence relative to the best. Away from the peaks
        it comes from a rough scan.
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
    known = {} if known is None else known
    limits = as_floats(bounds, "bounds")
    if limits.shape != (2,) or not 0 < limits[0] < limits[1] <= 2:
        raise FracinvError(f"bounds must be (low, high) with 0 < low < high <= 2, not {bounds}.")
    low, high = map(float, limits)
    names = still_unknown(checked_unknowns(unknowns, as_memory(high)), known)
    with collected_warnings() as doubts:
        model = ForwardModel(space, float(np.clip(1.5, low, high)), source_profile=source_profile)
        problem = InverseProblem(model, data, names, known)
        if len(data.times) == len(names):
            raise FracinvError(
                f"Any order fits {len(data.times)} snapshots with {len(names)} unknown fields; "
                "measure at more times than there are unknown fields, or give a field as known."
            )
        if "velocity" in (*names, *problem.inputs):
            low = max(low, min(_JUST_ABOVE_ONE, (1 + high) / 2))
        estimate = _estimate(problem, (low, high))
    messages = tuple(dict.fromkeys([*doubts, *estimate.warnings]))
    warn(messages)
    return replace(estimate, warnings=messages)


def _estimate(problem: InverseProblem, bounds: Bounds) -> OrderEstimate:
    """Scan roughly, refine on all the data the peaks that have a chance, and check the best."""
    scan, candidates = _scan(problem, bounds)
    search, peaks, settled = _refine(problem, candidates, bounds)
    alpha = peaks[0]
    std = search.deviation(alpha, bounds, _USUAL_DEVIATION)
    best = search.costs[alpha]
    rivals = tuple(
        other
        for other in peaks[1:]
        if search.costs[other] < best + _RIVAL and abs(other - alpha) > 3 * std
    )
    found = _at_order(problem, alpha)
    evidence = evidence_of(found, found.noise_model(found.data.noise))
    inference = infer(evidence, Held(), found.data.noise, tolerance=FIT_TOLERANCE)
    inference = replace(inference, settled=inference.settled and settled)
    doubts = [*inference.posterior.estimate.warnings, *doubts_about(inference, rivals=False)]
    doubts += _doubts_about_peak(alpha, std, rivals, bounds)

    # The scan's values are on a scale of their own, and are made to stay below the refined peak.
    gains = {order: min(scan.costs.values()) - cost for order, cost in scan.costs.items()}
    gains = {order: gain for order, gain in gains.items() if abs(order - alpha) > _SPACING}
    gains |= {order: best - cost for order, cost in search.costs.items()}
    orders = np.sort(list(gains))
    return OrderEstimate(
        alpha=alpha,
        std=std,
        rivals=rivals,
        orders=frozen(orders),
        log_evidence=frozen(np.array([gains[order] for order in orders])),
        warnings=tuple(doubts),
    )


def _doubts_about_peak(
    alpha: float, std: float, rivals: tuple[float, ...], bounds: Bounds
) -> list[str]:
    doubts = []
    if rivals:
        doubts.append(
            f"alpha = {alpha:.3f} has a rival peak at {rivals[0]:.3f} that fits nearly as well; "
            "narrow the bounds, or measure at another time."
        )
    nearest = min(bounds, key=lambda bound: abs(bound - alpha))
    # No order lies beyond 2, and none with a velocity below 1.
    at_the_edge = abs(nearest - alpha) < _AT_AN_END and nearest not in (2, _JUST_ABOVE_ONE)
    if at_the_edge and std <= _VAGUE:
        doubts.append(f"alpha = {alpha:.3f} lies at the edge of the bounds; widen them.")
    if std > _VAGUE:
        doubts.append(f"The data barely determine alpha (+/- {std:.2g}); measure at earlier times.")
    return doubts


def _at_order(problem: InverseProblem, alpha: float) -> InverseProblem:
    return problem.with_model(with_order(problem.model, alpha))


def _search_along_order(evidence: Evidence, *, drifting: bool) -> ScalarSearch:
    """A wrong order shows first as extra noise, so the noise is learned, which widens the peaks."""
    problem = evidence.problem
    times = evidence.variant.responses.times

    def of_order(alpha: float) -> Variant:
        return Variant(problem.responses(times, as_memory(alpha)), problem.system)

    return ScalarSearch(evidence, Held(), of_order, drifting=drifting)


def _thinned(problem: InverseProblem) -> InverseProblem:
    """Keep a few of many times, more of the early ones, which tell most about the order."""
    rows = np.flatnonzero(problem.counts)
    count = max(FEW_TIMES, int(_SCAN_READINGS / problem.counts[rows].mean()))
    if len(rows) > count:
        spread = np.linspace(0, 1, count) ** 2 * (len(rows) - count)
        rows = rows[np.arange(count) + spread.round().astype(int)]
    return problem.at_times(rows)


def _scan(problem: InverseProblem, bounds: Bounds) -> tuple[ScalarSearch, list[float]]:
    """Return a scan of the bounds, and its peaks that have a chance, from the best down."""
    low, high = bounds
    rough = _at_order(_thinned(problem), float(np.clip(_SCAN_ORDER, low, high)))
    evidence = evidence_of(
        rough,
        rough.noise_model(rough.data.noise),
        basis=TimeBasis(rough.data.times),
        tolerance=_MODE_TOLERANCE,
        n_modes=_SCAN_MODES,
        grow=False,
    )
    scan = _search_along_order(evidence, drifting=False)
    grid = np.linspace(low, high, max(5, int((high - low) / _SPACING) + 2))
    for done, alpha in enumerate(grid):
        report("scanning alpha", done, len(grid))
        scan.cost(float(alpha), ROUGH, afresh=True)
    costs = {}
    for dip in scan.dips(grid)[:_MOST_PEAKS]:
        window = grid[max(dip - 1, 0)], grid[min(dip + 1, len(grid) - 1)]
        peak = scan.peak(window, _ROUGH_TOLERANCE)
        costs[peak] = with_learned_drift(scan.fits[peak])[1]
    peaks = sorted(costs, key=costs.__getitem__)
    return scan, [peak for peak in peaks if costs[peak] < costs[peaks[0]] + _CHANCE]


def _noise_at(problem: InverseProblem) -> WhiteNoise:
    """Return the noise model, with the pattern over time that the residuals show."""
    noise = problem.noise_model(problem.data.noise)
    if not noise.is_shared:
        return noise
    fit = maximize(evidence_of(problem, noise), Held())
    return with_learned_pattern(fit)[0].evidence.noise


def _refine(
    problem: InverseProblem, peaks: list[float], bounds: Bounds
) -> tuple[ScalarSearch, list[float], bool]:
    """Return a search on all the data, its peaks from the best down, and whether it ended."""
    report("refining alpha")
    low, high = bounds
    noise = _noise_at(_at_order(problem, peaks[0]))
    for move in range(_MOST_MOVES):
        reach = _SPACING * 2**move
        windows = [(max(low, peak - reach), min(high, peak + reach)) for peak in peaks]
        orders = np.concatenate([np.linspace(*window, 5 + 2 * move) for window in windows])
        basis = TimeBasis.of(problem, [as_memory(order) for order in orders])
        highest = _at_order(problem, max(peaks))
        evidence = evidence_of(highest, noise, basis=basis, tolerance=_MODE_TOLERANCE)
        search = _search_along_order(evidence, drifting=True)
        peaks = [search.peak(window, _TOLERANCE) for window in windows]
        peaks.sort(key=search.costs.__getitem__)
        ends = np.setdiff1d(windows, bounds)
        if not (np.abs(ends - peaks[0]) < _AT_AN_END).any():
            return search, peaks, True
    return search, peaks, False
