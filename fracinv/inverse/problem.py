"""The data of some runs, with their baseline and their stated noise."""

import copy
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property, reduce
from typing import Any

import numpy as np

from fracinv.arrays import Floats, Indices, Mask, frozen
from fracinv.discretization.base import system_of, with_physics
from fracinv.discretization.fields import Field
from fracinv.discretization.system import System
from fracinv.forward.drives import Drives
from fracinv.forward.memory import Memory
from fracinv.forward.model import ForwardModel, drives_of, shared_profile
from fracinv.forward.responses import Kind, Responses
from fracinv.inverse.baseline import levels_of_field, levels_of_readings
from fracinv.inverse.gaps import are_scattered
from fracinv.inverse.noise.stated import (
    MOST_TRUST,
    dropouts,
    even_scales,
    floored_scales,
    is_even,
    rms,
)
from fracinv.inverse.plain import plain_basis, prior_basis
from fracinv.inverse.request import known_in_each
from fracinv.inverse.run import Run, runs_of, with_factors
from fracinv.inverse.solvable import require_solvable
from fracinv.inverse.sought import (
    known_flux_load,
    levelled,
    steady_state_at_levels,
)
from fracinv.measurements.data import Measurements, at_times, with_values
from fracinv.measurements.joined import Joined, as_given, stacked
from fracinv.measurements.noise import Noise
from fracinv.measurements.observation import Observation
from fracinv.results.names import COEFFICIENTS, FIELDS, SOURCE_PROFILE, is_history
from fracinv.series import Series
from fracinv.spectral.eigen import EigenBasis
from fracinv.spectral.protocol import Basis

# Up to this many times, a level of noise for each is searched for together with the prior.
_MOST_NOISE_LEVELS = 8
# Readings that couple the modes need this many per time for that.
_FEWEST_PER_LEVEL = 30
# A body is hot if its level is this many times its variation.
_HOT = 3.0
# Data that stay within this share of the baseline differ from it by rounding alone.
_ROUNDING = 1e-11
# A residual below this share of the data is within the tolerance of the forward solvers.
_SOLVER_ERROR = 3e-6
# A reading that takes less than this share of an unknown boundary value takes only rounding.
_TRACE = 1e-9


