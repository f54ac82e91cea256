"""The inverse problems that the user's functions make of any values of the parameters."""

import copy
import inspect
from bisect import bisect
from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager, nullcontext, suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fracinv.arrays import Floats, Indices
from fracinv.discretization.fields import Field
from fracinv.errors import FracinvError, collected_warnings, listing
from fracinv.forward.memory import differ_in_order_alone, log_ratio
from fracinv.forward.model import ForwardModel, has_basis, with_basis
from fracinv.inverse.calibration.parameter import Axes, Axis, Parameter
from fracinv.inverse.problem import InverseProblem
from fracinv.inverse.time_basis import FEW_TIMES
from fracinv.inverse.unknowns import FIELDS, checked_unknowns, still_unknown
from fracinv.measurements.data import Measurements
from fracinv.spectral.krylov.basis import is_made_alike
from fracinv.spectral.rescaled import LastExpansion, RescaledBasis, Scaling

Values = Mapping[str, float]
Known = Mapping[str, Field] | Callable[..., Mapping[str, Field]]

# What a model or a user's function raises for values that it cannot take.
REFUSALS = (ValueError, ArithmeticError)
# The move, in a parameter's coordinate, that shows what it does.
_PROBE = 0.3
# The law that follows is checked at these shares of the windows too.
_FAR = (0.05, 0.3, 0.7, 0.95)
# Two problems are the same if they agree to this share, which the steady state's solve keeps.
_SAME = 1e-9
# The responses of two problems are compared at these multiples of their scale, and so many times.
_SAMPLE_SCALES = np.array([0.01, 1.0])
_SAMPLE_TIMES = 8
# A step is noticed if it changes the readings by this share, and is one of these powers of ten.
_NOTICED = 0.3
_POWERS = np.arange(-32, 32, 0.5).tolist()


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


