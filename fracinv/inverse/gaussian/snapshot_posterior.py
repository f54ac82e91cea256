"""The posterior of snapshots."""

from collections.abc import Callable
from functools import partial
from typing import cast

import numpy as np

from fracinv.arrays import Floats
from fracinv.discretization.base import Discretization, system_of
from fracinv.inverse.gaussian.bias import with_learned_bias
from fracinv.inverse.gaussian.evidence import fitted
from fracinv.inverse.gaussian.modal import ModalEvidence, orthonormalized
from fracinv.inverse.gaussian.posterior import Posterior
from fracinv.inverse.gaussian.prior import Fixed
from fracinv.inverse.observation import Observation
from fracinv.progress import report
from fracinv.spectral.protocol import Answer, Modes

# Relative errors far below any error bar: for the modes that a fit sees, and for the final mean.
FIT_TOLERANCE = 1e-2
_MEAN_TOLERANCE = 1e-4


def probe_count(space: Discretization) -> int:
    """Probes count the modes. More of them count better, and each costs as much as a snapshot."""
    return 4 if len(system_of(space).free) <= 20_000 else 2


def pilot_modes(observation: Observation, tolerance: float = FIT_TOLERANCE) -> Modes:
    """Return modes that carry the smooth part of the data, for a first fit."""

    def back_projection(eigenvalues: Floats) -> Floats:
        design, reduction = observation.split(eigenvalues)
        return design.transpose(0, 2, 1) @ reduction

    return observation.expansion.resolve(back_projection, tolerance).modes


