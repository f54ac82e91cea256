"""Stacks of long vectors."""

from collections.abc import Iterator

import numpy as np

from fracinv.arrays import Floats

# A norm that is summed over this many random terms is good to about 0.5%.
_SKETCH_LENGTH = 32_768
# A panel holds about 128 MB, but enough rows for fast products and few enough to waste little.
_PANEL_ENTRIES = 2**24
_PANEL_HEIGHTS = (32, 256)


class Rows:
    """A growing stack, held in panels so that growth never copies it."""

    def __init__(self, length: int) -> None:
        self.count = 0
        self.length = length
        self._height = int(np.clip(_PANEL_ENTRIES // length, *_PANEL_HEIGHTS))
        self._panels: list[Floats] = []

    def append(self, vectors: Floats) -> None:
        for vector in vectors:
            if self.count == self._height * len(self._panels):
                self._panels.append(np.empty((self._height, self.length)))
            self._panels[-1][self.count % self._height] = vector
            self.count += 1

    def _pieces(self, start: int, stop: int) -> Iterator[tuple[slice, Floats]]:
        """Yield rows `start` to `stop` as views, each with its place."""
        for number, panel in enumerate(self._panels):
            offset = number * self._height
            low = max(start, offset)
            high = min(stop, offset + self._height)
            if low < high:
                yield slice(low, high), panel[low - offset : high - offset]

    def products(self, vectors: Floats) -> Floats:
        """Return the ``(vector, row)`` dot products."""
        products = np.zeros((len(vectors), self.count))
        for place, rows in self._pieces(0, self.count):
            products[:, place] = (rows @ vectors.T).T
        return products

    def removed(self, vectors: Floats, weights: Floats, start: int = 0) -> Floats:
        """Subtract ``weights @ rows`` in place, leaving out the rows before `start`."""
        for place, rows in self._pieces(start, weights.shape[1]):
            vectors -= weights[:, place] @ rows
        return vectors

    def combine(self, weights: Floats) -> Floats:
        """Return ``weights @ rows``."""
        return self.removed(np.zeros((len(weights), self.length)), -weights)


class Sketch(Rows):
    """Vectors folded short with random signs, which keeps the norm of any mixture to about 0.5%."""

    def __init__(self, length: int) -> None:
        self._folds = -(-length // _SKETCH_LENGTH)
        super().__init__(-(-length // self._folds))
        self._signs = np.random.default_rng(0).choice([-1.0, 1.0], length)

    def append(self, vectors: Floats) -> None:
        padded = np.zeros((len(vectors), self._folds * self.length))
        np.multiply(vectors, self._signs, out=padded[:, : len(self._signs)])
        super().append(padded.reshape(-1, self._folds, self.length).sum(axis=1))
