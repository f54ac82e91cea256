"""The posterior of whole snapshots, as functions of the eigenvalues that any basis can apply."""

from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from fracinv.arrays import Floats, chunks
from fracinv.errors import warn
from fracinv.inverse.gaussian.hyperparameters import MESH_ERROR_MEDIAN
from fracinv.inverse.gaussian.local_bands import Detail, resolution_of
from fracinv.inverse.gaussian.modal_evidence import (
    FIT_TOLERANCE,
    ModalEvidence,
    orthonormalized,
    summary_of,
)
from fracinv.inverse.gaussian.posterior import Estimate, Posterior
from fracinv.inverse.gaussian.search import Fit
from fracinv.inverse.variant import Variant
from fracinv.measurements.correlation import Offsets
from fracinv.spectral.protocol import Answer, Modes, SpectralFunction

# A Krylov space that must grow by more than this factor to hold the mean is fitted anew.
_GROWN = 1.1
# A fit on fewer modes may ask for far more than the last will need. On a large mesh their number
# is therefore only doubled before the next fit.
_TRUSTED_MODES = 200
# From this many unknowns, a mean is resolved only to this share of its own error, and at least as
# well as for a fit. The true error of the basis is about five times below that bound.
LARGE = 20_000
_SHARE_OF_THE_ERROR = 0.7
# What a mode holds beyond this many times the squares of its noise is signal.
_CLEAR_OF_NOISE = 10.0
# Samples are filtered in blocks of this size, and they and sums to these tolerances.
_SAMPLE_BLOCK = 8
_SAMPLE_TOLERANCE = 0.05
_SUM_TOLERANCE = 1e-3
# A forecast's band averages over this many of the draws.
_FORECAST_DRAWS = 8
# A shift below this share of the largest adds less than a thousandth to their variance.
_NOTICEABLE_SHIFT = 0.01


class _ModeSystems:
    """The systems of the modes with some eigenvalues, ready to be solved for any θ."""

    def __init__(self, fit: Fit, evidence: ModalEvidence, eigenvalues: Floats) -> None:
        self._layout = fit.hyperparameters
        self._eigenvalues = eigenvalues
        self._noise = evidence.snapshots.row_noise
        self._evidence = evidence
        white = evidence.summary.smooth_noise_variance(eigenvalues)
        self._gain = np.sqrt(white * evidence.noise_gains(eigenvalues))
        self.columns, self.known = evidence.columns(eigenvalues, white)

    def prior(self, theta: Floats) -> Floats:
        """Return the ``(column, mode)`` deviations D."""
        deviations = self._layout.deviations(theta, self._eigenvalues)
        return self._evidence.of_all_columns(deviations, self._layout.noise(theta))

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
        levels = self._layout.noise(theta)
        prior = self.prior(theta)
        noise = np.outer(self._noise.factors(levels), self._gain)
        basis = orthonormalized(self.columns * prior[:, None] / noise, twice=True)[0]
        roots = (basis[:, len(noise) :] * prior).T
        return roots @ (basis[:, : len(noise)] / noise).transpose(2, 0, 1), roots


