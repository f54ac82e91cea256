"""The likelihood of whole snapshots, which is a small system for each mode."""

from functools import cached_property
from typing import Self

import numpy as np

from fracinv.arrays import Floats, Mask
from fracinv.inverse.gaussian.evidence import FAINTEST_SIGNAL, Evidence, Misfit
from fracinv.inverse.gaussian.hyperparameters import Guesses, guessed_priors
from fracinv.inverse.gaussian.summary import Summary
from fracinv.inverse.snapshot_modes import SnapshotModes
from fracinv.inverse.variant import Variant
from fracinv.measurements.correlation import InSpace, Offsets
from fracinv.measurements.noise import Noise
from fracinv.spectral.protocol import Modes

# Modes are kept apart until their oscillation has decayed by the exponential of this.
_DECAYED = 12.0
# The modes beyond this share of them all hold little but noise.
_ROUGH_FROM = 0.6
# Noise below this share of the signal is that of the arithmetic.
_LEAST_NOISE = 1e-8
# The Krylov basis resolves the modes that a fit sees to this, far below any error bar.
FIT_TOLERANCE = 1e-2


def orthonormalized(columns: Floats, *, twice: bool = False) -> tuple[Floats, Floats]:
    """Factor ``[W; I] = QR`` for each mode, where W is ``(column, row, mode)``.

    Returns Q, whose lower block is the inverse of R, and the log determinant of R. This square
    root form stays accurate where the covariance matrix is singular to rounding. A product with
    Q as a whole needs each column orthogonalised `twice`, or data without noise lose every digit.
    """
    n_columns, n_rows, n_modes = columns.shape
    basis = np.zeros((n_columns, n_rows + n_columns, n_modes))
    basis[:, :n_rows] = columns
    log_determinant = np.zeros(n_modes)
    for j, column in enumerate(basis):
        column[n_rows + j] = 1
        if twice:
            column -= np.einsum("cm,crm->rm", np.einsum("crm,rm->cm", basis[:j], column), basis[:j])
        norm = np.sqrt(np.einsum("rm,rm->m", column, column))
        column /= norm
        log_determinant += np.log(norm)
        later = basis[j + 1 :]
        later -= np.einsum("crm,rm->cm", later, column)[:, None] * column
    return basis, log_determinant


def summary_of(modes: Modes, variant: Variant) -> Summary:
    """Summarise modes finely enough for a variant's responses."""
    responses = variant.responses
    earliest = responses.times[responses.times > 0].min(initial=responses.times[-1] or 1.0)
    return Summary.of(modes, responses.memory.oscillation_edge(earliest, _DECAYED))


