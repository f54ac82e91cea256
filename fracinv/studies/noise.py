"""The error against the noise, with μ and h tied to it as in the theory."""

from __future__ import annotations

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fracinv.arrays import Floats, PathLike, as_count, as_floats, as_positive, frozen
from fracinv.discretization.base import Discretization, system_of
from fracinv.discretization.delta import deltas_in
from fracinv.discretization.fields import Field, at_time, sampled
from fracinv.discretization.norms import checked_norm
from fracinv.errors import FracinvError, warn
from fracinv.forward.memory import Memory, as_memory
from fracinv.forward.model import ForwardModel
from fracinv.forward.profiles import Profile, checked_profile
from fracinv.inverse.filters.alternating import AlternatingQBVSolver
from fracinv.inverse.filters.qbv import a_priori_mu
from fracinv.measurements.data import Snapshots, measurement_times
from fracinv.mesh.mesh import Mesh
from fracinv.plotting.rates import ErrorCurve, Rates
from fracinv.studies.fingerprint import fingerprint, samples_on
from fracinv.studies.meshes import require_no_arrays
from fracinv.studies.orders import WRONG_EXACT, observed_orders
from fracinv.studies.problem import Discretize, Solution, relative_error, space_on
from fracinv.studies.runner import Record, run_cases
from fracinv.studies.solvers import Inversion, MakeSolver
from fracinv.studies.table import Column, order_column
from fracinv.studies.tabular import Study, json_document

