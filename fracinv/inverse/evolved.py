"""The readings of a problem without modes and their slopes, from an `Evolution` or from steps."""

from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property, partial

import numpy as np
import scipy.sparse as sp

from fracinv.arrays import Floats, Indices, Mask, Sparse
from fracinv.discretization.base import Discretization, system_of
from fracinv.discretization.factors import slopes_of
from fracinv.discretization.system import System
from fracinv.errors import collected_warnings
from fracinv.forward.courses import Course
from fracinv.forward.equation import Equation
from fracinv.forward.evolution import Evolution, Excitation
from fracinv.forward.inputs import field_values
from fracinv.forward.model import drives_of, evolution_of, known_terms, source_course
from fracinv.forward.sensitivity import Sensitivity, matrices_with
from fracinv.forward.stepped import Marching
from fracinv.inverse.problem import Problem
from fracinv.inverse.refined import prolongation, refined
from fracinv.inverse.run import Run
from fracinv.measurements.data import LinearData
from fracinv.results.names import FIELDS

# The mesh's error is measured while the refined mesh has no more than so many unknowns.
_MOST_REFINED = 60_000
# Adjoints serve up to this many distinct readings, with so many values over all times and runs.
_MOST_ADJOINTS = 400
_MOST_VALUES = 100_000


@dataclass(eq=False)
class Group:
    """The runs with these `numbers` share one equation, and so the factors of its `evolution`.

    Each reads some `places` among the distinct `rows`.
    """

    evolution: Evolution
    numbers: list[int] = field(default_factory=list)
    rows: Sparse = None
    places: list[Indices] = field(default_factory=list)


