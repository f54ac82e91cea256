"""A factorisation whose solves are dense products.

Sparse libraries solve one column at a time for much of their work, and a Krylov space spends most
of its time there. Here a front ``[A Bᵀ; B C]``, with the own unknowns first, keeps ``A⁻¹`` and
``W = B A⁻¹``, and hands ``C - W Bᵀ`` up to its parent. A solve then takes ``W b`` from the border's
loads on its way up, and forms ``x = A⁻¹ b - Wᵀ x_border`` on its way down. The elimination runs in
double precision. The solves may run in single, and iterative refinement then restores any digits
that are needed.
"""

from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from fracinv.arrays import Floats, Indices, Sparse, chunks
from fracinv.linalg.blocks import in_stretches, sparse_products
from fracinv.linalg.factorization import not_definite
from fracinv.linalg.fronts import Batch, Fronts
from fracinv.linalg.multigrid import NoConvergence
from fracinv.linalg.ordering import Dissection
from fracinv.linalg.refinement import EPSILON
from fracinv.machine import side_by_side
from fracinv.progress import report

# Wider blocks of loads are no faster for each load.
_WIDEST = 32
# The entries of a large front are gathered in pieces of this many.
_GATHERED = 2**19
# Each step of refinement gains about six digits.
_MOST_REFINEMENTS = 5
# The error of a plain solve is measured on one load, and may be this much larger on others.
_ERROR_MARGIN = 2.0


class _Block(NamedTuple):
    """A batch's ``(front, own, own)`` inverses, and its ``(front, border, own)`` matrices W."""

    batch: Batch
    inverses: Floats
    couplings: Floats


class _Stage(NamedTuple):
    """A level's blocks and borders. `summing` adds the borders up, over the last of the slots."""

    blocks: list[_Block]
    borders: Indices
    summing: Sparse


@dataclass(frozen=True)
class _Updates:
    """What the fronts of a level hand up: square matrices, in one array that ends with a zero."""

    entries: Floats
    starts: Indices
    widths: Indices

    @classmethod
    def empty(cls, batches: list[Batch]) -> "_Updates":
        starts, widths = np.zeros((2, sum(len(batch.fronts) for batch in batches)), np.int64)
        length = 0
        for batch in batches:
            starts[batch.fronts] = length + batch.n_border**2 * np.arange(len(batch.fronts))
            widths[batch.fronts] = batch.n_border
            length += batch.n_border**2 * len(batch.fronts)
        return cls(np.zeros(length + 1), starts, widths)

    def of(self, batch: Batch) -> Floats:
        shape = len(batch.fronts), batch.n_border, batch.n_border
        return self.entries[self.starts[batch.fronts[0]] :][: np.prod(shape)].reshape(shape)


