"""Errors and orders of an eigenvalue, the forward solution and the regularised fields."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fracinv.arrays import Floats, PathLike, as_number
from fracinv.discretization.base import Discretization, system_of
from fracinv.discretization.contract import require_space
from fracinv.discretization.fields import Field, is_zero
from fracinv.errors import FracinvError, listing
from fracinv.forward.inputs import Forcing
from fracinv.forward.memory import Memory
from fracinv.forward.model import ForwardModel
from fracinv.forward.regional import Alpha, has_variable_order, memory_on
from fracinv.forward.responses import Responses
from fracinv.inverse.filters.alternating import AlternatingQBVSolver, checked_mu
from fracinv.inverse.filters.qbv import ShiftedEquations
from fracinv.measurements.data import Snapshots, at_times, measurement_times
from fracinv.mesh.mesh import Mesh
from fracinv.results.names import BOTH, FIELDS
from fracinv.series import Profile
from fracinv.spectral.eigen import lowest_pairs
from fracinv.studies.case import Case, Discretize, Solved, Stepper, space_on, timed
from fracinv.studies.orders import WRONG_EXACT, summary
from fracinv.studies.results import ConvergenceStudy
from fracinv.studies.rows import Steps, rows_in_time, rows_of
from fracinv.studies.runner import run_cases
from fracinv.studies.solvers import MakeSolver

_QUANTITIES = ("eigenvalue", "forward", *FIELDS)
# Smooth fields converge at least linearly, so an order of half that has not settled.
_LEAST_ORDER = 0.5
_CURE = "Add a finer row, or for the recovered fields take a larger mu"
_BIAS = "check that exact holds the regularised fields, from which the true ones differ by the bias"


def convergence_study(
    discretize: Discretize,
    meshes: Sequence[Mesh],
    alpha: Alpha = 1.5,
    times: ArrayLike | None = None,
    initial: Field | None = None,
    source: Field | None = None,
    mu: ArrayLike | None = None,
    exact: Any = None,
    executor: Any = None,
    *,
    velocity: Field = 0,
    forcing: Forcing | None = None,
    source_profile: Profile | None = None,
    solver: MakeSolver | None = None,
    norm: str = "L2",
    steps: Sequence[ArrayLike] | None = None,
    stepper: Stepper | None = None,
    cache: PathLike | None = None,
) -> ConvergenceStudy:
    """Measure the errors, orders and times of a discretization on a sequence of meshes.

    The quantities are the lowest eigenvalue that is not zero, the forward solution, and the
    regularised fields from nodal data without noise.

    Parameters
    ----------
    discretize : subclass of Discretization, or callable
        Makes a space from a mesh.
    meshes : sequence of Mesh
        Two or more meshes of one domain, nested or not, in any order.
    alpha : float, Memory or mapping
        The order of the equation, or its operator in time.
    times : array_like, optional
        Two or more times; the first and the last are inverted. By default they suit the domain. A
        `solver` gets them all, and needs one for each of its unknowns.
    initial, source : number, callable or Delta, optional
        By default smooth fields that suit the domain and its conditions. With an exact solution,
        its value at t = 0 and zero.
    mu : float or pair of floats, optional
        That of the alternating method. By default a large one that is clear of the poles.
    exact : callable or mapping, optional
        The solution ``u(x, t)``, or a mapping with any of ``"eigenvalue"``, ``"forward"``, and
        the names of the regularised fields.
    executor : concurrent.futures.Executor or dask Client, optional
        Runs the meshes in parallel.
    velocity, forcing, source_profile
        As in `ForwardModel`. The forcing enters the forward solution only.
    solver : callable, optional
        Makes a solver from a model, in place of the alternating one. The fields that are not among
        its ``unknowns`` are known to it.
    norm : {"L2", "H1", "H1semi", "max"}
        The norm of the errors.
    steps, stepper
        As in `forward_study`. The solver's model is then the stepper, which gives the fully
        discrete method. One mesh with several entries of `steps` shows the orders in τ alone.
    cache : path-like, optional
        A folder that keeps each finished case for later runs.
    """
    known = _checked_exact(exact)
    if solver is not None and mu is not None:
        raise FracinvError("mu belongs to the alternating method; give a solver its own parameter.")
    given = list(meshes) if np.iterable(meshes) else [meshes]
    is_one_mesh = steps is not None and len(given) == 1
    rows = rows_in_time(given[0], steps) if is_one_mesh else rows_of(given, steps)
    space = space_on(discretize, rows[0].mesh)
    require_space(space)
    memory = memory_on(alpha, space.mesh)
    if not is_zero(velocity):
        memory.require_velocity()
    # Rounded, so that the problem does not depend on the last digits of an eigensolver.
    eigenvalue = float(f"{_first_eigenvalue(space):.3g}")
    if times is None and has_variable_order(memory):
        raise FracinvError("A variable order has no typical times; give them as times=.")
    if times is None:
        times = memory.time_of(eigenvalue / 5) * np.array([1, 3])
    moments = np.sort(measurement_times(times))
    pair = None
    if solver is None:
        if len(moments) < 2:
            raise FracinvError("The inverse problem needs two times; give at least two, or none.")
        typical = memory.typical_on(np.append(0, moments))
        pair = _pole_free_mu(typical, moments, eigenvalue) if mu is None else checked_mu(mu)
        solver = partial(_AlternatingOnOuterTimes, mu=pair)
    inputs = {"initial": initial, "source": source, "velocity": velocity, "forcing": forcing}
    missing = [name for name in BOTH if inputs[name] is None and "forward" not in known]
    capacity = float(np.mean(system_of(space).nodal_capacity))
    box = np.percentile(space.mesh.points, [0, 100], axis=0)
    case = partial(
        _InverseCase,
        discretize=space if is_one_mesh else discretize,
        alpha=alpha,
        times=moments,
        inputs=inputs,
        source_profile=source_profile,
        exact=known,
        norms=[norm],
        stepper=stepper,
        solver=solver,
        smooth=_SmoothFields(missing, eigenvalue, capacity, box),
    )
    cases = [case(row=row) for row in rows]
    records = run_cases(cases, executor, cache)
    suspects = {name: _BIAS if name in FIELDS else WRONG_EXACT for name in known}
    return ConvergenceStudy(
        alpha=memory.leading_order,
        times=moments,
        mu=pair,
        norm=norm,
        seconds={k: np.array([r["seconds"][k] for r in records]) for k in records[0]["seconds"]},
        **summary(cases, records, _CURE, suspects, _LEAST_ORDER),
    )


def _checked_exact(exact: Any) -> dict[str, Any]:
    known = {} if exact is None else {"forward": exact} if callable(exact) else exact
    known = dict(known) if isinstance(known, Mapping) else {"eigenvalue": known}
    if not set(known) <= set(_QUANTITIES):
        raise FracinvError(
            f"exact must be the solution u(x, t), or a mapping with some of {listing(_QUANTITIES)}."
        )
    if "eigenvalue" in known:
        known["eigenvalue"] = as_number(known["eigenvalue"], "The exact eigenvalue")
    return known


def _first_eigenvalue(space: Discretization) -> float:
    """Return the lowest eigenvalue that is not zero."""
    pencil = system_of(space).pencil
    count = pencil.null_modes.shape[0] + 1
    if count > pencil.size:
        raise FracinvError("The operator's eigenvalues are all zero; check the subclass.")
    return float(lowest_pairs(pencil, count)[0][-1])


def _pole_free_mu(memory: Memory, times: Floats, eigenvalue: float) -> tuple[float, float]:
    """Return a large μ, whose orders show early, with no pole anywhere above the eigenvalue."""
    design = Responses(memory, times[[0, -1]], BOTH)(eigenvalue * np.geomspace(0.7, 1e3, 4000))
    signs = np.array([memory.high_mode_sign(times[0]), 1])
    unit = np.array([1, 1 / memory.eigenvalue_at(times[0])])
    for mu in (0.1, 0.2, 0.4, 0.8, 1.6, 3.2):
        if ShiftedEquations.of(design, mu * signs * unit).pole_gain().max() < 3:
            break
    return mu, float(mu * unit[1])


@dataclass(frozen=True)
class _AlternatingOnOuterTimes:
    """The study's default solver, which inverts the first and the last of any number of times."""

    model: ForwardModel
    mu: tuple[float, float]

    def solve(self, data: Snapshots, known: Mapping[str, Field] | None = None) -> Any:
        outer = at_times(data, np.array([0, len(data.times) - 1]))
        return AlternatingQBVSolver(self.model, self.mu, tol=1e-12).solve(outer, known=known)


