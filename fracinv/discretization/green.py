"""Test functions for Green's formula, which are 1 on a boundary and have no local mean."""

import numpy as np
import scipy.sparse as sp

from fracinv.arrays import Floats, Indices, Mask
from fracinv.discretization.dofs import Dofs
from fracinv.io.records import families_of

# A vertex in a corner may be this many edges from the first that is not on its boundary.
_FARTHEST_RING = 3
# The mean vanishes in each of so many regions that are one cell thick and follow each other.
_THIN_LAYERS = 3
_ROUNDING = 1e-12


class _Slots:
    """The part of each vertex's hat function that lies in one family of cells, and its integral."""

    def __init__(self, dofs: Dofs, families: Indices) -> None:
        count = families.max() + 1
        keys, slots = np.unique(
            count * dofs.cells.astype(int) + families[:, None], return_inverse=True
        )
        self.vertices = keys // count
        self.masses = np.bincount(slots.ravel(), (dofs.cell_integrals() @ dofs.hats.T).ravel())
        starts = dofs.cells.shape[1] * np.arange(len(families) + 1)
        self._incidence = sp.csr_matrix((np.ones(slots.size), slots.ravel(), starts))

    def cancelling(self, excess: Floats, is_open: Mask) -> tuple[Floats, Mask]:
        """Return the values in open slots that cancel an excess nearby, and where none does."""
        values = np.zeros(len(excess))
        pending = np.flatnonzero(np.abs(excess) > _ROUNDING * self.masses)
        reach = sp.identity(len(excess), format="csr")[pending]
        for _ in range(_FARTHEST_RING):
            if not len(pending):
                break
            reach = reach @ self._incidence.T @ self._incidence
            nearby = reach @ (self.masses * is_open)
            served = nearby > 0
            values -= is_open * (reach[served].T @ (excess[pending[served]] / nearby[served]))
            pending = pending[~served]
            reach = reach[~served]
        return values, np.isin(np.arange(len(excess)), pending)


class TestFunctions:
    """A source or a capacity may jump between regions, so the mean vanishes in each if it can."""

    def __init__(self, dofs: Dofs) -> None:
        families = families_of(dofs.mesh.regions, len(dofs.cells))[0]
        self._whole = _Slots(dofs, 0 * families)
        self._by_region = _Slots(dofs, families) if families.any() else self._whole

    def around(self, vertices: Indices, barred: Indices) -> tuple[Floats, Indices]:
        """Return ψ at the vertices: 1 at the given ones, whose integral their neighbours cancel.

        No neighbour is among the `barred`. The vertices that find none are returned too.
        """
        slots = self._by_region
        test = np.zeros(len(self._whole.masses))
        test[vertices] = 1
        is_off = ~np.isin(np.arange(len(test)), barred)
        excess = slots.masses * test[slots.vertices]
        for _ in range(1 if slots is self._whole else _THIN_LAYERS):
            values, is_left = slots.cancelling(excess, (is_off & (test == 0))[slots.vertices])
            added = np.bincount(slots.vertices, values)
            test += added
            # At a vertex between regions, what one of them asks for spills into the others.
            excess = excess * is_left + slots.masses * (added[slots.vertices] - values)
        left = np.asarray(np.bincount(slots.vertices, excess), float)
        values, is_left = self._whole.cancelling(left, is_off)
        return test + values, np.flatnonzero(is_left)
