"""The likelihood of readings that couple the modes, which is one dense system."""

import copy
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any, Self

import numpy as np

from fracinv.arrays import Floats, Indices, consecutive
from fracinv.errors import FracinvError
from fracinv.inverse.evolved import Evolved
from fracinv.inverse.known_response import KnownResponse
from fracinv.inverse.linear.dense_system import DenseSystem
from fracinv.inverse.linear.model import (
    FAINTEST_SIGNAL,
    ByUnknown,
    LinearModel,
    Misfit,
    NoiseGuesses,
)
from fracinv.inverse.linear.readings import Readings
from fracinv.inverse.problem import Problem
from fracinv.inverse.time_basis import TimeBasis
from fracinv.inverse.unknowns.columns import Columns, Span, Sums
from fracinv.inverse.unknowns.protocol import Unknown
from fracinv.inverse.variant import ModeResponses, Variant
from fracinv.inverse.visible_modes import VisibleModes
from fracinv.machine import one_blas_thread
from fracinv.measurements.noise import Noise

# Noise below this share of the signal cannot be told from the error of the known fields' response.
_LEAST_NOISE = 1e-6
# The noise that is guessed, as a share of the signal, unless so many readings are pure noise.
_USUAL_NOISE = 0.01
_ENOUGH_FOR_A_GUESS = 10
# A fit is slow from this many rows and columns, and costly from this many readings.
_SLOW = 300
_MANY_READINGS = 2000
# The rows are compressed whenever each group has this many for each column.
_ROWS_PER_COLUMN = 3


