"""The error against the noise, with μ and h tied to it as in the theory."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fracinv.arrays import Floats, PathLike, as_count, as_floats, as_positive, frozen
from fracinv.discretization.base import Discretization, system_of
from fracinv.discretization.delta import deltas_in
from fracinv.discretization.fields import Field, at_time, sampled
from fracinv.errors import FracinvError, warn
from fracinv.forward.memory import Memory, as_memory
from fracinv.forward.model import ForwardModel
from fracinv.inverse.filters.alternating import AlternatingQBVSolver
from fracinv.inverse.filters.mu import a_priori_mu
from fracinv.inverse.unknowns import BOTH
from fracinv.measurements.data import Snapshots, measurement_times
from fracinv.mesh.mesh import Mesh
from fracinv.plotting.rates import Curve, draw_rates
from fracinv.studies.fingerprint import fingerprint
from fracinv.studies.problem import Discretize, space_on
from fracinv.studies.runner import Record, run_cases
from fracinv.studies.tabular import Column, Study, json_document

Solution = Callable[[Floats, float], ArrayLike]


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class NoiseStudy(Study):
    """The result of `noise_study`, from the largest δ to the smallest. Print it.

    Attributes
    ----------
    deltas, mu, h : ndarray
        The noise, and what was tied to it.
    errors : mapping
        Relative L2 errors of shape ``(len(deltas), seeds)``, for ``"initial"`` and ``"source"``.
    rates : mapping
        The slope of the median error against δ, by least squares.
    expected_rate : float
        The theory's ``p / (p + 1)``.
    warnings : tuple of str
        Every doubt about this result.
    """

    deltas: Floats
    mu: Floats
    h: Floats
    errors: Mapping[str, Floats]
    rates: Mapping[str, float]
    expected_rate: float
    warnings: tuple[str, ...]

    def _quantiles(self, name: str) -> Floats:
        return np.asarray(np.percentile(self.errors[name], [50, 10, 90], axis=1))

    def _columns(self) -> dict[str, Column]:
        columns = {"delta": (self.deltas, ".2e"), "mu": (self.mu, ".2e"), "h": (self.h, ".3g")}
        for name in BOTH:
            for suffix, values in zip(("", "_p10", "_p90"), self._quantiles(name), strict=True):
                columns[name + suffix] = values, ".2e"
        return columns

    def _document(self) -> str:
        return json_document("noise", vars(self))

    def __str__(self) -> str:
        rates = ", ".join(f"{name} {rate:.3f}" for name, rate in self.rates.items())
        lines = [
            *self._aligned(self._cells(self._columns())),
            f"rates: {rates}; theory {self.expected_rate:.3f}",
        ]
        return "\n".join([*lines, *(f"warning: {text}" for text in self.warnings)])

    def plot(self, path: PathLike | None = None) -> Any:
        """Draw the median errors with their 10% to 90% range, and return the figure."""
        curves = [
            Curve(n, self._quantiles(n)[0], self.rates[n], self._quantiles(n)[1:]) for n in BOTH
        ]
        return draw_rates(
            self.deltas, curves, r"$\delta$", f"theory: {self.expected_rate:.2f}", path
        )


def noise_study(
    discretize: Discretize,
    mesh_of: Callable[[float], Mesh],
    deltas: ArrayLike,
    *,
    initial: Field,
    source: Field,
    times: ArrayLike,
    alpha: float | Memory = 1.5,
    p: float = 1.0,
    mu_constant: float = 1.0,
    h_constant: float = 1.0,
    seeds: int = 20,
    exact: Solution | None = None,
    executor: Any = None,
    cache: PathLike | None = None,
) -> NoiseStudy:
    """Measure the alternating solver's error against the noise δ, over many seeds.

    Parameters
    ----------
    discretize : subclass of Discretization, or callable
        Makes a space from a mesh.
    mesh_of : callable
        Makes a mesh of about the size h that it is given.
    deltas : array_like
        Two or more L2 sizes of Gaussian noise at the nodes.
    initial, source : number or callable
        The true fields.
    times, alpha
        The two times, and the order of the equation or its `Memory`.
    p, mu_constant, h_constant : float
        ``μ = a_priori_mu(δ, p, mu_constant)`` and ``h = h_constant * sqrt(δ)``.
    seeds : int
        The draws of the noise, with the seeds 0, 1, ...
    exact : callable, optional
        The solution ``u(x, t)``. By default the data come from a finer mesh.
    executor, cache
        As in `convergence_study`.
    """
    if deltas_in(initial) or deltas_in(source):
        raise FracinvError(
            "A noise study measures L2 errors, and a Delta has no finite L2 norm; give a narrow "
            "function in its place."
        )
    levels = np.unique(as_floats(deltas, "deltas"))[::-1]
    if len(levels) < 2 or levels[-1] <= 0:
        raise FracinvError("A rate needs at least two different positive deltas; give more.")
    moments = np.sort(measurement_times(times))
    memory = as_memory(alpha)
    count = as_count(seeds, "seeds")
    if len(moments) != 2:
        raise FracinvError(f"The alternating method takes exactly two times, not {len(moments)}.")
    mus = np.array([a_priori_mu(delta, p, mu_constant) for delta in levels])
    meshes = [mesh_of(as_positive(h_constant, "h_constant") * delta**0.5) for delta in levels]
    cases = [
        _NoiseCase(discretize, mesh, memory, moments, (initial, source), exact, delta, mu, count)
        for mesh, delta, mu in zip(meshes, levels, mus, strict=True)
    ]
    records = run_cases(cases, executor, cache)
    errors = {name: frozen(np.array([record[name] for record in records])) for name in BOTH}
    slopes = {
        n: np.polyfit(np.log(levels), np.log(np.median(e, axis=1)), 1)[0] for n, e in errors.items()
    }
    doubts = [
        f"At delta = {d:g}: {text}"
        for d, r in zip(levels, records, strict=True)
        for text in r["warnings"]
    ]
    warn(doubts)
    return NoiseStudy(
        deltas=frozen(levels),
        mu=frozen(mus),
        h=frozen(np.array([mesh.h for mesh in meshes])),
        errors=errors,
        rates={name: float(slope) for name, slope in slopes.items()},
        expected_rate=p / (p + 1),
        warnings=tuple(doubts),
    )


@dataclass(frozen=True)
class _NoiseCase:
    discretize: Discretize
    mesh: Mesh
    memory: Memory
    times: Floats
    fields: tuple[Field, Field]
    exact: Solution | None
    delta: float
    mu: float
    seeds: int

    def _exact_values(self, exact: Solution, space: Discretization) -> Floats:
        x = space.dof_points.T
        return np.array([sampled(at_time(exact, t), x, "exact") for t in self.times])

    def key(self) -> str:
        space = space_on(self.discretize, self.mesh)
        values = [space.project(field) for field in self.fields]
        return fingerprint(
            space, vars(self), values, self.exact and self._exact_values(self.exact, space)
        )

    def run(self) -> Record:
        space = space_on(self.discretize, self.mesh)
        fine = space_on(self.discretize, self.mesh.refined(2 if self.mesh.dim == 1 else 1))
        truths = [fine.project(field) for field in self.fields]
        upward = system_of(space).evaluation(fine.dof_points)
        if self.exact is None:
            clean = fine.evaluate(
                ForwardModel(fine, self.memory).solve(self.times, *self.fields), space.dof_points
            )
        else:
            clean = self._exact_values(self.exact, space)
        solver = AlternatingQBVSolver(ForwardModel(space, self.memory), self.mu)
        deviation = self.delta / np.sqrt(system_of(space).volume)
        record = {name: [] for name in BOTH}  # type: ignore[var-annotated]
        for seed in range(self.seeds):
            noisy = clean + deviation * np.random.default_rng(seed).standard_normal(clean.shape)
            result = solver.solve(Snapshots(self.times, noisy, deviation))
            for name, truth in zip(BOTH, truths, strict=True):
                record[name].append(
                    fine.error(upward @ getattr(result, name), truth, relative=True)
                )
        return record