class Problem:
    """``values = observation(Σ response(t, A) field) + noise``, over unknown and known fields.

    Fields and data are measured from a `baseline`, which the equation leaves at rest.

    Attributes
    ----------
    fields, histories, coefficients, unknowns, requested : tuple of str
        The names of the unknowns of each kind, of all in that order, and in the caller's order.
    runs : sequence of Run
        One for each experiment. The first gives the `model`, and all else that there is one of.
    has_modes : bool
        Whether the readings are a function of that model's eigenvalues.
    sought : tuple of Sought
        What each of the `histories` drives.
    unstated : tuple of str
        The fields that are zero only because nothing was said of them.
    values, measured : ndarray, shape (time, reading)
        The data less the baseline and the steady states of varying conditions, with NaN where there
        is no reading or none is used; and the same with the readings that were set `aside`.
    on_boundary : ndarray, shape (time, blind reading)
        The same, for the readings that a Dirichlet condition decides alone.
    is_blind : bool
        Whether there are no others. Those are then all that `values` holds.
    inputs : mapping
        All that is known to drive the modes: the known fields less the baseline, the fluxes, and
        the conditions that vary. A source enters as its rate, which is divided by the capacity.
    centre : float
        The level above the baseline from which an unknown initial value is measured. It is zero,
        unless the problem is `centred` and the first snapshot shows a hot body.
    """

    def __init__(
        self,
        runs: Sequence[Run],
        data: Measurements,
        unknowns: tuple[str, ...],
        *,
        noise: Floats | None = None,
        centred: bool = False,
    ) -> None:
        """A `noise` for each time replaces the data's own, as the user has `insisted`."""
        self.runs = [run.without_functions() for run in runs]
        self.model = model = runs[0].model
        self.data = data
        self.requested = tuple(unknowns)
        self.fields = tuple(name for name in unknowns if name in FIELDS)
        self.histories = tuple(filter(is_history, unknowns))
        self.coefficients = tuple(name for name in unknowns if name in COEFFICIENTS)
        self.unknowns = self.fields + self.histories + self.coefficients
        self.has_modes = model.has_modes and len(runs) == 1 and not self.coefficients
        self.unstated = tuple(name for name in FIELDS if all(name in run.unstated for run in runs))
        self.insisted = noise
        self._stated = data.noise if noise is None else noise
        self.system = system_of(model.space)
        self.observation = stacked([part for run in runs for part in run.parts])
        require_solvable(self.runs, data, self.unknowns)
        self.drives = drives_of(model, data.times, runs[0].wells)
        self._insulated = self.system.insulated_parts
        sought = tuple(runs[0].sought.values())
        initial = runs[0].shown.get("initial")
        self.sought = levelled(self.system, sought, initial, *self._first_readings)
        steady = steady_state_at_levels(self.system, self.sought)
        self.baseline = steady + self._insulated.T @ self._levels()
        self.inputs = self._known_inputs()
        self.values: Floats = data.values - self.at_rest()
        if self._stated is not None and (self._stated.ndim > 1 or not self.observation.is_identity):
            self.values[dropouts(data.values, self._stated, self.owners)] = np.nan
        blind = self.blind
        self.on_boundary = self.values[:, blind]
        self.on_boundary[data.times == 0] = np.nan  # An initial value need not meet the condition.
        self.is_blind = bool(np.isnan(self.values[:, ~blind]).all())
        if not self.is_blind:
            self.values[:, blind] = np.nan
        self.values = self.measured = self._unless_rounding(self.values)
        self.aside = np.zeros(self.values.shape, bool)
        self.centre = self.hot_level(self.values[0]) if centred and "initial" in unknowns else 0.0
        if self.centre:
            self.inputs = {"initial": np.full(self.system.n_dofs, self.centre), **self.inputs}

    @classmethod
    def of(
        cls,
        model: ForwardModel,
        data: Measurements,
        unknowns: tuple[str, ...],
        known: Mapping[str, Field],
        **options: Any,
    ) -> "Problem":
        runs = runs_of(model, data, unknowns, known_in_each(data, known))
        return cls(runs, data, unknowns, **options)

    @property
    def is_linear(self) -> bool:
        """Whether the readings are linear in the unknowns."""
        is_semilinear = getattr(self.model, "nonlinear", None) is not None
        return not self.coefficients and not (is_semilinear and self.unknowns)

    @property
    def _first_readings(self) -> tuple[Observation, Floats]:
        observation = self.runs[0].observation
        return observation, self.data.values[:, : observation.matrix.shape[0]]

    def centres(self) -> dict[str, Any]:
        """Return every unknown field and history at the middle of its prior."""
        fields = self.fields_of(np.zeros((len(self.fields), self.system.n_dofs)))
        levels = [Series([0, 1], [each.level] * 2) for each in self.sought]
        return {**fields, **dict(zip(self.histories, levels, strict=True))}

    @cached_property
    def field_system(self) -> System:
        """That of the unknown fields, which holds only the nodes that every run holds."""
        free = reduce(np.union1d, (system_of(run.model.space).free for run in self.runs))
        if len(free) == len(self.system.free):
            return self.system
        space = with_physics(self.model.space, conditions=())
        vars(space)["free_dofs"] = free
        return system_of(space)

    @cached_property
    def basis(self) -> Basis:
        """The model's own, or for a model without modes the plain one."""
        if self.has_modes:
            return self.model.basis
        return plain_basis(self.model, self.field_system.free)

    @property
    def prior_basis(self) -> Basis:
        return prior_basis(self.model) if self.has_modes else self.basis

    def hot_level(self, field: Floats) -> float:
        """Return a nearly uniform field's mean, if only a Robin condition or a reaction cools."""
        if len(self.system.constrained) or self.n_insulated:
            return 0.0
        weights = self.system.mass @ np.ones(len(field)) / self.system.total_mass
        level = float(weights @ field)
        return level if level**2 > _HOT**2 * (weights @ (field - level) ** 2) else 0.0

    @cached_property
    def gaps(self) -> Mask:
        """Marks the `values` that are missing, though they would tell something."""
        return np.asarray(~self.present & ~self.blind)

    @cached_property
    def has_whole_snapshots(self) -> bool:
        """Whether there are modes, and every node is read but for a few gaps, with even noise."""
        if not self.observation.is_identity or not self.has_modes:
            return False
        if not is_even(self._stated, self.present, self.system.n_dofs):
            return False
        return are_scattered(self.gaps, self.aside, self.observation)

    @cached_property
    def present(self) -> Mask:
        """Marks the `values` that are used."""
        return np.asarray(~np.isnan(self.values))

    @property
    def is_still(self) -> Mask:
        """Marks the times whose readings are all zero, and so have no noise, as at a cold start."""
        largest = np.abs(np.nan_to_num(self.values)).max(axis=1)
        return np.asarray((largest <= _ROUNDING * self.size) & (self.counts > 0))

    @cached_property
    def size(self) -> float:
        """A unit of the data, which is the same for every order and every set of unknowns."""
        return float(np.nanmax(np.abs(self.values))) or 1.0

    @cached_property
    def field_size(self) -> float:
        """The size of a smooth field that gives such readings."""
        sizes = np.abs(np.nan_to_num(self.values)).max(axis=0) / self.observation.gains
        return float(sizes.max()) or 1.0

    @property
    def owners(self) -> Indices:
        """The data set of each reading."""
        is_joined = isinstance(self.data, Joined)
        return vars(self.data)["owners"] if is_joined else np.zeros(self.values.shape[1], int)

    @cached_property
    def blind(self) -> Mask:
        """Marks the readings that a known Dirichlet condition decides alone."""
        blind = np.concatenate([run.observation.blind() for run in self.runs])
        for history in self.sought:
            direct = history.drive.direct
            seen = self.observation(direct[None])[0]
            blind &= np.abs(seen) <= _TRACE * np.abs(direct).max()
        return blind

    @property
    def rounding(self) -> float:
        """The deviation below which a residual is that of data without noise."""
        return _SOLVER_ERROR * self.size

    @property
    def n_modes(self) -> int:
        """The number of modes that the model has, which is less on a truncated basis."""
        basis = self.basis
        return (
            len(basis.eigenvalues) if isinstance(basis, EigenBasis) else len(self.field_system.free)
        )

    @property
    def has_all_modes(self) -> bool:
        """Whether the model's basis spans every free degree of freedom."""
        return self.n_modes == len(self.system.free)

    @property
    def signal(self) -> Floats:
        """The root mean square of the values at each time, of shape (n_times,)."""
        return rms(self.values)

    @property
    def n_insulated(self) -> int:
        """The number of insulated parts, each of which has the eigenvalue zero."""
        return int(self._insulated.shape[0])

    @cached_property
    def counts(self) -> Floats:
        """The number of readings that are used at each time."""
        return np.asarray(self.present.sum(axis=1), float)

    def _levels(self) -> Floats:
        if not self.n_insulated:
            return np.zeros(0)
        if "initial" not in self.fields:
            return levels_of_field(self._insulated, self.system, self.runs[0].given["initial"])
        if self.observation.is_identity and not np.isnan(self.data.values[0]).any():
            first = levels_of_field(self._insulated, self.system, self.data.values[0])
        else:
            first = levels_of_readings(self._insulated, *self._first_readings)
        return first - self._known_rise()

    def _known_rise(self) -> Floats:
        """Return how far the known inputs move each insulated part's mean by the first time."""
        inputs = self._known_inputs()
        responses = self._responses_to(inputs, self.data.times, self.model.memory)(np.zeros(1))
        means = [levels_of_field(self._insulated, self.system, field) for field in inputs.values()]
        return responses[0, 0, len(self.fields) :] @ np.reshape(means, (-1, self.n_insulated))

    def _known_inputs(self) -> dict[str, Floats]:
        system = self.system
        inputs = dict(self.runs[0].given)
        if "initial" in inputs:
            distance = inputs["initial"] - self.baseline
            distance -= sum((each.level - 1) * each.layer for each in self.sought)
            distance[system.constrained] = 0
            inputs["initial"] = self._unless_rounding(distance)
        if SOURCE_PROFILE in self.histories:
            del inputs["source"]
        if "source" in inputs:
            inputs["source"] = system.rates_from_sources(inputs["source"][None])[0]
        load = known_flux_load(system, self.sought)
        if load.any():
            inputs["load"] = system.mass_solver.solve(load)
        inputs = {name: values for name, values in inputs.items() if values.any()}
        return inputs | {f"drive {k}": field for k, field in enumerate(self.drives.fields)}

    def at_rest(self) -> Floats:
        """Return the readings of the baseline, and of the steady states of varying conditions."""
        first, *others = self.runs
        parts = [self._at_rest(first, self.baseline, self.drives)]
        for run in others:
            system = system_of(run.model.space)
            pairs = zip(run.sought.values(), self.sought, strict=True)
            sought = [replace(own, level=shared.level) for own, shared in pairs]
            start = self.baseline if "initial" in self.fields else run.given["initial"]
            insulated = system.insulated_parts
            rest = steady_state_at_levels(system, sought)
            rest = rest + levels_of_field(insulated, system, start) @ insulated
            parts.append(self._at_rest(run, rest, drives_of(run.model, self.data.times)))
        return np.hstack(parts)

    def _at_rest(self, run: Run, baseline: Floats, drives: Drives) -> Floats:
        observation = run.observation
        varying = drives.factors(self.data.times) @ observation(drives.direct)
        return np.asarray(observation(baseline[None]) + varying)

    def _unless_rounding(self, differences: Floats) -> Floats:
        """Return differences from the baseline, or zeros if they are all rounding."""
        largest = np.nanmax(np.abs(differences))
        return differences * (largest > _ROUNDING * np.abs(self.baseline).max())

    @cached_property
    def stated(self) -> Floats | None:
        """The noise that was stated: for each time, or unless it is even for each reading."""
        if self._stated is None or self._stated.ndim == 1:
            return self._stated
        stated = np.where(self.present, self._stated, np.nan)
        is_per_time = self.has_whole_snapshots or not np.nan_to_num(stated).any()
        return rms(stated) if is_per_time else stated

    @cached_property
    def noise(self) -> Noise:
        """The noise up to its levels, in the proportions that were `stated`."""
        stated = self.stated
        count = len(self.data.times)
        is_per_time = stated is not None and stated.ndim == 1
        noise = Noise.shared(stated if stated is not None and is_per_time else np.ones(count))
        enough = self.counts.min() >= _FEWEST_PER_LEVEL and not self.owners.any()
        if count <= _MOST_NOISE_LEVELS and (self.has_whole_snapshots or enough):
            noise = Noise.per_time(count)
        if stated is not None and not is_per_time:
            return noise.with_scales(floored_scales(stated, self.owners), self.present)
        if isinstance(self.data, Joined) and self.owners.any() and stated is None:
            sizes = self._of_each_set(self.values)
            proportions = self.data.proportions().clip(1 / MOST_TRUST)
            return noise.with_scales(proportions * sizes / sizes.max(), self.present)
        if self.has_whole_snapshots and self._stated is not None and self._stated.ndim == 2:
            return noise.with_scales(even_scales(self._stated, self.present), self.present)
        return noise

    def _of_each_set(self, values: Floats) -> Floats:
        """Return, for each reading, the rms of its set's values, or the largest where that is 0."""
        squares = np.bincount(self.owners, np.nansum(values**2, axis=0))
        sizes = np.sqrt(squares / np.bincount(self.owners, self.present.sum(axis=0)).clip(1))
        return np.asarray(np.where(sizes > 0, sizes, sizes.max() or 1.0)[self.owners])

    def responses(self, times: Floats, memory: Memory | None = None) -> Responses:
        """Return the ``(mode, time, field)`` responses to the `fields`, and then to the inputs."""
        return self._responses_to(self.inputs, times, memory or self.model.memory)

    def _responses_to(
        self, inputs: Mapping[str, Floats], times: Floats, memory: Memory
    ) -> Responses:
        named = list(inputs)[: len(inputs) - len(self.drives.fields)]
        kinds: list[Kind] = [*self.fields, *named, *self.drives.kinds]
        return Responses(memory, times, kinds, shared_profile(self.model))

    def record(self) -> dict[str, Any]:
        """Return what a file needs to pose it again, beside the model, the data and the fields."""
        first, *others = (run.record() for run in self.runs)
        return first | {"further_runs": others, "insisted_noise": self.insisted}

    def with_values(self, values: Floats) -> "Problem":
        """Return the problem with other `values`, and forget what followed from these."""
        other = copy.copy(self)
        other.values = values
        for name in vars(self).keys() - {"blind", "basis", "field_system"}:
            if isinstance(getattr(Problem, name, None), cached_property):
                del vars(other)[name]
        return other

    def with_factors(self, logs: Mapping[str, Floats]) -> "Problem":
        """Return the problem whose runs have other coefficients, from the same baseline."""
        other = copy.copy(self)
        other.field_system = self.field_system
        other.runs = with_factors(self.runs, logs)
        other.model = other.runs[0].model
        return other

    def without(self, aside: Mask) -> "Problem":
        """Return the problem with just these of the measured readings set aside."""
        other = self.with_values(np.where(aside, np.nan, self.measured))
        other.aside = aside
        return other

    def data_with(self, values: Floats) -> Measurements:
        """Return the data that would give other `values`, such as those without their outliers."""
        is_kept = (values == self.measured) | self.blind
        return with_values(self.data, np.where(is_kept, self.data.values, values + self.at_rest()))

    def at_times(self, rows: Indices) -> "Problem":
        """Return the problem with some of its times, given by ascending indices."""
        other = self.with_values(self.values[rows])
        other.size = self.size
        other.data = at_times(self.data, rows)
        other._stated = None if self._stated is None else self._stated[rows]
        other.measured = self.measured[rows]
        other.aside = self.aside[rows]
        other.on_boundary = self.on_boundary[rows]
        return other

    def fields_of(self, recovered: Floats) -> dict[str, Floats]:
        """Return the unknown fields, given the ``(field, n_dofs)`` values that drive the modes."""
        fields = dict(zip(self.fields, recovered, strict=True))
        if "source" in fields:
            fields["source"] = self.field_system.sources_from_rates(fields["source"][None])[0]
        if "initial" in fields:
            fields["initial"] = fields["initial"] + self.baseline + self.centre
        return fields

    def attributes(
        self, recovered: Floats, misfits: Floats, shown: Mapping[str, Floats] | None = None
    ) -> dict[str, Any]:
        """Return what every result holds, given a solver's fields and their misfits.

        A field is `shown` otherwise than the model takes it where it does not fade out towards a
        Dirichlet boundary.
        """
        inputs = self.fields_of(recovered)
        fields = {**inputs, **(shown or {}), **self.runs[0].shown}
        return {
            **{name: frozen(fields[name]) for name in FIELDS},
            "unknowns": self.requested,
            "residual": self.relative_misfit(misfits),
            "data": as_given(self.data),
            **self.posed(inputs),
        }

    def posed(self, inputs: Mapping[str, Floats]) -> dict[str, Any]:
        """Return what a result needs to run each experiment forward, with some recovered fields."""
        first, *further = (run.posed(inputs) for run in self.runs)
        return {"model": self.model, "_inputs": first.inputs, "_further": tuple(further)}

    def relative_misfit(self, misfits: Floats) -> float:
        """Return the size of ``(time, reading)`` misfits as a share of that of `values`."""
        used = self.present
        units = self._of_each_set(self.values / self.size) * self.size
        size = np.linalg.norm((self.values / units)[used])
        return float(np.linalg.norm((misfits / units)[used]) / size) if size else 0.0
