"""Errors and observed orders under mesh refinement.

Where no exact answer is known, each mesh is compared with its own refinement. That difference is a
fixed share of the true error, so the reference's own error cannot bend any order, and the meshes
need not be related.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fracinv.arrays import Floats, PathLike
from fracinv.discretization.base import system_of
from fracinv.discretization.contract import require_space
from fracinv.discretization.fields import Field, at_time, is_zero
from fracinv.discretization.norms import checked_norm
from fracinv.errors import FracinvError, warn
from fracinv.forward.inputs import Forcing
from fracinv.forward.memory import Memory, as_memory
from fracinv.forward.model import ForwardModel
from fracinv.forward.profiles import Profile, checked_profile
from fracinv.inverse.filters.alternating import AlternatingQBVSolver, checked_mu
from fracinv.measurements.data import Snapshots, at_times, measurement_times
from fracinv.mesh.mesh import Mesh
from fracinv.results.names import FIELDS
from fracinv.results.reconstruction import Reconstruction
from fracinv.studies.convergence_result import ConvergenceStudy, study_of_records
from fracinv.studies.fingerprint import fingerprint, samples_on
from fracinv.studies.meshes import are_curved, checked_meshes, reference_mesh, require_no_arrays
from fracinv.studies.problem import (
    Discretize,
    Problem,
    checked_exact,
    first_eigenvalue,
    pole_free_mu,
    relative_error,
    space_on,
)
from fracinv.studies.runner import Record, run_cases, timed
from fracinv.studies.solvers import Inversion, MakeSolver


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
    solver: MakeSolver | None = None,
    norm: str = "L2",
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
    alpha : float or Memory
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
    norm : {"L2", "H1", "max"}
        The norm of the errors.
    cache : path-like, optional
        A folder that keeps each finished case for later runs.
    """
    memory = as_memory(alpha)
    known = checked_exact(exact)
    ordered = checked_meshes(meshes)
    require_no_arrays(initial, source, velocity)
    if not is_zero(velocity):
        memory.require_velocity()
    moments = None if times is None else np.sort(measurement_times(times))
    if solver is not None and mu is not None:
        raise FracinvError("mu belongs to the alternating method; give a solver its own parameter.")
    pair = None if mu is None else checked_mu(mu)
    spaces = [space_on(discretize, mesh) for mesh in ordered]
    require_space(spaces[0])
    # Rounded, so that the problem does not depend on the last digits of an eigensolver.
    eigenvalue = float(f"{first_eigenvalue(spaces[0]):.3g}")
    moments = memory.time_of(eigenvalue / 5) * np.array([1, 3]) if moments is None else moments
    if solution := known.get("forward"):
        initial = at_time(solution, 0.0) if initial is None else initial
        source = 0 if source is None else source
    if solver is None:
        if len(moments) < 2:
            raise FracinvError("The inverse problem needs two times; give at least two, or none.")
        pair = pair or pole_free_mu(memory, moments, eigenvalue)
        solver = partial(_AlternatingOnOuterTimes, mu=pair)
    problem = Problem(
        memory=memory,
        times=moments,
        solver=solver,
        norm=checked_norm(norm),
        initial=initial,
        source=source,
        velocity=velocity,
        forcing=forcing,
        source_profile=checked_profile(source_profile),
        exact=known,
        eigenvalue=eigenvalue,
        box=Problem.box_of(ordered[0]),
        capacity=float(np.mean(system_of(spaces[0]).nodal_capacity)),
    )
    curved = are_curved(ordered)
    cases = [_MeshCase(discretize, mesh, problem, curved) for mesh in ordered]
    records = run_cases(cases, executor, cache)
    study = study_of_records(type(spaces[0]).__name__, ordered, problem, records, pair)
    warn(study.warnings)
    return study


