"""Errors and orders of the forward problem alone, under refinement of the mesh or of the step."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from fracinv.arrays import Floats, PathLike, as_count, as_positive, frozen
from fracinv.discretization.base import Discretization, system_of
from fracinv.discretization.fields import Field, at_time, dof_values, is_zero
from fracinv.discretization.norms import checked_norm
from fracinv.errors import FracinvError, warn
from fracinv.forward.inputs import Forcing
from fracinv.forward.memory import Memory, as_memory, label_of
from fracinv.forward.profiles import Profile, checked_profile
from fracinv.forward.stepper import TimeStepper
from fracinv.mesh.mesh import Mesh
from fracinv.studies.fingerprint import fingerprint, samples_on
from fracinv.studies.forward_result import ForwardStudy
from fracinv.studies.meshes import (
    are_curved,
    checked_meshes,
    mean_size,
    reference_mesh,
    require_no_arrays,
)
from fracinv.studies.orders import (
    WRONG_EXACT,
    doubts_about_orders,
    observed_orders,
    unsettled,
    whole_errors,
)
from fracinv.studies.problem import Discretize, Solution, accurate_model, relative_error, space_on
from fracinv.studies.runner import Record, run_cases, timed

# Rough data converge as slowly as h^(1/2). Below this order there is no convergence to be seen.
_LEAST_ORDER = 0.2


@dataclass(frozen=True)
class _Equation:
    """`data` holds those arguments of a forward solver's `solve` that are not zero."""

    memory: Memory
    time: float
    data: dict[str, Any]
    profile: Profile | None
    norms: tuple[str, ...]

    @classmethod
    def checked(cls, alpha: Any, time: Any, profile: Any, norms: Any, **data: Any) -> _Equation:
        names = list(norms) if np.iterable(norms) and not isinstance(norms, str) else [norms]
        given = {name: v for name, v in data.items() if v is not None and not is_zero(v)}
        return cls(
            as_memory(alpha),
            as_positive(time, "time"),
            given,
            checked_profile(profile),
            tuple(dict.fromkeys(map(checked_norm, names or [norms]))),
        )

    def solution(self, space: Discretization) -> Floats:
        return accurate_model(space, self.memory, self.profile).solve(self.time, **self.data)

    def record(self, space: Discretization, values: Floats, truth: Field) -> Record:
        return {
            norm: relative_error(space, [values], [truth], norm, "solution") for norm in self.norms
        }


def forward_study(
    discretize: Discretize,
    meshes: Sequence[Mesh],
    alpha: float | Memory,
    time: float,
    *,
    initial: Field | None = None,
    source: Field = 0,
    velocity: Field = 0,
    forcing: Forcing | None = None,
    source_profile: Profile | None = None,
    exact: Solution | None = None,
    norms: str | Sequence[str] = ("L2", "H1"),
    executor: Any = None,
    cache: PathLike | None = None,
) -> ForwardStudy:
    """Measure the error of the semidiscrete solution at one time, on a sequence of meshes.

    There are no steps in time, so the error is the mesh's alone, however rough the data are.

    Parameters
    ----------
    discretize, meshes, alpha, executor, cache
        As in `convergence_study`.
    time : float
        When the error is measured.
    initial, source, velocity, forcing, source_profile
        As in `ForwardModel`, but no arrays. `initial` is by default zero, or `exact` at t = 0.
    exact : callable, optional
        The solution ``u(x, t)``. Without it, each mesh is compared with its own refinement.
    norms : sequence of str
        Any of ``"L2"``, ``"H1"`` and ``"max"``.
    """
    ordered = checked_meshes(meshes)
    require_no_arrays(initial, source, velocity)
    if exact is not None and not callable(exact):
        raise FracinvError(f"exact must be the solution u(x, t), not {exact!r:.60}.")
    if initial is None and exact is not None:
        initial = at_time(exact, 0.0)
    fields = {"initial": initial, "source": source, "velocity": velocity, "forcing": forcing}
    equation = _Equation.checked(alpha, time, source_profile, norms, **fields)
    curved = are_curved(ordered)
    cases = [_MeshCase(discretize, mesh, equation, exact, curved) for mesh in ordered]
    records = run_cases(cases, executor, cache)
    return _study(
        equation,
        records,
        np.array([mean_size(mesh) for mesh in ordered]),
        "Add a finer mesh, unless the solution is too rough for that norm",
        "" if exact is None else WRONG_EXACT,
        against_refinement=exact is None,
    )


@dataclass(frozen=True)
class _MeshCase:
    discretize: Discretize
    mesh: Mesh
    equation: _Equation
    exact: Solution | None
    curved: bool

    def key(self) -> str:
        equation = self.equation
        fields = dict(equation.data)
        histories = [fields.pop("forcing", None), self.exact]
        times = np.array([equation.time])
        values = samples_on(self.mesh, times, list(fields.values()), histories, equation.profile)
        space = space_on(self.discretize, self.mesh)
        return fingerprint(space, self.discretize, vars(equation), self.exact, self.curved, values)

    def run(self) -> Record:
        equation = self.equation
        space = space_on(self.discretize, self.mesh)
        values, seconds = timed(lambda: equation.solution(space))
        if self.exact is not None:
            errors = equation.record(space, values, at_time(self.exact, equation.time))
        else:
            fine = space_on(self.discretize, reference_mesh(self.mesh, curved=self.curved))
            on_fine = space.evaluate(values, fine.dof_points, extrapolate=True)
            errors = equation.record(fine, on_fine, equation.solution(fine))
        return errors | _described(space, type(space).__name__, seconds)


