"""The forward problem, solved by steps in time."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from fracinv.arrays import Floats
from fracinv.discretization.base import Discretization, physics_of, system_of
from fracinv.discretization.conditions import profile_name
from fracinv.discretization.contract import check_type, require_space
from fracinv.discretization.delta import Delta
from fracinv.discretization.fields import Field
from fracinv.discretization.instants import at_instant, plain_mass
from fracinv.errors import FracinvError, collected_warnings, warn
from fracinv.forward.drives import Drives
from fracinv.forward.equation import Equation, with_first_levels
from fracinv.forward.forcing import separated_forcing
from fracinv.forward.history import History, friction
from fracinv.forward.inputs import Forcing, field_values, without_wells
from fracinv.forward.newton import Nonlinear, Reaction
from fracinv.forward.profiles import fitted_profile
from fracinv.forward.pulses import require_seen_pulses
from fracinv.forward.regional import Alpha, memory_on
from fracinv.forward.schemes import BDF2, SCHEMES, Scheme, checked_scheme, checked_steps, grid_of
from fracinv.forward.steady import at_any_times, final_state
from fracinv.immutable import Immutable
from fracinv.progress import report
from fracinv.series import Profile, checked_profile


class TimeStepper(Immutable):
    """Solves ``ρ ∂ₜᵅu + A u = f + N(u)`` by implicit steps. Coefficients may depend on time.

    It uses no eigenpair and no Mittag-Leffler function, so it makes independent data. Its time
    grows like the number of steps, and its memory hardly at all. As the model of an inverse solver
    it gives the fully discrete method, if it is linear and its coefficients are constant in time.

    Parameters
    ----------
    space : Discretization
        The space.
    alpha : float, Memory, VariableOrder or mapping
        The order, with ``0 < alpha <= 2``, or any other operator in time, or one for each region.
    steps : int or array_like
        The number of equal steps up to the latest time that is asked for, or the increasing times
        of a grid from 0. Times between them are interpolated, and those beyond a grid refused.
    scheme : {"bdf2", "l1"}, optional
        ``"bdf2"`` is convolution quadrature. It is of second order at fixed times, also for
        nonsmooth data, and keeps the integral of a pulse within a step. ``"l1"`` is the textbook
        scheme for orders up to 1, which takes the right-hand side at each step's end. The default
        is the more accurate one: ``"l1"`` for orders below 0.45 on uneven grids while no data
        depend on time, else ``"bdf2"``.
    nonlinear : callable, optional
        N, which takes an array of values u and acts on each. Newton's method solves each step.
    source_profile : callable or Series, optional
        As in `ForwardModel`.
    """

    _read_only = ("space", "memory", "alpha", "steps", "scheme", "nonlinear", "source_profile")

    def __init__(
        self,
        space: Discretization,
        alpha: Alpha,
        steps: int | ArrayLike,
        *,
        scheme: str | None = None,
        nonlinear: Nonlinear | None = None,
        source_profile: Profile | None = None,
    ) -> None:
        check_type(space)
        self.memory = memory_on(alpha, space.mesh)
        self.alpha = self.memory.leading_order
        self.steps = checked_steps(steps)
        # A grid is graded for the start. After any later jump in the data, L1 errs far more.
        self._driven_scheme = BDF2.name if scheme is None else scheme
        physics = physics_of(space)
        has_courses = any(condition.varies for condition, _ in physics.conditions)
        if has_courses or physics.varying or source_profile is not None:
            scheme = self._driven_scheme
        self.scheme = checked_scheme(scheme, self.memory, self.steps)
        if nonlinear is not None and not callable(nonlinear):
            raise FracinvError(f"nonlinear must be a function of u, not {nonlinear!r:.60}.")
        self.nonlinear = nonlinear
        self.source_profile = checked_profile(source_profile)
        self.space = space
        self._origin = at_instant(space, 0.0)
        require_space(self._origin)
        self._first = Equation(self._origin, self.memory)
        self._drives = Drives.of(self._origin)

    def solve(
        self,
        times: ArrayLike,
        initial: Field = 0,
        source: Field = 0,
        velocity: Field = 0,
        forcing: Forcing | None = None,
    ) -> Floats:
        """Return the solution at the given times, as `ForwardModel.solve` does."""
        source, forcing, wells = without_wells(source, forcing)
        given = {"initial": initial, "source": source, "velocity": velocity}
        fields = {n: field_values(self._origin, self.memory, n, f) for n, f in given.items()}
        evolved = partial(self._evolved, fields, forcing, wells)
        return at_any_times(times, evolved, partial(self._final, fields, forcing, wells))

    def _final(
        self, fields: dict[str, Floats], forcing: Forcing | None, wells: Sequence[Delta]
    ) -> Floats:
        if self.nonlinear is not None or self._origin is not self.space:
            raise FracinvError(
                "With a nonlinear term, or a coefficient that depends on time, only the steps can "
                "tell whether and where the solution settles; give a late time in place of inf, "
                "on a grid whose steps grow."
            )
        return final_state(self.space, self.memory, fields, self.source_profile, forcing, wells)

    def _evolved(
        self,
        fields: dict[str, Floats],
        forcing: Forcing | None,
        wells: Sequence[Delta],
        times: Floats,
    ) -> Floats:
        """The steps find ``w = u - a - t b``, which starts from rest."""
        states = self._first.states
        start: Floats = fields["initial"] + self._first.values[: states.n_dofs]
        solution = start + np.outer(times, fields["velocity"])
        solution = with_first_levels(self._origin, solution, times, fields["initial"])
        if not times.any():
            return solution
        start = states.with_levels(start[None], as_given=True)[0]
        velocity = states.extended(fields["velocity"])
        grid = grid_of(self.steps, times.max())
        name = self.scheme if forcing is None and not wells else self._driven_scheme
        scheme = SCHEMES[name](grid, times, is_open=isinstance(self.steps, int))
        require_seen_pulses(self.space, scheme.grid)
        equation = _Steps(self, self._origin, self._first, scheme, start, velocity)
        self._add_sources(equation, scheme, fields["source"], forcing)
        for drive in (
            self._drives.with_wells(self._origin, wells).during(self._origin, scheme.span).each
        ):
            assert drive.kind is not None
            history = drive.kind.history(scheme.span, allow_rough=True)
            factors = scheme.factors(history, drive.name)
            data = drive.data
            equation.add(factors, states.load(data), states.extended(data.values))
            if not drive.is_flux:
                # The boundary gets its true values, where the steps have seen smoothed ones.
                lags = history.before(times) - scheme.interpolation @ factors
                solution += lags @ np.atleast_2d(drive.direct - drive.field)
        self._doubt_sampled_profiles(scheme)
        marching, *others = (History(memory, scheme) for memory in self._first.memories)
        # Each factorisation may doubt the same rounding anew.
        with collected_warnings() as doubts:
            solution += marching.solution(equation.step, len(start), *others)[:, : states.n_dofs]
        warn(doubts[-1:])
        scheme.doubt_early()
        return solution

    def _add_sources(
        self, equation: _Steps, scheme: Scheme, source: Floats, forcing: Forcing | None
    ) -> None:
        mass = self._first.of_sources[:, : len(source)]
        if self.source_profile is None or not source.any():
            equation.add(scheme.constant_and_linear()[0][:, None], mass @ source)
        else:
            history = fitted_profile(self.source_profile, scheme.span, allow_rough=True)
            equation.add(scheme.factors(history, "source_profile"), mass @ source)
        if forcing is not None:
            rates, history = separated_forcing(self._origin, forcing, scheme.span, allow_rough=True)
            equation.add(scheme.factors(history, "forcing"), (mass @ rates.T).T)

    def _doubt_sampled_profiles(self, scheme: Scheme) -> None:
        """Beside a coefficient that varies, values are taken at the steps' ends."""
        pairs = zip(
            physics_of(self.space).conditions, system_of(self._origin).conditions, strict=True
        )
        for (condition, _), (held, _) in pairs:
            if condition.profile is not None and held.profile is None:
                name = profile_name(condition)
                history = fitted_profile(condition.profile, scheme.span, name, allow_rough=True)
                scheme.sampled(history.less(condition.profile(0.0)), name)


