"""Any number of readings, whitened and compressed to the few rows that the model can reach."""

from collections.abc import Iterator, Sequence

import numpy as np
import scipy.sparse as sp

from fracinv.arrays import Floats, Indices, chunks
from fracinv.inverse.problem import Problem
from fracinv.inverse.time_basis import TimeBasis
from fracinv.inverse.unknowns.columns import Columns
from fracinv.measurements.noise import Noise
from fracinv.measurements.whitening import Block, Whitening

# The number of entries in a temporary array.
ENTRIES_AT_ONCE = 2**22
# A combination of modes that the sensors see less than this share of, in squares, is unseen.
_UNSEEN = 1e-14


class _Part:
    """A block of whitened readings, rotated in time and in space.

    With many times, the whitened interpolation of the time basis is ``U T``: the rows are Uᵀ times
    the readings, and their responses T times those at the kept times. With more sensors than
    patterns, the whitened patterns S have ``SᵀS = V Λ Vᵀ``: the sensors give way to virtual ones,
    which read ``Λ^(-1/2) Vᵀ Sᵀ`` times the readings, and see the patterns as ``Λ^(1/2) Vᵀ``. What
    either rotation leaves out is noise.
    """

    def __init__(self, block: Block, basis: TimeBasis, patterns: Floats, groups: Indices) -> None:
        self._block = block
        self._patterns = patterns
        self._directions = self._mixing = self._rotation = None
        if basis.interpolation is not None:
            whitened = block.in_time(basis.interpolation[block.times])
            self._directions, self._mixing = np.linalg.qr(whitened)
        own = block.in_space
        entries = own.data, block.sensors[own.indices], own.indptr
        self._weights = sp.csr_matrix(entries, (len(block.sensors), len(patterns)))
        if len(block.sensors) > patterns.shape[1]:
            self._merge_sensors()
        else:
            self.seen = self._weights @ patterns
        n_rows = len(self.in_rows(np.zeros((len(basis.times), 1))))
        # Times are mixed only where they share a level.
        self.groups = groups[block.times[:n_rows]]

    def _merge_sensors(self) -> None:
        count = self._patterns.shape[1]
        gram = np.zeros((count, count))
        for part in chunks(self._weights.shape[0], max(ENTRIES_AT_ONCE // count, 1)):
            seen = self._weights[part] @ self._patterns
            gram += seen.T @ seen
        # The patterns of different unknowns have different units.
        norms = np.sqrt(np.diag(gram))
        norms[norms == 0] = 1
        squares, turn = np.linalg.eigh(gram / np.outer(norms, norms))
        kept = squares > _UNSEEN * squares[-1]
        self.seen = (turn[:, kept] * np.sqrt(squares[kept])).T * norms
        self._rotation = turn[:, kept] / np.outer(norms, np.sqrt(squares[kept]))

    def in_rows(self, responses: Floats) -> Floats:
        """Take ``(kept time, k)`` responses to whitened ``(row, k)`` ones."""
        if self._mixing is None:
            return self._block.in_time(responses[self._block.times])
        return np.asarray(self._mixing @ responses)

    def reduced(self, values: Floats) -> tuple[Floats, Floats]:
        """Take ``(time, reading)`` values to ``(row, sensor)`` ones, and the squares lost."""
        rows = self._block.whitened(values)
        lost = np.zeros(len(self.groups))
        if self._directions is not None:
            kept = self._directions.T @ rows
            lost[0] = ((rows - self._directions @ kept) ** 2).sum()
            rows = kept
        if self._rotation is not None:
            kept = (self._weights.T @ rows.T).T @ self._patterns @ self._rotation
            explained = self._weights @ (self._patterns @ (self._rotation @ kept.T))
            lost += ((rows - explained.T) ** 2).sum(axis=1)
            rows = kept
        return rows, lost


class Readings:
    """The rows of ``[W, y]``, whose columns are made of some ``(reading, pattern)`` patterns.

    `n_rows` counts the rows of each group.
    """

    def __init__(self, problem: Problem, basis: TimeBasis, noise: Noise, patterns: Floats) -> None:
        self._n_groups = count = noise.groups[-1] + 1
        whitening = Whitening(noise, problem.present, patterns.shape[1])
        self.log_determinant = whitening.log_determinant
        self._parts = [_Part(block, basis, patterns, noise.groups) for block in whitening.blocks]
        self.n_rows = sum(np.bincount(p.groups, minlength=count) * len(p.seen) for p in self._parts)

    def rows(
        self, blocks: Sequence[Sequence[tuple[Columns, slice]]], values: Floats
    ) -> Iterator[tuple[Floats, Indices, Floats]]:
        """Yield some rows, their groups, and what they lose of each group's squares.

        Each block of columns is a sum of terms, each with its place among the patterns. The
        ``(time, reading)`` `values` come last.
        """
        width = 1 + sum(term.courses.shape[-1] for terms in blocks for term, _ in terms)
        for part in self._parts:
            reduced, lost = part.reduced(values)
            lost = np.asarray(np.bincount(part.groups, lost, self._n_groups), float)
            at_once = max(ENTRIES_AT_ONCE // (width * len(reduced)), 1)
            for some in chunks(len(part.seen), at_once):
                seen = part.seen[some]
                entries = [
                    sum(term.rows(part.in_rows, seen[:, place]) for term, place in terms)
                    for terms in blocks
                ]
                rows = np.dstack([*entries, reduced[:, some]])
                yield rows.reshape(-1, rows.shape[2]), part.groups.repeat(len(seen)), lost
                lost = np.zeros(self._n_groups)