class ModalPosterior(Posterior):
    """`tolerance` is the relative error to which a Krylov basis resolves the mean."""

    n_draws = 32
    thinning = 25

    def __init__(self, fit: Fit, evidence: ModalEvidence, tolerance: float) -> None:
        super().__init__(fit)
        self.evidence = evidence
        self._snapshots = evidence.snapshots
        self._tolerance = tolerance
        self._n_unknowns = len(self.problem.unknowns)

    def _systems(self, eigenvalues: Floats) -> _ModeSystems:
        return _ModeSystems(self.fit, self.evidence, eigenvalues)

    def _transfer(self, eigenvalues: Floats) -> Floats:
        systems = self._systems(eigenvalues)
        gains = systems.solved(self.fit.theta)[0]
        return self._snapshots.on_inputs(gains[:, : self._n_unknowns], systems.known)

    def richer_evidence(self) -> ModalEvidence | None:
        before = self._snapshots.n_modes
        if len(self.problem.system.free) >= LARGE and before < _TRUSTED_MODES:
            modes = self._snapshots.previewed(self._transfer, FIT_TOLERANCE, 2 * before)
        else:
            modes = self._snapshots.resolve(self._transfer, FIT_TOLERANCE).modes
        if len(modes.eigenvalues) <= _GROWN * before:
            return None
        variant = self.evidence.variant
        return ModalEvidence(self._snapshots, summary_of(modes, variant), variant)

    @cached_property
    def _answer(self) -> Answer:
        tolerance = self._tolerance
        if len(self.problem.system.free) >= LARGE:
            allowed = _SHARE_OF_THE_ERROR * self.relative_errors().min()
            tolerance = max(tolerance, min(allowed, FIT_TOLERANCE))
        return self._snapshots.resolve(self._transfer, tolerance)

    @cached_property
    def estimate(self) -> Estimate:
        """The misfit is that of the user's model. The residual allows for the mesh's error."""
        snapshots = self._snapshots
        answer = self._answer
        modes = answer.modes
        data = modes.coefficients[: snapshots.n_rows]

        design, known = snapshots.split(snapshots.in_rows(snapshots.responses(modes.eigenvalues)))
        by_known = data - snapshots.unexplained(modes.coefficients, known)
        by_fields = by_known + np.einsum("mru,um->rm", design, answer.coefficients)

        systems = self._systems(modes.eigenvalues)
        unexplained = snapshots.unexplained(modes.coefficients, systems.known)
        weights = np.einsum("mcr,rm->cm", systems.solved(self.fit.theta)[0], unexplained)
        by_all = data - unexplained + np.einsum("crm,cm->rm", systems.columns, weights)

        fields = modes.synthesize(np.vstack([by_fields, by_all, answer.coefficients]))
        *explained, means = np.split(fields, [snapshots.n_rows, 2 * snapshots.n_rows])
        misfits, residuals = (self.problem.values - snapshots.in_times(rows) for rows in explained)
        return Estimate(means.copy(), misfits, residuals, answer.converged, answer.warnings)

    @cached_property
    def _whitened(self) -> tuple[Floats, Floats]:
        """The ``(row, mode)`` residuals and the rows' ``(column, row, mode)`` part of Q."""
        residual, basis, _ = self.evidence.whitened(self.fit.deviations, self.fit.levels)
        return residual[: self._snapshots.n_rows], basis[:, : self._snapshots.n_rows]

    @cached_property
    def freedom(self) -> Floats:
        weighted = self._whitened[1] * np.sqrt(self.evidence.summary.multiplicity)
        hat = np.tensordot(weighted, weighted, ([0, 2], [0, 2]))
        return np.asarray((self.problem.counts - self._snapshots.leverage_of_times(hat)).clip(0))

    @property
    def leverages(self) -> Floats:
        """Each reading is given the mean of its time."""
        return np.asarray(1 - self.freedom / self.problem.counts)[:, None]

    def nodal_correction(self) -> float:
        """Return what the cost gains if the residual is taken at the nodes instead of the modes.

        The likelihood drops the correlations of the noise between modes, and a Krylov basis counts
        its modes only roughly. Both errors depend on the basis, and so must be taken out before
        the costs of two bases are compared.
        """
        fit = self.fit
        whitened = self._snapshots.whitened(np.nan_to_num(self.estimate.residuals))
        at_nodes = ((whitened / fit.levels[self.evidence.noise.groups, None]) ** 2).sum()
        in_modes = (self._whitened[0] ** 2 @ self.evidence.gains).sum()
        in_modes += self._snapshots.remainder / fit.levels[0] ** 2
        uncounted = self.evidence.noise.totals(self.problem.counts) - self.evidence.guesses.counts
        return float((at_nodes - in_modes) / 2 + uncounted @ np.log(fit.levels))

    def error_of_the_mesh(self) -> float:
        """Return the sum of squared scores by which a mesh of this size usually misses the data."""
        summary = self.evidence.summary
        n_rows = self._snapshots.n_rows
        noise = self._snapshots.row_noise.factors(self.fit.levels)
        squares = ((summary.coefficients[:n_rows] / noise[:, None]) ** 2).sum(axis=0)
        signal = squares / summary.noise_variance - _CLEAR_OF_NOISE * n_rows * summary.multiplicity
        error = MESH_ERROR_MEDIAN * self.problem.system.eigenvalue_error(summary.eigenvalues)
        return float(signal.clip(0) @ error**2)

    def spectrum_of_residual(self) -> tuple[Floats, Floats]:
        """Return each mode's sum of squared residuals over the noise, and its expectation."""
        residual, basis = self._whitened
        spare = len(residual) - (basis**2).sum(axis=(0, 1))
        return (residual**2).sum(axis=0), self.evidence.summary.multiplicity * spare

    @cached_property
    def _moments(self) -> tuple[Floats, Floats]:
        gains, roots = self._systems(self.evidence.eigenvalues).solved(self.fit.theta)
        means = np.einsum("mur,rm->um", gains[:, : self._n_unknowns], self.evidence.values)
        variances = (roots[:, : self._n_unknowns] ** 2).sum(axis=2)
        return means, self.evidence.summary.multiplicity @ variances

    def moments(self) -> tuple[Floats, Floats]:
        return self._moments

    def _modal_shifts(self, index: int) -> Floats:
        """Return how each draw of the hyperparameters moves a mean, as ``(draw, mode)``."""
        modes = self._answer.modes
        systems = self._systems(modes.eigenvalues)
        values = self._snapshots.unexplained(modes.coefficients, systems.known)
        gains = (systems.solved(theta)[0][:, index] for theta in self.draws)
        means = np.array([np.einsum("mr,rm->m", gain, values) for gain in gains])
        return np.asarray(means - self._answer.coefficients[index])

    def _shifts(self, index: int) -> Floats:
        return self._answer.modes.synthesize(self._modal_shifts(index))

    def _mean_square_shift(self, index: int) -> Floats:
        """The draws move a mean in few directions, so only those are taken to the nodes."""
        _, sizes, directions = np.linalg.svd(self._modal_shifts(index), full_matrices=False)
        kept = sizes >= _NOTICEABLE_SHIFT * sizes[0]
        fields = self._answer.modes.synthesize(sizes[kept, None] * directions[kept])
        return np.asarray(np.einsum("dn,dn->n", fields, fields) / len(self.draws))

    def _variances(self, eigenvalues: Floats) -> Floats:
        """Return the ``(mode, unknown)`` variances of the coefficients, averaged over the draws."""
        systems = self._systems(eigenvalues)
        rows = (systems.solved(theta)[1][:, : self._n_unknowns] for theta in self.draws)
        return np.asarray(sum((row**2).sum(axis=2) for row in rows) / len(self.draws))

    @cached_property
    def _nodal_variances(self) -> Floats:
        """All unknowns at once cost a Krylov basis no more than one."""
        return self.problem.model.basis.variance(self._variances, self._snapshots.scale)

    def variance(self, index: int) -> Floats:
        return np.asarray(self._nodal_variances[index] + self._mean_square_shift(index))

    def _coefficients(self, modes: Modes) -> tuple[_ModeSystems, Floats]:
        """Return the systems of some modes, and the ``(mode, column)`` means in them."""
        systems = self._systems(modes.eigenvalues)
        values = self._snapshots.unexplained(modes.coefficients, systems.known)
        return systems, np.einsum("mcr,rm->mc", systems.solved(self.fit.theta)[0], values)

    def _shares_of_priors(self, responses: Floats) -> Floats:
        """Return the ``(time, field)`` shares in the variance of some responses' sums."""
        systems = self._systems(self.evidence.eigenvalues)
        theta = self.fit.theta
        multiplicity = self.evidence.summary.multiplicity
        total = multiplicity @ ((responses @ systems.solved(theta)[1]) ** 2).sum(axis=2)
        parts = (responses @ systems.missed(theta) * systems.prior(theta).T[:, None]) ** 2
        return np.asarray(
            np.tensordot(multiplicity, parts[:, :, : self._n_unknowns], 1)
            / total.clip(1e-300)[:, None]
        )

    def detail(self, index: int) -> Detail:
        modes = self._answer.modes
        systems, means = self._coefficients(modes)
        finest = np.einsum("mc,mc->m", systems.missed(self.fit.theta)[:, index], means)
        field = means[:, index] * ~self.fit.hyperparameters.is_flat(modes.eigenvalues)[index]
        own = np.zeros((len(self.evidence.eigenvalues), 1, means.shape[1]))
        own[:, :, index] = 1
        whole, fine = modes.synthesize(np.array([field, finest]))
        share = float(self._shares_of_priors(own).sum())
        return Detail(whole, fine, resolution_of(modes.eigenvalues, finest), share)

    def unresolved(self, fields: Floats) -> Floats:
        count = self._n_unknowns
        result = np.empty(fields.shape)
        for part in chunks(fields.shape[1], _SAMPLE_BLOCK):
            block = fields[:, part]

            def transfer(eigenvalues: Floats, width: int = block.shape[1]) -> Floats:
                missed = self._systems(eigenvalues).missed(self.fit.theta)[:, :count, :count]
                return np.asarray(np.kron(missed, np.eye(width)))

            answer = self._applied(transfer, block.reshape(-1, block.shape[2]), _SAMPLE_TOLERANCE)
            result[:, part] = answer.fields().reshape(block.shape)
        return result

    def _applied(self, transfer: SpectralFunction, fields: Floats, tolerance: float) -> Answer:
        basis = self.problem.model.basis
        expansion = basis.expand(fields, self._snapshots.scale, tolerance=tolerance)
        return expansion.resolve(transfer, tolerance)

    def variance_of_sum(self, index: int, weights: Floats) -> float:
        """With ``g = M⁻¹ weights`` it is the squared norm of ``√C(A) g``."""

        def transfer(eigenvalues: Floats) -> Floats:
            return np.sqrt(self._variances(eigenvalues))[:, index, None, None]

        dual = self.problem.system.mass_solver.solve(weights)
        answer = self._applied(transfer, dual[None], _SUM_TOLERANCE)
        warn(answer.warnings)
        return float((answer.coefficients**2).sum() + np.mean((self._shifts(index) @ weights) ** 2))

    def _at_times(self, variant: Variant, eigenvalues: Floats) -> Floats:
        """Return the ``(mode, time, column)`` responses to the columns, and none to any offsets."""
        design, errors = self.evidence.with_mesh_errors(variant, eigenvalues)
        n_offsets = int(isinstance(self.evidence.noise.correlation, Offsets))
        offsets = np.zeros((*design.shape[:2], n_offsets))
        return np.dstack([design[:, :, : self._n_unknowns], errors, offsets])

    def _forecast_variances(self, variant: Variant, eigenvalues: Floats) -> Floats:
        responses = self._at_times(variant, eigenvalues)
        systems = self._systems(eigenvalues)
        draws = self.draws[:: self.n_draws // _FORECAST_DRAWS]
        spreads = (responses @ systems.solved(theta)[1] for theta in draws)
        return np.asarray(sum((spread**2).sum(axis=2) for spread in spreads) / len(draws))

    def forecast_variance(self, times: Floats) -> Floats:
        variant = replace(self.evidence.variant, responses=self.problem.responses(times))
        basis = self.problem.model.basis
        within = basis.variance(partial(self._forecast_variances, variant), self._snapshots.scale)
        shares = self._shares_of_priors(self._at_times(variant, self.evidence.eigenvalues))
        modes = self._answer.modes
        means = self._coefficients(modes)[1]
        inputs = np.hstack(
            [means[:, : self._n_unknowns], modes.coefficients[self._snapshots.known].T]
        )
        drifted = variant(modes.eigenvalues) - variant.responses(modes.eigenvalues)
        erring = self._at_times(variant, modes.eigenvalues)[:, :, self._n_unknowns :]
        biases = drifted @ inputs[:, :, None] + erring @ means[:, self._n_unknowns :, None]
        return self._with_local_bands(within, shares) + modes.synthesize(biases[:, :, 0].T) ** 2

    def _root_entry(self, index: int, column: int, eigenvalues: Floats) -> Floats:
        """Return, as ``(mode, draw)``, an entry of the unknowns' Cholesky factor."""
        systems = self._systems(eigenvalues)
        entries = []
        for theta in self.draws:
            roots = systems.solved(theta)[1][:, : self._n_unknowns]
            upper = np.asarray(np.linalg.qr(roots.transpose(0, 2, 1), mode="r"))
            entries.append(upper[:, column, index] * np.sign(upper[:, column, column]))
        return np.array(entries).T

    def deviations(self, index: int, count: int, rng: np.random.Generator) -> Floats:
        """All unknowns filter the same random fields, each through its row of the factor."""
        basis = self.problem.model.basis
        scale = self._snapshots.scale
        chosen = rng.integers(len(self.draws), size=count)
        total = self._shifts(index)[chosen]
        for column, stream in enumerate(rng.spawn(index + 1)):
            total += basis.sample(partial(self._root_entry, index, column), chosen, scale, stream)
        return total