class _Elimination:
    """Eliminates one level, given the upper triangle of the matrix and the children's updates."""

    def __init__(self, fronts: Fronts, height: int, upper: Sparse, below: _Updates | None) -> None:
        self._below = below
        batches = fronts.levels[height].batches
        self.updates = _Updates.empty(batches)
        own = np.flatnonzero(fronts.heights == height)
        entries = upper[own].tocoo()
        rows = own[entries.row]
        owners = fronts.owners[rows]
        n_fronts = len(self.updates.starts)
        self._width = max(batch.n_own + batch.n_border for batch in batches)
        places = fronts.ranks[rows] * self._width + fronts.places(height, owners, entries.col)
        starts = np.searchsorted(owners, np.arange(n_fronts + 1))
        # A row of this matrix is the upper triangle of one front.
        self._entries = sp.csr_matrix((entries.data, places, starts), (n_fronts, self._width**2))
        self._counts = np.bincount(fronts.owners[own], minlength=n_fronts)
        if below is not None:
            children, unknowns = np.divmod(fronts.levels[height - 1].keys, fronts.n_unknowns)
            ranks = np.arange(len(children)) - np.searchsorted(children, children)
            # For each child and place in its parent, the place in the child's update, or none.
            self._sources = np.full((2 * n_fronts, self._width), len(below.entries))
            self._sources[children, fronts.places(height, children // 2, unknowns)] = ranks

    def _assembled(self, batch: Batch) -> Floats:
        size = batch.n_own + batch.n_border
        dense = np.zeros((len(batch.fronts), size, size))
        entries = self._entries[batch.fronts].tocoo()
        rows, columns = np.divmod(entries.col, self._width)
        dense[entries.row, rows, columns] = dense[entries.row, columns, rows] = entries.data
        fronts, padding = np.nonzero(np.arange(batch.n_own) >= self._counts[batch.fronts, None])
        dense[fronts, padding, padding] = 1
        if (below := self._below) is None:
            return dense
        for children in (2 * batch.fronts, 2 * batch.fronts + 1):
            sources = self._sources[children, :size]
            firsts = below.starts[children, None] + below.widths[children, None] * sources
            for part in chunks(size, 1 + _GATHERED // (sources.size + 1)):
                # Where the child has no entry, the index lies beyond the end, at the zero.
                indices = firsts[:, part, None] + sources[:, None]
                dense[:, part] += below.entries.take(indices, mode="clip")
        return dense

    def eliminated(self, precision: Any, batch: Batch) -> _Block:
        dense = self._assembled(batch)
        own = slice(batch.n_own)
        border = slice(batch.n_own, None)
        try:
            np.linalg.cholesky(dense[:, own, own])
        except np.linalg.LinAlgError as error:
            raise not_definite() from error
        inverses = np.linalg.inv(dense[:, own, own])
        couplings = dense[:, border, own] @ inverses
        update = np.matmul(couplings, dense[:, own, border], out=self.updates.of(batch))
        np.subtract(dense[:, border, border], update, out=update)
        return _Block(batch, inverses.astype(precision), couplings.astype(precision))


class Multifrontal:
    """A solver for a positive definite CSR matrix that is in the order of a dissection.

    `error` is the relative error that `single` precision leaves in a solve without refinement.
    """

    def __init__(self, matrix: Sparse, dissection: Dissection, *, single: bool) -> None:
        report("factoring")
        diagonal = matrix.diagonal()
        if not (diagonal > 0).all():
            raise not_definite()
        self._precision = np.float32 if single else np.float64
        self._matrix = matrix
        # With a unit diagonal, no unit takes an entry beyond single precision.
        self._scale = (diagonal**-0.5).astype(self._precision)
        upper = sp.triu(matrix, format="coo")
        upper.data = upper.data * self._scale[upper.row] * self._scale[upper.col]
        fronts = Fronts(dissection, upper)
        self._slots = fronts.slots
        self._size = fronts.size
        self._unknowns = np.full(fronts.size, len(diagonal))
        self._unknowns[fronts.slots] = np.arange(len(diagonal))
        self._stages = self._eliminated(fronts, upper.tocsr())
        self.error = _ERROR_MARGIN * self._measured_error() if single else 0.0

    def _eliminated(self, fronts: Fronts, upper: Sparse) -> list[_Stage]:
        stages = []
        updates = None
        for height, level in enumerate(fronts.levels):
            elimination = _Elimination(fronts, height, upper, updates)
            eliminate = partial(elimination.eliminated, self._precision)
            blocks = side_by_side(eliminate, level.batches, self._size)
            updates = elimination.updates
            del elimination, eliminate  # This frees the children's updates.
            real = np.flatnonzero(level.borders >= 0)
            first = level.batches[-1].own.stop
            entries = np.ones(len(real), self._precision), (level.borders[real] - first, real)
            summing = sp.csr_matrix(entries, (self._size - first, len(level.borders)))
            stages.append(_Stage(blocks, level.borders, summing))
        return stages

    def _measured_error(self) -> float:
        """Solve for a smooth solution, whose load is where the most digits cancel."""
        load = self._matrix.diagonal()[None]
        solution = self._plain(load)
        correction = self._plain(load - self._matrix @ solution[0])
        return float(np.linalg.norm(correction) / np.linalg.norm(solution))

    def reached(self, accuracy: float) -> float:
        """Return the error that is left of a solve to some accuracy."""
        return self.error if self.error <= accuracy else min(self.error**2, accuracy)

    def __call__(self, loads: Floats, accuracy: float = 0.0) -> Floats:
        """Solve for each row of a ``(load, node)`` array, to a relative accuracy."""
        if len(loads) > _WIDEST:
            solutions = np.empty(loads.shape, loads.dtype)
            for part in chunks(len(loads), _WIDEST):
                solutions[part] = self(loads[part], accuracy)
            return solutions
        solutions = self._plain(loads)
        for steps in range(_MOST_REFINEMENTS):
            if self.error ** (1 + steps) <= max(accuracy, EPSILON) or not len(loads):
                return solutions
            solutions += self._plain(loads - sparse_products(self._matrix, solutions))
        raise NoConvergence("Iterative refinement did not converge.")

    def _plain(self, loads: Floats) -> Floats:
        if loads.dtype == self._precision:
            return self._substituted(loads)
        # The loads may be in any units, which single precision could not hold.
        sizes = np.abs(loads).max(axis=1, keepdims=True).clip(np.finfo(loads.dtype).tiny)
        return np.asarray(sizes * self._substituted((loads / sizes).astype(self._precision)))

    def _substituted(self, loads: Floats) -> Floats:
        """Solve in the precision of the blocks. The loads are the columns of `work`."""
        length = loads.shape[1]
        # The last row stays zero, for the padding.
        columns = np.zeros((length + 1, len(loads)), loads.dtype)
        solutions = np.empty(loads.shape, loads.dtype)

        def put(part: slice) -> None:
            columns[part] = (loads[:, part] * self._scale[part]).T

        def get(part: slice) -> None:
            solutions[:, part] = work.take(self._slots[part], axis=0).T
            solutions[:, part] *= self._scale[part]

        in_stretches(put, length)
        work = columns.take(self._unknowns, axis=0)
        for stage in self._stages[:-1]:
            borders = np.empty((len(stage.borders), len(loads)), work.dtype)
            side_by_side(partial(_upwards, work, borders), stage.blocks, self._size)
            work[self._size - stage.summing.shape[0] :] -= stage.summing @ borders
        for stage in reversed(self._stages):
            side_by_side(partial(_downwards, work, stage.borders), stage.blocks, self._size)
        in_stretches(get, length)
        return solutions


def _upwards(work: Floats, borders: Floats, block: _Block) -> None:
    count, n_border, n_own = block.couplings.shape
    width = work.shape[1]
    own = work[block.batch.own].reshape(count, n_own, width)
    np.matmul(block.couplings, own, out=borders[block.batch.border].reshape(count, n_border, width))


def _downwards(work: Floats, borders: Indices, block: _Block) -> None:
    count, n_border, n_own = block.couplings.shape
    width = work.shape[1]
    own = work[block.batch.own].reshape(count, n_own, width)
    # The padding takes the last slot, and multiplies it by zero.
    border = work.take(borders[block.batch.border], axis=0).reshape(count, n_border, width)
    np.subtract(block.inverses @ own, block.couplings.transpose(0, 2, 1) @ border, out=own)
