"""A block Krylov space of ``B = σ (K + σM)⁻¹ M``, orthonormal in the mass matrix."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from fracinv.arrays import Floats
from fracinv.errors import FracinvError
from fracinv.spectral.factorization import Solver
from fracinv.spectral.pencil import Pencil

# A direction that holds less than this share of a vector is rounding, and is dropped.
_DEFLATION = 1e-13


class Rows:
    """A growing stack of long vectors, held in panels so that growth never copies it."""

    def __init__(self, length: int) -> None:
        self.count, self._length = 0, length
        self._height = int(np.clip(2**24 // length, 32, 256))
        self._panels: list[Floats] = []

    def append(self, vectors: Floats) -> None:
        for vector in vectors:
            if self.count == self._height * len(self._panels):
                self._panels.append(np.empty((self._height, self._length)))
            self._panels[-1][self.count % self._height] = vector
            self.count += 1

    def pieces(self, start: int, stop: int) -> Iterator[tuple[slice, Floats]]:
        """Yield rows `start` to `stop` as views, each with its place."""
        for number, panel in enumerate(self._panels):
            offset = number * self._height
            low, high = max(start, offset), min(stop, offset + self._height)
            if low < high:
                yield slice(low, high), panel[low - offset : high - offset]

    def products(self, vectors: Floats, start: int = 0) -> Floats:
        """Return ``(vector, row)`` dot products; those before `start` are left at zero."""
        products = np.zeros((len(vectors), self.count))
        for place, rows in self.pieces(start, self.count):
            products[:, place] = (rows @ vectors.T).T
        return products

    def combine(self, weights: Floats, start: int = 0) -> Floats:
        """Return ``weights @ rows``, leaving out the rows before `start`."""
        total = np.zeros((len(weights), self._length))
        for place, rows in self.pieces(start, weights.shape[1]):
            total += weights[:, place] @ rows
        return total


@dataclass(frozen=True)
class RitzPairs:
    """Eigenpairs of B within the space, from the largest `values` (the lowest modes) down.

    `vectors` is ``(row, pair)``. `residuals` is ``(next row, pair)``: what B makes of each pair
    outside the space.
    """

    values: Floats
    vectors: Floats
    residuals: Floats

    @property
    def radii(self) -> Floats:
        """How far a true eigenvalue of B can be from each value."""
        return np.asarray(np.linalg.norm(self.residuals, axis=0))


class KrylovSpace:
    """The first `size` rows span the space; the others are the block that comes next."""

    def __init__(self, pencil: Pencil, solve: Solver, shift: float, start: Floats) -> None:
        self.pencil, self.shift, self._solve = pencil, shift, solve
        self.rows, self.size = Rows(pencil.size), 0
        self._images: list[Floats] = []
        self._previous = 0
        self._gram = np.zeros((0, 0))
        self.start = self._absorb(start, 0)

    @property
    def width(self) -> int:
        """The size of the next block. It is zero once the space is invariant."""
        return self.rows.count - self.size

    def step(self) -> None:
        """Take the next block into the space."""
        images = self._solve(self._weighted_block)
        images *= self.shift
        recent, self._previous, self.size = self._previous, self.size, self.rows.count
        self._images.append(self._absorb(images, recent))

    def rational_step(self, solvers: list[Solver]) -> None:
        """Take in the next block and its resolvents, which makes their poles exact."""
        for solve in solvers:
            if not self.width:
                return
            block = self._weighted_block
            self._images.append(
                self.rows.products(self.pencil.weighted(self.shift * self._solve(block)))
            )
            self.size = self.rows.count
            self._absorb(solve(block), 0)
        self._previous = 0
        if self.width:
            self.step()

    def _absorb(self, vectors: Floats, recent: int) -> Floats:
        """Append what is new in the vectors, and return their coordinates in all the rows.

        All but rounding lies in the rows from `recent` on, so those are removed first; one pass
        over the whole stack is then enough. Passes repeat while they cancel digits.
        """
        pencil, rows = self.pencil, self.rows
        known, mixing = np.zeros((len(vectors), rows.count)), np.eye(len(vectors))
        weighted = pencil.weighted(vectors)
        sizes = np.sqrt(np.abs(np.einsum("ij,ij->i", vectors, weighted)))
        sizes[sizes == 0] = 1
        for first in (recent, 0, 0, 0, 0, 0):
            overlap = rows.products(weighted, first)
            known += mixing @ overlap
            vectors = vectors - rows.combine(overlap, first)
            weighted = pencil.weighted(vectors)
            if first:
                continue
            gram = vectors @ weighted.T
            if (np.diag(gram) < 0).any():
                raise FracinvError(
                    "The mass matrix is not positive definite; run check_discretization(space)."
                )
            norms = np.sqrt(np.diag(gram))
            kept = norms * np.abs(mixing / sizes[:, None]).max(axis=0, initial=0) > _DEFLATION
            lost_digits = (np.linalg.norm(overlap, axis=1) > 2 * norms)[kept].any()
            norms, unit = norms[kept], np.eye(len(kept))[kept]
            spread, turn = np.linalg.eigh(gram[np.ix_(kept, kept)] / np.outer(norms, norms))
            roots = np.sqrt(spread.clip(1e-15))
            whitening = (turn / roots).T / norms @ unit
            vectors, weighted = whitening @ vectors, whitening @ weighted
            mixing = (mixing[:, kept] * norms) @ (turn * roots)
            if not lost_digits and (spread > 1e-2).all():
                break
        room = pencil.size - rows.count
        rows.append(vectors[:room])
        self._weighted_block = weighted[:room]
        return np.hstack([known, mixing[:, :room]])

    def ritz_pairs(self) -> RitzPairs:
        projection, row = np.zeros((self.size, self.rows.count)), 0
        for block in self._images:
            projection[row : row + len(block), : block.shape[1]] = block
            row += len(block)
        values, vectors = np.linalg.eigh(projection[:, : self.size], UPLO="L")
        values, vectors = values[::-1], vectors[:, ::-1]
        return RitzPairs(values, vectors, projection[:, self.size :].T @ vectors)

    def weighted_gram(self, size: int) -> Floats:
        """Return the dot products of ``M v`` over the first `size` rows v."""
        done = len(self._gram)
        if size > done:
            gram = np.zeros((self.rows.count,) * 2)
            gram[:done, :done] = self._gram
            for low in range(done, size, 32):
                for place, rows in self.rows.pieces(low, min(low + 32, size)):
                    gram[place] = self.rows.products(
                        self.pencil.weighted(self.pencil.weighted(rows))
                    )
                    gram[:, place] = gram[place].T
            self._gram = gram[:size, :size]
        return self._gram[:size, :size]
