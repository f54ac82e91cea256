"""The forward problem, solved by steps in time."""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from fracinv.arrays import Floats, as_count, chunks
from fracinv.discretization.base import Discretization, system_of
from fracinv.discretization.contract import require_space
from fracinv.discretization.fields import Field
from fracinv.errors import warn
from fracinv.forward.inputs import Forcing, checked_times, field_values, forcing_values
from fracinv.forward.memory import as_memory
from fracinv.forward.responses import Profile, checked_profile, profile_values
from fracinv.immutable import Immutable
from fracinv.linalg.factorization import Solver
from fracinv.machine import require_memory
from fracinv.progress import report

_FEWEST_STEPS = 4


def _step_mean(function: Callable[[float], Floats], number: int, step: float) -> Floats:
    """Average over one step. The first is sampled densely near zero, for singular powers of t."""
    nodes, weights = np.polynomial.legendre.leggauss(2 if number > 2 else 8)
    nodes = (nodes + 1) / 2
    weights = weights / 2
    if number == 0:
        nodes, weights = nodes**4, 4 * nodes**3 * weights
    values = [function((number + node) * step) for node in nodes]
    return np.tensordot(weights, values, 1)


class TimeStepper(Immutable):
    """The problem of `ForwardModel`, by BDF2 convolution quadrature.

    It uses no eigenpair and no Mittag-Leffler function, so it makes independent data. It is
    unconditionally stable, and of second order at fixed times also for nonsmooth data: the
    right-hand side enters as the BDF2 difference of its integral, which corrects the first step.

    Parameters
    ----------
    space : Discretization
        The space.
    alpha : float
        The order, with ``0 < alpha <= 2``.
    steps : int
        The number of equal steps up to the latest time. Other times are interpolated by cubics.
        Memory grows with `steps`, and time with its square.
    source_profile : callable, optional
        As in `ForwardModel`.
    """

    _read_only = ("space", "memory", "alpha", "steps", "source_profile")

    def __init__(
        self,
        space: Discretization,
        alpha: float,
        steps: int,
        *,
        source_profile: Profile | None = None,
    ) -> None:
        self.memory = as_memory(alpha)
        self.alpha = self.memory.order
        self.steps = as_count(steps, "steps")
        self.source_profile = checked_profile(source_profile)
        require_space(space)
        self.space = space
        require_memory(
            8.0 * self.steps * len(system_of(space).free), "The history", "take fewer steps"
        )
        self._pencil = system_of(space).pencil
        self._factored: tuple[float, Solver] | None = None

    def solve(
        self,
        times: ArrayLike,
        initial: Field = 0,
        source: Field = 0,
        velocity: Field = 0,
        forcing: Forcing | None = None,
    ) -> Floats:
        """Return the solution at the given times, as `ForwardModel.solve` does."""
        given = checked_times(times)
        space = self.space
        pencil = self._pencil
        moments = np.atleast_1d(given)
        fields = {"initial": initial, "source": source, "velocity": velocity}
        start, heat, speed = (field_values(space, self.memory, *item) for item in fields.items())
        boundary = system_of(space).boundary
        values = boundary.values
        solution = start + values + np.outer(moments, speed)
        if step := moments.max() / self.steps:
            # The steps find u - a - t b, which starts from rest.
            steady = pencil.restrict(
                boundary.ambient_load + boundary.flux_load - space.stiffness @ (start + values)
            )
            drift = pencil.stiffness @ pencil.restrict(speed)
            heating = pencil.mass @ pencil.restrict(heat)

            def load(time: float) -> Floats:
                profile = self.source_profile
                factor = 1.0 if profile is None else profile_values(profile, np.array(time))
                total = steady - time * drift + factor * heating
                if forcing is not None:
                    total += pencil.mass @ pencil.restrict(forcing_values(space, forcing, time))
                return np.asarray(total)

            solution += pencil.extend(_interpolated(self._march(load, step), moments / step))
            self._doubt_early(moments, step)
        return solution if given.ndim else solution[0]

    def _doubt_early(self, times: Floats, step: float) -> None:
        earliest = times[times > 0].min()
        if earliest < _FEWEST_STEPS * step * (1 - 1e-9):
            warn(
                [
                    f"t = {earliest:g} lies within the first {_FEWEST_STEPS} steps, where the "
                    "solution is not resolved; take more steps, or solve for that time alone."
                ]
            )

    def _march(self, load: Callable[[float], Floats], step: float) -> Floats:
        pencil = self._pencil
        weights = self.memory.quadrature_weights(step, self.steps + 1)
        if self._factored is None or self._factored[0] != step:
            self._factored = step, pencil.solver(weights[0])
        solve = self._factored[1]
        history = np.zeros((self.steps + 1, pencil.size))
        earlier_mean: Floats = np.zeros(pencil.size)
        # The distant past enters a whole block of steps through one matrix product.
        for block in chunks(self.steps, 32):
            numbers = np.arange(block.start, block.stop) + 1
            first = block.start + 1
            distant = weights[numbers[:, None] - np.arange(first)] @ history[:first]
            for n, memory in zip(numbers, distant, strict=True):
                memory += weights[n - np.arange(first, n)] @ history[first:n]
                mean = _step_mean(load, n - 1, step)
                right = 1.5 * mean - 0.5 * earlier_mean - pencil.mass @ memory
                history[n] = solve(right[None])[0]
                earlier_mean = mean
            report("stepping in time", block.stop, self.steps)
        return history


def _interpolated(history: Floats, places: Floats) -> Floats:
    """Interpolate rows at fractional indices, through the four nearest."""
    count = min(4, len(history))
    first = (places.astype(int) - 1).clip(0, len(history) - count)
    powers = np.vander(places - first, count) @ np.linalg.inv(np.vander(np.arange(count)))
    powers[places == 0] = np.eye(count)[0]
    return np.einsum("tk,tkn->tn", powers, history[first[:, None] + np.arange(count)])
