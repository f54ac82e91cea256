"""The problems that the user's functions make of any values of the parameters."""

import copy
import inspect
from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager, nullcontext, suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from fracinv.arrays import Floats, Indices
from fracinv.discretization.fields import Field
from fracinv.errors import FracinvError, collected_warnings, listing
from fracinv.forward.memory import differ_in_order_alone, log_ratio
from fracinv.forward.model import ForwardModel, has_basis, with_basis
from fracinv.forward.stepped import Model, model_for
from fracinv.inverse.bayesian.options import SolverOptions
from fracinv.inverse.calibration.parameter import Parameter
from fracinv.inverse.calibration.scales import Echo, axes_of
from fracinv.inverse.problem import Problem
from fracinv.inverse.request import checked_unknowns, known_in_each, still_unknown
from fracinv.inverse.run import Run, readings_of, runs_of
from fracinv.inverse.time_basis import FEW_TIMES
from fracinv.machine import one_blas_thread
from fracinv.measurements.data import LinearData, Measurements
from fracinv.measurements.experiment import Known
from fracinv.measurements.joined import as_given, experiments_of
from fracinv.results.display import sets_of
from fracinv.results.names import COEFFICIENTS, FIELDS
from fracinv.spectral.krylov.basis import is_made_alike
from fracinv.spectral.rescaled import LastExpansion, RescaledBasis, Scaling

Values = Mapping[str, float]

# What a model or a user's function raises for values that it cannot take.
REFUSALS = (ValueError, ArithmeticError)
# The move, in a parameter's coordinate, that shows what it does.
_PROBE = 0.3
# The law that follows is checked at these shares of the windows too.
_FAR = (0.05, 0.3, 0.7, 0.95)
# Two problems are the same if they agree to this share, as steady states do.
_SAME = 1e-9
# Responses are compared at these multiples of their scale, and so many times.
_SAMPLE_SCALES = np.array([0.01, 1.0])
_SAMPLE_TIMES = 8


def _taken_by(function: Callable[..., Any], names: Mapping[str, Any], label: str) -> list[str]:
    """Return those of the names that a function takes, and refuse one that needs others."""
    try:
        parameters = inspect.signature(function).parameters
    except (TypeError, ValueError):  # A compiled function need not tell its arguments.
        return list(names)
    named = {n: p for n, p in parameters.items() if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)}
    missing = [name for name, each in named.items() if each.default is each.empty]
    if missing := [name for name in missing if name not in names]:
        raise FracinvError(
            f"{label} needs {listing(missing)}, which is not among the parameters "
            f"({listing(names)}); add a Parameter of that name, or give the argument a default."
        )
    takes_any = any(each.kind is each.VAR_KEYWORD for each in parameters.values())
    return [name for name in names if takes_any or name in named]


@dataclass(frozen=True)
class FactorLaw:
    """The parameters change nothing but the order, and a factor ``Π valueᵖ`` on the operator."""

    powers: Mapping[str, int]

    def factor(self, values: Values, reference: Values) -> float:
        ratios = [(values[name] / reference[name]) ** p for name, p in self.powers.items() if p]
        return float(np.prod(ratios))