@dataclass(frozen=True, eq=False)
class Evolved:
    """What some completed `runs` give at some `times`, and how that moves with the unknowns.

    Responses are ``(time, reading, input)``. For a forecast, the readings are all values. If the
    runs are refined ones, fields are given on the `coarse` space.
    """

    problem: Problem
    runs: Sequence[Run]
    times: Floats
    is_forecast: bool = False
    coarse: Discretization | None = None

    @cached_property
    def _evolutions(self) -> list[Evolution]:
        drives = (drives_of(run.model, self.times, run.wells) for run in self.runs)
        has_histories = bool(self.problem.histories) or any(each.kinds for each in drives)
        # A coefficient's slopes need the solutions again, and a field's would be too many to keep.
        keeps = bool(self.problem.coefficients) and not self.problem.fields and self.coarse is None
        options = {"with_histories": has_histories, "keeps": keeps}
        return [evolution_of(run.model, self.times, **options) for run in self.runs]

    def _rows(self, run: Run) -> Sparse:
        whole = sp.identity(run.model.space.n_dofs, format="csr")
        return whole if self.is_forecast else run.observation.matrix

    @property
    def is_marched(self) -> bool:
        return isinstance(self.runs[0].model, Marching)

    @cached_property
    def groups(self) -> list[Group]:
        groups: list[Group] = []
        for number, own in enumerate(self._evolutions):
            alike = (each for each in groups if _are_alike(each.evolution.equation, own.equation))
            if (group := next(alike, None)) is None:
                groups.append(group := Group(own))
            group.numbers.append(number)
        for group in groups:
            each = [self._rows(self.runs[number]) for number in group.numbers]
            rows = sp.vstack(each, format="csr")
            keys = rows @ np.random.default_rng(0).random(rows.shape[1])
            _, distinct, places = np.unique(keys, return_index=True, return_inverse=True)
            group.rows = rows[distinct]
            group.places = np.split(places, np.cumsum([own.shape[0] for own in each[:-1]]))
        return groups

    def gathered(self, of_group: Callable[[Group], Iterable[Floats]]) -> Floats:
        """Put the ``(time, row, ...)`` values of each group's runs side by side."""
        parts = {}
        for group in self.groups:
            for number, places, own in zip(
                group.numbers, group.places, of_group(group), strict=True
            ):
                parts[number] = own[:, places]
        return np.concatenate([parts[number] for number in sorted(parts)], axis=1)

    def terms(self, number: int) -> list[tuple[Excitation, Course | None]]:
        run = self.runs[number]
        model = run.model
        given = {n: field_values(model.space, model.memory, n, run.given[n]) for n in FIELDS}
        drives = drives_of(model, self.times, run.wells)
        return known_terms(model, self._evolutions[number], given, drives)

    @cached_property
    def readings(self) -> Floats:
        """The runs' own ``(time, reading)`` values."""
        if self.is_marched:
            return np.hstack([run.solve(self.times) @ self._rows(run).T for run in self.runs])

        def of_group(group: Group) -> list[Floats]:
            summed = group.evolution.summed
            each = map(self.terms, group.numbers)
            return [np.sum([summed(*term, group.rows) for term in own], axis=0) for own in each]

        return self.gathered(of_group)

    def to_fields(self, name: str, fields: Floats) -> Floats:
        """Respond to ``(input, n_dofs)`` fields."""
        shared = self.problem.field_system
        own_systems = [system_of(run.model.space) for run in self.runs]
        is_rescaled = name == "source" and any(each is not shared for each in own_systems)
        fields = self._on_own_mesh(shared.sources_from_rates(fields) if is_rescaled else fields)

        def inputs(system: System) -> Floats:
            """A run has its own capacity, and holds its own nodes."""
            is_free = np.bincount(system.free, minlength=system.n_dofs)
            return (system.rates_from_sources(fields) if is_rescaled else fields) * is_free

        if self.is_marched:
            return np.hstack(
                [
                    self._tangents(run, name, inputs(system))
                    for run, system in zip(self.runs, own_systems, strict=True)
                ]
            )

        def of_group(group: Group) -> list[Floats]:
            model = self.runs[group.numbers[0]].model
            course = source_course(model) if name == "source" else None
            excitation = group.evolution.of_fields(name, inputs(group.evolution.equation.system))
            values = group.evolution.responses(excitation, course, group.rows)
            values = values.reshape(len(self.times), -1, values.shape[3]).swapaxes(1, 2)
            return [values] * len(group.numbers)

        return self.gathered(of_group)

    def _on_own_mesh(self, fields: Floats) -> Floats:
        if self.coarse is None:
            return fields
        return np.asarray((prolongation(self.coarse, self.runs[0].model.space) @ fields.T).T)

    def _tangents(self, run: Run, name: str, fields: Floats) -> Floats:
        assert isinstance(run.model, Marching)
        slopes = run.model.tangents(self.times, run.arguments, name, fields)
        return np.array([self._rows(run) @ each for each in slopes])

    def to_history(self, name: str, course: Course) -> Floats:
        """Respond to each function of a course. The first starts at t = 0."""

        def of_run(group: Group, number: int) -> Floats:
            own = self._evolutions[number]
            sought = self.runs[number].sought[name]
            field, start = self._on_own_mesh(np.array([sought.drive.field, sought.onset]))
            if sought.part is None:
                excitation = own.of_fields("source", field[None])
            else:
                excitation = own.of_conditions(own.equation.system.unit_boundary([sought.part]))
            values = group.evolution.responses(excitation, course, group.rows)[:, :, 0]
            onset = own.of_fields("initial", start[None])
            values[:, 0] += group.evolution.summed(onset, None, group.rows)
            return values.swapaxes(1, 2)

        return self.gathered(lambda group: [of_run(group, number) for number in group.numbers])

    @property
    def has_few_readings(self) -> bool:
        """Whether an adjoint for each reading gives a coefficient's slopes along all its shapes."""
        if any(part.is_identity for run in self.runs for part in run.parts):
            return False
        counts = [(len(group.numbers), group.rows.shape[0]) for group in self.groups]
        n_values = len(self.times) * sum(n_runs * n_rows for n_runs, n_rows in counts)
        return sum(n_rows for _, n_rows in counts) <= _MOST_ADJOINTS and n_values <= _MOST_VALUES

    def to_coefficient(self, name: str, sought: Mask, shapes: Sparse, rows: Floats) -> Floats:
        """Respond to changes of its logarithm: ``(input, shape)`` sums of some `shapes`."""
        if (name, id(shapes)) not in self._responders:
            self._responders[name, id(shapes)] = shapes, self._responder(name, sought, shapes)
        return self._responders[name, id(shapes)][1](rows.T)

    @cached_property
    def _responders(self) -> dict[tuple[str, int], tuple[Sparse, Callable[[Floats], Floats]]]:
        """Each is kept with its shapes, so that no others can take their id."""
        return {}

    def _responder(self, name: str, sought: Mask, shapes: Sparse) -> Callable[[Floats], Floats]:
        model = self.runs[0].model
        slopes = slopes_of(partial(matrices_with, name, model.memory), model.space, name, sought)
        slopes = slopes.combined(shapes.T)
        of_rows = self._slopes_of_rows(name, sought, shapes)

        def sensitivity(group: Group) -> Sensitivity:
            terms = list(map(self.terms, group.numbers))
            return Sensitivity(group.evolution, terms, slopes, name)

        def by_tangents(mixing: Floats) -> Floats:
            values = self.gathered(lambda g: sensitivity(g).by_tangents(g.rows, mixing))
            return values if of_rows is None else values + of_rows @ mixing

        if not self.has_few_readings:
            return by_tangents
        whole = self.gathered(lambda g: sensitivity(g).by_adjoints(g.rows, shapes.shape[0]))
        return partial(np.matmul, whole if of_rows is None else whole + of_rows)

    def _slopes_of_rows(self, name: str, sought: Mask, shapes: Sparse) -> Floats | None:
        """A flux is read by rows that hold the coefficient themselves."""
        if not any(isinstance(data, LinearData) for run in self.runs for data in run.sets):
            return None

        def of_run(run: Run) -> Floats:
            def rows_in(space: Discretization) -> list[Sparse]:
                each = [data.observation(space).matrix for data in run.sets]
                return [sp.vstack(each).T.tocsr()]

            slopes = slopes_of(rows_in, run.model.space, name, sought)
            (matrix,) = slopes.matrices
            spread = shapes[:, slopes.owners]
            each = (spread @ sp.diags(u[slopes.rows]) @ matrix for u in run.solve(self.times))
            return np.array([own.T.toarray() for own in each])

        return np.hstack(list(map(of_run, self.runs)))

    @cached_property
    def refined(self) -> "Evolved | None":
        """The same on a mesh with every edge halved, unless that is too dear or impossible."""
        space = self.runs[0].model.space
        if self.is_forecast or space.n_dofs * 2**space.mesh.dim > _MOST_REFINED:
            return None
        # A subclass may keep anything that fits one mesh only.
        with suppress(Exception), collected_warnings():
            runs = refined(self.runs)
            return replace(self, runs=runs, coarse=space)
        return None


def _are_alike(first: Equation, second: Equation) -> bool:
    if first is second:
        return True
    one, other = ([each.states.spread, each.stiffness, *each.masses] for each in (first, second))
    return len(one) == len(other) and all(
        a.shape == b.shape and not (a != b).nnz for a, b in zip(one, other, strict=True)
    )
