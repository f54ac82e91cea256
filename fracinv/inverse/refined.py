"""What the mesh lacks of the true readings, measured on a mesh with every edge halved."""

from collections.abc import Sequence

import numpy as np

from fracinv.arrays import Floats
from fracinv.discretization.base import system_of
from fracinv.discretization.refinement import on_any_mesh, refined_space
from fracinv.inverse.run import Run, on_spaces, readings_of
from fracinv.measurements.data import SensorData
from fracinv.measurements.observation import Observation

# Halving h removes three quarters of an error of second order.
RICHARDSON = 4 / 3


def refined(runs: Sequence[Run]) -> list[Run]:
    """Sensors stay where they are. Other readings are those of the values at the coarse nodes."""
    finer = []
    for run, moved in zip(runs, on_spaces(runs, refined_space), strict=True):
        coarse = run.model.space
        space = moved.model.space
        known = {name: on_any_mesh(coarse, own) for name, own in (run.given | run.exact).items()}
        parts = []
        for data, part in zip(run.sets, run.parts, strict=True):
            if isinstance(data, SensorData):
                parts.append(data.observation(space))
            else:
                at_nodes = system_of(space).evaluation(coarse.dof_points, extrapolate=True)
                parts.append(Observation(space, part.matrix @ at_nodes))
        fine = Run(moved.model, run.sets, (), known, wells=run.wells, parts=parts)
        fine.sought = run.sought
        finer.append(fine)
    return finer


def reading_errors(runs: Sequence[Run], times: Floats) -> Floats:
    """Return the ``(time, reading)`` errors of completed runs."""
    return RICHARDSON * (readings_of(refined(runs), times) - readings_of(runs, times))


def solution_error(run: Run, times: Floats) -> Floats:
    """Return the ``(time, n_dofs)`` error of a completed run."""
    (fine,) = refined([run])
    values = fine.model.space.evaluate(fine.solve(times), run.model.space.dof_points)
    return np.asarray(RICHARDSON * (values - run.solve(times)))
