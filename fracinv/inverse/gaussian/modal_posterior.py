"""The posterior of whole snapshots, as functions of the eigenvalues that any basis can apply."""

from functools import cached_property, partial

import numpy as np

from fracinv.arrays import Floats
from fracinv.inverse.gaussian.hyperparameters import MESH_ERROR_MEDIAN
from fracinv.inverse.gaussian.modal_evidence import (
    FIT_TOLERANCE,
    ModalEvidence,
    orthonormalized,
    summary_of,
)
from fracinv.inverse.gaussian.posterior import Estimate, Posterior
from fracinv.inverse.gaussian.search import Fit
from fracinv.spectral.protocol import Answer

# A Krylov space that must grow by more than this factor to hold the mean is fitted anew.
_GROWN = 1.1
# What a mode holds beyond this many times the squares of its noise is signal.
_CLEAR_OF_NOISE = 10.0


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

    def solved(self, theta: Floats) -> tuple[Floats, Floats]:
        """Return ``(mode, column, row)`` gains, and ``(mode, column, column)`` covariance roots.

        With the prior's deviations D, the noise's Σ and ``[Σ⁻¹ W D; I] = [Q₁; Q₂] R``, the root is
        ``D Q₂``, and the gain, which takes the data to the mean, is ``D Q₂ Q₁ᵀ Σ⁻¹``.
        """
        levels = self._layout.noise(theta)
        prior = self._layout.deviations(theta, self._eigenvalues)
        prior = self._evidence.of_all_columns(prior, levels)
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
        modes = self._snapshots.resolve(self._transfer, FIT_TOLERANCE).modes
        if len(modes.eigenvalues) <= _GROWN * before:
            return None
        variant = self.evidence.variant
        return ModalEvidence(self._snapshots, summary_of(modes, variant), variant)

    @cached_property
    def _answer(self) -> Answer:
        return self._snapshots.resolve(self._transfer, self._tolerance)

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

    def _shifts(self, index: int) -> Floats:
        """Return how each draw of the hyperparameters moves a mean, as ``(draw, n_dofs)``."""
        modes = self._answer.modes
        systems = self._systems(modes.eigenvalues)
        values = self._snapshots.unexplained(modes.coefficients, systems.known)
        gains = (systems.solved(theta)[0][:, index] for theta in self.draws)
        means = np.array([np.einsum("mr,rm->m", gain, values) for gain in gains])
        return modes.synthesize(means - self._answer.coefficients[index])

    def _variances(self, index: int, eigenvalues: Floats) -> Floats:
        systems = self._systems(eigenvalues)
        rows = (systems.solved(theta)[1][:, index] for theta in self.draws)
        return np.asarray(sum((row**2).sum(axis=1) for row in rows) / len(self.draws))

    def variance(self, index: int) -> Floats:
        scale = self._snapshots.responses.scale
        within = self.problem.model.basis.variance(partial(self._variances, index), scale)
        return np.asarray(within + (self._shifts(index) ** 2).mean(axis=0))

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
        scale = self._snapshots.responses.scale
        chosen = rng.integers(len(self.draws), size=count)
        total = self._shifts(index)[chosen]
        for column, stream in enumerate(rng.spawn(index + 1)):
            total += basis.sample(partial(self._root_entry, index, column), chosen, scale, stream)
        return total
