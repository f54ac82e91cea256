"""What the mesh lacks of the true readings, measured on a mesh with every edge halved."""

from collections.abc import Sequence
from functools import cache, partial

import numpy as np

from fracinv.arrays import Floats, Sparse
from fracinv.discretization.base import Discretization, system_of
from fracinv.discretization.refinement import refined_space
from fracinv.forward.model import ForwardModel
from fracinv.inverse.run import Run, on_spaces, readings_of
from fracinv.inverse.sought import is_projected
from fracinv.measurements.data import SensorData
from fracinv.measurements.observation import Observation

# Halving h removes three quarters of an error of second order.
RICHARDSON = 4 / 3


def prolongation(coarse: Discretization, fine: Discretization) -> Sparse:
    return system_of(coarse).evaluation(fine.dof_points, extrapolate=True)


def refined(runs: Sequence[Run]) -> list[Run]:
    """Sensors stay where they are. Other readings are those of the values at the coarse nodes."""
    coarse = runs[0].model.space
    moved = on_spaces(runs, partial(refined_space, fine=coarse.mesh.refined()))
    space = moved[0].model.space
    onto = cache(partial(prolongation, coarse, space))
    back = cache(partial(prolongation, space, coarse))

    def finer(run: Run, model: ForwardModel) -> Run:
        values = system_of(run.model.space).boundary.values
        start = np.where(values != 0, values, run.given["initial"])
        arrays = run.given | {"initial": start}
        known = {name: onto() @ own if own.any() else 0 for name, own in arrays.items()}
        known |= {name: own for name, own in run.exact.items() if is_projected(own)}
        parts = [
            data.observation(space)
            if isinstance(data, SensorData)
            else Observation(space, part.matrix @ back())
            for data, part in zip(run.sets, run.parts, strict=True)
        ]
        fine = Run(model, run.sets, (), known, wells=run.wells, parts=parts)
        fine.sought = run.sought
        return fine

    return [finer(run, each.model) for run, each in zip(runs, moved, strict=True)]


def reading_errors(runs: Sequence[Run], times: Floats) -> Floats:
    """Return the ``(time, reading)`` errors of completed runs."""
    return RICHARDSON * (readings_of(refined(runs), times) - readings_of(runs, times))


def solution_error(run: Run, times: Floats) -> Floats:
    """Return the ``(time, n_dofs)`` error of a completed run."""
    (fine,) = refined([run])
    values = fine.model.space.evaluate(fine.solve(times), run.model.space.dof_points)
    return np.asarray(RICHARDSON * (values - run.solve(times)))
