"""Regularisation by a filter of the singular values."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from types import MappingProxyType
from typing import Any

import numpy as np

from fracinv.arrays import Floats, as_positive, frozen
from fracinv.discretization.fields import Field
from fracinv.errors import FracinvError, collected_warnings, listing, warn
from fracinv.forward.stepped import Model, require_linear
from fracinv.immutable import Immutable
from fracinv.inverse.filters.factors import (
    Filter,
    FilterFunction,
    Landweber,
    OwnFilter,
    checked_method,
    filter_of,
)
from fracinv.inverse.filters.modal import modal_problem
from fracinv.inverse.filters.result import FilterReconstruction
from fracinv.inverse.filters.rules import (
    RULES,
    Choice,
    Path,
    by_cross_validation,
    by_discrepancy,
    by_lcurve,
)
from fracinv.inverse.filters.singular import SingularSystem, natural_scales
from fracinv.inverse.problem import Problem
from fracinv.inverse.request import DEFAULT_UNKNOWNS, checked_unknowns, still_unknown
from fracinv.measurements.data import Snapshots
from fracinv.spectral.protocol import Answer

# By default τ allows for this many deviations of the noise's squared norm, which chance passes
# about once in a hundred times.
_TAU_DEVIATIONS = 2.6
# A Krylov space grows towards the chosen μ by at most this factor in a round, since a rule may
# stray far on the first few vectors. That bounds the rounds.
_STRIDE = 100.0
_MOST_ROUNDS = 150
# Noise of this share of a solution's norm is an error of 58% or more.
_TOO_NOISY = 0.5
# Random vectors count the modes that a Krylov space leaves out. Cross-validation rests on that
# count, so its error must be below the scatter of the data's own noise.
_PROBES = {None: 0, "discrepancy": 1, "gcv": 4, "lcurve": 1}
# A rule that leaves this many times the stated noise has smoothed away much of the signal.
_OVERSMOOTHED = 3.0


class FilterSolver(Immutable):
    """Recovers any of the fields from whole snapshots, by filtering the singular values.

    With the map G from the unknown fields x to the snapshots y, and its singular triples (σ, u, v)
    in the norm of the mass matrix, the result is ``x = Σ f(σ, μ) (u · y) / σ v``.

    Parameters
    ----------
    model : ForwardModel or TimeStepper
        The equation.
    method : str or callable
        ``"tikhonov"``, ``"truncation"``, ``"landweber"``, ``"qbv"``, ``"modified-qbv"``, or a
        function of an array of singular values and μ that returns the factors f.
    parameter : float or str
        μ, or the rule ``"discrepancy"``, which needs the data's noise, ``"gcv"`` or ``"lcurve"``.
        A rule weights the times by their stated noise.
    unknowns : sequence of str
        Any of ``"initial"``, ``"source"`` and ``"velocity"``. By default those of the first two
        that are not known.
    tau : float, optional
        The discrepancy principle leaves a misfit of τ times the noise. By default it is 1.02 (√2
        for ``"qbv"``), or as much as the noise's norm may exceed its mean by chance.
    scales : mapping, optional
        A typical size for each unknown; x holds the fields divided by them. By default they are 1
        for a given μ, and under a rule such that each field moves the solution alike.
    """

    _read_only = ("model", "method", "parameter", "unknowns", "tau", "scales")

    def __init__(
        self,
        model: Model,
        method: str | FilterFunction = "tikhonov",
        parameter: float | str = "discrepancy",
        unknowns: str | Sequence[str] = DEFAULT_UNKNOWNS,
        *,
        tau: float | None = None,
        scales: Mapping[str, float] | None = None,
    ) -> None:
        require_linear(model)
        self.model = model
        self.method = checked_method(method)
        self.parameter = checked_parameter(parameter)
        self.unknowns = checked_unknowns(unknowns, model.memory)
        self.tau = None if tau is None else self._checked_tau(tau)
        self._scales = self._checked_scales({} if scales is None else scales)

    @property
    def scales(self) -> Mapping[str, float]:
        """The sizes that were given."""
        return MappingProxyType(self._scales)

    def _checked_tau(self, tau: Any) -> float:
        if self.parameter != "discrepancy":
            raise FracinvError("tau belongs to parameter='discrepancy'; leave it out.")
        if (value := as_positive(tau, "tau")) < 1:
            raise FracinvError(f"tau must be at least 1, or the noise is fitted; it is {value:g}.")
        return value

    def _checked_scales(self, scales: Any) -> dict[str, float]:
        if not isinstance(scales, Mapping) or not set(scales) <= set(self.unknowns):
            raise FracinvError(
                f"scales must map some of {listing(self.unknowns)} to sizes, not {scales!r:.60}."
            )
        return {name: as_positive(size, f"The scale of {name!r}") for name, size in scales.items()}

    def solve(
        self, data: Snapshots, known: Mapping[str, Field] | None = None
    ) -> FilterReconstruction:
        """Recover the unknown fields. Any other is zero, unless `known` gives it by its name."""
        known = {} if known is None else known
        unknowns = still_unknown(self.unknowns, known)
        by_rule = isinstance(self.parameter, str)
        with collected_warnings() as doubts:
            result = self._solved(
                modal_problem("FilterSolver", self.model, data, unknowns, known, by_rule=by_rule)
            )
        warn(doubts)
        return replace(result, warnings=tuple(doubts))

    def _solved(self, problem: Problem) -> FilterReconstruction:
        rule = self.parameter if isinstance(self.parameter, str) else None
        scales = self._scales_of(problem)
        system = SingularSystem(problem, scales, is_weighted=bool(rule), probes=_PROBES[rule])
        delta = system.delta
        if rule == "discrepancy" and not delta:
            raise FracinvError(
                "The discrepancy principle needs the size of the noise; state it with "
                "Snapshots(times, values, noise), or take parameter='gcv', 'lcurve' or a number."
            )
        method = filter_of(self.method, system.bound())
        if isinstance(self.parameter, str):
            choice, answer, path = self._chosen(system, method)
        else:
            choice = Choice(self.parameter)
            answer = system.filtered(method, choice.mu)
            path = Path(system.spectrum(answer.modes), method)
        if isinstance(method, OwnFilter):
            method.require_pointwise(path.spectrum.singular, choice.mu)
        warn(answer.warnings)
        if rule:
            warn(_doubts_about_choice(rule, choice, path, delta))

        misfits, norms = path.points(path.mus)
        factors = path.factors(choice.mu)
        return FilterReconstruction(
            **problem.attributes(answer.fields(), system.misfits(answer)),
            converged=answer.converged and choice.failure is None,
            warnings=(),
            method=method.title,
            mu=choice.mu,
            rule=rule,
            misfit=path.spectrum.misfit(factors),
            norm=path.spectrum.norm(factors),
            delta=delta,
            lcurve={"mu": frozen(path.mus), "misfit": frozen(misfits), "norm": frozen(norms)},
            iterations=method.iterations(choice.mu) if isinstance(method, Landweber) else None,
            step=method.step if isinstance(method, Landweber) else None,
        )

    def _scales_of(self, problem: Problem) -> Floats:
        """Return the scales of what the modes hold, which for a source is its rate."""
        if isinstance(self.parameter, str) and len(problem.fields) > 1 and not self._scales:
            return natural_scales(problem)
        scales = np.array([self._scales.get(name, 1.0) for name in problem.fields])
        if "source" in self._scales and "source" in problem.fields:
            system = problem.system
            scales[problem.fields.index("source")] /= np.mean(system.nodal_capacity)
        return scales

    def _by_rule(self, path: Path, system: SingularSystem) -> Choice:
        path.require_range()
        if self.parameter == "discrepancy":
            by_chance = np.sqrt(1 + _TAU_DEVIATIONS * system.scatter_of_delta)
            tau = self.tau or max(path.method.least_tau, by_chance)
            choice = by_discrepancy(path, system.delta or 0.0, tau)
        else:
            choice = by_cross_validation(path) if self.parameter == "gcv" else by_lcurve(path)
        return replace(choice, mu=path.centred(choice.mu))

    def _chosen(self, system: SingularSystem, method: Filter) -> tuple[Choice, Answer, Path]:
        """Choose μ and resolve its solution in turn, until that needs no further modes."""
        modes = system.pilot_modes()
        reached = np.inf
        for _ in range(_MOST_ROUNDS):
            path = Path(system.spectrum(modes), method)
            choice = self._by_rule(path, system)
            size = len(modes.eigenvalues)
            reached = min(reached, path.mus[-1])
            while len(modes.eigenvalues) == size and _STRIDE * choice.mu < reached:
                reached /= _STRIDE
                modes = modes if modes.exact.all() else system.rough_modes(method, reached)
            if len(modes.eigenvalues) > size:
                continue
            answer = system.filtered(method, choice.mu)
            modes = answer.modes
            if len(modes.eigenvalues) == size:
                return choice, answer, path
        failure = f"its mu still moved after {_MOST_ROUNDS} rounds. Give mu, or use EigenBasis"
        return Choice(choice.mu, failure), system.filtered(method, choice.mu), path


def checked_parameter(parameter: Any) -> float | str:
    if not isinstance(parameter, str):
        return as_positive(parameter, "The parameter mu")
    if parameter not in RULES:
        raise FracinvError(
            f"parameter must be a positive number or one of {listing(RULES)}, not {parameter!r}."
        )
    return parameter


def _doubts_about_choice(rule: str, choice: Choice, path: Path, delta: float | None) -> list[str]:
    name = RULES[rule]
    if choice.failure:
        return [f"{name[0].upper()}{name[1:]} found no answer: {choice.failure}."]
    spectrum = path.spectrum
    factors = path.factors(choice.mu)
    opening = f"With mu = {choice.mu:.3g}, from {name},"
    if path.noise_in_solution(choice.mu) > _TOO_NOISY * spectrum.norm(factors):
        cure = "take the discrepancy principle, or a larger mu"
        if rule == "discrepancy":
            cure = "the noise may be understated; check it, or raise tau"
        return [f"{opening} over half of the result's norm is noise; {cure}."]
    if rule != "discrepancy" and delta and spectrum.misfit(factors) > _OVERSMOOTHED * delta:
        return [
            f"{opening} the misfit is {spectrum.misfit(factors) / delta:.3g} times the stated "
            "noise; take a smaller mu, or if that leaves the misfit, check the model and the noise."
        ]
    return []
