"""The posterior of whole snapshots, as functions of the eigenvalues that any basis can apply."""

from collections.abc import Mapping
from functools import cached_property, partial

import numpy as np

from fracinv.arrays import Floats, Indices, chunks, consecutive
from fracinv.inverse.linear.hyperparameters import Hyperparameters
from fracinv.inverse.linear.local_bands import Detail, resolution_of
from fracinv.inverse.linear.modal import FIT_TOLERANCE, ModalModel, Solution
from fracinv.inverse.linear.posterior import Posterior
from fracinv.inverse.unknowns.choice import LARGE
from fracinv.inverse.unknowns.field import Field
from fracinv.inverse.unknowns.mesh_error import MESH_ERROR_MEDIAN
from fracinv.inverse.unknowns.protocol import Unknown
from fracinv.inverse.unknowns.shapes import Shapes
from fracinv.inverse.variant import Variant
from fracinv.linalg.stacks import orthonormalized
from fracinv.spectral.protocol import Answer, Modes

# A Krylov space that must grow by more than this factor to hold the mean is fitted anew.
_GROWN = 1.1
# A fit on fewer modes may ask for far more than the last will need. On a large mesh their number
# is therefore only doubled before the next fit.
_TRUSTED_MODES = 200
# On a large mesh, a mean is resolved only to this share of its own error, and at least as well as
# for a fit. The true error of the basis is about five times below that bound.
_SHARE_OF_THE_ERROR = 0.7
# The correction of a stand-in assumes at most this leverage, lest it overshoot.
_MOST_LEVERAGE = 0.6
# What a mode holds beyond this many times the squares of its noise is signal.
_CLEAR_OF_NOISE = 10.0
# Ritz pairs that stand for many modes share out their count only to within this many places.
_RITZ_PLACES = 12
# Samples are filtered in blocks of this size, to this tolerance.
_SAMPLE_BLOCK = 8
_SAMPLE_TOLERANCE = 0.05
# A forecast's band averages over this many of the draws.
_FORECAST_DRAWS = 8


class _ModeSystems:
    """The systems of the modes with some eigenvalues, ready to be solved for any θ."""

    def __init__(self, model: ModalModel, layout: Hyperparameters, eigenvalues: Floats) -> None:
        self._model = model
        self._layout = layout
        white = model.summary.smooth_noise_variance(eigenvalues)
        self._gain = np.sqrt(white * model.noise_gains(eigenvalues))
        self.responses = model.responses(eigenvalues)
        self.columns, self.known = model.columns(self.responses, white)

    def prior(self, theta: Floats) -> Floats:
        """Return the ``(column, mode)`` deviations D."""
        at = partial(self._layout.deviations_at, theta, eigenvalues=self.responses.eigenvalues)
        deviations = {unknown: at(unknown) for unknown in self._model.in_each_mode}
        return self._model.stacked(deviations, self._layout.noise(theta))  # type: ignore[arg-type]

    def missed(self, theta: Floats) -> Floats:
        """Return ``I - R = C D⁻²`` as ``(mode, column, column)``, where C is the covariance."""
        roots = self.solved(theta)[1]
        prior = self.prior(theta).T[:, :, None]
        return np.asarray(roots @ (roots / prior / prior).transpose(0, 2, 1))

    def solved(self, theta: Floats) -> tuple[Floats, Floats]:
        """Return ``(mode, column, row)`` gains, and ``(mode, column, column)`` covariance roots.

        With the prior's deviations D, the noise's Σ and ``[Σ⁻¹ W D; I] = [Q₁; Q₂] R``, the root is
        ``D Q₂``, and the gain, which takes the data to the mean, is ``D Q₂ Q₁ᵀ Σ⁻¹``.
        """
        prior = self.prior(theta)
        factors = self._model.snapshots.row_noise.factors(self._layout.noise(theta))
        noise = np.outer(factors, self._gain)
        basis = orthonormalized(self.columns * prior[:, None] / noise, twice=True)[0]
        roots = (basis[:, len(noise) :] * prior).T
        return roots @ (basis[:, : len(noise)] / noise).transpose(2, 0, 1), roots

    @cached_property
    def shapes(self) -> list[tuple[Floats, int, Field | None]]:
        """For each column of the shapes: its ``(mode, row)`` responses, input, and field."""
        each = [unknown for unknown in self._layout.unknowns if isinstance(unknown, Shapes)]
        driven = [(*self._model.driven(own, self.responses), own.field) for own in each]
        return [(course, index, field) for course, inputs, field in driven for index in inputs]

    def by_shapes(self, weights: Floats, inputs: Floats) -> Floats:
        """Return the ``(row, mode)`` data that the shapes give with some coefficients."""
        total = np.zeros(self.columns.shape[1:])
        for weight, (course, index, _) in zip(weights, self.shapes, strict=True):
            total += weight * course.T * inputs[index]
        return total

    def with_trends(self, fields: Floats, weights: Floats, inputs: Floats) -> Floats:
        """Add to ``(field, mode)`` coefficients those of the shapes that are a part of them."""
        total = fields.copy()
        for weight, (_, index, field) in zip(weights, self.shapes, strict=True):
            if field is not None:
                total[field.index] += weight * inputs[index]
        return total


