"""What the mesh lacks of the true readings, measured on a mesh with every edge halved."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from fracinv.arrays import Floats
from fracinv.discretization.refinement import on_any_mesh, refined_space
from fracinv.forward.model import ForwardModel
from fracinv.measurements.data import Measurements, SensorData
from fracinv.measurements.joined import Joined

# Halving h removes three quarters of an error of second order.
RICHARDSON = 4 / 3


def refinement_error(
    model: ForwardModel, times: Floats, fields: Mapping[str, Any], data: Measurements | None = None
) -> Floats:
    """Return the ``(time, n_dofs)`` error of a solution, or that of some data's readings of it."""
    space = model.space
    fine = refined_space(space)
    finer = ForwardModel(fine, model.memory, source_profile=model.source_profile)
    solution = finer.solve(times, **{n: on_any_mesh(space, f) for n, f in fields.items()})
    coarse = model.solve(times, **fields)
    changes: Floats = fine.evaluate(solution, space.dof_points) - coarse
    if data is None:
        return np.asarray(RICHARDSON * changes)
    changes = data.observation(space)(changes)
    # Sensors also see the error between the nodes.
    sets = data.sets if isinstance(data, Joined) else (data,)
    owners = data.owners if isinstance(data, Joined) else np.zeros(changes.shape[1])
    for number, own in enumerate(sets):
        if isinstance(own, SensorData):
            between = own.observation(fine)(solution) - own.observation(space)(coarse)
            changes[:, owners == number] = between
    return RICHARDSON * changes