class ModalEvidence(Evidence):
    """Noise at the nodes, taken as independent from mode to mode.

    A correlation in space gives it a spectrum, and offsets are one more column of W.

    Over the modes of the `summary`, `design` holds the ``(mode, row, unknown)`` responses, and
    `values` the ``(row, mode)`` data that the unknowns must explain.
    """

    def __init__(self, snapshots: SnapshotModes, summary: Summary, variant: Variant) -> None:
        self.problem = snapshots.problem
        self.noise = snapshots.noise
        self.snapshots = snapshots
        self.summary = summary
        self.variant = variant
        self.eigenvalues = summary.eigenvalues
        self._row_noise = snapshots.row_noise
        self._known_sizes = summary.envelope(snapshots.known, self.problem.n_insulated)
        columns, known = self.columns(self.eigenvalues, summary.noise_variance)
        self.design = columns[: len(self.problem.unknowns)].T
        self.values = snapshots.unexplained(summary.coefficients, known)
        self.gains = self.noise_gains(self.eigenvalues)
        unit_noise = np.outer(self._row_noise.pattern, np.sqrt(summary.noise_variance * self.gains))
        of_spectrum = snapshots.n_rows * (summary.multiplicity @ np.log(self.gains)) / 2
        self._log_determinant = snapshots.log_determinant + of_spectrum
        self._columns = np.ascontiguousarray(columns / unit_noise)
        self._values = self.values / unit_noise
        # The readings that compression left out count as noise of the one level.
        self._n_left_out = self.problem.counts[snapshots.n_rows :].sum()
        in_rows = np.full(snapshots.n_rows, summary.multiplicity.sum())
        self._counts = self._row_noise.totals(in_rows) + self._n_left_out

    def varied(self, variant: Variant) -> Self:
        return type(self)(self.snapshots, self.summary, variant)

    def pooled(self) -> Self:
        """Return an evidence whose variants may be far from this model."""
        return type(self)(self.snapshots, self.summary.pooled(self.snapshots.n_rows), self.variant)

    def with_noise(self, noise: Noise) -> Self:
        snapshots = self.snapshots.with_noise(noise)
        if snapshots.expansion is self.snapshots.expansion:
            return type(self)(snapshots, self.summary, self.variant)
        return self._on(snapshots)

    def with_values(self, values: Floats) -> Self:
        return self._on(self.snapshots.of(self.problem.with_values(values), self.noise))

    def _on(self, snapshots: SnapshotModes) -> Self:
        modes = snapshots.pilot_modes(self.variant, FIT_TOLERANCE)
        return type(self)(snapshots, summary_of(modes, self.variant), self.variant)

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

    def with_mesh_errors(self, variant: Variant, eigenvalues: Floats) -> tuple[Floats, Floats]:
        """Return a variant's responses, and its errors with the known fields' sizes."""
        n_unknowns = len(self.problem.unknowns)
        responses, errors = variant.with_mesh_errors(eigenvalues, n_unknowns)
        errors[:, :, n_unknowns:] *= np.tile(self._known_sizes(eigenvalues), 2)[:, None]
        return responses, errors

    def columns(self, eigenvalues: Floats, white: Floats) -> tuple[Floats, Floats]:
        """Return W before its scaling, as ``(column, row, mode)``, and the known responses.

        Its columns are the responses to the unknowns, then the mesh's errors, then any offsets.
        `white` is the modes' variance under unit white noise.
        """
        parts = self.with_mesh_errors(self.variant, eigenvalues)
        responses, errors = map(self.snapshots.in_rows, parts)
        design, known = self.snapshots.split(responses)
        columns = [design, errors]
        if isinstance(offsets := self.noise.correlation, Offsets):
            sizes = offsets.ratio * np.sqrt(white * self._spectrum(offsets.spread, eigenvalues))
            course = self.snapshots.in_rows(np.ones((1, len(self.snapshots.basis.times), 1)))
            columns.append(sizes[:, None, None] * course)
        return np.dstack(columns).T, known

    def of_all_columns(self, deviations: Floats, levels: Floats) -> Floats:
        """Complete the prior's ``(column, mode)`` deviations: offsets have the noise's level."""
        if not isinstance(self.noise.correlation, Offsets):
            return deviations
        return np.vstack([deviations, np.full(deviations.shape[1], levels[0])])

    @property
    def _is_rough(self) -> Mask:
        multiplicity = self.summary.multiplicity
        return np.asarray(np.cumsum(multiplicity) >= _ROUGH_FROM * multiplicity.sum())

    def covariance_of_the_rough(self) -> tuple[Floats, float] | None:
        """Return the covariance of the times in the roughest modes, unless they are compressed."""
        if self.snapshots.basis.interpolation is not None:
            return None
        rough = self._is_rough
        values = self.values[:, rough] / np.sqrt(self.summary.noise_variance[rough])
        count = float(self.summary.multiplicity[rough].sum())
        return values @ values.T / count, count

    @cached_property
    def guesses(self) -> Guesses:
        multiplicity = self.summary.multiplicity
        totals = self._row_noise.totals
        squares = self._values**2
        rough = self._is_rough
        n_rows = totals(np.ones(len(squares)))
        noise = np.sqrt(totals(squares[:, rough].sum(axis=1)) / n_rows / multiplicity[rough].sum())
        if self._n_left_out:
            noise = np.sqrt([self.snapshots.remainder / self._n_left_out])
        signal = np.sqrt(totals(squares @ self.gains) / self._counts)
        signal = np.maximum(signal, FAINTEST_SIGNAL * (signal.max() or 1.0))
        mean_noise_variance = multiplicity @ self.summary.noise_variance / multiplicity.sum()
        energy = float(self._counts @ signal**2 * mean_noise_variance)
        design = self.design / self._row_noise.pattern[:, None]
        priors = guessed_priors(self.problem, self.eigenvalues, design, energy)
        return Guesses(*priors, noise, _LEAST_NOISE * signal, self._counts)

    def whitened(self, deviations: Floats, levels: Floats) -> tuple[Floats, Floats, Floats]:
        """Solve ``[W; I] x = [y; 0]`` in each mode, by least squares.

        Returns the ``(row + column, mode)`` residual, the orthonormal factor, and log det R.
        """
        of_rows = levels[self._row_noise.groups, None]
        deviations = self.of_all_columns(deviations, levels)
        basis, log_determinant = orthonormalized(self._columns * deviations[:, None] / of_rows)
        residual = np.zeros(basis.shape[1:])
        residual[: len(of_rows)] = self._values / of_rows
        for column in basis:
            residual -= np.einsum("rm,rm->m", residual, column) * column
        return residual, basis, log_determinant

    def misfit(self, deviations: Floats, levels: Floats) -> Misfit:
        """A row with the leverage h and the residual r has the slope ``1 - h - r²`` by log σ."""
        residual, basis, log_determinant = self.whitened(deviations, levels)
        multiplicity = self.summary.multiplicity
        n_rows = self.snapshots.n_rows
        squares = residual**2
        left_out = self.snapshots.remainder / levels[0] ** 2
        value = (
            self._counts @ np.log(levels / self.problem.size)
            + self._log_determinant
            + multiplicity @ log_determinant
            + (squares.sum() + left_out) / 2
        )
        slopes = multiplicity * (1 - np.einsum("crm,crm->rm", basis, basis)) - squares
        by_noise = self._row_noise.totals(slopes[:n_rows].sum(axis=1)) + self._n_left_out - left_out
        by_prior, by_offsets = np.split(slopes[n_rows:], [len(deviations)])
        return Misfit(float(value), by_prior / 2, by_noise + by_offsets.sum())