class ModalPosterior(Posterior):
    """Only the shapes are solved for together. The mean is resolved to a relative `tolerance`."""

    has_vague_priors = False

    def __init__(
        self, model: ModalModel, layout: Hyperparameters, theta: Floats, tolerance: float
    ) -> None:
        super().__init__(layout, theta)
        self.model = model
        self._snapshots = model.snapshots
        self._tolerance = tolerance
        self._n_fields = len(self.fields)
        self._is_large = len(self.problem.system.free) >= LARGE

    def _systems(self, eigenvalues: Floats) -> _ModeSystems:
        return _ModeSystems(self.model, self.layout, eigenvalues)

    def _solved(self, theta: Floats) -> Solution:
        return self.model.solved(self.layout.deviations(theta), self.layout.noise(theta))

    @cached_property
    def _solution(self) -> Solution:
        return self._solved(self.theta)

    def _transfer(self, eigenvalues: Floats) -> Floats:
        """Take the inputs to the fields, their trends included."""
        systems = self._systems(eigenvalues)
        gains = systems.solved(self.theta)[0][:, : self._n_fields]
        transfer = self._snapshots.on_inputs(gains, systems.known)
        for weight, (course, index, field) in zip(self._solution.mean, systems.shapes, strict=True):
            transfer[:, :, index] -= weight * np.einsum("mfr,mr->mf", gains, course)
            if field is not None:
                transfer[:, field.index, index] += weight
        return transfer

    def in_more_modes(self) -> ModalModel | None:
        model = self.model
        before = self._snapshots.n_modes
        if self._is_large and before < _TRUSTED_MODES:
            modes = self._snapshots.previewed(self._transfer, FIT_TOLERANCE, 2 * before)
        else:
            modes = self._snapshots.resolve(self._transfer, FIT_TOLERANCE).modes
        if len(modes.eigenvalues) > _GROWN * before:
            return model.on(self.problem, model.unknowns, self._snapshots, model.variant, modes)
        return None

    def with_better_stand_ins(self) -> ModalModel | None:
        """The fit without a value lies ``residual / (1 - leverage)`` from it."""
        model = self.model
        if not self.problem.gaps.any():
            return None
        moves = (model.values - self.predicted) / (1 - self.leverages.clip(max=_MOST_LEVERAGE))
        allowed = model.noise.of_readings(self.layout.noise(self.theta)) + self.problem.rounding
        if np.mean((moves / allowed)[self.problem.gaps] ** 2) < 1:
            return None
        return model.with_problem(self.problem, model.values - moves)

    @cached_property
    def fitted_means(self) -> Floats:
        transfer = self._transfer(self.model.eigenvalues)
        return np.asarray(np.einsum("mfi,im->fm", transfer, self.model.summary.coefficients))

    @cached_property
    def _answer(self) -> Answer:
        tolerance = self._tolerance
        if self._is_large:
            variances = self.rest_totals(self.theta)
            squares = (self.fitted_means[:, self.problem.n_insulated :] ** 2).sum(axis=1)
            error = np.sqrt(variances / (squares + variances).clip(1e-300)).min()
            tolerance = max(tolerance, min(_SHARE_OF_THE_ERROR * error, FIT_TOLERANCE))
        return self._snapshots.resolve(self._transfer, tolerance)

    @property
    def verdict(self) -> tuple[bool, tuple[str, ...]]:
        return self._answer.converged, self._answer.warnings

    @property
    def modes(self) -> Modes:
        return self._answer.modes

    @cached_property
    def _on_modes(self) -> _ModeSystems:
        return self._systems(self.modes.eigenvalues)

    @cached_property
    def places(self) -> Mapping[Unknown, slice]:
        shapes = [unknown for unknown in self.layout.unknowns if isinstance(unknown, Shapes)]
        sizes = [len(self.modes.eigenvalues)] * self._n_fields + [len(s.drivers) for s in shapes]
        return dict(zip([*self.fields, *shapes], consecutive(sizes), strict=True))

    def _left_by(self, weights: Floats) -> Floats:
        """Return the ``(row, mode)`` data that the known inputs and the shapes leave."""
        inputs = self.modes.coefficients
        unexplained = self._snapshots.unexplained(inputs, self._on_modes.known)
        return np.asarray(unexplained - self._on_modes.by_shapes(weights, inputs))

    def conditioned(self, theta: Floats) -> tuple[Floats, Floats]:
        """The modes make up for a move of the shapes, as far as the data see that."""
        systems = self._on_modes
        solution = self._solved(theta)
        gains = systems.solved(theta)[0][:, : self._n_fields]
        moved = [-systems.by_shapes(each, self.modes.coefficients) for each in solution.root.T]
        fields = np.einsum("mfr,krm->kfm", gains, [self._left_by(solution.mean), *moved])
        of_shapes = np.vstack([solution.mean, solution.root.T])
        rows = np.hstack([fields.reshape(len(fields), -1), of_shapes])
        return rows[0], rows[1:]

    @cached_property
    def _of_all_columns(self) -> Floats:
        """The ``(mode, column)`` means, those of the mesh's errors and of any offsets included."""
        gains = self._on_modes.solved(self.theta)[0]
        return np.asarray(np.einsum("mcr,rm->mc", gains, self._left_by(self._solution.mean)))

    def _at_nodes(self, left: Floats) -> Floats:
        """Return the ``(time, n_dofs)`` values that leave so much of the data in the modes."""
        explained = self.modes.coefficients[: self._snapshots.n_rows] - left
        return self._snapshots.in_times(self.modes.synthesize(explained))

    @cached_property
    def predicted(self) -> Floats:
        by_columns = np.einsum("crm,mc->rm", self._on_modes.columns, self._of_all_columns)
        return self._at_nodes(self._left_by(self._solution.mean) - by_columns)

    @property
    def misfits(self) -> Floats:
        snapshots = self._snapshots
        design, known = snapshots.split(
            snapshots.in_rows(snapshots.responses(self.modes.eigenvalues))
        )
        by_fields = np.einsum("mrf,fm->rm", design, self._answer.coefficients)
        left = snapshots.unexplained(self.modes.coefficients, known) - by_fields
        return np.asarray(self.problem.values - self._at_nodes(left))

    @cached_property
    def leverages(self) -> Floats:
        """Each reading is given the mean of its time."""
        basis = self._solution.basis[:, : self._snapshots.n_rows]
        weighted = basis * np.sqrt(self.model.summary.multiplicity)
        hat = np.tensordot(weighted, weighted, ([0, 2], [0, 2]))
        shares = self._snapshots.leverage_of_times(hat) / self._snapshots.problem.counts
        return np.asarray(shares.clip(max=1))[:, None]

    def nodal_correction(self) -> float:
        """Take the residual at the nodes instead of the modes.

        The likelihood drops the correlations of the noise between modes, and a Krylov basis counts
        its modes only roughly. Both errors depend on the basis.
        """
        model = self.model
        levels = self.layout.noise(self.theta)
        whitened = self._snapshots.whitened(np.nan_to_num(model.values - self.predicted))
        at_nodes = ((whitened / levels[model.noise.groups, None]) ** 2).sum()
        in_modes = (self._solution.residual[: self._snapshots.n_rows] ** 2 @ model.gains).sum()
        in_modes += self._snapshots.remainder / levels[0] ** 2
        of_uncounted = model.n_uncounted * np.log(self._snapshots.row_noise.factors(levels)).sum()
        return float((at_nodes - in_modes) / 2 + of_uncounted)

    def spectrum_of_residual(self) -> tuple[Floats, Floats, float]:
        summary = self.model.summary
        n_rows = self._snapshots.n_rows
        squares = (self._solution.residual[:n_rows] ** 2).sum(axis=0)
        spare = n_rows - (self._solution.basis[:, :n_rows] ** 2).sum(axis=(0, 1))
        last = len(squares) - 1
        ends = np.unique(np.minimum(2 ** np.arange(last.bit_length() + 1) - 1, last))
        ahead = np.minimum(ends + _RITZ_PLACES * ~summary.exact[ends], last)
        freedom = np.cumsum(summary.multiplicity * spare)[ahead]

        noise = self._snapshots.row_noise.factors(self.layout.noise(self.theta))
        of_data = ((summary.coefficients[:n_rows] / noise[:, None]) ** 2).sum(axis=0)
        signal = of_data / summary.noise_variance - _CLEAR_OF_NOISE * n_rows * summary.multiplicity
        error = MESH_ERROR_MEDIAN * self.problem.system.eigenvalue_error(summary.eigenvalues)
        return np.cumsum(squares)[ends], freedom, float(signal.clip(0) @ error**2)

    @property
    def scale(self) -> float:
        return self._snapshots.scale

    def _variances(
        self, thetas: list[Floats], forecast: Variant | None, eigenvalues: Floats
    ) -> Floats:
        """Return the ``(mode, field or time)`` variances of the coefficients, over some θ."""
        systems = self._systems(eigenvalues)
        roots = (systems.solved(theta)[1][:, : self._n_fields] for theta in thetas)
        if forecast is not None:
            responses = forecast(eigenvalues)[:, :, : self._n_fields]
            roots = (responses @ root for root in roots)
        return np.asarray(sum((root**2).sum(axis=2) for root in roots) / len(thetas))

    def rest_variances(self, eigenvalues: Floats) -> Floats:
        return self._variances(self.draws, None, eigenvalues)

    def rest_totals(self, theta: Floats) -> Floats:
        variances = self._variances([theta], None, self.model.eigenvalues)
        return np.asarray(self.model.summary.multiplicity @ variances)

    def rest_at_nodes(self, forecast: Variant | None = None) -> Floats:
        draws = (
            self.draws if forecast is None else self.draws[:: self.walk.n_draws // _FORECAST_DRAWS]
        )
        variances = partial(self._variances, draws, forecast)
        return self.problem.model.basis.variance(variances, self.scale)

    def _factor(self, row: int, column: int, eigenvalues: Floats) -> Floats:
        """Return, as ``(mode, draw)``, an entry of the fields' Cholesky factor."""
        systems = self._systems(eigenvalues)
        entries = []
        for theta in self.draws:
            roots = systems.solved(theta)[1][:, : self._n_fields]
            upper = np.asarray(np.linalg.qr(roots.transpose(0, 2, 1), mode="r"))
            entries.append(upper[:, column, row] * np.sign(upper[:, column, column]))
        return np.array(entries).T

    def rest_samples(self, chosen: Indices, rng: np.random.Generator) -> Floats:
        """All fields filter the same random ones, each through its row of the factor."""
        basis = self.problem.model.basis
        seeds = rng.integers(2**32, size=self._n_fields)
        total = np.zeros((self._n_fields, len(chosen), self.problem.system.n_dofs))
        for row, column in np.transpose(np.tril_indices(self._n_fields)).tolist():
            stream = np.random.default_rng(seeds[column])
            total[row] += basis.sample(
                partial(self._factor, row, column), chosen, self.scale, stream
            )
        return total

    def solution(self, forecast: Variant, experiment: int, rows: Floats) -> Floats:
        responses = forecast(self.modes.eigenvalues)[:, 0, : self._n_fields].T
        fields, weights = np.split(rows, [responses.size], axis=1)
        whole = [
            self._on_modes.with_trends(own.reshape(responses.shape), each, self.modes.coefficients)
            for own, each in zip(fields, weights, strict=True)
        ]
        return self.modes.synthesize((whole * responses).sum(axis=1))

    def detail(self, field: Field) -> Detail:
        means = self._of_all_columns
        finest = np.einsum("mc,mc->m", self._on_modes.missed(self.theta)[:, field.index], means)
        whole, fine = self.modes.synthesize(np.array([means[:, field.index], finest]))
        systems = self._systems(self.model.eigenvalues)
        own = (systems.missed(self.theta)[:, field.index] * systems.prior(self.theta).T) ** 2
        of_priors = self.model.summary.multiplicity @ own[:, : self._n_fields].sum(axis=1)
        total = max(self.rest_totals(self.theta)[field.index], self.total_variances[field.name])
        return Detail(whole, fine, resolution_of(self.modes.eigenvalues, finest), of_priors / total)

    def unresolved(self, fields: Floats) -> Floats:
        count = self._n_fields
        basis = self.problem.model.basis
        result = np.empty(fields.shape)
        for part in chunks(fields.shape[1], _SAMPLE_BLOCK):
            block = fields[:, part]

            def transfer(eigenvalues: Floats, width: int = block.shape[1]) -> Floats:
                missed = self._systems(eigenvalues).missed(self.theta)[:, :count, :count]
                return np.asarray(np.kron(missed, np.eye(width)))

            inputs = block.reshape(-1, block.shape[2])
            expansion = basis.expand(inputs, self.scale, tolerance=_SAMPLE_TOLERANCE)
            result[:, part] = (
                expansion.resolve(transfer, _SAMPLE_TOLERANCE).fields().reshape(block.shape)
            )
        return result