# Even a logarithmic rate lies above this, for any δ that can be computed with.
_STALLED = 0.02


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class NoiseStudy(Study):
    """The result of `noise_study`, from the largest δ to the smallest. Print it.

    Attributes
    ----------
    deltas, mu, h : ndarray
        The noise, and what was tied to it. With a `solver`, `mu` is the median of its results' own,
        or NaN if they have none.
    errors : mapping
        Relative errors of shape ``(len(deltas), seeds)``, for each recovered field.
    rates : mapping
        The slope of the median error against δ, by least squares.
    expected_rate : float or None
        The theory's ``p / (p + 1)`` for the alternating method, and ``None`` with a `solver`.
    norm : str
        The norm of the errors.
    warnings : tuple of str
        Every doubt about this result.
    """

    deltas: Floats
    mu: Floats
    h: Floats
    errors: Mapping[str, Floats]
    rates: Mapping[str, float]
    expected_rate: float | None
    norm: str = "L2"
    warnings: tuple[str, ...]

    def _quantiles(self, name: str) -> Floats:
        return np.asarray(np.percentile(self.errors[name], [50, 10, 90], axis=1))

    def _columns(self) -> list[Column]:
        columns = [
            Column("delta", self.deltas, ".2e", is_setting=True),
            Column("mu", self.mu, ".2e", is_default=bool(np.isfinite(self.mu).any())),
            Column("h", self.h, ".3g", is_setting=True),
        ]
        for name in self.errors:
            median, low, high = self._quantiles(name)
            columns += [
                Column(name, median, ".2e"),
                order_column(name, observed_orders(median, self.deltas), is_default=False),
                Column(f"{name}_p10", low, ".2e"),
                Column(f"{name}_p90", high, ".2e"),
            ]
        return columns

    def _rates(self) -> Rates:
        quantiles = {name: self._quantiles(name) for name in self.errors}
        curves = [ErrorCurve(name, q[0], self.rates[name], q[1:]) for name, q in quantiles.items()]
        title = "" if self.expected_rate is None else f"theory: {self.expected_rate:.2f}"
        return Rates(self.deltas, r"$\delta$", curves, title)

    def _document(self) -> str:
        return json_document("noise", vars(self))

    def __str__(self) -> str:
        rates = ", ".join(f"{name} {rate:.3f}" for name, rate in self.rates.items())
        norm = "" if self.norm == "L2" else f" in the {self.norm} norm"
        theory = "" if self.expected_rate is None else f"; theory {self.expected_rate:.3f}"
        return self._printed([], [f"rates{norm}: {rates}{theory}"])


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
    solver: MakeSolver | None = None,
    velocity: Field = 0,
    source_profile: Profile | None = None,
    norm: str = "L2",
    executor: Any = None,
    cache: PathLike | None = None,
) -> NoiseStudy:
    """Measure a solver's error against the noise δ, over many seeds.

    Parameters
    ----------
    discretize : subclass of Discretization, or callable
        Makes a space from a mesh.
    mesh_of : callable
        Makes a mesh of about the size h that it is given.
    deltas : array_like
        Two or more L2 sizes of Gaussian noise at the nodes.
    initial, source, velocity : number or callable
        The true fields. Those that the solver does not recover are known to it.
    times, alpha
        The times, of which the alternating method takes two, and the order or the memory.
    p, mu_constant, h_constant : float
        ``μ = a_priori_mu(δ, p, mu_constant)`` and ``h = h_constant * sqrt(δ)``.
    seeds : int
        The draws of the noise, with the seeds 0, 1, ...
    exact : callable, optional
        The solution ``u(x, t)``. By default the data come from a finer mesh.
    solver : callable, optional
        Makes a solver from a model, in place of the alternating one with its μ. If it has a
        parameter named ``delta``, that is given δ. The data state their noise.
    source_profile, norm, executor, cache
        As in `convergence_study`.
    """
    require_no_arrays(initial, source, velocity)
    levels = np.unique(as_floats(deltas, "deltas"))[::-1]
    if len(levels) < 2 or levels[-1] <= 0:
        raise FracinvError("A rate needs at least two different positive deltas; give more.")
    moments = np.sort(measurement_times(times))
    expected_rate = None
    if solver is None:
        if len(moments) != 2:
            raise FracinvError(
                f"The alternating method takes exactly two times, not {len(moments)}; for others "
                "give a solver."
            )
        solver = partial(_alternating, p=p, constant=mu_constant)
        expected_rate = as_positive(p, "p") / (p + 1)
    elif (p, mu_constant) != (1, 1):
        raise FracinvError(
            "p and mu_constant belong to the alternating method; to tie a solver's parameter to "
            "the noise, write solver=lambda model, delta: ..."
        )
    fields = {"initial": initial, "source": source, "velocity": velocity}
    experiment = _Experiment(
        memory=as_memory(alpha),
        times=moments,
        fields=fields,
        source_profile=checked_profile(source_profile),
        exact=exact,
        seeds=as_count(seeds, "seeds"),
        norm=checked_norm(norm),
    )
    if not callable(mesh_of):
        raise FracinvError(f"mesh_of must be a function from h to a Mesh, not {mesh_of!r:.60}.")
    cases = []
    for delta in levels.tolist():
        mesh = mesh_of(as_positive(h_constant, "h_constant") * delta**0.5)
        cases.append(_NoiseCase(discretize, mesh, experiment, solver, delta))
    records = run_cases(cases, executor, cache)
    names = records[0]["errors"]
    errors = {name: frozen(np.array([each["errors"][name] for each in records])) for name in names}
    doubts = [
        f"At delta = {delta:g}: {text}"
        for delta, record in zip(levels, records, strict=True)
        for text in _one_of_each_kind(record["warnings"])
    ]
    doubts += _doubts_about_stalls(levels, errors, has_exact=exact is not None)
    warn(doubts)
    return NoiseStudy(
        deltas=frozen(levels),
        mu=frozen(np.array([record["mu"] for record in records])),
        h=frozen(np.array([case.mesh.h for case in cases])),
        errors=errors,
        rates={name: _slope(levels, np.median(each, axis=1)) for name, each in errors.items()},
        expected_rate=expected_rate,
        norm=norm,
        warnings=tuple(doubts),
    )


def _alternating(
    model: ForwardModel, delta: float, *, p: float, constant: float
) -> AlternatingQBVSolver:
    """Return the study's default solver, whose μ is tied to the noise as in the theory."""
    return AlternatingQBVSolver(model, a_priori_mu(delta, p, constant))


