"""A block Krylov space of ``B = σ (K + σM)⁻¹ M``, orthonormal in the mass matrix."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fracinv.arrays import Floats
from fracinv.errors import FracinvError
from fracinv.linalg.factorization import Solver
from fracinv.linalg.pencil import Pencil
from fracinv.progress import report
from fracinv.spectral.krylov.rows import Rows, Sketch

# A direction that holds less than this share of a vector is rounding, and is dropped.
_DEFLATION = 1e-13
# A vector that changes by less than this keeps its product with the mass matrix.
_ROUNDING = 1e-11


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
    """The first `size` rows span the space; the others are the block that comes next.

    `defect` is how far the space is from the recurrence on which its error bounds rest.
    """

    def __init__(
        self, pencil: Pencil, solve: Solver, shift: float, start: Floats, *, sketched: bool
    ) -> None:
        self.pencil = pencil
        self.shift = shift
        self._solve = solve
        self.rows = Rows(pencil.size)
        self.size = 0
        self.defect = 0.0
        self.sketch = Sketch(pencil.size) if sketched else None
        self._images: list[Floats] = []
        # The products of the last two blocks with the mass matrix.
        self._weighted: list[Floats] = []
        self.start = self._absorb(start)

    @property
    def width(self) -> int:
        """The size of the next block. It is zero once the space is invariant."""
        return self.rows.count - self.size

    def _image(self, weighted: Floats) -> Floats:
        """Apply B to vectors, given their products with the mass matrix."""
        return self._solve(self.shift * weighted)

    def step(self) -> None:
        """Take the next block into the space."""
        images = self._image(self._weighted[-1])
        self.size = self.rows.count
        self._images.append(self._absorb(images))

    def _take_in(self) -> None:
        """Take the next block into the space, without making another."""
        if self.width:
            images = self._image(self._weighted[-1])
            self._images.append(self.rows.products(self.pencil.weighted(images)))
            self.size = self.rows.count

    def add_poles(self, poles: Sequence[complex], most: int) -> None:
        """Take in a resolvent at each pole, after which a function's pole there costs no accuracy.

        All act on one block: a chain of them would lose digits at every link.
        """
        block = self._weighted[-1]
        for done, pole in enumerate(poles):
            report("factoring at the poles", done, len(poles))
            resolved = self.pencil.resolvent(pole, block)
            for part in (resolved.real, resolved.imag)[: 1 + bool(pole.imag)]:
                self._take_in()
                self._absorb(np.ascontiguousarray(part))
        self._take_in()
        self._restore_recurrence(len(block), most)

    def _restore_recurrence(self, width: int, most: int) -> None:
        """Find all that B makes of the space outside it, and take a step with that.

        It would be one block but for rounding, so random mixtures are tried until none adds more.
        """
        rng = np.random.default_rng(0)
        blocks = []
        self.defect = 1.0
        while self.defect > _ROUNDING and self.size + 2 * (self.width + width) <= most:
            mixtures = self.rows.combine(rng.standard_normal((width, self.size)) / self.size**0.5)
            count = self.rows.count
            found = self._absorb(self._image(self.pencil.weighted(mixtures)))
            self.defect = max(float(np.linalg.norm(found[:, count:])), 1e-16)
            blocks.append(self._weighted[-1])
        if self.width:
            self._weighted = [np.vstack(blocks)]
            self.step()

    def _absorb(self, vectors: Floats) -> Floats:
        """Append what is new in the vectors, and return their coordinates in all the rows.

        All but rounding lies in the last two blocks, so those are removed first; one pass over
        the whole stack is then enough. Passes repeat while they cancel digits.
        """
        pencil = self.pencil
        rows = self.rows
        known = np.zeros((len(vectors), rows.count))
        mixing = np.eye(len(vectors))
        if rows.count:
            recent = np.hstack([vectors @ block.T for block in self._weighted])
            first = rows.count - recent.shape[1]
            known[:, first:] = recent
            vectors = rows.removed(vectors, known, first)
        weighted = pencil.weighted(vectors)
        squares = np.abs(np.einsum("ij,ij->i", vectors, weighted))
        sizes = np.sqrt(squares + (known**2).sum(axis=1))
        sizes[sizes == 0] = 1
        for _ in range(5):
            overlap = rows.products(weighted)
            known += mixing @ overlap
            vectors = rows.removed(vectors, overlap)
            if ((overlap**2).sum(axis=1) > _ROUNDING**2 * squares).any():
                weighted = pencil.weighted(vectors)
            gram = vectors @ weighted.T
            if (np.diag(gram) < 0).any():
                raise FracinvError(
                    "The mass matrix is not positive definite; run check_discretization(space)."
                )
            norms = np.sqrt(np.diag(gram))
            kept = norms * np.abs(mixing / sizes[:, None]).max(axis=0, initial=0) > _DEFLATION
            lost_digits = (np.linalg.norm(overlap, axis=1) > 2 * norms)[kept].any()
            norms = norms[kept]
            unit = np.eye(len(kept))[kept]
            spread, turn = np.linalg.eigh(gram[np.ix_(kept, kept)] / np.outer(norms, norms))
            roots = np.sqrt(spread.clip(1e-15))
            whitening = (turn / roots).T / norms @ unit
            vectors = whitening @ vectors
            mixing = (mixing[:, kept] * norms) @ (turn * roots)
            if not lost_digits and (spread > 1e-2).all():
                weighted = whitening @ weighted
                break
            weighted = pencil.weighted(vectors)
            squares = np.ones(len(vectors))
        room = pencil.size - rows.count
        rows.append(vectors[:room])
        self._weighted = [*self._weighted[-1:], weighted[:room]]
        if self.sketch is not None:
            self.sketch.append(weighted[:room])
        return np.hstack([known, mixing[:, :room]])

    def ritz_pairs(self) -> RitzPairs:
        projection = np.zeros((self.size, self.rows.count))
        row = 0
        for block in self._images:
            projection[row : row + len(block), : block.shape[1]] = block
            row += len(block)
        values, vectors = np.linalg.eigh(projection[:, : self.size], UPLO="L")
        values = values[::-1]
        vectors = vectors[:, ::-1]
        return RitzPairs(values, vectors, projection[:, self.size :].T @ vectors)
