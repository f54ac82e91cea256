"""The likelihood of whole snapshots, which is a small system for each mode."""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from fracinv.arrays import Floats
from fracinv.inverse.gaps import with_gaps_filled
from fracinv.inverse.linear.dense_system import DenseSystem
from fracinv.inverse.linear.model import (
    FAINTEST_SIGNAL,
    ByUnknown,
    LinearModel,
    Misfit,
    NoiseGuesses,
)
from fracinv.inverse.linear.summary import Summary
from fracinv.inverse.problem import Problem
from fracinv.inverse.snapshot_modes import SnapshotModes
from fracinv.inverse.unknowns.protocol import InEachMode, Unknown
from fracinv.inverse.unknowns.shapes import Shapes
from fracinv.inverse.variant import ModeResponses, Variant
from fracinv.linalg.stacks import orthonormalized
from fracinv.measurements.correlation import InSpace, Offsets
from fracinv.measurements.noise import Noise
from fracinv.spectral.protocol import Modes

# Modes are kept apart until their oscillation has decayed by the exponential of this.
_DECAYED = 12.0
# Noise below this share of the signal is that of the arithmetic.
_LEAST_NOISE = 1e-8
# The Krylov basis resolves the modes that a fit sees to this, far below any error bar.
FIT_TOLERANCE = 1e-2


def filled(problem: Problem, stand_ins: Floats | None = None) -> Problem:
    """Give each gap its `stand_ins`, or else the median of its neighbours."""
    values = problem.values
    if stand_ins is not None:
        values = np.where(problem.gaps, stand_ins, values)
    if (gaps := problem.gaps & np.isnan(values)).any():
        values = with_gaps_filled(values, gaps, problem.observation)
    return problem.with_values(values)


def drivers_of(unknowns: Sequence[Unknown]) -> dict[int, Floats]:
    """Return the distinct fields that must be expanded beside the data, by their content."""
    shapes = [unknown for unknown in unknowns if isinstance(unknown, Shapes)]
    return {key: row for each in shapes for key, row in zip(each.keys, each.drivers, strict=True)}


class Solution(NamedTuple):
    """The least squares solution of ``[W; I] x = [y; 0]``.

    `residual` is ``(row + column, mode)``, and `basis` each mode's orthonormal factor. The shapes'
    coefficients have the `mean` and the covariance ``root rootᵀ``, and their `leverages` on the
    entries of the residual.
    """

    residual: Floats
    basis: Floats
    log_determinant: float
    mean: Floats
    root: Floats
    leverages: Floats