class ModelFamily:
    """Builds the problem of any values. A model borrows the first one's basis if it can."""

    @one_blas_thread
    def __init__(
        self,
        build: Callable[..., Model],
        data: Measurements,
        parameters: Mapping[str, Parameter],
        unknowns: Any,
        known: Known,
        options: Mapping[str, Any],
        executor: Any = None,
    ) -> None:
        self._build = build
        self._known = known
        self._defaults: dict[str, Field] = {}
        self.data = data
        self.executor = executor
        self.last_expansion = LastExpansion()
        self._of_build = _taken_by(build, parameters, "build")
        functions = filter(callable, [known, *(each.known for each in experiments_of(data))])
        self._of_known = [name for own in functions for name in _taken_by(own, parameters, "known")]
        if unused := [n for n in parameters if n not in (*self._of_build, *self._of_known)]:
            takes = listing(inspect.signature(build).parameters)
            raise FracinvError(
                f"build does not take {listing(unused)}; its arguments are {takes}. Rename the "
                "parameter, or add it to build or to a function for known."
            )
        self.guesses = {name: parameter.guess for name, parameter in parameters.items()}
        self._first = self.built(self.guesses)
        self.unknowns = self._still_unknown(unknowns)
        is_alone = len(experiments_of(data)) == 1 and not set(self.unknowns) & set(COEFFICIENTS)
        self.has_modes = self._first.has_modes and is_alone
        self.options = SolverOptions.of(self.unknowns, options)
        self.axes = axes_of(parameters, self._is_order, self._echo, self._sample)
        self.guesses = self.axes.values(np.zeros(len(self.axes)))
        self._require_rows_to_follow()

    @property
    def has_only_coefficients(self) -> bool:
        """Whether each parameter is positive or a share, and belongs to the model alone."""
        bounds = [axis.parameter.bounds or (0, 1) for axis in self.axes.each.values()]
        are_positive = all(guess > 0 for guess in self.guesses.values())
        return are_positive and not self._of_known and all(low >= 0 for low, _ in bounds)

    def _require_rows_to_follow(self) -> None:
        """Rows that suit only the first model are a fault of the data, and not of other values."""
        for share in _FAR:
            u = self.axes.trial(np.full(len(self.axes), share))
            try:
                space = self.built(self.axes.values(u)).space
            except REFUSALS:
                continue
            for data in sets_of(as_given(self.data)):
                if isinstance(data, LinearData):
                    data.observation(space)

    def _still_unknown(self, unknowns: Any) -> tuple[str, ...]:
        has_any = unknowns is not None and len(unknowns)
        names = checked_unknowns(unknowns, self._first.memory) if has_any else ()
        return still_unknown(names, *self._knowns(self.guesses), may_be_none=True)

    def _is_order(self, name: str, parameter: Parameter) -> bool:
        """A parameter is the order if the model's order follows it."""
        low, high = parameter.bounds or (0, np.inf)
        for other in parameter.guess * np.array([0.99, 1.01]):
            if self._first.alpha == parameter.guess and low <= other <= high:
                with suppress(*REFUSALS), collected_warnings():
                    return bool(self.built(self.guesses | {name: other}).alpha == other)
        return False

    @property
    def _sample(self) -> Floats:
        """The data at a few of their times, without those that are worthless."""
        problem = self.problem(self.guesses)
        values = np.where(problem.present, self.data.values, np.nan)
        return values[_some_of(len(values))]

    def _echo(self, values: Values) -> Echo | None:
        with suppress(*REFUSALS), collected_warnings(), np.errstate(all="ignore"):
            model = self.model(values)
            runs = runs_of(model, self.data, (), self._knowns(values))
            times = self.data.times[_some_of(len(self.data.times))]
            plain = readings_of(runs, times)
            ones = {name: np.ones(model.space.n_dofs) for name in self.unknowns if name in FIELDS}
            of_ones = 0 * plain
            if ones:
                of_ones = readings_of([run.changed(run.model, ones) for run in runs], times) - plain
            traces = [each.diagonal().sum() for each in (model.space.mass, model.space.stiffness)]
            return Echo(plain, of_ones, np.log(traces))
        return None

    def built(self, values: Values) -> ForwardModel:
        """Return the user's model, which has assembled nothing yet."""
        model = self._build(**{name: values[name] for name in self._of_build})
        if not isinstance(model, Model):
            raise FracinvError(
                f"build must return a ForwardModel or a TimeStepper, not {model!r:.60}."
            )
        return model_for(model, self.data.times)

    def _knowns(self, values: Values) -> list[Mapping[str, Field]]:
        def called(function: Callable[..., Any]) -> Any:
            return function(**{name: values[name] for name in _taken_by(function, values, "known")})

        return [{**self._defaults, **own} for own in known_in_each(self.data, self._known, called)]

    def model(self, values: Values) -> ForwardModel:
        model = self.built(values)
        if not (self.has_modes and model.has_modes):
            return model
        may_borrow = not has_basis(model) or is_made_alike(model.basis, self._first.basis)
        scaling = Scaling.between(self._first.space, model.space) if may_borrow else None
        if scaling is None:
            return model
        basis = RescaledBasis(model.space, self._first.basis, scaling, self.last_expansion)
        return with_basis(model, basis)

    def runs(self, values: Values) -> list[Run]:
        return runs_of(self.model(values), self.data, self.unknowns, self._knowns(values))

    def problem(self, values: Values) -> Problem:
        noise = self.options.noise_for(self.data)
        return Problem(self.runs(values), self.data, self.unknowns, noise=noise)

    def with_data(self, data: Measurements) -> "ModelFamily":
        """Return the same models for other values, such as those without their outliers."""
        other = copy.copy(self)
        other.data = data
        return other

    def with_start(self, initial: Floats) -> "ModelFamily":
        other = copy.copy(self)
        other._defaults = {"initial": initial}
        return other

    def sharing(self, law: FactorLaw | None) -> AbstractContextManager[None]:
        """Under a law the points need no expansion of their own, so all stages can share one."""
        return nullcontext() if law is None else self.last_expansion

    def memory_change(self, values: Values, reference: Values) -> float:
        """Return the log of the factor on the operator that a change of the memory is worth."""
        return log_ratio(self.built(values).memory, self.built(reference).memory, self.data.times)

    def factor_law(self) -> FactorLaw | None:
        """Move each parameter, and then all, and see whether only the order and a factor change."""
        axes = self.axes
        moves = np.clip(np.where(axes.upper > -axes.lower, axes.upper, axes.lower), -_PROBE, _PROBE)
        powers = {}
        with suppress(*REFUSALS), collected_warnings():
            first = self.problem(self.guesses)
            for name, move in zip(axes.each, np.diag(moves), strict=True):
                values = axes.values(move)
                factor = _factor_between(first, self.problem(values))
                ratio = values[name] / self.guesses[name] if self.guesses[name] else -1.0
                if factor is None:
                    return None
                powers[name] = round(np.log(factor) / np.log(ratio)) if ratio > 0 else 0
            law = FactorLaw(powers)
            # A parameter may do nothing near its guess, and much further away.
            places = [moves / 2, *(axes.trial(np.full(len(axes), share)) for share in _FAR)]
            if all(self._obeys(law, first, axes.values(u)) for u in places):
                return law
        return None

    def _obeys(self, law: FactorLaw, first: Problem, values: Values) -> bool:
        """Values that the model refuses say nothing against a law."""
        try:
            problem = self.problem(values)
        except REFUSALS:
            return True
        factor = _factor_between(first, problem)
        return factor is not None and abs(law.factor(values, self.guesses) / factor - 1) < _SAME


