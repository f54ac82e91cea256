"""The fully discrete model. While the operator is constant, a scheme is a function of λ too."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from fracinv.arrays import Floats, chunks, finite_or_zero
from fracinv.discretization.base import Discretization, physics_of
from fracinv.discretization.instants import at_instant
from fracinv.errors import FracinvError
from fracinv.forward.equation import has_modes
from fracinv.forward.history import History, friction
from fracinv.forward.memory import Memory, label_of
from fracinv.forward.model import ForwardModel
from fracinv.forward.newton import Nonlinear
from fracinv.forward.piecewise import Piecewise
from fracinv.forward.schemes import SCHEMES, Scheme, grid_of
from fracinv.forward.steady import solution_times
from fracinv.forward.stepper import TimeStepper
from fracinv.forward.tangents import tangents
from fracinv.series import Profile

Model: TypeAlias = ForwardModel | TimeStepper

# So many responses are marched at once.
_AT_ONCE = 2048


@dataclass(frozen=True, eq=False, repr=False)
class Stepped(Memory):
    """A memory whose responses are those of a scheme on a grid. An open grid goes on at need."""

    memory: Memory
    scheme: str
    grid: Floats
    is_open: bool

    def __repr__(self) -> str:
        steps = f"{len(self.grid) - 1} steps of {self.scheme} to t = {self.grid[-1]:g}"
        return f"{label_of(self.memory)} in {steps}"

    def steps_to(self, times: Floats) -> Scheme:
        return SCHEMES[self.scheme](self.grid, times, is_open=self.is_open)

    def history_times(self, times: Floats) -> Floats:
        return self.steps_to(times).span

    def initial_and_source(self, eigenvalues: Floats, times: Floats) -> tuple[Floats, Floats]:
        scheme = self.steps_to(times)
        source = self._responses(scheme, scheme.constant_and_linear()[:1].T, eigenvalues)[:, :, 0]
        return 1 - eigenvalues[:, None] * source, source

    def velocity(self, eigenvalues: Floats, times: Floats) -> Floats:
        scheme = self.steps_to(times)
        factors = np.c_[scheme.constant_and_linear()[1], friction(self.memory, scheme)]
        linear, braked = self._responses(scheme, factors, eigenvalues).transpose(2, 0, 1)
        return np.asarray(times - eigenvalues[:, None] * linear - braked)

    def convolution(self, history: Piecewise, times: Floats) -> Callable[[Floats], Floats]:
        scheme = self.steps_to(times)
        factors = scheme.factors(history) if times.any() else np.zeros((1, history.count))
        return partial(self._responses, scheme, factors)

    def _responses(self, scheme: Scheme, factors: Floats, eigenvalues: Floats) -> Floats:
        """Solve ``∂w + λ w = f`` for ``(step, function)`` f; return ``(mode, time, function)``."""
        count = factors.shape[1]
        values = np.zeros((len(scheme.times), len(eigenvalues), count))

        def step(modes: Floats, number: int, shifts: list[float], pasts: list[Floats]) -> Floats:
            return ((factors[number] - pasts[0].reshape(-1, count)) / (shifts[0] + modes)).ravel()

        if scheme.times.any():
            history = History(self.memory, scheme)
            for part in chunks(len(eigenvalues), max(_AT_ONCE // count, 1)):
                modes = eigenvalues[part, None]
                solution = history.solution(partial(step, modes), modes.size * count)
                values[:, part] = solution.reshape(-1, len(modes), count)
        return values.transpose(1, 0, 2)

    def with_leading_order(self, order: float) -> Memory | None:
        other = self.memory.with_leading_order(order)
        if other is None or order > SCHEMES[self.scheme].highest_order:
            return None
        return replace(self, memory=other)

    def telling_values(self) -> Floats:
        settings = [list(SCHEMES).index(self.scheme), self.is_open]
        return np.concatenate([self.memory.telling_values().ravel(), self.grid, settings])

    @property
    def leading_order(self) -> float:
        return self.memory.leading_order

    def require_velocity(self) -> None:
        self.memory.require_velocity()

    # The scales of time and of λ are those of the equation that the steps approach.

    @cached_property
    def _typical(self) -> Memory:
        return self.memory.typical_on(self.grid)

    def symbol(self, s: Any) -> Any:
        return self._typical.symbol(s)

    def oscillation_edge(self, time: float, decay_exponent: float) -> float:
        return self._typical.oscillation_edge(time, decay_exponent)

    def high_mode_sign(self, time: float) -> float:
        return self._typical.high_mode_sign(time)


def require_model(model: object) -> None:
    is_built_in = isinstance(model, TimeStepper) and type(model).solve is TimeStepper.solve
    if not (is_built_in or isinstance(model, ForwardModel)):
        raise FracinvError(
            "Expected a ForwardModel(space, alpha), or a TimeStepper with its own built-in solve, "
            f"not {model!r:.60}."
        )


def require_linear(model: object) -> None:
    """Refuse what a method in modes cannot take as its model."""
    require_model(model)
    if getattr(model, "nonlinear", None) is not None:
        raise FracinvError(
            "This method is linear, but the TimeStepper has a nonlinear term; use BayesianSolver, "
            "or linearise it into reaction= and ambient=."
        )
    if isinstance(model, TimeStepper) and (varying := physics_of(model.space).varying):
        raise FracinvError(
            f"This method needs an operator that is constant in time, but the {varying[0]} of the "
            "TimeStepper's space depends on t; use BayesianSolver, or give a function of x alone."
        )


class Marching(ForwardModel):
    """A `TimeStepper` on a fixed grid, for an equation without modes.

    Its `space` is that of t = 0, and `whole_space` the one whose coefficients may vary.
    """

    memory: Stepped
    whole_space: Discretization
    nonlinear: Nonlinear | None

    def __init__(
        self,
        space: Discretization,
        memory: Stepped,
        nonlinear: Nonlinear | None,
        source_profile: Profile | None,
    ) -> None:
        super().__init__(at_instant(space, 0.0), memory, source_profile=source_profile)
        vars(self).update(has_modes=False, whole_space=space, nonlinear=nonlinear)

    def _stepper(self, times: Floats) -> TimeStepper:
        memory = self.memory
        options: dict[str, Any] = {"scheme": memory.scheme, "nonlinear": self.nonlinear}
        grid = memory.steps_to(finite_or_zero(times)).grid
        return TimeStepper(
            self.whole_space, memory.memory, grid, source_profile=self.source_profile, **options
        )

    def solve(self, times: ArrayLike, *fields: Any, **named: Any) -> Floats:
        return self._stepper(np.atleast_1d(solution_times(times))).solve(times, *fields, **named)

    def tangents(self, times: Floats, about: Mapping[str, Any], name: str, moves: Floats) -> Floats:
        """Return the ``(time, n_dofs, k)`` slopes along moves of the initial value or the rates."""
        return tangents(self._stepper(times), self.memory.steps_to(times), about, name, moves)


def whole_space(model: ForwardModel) -> Discretization:
    return model.whole_space if isinstance(model, Marching) else model.space


def remade(model: ForwardModel, space: Discretization, profile: Profile | None) -> ForwardModel:
    """Return a model of the same kind and memory, with another space and source profile."""
    if isinstance(model, Marching):
        return Marching(space, model.memory, model.nonlinear, profile)
    return ForwardModel(space, model.memory, source_profile=profile)


def model_for(model: Model, times: Floats) -> ForwardModel:
    """Return a `ForwardModel`. A count of steps divides the span of the data's finite times."""
    require_model(model)
    if isinstance(model, ForwardModel):
        return model
    finite = times[np.isfinite(times)]
    is_count = isinstance(model.steps, int)
    if is_count and not finite.any():
        raise FracinvError(
            "A count of steps divides the time up to the latest reading, but none lies between 0 "
            "and inf; give the TimeStepper a grid, or use ForwardModel."
        )
    memory = Stepped(
        model.memory, model.scheme, grid_of(model.steps, finite.max(initial=0)), is_count
    )
    memory.steps_to(np.append(finite, 0)).doubt_early()
    is_plain = model.nonlinear is None and not physics_of(model.space).varying
    if is_plain and has_modes(model.space, model.memory):
        return ForwardModel(model.space, memory, source_profile=model.source_profile)
    return Marching(model.space, memory, model.nonlinear, model.source_profile)
