"""The solutions of ``(Σ φᵣ Mᵣ + K) y = load`` at all the nodes of a contour."""

from collections.abc import Callable, Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.linalg import schur, solve_banded
from scipy.sparse.csgraph import reverse_cuthill_mckee

from fracinv.arrays import Floats, Indices, Sparse, chunks
from fracinv.forward.equation import Equation
from fracinv.progress import report

_ALL = slice(None)
# So many complex numbers are held at once.
_ENTRIES = 2**23
# From so many states on, one term is projected on a Krylov space.
_PROJECTED_FROM = 150
# That space grows by so many vectors between two looks, up to the next number. It is large enough
# once the solution has changed by less than this share.
_STRIDE = 8
_MOST_VECTORS = 320
_TOLERANCE = 3e-8
# A new direction with less than this share of its vector is rounding.
_EXHAUSTED = 1e-13
# Loads that are multiples of each other to so many digits share a solution.
_DIGITS = 8


class Solved(NamedTuple):
    """The solutions for one load are ``(node, m)`` `coefficients` times the ``(m, k)`` `vectors`.

    Those are as some ``(k, state)`` rows see them, and ``None`` stands for the identity.
    """

    coefficients: Floats
    vectors: Floats | None

    def in_time(
        self, factor: Floats, inverted: Callable[[Floats], Floats], rows: int | slice = _ALL
    ) -> Floats:
        """Invert them times a factor at the nodes, and keep some `rows` of the times."""
        values = inverted(factor[:, None] * self.coefficients)[rows]
        return values if self.vectors is None else values @ self.vectors

    def seen_by(self, rows: Sparse | None, factor: float) -> "Solved":
        coefficients = factor * self.coefficients
        if rows is None:
            return Solved(coefficients, self.vectors)
        if self.vectors is None:
            return Solved((rows @ coefficients.T).T, None)
        return Solved(coefficients, (rows @ self.vectors.T).T)

    def at(self, node: int) -> Floats:
        own = self.coefficients[node]
        return (
            own
            if self.vectors is None
            else own.real @ self.vectors + 1j * (own.imag @ self.vectors)
        )


