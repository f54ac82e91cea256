"""Errors and observed orders under mesh refinement.

Where no exact answer is known, each mesh is compared with its own refinement. That difference is a
fixed share of the true error, so the reference's own error cannot bend any order, and the meshes
need not be related.
"""

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from fracinv.arrays import Floats, PathLike
from fracinv.discretization.base import Discretization, system_of
from fracinv.discretization.contract import require_space
from fracinv.discretization.delta import deltas_in
from fracinv.discretization.fields import Field, at_time, is_zero, sampled
from fracinv.errors import FracinvError, warn
from fracinv.forward.inputs import Forcing
from fracinv.forward.memory import Memory, as_memory
from fracinv.forward.model import ForwardModel
from fracinv.forward.profiles import Profile, checked_profile, profile_values
from fracinv.inverse.filters.alternating import AlternatingQBVSolver, checked_mu
from fracinv.inverse.unknowns import BOTH
from fracinv.measurements.data import Snapshots, measurement_times
from fracinv.mesh.curving import refined_along_boundary
from fracinv.mesh.geometry import spelled
from fracinv.mesh.mesh import Mesh
from fracinv.studies.convergence_result import ConvergenceStudy, mean_size, study_of_records
from fracinv.studies.fingerprint import fingerprint
from fracinv.studies.problem import (
    Discretize,
    Problem,
    checked_exact,
    first_eigenvalue,
    pole_free_mu,
    space_on,
)
from fracinv.studies.runner import Record, run_cases

T = TypeVar("T")


def convergence_study(
    discretize: Discretize,
    meshes: Sequence[Mesh],
    alpha: float | Memory = 1.5,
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
    cache: PathLike | None = None,
) -> ConvergenceStudy:
    """Measure the errors, orders and times of a discretization on a sequence of meshes.

    The quantities are the lowest eigenvalue that is not zero, the forward solution, and both
    regularised fields from nodal data without noise.

    Parameters
    ----------
    discretize : subclass of Discretization, or callable
        Makes a space from a mesh.
    meshes : sequence of Mesh
        Two or more meshes of one domain, nested or not, in any order.
    alpha : float or Memory
        The order of the equation, or its operator in time.
    times : array_like, optional
        Two or more times; the first and the last are inverted. By default they suit the domain.
    initial, source : number, callable or Delta, optional
        By default smooth fields that suit the domain and its conditions. With an exact solution,
        its value at t = 0 and zero.
    mu : float or pair of floats, optional
        By default a large one that is clear of the poles.
    exact : callable or mapping, optional
        The solution ``u(x, t)``, or a mapping with any of ``"eigenvalue"``, ``"forward"``, and
        the regularised ``"initial"`` and ``"source"``.
    executor : concurrent.futures.Executor or dask Client, optional
        Runs the meshes in parallel.
    velocity, forcing, source_profile
        As in `ForwardModel`. The first two enter the forward solution only.
    cache : path-like, optional
        A folder that keeps each finished case for later runs.
    """
    memory = as_memory(alpha)
    known = checked_exact(exact)
    ordered = checked_meshes(meshes)
    fields = [field for field in (initial, source, velocity) if not deltas_in(field)]
    if any(np.ndim(field) for field in fields):  # type: ignore[arg-type]
        raise FracinvError(
            "An array fits one mesh only; give each field as a number or a function."
        )
    if not is_zero(velocity):
        memory.require_velocity()
    moments = None if times is None else np.sort(measurement_times(times))
    if moments is not None and len(moments) < 2:
        raise FracinvError("The inverse problem needs two times; give at least two, or none.")
    pair = None if mu is None else checked_mu(mu)
    spaces = [space_on(discretize, mesh) for mesh in ordered]
    require_space(spaces[0])
    # Rounded, so that the problem does not depend on the last digits of an eigensolver.
    eigenvalue = float(f"{first_eigenvalue(spaces[0]):.3g}")
    moments = memory.time_of(eigenvalue / 5) * np.array([1, 3]) if moments is None else moments
    if solution := known.get("forward"):
        initial = at_time(solution, 0.0) if initial is None else initial
        source = 0 if source is None else source
    problem = Problem(
        memory, moments, pair or pole_free_mu(memory, moments, eigenvalue), initial, source,
        velocity, forcing, checked_profile(source_profile), known, eigenvalue,
        Problem.box_of(ordered[0]), float(np.mean(system_of(spaces[0]).nodal_capacity)),
    )  # fmt: skip
    curved = not np.allclose([mesh.measure for mesh in ordered], ordered[0].measure, 1e-9, 0)
    records = run_cases(
        [_MeshCase(discretize, m, problem, curved) for m in ordered], executor, cache
    )
    study = study_of_records(type(spaces[0]).__name__, ordered, problem, records)
    warn(study.warnings)
    return study


def checked_meshes(meshes: Any) -> list[Mesh]:
    given = list(meshes) if np.iterable(meshes) else [meshes]
    if len(given) < 2 or not all(isinstance(mesh, Mesh) for mesh in given):
        raise FracinvError(
            "An order needs a list of at least two Mesh objects, such as "
            "[mesh.refined(k) for k in range(4)]."
        )
    if len({mesh.dim for mesh in given}) > 1:
        raise FracinvError("The meshes cover different domains: their dimensions differ.")
    ordered = sorted(given, key=mean_size, reverse=True)
    for coarse, fine in pairwise(ordered):
        _check_same_domain(coarse, fine)
        if mean_size(coarse) < 1.02 * mean_size(fine):
            raise FracinvError(
                f"Two meshes have about equal h ({coarse.h:.3g} and {fine.h:.3g}), which gives no "
                "order; leave one out."
            )
    return ordered