class ModalModel(LinearModel):
    """Noise at the nodes, taken as independent from mode to mode.

    A correlation in space gives it a spectrum, and offsets are one more column of each mode. Only
    the few columns of `Shapes` tie the modes together. Over the modes of the `summary`,
    `unexplained` holds the ``(row, mode)`` data that the unknowns must explain.
    """

    varies_cheaply = True

    def __init__(
        self,
        problem: Problem,
        unknowns: Sequence[Unknown],
        snapshots: SnapshotModes,
        variant: Variant,
        summary: Summary,
    ) -> None:
        self.problem = problem
        self.unknowns = unknowns
        self.prior_system = problem.system
        self.noise = snapshots.noise
        self.values = snapshots.problem.values
        self.snapshots = snapshots
        self.summary = summary
        self.variant = variant
        self.eigenvalues = summary.eigenvalues
        self.is_adapted = not summary.exact.all()
        self.in_each_mode = [unknown for unknown in unknowns if isinstance(unknown, InEachMode)]
        self._row_noise = snapshots.row_noise
        self._known_sizes = summary.envelope(snapshots.known, problem.n_insulated)
        self._responses = self.responses(self.eigenvalues)
        columns, known = self.columns(self._responses, summary.noise_variance)
        self.design = columns[: len(problem.fields)].T
        self.unexplained = snapshots.unexplained(summary.coefficients, known)
        self.gains = self.noise_gains(self.eigenvalues)
        white = np.sqrt(summary.noise_variance * self.gains)
        self._unit_noise = np.outer(self._row_noise.pattern, white)
        of_spectrum = snapshots.n_rows * (summary.multiplicity @ np.log(self.gains)) / 2
        # Ritz pairs count too few modes, by a third on a graded mesh. The others are not observed.
        self.n_uncounted = snapshots.problem.counts[0] - summary.multiplicity.sum()
        of_uncounted = self.n_uncounted * np.log(self._row_noise.pattern).sum()
        self._log_determinant = snapshots.log_determinant - of_uncounted + of_spectrum
        self._columns = np.ascontiguousarray(columns / self._unit_noise)
        self._values = self.unexplained / self._unit_noise
        self._of_shapes: dict[Shapes, Floats] = {}
        # The readings that compression left out count as noise of the one level.
        self._n_left_out = snapshots.problem.counts[snapshots.n_rows :].sum()
        in_rows = np.full(snapshots.n_rows, summary.multiplicity.sum())
        self._counts = self._row_noise.totals(in_rows) + self._n_left_out

    @classmethod
    def on(
        cls,
        problem: Problem,
        unknowns: Sequence[Unknown],
        snapshots: SnapshotModes,
        variant: Variant,
        modes: Modes | None = None,
    ) -> Self:
        """Summarise some modes, by default a first fit's, as finely as the responses need."""
        modes = modes or snapshots.pilot_modes(variant, FIT_TOLERANCE)
        times = variant.responses.times
        earliest = times[times > 0].min(initial=times[-1] or 1.0)
        edge = 0.0
        if np.isfinite(earliest):
            edge = variant.responses.memory.oscillation_edge(earliest, _DECAYED)
        return cls(problem, unknowns, snapshots, variant, Summary.of(modes, edge))

    def varied(self, variant: Variant) -> Self:
        return type(self)(self.problem, self.unknowns, self.snapshots, variant, self.summary)

    def for_variants(self) -> Self:
        pooled = self.summary.pooled(self.snapshots.n_rows)
        return type(self)(self.problem, self.unknowns, self.snapshots, self.variant, pooled)

    def with_noise(self, noise: Noise) -> Self:
        snapshots = self.snapshots.with_noise(noise)
        if snapshots.expansion is self.snapshots.expansion:
            return type(self)(self.problem, self.unknowns, snapshots, self.variant, self.summary)
        return self.on(self.problem, self.unknowns, snapshots, self.variant)

    def with_problem(self, problem: Problem, stand_ins: Floats | None = None) -> Self:
        if stand_ins is None:
            stand_ins = np.where(self.problem.gaps, self.values, np.nan)
        snapshots = self.snapshots.of(filled(problem, stand_ins), self.noise)
        return self.on(problem, self.unknowns, snapshots, self.variant)

    def compares_with(self, other: LinearModel) -> bool:
        return isinstance(other, ModalModel) and other.summary is self.summary

    def _spectrum(self, correlation: object, eigenvalues: Floats) -> Floats:
        """Return the power by mode of a field whose mean square at the nodes is 1."""
        if not isinstance(correlation, InSpace):
            return np.ones(len(eigenvalues))
        unit = self.problem.system.mean_diffusivity
        multiplicity = self.summary.multiplicity
        mean = multiplicity @ correlation.spectrum(self.eigenvalues / unit) / multiplicity.sum()
        share = correlation.share
        return np.asarray(1 - share + share * correlation.spectrum(eigenvalues / unit) / mean)

    def noise_gains(self, eigenvalues: Floats) -> Floats:
        """Return the variance of each mode's noise over that of white noise."""
        return self._spectrum(self.noise.correlation, eigenvalues)

    def responses(self, eigenvalues: Floats) -> ModeResponses:
        ones = np.ones((len(eigenvalues), len(self.problem.fields)))
        sizes = np.hstack([ones, self._known_sizes(eigenvalues)])
        return ModeResponses(self.variant, eigenvalues, sizes)

    def columns(self, responses: ModeResponses, white: Floats) -> tuple[Floats, Floats]:
        """Return each mode's W before its scaling, as ``(column, row, mode)``, and known responses.

        Any offsets come last. `white` is the modes' variance under unit white noise.
        """
        courses = [unknown.course(responses) for unknown in self.in_each_mode]
        if isinstance(offsets := self.noise.correlation, Offsets):
            powers = white * self._spectrum(offsets.beside, responses.eigenvalues)
            courses.append(np.outer(offsets.ratio * np.sqrt(powers), np.ones(courses[0].shape[1])))
        known = self.snapshots.split(self.snapshots.in_rows(responses.values))[1]
        return self.snapshots.in_rows(np.dstack(courses)).T, known

    def stacked(self, deviations: ByUnknown, levels: Floats) -> Floats:
        """Return the ``(column, mode)`` prior deviations. Offsets have the noise's level."""
        rows = [deviations[unknown] for unknown in self.in_each_mode]
        if isinstance(self.noise.correlation, Offsets):
            rows.append(np.full(len(rows[0]), levels[0]))
        return np.array(rows)

    def driven(self, shapes: Shapes, responses: ModeResponses) -> tuple[Floats, list[int]]:
        """Return the ``(mode, row)`` responses to some shapes, and which inputs those are."""
        course = shapes.course(responses) + shapes.is_steady
        keys = list(drivers_of(self.unknowns))
        inputs = [self.snapshots.known.stop + keys.index(key) for key in shapes.keys]
        return self.snapshots.in_rows(course[:, :, None])[:, :, 0], inputs

    def _columns_of(self, shapes: Shapes) -> Floats:
        """Return the whitened ``(column, row, mode)`` columns of some shapes."""
        if shapes not in self._of_shapes:
            course, inputs = self.driven(shapes, self._responses)
            coefficients = self.summary.coefficients[inputs, None]
            self._of_shapes[shapes] = coefficients * course.T / self._unit_noise
        return self._of_shapes[shapes]

    def covariance_of_the_rough(self) -> tuple[Floats, float] | None:
        """Return the covariance of the times in the roughest modes, unless they are compressed."""
        if self.snapshots.basis.interpolation is not None:
            return None
        rough = self.summary.rough
        values = self.unexplained[:, rough] / np.sqrt(self.summary.noise_variance[rough])
        count = float(self.summary.multiplicity[rough].sum())
        return values @ values.T / count, count

    @cached_property
    def _signal(self) -> Floats:
        """The root mean square of each group's values."""
        signal = np.sqrt(self._row_noise.totals(self._values**2 @ self.gains) / self._counts)
        return np.asarray(np.maximum(signal, FAINTEST_SIGNAL * (signal.max() or 1.0)))

    @cached_property
    def guesses(self) -> NoiseGuesses:
        totals = self._row_noise.totals
        rough = self.summary.rough
        counts = totals(np.ones(len(self._values))) * self.summary.multiplicity[rough].sum()
        noise = np.sqrt(totals((self._values[:, rough] ** 2).sum(axis=1)) / counts)
        if self._n_left_out:
            noise = np.sqrt([self.snapshots.remainder / self._n_left_out])
        return NoiseGuesses(noise, _LEAST_NOISE * self._signal, self._counts)

    def shares(self, unknown: Unknown) -> Floats:
        squares = self._counts @ self._signal**2
        if isinstance(unknown, Shapes):
            return np.asarray((self._columns_of(unknown) ** 2 @ self.gains).sum(axis=1) / squares)
        variance = np.average(self.summary.noise_variance, weights=self.summary.multiplicity)
        column = self._columns[self.in_each_mode.index(unknown)] * self._unit_noise  # type: ignore[arg-type]
        return np.asarray(self._row_noise.pattern**-2.0 @ column**2 / (squares * variance))

    def solved(self, deviations: ByUnknown, levels: Floats) -> Solution:
        """Solve in each mode for the data and the shapes, and then fit what is left of the one."""
        of_rows = levels[self._row_noise.groups, None]
        prior = self.stacked(deviations, levels)
        basis, logs = orthonormalized(self._columns * prior[:, None] / of_rows)
        log_determinant = float(self.summary.multiplicity @ logs)
        shapes = [unknown for unknown in deviations if isinstance(unknown, Shapes)]
        sizes = np.concatenate([np.zeros(0), *(deviations[each] for each in shapes)])
        left = np.zeros((len(sizes) + 1, *basis.shape[1:]))
        left[:, : len(of_rows)] = (
            np.vstack([*map(self._columns_of, shapes), [self._values]]) / of_rows
        )
        for column in basis:
            left -= np.einsum("krm,rm->km", left, column)[:, None] * column
        if not shapes:
            return Solution(left[0], basis, log_determinant, sizes, np.zeros((0, 0)), 0 * left[0])
        flat = left.reshape(len(left), -1).T
        system = DenseSystem(flat, np.zeros(len(flat), int), 1)
        mean, root = system.conditioned(sizes, np.ones(1))
        log_determinant += np.log(sizes / np.abs(np.diag(root))).sum()
        residual = left[-1] - np.tensordot(mean, left[:-1], 1)
        leverages = (np.tensordot(root.T, left[:-1], 1) ** 2).sum(axis=0)
        return Solution(residual, basis, log_determinant, mean, root, leverages)

    def misfit(self, deviations: ByUnknown, levels: Floats) -> Misfit:
        """A row with the leverage h and the residual r has the slope ``1 - h - r²`` by log σ."""
        residual, basis, log_determinant, mean, root, leverages = self.solved(deviations, levels)
        n_rows = self.snapshots.n_rows
        squares = residual**2
        left_out = self.snapshots.remainder / levels[0] ** 2
        value = (
            self._counts @ np.log(levels / self.problem.size)
            + self._log_determinant
            + log_determinant
            + (squares.sum() + left_out) / 2
        )
        spare = self.summary.multiplicity * (1 - np.einsum("crm,crm->rm", basis, basis))
        slopes = spare - leverages - squares
        by_noise = self._row_noise.totals(slopes[:n_rows].sum(axis=1)) + self._n_left_out - left_out
        by_prior, by_offsets = np.split(slopes[n_rows:], [len(self.in_each_mode)])
        by_variance: dict[Unknown, Floats] = dict(zip(self.in_each_mode, by_prior / 2, strict=True))
        moments = np.array([mean**2, (root**2).sum(axis=1)])
        for shapes in (unknown for unknown in deviations if isinstance(unknown, Shapes)):
            own, moments = np.split(moments, [len(shapes.drivers)], axis=1)
            scores, variances = own / deviations[shapes] ** 2
            by_variance[shapes] = (1 - variances - scores) / 2
            value += scores.sum() / 2
        return Misfit(float(value), by_variance, by_noise + by_offsets.sum())