class Resolvents:
    """`symbols` are the ``(term, node)`` values φᵣ, and `shifts` real ones that span their range.

    `probe` takes ``(node, m)`` values to those in time, by which a projection is judged. One that
    `keeps` its solutions solves once for a well that is pumped, differentiated and read.
    """

    def __init__(
        self,
        equation: Equation,
        symbols: Floats,
        shifts: Floats,
        probe: Callable[[Floats], Floats],
        *,
        keeps: bool,
    ) -> None:
        self._kept: dict[tuple[bool, int], Solved] | None = {} if keeps else None
        self._equation = equation
        self._symbols = symbols
        self._shifts = shifts
        self._probe = probe
        self._size = equation.states.spread.shape[1]

    def solved(self, loads: Floats, rows: Sparse | None, *, transposed: bool) -> Iterator[Solved]:
        """Solve for each of ``(load, state)`` loads, with the matrices or their transposes."""
        everything = sp.identity(self._size, format="csr")
        if self._kept is None:
            yield from self._solved(loads, everything if rows is None else rows, transposed)
            return
        transposed &= not self._equation.system.is_symmetric
        sizes = loads[np.arange(len(loads)), np.abs(loads).argmax(axis=1)]
        units = loads / np.where(sizes, sizes, 1)[:, None]
        keys = [(transposed, hash((unit.round(_DIGITS) + 0).tobytes())) for unit in units]
        if new := {
            key: unit for key, unit in zip(keys, units, strict=True) if key not in self._kept
        }:
            found = self._solved(np.array(list(new.values())), everything, transposed)
            self._kept.update(zip(new, found, strict=True))
        for key, size in zip(keys, sizes, strict=True):
            yield self._kept[key].seen_by(rows, size)

    def _solved(self, loads: Floats, rows: Sparse | Floats, transposed: bool) -> Iterator[Solved]:
        is_banded = self._bands is not None
        is_projected = not is_banded and len(self._symbols) == 1 and self._size > _PROJECTED_FROM
        width = (
            _MOST_VECTORS * self._size // 8 if is_projected else self._symbols.size * rows.shape[0]
        )
        for part in chunks(len(loads), max(_ENTRIES // width, 1)):
            found = self._projected(loads[part], rows, transposed) if is_projected else None
            yield from found or self._direct(loads[part], rows, transposed)

    @cached_property
    def _bands(self) -> tuple[Indices, Floats] | None:
        """On a line, an order of the states, and the matrices and their transposes as bands."""
        matrices = self._equation.restricted
        if self._equation.system.dim > 1:
            return None
        pattern = sum(map(abs, matrices), matrices[0] * 0)
        order = reverse_cuthill_mckee(sp.csr_matrix(pattern + pattern.T), symmetric_mode=True)
        entries = [matrix[order][:, order].tocoo() for matrix in matrices]
        half = max(np.abs(each.row - each.col).max(initial=0) for each in entries)
        bands = np.zeros((2, len(matrices), 2 * half + 1, self._size))
        for band, mirrored, each in zip(*bands, entries, strict=True):
            band[half + each.row - each.col, each.col] = each.data
            mirrored[half + each.col - each.row, each.row] = each.data
        return order, bands

    def _direct(self, loads: Floats, rows: Sparse | Floats, transposed: bool) -> list[Solved]:
        count = self._symbols.shape[1]
        seen = np.empty((len(loads), count, rows.shape[0]), complex)
        at_once = max(_ENTRIES // (8 * loads.size), 1) if self._bands else 1
        for part in chunks(count, at_once):
            report("solving along the contour", part.stop, count)
            solutions = self.at_nodes(self._symbols[:, part], loads, transposed)
            values = rows @ solutions.reshape(self._size, -1)
            seen[:, part] = values.reshape(len(values), -1, len(loads)).T
        return [Solved(each, None) for each in seen]

    def at_nodes(self, symbols: Floats, loads: Floats, transposed: bool) -> Floats:
        """Return the ``(state, node, load)`` solutions."""
        if self._bands is None:
            solve = self._equation.states.factored(self._equation.shifted(symbols[:, 0]))
            return solve(loads.T.astype(complex), "T" if transposed else "N")[:, None]
        order, bands = self._bands
        stiffness, *masses = bands[int(transposed)]
        # The nodes' matrices stand along the diagonal of one band.
        whole = stiffness[:, None] + np.einsum("rk,rbn->bkn", symbols, masses)
        half = len(whole) // 2
        right = np.tile(loads.T[order].astype(complex), (symbols.shape[1], 1))
        found = solve_banded((half, half), whole.reshape(len(whole), -1), right, True, True, False)
        return found.reshape(-1, self._size, len(loads)).swapaxes(0, 1)[np.argsort(order)]

    @cached_property
    def _solvers(self) -> list[Callable[..., Floats]]:
        equation = self._equation
        return [equation.states.factored(equation.shifted([shift])) for shift in self._shifts]

    def _projected(
        self, loads: Floats, rows: Sparse | Floats, transposed: bool
    ) -> list[Solved] | None:
        """Grow a rational Krylov space for each load, unless that takes too many vectors."""
        stiffness, mass = (
            each.T.tocsr() if transposed else each for each in self._equation.restricted
        )
        spaces = [
            _Space(stiffness, mass, self._shifts[0], self._symbols[0], load) for load in loads
        ]
        growing = [space for space in spaces if space.load.any()]
        for count in range(_MOST_VECTORS):
            if not growing:
                return [Solved(space.coefficients, (rows @ space.basis.T).T) for space in spaces]
            report("projecting the equation", count + 1)
            solve = self._solvers[count % len(self._shifts)]
            right = np.array([space.next_load for space in growing]).T
            for space, vector in zip(
                growing, solve(right, "T" if transposed else "N").T, strict=True
            ):
                space.add(vector)
            is_due = (count + 1) % _STRIDE == 0
            growing = [
                space
                for space in growing
                if not ((is_due or space.is_whole) and space.settles(self._probe))
            ]
        return None


class _Space:
    """An orthonormal `basis` for one load, with Galerkin's projections of K and M on it."""

    def __init__(
        self, stiffness: Sparse, mass: Sparse, shift: float, symbols: Floats, load: Floats
    ) -> None:
        self._gaps = symbols - shift
        self._stiffness = stiffness
        self._mass = mass
        self._shift = shift
        self.load = self.next_load = load
        self.is_whole = False
        self._vectors = np.empty((_MOST_VECTORS, len(load)))
        self.basis = self._vectors[:0]
        self._projections = np.zeros((2, 0, 0))
        self.coefficients: Floats = np.zeros((len(symbols), 0))
        self._in_time: Floats = np.zeros((1, 0))

    def add(self, vector: Floats) -> None:
        size = np.linalg.norm(vector)
        for _ in range(2):  # The second pass restores the digits that the first cancels.
            vector = vector - (self.basis @ vector) @ self.basis
        self.is_whole = bool(np.linalg.norm(vector) <= _EXHAUSTED * size)
        if not self.is_whole:
            self.basis = self._vectors[: len(self.basis) + 1]
            self.basis[-1] = vector / np.linalg.norm(vector)
            self.next_load = self._mass @ self.basis[-1]

    def _project(self) -> None:
        known = self._projections.shape[1]
        added = len(self.basis) - known
        self._projections = np.pad(self._projections, [(0, 0), (0, added), (0, added)])
        new = self.basis[known:].T.copy()
        for projection, matrix in zip(
            self._projections, (self._stiffness, self._mass), strict=True
        ):
            projection[:, known:] = self.basis @ (matrix @ new)
            projection[known:, :known] = (self.basis[:known] @ (matrix.T @ new)).T

    def settles(self, probe: Callable[[Floats], Floats]) -> bool:
        """Solve at all nodes in Schur's form, since the eigenvectors may be all but parallel."""
        self._project()
        stiffness, mass = self._projections
        right = np.linalg.solve(stiffness + self._shift * mass, np.c_[mass, self.basis @ self.load])
        triangle, turn = schur(right[:, :-1], "complex")
        load = turn.conj().T @ right[:, -1]
        gaps = self._gaps
        solutions = np.zeros((len(load), len(gaps)), complex)
        for row in reversed(range(len(load))):
            later = triangle[row, row + 1 :] @ solutions[row + 1 :]
            solutions[row] = (load[row] - gaps * later) / (1 + gaps * triangle[row, row])
        self.coefficients = (turn @ solutions).T
        earlier = self._in_time
        self._in_time = probe(self.coefficients)
        changes = self._in_time.copy()
        changes[:, : earlier.shape[1]] -= earlier
        return self.is_whole or bool(
            np.abs(changes).max() <= _TOLERANCE * np.abs(self._in_time).max()
        )