class _Steps:
    """``Σ Mᵣ ∂ᵣw + K u = loads + N(u)`` at the end of each step, for ``u = a + t b + w``."""

    def __init__(
        self,
        stepper: TimeStepper,
        origin: Discretization,
        first: Equation,
        scheme: Scheme,
        start: Floats,
        velocity: Floats,
    ) -> None:
        self._space = stepper.space
        self._memory = stepper.memory
        self._is_constant = origin is stepper.space
        self._first = first
        self._times = scheme.grid[1:]
        self._start = start
        self._velocity = velocity
        constant, linear = scheme.constant_and_linear()
        # Without a velocity its factors take no memory, however many steps there are.
        self._of_velocity = np.broadcast_to(0.0, (len(constant), 1 + len(first.masses)))
        if velocity.any():
            self._of_velocity = np.column_stack(
                [linear, *(friction(each, scheme) for each in first.memories)]
            )
        self._imbalance = first.load - first.stiffness @ start
        sudden = self._imbalance
        self._reaction = None
        if stepper.nonlinear is not None:
            self._reaction = Reaction(
                stepper.nonlinear, first.states.extended_matrix(plain_mass(origin))
            )
            sudden = sudden + self._reaction.load(start, 0.0)
        # What acts from t = 0 on has the scheme's own factor, which corrects the first step.
        self._factors = constant[:, None] - 1
        self._loads = sudden[None]
        self._values = np.zeros_like(self._loads)
        self._latest = start
        # A wall without a resistance takes its reservoir's level at once.
        given = np.array([start, velocity])
        if (jumps := first.states.tied(given) - given).any():
            self.add(np.c_[constant, linear], 0 * jumps, jumps)

    def add(self, factors: Floats, loads: Floats, values: Floats | None = None) -> None:
        """Add ``(term, n_dofs)`` loads and Dirichlet values, with ``(step, term)`` factors."""
        self._factors = np.hstack([self._factors, factors])
        self._loads = np.vstack([self._loads, loads])
        self._values = np.vstack([self._values, 0 * loads if values is None else values])

    def step(self, number: int, shifts: list[float], pasts: list[Floats]) -> Floats:
        """Return the w of a step, given ``∂w = shift w + past`` for each memory."""
        report("stepping in time", number + 1, len(self._times))
        time = self._times[number]
        now = self._first
        imbalance = self._imbalance
        held = self._factors[number] @ self._values
        if not self._is_constant:
            now = Equation(at_instant(self._space, time), self._memory, now)
            imbalance = now.load - now.stiffness @ self._start
            held += now.values - self._first.values
        linear, *brakes = self._of_velocity[number]
        moved = held + linear * self._velocity
        right = self._factors[number] @ self._loads + imbalance
        for mass, shift, past, braked in zip(now.masses, shifts, pasts, brakes, strict=True):
            right -= mass @ (past + shift * held + braked * self._velocity)
        if moved.any():
            right -= now.stiffness @ moved
        if self._reaction is None:
            return held + now.solve(shifts, right)
        known = self._start + moved
        state = self._reaction.solve(now, shifts, right, known, self._latest - known, time)
        self._latest = known + state
        return held + state