def _check_same_domain(coarse: Mesh, fine: Mesh) -> None:
    """The vertices of each boundary lie in the other mesh, but for the sagitta of a curve."""
    gap = abs(coarse.measure / fine.measure - 1)
    if (
        gap
        > 1.5
        * (coarse.h / np.linalg.norm(np.ptp(fine.points, axis=0))) ** 2
        * coarse.dim
        * (coarse.dim - 1)
        + 1e-9
    ):
        raise FracinvError(
            f"The meshes cover different domains: they measure {coarse.measure:.6g} and "
            f"{fine.measure:.6g}. Give meshes of one domain."
        )
    for mesh, other in ((coarse, fine), (fine, coarse)):
        vertices = mesh.points[np.unique(mesh.skin.facets)]
        cells, depths = other.search.locate(vertices)
        if (
            stray := depths * other.diameters[cells]
            < -0.4 * coarse.h * (mesh.dim > 1) - 1e-9 * fine.h
        ).any():
            raise FracinvError(
                f"The meshes cover different domains: {spelled(vertices[stray.argmax()])} lies in "
                "one but not in another. Give meshes of one domain."
            )


def _timed(work: Callable[[], T]) -> tuple[T, float]:
    start = time.perf_counter()
    return work(), time.perf_counter() - start


def _relative(space: Discretization, values: Sequence[Floats], truths: Sequence[Field]) -> float:
    distance = np.linalg.norm([space.error(*pair) for pair in zip(values, truths, strict=True)])
    return float(distance / (np.linalg.norm([space.norm(truth) for truth in truths]) or 1.0))


@dataclass(frozen=True)
class _MeshCase:
    discretize: Discretize
    mesh: Mesh
    problem: Problem
    curved: bool

    def key(self) -> str:
        problem = self.problem
        space = space_on(self.discretize, self.mesh)
        x = self.mesh.points[self.mesh.cells].mean(axis=1).T
        moments = problem.times[-1] * np.linspace(0, 1, 1002)[1:]
        fields = [problem.initial, problem.source, problem.velocity, *map(problem.exact.get, BOTH)]
        values = [sampled(field, x, "a field") for field in fields if callable(field)]
        for function in filter(None, (problem.forcing, problem.exact.get("forward"))):
            values += [np.asarray(function(x, t)) for t in (*moments[::40], *problem.times)]
        if problem.source_profile is not None:
            values.append(profile_values(problem.source_profile, moments))
        return fingerprint(space, self.discretize, vars(problem), self.curved, values)

    def _forward(self, model: ForwardModel, fields: tuple[Field, Field]) -> Floats:
        problem = self.problem
        return model.solve(problem.times, *fields, problem.velocity, problem.forcing)

    def _inverse(self, model: ForwardModel, values: Floats) -> dict[str, Floats]:
        data = Snapshots(self.problem.times[[0, -1]], values[[0, -1]])
        result = AlternatingQBVSolver(model, self.problem.mu, tol=1e-12).solve(data)
        return {"initial": result.initial, "source": result.source}

    def run(self) -> Record:
        problem = self.problem
        exact = self.problem.exact
        space = space_on(self.discretize, self.mesh)
        finer = refined_along_boundary(self.mesh) if self.curved else self.mesh.refined()
        fine = space_on(self.discretize, finer)
        errors = {}
        seconds = {}

        _, seconds["assembly"] = _timed(lambda: (space.mass, space.stiffness))
        eigenvalue, seconds["eigenvalue"] = _timed(lambda: first_eigenvalue(space))
        truth = exact.get("eigenvalue") or first_eigenvalue(fine)
        errors["eigenvalue"] = abs(eigenvalue / truth - 1)

        (model, seconds["basis"]) = _timed(lambda: problem.model(space))
        reference = problem.model(fine)
        fields = problem.fields(model)
        fine_fields = problem.fields(reference)
        solution, seconds["forward"] = _timed(lambda: self._forward(model, fields))
        data = reference.solve(problem.times, *fine_fields)
        upward = system_of(space).evaluation(fine.dof_points, extrapolate=True)
        if "forward" in exact:
            truths = [at_time(exact["forward"], t) for t in problem.times]
            errors["forward"] = _relative(space, list(solution), truths)
        else:
            plain = problem.forcing is None and is_zero(problem.velocity)
            fine_solution = data if plain else self._forward(reference, fine_fields)
            errors["forward"] = _relative(fine, list((upward @ solution.T).T), list(fine_solution))

        nodal = fine.evaluate(data, space.dof_points, extrapolate=True)
        found, seconds["initial"] = _timed(lambda: self._inverse(model, nodal))
        seconds["source"] = seconds["initial"]
        regularised = self._inverse(reference, data)
        for name in BOTH:
            if name in exact:
                errors[name] = _relative(space, [found[name]], [exact[name]])
            else:
                errors[name] = _relative(fine, [upward @ found[name]], [regularised[name]])
        seconds["forward"] += seconds.pop("basis")
        return {"unknowns": len(system_of(space).free), "errors": errors, "seconds": seconds}