class DenseModel(LinearModel):
    """W holds the columns of each unknown at its `places`.

    They are sums of `terms`, each with its place among the ``(reading, pattern)`` `patterns`, of
    which the first are the readings of the `modes`.
    """

    def __init__(
        self,
        problem: Problem,
        unknowns: Sequence[Unknown],
        modes: VisibleModes,
        basis: TimeBasis,
        noise: Noise,
        variant: Variant,
        known: KnownResponse | None = None,
    ) -> None:
        # Each prior has three hyperparameters, and the noise and the mesh have one each.
        if problem.counts.sum() < 3 * len(problem.unknowns) + 2:
            raise FracinvError(
                f"{problem.counts.sum():.0f} readings are too few to learn a prior; add more."
            )
        self.problem = problem
        self.values = problem.values
        self.unknowns = unknowns
        self.modes = modes
        self.basis = basis
        self.noise = noise
        self.known = known or KnownResponse(problem, variant.responses)
        self.eigenvalues = modes.prior.eigenvalues
        self.prior_system = modes.prior.system
        sizes = [len(unknown.eigenvalues(self)) for unknown in unknowns]
        self.places = dict(zip(unknowns, consecutive(sizes), strict=True))
        self.n_columns = sum(sizes)
        inputs = np.reshape(list(problem.inputs.values()), (-1, problem.system.n_dofs))
        ones = np.ones((len(modes.eigenvalues), len(problem.fields)))
        self._sizes = np.hstack([ones, modes.analyze(inputs).T])
        self._distinct = [modes.readings]
        self._respond_to(variant)
        self.patterns = np.hstack(self._distinct) if len(self._distinct) > 1 else modes.readings
        self.readings = Readings(problem, basis, noise, self.patterns)

    def responses(self, variant: Variant) -> ModeResponses:
        return ModeResponses(variant, self.modes.eigenvalues, self._sizes)

    def _respond_to(self, variant: Variant) -> None:
        """Set all that depends on the variant. This is a step of making a model."""
        self.variant = variant
        self.by_known, self.converged, self.warnings = self.known.readings(variant)
        responses = self.responses(variant)
        self.terms = {
            unknown: [(term, self._place_of(term)) for term in self._columns(unknown, responses)]
            for unknown in self.unknowns
        }

    def _columns(self, unknown: Unknown, responses: ModeResponses) -> Sequence[Columns]:
        kept = self.known.columns.setdefault(self.modes, {})
        if self.known.evolved is not None and unknown not in kept:
            kept[unknown] = None
            units = np.eye(len(unknown.eigenvalues(self)))
            if (values := unknown.evolved(self.known.evolved, units, self.modes)) is not None:
                span = Span(np.hstack(list(values)), self.problem.observation.gains)
                kept[unknown] = Sums(span.patterns, span.coordinates(values))
        own = kept.get(unknown)
        return unknown.columns(responses, self.modes) if own is None else [own]

    def _place_of(self, term: Columns) -> slice:
        start = 0
        for patterns in self._distinct:
            if patterns is term.patterns:
                break
            start += patterns.shape[1]
        else:
            self._distinct.append(term.patterns)
        return slice(start, start + term.courses.shape[1])

    def _copy(self, **changes: Any) -> Self:
        other = copy.copy(self)
        for name in ("_reduced", "guesses"):
            vars(other).pop(name, None)
        vars(other).update(changes)
        return other

    def varied(self, variant: Variant) -> Self:
        other = self._copy()
        other._respond_to(variant)
        return other

    def with_noise(self, noise: Noise) -> Self:
        readings = Readings(self.problem, self.basis, noise, self.patterns)
        return self._copy(noise=noise, readings=readings)

    def with_problem(self, problem: Problem, stand_ins: Floats | None = None) -> Self:
        return self._copy(problem=problem, values=problem.values).with_noise(self.noise)

    def with_columns(
        self,
        unknowns: Sequence[Unknown],
        modes: VisibleModes | None = None,
        known: KnownResponse | None = None,
    ) -> Self:
        shared = self.basis, self.noise, self.variant, known or self.known
        return type(self)(self.problem, unknowns, modes or self.modes, *shared)

    def linearised(
        self, unknowns: Sequence[Unknown], evolved: Evolved, point: Mapping[str, Floats]
    ) -> Self:
        """Return the model about a `point`, which holds coefficients by name, and was `evolved`."""
        known = KnownResponse(self.problem, self.variant.responses, evolved)
        other = self.with_columns(unknowns, known=known)
        row = other.flat({each: point[each.name] for each in unknowns if each.name in point})
        known.linear = other.predicted(row) - other.by_known
        other.by_known = other.by_known - known.linear
        return other

    @property
    def is_slow(self) -> bool:  # type: ignore[override]
        return min(self.system.rows.shape) > _SLOW

    @property
    def is_costly(self) -> bool:  # type: ignore[override]
        return self.modes.prior.may_double and self.problem.counts.sum() >= _MANY_READINGS

    def record(self) -> dict[str, Any]:
        modes = self.modes.prior
        return {
            "lowest_modes": modes.n_lowest,
            "grown_modes": len(modes.eigenvalues) - modes.n_lowest,
        }

    def flat(self, by_unknown: ByUnknown) -> Floats:
        """Return a value for each column, which is zero for an unknown that takes no part."""
        values = np.zeros(self.n_columns)
        for unknown, own in by_unknown.items():
            values[self.places[unknown]] = own
        return values

    def in_patterns(self, coefficients: Floats) -> Floats:
        """Take ``(column, k)`` coefficients to ``(pattern, kept time, k)`` ones."""
        total = np.zeros((self.patterns.shape[1], len(self.basis.times), coefficients.shape[1]))
        for unknown, terms in self.terms.items():
            for term, place in terms:
                total[place] += term.combined(coefficients[self.places[unknown]])
        return total

    def predicted(self, coefficients: Floats) -> Floats:
        """Return the ``(time, reading)`` values that coefficients of the columns give."""
        values = self.patterns @ self.in_patterns(coefficients[:, None])[:, :, 0]
        return self.basis.at_all_times(self.by_known + values.T)

    def transposed(self, weights: Floats) -> Floats:
        """Return the product of each column with ``(time, reading)`` weights."""
        interpolation = self.basis.interpolation
        kept = (weights if interpolation is None else interpolation.T @ weights) @ self.patterns
        products = [
            sum(term.transposed(kept[:, place]) for term, place in terms)
            for terms in self.terms.values()
        ]
        return np.concatenate(products)

    @property
    def _unexplained(self) -> Floats:
        return np.asarray(self.values - self.basis.at_all_times(self.by_known))

    @property
    def _counts(self) -> Floats:
        return self.noise.totals(self.problem.counts)

    @cached_property
    def _reduced(self) -> tuple[DenseSystem, Floats]:
        """The system, and for each group the squares that its rows leave out."""
        n_groups = len(self._counts)
        remainder = np.zeros(n_groups)
        rows: list[Floats] = []
        groups: list[Indices] = []
        for own, own_groups, lost in self.readings.rows([*self.terms.values()], self._unexplained):
            rows.append(own)
            groups.append(own_groups)
            remainder += lost
            if sum(map(len, rows)) > _ROWS_PER_COLUMN * n_groups * own.shape[1]:
                system = DenseSystem(np.vstack(rows), np.concatenate(groups), n_groups).compressed()
                rows = [system.rows]
                groups = [system.groups]
        return DenseSystem(np.vstack(rows), np.concatenate(groups), n_groups), remainder

    @property
    def system(self) -> DenseSystem:
        return self._reduced[0]

    @cached_property
    def guesses(self) -> NoiseGuesses:
        system, remainder = self._reduced
        squares = np.bincount(system.groups, system.rows[:, -1] ** 2, system.n_groups) + remainder
        signal = np.sqrt(squares / self._counts)
        signal = np.maximum(signal, FAINTEST_SIGNAL * (signal.max() or 1.0))
        n_left_out = self._counts - self.readings.n_rows
        of_the_rest = np.sqrt(remainder / n_left_out.clip(1))
        noise = np.where(n_left_out >= _ENOUGH_FOR_A_GUESS, of_the_rest, _USUAL_NOISE * signal)
        return NoiseGuesses(noise, _LEAST_NOISE * signal, self._counts)

    def shares(self, unknown: Unknown) -> Floats:
        """The times count alike here. By their noise, the quietest would decide the balance."""
        problem = self.problem
        gains = problem.observation.gains
        mean_square = np.nanmean((self._unexplained / gains) ** 2)
        energy = len(self.values) * (mean_square or (FAINTEST_SIGNAL * problem.field_size) ** 2)
        n_modes = len(self.modes.eigenvalues)
        of_modes = np.full(n_modes, 1 / problem.system.total_mass)
        weights = np.append(of_modes, gains**-2 @ self.patterns[:, n_modes:] ** 2 / len(gains))
        terms = self.terms[unknown]
        squares = [term.squares(self.basis.at_all_times, weights[place]) for term, place in terms]
        return np.asarray(np.sum(squares, axis=0) / energy)

    def _of_the_noise(self, levels: Floats) -> float:
        """Return the part of the value that the system leaves out."""
        logs = self._counts @ np.log(levels / self.problem.size) + self.readings.log_determinant
        return float(logs + (self._reduced[1] / levels**2).sum() / 2)

    @one_blas_thread
    def value(self, deviations: ByUnknown, levels: Floats) -> float:
        return self.system.value(self.flat(deviations), levels) + self._of_the_noise(levels)

    @one_blas_thread
    def misfit(self, deviations: ByUnknown, levels: Floats) -> Misfit:
        terms = self.system.terms(self.flat(deviations), levels)
        by_variance = {unknown: terms.by_column[self.places[unknown]] for unknown in deviations}
        by_noise = self._counts - terms.taken - self._reduced[1] / levels**2
        return Misfit(terms.value + self._of_the_noise(levels), by_variance, by_noise)
