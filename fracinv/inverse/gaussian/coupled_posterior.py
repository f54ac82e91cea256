"""The posterior of readings that couple the modes."""

from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from fracinv.arrays import Floats, Indices, chunks
from fracinv.inverse.gaussian.coupled_evidence import CoupledEvidence
from fracinv.inverse.gaussian.local_bands import Detail, resolution_of
from fracinv.inverse.gaussian.modal_evidence import orthonormalized
from fracinv.inverse.gaussian.posterior import Estimate, Posterior
from fracinv.inverse.gaussian.search import Fit
from fracinv.inverse.readings import ENTRIES_AT_ONCE
from fracinv.inverse.variant import Variant
from fracinv.linalg.blocks import in_stretches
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
# The tail's part in a sum is found to this tolerance.
_TAIL_TOLERANCE = 0.02
# A forecast holds so many second moments at once, which take 270 MB.
_MOMENTS_AT_ONCE = 2**25
# A tail with less than this share of a variance moves no error bar by more than a percent.
_SLIGHT_TAIL = 0.1
_NODES_AT_ONCE = 4096


def _at_the_nodes(moments: Floats, vectors: Floats) -> Floats:
    """Return ``Σᵢⱼ Cᵢⱼ φᵢ φⱼ`` at each node, for ``(mode, mode)`` second moments C."""

    def squares(stretch: slice) -> Floats:
        return np.asarray(np.einsum("mn,mn->n", moments @ vectors[:, stretch], vectors[:, stretch]))

    return np.concatenate(in_stretches(squares, vectors.shape[1])).clip(0)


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

    def _tapered(self, eigenvalues: Floats) -> Floats:
        """Return the prior's ``(mode, unknown)`` variances, which fade out below the tail."""
        start = self._highest_of_the_lowest
        levelled = np.maximum(eigenvalues, start)
        variances = np.mean([self._prior_variances(t, levelled) for t in self.draws], axis=0)
        return np.asarray((variances * (eigenvalues / levelled) ** 2).T)

    @cached_property
    def _tail_variances(self) -> Floats:
        """The ``(unknown, n_dofs)`` variances in all modes, less those in the visible ones.

        A tail that hardly counts is merely spread as the highest of the lowest modes are.
        """
        modes = self._modes
        unseen = np.mean([self._unseen(theta) for theta in self.draws], axis=0)
        if (unseen <= _SLIGHT_TAIL * self.variances_over_draws()[: self._n_unknowns]).all():
            highest = modes.vectors[modes.n_lowest // 2 : modes.n_lowest]
            return np.outer(unseen, np.einsum("mn,mn->n", highest, highest) / len(highest))
        basis = self.problem.model.basis
        whole = basis.variance(self._tapered, self._highest_of_the_lowest)
        weights = self._tapered(modes.eigenvalues)
        parts = chunks(whole.shape[1], _NODES_AT_ONCE)
        visible = np.hstack([weights.T @ modes.vectors[:, part] ** 2 for part in parts])
        return np.asarray((whole - visible).clip(0))

    def variance(self, index: int) -> Floats:
        visible = _at_the_nodes(self._second_moments[index], self._modes.vectors)
        return visible if self._modes.is_complete else visible + self._tail_variances[index]

    def _missed(self, columns: Floats) -> Floats:
        """Apply ``I - R = C D⁻²`` to ``(column, k)`` coefficients, where C is the covariance."""
        root = self._most_probable[2]
        prior = self.fit.deviations[self.evidence.slots][:, None]
        return np.asarray(root @ ((root / prior).T @ (columns / prior)))

    def _shares_of_priors(self, index: int) -> tuple[float, float]:
        """Return a field's total variance that is due to the priors, and all of it."""
        _, variances, root = self._most_probable
        prior = self.fit.deviations[self.evidence.slots][:, None]
        tail = self._unseen(self.fit.theta)[index]
        of_priors = ((self.by_field(root)[index] @ (root / prior).T) ** 2).sum()
        return of_priors + tail, self.by_field(variances)[index].sum() + tail

    def detail(self, index: int) -> Detail:
        modes = self._modes
        mean = self._most_probable[0]
        finest = self.by_field(self._missed(mean[:, None])[:, 0])[index]
        is_flat = self.fit.hyperparameters.is_flat(modes.eigenvalues)[index]
        field = self.by_field(mean)[index] * ~is_flat
        of_priors, total = self._shares_of_priors(index)
        resolution = resolution_of(modes.eigenvalues, finest)
        return Detail(field @ modes.vectors, finest @ modes.vectors, resolution, of_priors / total)

    def unresolved(self, fields: Floats) -> Floats:
        vectors = self._modes.vectors
        visible = np.array([vectors @ (self.problem.system.mass @ each.T) for each in fields])
        columns = np.zeros((len(self._most_probable[0]), fields.shape[1]))
        columns[: visible[..., 0].size] = visible.reshape(-1, fields.shape[1])
        recovered = visible - self.by_field(self._missed(columns))
        return np.asarray(fields - recovered.transpose(0, 2, 1) @ vectors)

    def variance_of_sum(self, index: int, weights: Floats) -> float | None:
        """What the modes leave of the weights meets the tail, which is largest where it begins."""
        if self.problem.histories:
            return None
        visible = self._modes.vectors @ weights
        variance = float(visible @ self._second_moments[index] @ visible)
        if self._modes.is_complete:
            return variance
        rest = self.problem.system.mass_solver.solve(weights) - visible @ self._modes.vectors

        def transfer(eigenvalues: Floats) -> Floats:
            return np.sqrt((self._tail_deviations(index, eigenvalues) ** 2).mean(axis=1))[
                :, None, None
            ]

        expansion = self.problem.model.basis.expand(rest[None], self._highest_of_the_lowest)
        return variance + float(
            (expansion.resolve(transfer, _TAIL_TOLERANCE).coefficients ** 2).sum()
        )

    def forecast_variance(self, times: Floats) -> Floats | None:
        if self.problem.histories:
            return None
        evidence = self.evidence
        vectors = self._modes.vectors
        variant = replace(evidence.variant, responses=self.problem.responses(times))
        in_time = evidence.in_time_of(variant)
        prior = self.fit.deviations[evidence.slots]
        variances = np.empty((len(times), vectors.shape[1]))
        totals = np.empty(len(times))
        for part in chunks(len(times), max(_MOMENTS_AT_ONCE // len(vectors) ** 2, 1)):
            moments = self._forecast_moments(in_time[part])
            variances[part] = [_at_the_nodes(each, vectors) for each in moments]
            totals[part] = np.trace(moments, axis1=1, axis2=2)
        missed = self._missed(np.diag(prior))
        of_priors = np.array(
            [(evidence.in_modes(each, missed) ** 2).sum(axis=0) for each in in_time]
        )
        of_priors = self.by_field(of_priors.T).sum(axis=1).T
        if not self._modes.is_complete:
            # No mode of the tail answers more strongly than those at its start.
            gains = variant(np.array([self._highest_of_the_lowest]))[0, :, : self._n_unknowns] ** 2
            variances += gains @ self._tail_variances
            of_priors += gains * self._unseen(self.fit.theta)
            totals += gains @ self._unseen(self.fit.theta)
        local = self._with_local_bands(variances.clip(0), of_priors / totals.clip(1e-300)[:, None])
        return np.asarray(local + (self._biases(variant) @ vectors) ** 2)

    def _forecast_moments(self, in_time: Floats) -> Floats:
        """Take ``(time, column)`` responses to ``(time, mode, mode)`` moments about the mean."""
        n_modes = len(self._modes.eigenvalues)
        moments = np.zeros((len(in_time), n_modes, n_modes))
        for theta in self.draws:
            centre, root = self.conditioned(theta)
            columns = np.column_stack([root, centre - self._most_probable[0]])
            for total, responses in zip(moments, in_time, strict=True):
                moves = self.evidence.in_modes(responses, columns)
                total += moves @ moves.T / len(self.draws)
        return moments

    def _biases(self, variant: Variant) -> Floats:
        """Return the ``(time, mode)`` change of a forecast by the mesh's error that was learned."""
        modes = self._modes
        mean = self._most_probable[0]
        loads = [self.problem.system.mass @ field for field in self.problem.inputs.values()]
        inputs = np.vstack([self.by_field(mean), *(modes.vectors @ load for load in loads)])
        drifted = variant(modes.eigenvalues) - variant.responses(modes.eigenvalues)
        errors = (mean * (self.evidence.slots[0] >= self._n_unknowns))[:, None]
        erring = [
            self.evidence.in_modes(each, errors)[:, 0] for each in self.evidence.in_time_of(variant)
        ]
        return np.asarray(np.einsum("mtf,fm->tm", drifted, inputs) + erring)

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
