"""The roots of ``φ(s) = -λ`` in the upper half plane, which make a mode oscillate.

They lie on a curve where φ is real. A sum of powers with positive weights and orders up to 2 has
at most one root for each λ: on a ray, ``Im φ = Σ q rᵅ sin αθ`` has one change of sign among its
terms, and so at most one simple zero. A polar grid finds the curve, and Newton's method the roots.
"""

import numpy as np

from fracinv.arrays import Floats, Indices
from fracinv.errors import FracinvError
from fracinv.forward.symbols import Symbol

# The grid reaches this close to the negative axis, and as far beyond the imaginary one.
MARGIN = 0.1
_ANGLES = np.linspace(np.pi / 2 - MARGIN, np.pi - MARGIN, 7)
# Its cells are this long in log |s|, and no step of Newton's method is longer.
_CELL = 0.4
# Neighbours on the curve share a cell, so with room for their own errors they are this close.
_DIAGONAL = 1.1 * np.hypot(_CELL, _ANGLES[1] - _ANGLES[0])
# So many secant steps place a crossing on its side of a cell to about five digits.
_SECANT_STEPS = 3
# After a Newton step of this length in log s, the next would be rounding.
_CONVERGED = 1e-8
_MOST_STEPS = 30
# A real part above this share of the modulus is not rounding.
_GROWING = 1e-9


def _crossings(symbol: Symbol, ends: Floats, values: Floats) -> tuple[Floats, Floats]:
    """Return log s and φ where φ is real, given both at the ``(2, segment)`` ends of segments."""
    columns = np.arange(ends.shape[1])
    for _ in range(_SECANT_STEPS):
        # Unlike Im φ itself, the sine of the argument hardly changes along a ray.
        sines = values.imag / np.abs(values).clip(np.finfo(float).tiny)
        logs = ends[0] + (ends[1] - ends[0]) * sines[0] / (sines[0] - sines[1])
        found = symbol(np.exp(logs))
        replaced = ((found.imag > 0) != (values[0].imag > 0)).astype(int)
        ends[replaced, columns] = logs
        values[replaced, columns] = found
    return logs, found


def _ascending(logs: Floats, eigenvalues: Floats) -> Indices:
    """Sort crossings by λ. Those of negative λ stay only where they carry the curve through 0."""
    order = np.argsort(eigenvalues)
    positive = order[eigenvalues[order] > 0]
    if not len(positive):
        return positive
    is_beside = np.abs(logs[order] - logs[positive[0]]) <= _DIAGONAL
    return np.append(order[is_beside & (eigenvalues[order] <= 0)], positive)


class RootCurve:
    """The roots between two moduli. `places` samples them at the ascending `eigenvalues`."""

    def __init__(self, symbol: Symbol, least: float, largest: float) -> None:
        self._symbol = symbol
        grid = np.arange(np.log(least), np.log(largest), _CELL)[:, None] + 1j * _ANGLES
        values = symbol(np.exp(grid)).ravel()
        symbol.require_stable(np.exp(grid).ravel(), values)
        numbers = np.arange(grid.size).reshape(grid.shape)
        along = [numbers[:-1].ravel(), numbers[1:].ravel()]
        across = [numbers[:, :-1].ravel(), numbers[:, 1:].ravel()]
        sides = np.hstack([along, across])
        above = values.imag > 0
        sides = sides[:, above[sides[0]] != above[sides[1]]]
        logs = np.empty(0, complex)
        found = np.empty(0, complex)
        if sides.size:
            logs, found = _crossings(symbol, grid.ravel()[sides], values[sides])
        kept = _ascending(logs, -found.real)
        self.eigenvalues = -found.real[kept]
        self._logs = logs[kept]
        # The curve runs outside the grid between two crossings of the rim, or two distant ones.
        on_rim = np.isin(sides[0, kept], numbers[:, -1])
        is_gap = (on_rim[:-1] & on_rim[1:]) | (np.abs(np.diff(self._logs)) > _DIAGONAL)
        self._is_gap = np.concatenate([[True], is_gap, [True]])

    @property
    def places(self) -> Floats:
        return np.exp(self._logs)

    def last_alive(self, rate: float, least_damping: float = 0.0) -> float:
        """Return the eigenvalue beyond which all roots decay faster than a rate, or -∞ if all do.

        A root counts as decaying at least by the share `least_damping` of its modulus.
        """
        places = self.places
        rates = np.maximum(-places.real, least_damping * np.abs(places))
        slowest_beyond = np.minimum.accumulate(rates[::-1])[::-1]
        if not len(rates):
            return -np.inf
        return float(np.interp(rate, slowest_beyond, self.eigenvalues, left=-np.inf))

    def roots(self, eigenvalues: Floats, highest: float) -> tuple[Indices, Floats, Floats]:
        """Return which eigenvalues up to `highest` have a root, the roots p, and ``φ'(p)``."""
        modes = np.flatnonzero(eigenvalues <= highest) if len(self._logs) else np.empty(0, int)
        if not len(modes):
            return modes, np.empty(0, complex), np.empty(0, complex)
        modes = modes[~self._is_gap[np.searchsorted(self.eigenvalues, eigenvalues[modes])]]
        starts = np.exp(np.interp(eigenvalues[modes], self.eigenvalues, self._logs))
        roots = self._polished(starts, eigenvalues[modes])
        if (growing := roots.real > _GROWING * np.abs(roots)).any():
            raise FracinvError(
                f"With {self._symbol.name}, the mode of the eigenvalue "
                f"{eigenvalues[modes][growing][0]:.3g} grows without bound; look for a negative "
                "weight, or an order above 2."
            )
        slopes = self._symbol.with_slope(roots)[1] / roots
        return modes, roots - roots.real.clip(0), slopes

    def _polished(self, roots: Floats, eigenvalues: Floats) -> Floats:
        """Apply Newton's method in log s."""
        active = np.arange(len(roots))
        for _ in range(_MOST_STEPS):
            if not len(active):
                return roots
            values, slopes = self._symbol.with_slope(roots[active])
            with np.errstate(all="ignore"):
                steps = np.nan_to_num((values + eigenvalues[active]) / slopes, nan=_CELL)
            lengths = np.abs(steps)
            moved = roots[active] * np.exp(-steps / np.maximum(lengths / _CELL, 1))
            roots[active] = moved.real + 1j * np.abs(moved.imag)
            active = active[lengths > _CONVERGED]
        raise unestablished(self._symbol, float(np.abs(roots[active[0]])))


def unestablished(symbol: Symbol, modulus: float) -> FracinvError:
    """Return the refusal of a symbol whose singularities are not all known."""
    return FracinvError(
        f"The responses of {symbol.name} cannot be established: near |s| = {modulus:.1g} it has a "
        "pole or a cut off the negative real axis, loses digits, or lets a mode oscillate at "
        "several frequencies. Rewrite it, or use TimeStepper, which needs it for Re s > 0 only."
    )
