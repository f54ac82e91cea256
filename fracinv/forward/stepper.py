"""The forward problem, solved by steps in time."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from fracinv.arrays import Floats, as_count, chunks
from fracinv.discretization.base import Discretization, system_of
from fracinv.discretization.contract import require_space
from fracinv.discretization.fields import Field
from fracinv.errors import warn
from fracinv.forward.drives import Drive, Drives
from fracinv.forward.forcing import separated
from fracinv.forward.inputs import Forcing, checked_times, field_values
from fracinv.forward.memory import Memory, as_memory
from fracinv.forward.piecewise import Piecewise
from fracinv.forward.profiles import Profile, checked_profile, fitted_profile
from fracinv.forward.steps import in_steps
from fracinv.immutable import Immutable
from fracinv.linalg.factorization import Solver
from fracinv.machine import require_memory
from fracinv.progress import report

# The quadrature needs this many steps to follow a sudden change, such as the start.
_FEWEST_STEPS = 4
# Times that are whole steps but for this rounding count as such.
_ROUNDING = 1e-9
# So many steps share one matrix product with the distant past.
_BLOCK = 32
# Cubics interpolate between the steps, well within the error of the scheme.
_STENCIL = 4


class TimeStepper(Immutable):
    """The problem of `ForwardModel`, by BDF2 convolution quadrature.

    It uses no eigenpair and no Mittag-Leffler function, so it makes independent data. It is
    unconditionally stable, and of second order at fixed times also for nonsmooth data: the
    right-hand side enters as the BDF2 difference of its integral, which corrects the first step.
    A profile or a forcing is resolved first, so that pulses within a step keep their integrals.

    Parameters
    ----------
    space : Discretization
        The space.
    alpha : float or Memory
        The order, with ``0 < alpha <= 2``, or any other operator in time.
    steps : int
        The number of equal steps up to the latest time. Other times are interpolated by cubics.
        Memory grows with `steps`, and time with its square.
    source_profile : callable or Series, optional
        As in `ForwardModel`.
    """

    _read_only = ("space", "memory", "alpha", "steps", "source_profile")

    def __init__(
        self,
        space: Discretization,
        alpha: float | Memory,
        steps: int,
        *,
        source_profile: Profile | None = None,
    ) -> None:
        self.memory = as_memory(alpha)
        self.alpha = self.memory.leading_order
        self.steps = as_count(steps, "steps")
        self.source_profile = checked_profile(source_profile)
        require_space(space)
        self.space = space
        require_memory(
            8.0 * self.steps * len(system_of(space).free), "The history", "take fewer steps"
        )
        self._pencil = system_of(space).pencil
        self._drives = Drives.of(space)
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
        moments = np.atleast_1d(given)
        space = self.space
        start = field_values(space, self.memory, "initial", initial)
        heat = field_values(space, self.memory, "source", source)
        speed = field_values(space, self.memory, "velocity", velocity)
        start = start + system_of(space).boundary.values
        solution = start + np.outer(moments, speed)
        if step := moments.max() / self.steps:
            # The steps find u - a - t b, which starts from rest.
            terms = [
                self._from_start(start, speed, step),
                self._from_source(heat, moments),
            ]
            if forcing is not None:
                fields, history = separated(space, forcing, moments, allow_rough=True)
                terms.append(self._from_history(fields, history, moments, "forcing"))
            for drive in self._drives.each:
                history = _history_of(drive, moments)
                terms.append(self._from_drive(drive, history, moments))
                if not drive.is_flux:
                    solution += history.before(moments) * (drive.direct - drive.field)
            factors = np.hstack([factor for factor, _ in terms])
            loads = np.vstack([load for _, load in terms])
            states = self._march(factors, loads, step)
            solution += self._pencil.extend(_interpolated(states, moments / step))
            self._doubt_early(moments, step)
        return solution if given.ndim else solution[0]

    def _constant(self) -> Floats:
        """Return the BDF2 differences of t, which stand for the factor 1 from t = 0 on."""
        return np.append(1.5, np.ones(self.steps - 1))

    def _from_start(self, start: Floats, speed: Floats, step: float) -> tuple[Floats, Floats]:
        """Return ``(step, term)`` factors and ``(term, free)`` loads of ``g - K (a + t b)``.

        The orders up to 1 do not vanish on t b, so their derivative of it is subtracted too.
        """
        pencil = self._pencil
        boundary = system_of(self.space).boundary
        steady = boundary.ambient_load + boundary.flux_load - self.space.stiffness @ start
        drift = pencil.stiffness @ pencil.restrict(speed)
        # The mean of t over a step is its centre, and it is zero before the start.
        centres = step * (np.arange(self.steps) + 0.5)
        linear = centres + np.diff(centres, prepend=0) / 2
        factors = [self._constant(), linear]
        loads = [pencil.restrict(steady), -drift]
        if speed.any() and (weights := self.memory.friction_weights(step, self.steps)).any():
            factors.append(np.convolve(weights, linear)[: self.steps])
            loads.append(-(pencil.mass @ pencil.restrict(speed)))
        return np.column_stack(factors), np.array(loads)

    def _from_source(self, heat: Floats, times: Floats) -> tuple[Floats, Floats]:
        """Return the factors and the load of the source."""
        if self.source_profile is None or not heat.any():
            load = self._pencil.mass @ self._pencil.restrict(heat)
            return self._constant()[:, None], load[None]
        history = fitted_profile(self.source_profile, times, allow_rough=True)
        return self._from_history(heat[None], history, times, "source_profile")

    def _from_drive(self, drive: Drive, history: Piecewise, times: Floats) -> tuple[Floats, Floats]:
        """Return the factors and the load of a condition with a profile.

        For a value, the steps find ``u + d q`` on the free degrees of freedom, in the terms of
        `drives`. Its load ``K (w + d) q`` holds no derivative of q.
        """
        matrix = self._pencil.mass if drive.is_flux else self._pencil.stiffness
        load = matrix @ self._pencil.restrict(drive.field)
        return self._factors(history, times, drive.name), load[None]

    def _from_history(
        self, fields: Floats, history: Piecewise, times: Floats, name: str
    ) -> tuple[Floats, Floats]:
        """Return the factors and the loads of ``(term, n_dofs)`` fields that follow a history."""
        loads = (self._pencil.mass @ self._pencil.restrict(fields).T).T
        return self._factors(history, times, name), loads

    def _factors(self, history: Piecewise, times: Floats, name: str) -> Floats:
        """Return a history's ``(step, function)`` factors, and doubt those that are too rough."""
        steps = in_steps(history, self.steps)
        places = times / times.max() * self.steps
        # These are the steps that lead up to each time, and those that its interpolation reads.
        first = np.floor(places + _ROUNDING).astype(int) - _FEWEST_STEPS
        between = places - first - _FEWEST_STEPS > _ROUNDING
        last = np.minimum(first + _FEWEST_STEPS + between * (_STENCIL // 2), self.steps)
        rough_so_far = np.append(0, np.cumsum(steps.rough))
        # Times within the first steps have a warning of their own.
        doubtful = (first >= 0) & (rough_so_far[last] > rough_so_far[first.clip(0)])
        if doubtful.any():
            warn(
                [
                    f"{name} changes faster than the steps can follow near t = "
                    f"{times[doubtful].min():g}, where the solution is not resolved; take more "
                    "steps, or use ForwardModel."
                ]
            )
        return steps.loads

    def _doubt_early(self, times: Floats, step: float) -> None:
        earliest = times[times > 0].min()
        if earliest < _FEWEST_STEPS * step * (1 - _ROUNDING):
            warn(
                [
                    f"t = {earliest:g} lies within the first {_FEWEST_STEPS} steps, where the "
                    "solution is not resolved; take more steps, or solve for that time alone."
                ]
            )

    def _march(self, factors: Floats, loads: Floats, step: float) -> Floats:
        """Solve ``M Σₖ wₙ₋ₖ uₖ + K uₙ = factors[n - 1] @ loads`` for the ``(n, free)`` states."""
        pencil = self._pencil
        weights = self.memory.quadrature_weights(step, self.steps + 1)
        if self._factored is None or self._factored[0] != weights[0]:
            self._factored = weights[0], pencil.solver(weights[0])
        solve = self._factored[1]
        history = np.zeros((self.steps + 1, pencil.size))
        # The distant past enters a whole block of steps through one matrix product.
        for block in chunks(self.steps, _BLOCK):
            numbers = np.arange(block.start, block.stop) + 1
            first = block.start + 1
            distant = weights[numbers[:, None] - np.arange(first)] @ history[:first]
            for n, memory in zip(numbers, distant, strict=True):
                memory += weights[n - np.arange(first, n)] @ history[first:n]
                right = factors[n - 1] @ loads - pencil.mass @ memory
                history[n] = solve(right[None])[0]
            report("stepping in time", block.stop, self.steps)
        return history


def _history_of(drive: Drive, times: Floats) -> Piecewise:
    """Return the part of a drive's profile that the static conditions do not hold."""
    assert drive.profile is not None
    return fitted_profile(drive.profile, times, drive.name, allow_rough=True).less(drive.static)


def _interpolated(history: Floats, places: Floats) -> Floats:
    """Interpolate rows at fractional indices, through the four nearest."""
    count = min(_STENCIL, len(history))
    first = (places.astype(int) - 1).clip(0, len(history) - count)
    powers = np.vander(places - first, count) @ np.linalg.inv(np.vander(np.arange(count)))
    powers[places == 0] = np.eye(count)[0]
    return np.einsum("tk,tkn->tn", powers, history[first[:, None] + np.arange(count)])
