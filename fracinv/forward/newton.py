"""One implicit step of a semilinear equation, by Newton's method."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp

from fracinv.arrays import Floats, Sparse
from fracinv.errors import FracinvError
from fracinv.forward.equation import Equation
from fracinv.forward.inputs import entrywise
from fracinv.linalg.factorization import negative_pivots

Nonlinear = Callable[[Floats], Any]

# From far away, Newton's method gains only a fixed factor on a power in each iteration.
_MOST_ITERATIONS = 100
_MOST_HALVINGS = 20
# It ends when the tangent has missed N by this share of it, or by the next share of N' u.
_TOLERANCE = 1e-10
_ROUNDING = 1e-14
# The slope N' is a difference over this share of the solution's size.
_DIFFERENCE = 1e-8


class Reaction:
    """The load ``∫ N(u) φᵢ`` of N's interpolant, which keeps the order of any nodal element.

    `mass` is the matrix without a capacity.
    """

    def __init__(self, function: Nonlinear, mass: Sparse) -> None:
        self._function = function
        self._mass = mass

    def _values(self, u: Floats, time: float) -> Floats:
        values = entrywise(self._function, u, "nonlinear", "an array u")
        if (bad := ~np.isfinite(values)).any():
            raise FracinvError(
                f"nonlinear is NaN or infinite at u = {u[bad][0]:.6g}, at t = {time:g}. Beside a "
                "jump, even at the start, a discrete solution leaves the range of the true one; "
                "define the term there too, as in np.maximum(u, 0) ** 1.5. If u is huge, the "
                "solution blows up near that time."
            )
        return values

    def load(self, u: Floats, time: float) -> Floats:
        return np.asarray(self._mass @ self._values(u, time))

    def slopes(self, u: Floats, time: float) -> Floats:
        """Return N' at each entry."""
        step = _DIFFERENCE * (np.abs(u).max() or 1.0)
        ahead = u + step
        return np.asarray((self._values(ahead, time) - self._values(u, time)) / (ahead - u))

    def solve(
        self,
        equation: Equation,
        shifts: list[float],
        right: Floats,
        known: Floats,
        guess: Floats,
        time: float,
    ) -> Floats:
        """Solve ``(K + Σ shiftᵣ Mᵣ) v = right + load(known + v)`` for v.

        All arrays are extended vectors, and v is zero where a condition rules.
        """
        states = equation.states
        spread = states.spread
        matrix = equation.shifted(shifts)
        inertia = matrix.diagonal() - equation.restricted[0].diagonal()
        state = states.tied(guess) * spread.getnnz(axis=1)
        values = self._values(known + state, time)

        def residual(v: Floats) -> float:
            load = right + self.load(known + v, time) - equation.applied(shifts, v)
            return float(np.linalg.norm(spread.T @ load))

        for _ in range(_MOST_ITERATIONS):
            u = known + state
            slopes = self.slopes(u, time)
            growth = states.restricted(self._mass @ sp.diags(slopes))
            jacobian = matrix - growth
            if (growth.diagonal() > inertia).any():
                _require_resolved((jacobian + jacobian.T) / 2, u, slopes, time)
            load = spread.T @ (right + self._mass @ (values - slopes * state))
            previous = state
            state = spread @ states.factored(jacobian)(load)
            tangent = values + slopes * (state - previous)
            values = self._values(known + state, time)
            allowed = _TOLERANCE * np.abs(values).max() + _ROUNDING * np.abs(slopes * u).max()
            if np.abs(values - tangent).max() <= allowed:
                return state
            # Where N levels off, a whole step overshoots from side to side.
            before = residual(previous)
            halved = (previous + (state - previous) / 2**k for k in range(_MOST_HALVINGS))
            state = next((each for each in halved if residual(each) < before), state)
            values = self._values(known + state, time)
        raise FracinvError(
            f"Newton's method did not converge in the step to t = {time:g}; take shorter steps "
            "there, and give a nonlinear term that is smooth and acts on each value alone."
        )


def _require_resolved(jacobian: Sparse, u: Floats, slopes: Floats, time: float) -> None:
    """Where a mode grows faster than a step, that step has no solution, or only a false one."""
    if negative_pivots(sp.csr_matrix(jacobian)) != 0:
        raise FracinvError(
            f"The step to t = {time:g} is too long for the growth rate N'(u) = {slopes.max():.3g}, "
            f"with |u| up to {np.abs(u).max():.3g}. It needs step ** alpha below about capacity / "
            "N'(u), which at a low order is tiny; take shorter steps there, as a grid like "
            "end * np.linspace(0, 1, 201) ** (1 / alpha) does at the start. If |u| is huge and "
            "that time stays, the solution blows up; end before it."
        )
