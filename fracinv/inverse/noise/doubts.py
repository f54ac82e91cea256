"""Doubts about the noise and the residuals, for a fit of any kind.

Each statistical test raises a false alarm for a right model with a chance of at most
`FALSE_ALARMS`.
"""

from typing import Any

import numpy as np
from scipy.special import chdtrc, ndtr

from fracinv.arrays import Floats
from fracinv.inverse.linear.fit import Fit
from fracinv.inverse.noise.outliers import FALSE_ALARMS, NOISE_TOLERANCE, outliers_of, threshold
from fracinv.inverse.unknowns.mesh_error import MESH_ERROR_MEDIAN, MESH_ERROR_SPREAD
from fracinv.measurements.correlation import InSpace, InTime, Offsets
from fracinv.measurements.whitening import Whitening

SUSPECTS = (
    "check alpha, the coefficients, the boundary conditions and the times, or refine the mesh"
)
_NOT_NOISE = f"The residual is not noise: it has a smooth part; {SUSPECTS}."
# The correlation of successive residuals that the mesh's error may leave.
_CORRELATION_TOLERANCE = 0.2
# Dirichlet values may be off by this share of the data, as on the chords of a curved boundary.
_BOUNDARY_TOLERANCE = 1e-3
# Readings with correlated noise are few in effect, so their size is known only to this factor.
_CORRELATED_TOLERANCE = 2.5
# Noise that is correlated over this share of the domain or of the record is rather a wrong model.
_LONG = 0.2
# So is noise that changes by this factor.
_FITFUL = 10.0
# A record counts as at least this many readings, since noise may well last over a few.
_SHORTEST_RECORD = 30
# The cosines in time that make up the slow part of a long record.
_SLOW_WAVES = 6
# The outliers that a message names.
_NAMED = 3
# Successive residuals are compared where the fit uses up less than this share of the readings.
_MOST_USED_UP = 0.5


def _scores(fit: Fit) -> Floats:
    """Return the ``(time, reading)`` residuals over the noise, NaN where they are rounding."""
    is_noisy = fit.typical_noise > fit.problem.rounding
    return np.where(is_noisy[:, None], fit.residuals / fit.deviations, np.nan)


def _place(fit: Fit, row: Any, column: Any) -> str:
    problem = fit.problem
    return f"{problem.observation.name(int(column))}, t = {problem.data.times[row]:g}"


def understated_noise(fit: Fit) -> str | None:
    """The likelihood ratio has refuted the stated noise, by more than it can be known."""
    problem = fit.problem
    if problem.stated is None or fit.refuting is None:
        return None
    is_per_time = problem.stated.ndim == 1
    given = problem.stated.reshape(len(problem.stated), -1)
    stated, shown, used = np.broadcast_arrays(given, fit.refuting, fit.deviations)
    if is_per_time and shown.shape[1] > 1:  # One figure stood for all of a time.
        shown = used = np.broadcast_to(fit.typical_noise[:, None], shown.shape)
    is_noisy = fit.typical_noise[:, None] * shown / used > problem.rounding
    larger = (shown > NOISE_TOLERANCE * stated) & is_noisy
    if not larger.any():
        return None
    ratios = np.where(larger, shown / (stated + shown / 1e6), 0)
    worst = np.unravel_index(ratios.argmax(), ratios.shape)
    place = f"t = {problem.data.times[worst[0]]:g}" if is_per_time else _place(fit, *worst)
    outcome = "the larger figure was used"
    if used[worst] < shown[worst] / NOISE_TOLERANCE:
        outcome = "noise= was kept, so the result may follow the noise"
    return (
        f"The misfit at {place} is {shown[worst]:.3g} per value, above the stated noise of "
        f"{stated[worst]:.3g}, and {outcome}. Unless the noise is understated, {SUSPECTS}."
    )


def set_aside(fit: Fit) -> str | None:
    aside = outliers_of(fit)
    if not aside.any():
        return None
    places = [_place(fit, *place) for place in np.argwhere(aside)[:_NAMED]]
    more = ", and more" if aside.sum() > _NAMED else ""
    return (
        f"Readings that are outliers were set aside, {aside.sum()} in all: {'; '.join(places)}"
        f"{more}. The result's outliers marks them. If they are right, pass noise_model='white'."
    )


