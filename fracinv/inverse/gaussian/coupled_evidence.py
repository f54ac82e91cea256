"""The likelihood of readings that couple the modes, which is one dense system."""

import copy
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np

from fracinv.arrays import Floats, Indices
from fracinv.errors import FracinvError
from fracinv.inverse.gaussian.dense_system import DenseSystem
from fracinv.inverse.gaussian.evidence import FAINTEST_SIGNAL, Evidence, Misfit
from fracinv.inverse.gaussian.hyperparameters import Guesses, guessed_priors
from fracinv.inverse.known_response import KnownResponse
from fracinv.inverse.problem import InverseProblem
from fracinv.inverse.readings import Readings
from fracinv.inverse.time_basis import TimeBasis
from fracinv.inverse.variant import Variant
from fracinv.inverse.visible_modes import VisibleModes
from fracinv.machine import one_blas_thread
from fracinv.measurements.noise import Noise

# Modes beyond this many are too faint in the readings for their mesh error to count.
WITH_MESH_ERROR = 40
# Beyond this many sensors, their errors between the nodes are left to the noise.
_WITH_OWN_ERROR = 400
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


@dataclass(frozen=True, eq=False)
class _Reduced:
    """The system, and for each group the squares that its rows leave out."""

    system: DenseSystem
    remainder: Floats


