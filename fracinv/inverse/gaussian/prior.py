"""The prior of each field, and all hyperparameters as one vector without units."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from fracinv.arrays import Floats, Indices, as_positive


@dataclass(frozen=True, kw_only=True)
class Prior:
    """A field whose modal coefficients have the variance ``scale * (λ + shift) ** -smoothness``.

    Whatever is left at ``None`` is learned from the data.
    """

    scale: float | None = None
    smoothness: float | None = None
    shift: float | None = None

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if value is not None:
                as_positive(value, f"The prior's {name}", or_zero=name == "smoothness")


@dataclass(frozen=True)
class Fixed:
    """The hyperparameters that the caller has set."""

    priors: Mapping[str, Prior] = field(default_factory=dict)
    noise: Floats | None = None
    mesh_error: float | None = None


@dataclass(frozen=True)
class Units:
    """Sizes taken from the problem, which make a fit independent of its units.

    `log_variances` are first guesses at the pivot. `noise` is a first guess for each group of
    readings, `signal` their root mean square, and `counts` their number. `n_known` fields have a
    mesh error although they are known.
    """

    dim: int
    eigenvalue: float
    log_variances: Floats
    noise: Floats
    signal: Floats
    counts: Floats | Indices
    noise_floor: float
    n_known: int = 0


# The variance is parametrised at this multiple of the low eigenvalue, where it is best determined.
PIVOT = 3.0


class Hyperparameters:
    """The layout of θ, with its bounds and a weak prior of its own.

    θ holds each field's log variance at the pivot, its smoothness and its log shift, then the log
    of the mesh error, then the log noise of each group. What is fixed has equal bounds.
    """

    def __init__(self, units: Units, unknowns: tuple[str, ...], fixed: Fixed) -> None:
        self.units = units
        self.unknowns = unknowns
        self.fixed = fixed
        self._priors = [fixed.priors.get(name, Prior()) for name in unknowns]
        rows = []  # the start, the standard deviation of the weak prior, and the bounds
        for prior in self._priors:
            shift = None if prior.shift is None else np.log(prior.shift / units.eigenvalue)
            rows += [
                _entry(None if prior.scale is None else 0.0, 0.0, 10.0, -45.0, 25.0),
                _entry(prior.smoothness, units.dim / 2 + 1.5, 2.0, 0.0, units.dim / 2 + 10),
                _entry(shift, 0.0, 2.0, -14.0, 8.0),
            ]
        error = None if fixed.mesh_error is None else np.log(max(fixed.mesh_error, 1e-100))
        rows.append(_entry(error, np.log(0.3), 0.7, -7.0, np.log(3.0)))
        floor = units.noise_floor * units.signal
        for group, guess in enumerate(np.maximum(units.noise, floor)):
            given = (
                None
                if fixed.noise is None
                else np.log(max(fixed.noise[group], floor[group]) / guess)
            )
            rows.append(_entry(given, 0.0, 10.0, np.log(floor[group] / guess), 25.0))
        self._noise_unit = np.maximum(units.noise, floor)
        self.start, self._spread, self.lower, self.upper = np.array(rows).T
        self.free = self.lower < self.upper
        self._split = 3 * len(unknowns)
        # Every reading informs the noise, so its curvature dwarfs that of the others.
        self.step = np.concatenate([np.full(self._split + 1, 0.3), (2 * units.counts + 1) ** -0.5])

    def starts(self) -> list[Floats]:
        """Return a smooth and a rough first guess."""
        rough = self.start.copy()
        rough[1 : self._split : 3] -= 1.2
        return [self.start, rough.clip(self.lower, self.upper)]

    def noise(self, theta: Floats) -> Floats:
        return np.asarray(self._noise_unit * np.exp(theta[self._split + 1 :]))

    def mesh_error(self, theta: Floats) -> float:
        return float(np.exp(theta[self._split]))

    def _anchors(self, theta: Floats) -> tuple[Floats, Floats, Floats, Floats]:
        """Write each log variance as ``level - power * log((λ + shift) / anchor)``."""
        level, power, log_shift = theta[: self._split].reshape(-1, 3).T
        shift = self.units.eigenvalue * np.exp(log_shift)
        level = level + self.units.log_variances
        anchor = PIVOT * self.units.eigenvalue + shift
        for index, prior in enumerate(self._priors):
            if prior.scale is not None:
                level[index] = np.log(prior.scale)
                anchor[index] = 1.0
        return level, power, shift, anchor

    def priors(self, theta: Floats) -> dict[str, Prior]:
        level, power, shift, anchor = self._anchors(theta)
        scales = np.exp((level + power * np.log(anchor)).clip(-700, 700))
        return {
            name: Prior(scale=float(scales[i]), smoothness=float(power[i]), shift=float(shift[i]))
            for i, name in enumerate(self.unknowns)
        }

    def deviations(self, theta: Floats, eigenvalues: Floats) -> Floats:
        """Return ``(column, mode)`` prior deviations: the fields, then all mesh errors."""
        level, power, shift, anchor = (each[:, None] for each in self._anchors(theta))
        fields = np.exp((level - power * np.log((eigenvalues + shift) / anchor)) / 2)
        known = np.ones((self.units.n_known, len(eigenvalues)))
        error = self.mesh_error(theta)
        return np.vstack([fields, error * fields, error * known])

    def gradient(
        self, theta: Floats, eigenvalues: Floats, by_variance: Floats, by_noise: Floats
    ) -> Floats:
        """Turn derivatives by the log variances and the log noise into derivatives by θ."""
        _, power, shift, anchor = self._anchors(theta)
        fields, errors = np.split(by_variance, [len(power)])
        both = fields + errors[: len(power)]
        shifted = eigenvalues + shift[:, None]
        total = both.sum(axis=1)
        moves = np.array([prior.scale is None for prior in self._priors])
        by_power = -(both * np.log(shifted / anchor[:, None])).sum(axis=1)
        by_shift = -power * shift * ((both / shifted).sum(axis=1) - moves * total / anchor)
        by_field = np.column_stack([total, by_power, by_shift]).ravel()
        return np.concatenate([by_field, [2 * errors.sum()], by_noise])

    def penalty(self, theta: Floats) -> tuple[float, Floats]:
        """Return the negative log of the weak prior, and its gradient."""
        scores = (theta - self.start) / self._spread
        return float(scores @ scores / 2), scores / self._spread


def _entry(
    fixed: float | None, start: float, spread: float, low: float, high: float
) -> list[float]:
    return [start, spread, low, high] if fixed is None else [fixed, spread, fixed, fixed]
