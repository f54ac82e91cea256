"""Errors and orders of the forward problem, under refinement of the mesh, the step, or both."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fracinv.arrays import PathLike, frozen
from fracinv.discretization.base import Discretization
from fracinv.discretization.contract import check_type
from fracinv.discretization.fields import Field
from fracinv.errors import FracinvError
from fracinv.forward.inputs import Forcing
from fracinv.forward.regional import Alpha
from fracinv.forward.steady import solution_times
from fracinv.forward.stepper import TimeStepper
from fracinv.mesh.mesh import Mesh
from fracinv.series import Profile
from fracinv.studies.case import Case, Discretize, Exact, Stepper
from fracinv.studies.orders import WRONG_EXACT, summary
from fracinv.studies.results import ForwardStudy
from fracinv.studies.rows import Row, rows_in_time, rows_of
from fracinv.studies.runner import run_cases


def forward_study(
    discretize: Discretize,
    meshes: Sequence[Mesh],
    alpha: Alpha,
    time: ArrayLike,
    *,
    initial: Field | None = None,
    source: Field = 0,
    velocity: Field = 0,
    forcing: Forcing | None = None,
    source_profile: Profile | None = None,
    exact: Exact | None = None,
    norms: str | Sequence[str] = ("L2", "H1"),
    relative: bool = True,
    steps: Sequence[ArrayLike] | None = None,
    stepper: Stepper | None = None,
    executor: Any = None,
    cache: PathLike | None = None,
) -> ForwardStudy:
    """Measure the error of the forward solution on a sequence of meshes.

    Without `steps` it is exact in time, so the error is the mesh's alone, however rough the data.

    Parameters
    ----------
    discretize, meshes, alpha, executor, cache
        As in `convergence_study`.
    time : float or array_like
        When the error is measured. For a list it is the largest error over those times.
    initial, source, velocity, forcing, source_profile
        As in `ForwardModel`, but no arrays. `initial` is by default zero, or `exact` at t = 0.
    exact : callable, optional
        The solution ``u(x, t)``. Without it, each row is compared with its own refinements.
    norms : sequence of str
        Any of ``"L2"``, ``"H1"``, ``"H1semi"`` and ``"max"``.
    relative : bool
        Whether each error is divided by the solution's norm at that time.
    steps : sequence, optional
        A number of steps, or a grid, for each mesh. Space and time are then refined together.
    stepper : callable, optional
        The scheme that takes those steps, as in `time_step_study`. By default `TimeStepper`.
    """
    inputs = {"initial": initial, "source": source, "velocity": velocity, "forcing": forcing}
    problem: dict[str, Any] = {"discretize": discretize, "alpha": alpha, "inputs": inputs}
    problem |= {"source_profile": source_profile, "norms": norms, "relative": relative}
    return _study(rows_of(meshes, steps), time, exact, stepper, problem, executor, cache)


def time_step_study(
    space: Discretization,
    steps: Sequence[ArrayLike],
    alpha: Alpha,
    time: ArrayLike,
    *,
    initial: Field | None = None,
    source: Field = 0,
    velocity: Field = 0,
    forcing: Forcing | None = None,
    source_profile: Profile | None = None,
    exact: Exact | None = None,
    norms: str | Sequence[str] = "L2",
    relative: bool = True,
    stepper: Stepper = TimeStepper,
    executor: Any = None,
) -> ForwardStudy:
    """Measure the error of a scheme in time, on one space.

    The reference is `ForwardModel` on that space, so the mesh's error cancels. For a nonlinear
    term, a variable order or a coefficient that varies in time, it is the stepper with finer steps.

    Parameters
    ----------
    space : Discretization
        The space.
    steps : sequence
        Two or more numbers of steps up to the latest time, or grids from 0.
    alpha, time, initial, source, velocity, forcing, source_profile, norms, relative, executor
        As in `forward_study`.
    exact : callable, optional
        The solution ``u(x, t)``, against which the mesh's error counts too.
    stepper : callable
        Called as `TimeStepper` is, and so is the ``solve`` of what it returns. Both get only those
        keywords that were given here.
    """
    check_type(space)
    inputs = {"initial": initial, "source": source, "velocity": velocity, "forcing": forcing}
    problem: dict[str, Any] = {"discretize": space, "alpha": alpha, "inputs": inputs}
    problem |= {"source_profile": source_profile, "norms": norms, "relative": relative}
    return _study(rows_in_time(space.mesh, steps), time, exact, stepper, problem, executor, None)


def _study(
    rows: list[Row],
    time: ArrayLike,
    exact: Exact | None,
    stepper: Stepper | None,
    problem: dict[str, Any],
    executor: Any,
    cache: PathLike | None,
) -> ForwardStudy:
    times = solution_times(time)
    if not times.any() or (rows[0].steps is not None and np.isinf(times).any()):
        raise FracinvError(f"time must be positive, and finite for steps, not {time!r:.60}.")
    known = {} if exact is None else {"forward": exact}
    cases = [Case(row=row, times=times, exact=known, stepper=stepper, **problem) for row in rows]
    records = run_cases(cases, executor, cache)
    suspects = [WRONG_EXACT] * (exact is not None)
    if stepper not in (None, TimeStepper):
        suspects.append("check that the stepper solves this equation")
    cure = "Add a finer mesh, unless the solution is too rough for that norm"
    if not rows[0].outline:
        cure = "Take more steps" + ", on a finer mesh" * (exact is not None)
    return ForwardStudy(
        time=frozen(times) if times.ndim else float(times),
        relative=bool(problem["relative"]),
        seconds=frozen(np.array([record["seconds"]["forward"] for record in records])),
        **summary(cases, records, cure, dict.fromkeys(cases[0].norms, ", and ".join(suspects))),
    )
