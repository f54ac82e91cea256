"""The posterior of any linear map of the unknowns, whatever the algorithm.

Its covariance has two parts. Some columns are *solved for* together, and their doubt is a few rows
of coefficients. The *rest* of each field is independent from mode to mode, and so is a function of
the eigenvalues that a basis applies.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property, partial, reduce
from typing import Any, ClassVar

import numpy as np

from fracinv.arrays import Floats, Indices, chunks
from fracinv.errors import warn
from fracinv.inverse.linear.draws import FULL_WALK, Walk, plausible
from fracinv.inverse.linear.hyperparameters import Hyperparameters
from fracinv.inverse.linear.local_bands import Detail
from fracinv.inverse.linear.model import LinearModel
from fracinv.inverse.unknowns.field import Field
from fracinv.inverse.unknowns.history import History
from fracinv.inverse.unknowns.mesh_error import MESH_ERROR_MEDIAN
from fracinv.inverse.unknowns.protocol import Synthesis, Unknown
from fracinv.inverse.unknowns.shapes import InitialLevel
from fracinv.inverse.variant import Variant
from fracinv.series import Series

# The values at the nodes that are held at once.
_VALUES_AT_ONCE = 2**22
# The rest's part in a sum is found to this tolerance.
_SUM_TOLERANCE = 2e-3


class Posterior(ABC):
    """A normal posterior for each θ. Its spread is the second moment over `draws` of θ.

    A *row* holds the coefficients that are solved for, each unknown's at its `places`. The mean is
    that at the most probable `theta`.
    """

    # Whether the readings may be so few that the doubt about θ adds to the total error.
    has_vague_priors: ClassVar[bool]
    # Whether they would resolve more modes than there are.
    is_truncated = False

    def __init__(self, layout: Hyperparameters, theta: Floats) -> None:
        self.layout = layout
        self.theta = theta
        self.problem = layout.model.problem
        self.fields = layout.model.fields
        self.recovered = layout.model.recovered

    @property
    @abstractmethod
    def modes(self) -> Synthesis:
        """The modes of the fields' coefficients."""

    @property
    @abstractmethod
    def places(self) -> Mapping[Unknown, slice]: ...

    @abstractmethod
    def conditioned(self, theta: Floats) -> tuple[Floats, Floats]:
        """Return the mean row, and rows whose products sum to its covariance."""

    @property
    @abstractmethod
    def predicted(self) -> Floats:
        """The ``(time, reading)`` fit of the values, the mesh's error included."""

    @property
    def offsets(self) -> Floats | float:
        """The sensors' own offsets, as far as they are not `predicted`."""
        return 0.0

    @property
    @abstractmethod
    def misfits(self) -> Floats:
        """What the user's own model leaves of the values, with the recovered fields."""

    @property
    @abstractmethod
    def leverages(self) -> Floats:
        """The variance of each prediction over that of the noise, as ``(time, reading or 1)``."""

    @property
    @abstractmethod
    def verdict(self) -> tuple[bool, tuple[str, ...]]:
        """Whether the modes were enough, and any doubt about that."""

    @abstractmethod
    def in_more_modes(self) -> LinearModel | None:
        """Return the model in more modes, if the mean needs more than it was fitted on."""

    def with_better_stand_ins(self) -> LinearModel | None:
        """Return the model with values in its gaps that the fit would not move, if it has any."""
        return None

    @abstractmethod
    def rest_variances(self, eigenvalues: Floats) -> Floats:
        """Return the rest's ``(mode, field)`` variances, over the draws."""

    @abstractmethod
    def rest_totals(self, theta: Floats) -> Floats:
        """Return the rest's variance of each field, summed over all modes."""

    @abstractmethod
    def rest_at_nodes(self, forecast: Variant | None = None) -> Floats:
        """Return its ``(field, n_dofs)`` variances, or a forecast's ``(time, n_dofs)`` ones."""

    @abstractmethod
    def rest_samples(self, chosen: Indices, rng: np.random.Generator) -> Floats:
        """Draw the rest as ``(field, sample, n_dofs)``, for samples that have `chosen` their θ."""

    def unsolved(self, fields: Floats) -> Floats:
        """Return the part of ``(k, n_dofs)`` fields that lies in the modes of the rest."""
        return fields

    @abstractmethod
    def solution(self, forecast: Variant, experiment: int, rows: Floats) -> Floats:
        """Return what some rows add to the solution at a variant's one time, as ``(k, n_dofs)``."""

    @abstractmethod
    def detail(self, field: Field) -> Detail:
        """Return what a band needs to follow a field."""

    @abstractmethod
    def unresolved(self, fields: Floats) -> Floats:
        """Take ``(field, k, n_dofs)`` values to what the mean would miss of them: ``(I - R)`` x."""

    def nodal_correction(self) -> float:
        """Return what the cost lacks to compare with those of other modes and algorithms."""
        return 0.0

    def spectrum_of_residual(self) -> tuple[Floats, Floats, float] | None:
        """Return the sums of squared scores in the lowest 1, 2, 4, ... modes, and their freedom.

        Last comes the sum by which a mesh of this size usually misses the data.
        """
        return None

    @property
    def walk(self) -> Walk:
        return FULL_WALK

    @cached_property
    def draws(self) -> list[Floats]:
        if self.layout.model.is_costly:  # So many readings leave little doubt about θ.
            return [self.theta]
        return plausible(self.layout, self.theta, self.walk)

    @cached_property
    def most_probable(self) -> tuple[Floats, Floats]:
        return self.conditioned(self.theta)

    def mean_of(self, unknown: Unknown) -> Floats:
        return self.most_probable[0][self.places[unknown]]

    def effect_of(self, unknown: Unknown) -> float:
        """Return the most that a level, whose shape has the size 1, adds to a reading."""
        return float(np.abs(self.mean_of(unknown)).max())

    @property
    def fitted_means(self) -> Floats:
        """The ``(field, mode)`` means, in the modes that the likelihood sees."""
        return np.array([self.mean_of(field) for field in self.fields])

    def summed(self, name: str, rows: Floats, *, as_inputs: bool = False) -> Floats:
        """Return what ``(k, column)`` rows add to a field or a history."""
        parts = [
            (unknown.inputs if as_inputs else unknown.values)(name, rows[:, place], self.modes)
            for unknown, place in self.places.items()
            if unknown.adds_to(name)
        ]
        return np.asarray(reduce(np.add, parts))

    @cached_property
    def _changes(self) -> dict[str, Floats]:
        return {name: self.summed(name, self.most_probable[0][None])[0] for name in self.recovered}

    @property
    def means(self) -> dict[str, Floats]:
        """The values of each field and history."""
        return {name: own.centre + self._changes[name] for name, own in self.recovered.items()}

    @cached_property
    def inputs(self) -> Floats:
        """The ``(field, n_dofs)`` means as they drive the modes."""
        return self._inputs_of(self.most_probable[0])

    def _inputs_of(self, row: Floats) -> Floats:
        inputs = [self.summed(field.name, row[None], as_inputs=True) for field in self.fields]
        return np.reshape(inputs, (len(inputs), self.problem.system.n_dofs))

    def found(self, row: Floats) -> dict[str, Any]:
        """Return what completes a run, given some coefficients."""
        found: dict[str, Any] = self.problem.fields_of(self._inputs_of(row))
        for name, own in self.recovered.items():
            if name not in found:
                values = own.centre + self.summed(name, row[None])[0]
                found[name] = (
                    Series(own.knots.times, values) if isinstance(own, History) else values
                )
        for unknown, place in self.places.items():
            if isinstance(unknown, InitialLevel):
                found[unknown.name] = row[place] @ unknown.drivers
        return found

    def _moves(self, theta: Floats) -> Floats:
        """Return rows whose products sum to the second moments about the mean, under one θ."""
        mean, root = self.conditioned(theta)
        return np.vstack([mean - self.most_probable[0], root])

    @cached_property
    def _moves_over_draws(self) -> Floats:
        """Such rows for all the draws. If they outnumber the columns, fewer stand for them."""
        count, width = self.most_probable[1].shape
        each = (self._moves(theta) / np.sqrt(len(self.draws)) for theta in self.draws)
        if len(self.draws) == 1 or len(self.draws) * (count + 1) <= width:
            return np.vstack(list(each))
        moments = sum(moves.T @ moves for moves in each)
        scales = np.sqrt(np.diag(moments)).clip(np.finfo(float).tiny ** 0.5)
        squares, turn = np.linalg.eigh(moments / scales / scales[:, None])
        return np.asarray((turn * np.sqrt(squares.clip(0))).T * scales)

    def _thinned(self, name: str, rows: Floats) -> Floats:
        """Return no more rows than there are columns that add to a field or a history."""
        used = np.zeros(rows.shape[1], bool)
        for unknown, place in self.places.items():
            used[place] = unknown.adds_to(name)
        if len(rows) <= used.sum():
            return rows
        thinned = np.zeros((used.sum(), len(used)))
        thinned[:, used] = np.linalg.qr(rows[:, used], mode="r")
        return thinned

    def _squares(self, linear_map: Callable[[Floats], Floats], rows: Floats) -> Floats:
        """Return the sum over some rows of their squared images."""
        at_once = max(_VALUES_AT_ONCE // self.problem.system.n_dofs, 1)
        images = (linear_map(rows[part]) for part in chunks(len(rows), at_once))
        return np.asarray(sum(np.einsum("kn,kn->n", each, each) for each in images))

    def _total(self, name: str, rows: Floats, thetas: Sequence[Floats]) -> float:
        """Return the variance in a field's or a history's own norm.

        A field's modes are orthonormal, so only the few directions among the rows in which other
        unknowns add to it are taken to the nodes.
        """
        own = self.recovered[name]
        if not isinstance(own, Field):
            return float(own.squared_norms(self.summed(name, rows)).sum())
        others = [
            rows[:, place]
            for unknown, place in self.places.items()
            if unknown is not own and unknown.adds_to(name)
        ]
        total = np.mean([self.rest_totals(theta)[own.index] for theta in thetas])
        total += (rows[:, self.places[own]] ** 2).sum()
        if others:
            along = np.linalg.qr(np.hstack(others))[0].T @ rows
            total += own.squared_norms(self.summed(name, along)).sum()
            total -= (along[:, self.places[own]] ** 2).sum()
        return float(total)

    @cached_property
    def total_variances(self) -> dict[str, float]:
        """At the most probable θ."""
        root = self.most_probable[1]
        return {name: self._total(name, root, [self.theta]) for name in self.recovered}

    def squared_size(self, name: str) -> float:
        """Return the expected squared norm of an unknown, without what the zero decides."""
        of_mean = self.recovered[name].squared_size(self._changes[name])
        return max(of_mean + self.total_variances[name], 1e-300)

    def relative_error(self, name: str, *, over_draws: bool = False) -> float:
        """Estimate the mean's relative L2 distance from the truth.

        Beside the posterior's variance there is the error of a finite element function between
        its nodes, which in each mode is about that of the eigenvalue for each dimension.
        """
        own = self.recovered[name]
        variance = most_probable = self.total_variances[name]
        if over_draws and self.has_vague_priors:
            variance = max(variance, self._total(name, self._moves_over_draws, self.draws))
        between = own.squared_norms(own.interpolation_error(self._changes[name])[None])[0]
        if isinstance(own, Field):
            held = self.layout.held.mesh_error
            size = own.system.dim * (MESH_ERROR_MEDIAN if held is None else held)
            eigenvalues = self.modes.eigenvalues / self.layout.model.variant.fineness
            between = (
                (size * own.system.eigenvalue_error(eigenvalues) * self.mean_of(own)) ** 2
            ).sum()
        size = self.squared_size(name) + variance - most_probable
        return float(np.sqrt((variance + between) / size))

    @cached_property
    def _rest_of_fields(self) -> Floats:
        """All fields at once cost a Krylov basis no more than one."""
        return self.rest_at_nodes()

    def variance(self, name: str) -> Floats:
        """Return the mean squared distance from the mean, at each node or knot."""
        own = self.recovered[name]
        rows = self._thinned(name, self._moves_over_draws)
        variance = self._squares(partial(self.summed, name), rows)
        if isinstance(own, Field):
            variance += own.unit**2 * self._rest_of_fields[own.index]
        return np.asarray(variance + own.interpolation_error(self._changes[name]) ** 2)

    def variance_of_sum(self, name: str, weights: Floats) -> float:
        """With ``g = M⁻¹ weights``, the rest adds the squared norm of ``√C(A) g``."""
        own = self.recovered[name]
        rows = self._thinned(name, self._moves_over_draws)
        variance = self._squares(lambda some: self.summed(name, some) @ weights[:, None], rows)[0]
        variance += (own.interpolation_error(self._changes[name]) @ weights) ** 2
        if not (isinstance(own, Field) and self.rest_totals(self.theta).any()):
            return float(variance)

        def transfer(eigenvalues: Floats) -> Floats:
            return np.sqrt(self.rest_variances(eigenvalues))[:, own.index, None, None]

        dual = self.unsolved(own.system.mass_solver.solve(own.unit * weights)[None])
        expansion = own.basis.expand(dual, self.scale, tolerance=_SUM_TOLERANCE)
        answer = expansion.resolve(transfer, _SUM_TOLERANCE)
        warn(answer.warnings)
        return float(variance + (answer.coefficients**2).sum())

    @property
    @abstractmethod
    def scale(self) -> float:
        """An eigenvalue near which the rest's variance varies most."""

    def forecast_variance(self, times: Floats, experiment: int) -> Floats:
        """Return the solution's ``(time, n_dofs)`` variances."""
        variant = self.layout.model.variant
        each = (variant.at(self.problem.responses(times[k : k + 1])) for k in range(len(times)))
        rows = self._moves_over_draws
        solved = [self._squares(partial(self.solution, one, experiment), rows) for one in each]
        return np.asarray(solved + self.rest_at_nodes(variant.at(self.problem.responses(times))))

    def deviations(self, count: int, rng: np.random.Generator) -> dict[str, Floats]:
        """Draw ``(count, value)`` differences from the mean, jointly for all that is recovered."""
        chosen = rng.integers(len(self.draws), size=count)
        scores = rng.standard_normal((count, len(self.most_probable[1])))
        rows = np.empty((count, len(self.most_probable[0])))
        for number in np.unique(chosen):
            moves = self._moves(self.draws[number])
            rows[chosen == number] = moves[0] + scores[chosen == number] @ moves[1:]
        drawn = {name: self.summed(name, rows) for name in self.recovered}
        for name, own in self.recovered.items():
            error = own.interpolation_error(self._changes[name])
            drawn[name] += np.outer(rng.standard_normal(count), error)
        for field, rest in zip(self.fields, self.rest_samples(chosen, rng), strict=True):
            drawn[field.name] += field.unit * rest
        return drawn
