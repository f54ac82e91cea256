"""The problems that a filter can solve: those in which each mode stands alone."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from fracinv.discretization.fields import Field
from fracinv.errors import FracinvError
from fracinv.forward.model import require_modes
from fracinv.forward.stepped import Model, model_for
from fracinv.inverse.problem import Problem
from fracinv.inverse.unstated import require_zero_boundary
from fracinv.measurements.data import Snapshots, require_measurements
from fracinv.measurements.experiment import Experiment
from fracinv.results.names import COEFFICIENTS, is_history


def modal_problem(
    solver: str,
    model: Model,
    data: Any,
    unknowns: tuple[str, ...],
    known: Mapping[str, Field],
    *,
    by_rule: bool,
) -> Problem:
    """Return the problem, or refuse it in the name of a `solver` if it couples the modes.

    Where μ is chosen `by_rule`, a hot body is measured from its own level.
    """
    obstacle = _obstacle(data, unknowns)
    if obstacle is None:
        problem = Problem.of(model_for(model, data.times), data, unknowns, known, centred=by_rule)
        require_modes(problem.model, solver)
        if problem.has_whole_snapshots:
            require_zero_boundary(problem)
            return problem
        obstacle = "noise that differs so much from node to node"
    raise FracinvError(
        f"{solver} solves for each mode alone, so it recovers fields from one set of whole "
        f"snapshots and cannot take {obstacle}; use BayesianSolver."
    )


def _obstacle(data: Any, unknowns: tuple[str, ...]) -> str | None:
    if isinstance(data, list | tuple | Experiment):
        return "an Experiment" if isinstance(data, Experiment) else "a list of data sets"
    if set(unknowns) & set(COEFFICIENTS):
        return "an unknown coefficient"
    require_measurements(data)
    if not isinstance(data, Snapshots):
        return type(data).__name__
    if np.isnan(data.values).any():
        return "snapshots with missing values"
    if not data.times[0]:
        return "a time that is not positive"
    return "an unknown profile" if any(map(is_history, unknowns)) else None