def wild_residuals(fit: Fit) -> str | None:
    """Each score is normal; Bonferroni's bound covers the largest of them."""
    scores = np.abs(np.nan_to_num(_scores(fit)))
    wild = scores > threshold(fit.problem.counts.sum())
    if not wild.any():
        return None
    return (
        f"{wild.sum()} residuals are outliers, the worst {scores.max():.0f} times the noise at "
        f"{_place(fit, *np.unravel_index(scores.argmax(), scores.shape))}. Mend those values; if "
        f"they are right, {SUSPECTS}."
    )


def has_strained_mesh_error(fit: Fit) -> bool:
    """The learned mesh error lies in the upper tail of its log-normal prior."""
    score = np.log(fit.layout.mesh_error(fit.theta) / MESH_ERROR_MEDIAN) / MESH_ERROR_SPREAD
    return fit.held.mesh_error is None and bool(ndtr(-score) < FALSE_ALARMS)


def slow_part(fit: Fit) -> tuple[float, float]:
    """Return the power of each sensor's slowest residuals over that which the noise explains.

    It is 1 unless it is clearly more. Second comes the share of the variance in that excess. With
    the noise's precision Π, a cosine c in time has the standard normal score ``cᵀΠr / √(cᵀΠc)``.
    """
    problem = fit.problem
    present = problem.present
    is_long = present.sum(axis=0) >= _SHORTEST_RECORD
    correlation = fit.noise.correlation
    is_by_sensor = not isinstance(getattr(correlation, "beside", correlation), InSpace)
    if not (is_long.any() and is_by_sensor) or problem.has_whole_snapshots or fit.is_exact:
        return 1.0, 0.0
    whitening = Whitening(fit.noise, present)
    levels = fit.levels[fit.noise.groups, None]
    residuals = np.nan_to_num(fit.residuals) / levels
    places = (np.cumsum(present, axis=0) - 1 / 2) / present.sum(axis=0).clip(1)
    squares = []
    shares = []
    for wave in range(1, _SLOW_WAVES + 1):
        cosines = present * np.cos(np.pi * wave * places) / levels
        weights = (present * np.nan_to_num(whitening.precision(cosines)))[:, is_long]
        norms = (weights * cosines[:, is_long]).sum(axis=0)
        sizes = (weights * residuals[:, is_long]).sum(axis=0) / norms
        squares.append(sizes**2 * norms)
        shares.append(((sizes * cosines[:, is_long]) ** 2).sum() / (residuals**2).sum())
    if chdtrc(np.size(squares), np.sum(squares) / NOISE_TOLERANCE**2) > FALSE_ALARMS:
        return 1.0, 0.0
    return float(np.mean(squares)), float(np.sum(shares))


def smooth_residual(fit: Fit) -> str | None:
    slow = _NOT_NOISE if slow_part(fit)[1] > _CORRELATION_TOLERANCE else None
    if fit.independent is None:
        return _NOT_NOISE if _has_structure(fit) else slow
    doubt = _long_correlation(fit)
    # A weak correlation that the mesh's error explains is no fault of the model.
    if doubt and fit.noise.is_mostly_independent:
        white = fit.independent
        return doubt if _has_structure(white) or has_strained_mesh_error(white) else None
    return doubt or slow


def _has_structure(fit: Fit) -> bool:
    """Snapshots show how much the mesh may miss of them, and both tests tolerate that much."""
    tolerated = 0.0
    chances = []
    if not fit.is_exact and (spectrum := fit.posterior.spectrum_of_residual()):
        squares, freedom, of_mesh = spectrum
        tolerated = of_mesh * (fit.held.mesh_error != 0)
        # A fit that leaves less than one degree of freedom is judged as if it left one.
        each = chdtrc(freedom.clip(1), (squares - tolerated).clip(0) / NOISE_TOLERANCE**2)
        chances.append(len(each) * each.min())
    if fit.freedom.sum() >= (1 - _MOST_USED_UP) * fit.problem.counts.sum():
        chances.append(_serial_correlation_test(_scores(fit), tolerated))
    return bool(chances and len(chances) * min(chances) < FALSE_ALARMS)


