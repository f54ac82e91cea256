"""The solution of a model whose unknown histories have been recovered."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from fracinv.arrays import Floats
from fracinv.errors import warn
from fracinv.forward.courses import Course
from fracinv.forward.drives import Drives
from fracinv.forward.inputs import checked_times
from fracinv.forward.model import DrivenExpansion, modal_inputs, shared_profile
from fracinv.forward.profiles import SharedProfile
from fracinv.forward.responses import Responses
from fracinv.inverse.problem import InverseProblem
from fracinv.inverse.unknowns import SOURCE_PROFILE
from fracinv.series import Series


def solution_with(
    problem: InverseProblem,
    profiles: Mapping[str, Series],
    fields: Mapping[str, Floats],
    times: ArrayLike,
) -> Floats:
    """Return what `ForwardModel.solve` would if the model had these profiles, on its own basis."""
    given = checked_times(times)
    moments = np.atleast_1d(given)
    model = problem.model
    inputs = modal_inputs(model, fields)
    inputs.pop("load", None)
    if "load" in problem.inputs:
        inputs["load"] = problem.inputs["load"]
    if SOURCE_PROFILE in profiles:
        del inputs["source"]
    steady = problem.system.steady_state
    each = list(problem.drives.each)
    for name, history in zip(problem.histories, problem.sought, strict=True):
        drive = history.drive
        start = 0.0 if drive.is_flux else float(profiles[name](0))
        # The system's steady state, and the projection of the initial value, hold the profile 1.
        steady = steady + (start - 1) * drive.direct
        inputs["initial"] = inputs.get("initial", 0) - (start - 1) * (drive.direct + history.layer)
        course = Course(SharedProfile(profiles[name], drive.name), drive.is_flux, start)
        each.append(replace(drive, kind=course))
    inputs["initial"][problem.system.constrained] = 0
    drives = Drives(
        tuple(each),
        np.array([drive.field for drive in each]),
        np.array([drive.direct for drive in each]),
        tuple(drive.kind for drive in each if drive.kind is not None),
    )
    responses = Responses(model.memory, moments, [*inputs, *drives.kinds], shared_profile(model))
    stacked = np.vstack([*inputs.values(), drives.fields])
    answer = DrivenExpansion(model.basis, stacked, responses, drives).resolve(responses)
    warn(answer.warnings)
    solution = steady + answer.fields() + drives.factors(moments) @ drives.direct
    return np.asarray(solution if given.ndim else solution[0])
