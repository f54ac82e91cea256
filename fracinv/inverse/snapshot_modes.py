"""The modal path: whole snapshots in the model's basis, where each mode is a problem of its own."""

import copy
from collections.abc import Sequence

import numpy as np

from fracinv.arrays import Floats
from fracinv.inverse.problem import Problem
from fracinv.inverse.time_basis import TimeBasis
from fracinv.measurements.correlation import InTime
from fracinv.measurements.decorrelation import Innovations
from fracinv.measurements.noise import Noise
from fracinv.spectral.protocol import Answer, Modes, SpectralFunction


class SnapshotModes:
    """The expansion of some `rows` of data, then of the known inputs, then of a solver's `extra`.

    Few snapshots are the rows themselves. Many are compressed: with the whitened interpolation
    ``U T`` of the time basis, where U has orthonormal columns, the rows are Uᵀ times the whitened
    snapshots, and their responses are T times those at the kept times. The rest of the snapshots
    is noise, of which only the sum of squares, `remainder`, matters. Noise that is correlated in
    time is whitened in the same way. `least_scale` is an eigenvalue near which the solver's own
    filter may vary, however smooth the responses are there. `tolerance` is the least that the
    solver expects to ask for, if that is not the basis's own.
    """

    def __init__(
        self,
        problem: Problem,
        basis: TimeBasis,
        noise: Noise,
        *,
        probes: int,
        extra: Sequence[Floats] = (),
        least_scale: float = 0.0,
        tolerance: float | None = None,
    ) -> None:
        self.problem = problem
        self.basis = basis
        self.noise = noise
        self._probes = probes
        self._least_scale = least_scale
        self._tolerance = tolerance
        self._extra = extra
        self._mixing: Floats | None = None
        self.remainder = 0.0
        rows = np.nan_to_num(problem.values)
        self._innovations = None
        self.log_determinant = noise.log_determinant(problem.counts)
        interpolation = basis.interpolation
        if isinstance(noise.correlation, InTime):
            self._innovations = Innovations(noise.correlation)
            self.log_determinant += problem.counts[0] * self._innovations.log_determinant
            interpolation = np.eye(len(rows)) if interpolation is None else interpolation
        if interpolation is not None:
            whitened = self.whitened(rows)
            self._directions, self._mixing = np.linalg.qr(self.whitened(interpolation))
            rows = self._directions.T @ whitened
            whitened -= self._directions @ rows
            self.remainder = float(np.vdot(whitened, whitened))
        self.n_rows = len(rows)
        self.n_modes = 0
        self.known = slice(self.n_rows, self.n_rows + len(problem.inputs))
        self.responses = problem.responses(basis.times)
        fields = np.vstack([rows, *problem.inputs.values(), *extra])
        self.scale = max(self.responses.scale, least_scale)
        self.expansion = problem.model.basis.expand(fields, self.scale, probes, tolerance=tolerance)

    def whitened(self, values: Floats) -> Floats:
        """Take from ``(time, k)`` values the noise's pattern, and its correlation in time."""
        scaled = self.noise.whiten(values)
        return scaled if self._innovations is None else self._innovations(scaled)

    @property
    def row_noise(self) -> Noise:
        """The noise of the rows, which has the same levels as that of the snapshots."""
        return self.noise if self._mixing is None else Noise.shared(np.ones(self.n_rows))

    def with_noise(self, noise: Noise) -> "SnapshotModes":
        is_in_time = any(isinstance(each.correlation, InTime) for each in (noise, self.noise))
        has_moved = self._mixing is not None and (noise.pattern != self.noise.pattern).any()
        if is_in_time or has_moved:
            return self.of(self.problem, noise)
        other = copy.copy(self)
        other.noise = noise
        other.log_determinant = noise.log_determinant(self.problem.counts)
        return other

    def of(self, problem: Problem, noise: Noise) -> "SnapshotModes":
        """Expand other values at the same times."""
        return SnapshotModes(
            problem,
            self.basis,
            noise,
            probes=self._probes,
            extra=self._extra,
            least_scale=self._least_scale,
            tolerance=self._tolerance,
        )

    def in_rows(self, responses: Floats) -> Floats:
        """Take ``(mode, kept time, field)`` responses to ``(mode, row, field)`` responses."""
        return responses if self._mixing is None else self._mixing @ responses

    def in_times(self, rows: Floats) -> Floats:
        """Take ``(row, k)`` values to ``(time, k)`` values."""
        if self._mixing is None:
            return rows
        values = self._directions @ rows
        if self._innovations is not None:
            values = self._innovations.inverse(values)
        return np.asarray(self.noise.pattern[:, None] * values)

    def leverage_of_times(self, hat: Floats) -> Floats:
        """Return the diagonal that a ``(row, row)`` matrix on whitened rows has on the times."""
        if self._mixing is None:
            return np.diag(hat)
        return np.asarray(((self._directions @ hat) * self._directions).sum(axis=1))

    def split(self, responses: Floats) -> tuple[Floats, Floats]:
        """Part ``(mode, row, field)`` responses into those to the unknown and the known fields."""
        count = len(self.problem.fields)
        return responses[:, :, :count], responses[:, :, count:]

    def unexplained(self, coefficients: Floats, known: Floats) -> Floats:
        """Return the ``(row, mode)`` data that the unknowns must explain.

        `coefficients` are the ``(input, mode)`` ones of this expansion. `known` are the responses
        to the known inputs, and to any of the extra ones.
        """
        explained = np.einsum("mrk,km->rm", known, coefficients[self.n_rows :][: known.shape[2]])
        return np.asarray(coefficients[: self.n_rows] - explained)

    def on_inputs(self, matrices: Floats, known: Floats) -> Floats:
        """Turn ``(mode, output, row)`` matrices on the `unexplained` data into a transfer."""
        n_unused = len(self.problem.inputs) + len(self._extra) - known.shape[2]
        unused = np.zeros((*matrices.shape[:2], n_unused))
        return np.concatenate([matrices, -matrices @ known, unused], axis=2)

    def resolve(self, transfer: SpectralFunction, tolerance: float | None = None) -> Answer:
        """Apply a transfer function to the inputs, and note in `n_modes` how many it took."""
        answer = self.expansion.resolve(transfer, tolerance)
        self.n_modes = len(answer.modes.eigenvalues)
        return answer

    def previewed(self, transfer: SpectralFunction, tolerance: float, most: int) -> Modes:
        modes = self.expansion.previewed(transfer, tolerance, most)
        self.n_modes = len(modes.eigenvalues)
        return modes

    def pilot_modes(self, responses: SpectralFunction, tolerance: float) -> Modes:
        """Return modes that carry the smooth part of the data, for a first fit."""

        def back_projection(eigenvalues: Floats) -> Floats:
            design, known = self.split(self.in_rows(responses(eigenvalues)))
            return self.on_inputs(design.transpose(0, 2, 1), known)

        return self.resolve(back_projection, tolerance).modes
