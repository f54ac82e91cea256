"""The posterior of unknown histories, and of the fields beside them."""

import copy
from dataclasses import replace
from functools import cached_property

import numpy as np

from fracinv.arrays import Floats, frozen
from fracinv.inverse.gaussian.coupled_posterior import CoupledPosterior
from fracinv.inverse.gaussian.history_evidence import HistoryEvidence
from fracinv.inverse.gaussian.posterior import Estimate


class HistoryPosterior(CoupledPosterior):
    """An index beyond the fields' is a history's, whose values are those at the knots.

    Its spread includes the error of the lines between them.
    An unknown initial value is the sum of its modes and of ``q(0) w`` for each history.
    """

    evidence: HistoryEvidence

    def _at_knots(self, columns: Floats) -> Floats:
        """Take ``(column, k)`` coefficients to ``(history, knot, k)`` values of q."""
        return self.problem.knots.cosines @ columns[self.evidence.of_histories]

    @cached_property
    def _directs(self) -> Floats:
        """The ``(history, n_dofs)`` steady states w."""
        return np.array([history.drive.direct for history in self.problem.sought])

    @cached_property
    def _centre(self) -> tuple[Floats, Floats, Floats]:
        """The columns' mean, and the ``(history, knot)`` means and variances of q."""
        mean, root = self.conditioned(self.fit.theta)
        return mean, self._at_knots(mean[:, None])[:, :, 0], (self._at_knots(root) ** 2).sum(axis=2)

    @cached_property
    def estimate(self) -> Estimate:
        problem = self.problem
        estimate = super().estimate
        courses = self._centre[1]
        means = estimate.means.copy()
        if "initial" in problem.fields:
            means[problem.fields.index("initial")] += courses[:, 0] @ self._directs
        triples = zip(problem.histories, problem.sought, courses, strict=True)
        histories = {name: frozen(history.level + course) for name, history, course in triples}
        return replace(estimate, means=means, histories=histories)

    def moments(self) -> tuple[Floats, Floats]:
        """A history's total variance is the mean over time."""
        of_fields, totals = super().moments()
        mean, _, variances = self._centre
        n_fields, n_modes = of_fields.shape
        means = np.zeros((len(self.problem.unknowns), len(self.evidence.eigenvalues)))
        means[:n_fields, :n_modes] = of_fields
        means[n_fields:, n_modes:] = mean[self.evidence.of_histories]
        return means, np.append(totals, self.problem.knots.mean_over_time(variances))

    def squared_sizes(self) -> Floats:
        """A value that stays at its level is measured against the size of the data."""
        problem = self.problem
        _, courses, variances = self._centre
        gains = np.abs(self._directs).max(axis=1)
        least = np.divide(problem.size, gains, out=np.zeros(len(gains)), where=gains > 0)
        own = np.maximum(problem.knots.mean_over_time(courses**2 + variances), least**2)
        return np.append(super().squared_sizes()[: len(problem.fields)], own)

    def errors_from(self, variances: Floats) -> Floats:
        """A history has no error between nodes, so its variance is all."""
        n_fields = len(self.problem.fields)
        own = np.sqrt(variances / self.squared_sizes())[n_fields:]
        return np.append(super().errors_from(variances)[:n_fields], own)

    def variances_over_draws(self) -> Floats:
        indices = range(len(self.problem.fields), len(self.problem.unknowns))
        own = [self.problem.knots.mean_over_time(self.variance(index)) for index in indices]
        return np.append(super().variances_over_draws(), own)

    @cached_property
    def _over_draws(self) -> tuple[Floats, Floats]:
        """The second moments about the mean: of q at each knot, and of q(0) with each column."""
        centre = self._centre[0]
        squares = []
        products = []
        for theta in self.draws:
            mean, root = self.conditioned(theta)
            moves = np.column_stack([root, mean - centre])
            courses = self._at_knots(moves)
            squares.append((courses**2).sum(axis=2))
            products.append(moves @ courses[:, 0].T)
        return np.mean(squares, axis=0), np.mean(products, axis=0)

    def _error_of_lines(self, number: int) -> Floats:
        return self.problem.knots.error_of_lines(self._centre[1][number])

    def _follows_the_histories(self, index: int) -> bool:
        return self.problem.unknowns[index] == "initial" and bool(self._directs.any())

    def follows_the_field(self, index: int) -> bool:
        return super().follows_the_field(index) and not self._follows_the_histories(index)

    def variance(self, index: int) -> Floats:
        n_fields = len(self.problem.fields)
        if index >= n_fields:
            number = index - n_fields
            return np.asarray(self._over_draws[0][number] + self._error_of_lines(number) ** 2)
        variance = super().variance(index)
        if not self._follows_the_histories(index):
            return variance
        products = self._over_draws[1]
        with_modes = self.by_field(products)[index].T @ self.evidence.modes.vectors
        with_starts = self._at_knots(products)[:, 0] @ self._directs
        added = (self._directs * (2 * with_modes + with_starts)).sum(axis=0)
        return np.asarray((variance + added).clip(0))

    def deviations(self, index: int, count: int, rng: np.random.Generator) -> Floats:
        n_fields = len(self.problem.fields)
        if index >= n_fields:
            number = index - n_fields
            moves = self._at_knots(self.column_moves(count, rng)[0])[number].T
            return moves + np.outer(rng.standard_normal(count), self._error_of_lines(number))
        if not self._follows_the_histories(index):
            return super().deviations(index, count, rng)
        # The copy draws the same numbers as the modes do.
        starts = self._at_knots(self.column_moves(count, copy.deepcopy(rng))[0])[:, 0]
        return np.asarray(super().deviations(index, count, rng) + starts.T @ self._directs)