def _serial_correlation_test(by_time: Floats, tolerated: float) -> float:
    """The mean product of n successive scores at one place is normal, with the variance 1/n."""
    scores = by_time.T
    present = ~np.isnan(scores)
    place = np.nonzero(present)[0]
    series = scores[present]
    products = (series[1:] * series[:-1])[place[1:] == place[:-1]]
    if not len(products):
        return 1.0
    correlation = (products.sum() - tolerated) / len(products)
    return float(ndtr((_CORRELATION_TOLERANCE - correlation) * np.sqrt(len(products))))


def _is_fitful(fit: Fit) -> bool:
    """Whether the noise changes wildly from time to time, and not as the signal does."""
    problem = fit.problem
    signal = problem.signal
    noise = fit.typical_noise[signal > 0]
    spreads = (each.max() / each.min() for each in (noise, noise / signal[signal > 0]))
    return bool(min(spreads) > _FITFUL)


def _long_correlation(fit: Fit) -> str | None:
    """Instruments err steadily and over short stretches, and models over long ones."""
    correlation = fit.noise.correlation
    if isinstance(correlation, Offsets):
        correlation = correlation.beside
    share = 0.0
    if isinstance(correlation, InSpace):
        share = correlation.length / correlation.extent
    elif isinstance(correlation, InTime):
        count = fit.problem.present.sum(axis=0).max()
        share = correlation.span / float(np.ptp(correlation.clock))
        share *= min(count / _SHORTEST_RECORD, 1)
    if share < _LONG and not (share and _is_fitful(fit)):
        return None
    return (
        f"The residual has a smooth part. The error bars allow for it as noise that is "
        f"{correlation}, but it is more like a fault of the model; {SUSPECTS}."
    )


def wrong_boundary_values(fit: Fit) -> str | None:
    """On a Dirichlet boundary the data less the condition are noise, with a χ² of squares."""
    problem = fit.problem
    gaps = np.where(outliers_of(fit)[:, problem.blind], np.nan, problem.on_boundary)
    counts = (~np.isnan(gaps)).sum(axis=1)
    if not counts.any():
        return None
    noise = fit.typical_noise[:, None]
    if fit.noise.scales is not None:
        noise = np.maximum(noise, fit.deviations[:, problem.blind])
    tolerance = NOISE_TOLERANCE if fit.noise.correlation is None else _CORRELATED_TOLERANCE
    allowed = tolerance * noise + _BOUNDARY_TOLERANCE * problem.field_size
    scores = np.nansum((gaps / allowed) ** 2, axis=1)
    chance_of_a_time = len(counts) * chdtrc(counts.clip(1), scores).min()
    if 2 * min(chance_of_a_time, chdtrc(counts.sum(), scores.sum())) >= FALSE_ALARMS:
        return None
    row = int(np.argmax(scores / counts.clip(1)))
    return (
        f"The data at t = {problem.data.times[row]:g} differ from the Dirichlet values by "
        f"{np.sqrt(np.nanmean(gaps[row] ** 2)):.3g}, more than their noise explains. Those "
        "entries say nothing about the fields; check the boundary conditions."
    )


def residual_doubts(fit: Fit) -> list[str]:
    """Run every check of the residuals. A truncated basis would be the cause of their faults."""
    problem = fit.problem
    faults = [smooth_residual(fit), wild_residuals(fit)]
    is_truncated = not problem.has_all_modes
    if is_truncated and (any(faults) or not fit.noise.is_as_given):
        faults = [
            f"The residual is not noise, and the basis has only {problem.n_modes} modes, so the "
            "noise and the error bars may be wrong; raise n_modes, or use KrylovBasis."
        ]
    doubts = [understated_noise(fit), set_aside(fit), *faults, wrong_boundary_values(fit)]
    return [doubt for doubt in doubts if doubt]
