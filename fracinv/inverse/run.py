"""One experiment as the forward model takes it."""

import copy
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np

from fracinv.arrays import Floats, frozen
from fracinv.discretization.base import Discretization, physics_of, projected, with_physics
from fracinv.discretization.conditions import Boundary
from fracinv.discretization.delta import Delta, deltas_in
from fracinv.discretization.factors import scaled
from fracinv.discretization.fields import Field
from fracinv.errors import FracinvError
from fracinv.forward.inputs import field_values, source_array, without_wells
from fracinv.forward.model import ForwardModel, by_resolvents, has_basis, with_basis
from fracinv.forward.stepped import Marching, Stepped, remade, whole_space
from fracinv.inverse.sought import histories_of, is_projected
from fracinv.measurements.data import LinearData, Measurements
from fracinv.measurements.joined import experiments_of, sets_by_experiment, stacked
from fracinv.measurements.observation import Observation
from fracinv.results.names import COEFFICIENTS, FIELDS, SOURCE_PROFILE, is_history
from fracinv.results.saved.experiments import Posed
from fracinv.results.saved.functions import inputs_record
from fracinv.series import Series
from fracinv.spectral.rescaled import RescaledBasis, Scaling

# The name of what is added to an initial value that was left unstated, to test it.
INITIAL_LEVEL = "initial level"


class Run:
    """A `model` with its own conditions, the `sets` that read it, and the fields that are `known`.

    Attributes
    ----------
    parts : list of Observation
        That of each set.
    exact, given, shown : mapping
        Those fields as they were stated, as the model takes them, and as a result shows them.
    wells : tuple of Delta
        The known sources that follow profiles of their own, and are no part of those.
    initial_projection : ndarray or None
        That of a known initial value, unless it is an array. Given beside `given`, it poses the
        same problem again without the function.
    sought : dict
        What each unknown history drives, by its name.
    """

    def __init__(
        self,
        model: ForwardModel,
        sets: Sequence[Measurements],
        unknowns: Sequence[str],
        known: Mapping[str, Field],
        *,
        initial_projection: Floats | None = None,
        wells: Sequence[Delta] = (),
        parts: Sequence[Observation] = (),
    ) -> None:
        self.model = model
        self.sets = tuple(sets)
        self.parts = list(parts or (data.observation(model.space) for data in sets))
        self.unstated = {name for name in FIELDS if name not in (*unknowns, *known)}
        fields = {name: known.get(name, 0) for name in FIELDS if name not in unknowns}
        self.wells = tuple(wells)
        if "source" in fields:
            fields["source"], _, self.wells = without_wells(fields["source"], self.wells or None)
        self.exact = fields
        self.given = {name: self._as_array(name, field) for name, field in fields.items()}
        self.shown = {
            name: self.given[name]
            if name == "source" and deltas_in(field)
            else projected(model.space, field, name)
            for name, field in fields.items()
        }
        if initial_projection is not None:
            self.shown["initial"] = initial_projection
        elif "initial" in fields and is_projected(fields["initial"]):
            initial_projection = self.shown["initial"]
        self.initial_projection = initial_projection
        # Only the kind of the initial value matters to a history, and a number is projected.
        kinds = fields if initial_projection is None else fields | {"initial": 0}
        names = list(filter(is_history, unknowns))
        self.sought = dict(zip(names, histories_of(model, names, kinds), strict=True))

    def _as_array(self, name: str, field: Field) -> Floats:
        space = self.model.space
        if name == "source":
            return frozen(source_array(space, field))
        return frozen(field_values(space, self.model.memory, name, field))

    @property
    def observation(self) -> Observation:
        return stacked(self.parts)

    @property
    def arguments(self) -> dict[str, Any]:
        """What the model's `solve` takes."""
        return {**self.given, "forcing": self.wells} if self.wells else self.given

    def solve(self, times: Any) -> Floats:
        return self.model.solve(times, **self.arguments)

    def posed(self, recovered: Mapping[str, Floats]) -> Posed:
        """Return the experiment as a result keeps it, with the fields that were `recovered`."""
        return Posed(self.model, {**recovered, **self.arguments}, len(self.sets))

    def without_functions(self) -> "Run":
        """A result keeps nothing of its caller's. On a finer mesh a point must stay a point."""
        other = copy.copy(self)
        other.exact = {name: field for name, field in self.exact.items() if deltas_in(field)}
        return other

    def record(self) -> dict[str, Any]:
        """Return what its `arguments` do not tell."""
        points = {n: inputs_record({"forcing": deltas_in(own)}) for n, own in self.exact.items()}
        return {"initial_projection": self.initial_projection, "points": points}

    def changed(self, model: ForwardModel, fields: Mapping[str, Floats]) -> "Run":
        """Return the run of another model, with further or other fields."""
        other = copy.copy(self)
        other.model = model
        other.given = self.given | dict(fields)
        if model is not self.model and model.space.mesh is self.model.space.mesh:
            other.parts = [
                data.observation(model.space) if isinstance(data, LinearData) else part
                for data, part in zip(self.sets, self.parts, strict=True)
            ]
        return other


