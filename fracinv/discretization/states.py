"""What a system with a flow or with reservoirs solves for, and its unsymmetric solves.

Vectors are *extended*: the degrees of freedom are followed by the level w of each reservoir.
"""

from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from fracinv.arrays import Floats, Indices, Sparse
from fracinv.discretization.assembly import row_sums
from fracinv.discretization.boundary import BoundaryData
from fracinv.discretization.conditions import Reservoir, Robin
from fracinv.discretization.dofs import Dofs
from fracinv.discretization.physics import robin_matrix
from fracinv.errors import FracinvError
from fracinv.linalg.ordering import nested_dissection

# A pivot on the diagonal is kept unless it is below this share of its column.
_PIVOTING = 0.01
# From so many unknowns on, nested dissection repays its cost.
_ORDERED_FROM = 5000


class States:
    """The free values and the levels. Without a resistance, a boundary shares its level's state.

    `spread` takes states to extended vectors, and its transpose takes extended loads to theirs.
    `stiffness` is extended, and holds the exchange ``∫ (u - w) (φ - ω) / resistance``.
    """

    def __init__(
        self,
        dofs: Dofs,
        free: Indices,
        stiffness: Sparse,
        reservoirs: Sequence[tuple[Reservoir, Indices]],
    ) -> None:
        self.n_dofs = len(dofs.points)
        self.size = self.n_dofs + len(reservoirs)
        self.reservoirs = [reservoir for reservoir, _ in reservoirs]
        self.stiffness = self.extended_matrix(stiffness)
        self.means = np.zeros((len(reservoirs), self.n_dofs))
        self.areas = np.zeros(len(reservoirs))
        # The entry of an extended vector whose state each entry shares, and where its load goes.
        self._leaders = np.arange(self.size)
        self._receivers = np.arange(self.size)
        for number, (reservoir, facets) in enumerate(reservoirs):
            level = self.n_dofs + number
            wall = robin_matrix(dofs, Robin(1), facets, None)
            self.areas[number] = wall.sum()
            self.means[number] = row_sums(wall) / wall.sum()
            own = dofs.on_facets(facets)
            self._receivers[own] = level
            if reservoir.resistance:
                gaps = sp.eye(self.n_dofs, self.size) - _column(own, level, self.n_dofs, self.size)
                self.stiffness += gaps.T @ wall @ gaps / reservoir.resistance
            else:
                self._leaders[np.intersect1d(own, free)] = level
        self._points = dofs.points
        self._free = free

    @cached_property
    def spread(self) -> Sparse:
        free = self._free
        if len(free) > _ORDERED_FROM:
            graph = self.stiffness[: self.n_dofs, : self.n_dofs]
            free = nested_dissection(graph, self._points, free).dofs
        moving = np.append(free, np.arange(self.n_dofs, self.size))
        kept = moving[self._leaders[moving] == moving]
        numbers = np.empty(self.size, int)
        numbers[kept] = np.arange(len(kept))
        entries = np.ones(len(moving)), (moving, numbers[self._leaders[moving]])
        return sp.csr_matrix(entries, (self.size, len(kept)))

    def extended(self, rows: Floats) -> Floats:
        """Append zeros for the levels."""
        return np.pad(rows, [(0, 0)] * (rows.ndim - 1) + [(0, self.size - rows.shape[-1])])

    def extended_matrix(self, matrix: Sparse) -> Sparse:
        matrix = sp.csr_matrix(matrix, copy=self.size > self.n_dofs)
        matrix.resize(self.size, self.size)
        return matrix

    @property
    def storage(self) -> Sparse:
        """The mass matrix of the reservoirs."""
        capacities = [reservoir.capacity for reservoir in self.reservoirs]
        return sp.diags(np.append(np.zeros(self.n_dofs), capacities), format="csr")

    def restricted(self, matrix: Sparse) -> Sparse:
        return sp.csr_matrix(self.spread.T @ matrix @ self.spread)

    def with_levels(self, rows: Floats, *, as_given: bool) -> Floats:
        """Extend ``(k, n_dofs)`` starts. A level is their mean on its wall, unless it is given."""
        levels = rows @ self.means.T
        for number, reservoir in enumerate(self.reservoirs):
            if reservoir.initial is not None:
                levels[:, number] = reservoir.initial if as_given else 0
        return np.hstack([rows, levels])

    @cached_property
    def tying(self) -> Sparse:
        """The matrix of `tied`."""
        return sp.identity(self.size, format="csr")[self._leaders]

    def tied(self, rows: Floats) -> Floats:
        """Give each boundary without a resistance the value of its level."""
        return rows[..., self._leaders]

    def load(self, data: BoundaryData) -> Floats:
        """Return the extended load. What flows in at a reservoir's wall enters the reservoir."""
        size = self.size
        routes = sp.csr_matrix((np.ones(size), (np.arange(size), self._receivers)), (size, size))
        return np.asarray(self.extended(data.ambient_load) + self.extended(data.flux_load) @ routes)

    def factored(self, matrix: Sparse) -> Callable[..., Floats]:
        """Return SuperLU's solve of a restricted matrix, for ``(state, k)`` loads."""
        ordering = "NATURAL" if len(self._free) > _ORDERED_FROM else "MMD_AT_PLUS_A"
        options = {"SymmetricMode": True}
        try:
            factors = splu(matrix.tocsc(), ordering, _PIVOTING, options=options)
        except RuntimeError:
            raise FracinvError(
                "The equation has no unique solution, as its matrix is singular; check the signs "
                "in the stiffness matrix, and hold a value somewhere."
            ) from None
        return factors.solve

    def steady(self, values: Floats, load: Floats, insulated: Sparse) -> Floats:
        """Solve ``K u = load`` for Dirichlet `values`. The `insulated` parts get zero."""
        rest = self.spread.T @ (load - self.stiffness @ self.extended(values))
        if not rest.any():
            return values
        # One value that is held makes an insulated part's solution unique.
        anchors = self.spread[insulated.indices[insulated.indptr[:-1]]]
        matrix = self.restricted(self.stiffness)
        solve = self.factored(matrix + abs(matrix).max() * anchors.T @ anchors)
        return np.asarray(values + (self.spread @ solve(rest))[: self.n_dofs])


def _column(rows: Indices, column: int, *shape: int) -> Sparse:
    return sp.csr_matrix((np.ones(len(rows)), (rows, np.full(len(rows), column))), shape)