def time_step_study(
    space: Discretization,
    steps: Sequence[int],
    alpha: float | Memory,
    time: float,
    *,
    initial: Field = 0,
    source: Field = 0,
    velocity: Field = 0,
    forcing: Forcing | None = None,
    source_profile: Profile | None = None,
    norms: str | Sequence[str] = "L2",
    stepper: Callable[..., Any] = TimeStepper,
    executor: Any = None,
) -> ForwardStudy:
    """Measure the error of a scheme in time, against `ForwardModel` on the same space.

    That reference has no steps, and the mesh's error cancels, so a coarse mesh will do.

    Parameters
    ----------
    space : Discretization
        The space.
    steps : sequence of int
        Two or more numbers of steps up to `time`.
    alpha, time, initial, source, velocity, forcing, source_profile, norms, executor
        As in `forward_study`.
    stepper : callable
        Called as `TimeStepper` is, and so is the ``solve`` of what it returns. Both get only those
        keywords that were given here.
    """
    given = list(steps) if np.iterable(steps) else [steps]
    counts = sorted({as_count(count, "Each number of steps") for count in given})
    if len(counts) < 2:
        raise FracinvError("An order needs at least two numbers of steps, such as [20, 40, 80].")
    if not callable(stepper):
        raise FracinvError(f"stepper must be a class such as TimeStepper, not {stepper!r:.60}.")
    fields = {"initial": initial, "source": source, "velocity": velocity, "forcing": forcing}
    equation = _Equation.checked(alpha, time, source_profile, norms, **fields)
    reference, *_ = run_cases([_Reference(space, equation)], None, None)
    cases = [_StepCase(stepper, space, alpha, n, equation, reference["values"]) for n in counts]
    records = run_cases(cases, executor, None)
    records[-1]["warnings"] = list(dict.fromkeys(reference["warnings"] + records[-1]["warnings"]))
    numbers = np.array(counts)
    suspect = "" if stepper is TimeStepper else "check that the stepper solves this equation"
    return _study(
        equation, records, equation.time / numbers, "Take more steps", suspect, steps=numbers
    )


@dataclass(frozen=True)
class _Reference:
    space: Discretization
    equation: _Equation

    def run(self) -> Record:
        return {"values": self.equation.solution(self.space)}


@dataclass(frozen=True)
class _StepCase:
    stepper: Callable[..., Any]
    space: Discretization
    alpha: float | Memory
    steps: int
    equation: _Equation
    truth: Floats

    def run(self) -> Record:
        equation = self.equation
        options = {} if equation.profile is None else {"source_profile": equation.profile}
        scheme = self.stepper(self.space, self.alpha, self.steps, **options)
        found, seconds = timed(
            lambda: scheme.solve(equation.time, **{"initial": 0} | equation.data)
        )
        values = dof_values(found, self.space.n_dofs, f"The solution after {self.steps} steps")
        errors = equation.record(self.space, values, self.truth)
        return errors | _described(self.space, type(scheme).__name__, seconds)


def _described(space: Discretization, name: str, seconds: float) -> Record:
    unknowns = len(system_of(space).free)
    return {"name": name, "h": space.mesh.h, "unknowns": unknowns, "seconds": seconds}


def _study(
    equation: _Equation,
    records: list[Record],
    sizes: Floats,
    cure: str,
    suspect: str,
    *,
    against_refinement: bool = False,
    steps: Any = None,
) -> ForwardStudy:
    def column(key: str) -> Any:
        return frozen(np.array([record[key] for record in records]))

    errors = {norm: column(norm) for norm in equation.norms}
    orders = {norm: observed_orders(values, sizes) for norm, values in errors.items()}
    if against_refinement:
        for norm, observed in orders.items():
            order = np.fmax(observed[-1], _LEAST_ORDER)
            errors[norm] = frozen(whole_errors(errors[norm], order, norm))
    preasymptotic = unsettled(errors, orders, _LEAST_ORDER)
    doubts = [f"In the last row: {message}" for message in records[-1]["warnings"]]
    doubts += doubts_about_orders(
        errors, orders, preasymptotic, cure, dict.fromkeys(errors, suspect)
    )
    warn(doubts)
    return ForwardStudy(
        name=records[0]["name"],
        memory=label_of(equation.memory),
        time=equation.time,
        h=column("h"),
        unknowns=column("unknowns"),
        steps=None if steps is None else frozen(steps),
        sizes=frozen(sizes),
        errors=errors,
        orders=orders,
        seconds=column("seconds"),
        preasymptotic=preasymptotic,
        warnings=tuple(doubts),
    )
