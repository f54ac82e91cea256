"""What solves with ``K + σM``: a factorisation, or an iteration that stands in for one."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np

from fracinv.arrays import Floats
from fracinv.errors import FracinvError
from fracinv.linalg.blocks import fit_single
from fracinv.linalg.factorization import Solver
from fracinv.linalg.layout import Layout
from fracinv.linalg.multigrid import NoConvergence
from fracinv.linalg.refinement import EPSILON, REFINED_ERROR
from fracinv.machine import LONG

SOLVERS = ("auto", "direct", "multigrid", "petsc")
# Single precision keeps three digits of an eigenvalue that is this share of the shift.
_SLOWEST_IN_SINGLE = 1e-4
# It can work with matrices up to this condition number.
CONDITION_IN_SINGLE = 3e5

# Takes loads as rows and a relative accuracy in energy, and returns the solutions as rows.
InexactSolver: TypeAlias = Callable[[Floats, float], Floats]


@dataclass(frozen=True)
class Iteration:
    """A solver on the vectors of a layout that is the faster, the less accurate it must be.

    It can do no better than `least_accuracy`. `reached` gives the error for an accuracy asked for.
    """

    solve: InexactSolver
    layout: Layout
    least_accuracy: float
    reached: Callable[[float], float] = float


@dataclass(frozen=True)
class Factors:
    """A `Pencil`'s solver for ``K + shift M``. Sent to another process, it is made again there.

    `rounding` is the estimated relative error of the plain factors. If it would move the lowest
    eigenvalues by more than `tolerance`, the solves are `refined`. `solver` is the one of the
    `SOLVERS` that was asked for. Where there is an `iteration`, it offers rougher solves too.
    """

    pencil: Any
    shift: float
    tolerance: float
    rounding: float
    refined: bool
    solve: Solver
    solver: str = "auto"
    iteration: Iteration | None = None

    def __call__(self, rows: Floats) -> Floats:
        return self.solve(rows)

    def roughly(self, loads: Floats, accuracy: float) -> Floats:
        """Solve in the precision of the loads, and faster if the accuracy and the modes allow."""
        iteration = None if self.has_slow_modes else self.iteration
        if iteration is None or iteration.layout is not self.pencil:
            solutions = self.solve(loads.astype(float, copy=False))
        else:
            solutions = iteration.solve(loads, accuracy)
        return solutions.astype(loads.dtype, order="C", copy=False)

    @property
    def has_slow_modes(self) -> bool:
        """Whether rough solves would blur an eigenvalue that lies far below the shift."""
        return bool(self.pencil.bottom < _SLOWEST_IN_SINGLE * self.shift)

    @cached_property
    def suits_single_precision(self) -> bool:
        """It pays on long vectors, but would blur eigenvalues that lie far from the shift."""
        pencil = self.pencil
        if pencil.size < LONG or self.has_slow_modes:
            return False
        if self.refined or pencil.top > CONDITION_IN_SINGLE * self.shift:
            return False
        return fit_single(np.append(pencil.mass.diagonal(), self.shift))

    @property
    def precision(self) -> type[np.floating]:
        """That of vectors which need only a few digits."""
        return np.float32 if self.suits_single_precision else np.float64

    def __reduce__(self) -> tuple[Any, ...]:
        # The other process is not among the ranks, and so must solve alone.
        solver = "auto" if self.solver == "petsc" else self.solver
        return type(self.pencil).factors, (self.pencil, self.shift, self.tolerance, solver)

    @property
    def error(self) -> float:
        """The estimated relative error that rounding leaves in a solve."""
        return max(REFINED_ERROR, EPSILON * self.rounding if self.refined else self.rounding)


class WithFallback:
    """An iterative solver that gives way to a factorisation once it has failed."""

    def __init__(self, iterative: InexactSolver, factored: Callable[[], Solver]) -> None:
        self._iterative = iterative
        self._factored = factored
        self._direct: Solver | None = None

    def __call__(self, loads: Floats, accuracy: float) -> Floats:
        if self._direct is None:
            try:
                return self._iterative(loads, accuracy)
            except NoConvergence:
                self._direct = self._substitute()
        return self._direct(loads)

    def _substitute(self) -> Solver:
        try:
            return self._factored()
        except FracinvError as error:
            raise FracinvError(
                "Multigrid did not converge, as on flat cells or under a strong anisotropy or "
                f"contrast, and a direct solver cannot take over. {error}"
            ) from error


def exact_on_constants(
    pencil: Any, shift: float, iteration: Iteration, loads: Floats, accuracy: float
) -> Floats:
    """Solve, but let no error of the iteration touch the modes N of the eigenvalue zero.

    With ``c = loads Nᵀ``, the solution is ``c N / σ`` plus that for ``loads - c N M``.
    """
    layout = iteration.layout
    null = pencil.null_modes[:, layout.own]
    if not (shift and null.shape[0]):
        return iteration.solve(loads, accuracy)
    shares = layout.summed(loads @ null.T)
    solutions = iteration.solve(loads - layout.weighted(shares @ null), accuracy)
    errors = layout.summed(layout.weighted(solutions) @ null.T)
    return np.asarray(solutions + (shares / shift - errors) @ null)
