"""A space's matrices, one mass matrix for each operator in time."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from fracinv.arrays import Floats, Sparse
from fracinv.discretization.base import Discretization, level_rows, system_of
from fracinv.forward.memory import Caputo, Memory
from fracinv.forward.regional import Regional
from fracinv.linalg.pencil import Pencil


def has_modes(space: Discretization, memory: Memory) -> bool:
    """Tell whether the solution is a function of one symmetric operator."""
    return system_of(space).is_symmetric and not isinstance(memory, Regional)


def with_first_levels(
    space: Discretization, solution: Floats, times: Floats, initial: Floats
) -> Floats:
    """Let the walls at t = 0 show their reservoirs' levels, as they do an instant later."""
    states = system_of(space).states
    if not states.reservoirs or times.all():
        return solution
    start = initial + system_of(space).boundary.values
    rows = level_rows(space)
    walls = (states.means != 0).astype(float)
    gaps = states.with_levels(start[None], as_given=True)[0, len(start) :] - rows @ start
    solution[times == 0] = start + np.linalg.solve(rows @ walls.T, gaps) @ walls
    return solution


class Equation:
    """``Σᵣ φᵣ(∂ₜ) Mᵣ u + K u = loads``, with the `memories` φᵣ, on the vectors of `States`.

    `of_sources` takes a source's rate to its load. `values` and `load` are the conditions' part
    that is constant in time. Another equation can lend its ordering.
    """

    def __init__(
        self, space: Discretization, memory: Memory, other: "Equation | None" = None
    ) -> None:
        self.system = system = system_of(space)
        self.states = states = system.states
        self.has_modes = has_modes(space, memory)
        self._other = other
        terms = memory.terms(space.mesh) if isinstance(memory, Regional) else [(memory, None)]
        self.memories = [memory for memory, _ in terms]
        self.masses = [states.extended_matrix(system.tested_mass(cells)) for _, cells in terms]
        self.of_sources: Sparse = sum(self.masses[1:], self.masses[0])
        if states.storage.count_nonzero():
            if Caputo(1.0) not in self.memories:
                self.memories.append(Caputo(1.0))
                self.masses.append(0 * states.storage)
            self.masses[self.memories.index(Caputo(1.0))] += states.storage
        self.stiffness = states.stiffness
        self.values = states.extended(system.boundary.values)
        self.load = states.load(system.boundary)
        self._factored: tuple[list[float], Callable[[Floats], Floats]] | None = None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_factored": None}

    @cached_property
    def pencil(self) -> Pencil:
        """That of an equation which `has_modes`."""
        system = self.system
        if self._other is None:
            return system.pencil
        return Pencil(
            system.stiffness, system.mass, self._other.pencil.order, system.dim, system.absorption
        )

    @cached_property
    def restricted(self) -> list[Sparse]:
        """K and then each Mᵣ, on the states."""
        return [self.states.restricted(matrix) for matrix in (self.stiffness, *self.masses)]

    def shifted(self, shifts: Sequence[complex] | Floats) -> Sparse:
        """Return ``K + Σ shiftᵣ Mᵣ`` on the states."""
        stiffness, *masses = self.restricted
        return sum((shift * mass for shift, mass in zip(shifts, masses, strict=True)), stiffness)

    def applied(self, shifts: list[float], u: Floats) -> Floats:
        """Return ``(K + Σ shiftᵣ Mᵣ) u``."""
        inertia = (shift * (mass @ u) for shift, mass in zip(shifts, self.masses, strict=True))
        return np.asarray(sum(inertia, self.stiffness @ u))

    def solve(self, shifts: list[float], load: Floats) -> Floats:
        """Return ``(K + Σ shiftᵣ Mᵣ)⁻¹ load``, which is zero where a condition rules."""
        if self._factored is None or self._factored[0] != shifts:
            self._factored = shifts, self._solver(shifts)
        return self._factored[1](load)

    def _solver(self, shifts: list[float]) -> Callable[[Floats], Floats]:
        if self.has_modes:
            pencil = self.pencil
            solver = pencil.solver(shifts[0])
            return lambda load: pencil.extend(solver(pencil.restrict(load)[None])[0])
        spread = self.states.spread
        solve = self.states.factored(self.shifted(shifts))
        return lambda load: np.asarray(spread @ solve(spread.T @ load))
