"""The schemes in time: how each differentiates, takes a right-hand side, and interpolates."""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
import scipy.sparse as sp
from scipy.special import exprel

from fracinv.arrays import Floats, Indices, as_count, as_times, frozen
from fracinv.errors import FracinvError, listing, warn
from fracinv.forward.memory import Memory
from fracinv.forward.piecewise import Piecewise
from fracinv.forward.steps import ROUGH, Steps, in_steps
from fracinv.machine import require_memory

# A scheme needs this many steps to follow a sudden change, such as the start.
_FEWEST_STEPS = 4
# Times that differ by this share, of themselves or of a step, are the same but for rounding.
_ROUNDING = 1e-9
# The inverse square of a step below this share of the grid's length could overflow.
_SHORTEST = 1e-120
# BDF2 joins a step below this share of its time to the next, since its slope is mere rounding.
_SLIVER = 1e-8
# It lets rounding grow by this factor at most.
_MOST_GROWTH = 1e4
# On graded grids of up to about a thousand steps, L1 errs less than BDF2 below this order.
_L1_BELOW = 0.45
# What the few numbers take that are kept for each step.
_BYTES_PER_STEP = 100.0


class Scheme(ABC):
    """The steps of a grid that some `times` need. An open grid of equal steps goes on as it must.

    With the increments Δy, a scheme differentiates as ``(D y)ₙ = aₙ Δyₙ - bₙ Δyₙ₋₁``.

    Attributes
    ----------
    grid, sizes : ndarray
        The ``(step + 1,)`` times from 0, and the ``(step,)`` lengths τ between them.
    interpolation : sparse matrix, shape (time, step)
        From what is zero at t = 0, at the steps' ends, to its values at the `times`.
    """

    name: ClassVar[str]
    highest_order: ClassVar[float]
    # Through so many nodes of an even grid it interpolates. On other grids only lines are safe.
    _stencil: ClassVar[int]

    def __init__(self, grid: Floats, times: Floats, *, is_open: bool) -> None:
        count = len(grid) - 1
        end = grid[-1]
        step = end / count
        self.times = times
        self.is_even = _is_even(grid)
        self._is_open = is_open
        width = min(self._stencil if self.is_even else 2, count + 1)
        is_within = times <= end * (1 + _ROUNDING)
        if not is_within.all():
            if not is_open:
                raise FracinvError(
                    f"t = {times.max():g} lies beyond the grid, which ends at {end:g}; extend the "
                    "grid, or give a count of steps."
                )
            _require_room(times.max() / step)
            grid = np.append(grid, end + step * np.arange(1, (times.max() - end) / step + width))
        self._places = np.interp(times, grid, np.arange(len(grid)))
        first = (self._places.astype(int) - width // 2 + 1).clip(0)
        first = np.minimum(first, np.where(is_within, count + 1, len(grid)) - width)
        self.grid = grid[: first.max() + width]
        sizes = step if self.is_even else np.diff(self.grid)
        self.sizes = np.broadcast_to(sizes, len(self.grid) - 1)
        self.interpolation = _lagrange(self._places, first, width)[:, 1:]

    @property
    def span(self) -> Floats:
        """The times for which a right-hand side must be resolved."""
        return np.append(self.times, self.grid[[1, -1]])

    @abstractmethod
    def difference(self, number: int) -> tuple[float, float]:
        """Return a step's coefficients a and b."""

    @abstractmethod
    def gains(self, number: int, rates: Floats) -> Floats:
        """Return the g in a step's ``Δyₙ = g (fₙ + b Δyₙ₋₁ - x yₙ₋₁)``, for ``y' + x y = f``."""

    @abstractmethod
    def factors(self, history: Piecewise, name: str | None = None) -> Floats:
        """Return the ``(step, function)`` right-hand sides. A history with a name is doubted."""

    @abstractmethod
    def constant_and_linear(self) -> Floats:
        """Return the ``(2, step)`` right-hand sides that stand for 1 and for t."""

    def sampled(self, history: Piecewise, name: str | None = None) -> Floats:
        """Return the values at the steps' ends, and doubt them if they miss a part of a pulse."""
        values = history.before(self.grid[1:])
        if name is not None:
            steps = in_steps(history, self.grid)
            missed = self.sizes * steps.rough * np.linalg.norm(values - steps.means, axis=1)
            # A grid that is fine enough for a singular start is the user's choice.
            missed[0] = 0
            if missed.sum() > ROUGH * self.sizes @ np.linalg.norm(steps.means, axis=1):
                _doubt_rough(name, self.grid[1 + missed.argmax()])
        return values

    def doubt_early(self) -> None:
        """Warn of times in the first steps, but not of those that the user has put on a grid."""
        places = self._places
        is_early = (places > 0) & (places < _FEWEST_STEPS * (1 - _ROUNDING))
        is_early &= self._is_open | (np.abs(places - places.round()) > _ROUNDING)
        if is_early.any():
            warn(
                [
                    f"t = {self.times[is_early].min():g} lies within the first {_FEWEST_STEPS} "
                    "steps, where the solution is not resolved; take more steps, or solve for that "
                    "time alone."
                ]
            )


class BDF2(Scheme):
    """Convolution quadrature: each exponential of the kernel is integrated by BDF2."""

    name = "bdf2"
    highest_order = 2.0
    _stencil = 4

    def __init__(self, grid: Floats, times: Floats, *, is_open: bool) -> None:
        is_sliver = np.diff(grid[:-1], prepend=0) < _SLIVER * grid[:-1]
        if is_sliver.any():
            grid = np.delete(grid, np.flatnonzero(is_sliver))
        super().__init__(grid, times, is_open=is_open)

    @cached_property
    def _shares(self) -> Floats:
        """``τₙ / (τₙ + τₙ₋₁)``, as if a step like the first had gone before it.

        Steps that grow fast amplify the rounding of an increment. Before that can matter, the
        share 0 makes one of them a backward Euler step, which forgets the increment.
        """
        if self.is_even:
            return np.broadcast_to(0.5, len(self.sizes))
        ratios = self.sizes / np.append(self.sizes[0], self.sizes[:-1])
        shares = ratios / (1 + ratios)
        growth = 1.0
        for number, factor in enumerate(ratios * shares / (1 + shares)):
            growth = max(growth, 1.0) * factor
            if growth > _MOST_GROWTH:
                shares[number] = growth = 0.0
        return np.asarray(shares)

    def difference(self, number: int) -> tuple[float, float]:
        share = self._shares[number]
        return (1 + share) / self.sizes[number], share / self.sizes[max(number - 1, 0)]

    def gains(self, number: int, rates: Floats) -> Floats:
        return 1 / (self.difference(number)[0] + rates)

    def factors(self, history: Piecewise, name: str | None = None) -> Floats:
        """Return the BDF2 differences of the integral, which correct the first step.

        On equal steps the moments move each step's share to its centroid, which keeps the second
        order for pulses and singularities. On others they would spoil it for smooth histories.
        """
        steps = in_steps(history, self.grid)
        if name is not None:
            self._doubt(steps, name)
        factors = steps.means + self._shares[:, None] * np.diff(steps.means, axis=0, prepend=0)
        return factors - self.is_even * np.diff(steps.moments, axis=0, prepend=0)

    def constant_and_linear(self) -> Floats:
        means = np.array([np.ones(len(self.sizes)), self.grid[1:] - self.sizes / 2])
        return np.asarray(means + self._shares * np.diff(means, prepend=0))

    def _doubt(self, steps: Steps, name: str) -> None:
        # These are the steps that lead up to each time, and those that its interpolation reads.
        whole = np.floor(self._places + _ROUNDING).astype(int)
        first = whole - _FEWEST_STEPS
        is_between = self._places - whole > _ROUNDING
        last = np.minimum(whole + is_between * (self._stencil // 2), len(self.sizes))
        rough_so_far = np.append(0, np.cumsum(steps.rough))
        # Times within the first steps have a warning of their own.
        doubtful = (first >= 0) & (rough_so_far[last] > rough_so_far[first.clip(0)])
        if doubtful.any():
            _doubt_rough(name, self.times[doubtful].min())


class L1(Scheme):
    """The exact derivative of the solution's broken line, and the equation at each step's end."""

    name = "l1"
    highest_order = 1.0
    _stencil = 2

    def difference(self, number: int) -> tuple[float, float]:
        return 1 / self.sizes[number], 0.0

    def gains(self, number: int, rates: Floats) -> Floats:
        return np.asarray(self.sizes[number] * exprel(-self.sizes[number] * rates))

    def factors(self, history: Piecewise, name: str | None = None) -> Floats:
        return self.sampled(history, name)

    def constant_and_linear(self) -> Floats:
        return np.array([np.ones(len(self.sizes)), self.grid[1:]])


SCHEMES: dict[str, type[Scheme]] = {kind.name: kind for kind in (BDF2, L1)}


def checked_scheme(name: Any, memory: Memory, steps: int | Floats) -> str:
    """Return the name of a scheme that suits the memory, by default the more accurate one."""
    if name is None:
        is_graded = not isinstance(steps, int) and not _is_even(steps)
        return L1.name if is_graded and memory.leading_order < _L1_BELOW else BDF2.name
    if not isinstance(name, str) or name not in SCHEMES:
        raise FracinvError(f"scheme must be one of {listing(SCHEMES)}, not {name!r:.60}.")
    if memory.leading_order > SCHEMES[name].highest_order:
        raise FracinvError(
            f"The scheme {name!r} is for orders up to {SCHEMES[name].highest_order:g}, not "
            f"{memory.leading_order:g}; leave scheme out, for 'bdf2', which takes any grid too."
        )
    return name


def checked_steps(steps: Any) -> int | Floats:
    """Return a count, or the times of a grid."""
    if not np.iterable(steps):
        _require_room(as_count(steps, "steps"))
        return int(steps)
    return checked_grid(steps)


def checked_grid(steps: Any) -> Floats:
    grid = as_times(steps, "steps")
    if grid.ndim != 1 or len(grid) < 2 or grid[0] != 0:
        raise FracinvError(
            "steps must be a count, or the times of a grid that starts at 0, such as "
            f"end * np.linspace(0, 1, 101) ** 2, not {steps!r:.60}."
        )
    if (is_stuck := np.diff(grid) <= _SHORTEST * abs(grid[-1])).any():
        index = is_stuck.argmax()
        raise FracinvError(
            f"The grid must increase, by at least {_SHORTEST:g} of its length, but goes from "
            f"{grid[index]:g} to {grid[index + 1]:g} at index {index + 1}; sort it and drop "
            "repeated times, as np.unique does, or grade it less."
        )
    return frozen(grid)


def grid_of(steps: int | Floats, end: float) -> Floats:
    """Return the grid itself, or that of a count of equal steps up to the end."""
    return np.linspace(0, end, steps + 1) if isinstance(steps, int) else steps


def _require_room(count: float) -> None:
    require_memory(_BYTES_PER_STEP * count, f"A grid of {count:.3g} steps", "take fewer steps")


def _is_even(grid: Floats) -> bool:
    places = grid * ((len(grid) - 1) / grid[-1])
    return bool(np.abs(places - np.arange(len(grid))).max() < _ROUNDING)


def _lagrange(places: Floats, first: Indices, width: int) -> Any:
    """Return the ``(place, node)`` matrix that interpolates through `width` nodes from `first`."""
    nodes = np.arange(width)
    weights = np.ones((len(places), width))
    for other in nodes:
        rest = nodes != other
        weights[:, rest] *= (places - first - other)[:, None] / (nodes[rest] - other)
    columns = first[:, None] + nodes
    return sp.csr_matrix((weights.ravel(), columns.ravel(), width * np.arange(len(places) + 1)))


def _doubt_rough(name: str, time: float) -> None:
    warn(
        [
            f"{name} changes faster than the steps can follow near t = {time:g}, where the "
            "solution is not resolved; take more steps, or use ForwardModel."
        ]
    )