def _require_finite_norms(*fields: Field) -> None:
    if any(map(deltas_in, fields)):
        raise FracinvError(
            "A noise study measures the error in a norm, and a Delta has no finite L2 norm; give a "
            "narrow function in its place."
        )


def _slope(deltas: Floats, errors: Floats) -> float:
    return float(np.polyfit(np.log(deltas), np.log(errors), 1)[0]) if errors.all() else np.nan


def _doubts_about_stalls(
    deltas: Floats, errors: Mapping[str, Floats], *, has_exact: bool
) -> list[str]:
    cure = "add smaller deltas, and see that the mesh and the solver's parameter shrink with them"
    if has_exact:
        cure = f"{WRONG_EXACT}. Then {cure}"
    return [
        f"The error in {name} no longer falls with the noise, so its rate means little; {cure}."
        for name, each in errors.items()
        if observed_orders(np.median(each, axis=1), deltas)[-1] < _STALLED
    ]


def _one_of_each_kind(messages: list[str]) -> list[str]:
    """Keep one of the messages that differ, from seed to seed, in their numbers alone."""
    return list({re.sub(r"\d[\d.e+-]*", "", text): text for text in messages}.values())


@dataclass(frozen=True)
class _Experiment:
    """What is the same at every level of the noise."""

    memory: Memory
    times: Floats
    fields: dict[str, Any]
    source_profile: Profile | None
    exact: Solution | None
    seeds: int
    norm: str

    def model(self, space: Discretization) -> ForwardModel:
        return ForwardModel(space, self.memory, source_profile=self.source_profile)

    def clean_data(self, space: Discretization, fine: Discretization) -> Floats:
        if self.exact is None:
            solution = self.model(fine).solve(self.times, **self.fields)
            return fine.evaluate(solution, space.dof_points)
        x = space.dof_points.T
        return np.array([sampled(at_time(self.exact, t), x, "exact") for t in self.times])


@dataclass(frozen=True)
class _NoiseCase:
    discretize: Discretize
    mesh: Mesh
    experiment: _Experiment
    solver: MakeSolver
    delta: float

    def _inversion(self, space: Discretization) -> Inversion:
        inversion = Inversion.of(self.solver, self.experiment.model(space), self.delta)
        inversion.require_times(self.experiment.times)
        _require_finite_norms(*(self.experiment.fields[name] for name in inversion.unknowns))
        return inversion

    def key(self) -> str:
        each = self.experiment
        space = space_on(self.discretize, self.mesh)
        values = [space.project(field) for field in each.fields.values()]
        values += samples_on(self.mesh, each.times, [], [each.exact], each.source_profile)
        settings = self._inversion(space).settings()
        return fingerprint(
            space, self.discretize, self.solver, self.delta, vars(each), values, *settings
        )

    def run(self) -> Record:
        experiment = self.experiment
        space = space_on(self.discretize, self.mesh)
        inversion = self._inversion(space)
        fine = space_on(self.discretize, self.mesh.refined(2 if self.mesh.dim == 1 else 1))
        truths = {name: fine.project(experiment.fields[name]) for name in inversion.unknowns}
        upward = system_of(space).evaluation(fine.dof_points)
        clean = experiment.clean_data(space, fine)
        deviation = self.delta / np.sqrt(system_of(space).volume)
        errors: dict[str, list[float]] = {name: [] for name in truths}
        mus = []
        for seed in range(experiment.seeds):
            noisy = clean + deviation * np.random.default_rng(seed).standard_normal(clean.shape)
            data = Snapshots(experiment.times, noisy, deviation)
            found, mu = inversion.solve(data, experiment.fields)
            mus.append(mu)
            for name, truth in truths.items():
                on_fine = upward @ found[name]
                compared = fine, [on_fine], [truth]
                if experiment.norm != "L2":  # There a projection is itself as far off as a result.
                    compared = space, [found[name]], [experiment.fields[name]]
                errors[name].append(relative_error(*compared, experiment.norm, name))
        return {"errors": errors, "mu": float(np.median(mus))}