def _some_of(count: int) -> Indices:
    return np.unique(np.linspace(0, count - 1, _SAMPLE_TIMES).astype(int))


def _factor_between(first: Problem, second: Problem) -> float | None:
    """Return the factor on the operator, if two problems differ in it and the order alone."""
    if not (first.has_modes and second.has_modes):
        return None
    scaling = Scaling.between(first.model.space, second.model.space)
    if scaling is None or scaling.shift or abs(scaling.mass - 1) > _SAME:
        return None
    # A basis of many times serves other orders of one term, but no other change of the memory.
    is_compressed = len(first.data.times) > FEW_TIMES
    if is_compressed and not differ_in_order_alone(first.model.memory, second.model.memory):
        return None
    if first.inputs.keys() != second.inputs.keys():
        return None
    if (
        abs(first.observation.matrix - second.observation.matrix).sum()
        > _SAME * abs(first.observation.matrix).sum()
    ):
        return None
    times = first.data.times
    times = times[_some_of(len(times))]
    own, other = (each.responses(times, first.model.memory) for each in (first, second))
    eigenvalues = (own.scale or first.system.cell_eigenvalue) * _SAMPLE_SCALES
    pairs = [
        (first.values, second.values),
        (first.model.space.dof_points, second.model.space.dof_points),
        *zip(own(eigenvalues).T, other(eigenvalues).T, strict=True),
        *zip(first.inputs.values(), second.inputs.values(), strict=True),
        *zip(_of_histories(first), _of_histories(second), strict=True),
    ]
    return scaling.stiffness if all(_is_same(*pair) for pair in pairs) else None


def _of_histories(problem: Problem) -> list[Floats]:
    """Return the fields that the unknown histories multiply."""
    return [field for each in problem.sought for field in (each.drive.field, each.drive.direct)]


def _is_same(first: Floats, second: Floats) -> bool:
    allowed = _SAME * np.nanmax(np.abs(first))
    return bool(np.allclose(first, second, rtol=0, atol=allowed, equal_nan=True))
