"""A few modes that stand for all of them in the likelihood of snapshots."""

from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any

import numpy as np

from fracinv.arrays import Floats, Indices, Mask
from fracinv.spectral.protocol import Modes

# The limits on the number of modes that are kept as they are.
_FEWEST_KEPT = 150
_MOST_KEPT = 1500
# The width of a bin in log λ where the responses are smooth, and where they still oscillate.
_WIDE_BIN = 0.08
_NARROW_BIN = 0.004
# Ritz pairs are pooled from where no run of so many holds this many times the squares of the noise,
# in bins of this width.
_RUN = 14
_ABOVE_NOISE = 3.0
_POOL = 0.4
# The modes beyond this share of them all hold little but noise.
_ROUGH_FROM = 0.6
# The knots of a smooth function of log λ.
_KNOTS = 100


@dataclass(frozen=True, eq=False)
class LogSpline:
    """A positive function of λ that any basis can apply: a spline in ``log(λ + offset)``."""

    spline: Any
    offset: float

    def __call__(self, eigenvalues: Floats) -> Floats:
        places = np.log(eigenvalues + self.offset).clip(self.spline.x[0], self.spline.x[-1])
        return np.asarray(np.exp(self.spline(places)))


@dataclass(frozen=True, eq=False)
class Summary:
    """Arrays over modes, as in `Modes`. `coefficients` is ``(input, mode)``."""

    eigenvalues: Floats
    coefficients: Floats
    noise_variance: Floats
    multiplicity: Floats
    exact: Mask

    @classmethod
    def of(cls, modes: Modes, edge: float) -> "Summary":
        """Keep the modes below `edge`. Above it responses are smooth, so narrow bins are enough."""
        eigenvalues = modes.eigenvalues
        whole = cls(
            eigenvalues, modes.coefficients, modes.noise_variance, modes.multiplicity, modes.exact
        )
        kept = int(np.clip(np.searchsorted(eigenvalues, edge), _FEWEST_KEPT, _MOST_KEPT))
        if len(eigenvalues) < 2 * kept or eigenvalues[kept] == 0:
            return whole
        width = _WIDE_BIN if eigenvalues[kept] >= edge else _NARROW_BIN
        starts = kept + np.unique(np.log(eigenvalues[kept:]) // width, return_index=True)[1]
        if kept + len(modes.coefficients) * len(starts) >= len(eigenvalues):
            return whole
        return whole._binned_from(starts)

    def pooled(self, n_rows: int) -> "Summary":
        """Join the Ritz pairs where the first `n_rows` inputs are noise, to try other models.

        Neighbouring pairs share out the noise and the count of modes unevenly. A response that
        oscillates from one to the next would fit that pattern, and seem far too likely.
        """
        squares = self.coefficients[:n_rows] ** 2 / self.noise_variance
        begins = (np.arange(len(self.eigenvalues)) + 1 - _RUN).clip(0)
        sums = np.pad(np.cumsum([*squares, self.multiplicity], axis=1), ((0, 0), (1, 0)))
        *in_runs, counts = sums[:, 1:] - sums[:, begins]
        upper = sums[-1, :-1] >= min(sums[-1, -1] / 2, sums[-1, -2])
        noise = squares[:, upper].sum(axis=1) / self.multiplicity[upper].sum()
        has_signal = (in_runs > _ABOVE_NOISE * np.outer(noise, counts)).any(axis=0)
        first = np.flatnonzero(has_signal | self.exact | (self.eigenvalues <= 0)).max(initial=0) + 1
        if first >= len(self.eigenvalues):
            return self
        bins = np.log(self.eigenvalues[first:] / self.eigenvalues[first]) // _POOL
        return self._binned_from(first + np.unique(bins, return_index=True)[1])

    @cached_property
    def rough(self) -> slice:
        """The highest modes. They begin at a gap, since close Ritz pairs share out the inputs."""
        counts = np.cumsum(self.multiplicity)
        first = int(np.searchsorted(counts, _ROUGH_FROM * counts[-1]))
        earliest = max(first - len(self.coefficients) - _RUN, 0)
        if self.exact[first] or self.eigenvalues[earliest] <= 0 or not first:
            return slice(first, None)
        gaps = np.diff(np.log(self.eigenvalues[earliest : first + 1]))
        return slice(first - int(np.argmax(gaps[::-1] >= gaps.max() / 2)), None)

    def _binned_from(self, starts: Indices) -> "Summary":
        """Keep the modes before the first bin as they are."""
        binned = self._binned(starts)
        pairs = ((getattr(self, each.name), getattr(binned, each.name)) for each in fields(self))
        return Summary(*(np.concatenate([low[..., : starts[0]], high], -1) for low, high in pairs))

    def _binned(self, starts: Indices) -> "Summary":
        """Replace the modes of each bin by as many as there are inputs.

        The likelihood sees a bin only through the scatter matrix of its whitened coefficients, so
        the rows of any square root of that matrix can stand for its members.
        """
        sizes = np.diff(starts, append=len(self.eigenvalues))
        n_inputs = len(self.coefficients)

        def mean(values: Floats) -> Floats:
            return np.asarray(np.add.reduceat(values, starts) / sizes)

        whitened = self.coefficients / np.sqrt(self.noise_variance)
        roots = np.zeros((len(starts), n_inputs, n_inputs))
        for root, members in zip(roots, np.split(whitened, starts, axis=1)[1:], strict=True):
            root[: members.shape[1]] = np.linalg.qr(members.T, mode="r")
        noise_variance = mean(self.noise_variance).repeat(n_inputs)
        return Summary(
            eigenvalues=mean(self.eigenvalues).repeat(n_inputs),
            coefficients=roots.reshape(-1, n_inputs).T * np.sqrt(noise_variance),
            noise_variance=noise_variance,
            multiplicity=(mean(self.multiplicity) * sizes / n_inputs).repeat(n_inputs),
            exact=np.zeros(len(noise_variance), bool),
        )

    @cached_property
    def _knots(self) -> tuple[float, Floats, Floats]:
        """An offset, knots in ``log(λ + offset)``, and squared ``(knot, mode)`` distances."""
        offset = float(self.eigenvalues[:4][-1]) or 1.0
        places = np.log(self.eigenvalues + offset)
        knots = np.linspace(places[0] - 1, places[-1] + 1, _KNOTS)
        return offset, knots, (knots[:, None] - places) ** 2

    def _local_weights(self, width: float, power: int) -> Floats:
        """Return ``(knot, mode)`` weights of a local average, whose tails bridge any gap."""
        return np.asarray((1 + self._knots[2] / width**2) ** -power)

    def _through(self, logs: Floats) -> LogSpline:
        from scipy.interpolate import CubicSpline

        offset, knots, _ = self._knots
        return LogSpline(CubicSpline(knots, logs), offset)

    @cached_property
    def smooth_noise_variance(self) -> LogSpline:
        weights = self._local_weights(width=0.25, power=3)
        return self._through(weights @ np.log(self.noise_variance) / weights.sum(axis=1))

    def envelope(self, inputs: slice, first: int) -> LogSpline:
        """Return the ``(mode, input)`` size that the coefficients of some inputs have near λ.

        The modes before the `first` are constants, whose size says nothing of their neighbours.
        """
        weights = self._local_weights(width=0.5, power=8)
        squares = weights[:, first:] @ self.coefficients[inputs, first:].T ** 2
        return self._through(np.log(squares / (weights @ self.multiplicity)[:, None] + 1e-300) / 2)
