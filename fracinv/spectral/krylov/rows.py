"""Stacks of long vectors."""

import numpy as np

from fracinv.arrays import Floats, chunks
from fracinv.linalg.blocks import dot_products, subtract_mixtures
from fracinv.machine import side_by_side

# A norm that is summed over this many random terms is good to about 0.5%.
_SKETCH_LENGTH = 32_768
# A panel holds about 128 MB, but enough rows for fast products and few enough to waste little.
_PANEL_ENTRIES = 2**24
_PANEL_HEIGHTS = (32, 256)


class Rows:
    """A growing stack, held in panels so that growth never copies it.

    In `single` precision it takes half the memory and half the time.
    """

    def __init__(self, length: int, *, single: bool = False) -> None:
        self.count = 0
        self.length = length
        self._precision = np.float32 if single else np.float64
        self._height = int(np.clip(_PANEL_ENTRIES // length, *_PANEL_HEIGHTS))
        self._panels: list[Floats] = []

    def append(self, vectors: Floats) -> None:
        while self.count + len(vectors) > self._height * len(self._panels):
            self._panels.append(np.empty((self._height, self.length), self._precision))

        def store(number: int) -> None:
            panel, row = divmod(self.count + number, self._height)
            self._panels[panel][row] = vectors[number]

        side_by_side(store, range(len(vectors)), self.length)
        self.count += len(vectors)

    def _pieces(self, start: int, stop: int) -> list[Floats]:
        """Return rows `start` to `stop`, as views of the panels."""
        offsets = range(0, self.count, self._height)
        pieces = (
            panel[max(start - offset, 0) : max(stop - offset, 0)]
            for offset, panel in zip(offsets, self._panels, strict=True)
        )
        return [piece for piece in pieces if len(piece)]

    def products(self, vectors: Floats) -> Floats:
        """Return the ``(vector, row)`` dot products."""
        return dot_products(vectors, self._pieces(0, self.count))

    def removed(self, vectors: Floats, weights: Floats, start: int = 0) -> Floats:
        """Subtract ``weights @ rows`` in place, leaving out the rows before `start`."""
        subtract_mixtures(vectors, weights[:, start:], self._pieces(start, weights.shape[1]))
        return vectors

    def combine(self, weights: Floats) -> Floats:
        """Return ``weights @ rows``, in the precision of the weights."""
        return self.removed(np.zeros((len(weights), self.length), weights.dtype), -weights)


class Sketch(Rows):
    """Vectors folded short with random signs, which keeps the norm of any mixture to about 0.5%."""

    def __init__(self, length: int, *, single: bool) -> None:
        folds = -(-length // _SKETCH_LENGTH)
        super().__init__(-(-length // folds), single=single)
        self._signs = np.random.default_rng(0).choice([-1, 1], length).astype(np.int8)

    def append(self, vectors: Floats) -> None:
        folded = np.zeros((len(vectors), self.length))
        for part in chunks(len(self._signs), self.length):
            folded[:, : part.stop - part.start] += vectors[:, part] * self._signs[part]
        super().append(folded)