class CoupledEvidence(Evidence):
    """A column of W belongs to one field, or its mesh error, in one of the visible `modes`.

    Where fields are known, each sensor has a column too, for the error of their response between
    the nodes. `slots` gives each column's place among the ``(column, mode)`` prior deviations.
    A column is the product of its `in_time` and of one of the ``(reading, shape)`` `shapes`.
    """

    # Further ``(reading, time, column)`` columns that are no such products.
    whole: Floats | None = None

    def __init__(
        self,
        problem: InverseProblem,
        modes: VisibleModes,
        basis: TimeBasis,
        noise: Noise,
        known: KnownResponse,
        variant: Variant,
    ) -> None:
        n_unknowns = len(problem.fields)
        # Each field's prior has three hyperparameters, and the noise and the mesh have one each.
        if problem.counts.sum() < 3 * len(problem.unknowns) + 2:
            raise FracinvError(
                f"{problem.counts.sum():.0f} readings are too few to learn a prior; add more."
            )
        self.problem = problem
        self.modes = modes
        self.basis = basis
        self.noise = noise
        self.known = known
        self.eigenvalues = modes.eigenvalues
        self._used = np.ones((2 * (n_unknowns + len(problem.inputs)), len(self.eigenvalues)), bool)
        self._used[n_unknowns:, WITH_MESH_ERROR:] = False
        kinds, numbers = np.nonzero(self._used)
        n_sensors = len(modes.readings)
        self._n_own = n_sensors if problem.inputs and n_sensors <= _WITH_OWN_ERROR else 0
        # Like the last column of the prior, a sensor's own has the mesh error as its deviation.
        self.slots = tuple(np.pad(each, (0, self._n_own), "edge") for each in (kinds, numbers))
        self.shapes = modes.readings
        if self._n_own:
            self.shapes = np.hstack([modes.readings, np.eye(n_sensors)])
        self._shape_of: Indices = np.append(
            numbers, len(modes.eigenvalues) + np.arange(self._n_own)
        )
        self.readings = Readings(problem, basis, noise, self.shapes)
        self.respond_to(variant)

    def respond_to(self, variant: Variant) -> None:
        """Set all that depends on the variant. This is a step of making an evidence."""
        self.variant = variant
        self.by_known, self.converged, self.warnings = self.known.readings(variant)
        self.in_time = self.in_time_of(variant)

    def _copy(self, **changes: Any) -> Self:
        other = copy.copy(self)
        for name in ("_reduced", "guesses"):
            vars(other).pop(name, None)
        vars(other).update(changes)
        return other

    def varied(self, variant: Variant) -> Self:
        other = self._copy()
        other.respond_to(variant)
        return other

    def with_noise(self, noise: Noise) -> Self:
        readings = Readings(self.problem, self.basis, noise, self.shapes)
        return self._copy(noise=noise, readings=readings)

    def with_values(self, values: Floats) -> Self:
        return self._copy(problem=self.problem.with_values(values)).with_noise(self.noise)

    def with_modes(self, modes: VisibleModes) -> "CoupledEvidence":
        return CoupledEvidence(
            self.problem, modes, self.basis, self.noise, self.known, self.variant
        )

    @property
    def is_slow(self) -> bool:
        return min(self.system.rows.shape) > _SLOW

    @property
    def is_costly(self) -> bool:
        return self.modes.may_double and self.problem.counts.sum() >= _MANY_READINGS

    def in_time_of(self, variant: Variant) -> Floats:
        """Return the ``(time, column)`` factor of W, at the times of a variant."""
        n_unknowns = len(self.problem.fields)
        responses, errors = variant.with_mesh_errors(self.modes.eigenvalues, n_unknowns)
        own = np.zeros((responses.shape[1], 0))
        if self.problem.inputs:
            loads = self.problem.system.mass @ np.array(list(self.problem.inputs.values())).T
            errors[:, :, n_unknowns:] *= np.tile(self.modes.vectors @ loads, 2)[:, None]
            # The error between nodes follows the curvature there, once for each dimension.
            of_modes = errors[:, :, -len(self.problem.inputs) :].sum(axis=2)
            own = self.problem.system.dim * (self.modes.readings[: self._n_own] @ of_modes).T
        columns = np.dstack([responses[:, :, :n_unknowns], errors])
        return np.hstack([columns.transpose(1, 2, 0)[:, self._used], own])

    def in_shapes(self, coefficients: Floats, in_time: Floats | None = None) -> Floats:
        """Take ``(column, k)`` coefficients to ``(shape, kept time, k)`` ones."""
        in_time = self.in_time if in_time is None else in_time
        total = np.zeros((self.shapes.shape[1], len(in_time), coefficients.shape[1]))
        # The columns of one kind follow each other, and none of them shares its shape.
        starts = np.flatnonzero(np.diff(self._shape_of, prepend=np.inf) <= 0)
        for own in np.split(np.arange(len(self._shape_of)), starts[1:]):
            total[self._shape_of[own]] += in_time.T[own, :, None] * coefficients[own, None]
        return total

    def in_modes(self, responses: Floats, coefficients: Floats) -> Floats:
        """Return the ``(mode, k)`` solution at a time whose ``(column,)`` responses are given."""
        return self.in_shapes(coefficients, responses[None])[: len(self.modes.eigenvalues), 0]

    def seen(self, coefficients: Floats, in_shapes: Floats, sensors: slice) -> Floats:
        """Return what some sensors read of those coefficients, as ``(sensor, kept time, k)``."""
        values = np.tensordot(self.shapes[sensors], in_shapes, 1)
        if self.whole is not None:
            values += self.whole[sensors] @ coefficients[len(self._shape_of) :]
        return values

    def predicted(self, coefficients: Floats) -> Floats:
        """Return the ``(time, reading)`` values that coefficients of the columns give."""
        one = coefficients[:, None]
        values = self.seen(one, self.in_shapes(one), slice(None))[:, :, 0].T
        return self.basis.at_all_times(self.by_known + values)

    @property
    def _unexplained(self) -> Floats:
        return np.asarray(self.problem.values - self.basis.at_all_times(self.by_known))

    @property
    def _counts(self) -> Floats:
        return self.noise.totals(self.problem.counts)

    @cached_property
    def _reduced(self) -> _Reduced:
        n_groups = len(self._counts)
        remainder = np.zeros(n_groups)
        width = len(self.slots[0]) + 1
        rows: list[Floats] = []
        groups: list[Indices] = []
        count = 0
        parts = self.readings.rows(self.in_time, self._shape_of, self.whole, self._unexplained)
        for own_rows, own_groups, lost in parts:
            rows.append(own_rows)
            groups.append(own_groups)
            remainder += lost
            count += len(own_rows)
            if count > _ROWS_PER_COLUMN * n_groups * width:
                system = DenseSystem(np.vstack(rows), np.concatenate(groups), n_groups).compressed()
                rows = [system.rows]
                groups = [system.groups]
                count = len(system.rows)
        system = DenseSystem(np.vstack(rows), np.concatenate(groups), n_groups)
        return _Reduced(system, remainder)

    @property
    def system(self) -> DenseSystem:
        return self._reduced.system

    @cached_property
    def guesses(self) -> Guesses:
        system = self.system
        remainder = self._reduced.remainder
        problem = self.problem
        squares = np.bincount(system.groups, system.rows[:, -1] ** 2, system.n_groups) + remainder
        signal = np.sqrt(squares / self._counts)
        signal = np.maximum(signal, FAINTEST_SIGNAL * (signal.max() or 1.0))
        n_left_out = self._counts - self.readings.n_rows
        of_the_rest = np.sqrt(remainder / n_left_out.clip(1))
        noise = np.where(n_left_out >= _ENOUGH_FOR_A_GUESS, of_the_rest, _USUAL_NOISE * signal)
        n_unknowns = len(problem.fields)
        eigenvalues = self.modes.eigenvalues
        unknown_columns = self.in_time[:, : n_unknowns * len(eigenvalues)]
        # The times count alike here. By their noise, the quietest would decide the fields' balance.
        responses = self.basis.at_all_times(unknown_columns)
        design = responses.reshape(len(responses), n_unknowns, len(eigenvalues)).transpose(2, 0, 1)
        of_fields = self._unexplained / problem.observation.gains
        mean_square = float(np.nanmean(of_fields**2)) or (FAINTEST_SIGNAL * problem.field_size) ** 2
        energy = mean_square * len(responses) * problem.system.total_mass
        priors = guessed_priors(problem, eigenvalues, design, energy)
        return Guesses(*priors, noise, _LEAST_NOISE * signal, self._counts)

    def _of_the_noise(self, levels: Floats) -> float:
        """Return the part of the value that the system leaves out."""
        logs = self._counts @ np.log(levels / self.problem.size) + self.readings.log_determinant
        return float(logs + (self._reduced.remainder / levels**2).sum() / 2)

    @one_blas_thread
    def value(self, deviations: Floats, levels: Floats) -> float:
        return self.system.value(deviations[self.slots], levels) + self._of_the_noise(levels)

    @one_blas_thread
    def misfit(self, deviations: Floats, levels: Floats) -> Misfit:
        terms = self.system.terms(deviations[self.slots], levels)
        by_variance = np.zeros(deviations.shape)
        np.add.at(by_variance, self.slots, terms.by_column)
        by_noise = self._counts - terms.taken - self._reduced.remainder / levels**2
        return Misfit(terms.value + self._of_the_noise(levels), by_variance, by_noise)
