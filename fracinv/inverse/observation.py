"""Measurements, less all that is known, as a linear function of the unknown fields."""

import copy
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from fracinv.arrays import Floats, Sparse
from fracinv.discretization.base import Discretization, system_of
from fracinv.discretization.fields import Field
from fracinv.discretization.system import OUTSIDE
from fracinv.errors import FracinvError, listing
from fracinv.forward.memory import as_memory
from fracinv.forward.model import ForwardModel, modal_inputs
from fracinv.forward.responses import Responses
from fracinv.measurements.data import SensorData, Snapshots
from fracinv.mesh.geometry import bounds_of, spelled
from fracinv.spectral.protocol import SpectralFunction

FIELDS = ("initial", "source", "velocity")
BOTH = ("initial", "source")


def checked_unknowns(unknowns: str | Sequence[str], alpha: float) -> tuple[str, ...]:
    names = (unknowns,) if isinstance(unknowns, str) else tuple(unknowns)
    if not names or len(set(names)) < len(names) or not set(names) <= set(FIELDS):
        raise FracinvError(f"unknowns must name some of {listing(FIELDS)}, once each, not {names}.")
    if "velocity" in names:
        as_memory(alpha).require_velocity()
    return names


def still_unknown(unknowns: tuple[str, ...], known: Any, *, by_default: bool) -> tuple[str, ...]:
    """Take the known fields out of the default unknowns. A caller who names both is refused."""
    if not isinstance(known, Mapping) or not set(known) <= set(FIELDS):
        raise FracinvError(
            f"known must map some of {listing(FIELDS)} to fields, not {known!r:.60}."
        )
    rest = tuple(name for name in unknowns if name not in known)
    if not rest or (rest != unknowns and not by_default):
        twice = listing(name for name in unknowns if name in known)
        raise FracinvError(f"{twice} cannot be both known and unknown; leave it out of one.")
    return rest


def check_data(data: Any, space: Discretization) -> None:
    if not isinstance(data, Snapshots | SensorData):
        raise FracinvError(f"Expected Snapshots(times, values) or SensorData, not {data!r:.60}.")
    if isinstance(data, Snapshots) and data.values.shape[1] != space.n_dofs:
        raise FracinvError(
            f"Each snapshot has {data.values.shape[1]} values, but the space has {space.n_dofs} "
            "degrees of freedom; give one value for each, boundary included."
        )


def sensor_probes(data: SensorData, space: Discretization) -> Sparse:
    """Return the matrix that takes a field to the sensors."""
    mesh = space.mesh
    points = data.points
    off_plane = np.zeros(len(points))
    if points.shape[1] == 3 and mesh.dim < 3:
        points = mesh.frame.to_mesh(points)
        off_plane = np.linalg.norm(mesh.frame.to_file(points) - data.points, axis=1)
    if points.shape[1] != mesh.dim:
        raise FracinvError(f"The sensors have {points.shape[1]} coordinates, the mesh {mesh.dim}.")
    cells, depths = mesh.search.locate(points)
    if len(outside := np.flatnonzero((depths < OUTSIDE) | (off_plane > -OUTSIDE * mesh.h))):
        low, high = bounds_of(mesh.file_points[:, : data.points.shape[1]])
        raise FracinvError(
            f"Sensor {listing(data.names[k] for k in outside)} lies outside the mesh, the first at "
            f"{spelled(data.points[outside[0]])}. The mesh spans {spelled(low)} to "
            f"{spelled(high)}; check the position and its units, or leave the sensor out."
        )
    return system_of(space).dofs.evaluation(points, cells)


class Observation:
    """Snapshots and known fields, expanded together in the model's basis.

    `extra` fields join the inputs after the known ones, for a solver's own use.
    """

    def __init__(
        self,
        model: ForwardModel,
        data: Snapshots,
        unknowns: tuple[str, ...],
        known: Mapping[str, Field],
        *,
        probes: int,
        extra: Sequence[Floats] = (),
    ) -> None:
        self.model = model
        self.data = data
        self.unknowns = unknowns
        given = modal_inputs(
            model, {name: known.get(name, 0) for name in FIELDS if name not in unknowns}
        )
        self._kinds = [*unknowns, *given]
        self._n_extra = len(extra)
        self.kernels = self.kernels_at(model.alpha)
        self.values = data.values - system_of(model.space).steady_state
        # A unit of the data that, unlike what the unknowns must explain, is the same for any model.
        self.size = float(np.abs(self.values).max()) or 1.0
        self.known_inputs = slice(len(self.values), len(self.values) + len(given))
        fields = np.vstack([self.values, *given.values(), *extra])
        self.expansion = model.basis.expand(fields, self.kernels.scale, probes)

    def under(self, model: ForwardModel) -> "Observation":
        """Return the same expansion under a model of another order."""
        other = copy.copy(self)
        other.model = model
        other.kernels = self.kernels_at(model.alpha)
        return other

    def kernels_at(self, alpha: float) -> Responses:
        return Responses(as_memory(alpha), self.data.times, self._kinds, self.model.source_profile)

    def split(
        self, eigenvalues: Floats, kernels: SpectralFunction | None = None
    ) -> tuple[Floats, Floats]:
        """Return the ``(mode, time, unknown)`` design, and the ``(mode, time, input)`` reduction.

        The reduction takes the inputs to the part of the data that the unknowns must explain.
        """
        responses = (kernels or self.kernels)(eigenvalues)
        count = len(eigenvalues)
        n_times = len(self.values)
        n_unknowns = len(self.unknowns)
        parts = [
            np.broadcast_to(np.eye(n_times), (count, n_times, n_times)),
            -responses[:, :, n_unknowns:],
            np.zeros((count, n_times, self._n_extra)),
        ]
        return responses[:, :, :n_unknowns], np.concatenate(parts, axis=2)
