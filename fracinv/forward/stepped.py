"""The fully discrete model. While the operator is constant, a scheme is a function of λ too."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, TypeAlias

import numpy as np

from fracinv.arrays import Floats, chunks
from fracinv.discretization.base import physics_of
from fracinv.errors import FracinvError
from fracinv.forward.equation import has_modes
from fracinv.forward.history import History, friction
from fracinv.forward.memory import Memory, label_of
from fracinv.forward.model import ForwardModel
from fracinv.forward.piecewise import Piecewise
from fracinv.forward.schemes import SCHEMES, Scheme, grid_of
from fracinv.forward.stepper import TimeStepper
from fracinv.spectral.protocol import without_modes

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


def require_linear(model: object) -> None:
    """Refuse what the inverse methods cannot take as their model."""
    if isinstance(model, ForwardModel):
        return
    if not isinstance(model, TimeStepper) or type(model).solve is not TimeStepper.solve:
        raise FracinvError(
            "Expected a ForwardModel(space, alpha), or a TimeStepper with its own built-in solve, "
            f"not {model!r:.60}."
        )
    if model.nonlinear is not None:
        raise FracinvError(
            "This method is linear, but the TimeStepper has a nonlinear term; leave nonlinear= "
            "out, or linearise it into reaction= and ambient=."
        )
    if not physics_of(model.space).varying and not has_modes(model.space, model.memory):
        raise without_modes("A TimeStepper as the model of an inverse solver")
    if varying := physics_of(model.space).varying:
        raise FracinvError(
            f"This method needs an operator that is constant in time, but the {varying[0]} of the "
            "TimeStepper's space depends on t; give it as a function of x alone."
        )


def model_for(model: Model, times: Floats) -> ForwardModel:
    """Return a model in modes. A count of steps divides the span of the data's finite times."""
    require_linear(model)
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
    return ForwardModel(model.space, memory, source_profile=model.source_profile)
