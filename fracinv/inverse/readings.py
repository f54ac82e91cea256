"""Any number of readings, whitened and compressed to the few rows that the modes can reach."""

from collections.abc import Iterator

import numpy as np
import scipy.sparse as sp

from fracinv.arrays import Floats, Indices, chunks
from fracinv.inverse.problem import InverseProblem
from fracinv.inverse.time_basis import TimeBasis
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
    shapes, the whitened shapes S have ``SᵀS = V Λ Vᵀ``: the sensors give way to virtual ones, which
    read ``Λ^(-1/2) Vᵀ Sᵀ`` times the readings, and see the shapes as ``Λ^(1/2) Vᵀ``. What either
    rotation leaves out is noise.
    """

    def __init__(
        self, block: Block, basis: TimeBasis, shapes: Floats, groups: Indices, may_merge: bool
    ) -> None:
        self._block = block
        self._shapes = shapes
        self._directions = self._mixing = self._rotation = None
        if basis.interpolation is not None:
            whitened = block.in_time(basis.interpolation[block.times])
            self._directions, self._mixing = np.linalg.qr(whitened)
        own = block.in_space
        entries = own.data, block.sensors[own.indices], own.indptr
        self._weights = sp.csr_matrix(entries, (len(block.sensors), len(shapes)))
        if may_merge and len(block.sensors) > shapes.shape[1]:
            self._merge_sensors()
        else:
            self.seen = self._weights @ shapes
        n_rows = len(self.in_rows(np.zeros((len(basis.times), 1))))
        # Times are mixed only where they share a level.
        self.groups = groups[block.times[:n_rows]]

    def _merge_sensors(self) -> None:
        count = self._shapes.shape[1]
        gram = np.zeros((count, count))
        for part in chunks(self._weights.shape[0], max(ENTRIES_AT_ONCE // count, 1)):
            seen = self._weights[part] @ self._shapes
            gram += seen.T @ seen
        squares, turn = np.linalg.eigh(gram)
        kept = squares > _UNSEEN * squares[-1]
        self.seen = (turn[:, kept] * np.sqrt(squares[kept])).T
        self._rotation = turn[:, kept] / np.sqrt(squares[kept])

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
            kept = (self._weights.T @ rows.T).T @ self._shapes @ self._rotation
            explained = self._weights @ (self._shapes @ (self._rotation @ kept.T))
            lost += ((rows - explained.T) ** 2).sum(axis=1)
            rows = kept
        return rows, lost

    def of_whole(self, columns: Floats) -> Floats:
        """Take ``(reading, time, k)`` columns to ``(row, sensor, k)``, if nothing is compressed."""
        block = self._block
        own = columns[np.ix_(block.sensors, block.times)]
        in_space = (block.in_space @ own.reshape(len(own), -1)).reshape(own.shape)
        in_time = block.in_time(in_space.transpose(1, 0, 2).reshape(len(block.times), -1))
        return in_time.reshape(len(in_time), len(own), -1)


class Readings:
    """The rows of ``[W, y]``, whose columns in space are among the ``(reading, shape)`` `shapes`.

    Sensors are merged only if there are no other columns, which histories would bring. `n_rows`
    counts the rows of each group.
    """

    def __init__(
        self, problem: InverseProblem, basis: TimeBasis, noise: Noise, shapes: Floats
    ) -> None:
        self.basis = basis
        self.noise = noise
        whitening = Whitening(noise, problem.present, shapes.shape[1])
        self.log_determinant = whitening.log_determinant
        self._parts = [
            _Part(block, basis, shapes, noise.groups, not problem.histories)
            for block in whitening.blocks
        ]
        count = noise.groups[-1] + 1
        self.n_rows = sum(np.bincount(p.groups, minlength=count) * len(p.seen) for p in self._parts)

    def rows(
        self, in_time: Floats, shapes: Indices, whole: Floats | None, values: Floats
    ) -> Iterator[tuple[Floats, Indices, Floats]]:
        """Yield some rows, their groups, and what they lose of each group's squares.

        Column j is ``in_time[:, j]`` at the kept times, times the shape ``shapes[j]``. Then come
        any ``(reading, time, column)`` `whole` ones, and the ``(time, reading)`` `values`.
        """
        n_groups = self.noise.groups[-1] + 1
        for part in self._parts:
            responses = part.in_rows(in_time)
            reduced, lost = part.reduced(values)
            others = reduced[:, :, None]
            if whole is not None:
                others = np.dstack([part.of_whole(whole), others])
            lost = np.asarray(np.bincount(part.groups, lost, n_groups), float)
            width = responses.shape[1] + others.shape[2]
            for some in chunks(len(part.seen), max(ENTRIES_AT_ONCE // (width * len(responses)), 1)):
                block = np.dstack([responses[:, None] * part.seen[some, shapes], others[:, some]])
                yield block.reshape(-1, width), part.groups.repeat(block.shape[1]), lost
                lost = np.zeros(n_groups)
