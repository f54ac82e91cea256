"""The likelihood of readings that couple the modes, which is one dense system."""

from functools import cached_property
from typing import Self

import numpy as np

from fracinv.arrays import Floats
from fracinv.errors import FracinvError
from fracinv.inverse.gaussian.dense_system import DenseSystem
from fracinv.inverse.gaussian.evidence import FAINTEST_SIGNAL, Evidence, Misfit
from fracinv.inverse.gaussian.hyperparameters import Guesses, guessed_priors
from fracinv.inverse.known_response import KnownResponse
from fracinv.inverse.problem import InverseProblem
from fracinv.inverse.readings import Readings
from fracinv.inverse.variant import Variant
from fracinv.inverse.visible_modes import VisibleModes
from fracinv.machine import one_blas_thread
from fracinv.measurements.noise import WhiteNoise

# Modes beyond this many are too faint in the readings for their mesh error to count.
WITH_MESH_ERROR = 40
# Beyond this many sensors, their errors between the nodes are left to the noise.
_WITH_OWN_ERROR = 400
# Noise below this share of the signal cannot be told from the error of the known fields' response.
_LEAST_NOISE = 1e-6
# The noise that is guessed, as a share of the signal, unless so many readings are pure noise.
_USUAL_NOISE = 0.01
_ENOUGH_FOR_A_GUESS = 10


class CoupledEvidence(Evidence):
    """A column of W belongs to one field, or its mesh error, in one of the visible `modes`.

    Where fields are known, each sensor has a column too, for the error of their response between
    the nodes. `slots` gives each column's place among the ``(column, mode)`` prior deviations.
    """

    def __init__(
        self,
        problem: InverseProblem,
        modes: VisibleModes,
        readings: Readings,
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
        self.readings = readings
        self.variant = variant
        self.noise = readings.noise
        self.eigenvalues = modes.eigenvalues
        self.known = known
        self._counts = self.noise.totals(problem.counts)
        self._used = np.ones((2 * (n_unknowns + len(problem.inputs)), len(self.eigenvalues)), bool)
        self._used[n_unknowns:, WITH_MESH_ERROR:] = False
        kinds, numbers = np.nonzero(self._used)
        n_sensors = len(modes.readings)
        self._n_own = n_sensors if problem.inputs and n_sensors <= _WITH_OWN_ERROR else 0
        # Like the last column of the prior, a sensor's own has the mesh error as its deviation.
        self.slots = tuple(np.pad(each, (0, self._n_own), "edge") for each in (kinds, numbers))
        self.in_space = np.hstack([modes.readings[:, numbers], np.eye(n_sensors, self._n_own)])
        self.by_known, self.converged, self.warnings = known.readings(variant)

    def varied(self, variant: Variant) -> Self:
        return type(self)(self.problem, self.modes, self.readings, self.known, variant)

    def with_noise(self, noise: WhiteNoise) -> Self:
        readings = Readings(self.problem, self.readings.basis, noise)
        return type(self)(self.problem, self.modes, readings, self.known, self.variant)

    @cached_property
    def in_time(self) -> Floats:
        """The ``(kept time, column)`` factor of W. `in_space` is its ``(reading, column)`` one."""
        n_unknowns = len(self.problem.fields)
        responses, errors = self.variant.with_mesh_errors(self.modes.eigenvalues, n_unknowns)
        own = np.zeros((responses.shape[1], 0))
        if self.problem.inputs:
            loads = self.problem.system.mass @ np.array(list(self.problem.inputs.values())).T
            errors[:, :, n_unknowns:] *= np.tile(self.modes.vectors @ loads, 2)[:, None]
            # The error between nodes follows the curvature there, once for each dimension.
            of_modes = errors[:, :, -len(self.problem.inputs) :].sum(axis=2)
            own = self.problem.system.dim * (self.modes.readings[: self._n_own] @ of_modes).T
        columns = np.dstack([responses[:, :, :n_unknowns], errors])
        return np.hstack([columns.transpose(1, 2, 0)[:, self._used], own])

    def columns(self, sensors: slice) -> Floats:
        """Return the ``(sensor, kept time, column)`` entries of W for some sensors, unscaled."""
        return self.in_space[sensors, None] * self.in_time

    def predicted(self, coefficients: Floats) -> Floats:
        """Return the ``(kept time, reading)`` values that coefficients of the columns give."""
        return self.by_known + (self.in_time * coefficients) @ self.in_space.T

    @cached_property
    def system(self) -> DenseSystem:
        """Rows of one group may be rotated into each other.

        So more of them than there are columns are replaced by their triangular factor.
        """
        readings = self.readings
        rows = np.empty((0, len(self.slots[0]) + 1))
        for part in readings.blocks(len(self.in_time) * len(self.slots[0])):
            columns = readings.in_rows(part, self.columns(part))
            known = readings.in_rows(part, self.by_known.T[part, :, None])
            block = np.dstack([columns, readings.values[part, :, None] - known])
            rows = np.vstack([rows, block[readings.used[part]]])
            if len(self._counts) == 1 and len(rows) > rows.shape[1]:
                rows = np.asarray(np.linalg.qr(rows, mode="r"))
        # Rows were dropped only if all are of one group, so the first rows' groups are right.
        groups = readings.groups[np.nonzero(readings.used)[1]][: len(rows)]
        return DenseSystem(rows, groups, len(self._counts))

    @cached_property
    def guesses(self) -> Guesses:
        system = self.system
        problem = self.problem
        squares = np.bincount(system.groups, system.rows[:, -1] ** 2) + self.readings.remainder
        signal = np.sqrt(squares / self._counts)
        signal = np.maximum(signal, FAINTEST_SIGNAL * (signal.max() or 1.0))
        noise = _USUAL_NOISE * signal
        n_left_out = problem.counts.sum() - self.readings.used.sum()
        if n_left_out >= _ENOUGH_FOR_A_GUESS:
            noise = np.sqrt([self.readings.remainder / n_left_out])
        n_unknowns = len(problem.fields)
        eigenvalues = self.modes.eigenvalues
        unknown_columns = self.in_time[:, : n_unknowns * len(eigenvalues)]
        # The times count alike here. By their noise, the quietest would decide the fields' balance.
        responses = self.readings.basis.at_all_times(unknown_columns)
        design = responses.reshape(len(responses), n_unknowns, len(eigenvalues)).transpose(2, 0, 1)
        unexplained = problem.values - self.readings.basis.at_all_times(self.by_known)
        mean_square = float(np.nanmean(unexplained**2)) or (FAINTEST_SIGNAL * problem.size) ** 2
        energy = mean_square * len(responses) * problem.system.total_mass
        priors = guessed_priors(problem, eigenvalues, design, energy)
        return Guesses(*priors, noise, _LEAST_NOISE * signal, self._counts)

    @one_blas_thread
    def misfit(self, deviations: Floats, levels: Floats) -> Misfit:
        terms = self.system.terms(deviations[self.slots], levels)
        left_out = self.readings.remainder / levels[0] ** 2
        value = (
            self._counts @ np.log(levels / self.problem.size)
            + self.noise.log_determinant(self.problem.counts)
            + terms.value
            + left_out / 2
        )
        by_variance = np.zeros(deviations.shape)
        np.add.at(by_variance, self.slots, terms.by_column)
        return Misfit(float(value), by_variance, self._counts - terms.taken - left_out)