@dataclass(frozen=True)
class _SmoothFields:
    """The fields that were left out. A typical eigenvalue and capacity give them their units."""

    names: list[str]
    eigenvalue: float
    capacity: float
    box: Floats

    def on(self, space: Discretization, model: Any) -> dict[str, Floats]:
        """Diffusing a tilted plane for a while gives a smooth field that meets every condition."""
        heat = ForwardModel(space, 1.0, model.basis if getattr(model, "has_modes", 0) else None)

        def diffused(slopes: list[float]) -> Floats:
            gradient = slopes[: space.mesh.dim] / np.ptp(self.box, axis=0)
            centre = self.box.mean(axis=0)
            return heat.solve(0.4 / self.eigenvalue, lambda x: 1 + ((x.T - centre) @ gradient).T)

        fields = {"initial": diffused([3, 2, -1])} if "initial" in self.names else {}
        if "source" in self.names:
            unheld = diffused([-2, 3, 1]) - heat.solve(0.4 / self.eigenvalue)
            fields["source"] = self.capacity * self.eigenvalue * unheld
        return fields


@dataclass(kw_only=True)
class _InverseCase(Case):
    """Each row inverts the data of its reference, and the reference its own."""

    smooth: _SmoothFields

    def measures(self, solved: Solved) -> list[tuple[str, str, str]]:
        assert solved.inversion is not None
        names = ["eigenvalue"] * bool(self.row.outline) + ["forward", *solved.inversion.unknowns]
        return [(name, name, "L2" if name == "eigenvalue" else self.norms[0]) for name in names]

    def solved(self, space: Discretization, steps: Steps) -> Solved:
        seconds = {"assembly": timed(lambda: (space.mass, space.stiffness))[1]}
        eigenvalue, seconds["eigenvalue"] = timed(_first_eigenvalue, space)
        model, for_model = timed(self.model, space, steps)
        inputs = {**self.inputs, **self.smooth.on(space, model)}
        forward, for_solve = timed(self.evolved, space, model, inputs)
        seconds["forward"] = for_model + for_solve
        # The forcing enters the forward solution only, so the data are made without it.
        forcing = inputs.pop("forcing", None)
        data = self.evolved(space, model, inputs) if forcing else forward
        values = {"eigenvalue": np.array(eigenvalue), "forward": forward, "data": data}
        return Solved(space, model, values, seconds, self.inversion(space, model, inputs))

    def invert(self, solved: Solved, measured: Solved) -> None:
        assert solved.inversion is not None
        data = measured.values["data"]
        if measured.space is not solved.space:
            data = measured.space.evaluate(data, solved.space.dof_points, extrapolate=True)
        (found, _), seconds = timed(solved.inversion.solve, Snapshots(self.times, data))
        for name, values in found.items():
            solved.values[name] = values[None]
            solved.seconds.setdefault(name, seconds)

    def combined(self, gaps: Floats, sizes: Floats, norm: str) -> float:
        power = np.inf if norm == "max" else 2
        return float(np.linalg.norm(gaps, power) / (np.linalg.norm(sizes, power) or 1))

    def error(self, solved: Solved, truth: Solved | None, quantity: str, norm: str) -> Any:
        if quantity != "eigenvalue":
            return super().error(solved, truth, quantity, norm)
        truths = self.exact if truth is None else truth.values
        return float(abs(solved.values[quantity] / truths[quantity] - 1))
