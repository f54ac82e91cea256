"""The inverse problem, as every solver sees it."""

import copy
from collections.abc import Mapping
from functools import cached_property

import numpy as np

from fracinv.arrays import Floats, Indices, frozen
from fracinv.discretization.base import system_of
from fracinv.discretization.contract import projected
from fracinv.discretization.fields import Field
from fracinv.errors import FracinvError
from fracinv.forward.inputs import field_values
from fracinv.forward.memory import Memory
from fracinv.forward.model import ForwardModel, shared_profile
from fracinv.forward.responses import Responses
from fracinv.inverse.baseline import levels_of_field, levels_of_readings
from fracinv.inverse.unknowns import FIELDS
from fracinv.measurements.data import Measurements, at_times, require_measurements
from fracinv.measurements.noise import WhiteNoise

# Up to this many times, a level of noise for each is searched for together with the prior.
_MOST_NOISE_LEVELS = 8
# Readings that couple the modes need this many per time for that, and at most this many in all,
# since levels that differ keep them from being compressed.
_FEWEST_PER_LEVEL = 30
_MOST_UNCOMPRESSED = 1500
# Data that stay within this share of the baseline differ from it by rounding alone.
_ROUNDING = 1e-11


class InverseProblem:
    """``values = observation(Σ response(t, A) field) + noise``, over unknown and known fields.

    Fields and data are measured from a `baseline`, which the equation leaves at rest.

    Attributes
    ----------
    values : ndarray, shape (time, reading)
        The data less the baseline, with NaN where there is no reading or none is used.
    given : mapping
        The known fields as the forward model takes them.
    inputs : mapping
        All that is known to drive the modes: those fields less the baseline, and the fluxes.
    size : float
        A unit of the data, which is the same for every order and every set of unknowns.
    """

    def __init__(
        self,
        model: ForwardModel,
        data: Measurements,
        unknowns: tuple[str, ...],
        known: Mapping[str, Field],
    ) -> None:
        require_measurements(data)
        self.model = model
        self.data = data
        self.unknowns = unknowns
        self.system = system_of(model.space)
        self.observation = data.observation(model.space)
        if len(data.times) < len(unknowns):
            raise FracinvError(
                f"{len(data.times)} measurement time(s) cannot separate {len(unknowns)} unknown "
                "fields; add times, or give a field as known."
            )
        fields = {name: known.get(name, 0) for name in FIELDS if name not in unknowns}
        self._shown = {name: projected(model.space, field, name) for name, field in fields.items()}
        self.given = {
            name: frozen(field_values(model.space, model.memory, name, field))
            for name, field in fields.items()
        }
        self._insulated = self.system.insulated_parts
        self.baseline = self.system.steady_state + self._insulated.T @ self._levels()
        self.inputs = self._known_inputs()
        self.values = self._measured_from_baseline()
        self.size = float(np.nanmax(np.abs(self.values))) or 1.0

    @property
    def is_modal(self) -> bool:
        """Whether each mode can be solved for alone, which takes whole snapshots."""
        return self.observation.is_identity

    @property
    def n_insulated(self) -> int:
        """The number of insulated parts, each of which has the eigenvalue zero."""
        return int(self._insulated.shape[0])

    @cached_property
    def counts(self) -> Floats:
        """The number of readings that are used at each time."""
        return np.asarray((~np.isnan(self.values)).sum(axis=1), float)

    def _levels(self) -> Floats:
        if not self.n_insulated:
            return np.zeros(0)
        if "initial" in self.given:
            return levels_of_field(self._insulated, self.system, self.given["initial"])
        if self.is_modal:
            return levels_of_field(self._insulated, self.system, self.data.values[0])
        return levels_of_readings(self._insulated, self.observation, self.data.values)

    def _known_inputs(self) -> dict[str, Floats]:
        system = self.system
        inputs = dict(self.given)
        if "initial" in inputs:
            distance = inputs["initial"] - self.baseline
            distance[system.constrained] = 0
            inputs["initial"] = self._unless_rounding(distance)
        if system.boundary.flux_load.any():
            inputs["load"] = system.mass_solver.solve(system.boundary.flux_load)
        return {name: values for name, values in inputs.items() if values.any()}

    def _measured_from_baseline(self) -> Floats:
        values = self.data.values - self.observation(self.baseline[None])
        if self.is_modal:
            values[:, self.system.constrained] = np.nan
        return self._unless_rounding(values)

    def _unless_rounding(self, differences: Floats) -> Floats:
        """Return differences from the baseline, or zeros if they are all rounding."""
        largest = np.nanmax(np.abs(differences))
        return differences * (largest > _ROUNDING * np.abs(self.baseline).max())

    def noise_model(self, stated: Floats | None) -> WhiteNoise:
        """Return the noise up to its levels, given the deviations stated for the times, if any."""
        count = len(self.data.times)
        enough = self.counts.min() >= _FEWEST_PER_LEVEL and self.counts.sum() <= _MOST_UNCOMPRESSED
        if count <= _MOST_NOISE_LEVELS and (self.is_modal or enough):
            return WhiteNoise.per_time(count)
        return WhiteNoise.shared(np.ones(count) if stated is None else stated)

    def responses(self, times: Floats, memory: Memory | None = None) -> Responses:
        """Return the ``(mode, time, field)`` responses to the unknowns, and then to the inputs."""
        names = [*self.unknowns, *self.inputs]
        return Responses(memory or self.model.memory, times, names, shared_profile(self.model))

    def with_model(self, model: ForwardModel) -> "InverseProblem":
        """Return the problem under a model that differs in its memory alone."""
        other = copy.copy(self)
        other.model = model
        return other

    def at_times(self, rows: Indices) -> "InverseProblem":
        """Return the problem with some of its times, given by ascending indices."""
        other = copy.copy(self)
        other.data = at_times(self.data, rows)
        other.values = self.values[rows]
        other.counts = self.counts[rows]
        return other

    def completed(self, recovered: Floats) -> dict[str, Floats]:
        """Return all three fields, given the ``(unknown, n_dofs)`` ones from the baseline."""
        fields = dict(zip(self.unknowns, recovered, strict=True))
        if "initial" in fields:
            fields["initial"] = fields["initial"] + self.baseline
        return {name: frozen(values) for name, values in (fields | self._shown).items()}

    def relative_misfit(self, misfits: Floats) -> float:
        """Return the size of ``(time, reading)`` misfits as a share of that of `values`."""
        used = ~np.isnan(self.values)
        size = np.linalg.norm(self.values[used] / self.size)
        return float(np.linalg.norm(misfits[used] / self.size) / size) if size else 0.0
