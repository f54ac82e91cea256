"""The error against the noise, with μ and h tied to it as in the theory."""

from __future__ import annotations

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fracinv.arrays import Floats, Indices, PathLike, as_count, as_floats, as_positive, frozen
from fracinv.discretization.base import Discretization, system_of
from fracinv.discretization.delta import deltas_in
from fracinv.discretization.fields import Field, at_time
from fracinv.errors import FracinvError, warn
from fracinv.forward.regional import Alpha
from fracinv.inverse.filters.alternating import AlternatingQBVSolver
from fracinv.inverse.filters.qbv import a_priori_mu
from fracinv.measurements.data import Snapshots, measurement_times
from fracinv.mesh.curving import Outline
from fracinv.mesh.mesh import Mesh
from fracinv.plotting.rates import ErrorCurve, Rates
from fracinv.series import Profile
from fracinv.studies.case import Case, Discretize, Exact, Record, Solved, Stepper
from fracinv.studies.orders import WRONG_EXACT, observed_orders
from fracinv.studies.rows import Row, Steps, step_counts, steps_for
from fracinv.studies.runner import run_cases
from fracinv.studies.solvers import MakeSolver
from fracinv.studies.table import Column, order_column
from fracinv.studies.tabular import Study

# Even a logarithmic rate lies above this, for any δ that can be computed with.
_STALLED = 0.02
# Data that need steps take each of the model's in so many halvings.
_HALVINGS = 4


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class NoiseStudy(Study):
    """The result of `noise_study`, from the largest δ to the smallest. Print it.

    Attributes
    ----------
    deltas, mu, h : ndarray
        The noise, and what was tied to it. With a `solver`, `mu` is the median of its results' own,
        or NaN if they have none.
    steps : ndarray or None
        The numbers of steps, in a study of a fully discrete method.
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

    _kind = "noise"
    deltas: Floats
    mu: Floats
    h: Floats
    steps: Indices | None = None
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
        if self.steps is not None:
            columns.append(Column("steps", self.steps, "d", is_setting=True))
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

    def __str__(self) -> str:
        rates = ", ".join(f"{name} {rate:.3f}" for name, rate in self.rates.items())
        norm = "" if self.norm == "L2" else f" in the {self.norm} norm"
        theory = "" if self.expected_rate is None else f"; theory {self.expected_rate:.3f}"
        notes = [f"rates{norm}: {rates}{theory}"]
        if self.steps is not None and np.ptp(self.steps):
            slopes = (f"{name} {_slope(1 / self.steps, e):.3f}" for name, e in self.errors.items())
            notes.append(f"against the step: {', '.join(slopes)}")
        return self._printed([], notes)


def noise_study(
    discretize: Discretize,
    mesh_of: Callable[[float], Mesh],
    deltas: ArrayLike,
    *,
    initial: Field,
    source: Field,
    times: ArrayLike,
    alpha: Alpha = 1.5,
    p: float = 1.0,
    mu_constant: float = 1.0,
    h_constant: float = 1.0,
    seeds: int = 20,
    exact: Exact | None = None,
    solver: MakeSolver | None = None,
    velocity: Field = 0,
    source_profile: Profile | None = None,
    norm: str = "L2",
    steps: Sequence[ArrayLike] | None = None,
    stepper: Stepper | None = None,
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
    source_profile, norm, steps, stepper, executor, cache
        As in `convergence_study`. `steps` has one entry for each of the `deltas`.
    """
    given = as_floats(deltas, "deltas").ravel().tolist()
    steps_of = dict(zip(given, steps_for(steps, len(given), "delta"), strict=True))
    levels = np.unique(given)[::-1]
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
    if not callable(mesh_of):
        raise FracinvError(f"mesh_of must be a function from h to a Mesh, not {mesh_of!r:.60}.")
    fields = {"initial": initial, "source": source, "velocity": velocity}
    case = partial(
        _NoiseCase,
        discretize=discretize,
        alpha=alpha,
        times=moments,
        inputs=fields,
        source_profile=source_profile,
        exact=fields | ({} if exact is None else {"forward": exact}),
        norms=[norm],
        stepper=stepper,
        solver=solver,
        seeds=as_count(seeds, "seeds"),
    )
    scale = as_positive(h_constant, "h_constant")
    rows = {
        d: Row(mesh_of(scale * d**0.5), steps_of[d], outline=Outline({})) for d in levels.tolist()
    }
    cases = [case(row=row, delta=delta) for delta, row in rows.items()]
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
        h=frozen(np.array([row.mesh.h for row in rows.values()])),
        steps=step_counts(list(rows.values())),
        errors=errors,
        rates={name: _slope(levels, each) for name, each in errors.items()},
        expected_rate=expected_rate,
        norm=norm,
        warnings=tuple(doubts),
    )


def _alternating(model: Any, delta: float, *, p: float, constant: float) -> AlternatingQBVSolver:
    """Return the study's default solver, whose μ is tied to the noise as in the theory."""
    return AlternatingQBVSolver(model, a_priori_mu(delta, p, constant))


def _slope(sizes: Floats, errors: Floats) -> float:
    medians = np.median(errors, axis=1)
    return float(np.polyfit(np.log(sizes), np.log(medians), 1)[0]) if medians.all() else np.nan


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


@dataclass(kw_only=True)
class _NoiseCase(Case):
    """Recovers the fields once for each seed, and compares them with the true ones."""

    tolerance = 1e-6
    delta: float
    seeds: int

    def solved(self, space: Discretization, steps: Steps) -> Solved:
        return Solved(space, self.model(space, steps))

    def _clean_data(self, solved: Solved) -> Floats:
        space = solved.space
        if solution := self.exact.get("forward"):
            return np.array([space.interpolate(at_time(solution, time)) for time in self.times])
        fine = self.space_on(space.mesh.refined(2 if space.mesh.dim == 1 else 1))
        model = self.model(fine, self.reference_steps(solved, _HALVINGS))
        values = self.evolved(fine, model, self.inputs)
        return fine.evaluate(values, space.dof_points, extrapolate=True)

    def combined(self, gaps: Floats, sizes: Floats, norm: str) -> Any:
        return (gaps / np.where(sizes, sizes, 1)).tolist()

    def measure(self, solved: Solved) -> Record:
        inversion = self.inversion(solved.space, solved.model, self.inputs)
        if any(deltas_in(self.exact[name]) for name in inversion.unknowns):
            raise FracinvError(
                "A Delta has no finite L2 norm; give a narrow function in its place."
            )
        clean = self._clean_data(solved)
        deviation = self.delta / np.sqrt(system_of(solved.space).volume)
        results = []
        for seed in range(self.seeds):
            noisy = clean + deviation * np.random.default_rng(seed).standard_normal(clean.shape)
            results.append(inversion.solve(Snapshots(self.times, noisy, deviation)))
        for name in inversion.unknowns:
            solved.values[name] = np.array([fields[name] for fields, _ in results])
        errors = {name: self.error(solved, None, name, self.norms[0]) for name in solved.values}
        return {"errors": errors, "mu": float(np.median([mu for _, mu in results]))}