class Family:
    """Builds the problem of any values. A model borrows the first one's basis wherever it can."""

    def __init__(
        self,
        build: Callable[..., ForwardModel],
        data: Measurements,
        parameters: Mapping[str, Parameter],
        unknowns: Any,
        known: Known,
    ) -> None:
        self._build = build
        self._known = known
        self.data = data
        self.last_expansion = LastExpansion()
        self._of_build = _taken_by(build, parameters, "build")
        self._of_known = _taken_by(known, parameters, "known") if callable(known) else []
        if unused := [n for n in parameters if n not in (*self._of_build, *self._of_known)]:
            takes = listing(inspect.signature(build).parameters)
            raise FracinvError(
                f"build does not take {listing(unused)}; its arguments are {takes}. Rename the "
                "parameter, or add it to build or to a function for known."
            )
        self.guesses = {name: parameter.guess for name, parameter in parameters.items()}
        self._first = self.built(self.guesses)
        self.unknowns = self._still_unknown(unknowns, self.known(self.guesses))
        self.axes = Axes({name: self._axis(name, each) for name, each in parameters.items()})

    def _still_unknown(self, unknowns: Any, known: Any) -> tuple[str, ...]:
        has_any = unknowns is not None and len(unknowns)
        names = checked_unknowns(unknowns, self._first.memory) if has_any else ()
        return still_unknown(names, known, may_be_none=True)

    def _axis(self, name: str, parameter: Parameter) -> Axis:
        """A parameter is the order if the model's order follows it."""
        if self._first.alpha == parameter.guess:
            for other in parameter.guess * np.array([0.99, 1.01]):
                low, high = parameter.bounds or (0, np.inf)
                with suppress(*REFUSALS), collected_warnings():
                    if (
                        low <= other <= high
                        and self.built(self.guesses | {name: other}).alpha == other
                    ):
                        return Axis.of_order(parameter)
        if self._tells_no_scale(name, parameter):
            return self._axis_from_the_model(name, parameter)
        return Axis.of(parameter)

    def _tells_no_scale(self, name: str, parameter: Parameter) -> bool:
        """Such is a guess of zero, and one that the model refuses to move by a hundredth."""
        if parameter.std is not None or np.isfinite(parameter.bounds or np.inf).all():
            return False
        for factor in (1.01, 0.99) if parameter.guess else ():
            with suppress(*REFUSALS), collected_warnings():
                self.problem(self.guesses | {name: factor * parameter.guess})
                return False
        return True

    def _echo(self, name: str, value: float) -> tuple[Floats, Floats] | None:
        """Return the readings of what is known, and those of unknown fields of 1 beside it."""
        values = self.guesses | {name: value}
        with suppress(*REFUSALS), collected_warnings(), np.errstate(all="ignore"):
            model = self.model(values)
            observation = self.data.observation(model.space)
            times = self.data.times[_some_of(len(self.data.times))]
            known: dict[str, Any] = dict(self.known(values))
            plain = observation(model.solve(times, **known))
            ones: dict[str, Any] = {name: 1 for name in self.unknowns if name in FIELDS}
            if not ones:
                return plain, np.zeros(1)
            return plain, observation(model.solve(times, **known | ones)) - plain
        return None

    def _axis_from_the_model(self, name: str, parameter: Parameter) -> Axis:
        """Find by bisection the power of ten whose step changes the readings noticeably."""
        first = self._echo(name, parameter.guess)
        if first is None:
            return Axis.of(parameter)
        low, high = parameter.bounds or (-np.inf, np.inf)
        sign = 1 if high > parameter.guess else -1
        values = self.data.values
        sizes = np.nanmax(np.abs(values - np.nanmedian(values))), np.abs(first[1]).max()

        def is_noticed(power: float) -> bool:
            echo = self._echo(name, parameter.guess + sign * 10.0**power)
            if echo is None:
                return True
            changes = (np.abs(new - old).max() for new, old in zip(echo, first, strict=True))
            return any(not c <= _NOTICED * size for c, size in zip(changes, sizes, strict=True))

        place = bisect(_POWERS, False, key=is_noticed)
        unit = 10.0 ** _POWERS[place - 1] if 0 < place < len(_POWERS) else 1.0
        if unit < _SAME * abs(parameter.guess):  # The model refuses every other value.
            return Axis.of(parameter)
        if not parameter.guess and low < 0 and self._echo(name, -unit / 1000) is None:
            parameter = replace(parameter, bounds=(0, high))
        return Axis.in_steps(parameter, unit)

    def built(self, values: Values) -> ForwardModel:
        """Return the user's model, which has assembled nothing yet."""
        model = self._build(**{name: values[name] for name in self._of_build})
        if not isinstance(model, ForwardModel):
            raise FracinvError(f"build must return a ForwardModel, not {model!r:.60}.")
        return model

    def known(self, values: Values) -> Mapping[str, Field]:
        if not callable(self._known):
            return self._known
        return self._known(**{name: values[name] for name in self._of_known})

    def model(self, values: Values) -> ForwardModel:
        model = self.built(values)
        may_borrow = not has_basis(model) or is_made_alike(model.basis, self._first.basis)
        scaling = Scaling.between(self._first.space, model.space) if may_borrow else None
        if scaling is None:
            return model
        basis = RescaledBasis(model.space, self._first.basis, scaling, self.last_expansion)
        return with_basis(model, basis)

    def problem(self, values: Values) -> InverseProblem:
        problem = InverseProblem(self.model(values), self.data, self.unknowns, self.known(values))
        return problem if self.unknowns else problem.without_stand_ins()

    def with_data(self, data: Measurements) -> "Family":
        """Return the same models for other values, such as those without their outliers."""
        other = copy.copy(self)
        other.data = data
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

    def _obeys(self, law: FactorLaw, first: InverseProblem, values: Values) -> bool:
        """Values that the model refuses say nothing against a law."""
        try:
            problem = self.problem(values)
        except REFUSALS:
            return True
        factor = _factor_between(first, problem)
        return factor is not None and abs(law.factor(values, self.guesses) / factor - 1) < _SAME


def _some_of(count: int) -> Indices:
    return np.unique(np.linspace(0, count - 1, _SAMPLE_TIMES).astype(int))


def _factor_between(first: InverseProblem, second: InverseProblem) -> float | None:
    """Return the factor on the operator, if two problems differ in it and the order alone."""
    scaling = Scaling.between(first.model.space, second.model.space)
    if scaling is None or scaling.shift or abs(scaling.mass - 1) > _SAME:
        return None
    # A basis of many times serves other orders of one term, but no other change of the memory.
    is_compressed = len(first.data.times) > FEW_TIMES
    if is_compressed and not differ_in_order_alone(first.model.memory, second.model.memory):
        return None
    if first.inputs.keys() != second.inputs.keys():
        return None
    times = first.data.times
    times = times[_some_of(len(times))]
    own, other = (each.responses(times, first.model.memory) for each in (first, second))
    eigenvalues = own.scale * _SAMPLE_SCALES
    pairs = [
        (first.values, second.values),
        (first.model.space.dof_points, second.model.space.dof_points),
        *zip(own(eigenvalues).T, other(eigenvalues).T, strict=True),
        *zip(first.inputs.values(), second.inputs.values(), strict=True),
        *zip(_of_histories(first), _of_histories(second), strict=True),
    ]
    return scaling.stiffness if all(_is_same(*pair) for pair in pairs) else None


def _of_histories(problem: InverseProblem) -> list[Floats]:
    """Return the fields that the unknown histories multiply."""
    return [field for each in problem.sought for field in (each.drive.field, each.drive.direct)]


def _is_same(first: Floats, second: Floats) -> bool:
    allowed = _SAME * np.nanmax(np.abs(first))
    return bool(np.allclose(first, second, rtol=0, atol=allowed, equal_nan=True))
