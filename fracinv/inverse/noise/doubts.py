"""Doubts about the noise and the residuals, for a fit of any kind.

Each statistical test raises a false alarm for a right model with a chance of at most
`FALSE_ALARMS`.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import chdtrc, ndtr

from fracinv.arrays import Floats, Mask
from fracinv.inverse.noise.outliers import FALSE_ALARMS, NOISE_TOLERANCE, threshold
from fracinv.inverse.problem import InverseProblem
from fracinv.measurements.correlation import InSpace, InTime, Offsets
from fracinv.measurements.noise import Noise

SUSPECTS = (
    "check alpha, the coefficients, the boundary conditions and the times, or refine the mesh"
)
NOT_NOISE = f"The residual is not noise: it has a smooth part; {SUSPECTS}."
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
# The outliers that a message names.
_NAMED = 3


@dataclass(frozen=True, eq=False)
class Findings:
    """What became of the noise of a problem, whose values lack those that were set `aside`.

    `stated` and `refuting` are deviations, as ``(time, reading or 1)``: those that were given, and
    those that the data show where they refute them.
    """

    problem: InverseProblem
    noise: Noise
    levels: Floats
    aside: Mask
    stated: Floats | None = None
    refuting: Floats | None = None

    def scores(self, residuals: Floats) -> Floats:
        """Return ``(time, reading)`` residuals over the noise, NaN where they are rounding."""
        is_noisy = self.noise.deviations(self.levels) > self.problem.rounding
        is_measured = ~(self.aside | self.problem.filled)
        scores = residuals / self.noise.of_readings(self.levels)
        return np.where(is_noisy[:, None] & is_measured, scores, np.nan)

    def _place(self, row: Any, column: Any) -> str:
        return f"{self.problem.observation.name(int(column))}, t = {self.problem.data.times[row]:g}"

    def understated_noise(self) -> str | None:
        """The likelihood ratio has refuted the stated noise, by more than it can be known."""
        if self.stated is None or self.refuting is None:
            return None
        problem = self.problem
        used = self.noise.of_readings(self.levels)
        stated, shown, used = np.broadcast_arrays(self.stated, self.refuting, used)
        if self.stated.shape[1] == 1 and shown.shape[1] > 1:  # One figure stood for all of a time.
            shown = used = np.broadcast_to(self.noise.deviations(self.levels)[:, None], shown.shape)
        is_noisy = self.noise.deviations(self.levels)[:, None] * shown / used > problem.rounding
        larger = (shown > NOISE_TOLERANCE * stated) & is_noisy
        if not larger.any():
            return None
        worst = np.unravel_index(
            np.where(larger, shown / (stated + shown / 1e6), 0).argmax(), shown.shape
        )
        place = (
            self._place(*worst)
            if self.stated.shape[1] > 1
            else f"t = {problem.data.times[worst[0]]:g}"
        )
        outcome = "the larger figure was used"
        if used[worst] < shown[worst] / NOISE_TOLERANCE:
            outcome = "noise= was kept, so the result may follow the noise"
        return (
            f"The misfit at {place} is {shown[worst]:.3g} per value, above the stated noise of "
            f"{stated[worst]:.3g}, and {outcome}. Unless the noise is understated, {SUSPECTS}."
        )

    def set_aside(self) -> str | None:
        if not self.aside.any():
            return None
        places = [self._place(*place) for place in np.argwhere(self.aside)[:_NAMED]]
        more = ", and more" if self.aside.sum() > _NAMED else ""
        return (
            f"Readings that are outliers were set aside, {self.aside.sum()} in all: "
            f"{'; '.join(places)}{more}. The result's outliers marks them. If they are right, pass "
            "noise_model='white'."
        )

    def outliers(self, residuals: Floats) -> str | None:
        """Each score is normal; Bonferroni's bound covers the largest of them."""
        scores = np.abs(np.nan_to_num(self.scores(residuals)))
        wild = scores > threshold(self.problem.counts.sum())
        if not wild.any():
            return None
        return (
            f"{wild.sum()} residuals are outliers, the worst {scores.max():.0f} times the noise at "
            f"{self._place(*np.unravel_index(scores.argmax(), scores.shape))}. Mend those values; "
            f"if they are right, {SUSPECTS}."
        )

    @property
    def _is_fitful(self) -> bool:
        """Whether the noise changes wildly from time to time, and not as the signal does."""
        problem = self.problem
        signal = np.sqrt(np.nansum(problem.values**2, axis=1) / problem.counts.clip(1))
        noise = self.noise.deviations(self.levels)[signal > 0]
        spreads = (each.max() / each.min() for each in (noise, noise / signal[signal > 0]))
        return bool(min(spreads) > _FITFUL)

    def long_correlation(self) -> str | None:
        """Instruments err steadily and over short stretches, and models over long ones."""
        correlation = self.noise.correlation
        if isinstance(correlation, Offsets):
            correlation = correlation.spread
        share = 0.0
        if isinstance(correlation, InSpace):
            share = correlation.length / correlation.extent
        elif isinstance(correlation, InTime):
            share = correlation.span / max(self.problem.present.sum(axis=0).max(), _SHORTEST_RECORD)
        if share < _LONG and not (share and self._is_fitful):
            return None
        return (
            f"The residual has a smooth part. The error bars allow for it as noise that is "
            f"{correlation}, but it is more like a fault of the model; {SUSPECTS}."
        )

    def wrong_boundary_values(self) -> str | None:
        """On a Dirichlet boundary the data less the condition are noise, with a χ² of squares."""
        problem = self.problem
        gaps = np.where(self.aside[:, problem.blind], np.nan, problem.on_boundary)
        counts = (~np.isnan(gaps)).sum(axis=1)
        if not counts.any():
            return None
        noise = self.noise.deviations(self.levels)[:, None]
        if self.noise.scales is not None:
            noise = np.maximum(noise, self.noise.of_readings(self.levels)[:, problem.blind])
        tolerance = NOISE_TOLERANCE if self.noise.correlation is None else _CORRELATED_TOLERANCE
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

    def doubts_without_fields(self, residuals: Floats) -> list[str]:
        """Run every test that needs no posterior."""
        structure = self.long_correlation()
        if self.noise.correlation is None:
            is_smooth = serial_correlation_test(self.scores(residuals)) < FALSE_ALARMS
            structure = NOT_NOISE if is_smooth else None
        doubts = [
            self.understated_noise(),
            structure,
            self.set_aside(),
            self.outliers(residuals),
            self.wrong_boundary_values(),
        ]
        return [doubt for doubt in doubts if doubt]


def serial_correlation_test(by_time: Floats, tolerated: float = 0.0) -> float:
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