@dataclass(frozen=True)
class _AlternatingOnOuterTimes:
    """The study's default solver, which inverts the first and the last of any number of times."""

    model: ForwardModel
    mu: tuple[float, float]

    def solve(self, data: Snapshots, known: Mapping[str, Field] | None = None) -> Reconstruction:
        outer = at_times(data, np.array([0, len(data.times) - 1]))
        return AlternatingQBVSolver(self.model, self.mu, tol=1e-12).solve(outer, known=known)


@dataclass(frozen=True)
class _MeshCase:
    discretize: Discretize
    mesh: Mesh
    problem: Problem
    curved: bool

    def key(self) -> str:
        problem = self.problem
        space = space_on(self.discretize, self.mesh)
        fields = [
            problem.initial,
            problem.source,
            problem.velocity,
            *map(problem.exact.get, FIELDS),
        ]
        histories = [problem.forcing, problem.exact.get("forward")]
        values = samples_on(self.mesh, problem.times, fields, histories, problem.source_profile)
        model = ForwardModel(space, problem.memory, source_profile=problem.source_profile)
        settings = self._inversion(model).settings()
        return fingerprint(space, self.discretize, vars(problem), self.curved, values, settings)

    def _fields(self, model: ForwardModel) -> dict[str, Any]:
        """Return the fields from which the data of the inverse problem come."""
        initial, source = self.problem.fields(model)
        return {"initial": initial, "source": source, "velocity": self.problem.velocity}

    def _forward(self, model: ForwardModel, fields: dict[str, Any]) -> Floats:
        return model.solve(self.problem.times, forcing=self.problem.forcing, **fields)

    def _inversion(self, model: ForwardModel) -> Inversion:
        inversion = Inversion.of(self.problem.solver, model)
        inversion.require_times(self.problem.times)
        return inversion

    def _inverse(
        self, model: ForwardModel, values: Floats, fields: dict[str, Any]
    ) -> dict[str, Floats]:
        data = Snapshots(self.problem.times, values)
        return self._inversion(model).solve(data, fields)[0]

    def run(self) -> Record:
        problem = self.problem
        exact = problem.exact
        times = problem.times
        space = space_on(self.discretize, self.mesh)
        fine = space_on(self.discretize, reference_mesh(self.mesh, curved=self.curved))
        error = partial(relative_error, norm=problem.norm, name="solution")
        errors = {}
        seconds = {}

        _, seconds["assembly"] = timed(lambda: (space.mass, space.stiffness))
        eigenvalue, seconds["eigenvalue"] = timed(lambda: first_eigenvalue(space))
        truth = exact.get("eigenvalue") or first_eigenvalue(fine)
        errors["eigenvalue"] = abs(eigenvalue / truth - 1)

        model, for_basis = timed(lambda: problem.model(space))
        reference = problem.model(fine)
        fields = self._fields(model)
        fine_fields = self._fields(reference)
        solution, for_solve = timed(lambda: self._forward(model, fields))
        seconds["forward"] = for_basis + for_solve
        data = reference.solve(times, **fine_fields)
        upward = system_of(space).evaluation(fine.dof_points, extrapolate=True)
        if "forward" in exact:
            truths = [at_time(exact["forward"], t) for t in times]
            errors["forward"] = error(space, list(solution), truths)
        else:
            forced = data if problem.forcing is None else self._forward(reference, fine_fields)
            errors["forward"] = error(fine, list((upward @ solution.T).T), list(forced))

        nodal = fine.evaluate(data, space.dof_points, extrapolate=True)
        found, for_inverse = timed(lambda: self._inverse(model, nodal, fields))
        regularised = self._inverse(reference, data, fine_fields)
        for name, values in found.items():
            seconds[name] = for_inverse
            if name in exact:
                errors[name] = error(space, [values], [exact[name]], name=name)
            else:
                errors[name] = error(fine, [upward @ values], [regularised[name]], name=name)
        return {"unknowns": len(system_of(space).free), "errors": errors, "seconds": seconds}
