"""The posterior of readings that couple the modes."""

from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from fracinv.arrays import Floats, Indices, chunks
from fracinv.inverse.gaussian.coupled_evidence import CoupledEvidence
from fracinv.inverse.gaussian.modal_evidence import orthonormalized
from fracinv.inverse.gaussian.posterior import Estimate, Posterior
from fracinv.inverse.gaussian.search import Fit
from fracinv.inverse.readings import ENTRIES_AT_ONCE
from fracinv.machine import one_blas_thread

# The points of the quadrature over the modes that are left out.
_TAIL_POINTS = 200
# Leverages are exact up to this many operations, and else come from so many random combinations.
_MOST_OPERATIONS = 2e9
_SKETCHES = 48
# More modes are needed while the readings remove this share of the prior's variance from this
# share of the highest ones.
_STILL_SEEN = 0.1
_HIGHEST = 0.15


class CoupledPosterior(Posterior):
    """The visible modes are solved for. The readings say nothing of the others: the tail."""

    n_draws = 12
    thinning = 8

    def __init__(self, fit: Fit, evidence: CoupledEvidence) -> None:
        super().__init__(fit)
        self.evidence = evidence
        self._modes = evidence.modes
        self._n_unknowns = len(self.problem.fields)

    @one_blas_thread
    def conditioned(self, theta: Floats) -> tuple[Floats, Floats]:
        """Return the mean of the columns' coefficients, and a root of their covariance."""
        layout = self.fit.hyperparameters
        deviations = layout.deviations(theta, self.evidence.eigenvalues)
        return self.evidence.system.conditioned(
            deviations[self.evidence.slots], layout.noise(theta)
        )

    def by_field(self, columns: Floats) -> Floats:
        """Take the fields' part of ``(column, ...)`` values as ``(field, mode, ...)``."""
        shape = self._n_unknowns, len(self._modes.eigenvalues)
        return columns[: shape[0] * shape[1]].reshape(*shape, *columns.shape[1:])

    @cached_property
    def _most_probable(self) -> tuple[Floats, Floats, Floats]:
        """The columns' mean and variances, and a root of their covariance."""
        mean, root = self.conditioned(self.fit.theta)
        return mean, np.einsum("ij,ij->i", root, root), root

    @cached_property
    def leverages(self) -> Floats:
        evidence = self.evidence
        root = self._most_probable[2]
        if evidence.shapes.size * len(evidence.in_time) * len(root) > _MOST_OPERATIONS:
            signs = np.random.default_rng(0).choice([-1, 1], (len(root), _SKETCHES))
            root = root @ signs / np.sqrt(_SKETCHES)
        in_shapes = evidence.in_shapes(root)
        interpolation = evidence.basis.interpolation
        n_times, n_sensors = self.problem.values.shape
        variances = np.empty((n_sensors, n_times))
        entries = len(evidence.in_time) * max(root.shape[1], n_times)
        for part in chunks(n_sensors, max(ENTRIES_AT_ONCE // entries, 1)):
            spread = evidence.seen(root, in_shapes, part)
            if interpolation is None:
                variances[part] = np.einsum("stc,stc->st", spread, spread)
            else:
                covariances = spread @ spread.transpose(0, 2, 1)
                variances[part] = ((interpolation @ covariances) * interpolation).sum(axis=2)
        return np.asarray(variances.T / self.fit.noise_of_readings**2)

    @cached_property
    def sees_beyond_the_modes(self) -> bool:
        """Whether the readings would resolve more modes than there are."""
        modes = self._modes
        if not modes.may_double or modes.is_complete or not self._n_unknowns:
            return False
        prior = self.fit.deviations[: self._n_unknowns, : modes.n_lowest] ** 2
        seen = (1 - self.by_field(self._most_probable[1]) / prior.clip(1e-300)).sum(axis=0)
        return bool(seen[-round(_HIGHEST * modes.n_lowest) :].mean() > _STILL_SEEN)

    def richer_evidence(self) -> CoupledEvidence | None:
        modes = self._modes.doubled(self.problem) if self.sees_beyond_the_modes else None
        return None if modes is None else self.evidence.with_modes(modes)

    @cached_property
    def predicted(self) -> Floats:
        return self.evidence.predicted(self._most_probable[0])

    @cached_property
    def estimate(self) -> Estimate:
        evidence = self.evidence
        mean = self._most_probable[0]
        as_given = evidence.varied(replace(evidence.variant, drift=0.0))
        by_unknowns = as_given.predicted(mean * (evidence.slots[0] < len(self.problem.unknowns)))
        return Estimate(
            means=self.by_field(mean) @ self._modes.vectors,
            misfits=self.problem.values - by_unknowns,
            residuals=self.problem.values - self.predicted,
            converged=evidence.converged,
            warnings=evidence.warnings,
        )

    @property
    def freedom(self) -> Floats:
        return np.asarray((self.problem.present * (1 - self.leverages)).sum(axis=1).clip(0))

    def _prior_variances(self, theta: Floats, eigenvalues: Floats) -> Floats:
        return self.fit.hyperparameters.deviations(theta, eigenvalues)[: self._n_unknowns] ** 2

    def _beyond_the_lowest(self, theta: Floats) -> Floats:
        """Return each unknown's prior variance above the lowest modes, by Weyl's law."""
        modes = self._modes
        ranks = np.geomspace(modes.n_lowest, modes.n_total, _TAIL_POINTS)
        growth = (ranks / modes.n_lowest) ** (2 / self.problem.system.dim)
        eigenvalues = self._highest_of_the_lowest * growth
        return np.asarray(np.trapezoid(self._prior_variances(theta, eigenvalues), ranks))

    @property
    def _highest_of_the_lowest(self) -> float:
        """The eigenvalue at which the tail begins, which is never that of a constant."""
        last = self._modes.eigenvalues[self._modes.n_lowest - 1]
        return float(max(last, self.fit.hyperparameters.guesses.eigenvalue))

    def moments(self) -> tuple[Floats, Floats]:
        mean, variances, _ = self._most_probable
        total = self.by_field(variances).sum(axis=1)
        return self.by_field(mean), total + self._unseen(self.fit.theta)

    def _unseen(self, theta: Floats) -> Floats:
        """Return each unknown's total variance in the tail."""
        if self._modes.is_complete:
            return np.zeros(self._n_unknowns)
        grown = self._modes.eigenvalues[self._modes.n_lowest :]
        in_grown = self._prior_variances(theta, grown).sum(axis=1)
        return np.asarray((self._beyond_the_lowest(theta) - in_grown).clip(0))

    def errors_with_whole_snapshots(self) -> Floats:
        """Return the relative errors if these times had been read at every node."""
        evidence = self.evidence
        n_modes = len(self._modes.eigenvalues)
        prior = self.fit.deviations[: self._n_unknowns, :n_modes]
        in_time = evidence.basis.at_all_times(evidence.in_time[:, : prior.size])
        design = in_time.reshape(-1, self._n_unknowns, n_modes).transpose(1, 0, 2)
        cell = self.problem.system.total_mass / len(self.problem.system.free)
        noise = (
            self.fit.noise[:, None] * np.sqrt(cell) * self.problem.field_size / self.problem.size
        )
        inverse = orthonormalized(design * prior[:, None] / noise)[0][:, len(noise) :]
        variances = ((inverse * prior) ** 2).sum(axis=(0, 2))
        return np.asarray(np.sqrt(variances / self.squared_sizes()[: self._n_unknowns]))

    @cached_property
    def _second_moments(self) -> Floats:
        """The ``(unknown, mode, mode)`` second moments about the mean, over the draws."""
        total = np.zeros(1)
        for theta in self.draws:
            mean, root = self.conditioned(theta)
            moves = self.by_field(np.column_stack([root, mean - self._most_probable[0]]))
            total = total + moves @ moves.transpose(0, 2, 1)
        return total / len(self.draws)

    def variances_over_draws(self) -> Floats:
        """Return each unknown's total variance, with the doubt about the prior."""
        visible = np.trace(self._second_moments, axis1=1, axis2=2)
        return np.asarray(visible + np.mean([self._unseen(theta) for theta in self.draws], axis=0))

    def stated_errors(self) -> Floats:
        """Few readings leave the prior itself in doubt, so this averages over its draws."""
        return self.errors_from(np.maximum(self.variances_over_draws(), self.moments()[1]))

    def _tail_variance(self, index: int) -> Floats:
        """Spread the tail over the nodes as the highest true modes are, less the grown part."""
        modes = self._modes
        density = (modes.vectors[modes.n_lowest // 2 : modes.n_lowest] ** 2).mean(axis=0)
        total = np.mean([self._beyond_the_lowest(theta)[index] for theta in self.draws])
        grown = modes.eigenvalues[modes.n_lowest :]
        variances = np.mean([self._prior_variances(t, grown)[index] for t in self.draws], axis=0)
        return np.asarray(
            (total * density - variances @ modes.vectors[modes.n_lowest :] ** 2).clip(0)
        )

    def variance(self, index: int) -> Floats:
        vectors = self._modes.vectors
        visible = np.einsum("mn,mn->n", self._second_moments[index] @ vectors, vectors).clip(0)
        return np.asarray(visible + (0 if self._modes.is_complete else self._tail_variance(index)))

    def _tail_deviations(self, index: int, eigenvalues: Floats) -> Floats:
        """Return the prior's ``(mode, draw)`` deviations, levelled off below the tail."""
        levelled = np.maximum(eigenvalues, self._highest_of_the_lowest)
        return np.sqrt([self._prior_variances(theta, levelled)[index] for theta in self.draws]).T

    def column_moves(self, count: int, rng: np.random.Generator) -> tuple[Floats, Indices]:
        """Draw ``(column, count)`` differences from the mean; also return which θ each took."""
        centre = self._most_probable[0]
        chosen = rng.integers(len(self.draws), size=count)
        noise = rng.standard_normal((count, len(centre)))
        moves = np.zeros((len(centre), count))
        for number in np.unique(chosen):
            mean, root = self.conditioned(self.draws[number])
            own = chosen == number
            moves[:, own] = (mean - centre)[:, None] + root @ noise[own].T
        return moves, chosen

    def deviations(self, index: int, count: int, rng: np.random.Generator) -> Floats:
        """All unknowns multiply the same random numbers, each by its rows of the root."""
        vectors = self._modes.vectors
        moves, chosen = self.column_moves(count, rng)
        coefficients = self.by_field(moves)[index].T
        if self._modes.is_complete:
            return coefficients @ vectors
        stream = rng.spawn(index + 1)[index]
        deviations = partial(self._tail_deviations, index)
        basis = self.problem.model.basis
        tail = basis.sample(deviations, chosen, self._highest_of_the_lowest, stream)
        visible = (self.problem.system.mass @ tail.T).T @ vectors.T
        return np.asarray(tail + (coefficients - visible) @ vectors)