class SnapshotPosterior(Posterior):
    """Fits the hyperparameters, and refits them while the basis still grows to hold the mean."""

    _walk = (32, 25)

    def __init__(
        self,
        observation: Observation,
        fixed: Fixed,
        *,
        insist: bool = False,
        debias: bool = True,
        tolerance: float = _MEAN_TOLERANCE,
    ) -> None:
        self.observation = observation
        modes = pilot_modes(observation)
        while True:
            report("learning the prior")
            evidence = ModalEvidence.of(observation, modes, observation.model.alpha)
            self.fit = fitted(evidence, observation.unknowns, fixed, insist=insist)
            size = len(modes.eigenvalues)
            modes = observation.expansion.resolve(self._transfer, FIT_TOLERANCE).modes
            if len(modes.eigenvalues) <= 1.1 * size:
                break
        if debias:
            self.fit = with_learned_bias(self.fit)
        self.noise = self.fit.noise
        self._settle(observation.expansion.resolve(self._transfer, tolerance))

    @property
    def evidence(self) -> ModalEvidence:
        return cast(ModalEvidence, self.fit.evidence)

    def _systems(
        self, eigenvalues: Floats, design: Floats
    ) -> Callable[[Floats], tuple[Floats, Floats]]:
        """Return a function of θ that gives each mode's gain matrix and covariance root."""
        layout = self.fit.hyperparameters
        (_, n_times, n_unknowns) = design.shape
        columns = self.evidence.columns(eigenvalues, design)
        gain = np.sqrt(self.evidence.summary.smooth_noise_variance(eigenvalues))

        def system(theta: Floats) -> tuple[Floats, Floats]:
            deviations = layout.deviations(theta, eigenvalues)
            noise = np.outer(layout.noise(theta), gain)
            basis = orthonormalized(columns * deviations[:, None] / noise, twice=True)[0]
            root = (basis[:, n_times:] * deviations).T
            return root @ (basis[:, :n_times] / noise).transpose(2, 0, 1), root[:, :n_unknowns]

        return system

    def _transfer(self, eigenvalues: Floats) -> Floats:
        design, reduction = self.evidence.split(eigenvalues)
        gains = self._systems(eigenvalues, design)(self.fit.theta)[0]
        return gains[:, : design.shape[2]] @ reduction

    def moments(self) -> tuple[Floats, Floats]:
        """Return ``(unknown, mode)`` means over the evidence's modes, and the total variances."""
        evidence = self.evidence
        gains, root = self._systems(evidence.eigenvalues, evidence.design)(self.fit.theta)
        means = np.einsum("mut,tm->um", gains[:, : root.shape[1]], evidence.values)
        return means, evidence.summary.multiplicity @ (root**2).sum(axis=2)

    def relative_errors(self) -> Floats:
        means, variances = self.moments()
        return np.asarray(np.sqrt(variances / ((means**2).sum(axis=1) + variances).clip(1e-300)))

    def _settle(self, answer: Answer) -> None:
        self._answer = answer
        self.converged = answer.converged
        self.warnings = answer.warnings
        observation = self.observation
        modes = answer.modes
        design, reduction = self.evidence.split(modes.eigenvalues)
        values = modes.mapped(reduction)
        gains = self._systems(modes.eigenvalues, design)(self.fit.theta)[0]
        weights = np.einsum("mct,tm->cm", gains, values)
        by_all = np.einsum("ctm,cm->tm", self.evidence.columns(modes.eigenvalues, design), weights)
        design, reduction = observation.split(modes.eigenvalues)
        by_fields = np.einsum("mtu,um->tm", design, answer.coefficients)
        data = modes.coefficients[: len(values)]
        parts = [data - modes.mapped(reduction) + by_fields, data - values + by_all]
        fields = modes.synthesize(np.vstack([*parts, answer.coefficients]))
        explained = fields[: 2 * len(values)]
        self.means = fields[2 * len(values) :]
        left = observation.values - explained.reshape(2, len(values), -1)
        left[:, :, system_of(observation.model.space).constrained] = np.nan
        self.misfits, self.residuals = left

    def structure(self) -> float:
        evidence = self.evidence
        layout = self.fit.hyperparameters
        deviations = layout.deviations(self.fit.theta, evidence.eigenvalues)
        residual, leverage, _ = evidence.whitened(deviations, self.noise)
        rows = slice(len(self.noise))
        expected = evidence.summary.multiplicity * (1 - leverage[rows]).sum(axis=0)
        # Running sums from the lowest mode up, against a generous bound on their chance size.
        running = np.cumsum((residual[rows] ** 2).sum(axis=0))
        # Ritz pairs that stand for many modes share out their count only to within a few places.
        ahead = (np.arange(len(running)) + 12 * ~evidence.summary.exact).clip(max=len(running) - 1)
        return float((running / (2 * np.cumsum(expected)[ahead] + 40)).max())

    def _shifts(self, index: int) -> Floats:
        """Return how each draw of the hyperparameters moves the mean, as ``(draw, n_dofs)``."""
        modes = self._answer.modes
        design, reduction = self.evidence.split(modes.eigenvalues)
        system = self._systems(modes.eigenvalues, design)
        values = modes.mapped(reduction)
        moved = [np.einsum("mt,tm->m", system(theta)[0][:, index], values) for theta in self.draws]
        return modes.synthesize(np.array(moved) - self._answer.coefficients[index])

    def _roots(self, eigenvalues: Floats, index: int) -> Floats:
        """Return an unknown's ``(draw, mode, column)`` row of the covariance root."""
        system = self._systems(eigenvalues, self.evidence.split(eigenvalues)[0])
        # A square root with as few columns as there are unknowns needs the fewest random fields.
        roots = [
            np.linalg.qr(system(theta)[1].transpose(0, 2, 1), mode="r") for theta in self.draws
        ]
        return np.array(
            [(r * np.sign(np.einsum("mii->mi", r))[:, :, None])[:, :, index] for r in roots]
        )

    def variance(self, index: int) -> Floats:
        def variances(eigenvalues: Floats) -> Floats:
            system = self._systems(eigenvalues, self.evidence.split(eigenvalues)[0])
            total = sum((system(theta)[1][:, index] ** 2).sum(axis=1) for theta in self.draws)
            return np.asarray(total / len(self.draws))

        basis = self.observation.model.basis
        scale = self.observation.kernels.scale
        return np.asarray(
            basis.variance(variances, scale) + (self._shifts(index) ** 2).mean(axis=0)
        )

    def deviations(self, index: int, count: int, rng: np.random.Generator) -> Floats:
        basis = self.observation.model.basis
        scale = self.observation.kernels.scale
        chosen = rng.integers(len(self.draws), size=count)

        def column(eigenvalues: Floats, number: int) -> Floats:
            return self._roots(eigenvalues, index)[:, :, number].T

        total = self._shifts(index)[chosen]
        for number, stream in enumerate(rng.spawn(index + 1)):
            total += basis.sample(partial(column, number=number), chosen, scale, stream)
        return total