def runs_of(
    model: ForwardModel,
    data: Measurements,
    unknowns: Sequence[str],
    knowns: Sequence[Mapping[str, Field]],
) -> list[Run]:
    """Return the run of each of the data's experiments, given the known fields of each."""
    experiments = experiments_of(data)
    is_alone = len(experiments) == 1
    if isinstance(model.memory, Stepped) and model.has_modes and not is_alone:
        model = Marching(model.space, model.memory, None, model.source_profile)
    runs = []
    each_own = zip(experiments, sets_by_experiment(data), knowns, strict=True)
    for number, (experiment, sets, known) in enumerate(each_own):
        try:
            runs.append(Run(_under(model, experiment.boundary), sets, unknowns, known))
        except FracinvError as error:
            if is_alone:
                raise
            raise FracinvError(
                f"Experiment {number}: {error} All experiments share the model's one mesh."
            ) from error
    return runs


def _under(model: ForwardModel, boundary: Boundary) -> ForwardModel:
    if boundary is None:
        return model
    space = whole_space(model)
    conditions = physics_of(space).overridden(space.mesh, boundary)
    return remade(model, with_physics(space, conditions=conditions), model.source_profile)


def completed(runs: Sequence[Run], found: Mapping[str, Any]) -> list[Run]:
    """Return the runs with what was `found`: fields, profiles, and the logs of factors."""
    runs = with_factors(runs, {name: found[name] for name in COEFFICIENTS if name in found})
    inputs = {name: found[name] for name in FIELDS if name in found}
    models: dict[ForwardModel, ForwardModel] = {}
    done = []
    for run in runs:
        fields = inputs | run.given
        fields["initial"] = fields["initial"] + found.get(INITIAL_LEVEL, 0)
        for name, sought in run.sought.items():
            # A known initial value was projected as if the profile were 1.
            fields["initial"] = fields["initial"] - (found[name](0) - 1) * sought.layer
        if run.model not in models:
            models[run.model] = _with_profiles(run, found) if run.sought else run.model
        done.append(run.changed(models[run.model], fields))
    return done


def forecast(run: Run, found: Mapping[str, Any], times: Any) -> Floats:
    return completed([run], found)[0].solve(times)


def _with_profiles(run: Run, profiles: Mapping[str, Series]) -> ForwardModel:
    model = run.model
    conditions = list(physics_of(model.space).conditions)
    for name, sought in run.sought.items():
        if sought.part is not None:
            condition, facets = conditions[sought.part]
            conditions[sought.part] = replace(condition, profile=profiles[name]), facets
    space = with_physics(model.space, conditions=tuple(conditions))
    other = remade(model, space, profiles.get(SOURCE_PROFILE, model.source_profile))
    if not has_basis(model):
        return other
    return with_basis(other, RescaledBasis(space, model.basis, Scaling()))


def on_spaces(runs: Sequence[Run], change: Callable[[Discretization], Discretization]) -> list[Run]:
    """Change the runs' spaces. Those that shared a model still do."""

    @cache
    def model_of(model: ForwardModel) -> ForwardModel:
        return remade(model, change(whole_space(model)), model.source_profile)

    return [run.changed(model_of(run.model), {}) for run in runs]


def with_factors(runs: Sequence[Run], factors: Mapping[str, Floats]) -> list[Run]:
    """Multiply coefficients by the exponentials of some logs at the vertices."""

    def change(space: Discretization) -> Discretization:
        for name, logs in factors.items():
            space = scaled(space, name, logs)
        return space

    return on_spaces(runs, change) if factors else list(runs)


def readings_of(runs: Sequence[Run], times: Floats) -> Floats:
    """Return the ``(time, reading)`` values of completed runs, side by side.

    Several runs are solved by resolvents, as in their problem, which has no modes.
    """
    if runs[1:]:
        runs = [run.changed(by_resolvents(run.model), {}) for run in runs]
    return np.hstack([run.observation(run.solve(times)) for run in runs])
