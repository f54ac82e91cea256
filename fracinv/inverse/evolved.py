"""The readings of a model without modes, from its `Evolution`."""

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from fracinv.arrays import Floats, Sparse
from fracinv.discretization.base import Discretization, system_of
from fracinv.discretization.boundary import BoundaryData
from fracinv.discretization.refinement import refined_space
from fracinv.errors import collected_warnings
from fracinv.forward.courses import Course
from fracinv.forward.evolution import Evolution
from fracinv.forward.model import ForwardModel, evolution_of, known_responses, source_course
from fracinv.inverse.experiment import Experiment
from fracinv.inverse.sought import known_flux_load
from fracinv.measurements.data import SensorData
from fracinv.measurements.joined import as_given
from fracinv.results.display import sets_of

# The mesh's error is measured while the refined mesh has no more than so many unknowns.
_MOST_REFINED = 60_000


@dataclass(frozen=True, eq=False)
class Evolved:
    """What a `model` makes of the experiment's fields, at some `times` and as some `rows` read it.

    Responses are ``(time, reading, input)``. Without rows, the readings are all values.
    `onto` takes fields to the model's own space, if that is a refined one.
    """

    experiment: Experiment
    model: ForwardModel
    times: Floats
    rows: Sparse | None
    onto: Sparse | None = None

    @classmethod
    def of(cls, experiment: Experiment) -> "Evolved":
        return cls(
            experiment, experiment.model, experiment.data.times, experiment.observation.matrix
        )

    @cached_property
    def evolution(self) -> Evolution:
        has_histories = bool(self.experiment.drives.kinds or self.experiment.histories)
        return evolution_of(self.model, self.times, with_histories=has_histories)

    def to_fields(self, name: str, fields: Floats, course: Course | None = None) -> Floats:
        """Respond to ``(input, n_dofs)`` fields, or to one times each function of a course."""
        if self.onto is not None:
            fields = (self.onto @ fields.T).T
        if name == "source":
            course = course or source_course(self.model)
        responses = self.evolution.responses(
            self.evolution.of_fields(name, fields), course, self.rows
        )
        return responses.reshape(len(self.times), -1, responses.shape[3]).swapaxes(1, 2)

    def to_condition(self, part: int, course: Course) -> Floats:
        data = system_of(self.model.space).unit_boundary([part])
        responses = self.evolution.responses(self.evolution.of_conditions(data), course, self.rows)
        return responses[:, :, 0].swapaxes(1, 2)

    @cached_property
    def known(self) -> Floats:
        """The ``(time, reading)`` response to the `inputs`, which is measured as the values are."""
        experiment = self.experiment
        system = experiment.system
        values = system.boundary.values
        ambient_load = system.boundary.ambient_load
        for sought in experiment.sought:
            values = values + (sought.level - 1) * sought.drive.data.values
            ambient_load = ambient_load + (sought.level - 1) * sought.drive.data.ambient_load
        data = BoundaryData(values, ambient_load, known_flux_load(system, experiment.sought))
        zero = np.zeros(system.n_dofs)
        given = {name: experiment.inputs.get(name, zero) for name in ("source", "velocity")}
        given["initial"] = experiment.inputs.get("initial", zero) + experiment.baseline
        given["initial"][system.constrained] = 0
        course = source_course(self.model)
        whole = known_responses(self.evolution, given, course, data, experiment.drives, self.rows)
        return np.asarray(whole - experiment.at_rest())

    @cached_property
    def refined(self) -> "Evolved | None":
        """The same on a mesh with every edge halved, unless that is too dear or impossible."""
        space = self.model.space
        if space.n_dofs * 2**space.mesh.dim > _MOST_REFINED:
            return None
        # A subclass may keep anything that fits one mesh only.
        with suppress(Exception), collected_warnings():
            fine = refined_space(space)
            model = ForwardModel(fine, self.model.memory, source_profile=self.model.source_profile)
            onto = system_of(space).evaluation(fine.dof_points, extrapolate=True)
            return replace(self, model=model, rows=_rows_on(fine, self.experiment), onto=onto)
        return None


def _rows_on(fine: Discretization, experiment: Experiment) -> Sparse:
    """Sensors stay where they are. Other readings are those of the values at the coarse nodes."""
    at_nodes = system_of(fine).evaluation(experiment.model.space.dof_points, extrapolate=True)
    rows = (experiment.observation.matrix @ at_nodes).tolil()
    for number, data in enumerate(sets_of(as_given(experiment.data))):
        if isinstance(data, SensorData):
            rows[experiment.owners == number] = data.observation(fine).matrix
    return rows.tocsr()
