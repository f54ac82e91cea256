"""A block Krylov space of ``B = σ (K + σM)⁻¹ M``, orthonormal in the mass matrix."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fracinv.arrays import Floats, Mask, chunks
from fracinv.errors import FracinvError
from fracinv.linalg.blocks import dot_products, mixed_in_place
from fracinv.linalg.factors import Factors
from fracinv.linalg.layout import Layout
from fracinv.linalg.refinement import EPSILON
from fracinv.linalg.resolvents import Resolvents
from fracinv.progress import report
from fracinv.spectral.krylov.rows import Rows, Sketch

# A direction that holds less than this share of a vector is rounding, and is dropped.
_DEFLATION = 1e-13
# A vector that changes by less than this keeps its product with the mass matrix.
_ROUNDING = 1e-11
# A pass of orthogonalisation is the last if it removes at most this multiple of what it leaves,
# and if the Gram matrix of the normalised vectors has no eigenvalue below the second number.
_MOST_CANCELLED = 2.0
_LEAST_SPREAD = 1e-2
# Smaller eigenvalues of that matrix are rounding.
_SPREAD_FLOOR = 1e-15
# A pass gains at least seven digits, so three are enough for all that is not dropped.
_MOST_PASSES = 8
# The resolvents at so many poles are made orthogonal in one pass over the rows.
_POLES_AT_ONCE = 4
# Single precision disturbs the recurrence by this much, and cannot tell a smaller spread from zero.
SINGLE_ERROR = 2e-7
_SPREAD_FLOOR_IN_SINGLE = 1e-6
# The shortcut may take this share of the accuracy that is asked for.
_SHARE_OF_SHORTCUT = 0.02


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

    Each step may err by the relative `accuracy`, which allows rough solves and single precision.
    `rounding` is the part of the latter. The `start` vectors are given as whole fields.
    """

    def __init__(
        self, factors: Factors, start: Floats, *, sketched: bool, accuracy: float = 0.0
    ) -> None:
        pencil = factors.pencil
        iteration = factors.iteration
        self.layout: Layout = pencil if iteration is None else iteration.layout
        self.accuracy = accuracy if iteration is None else max(accuracy, iteration.least_accuracy)
        is_single = accuracy >= SINGLE_ERROR and factors.suits_single_precision
        self.precision: type[np.floating] = np.float32 if is_single else np.float64
        self.rounding = SINGLE_ERROR if is_single else 0.0
        self._by_shortcuts = 0.0
        length = self.layout.own.stop - self.layout.own.start
        self.factors = factors
        self.pencil = pencil
        self.shift = factors.shift
        self.rows = Rows(length, single=is_single)
        self.size = 0
        self.defect = 0.0
        # The shortcut moves Ritz values by as much as it neglects, which slow modes cannot bear.
        has_slow_modes = pencil.null_modes.shape[0] or factors.has_slow_modes
        self._negligible = 0.0 if has_slow_modes else _ROUNDING
        if is_single and not has_slow_modes:
            self._negligible = _SHARE_OF_SHORTCUT * accuracy
        self.sketch = Sketch(length, single=is_single) if sketched else None
        self._images: list[Floats] = []
        # The products of the last two blocks with the mass matrix.
        self._weighted: list[Floats] = []
        # Rows in single precision could not give the start vectors back.
        self._given = start if is_single else None
        self.start = self._absorb(self.layout.restrict(start))

    @property
    def width(self) -> int:
        """The size of the next block. It is zero once the space is invariant."""
        return self.rows.count - self.size

    def _image(self, weighted: Floats) -> Floats:
        """Apply B to vectors, given their products with the mass matrix."""
        iteration = self.factors.iteration
        loads = self.precision(self.shift) * weighted
        if iteration is None:
            images = self.factors(loads.astype(float, copy=False))
        else:
            images = iteration.solve(loads, self.accuracy)
        return images.astype(self.precision, order="C", copy=False)

    @property
    def step_error(self) -> float:
        """The relative error of a step, where that is more than the rounding of doubles."""
        iteration = self.factors.iteration
        of_solves = 0.0 if iteration is None else iteration.reached(self.accuracy)
        return max(of_solves, self.rounding, self._by_shortcuts)

    def start_fields(self) -> Floats:
        return self.fields(self.start) if self._given is None else self._given

    def fields(self, weights: Floats) -> Floats:
        """Return the whole fields of some ``(field, row)`` mixtures of the rows."""
        return self.layout.extend(self.rows.combine(weights))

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

    def add_poles(self, poles: Sequence[complex], resolvents: Resolvents, most: int) -> None:
        """Take in a resolvent at each pole, after which a function's pole there costs no accuracy.

        All act on one block: a chain of them would lose digits at every link.
        """
        block = self._weighted[-1]
        for group in chunks(len(poles), _POLES_AT_ONCE):
            report("factoring at the poles", group.start, len(poles))
            parts = []
            for pole in poles[group]:
                resolved = resolvents(pole, block, refined=self.factors.refined)
                parts += [resolved.real, resolved.imag] if pole.imag else [resolved]
            self._take_in()
            self._absorb(np.vstack(parts))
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
            self.defect = max(float(np.linalg.norm(found[:, count:])), EPSILON)
            blocks.append(self._weighted[-1])
        if self.width:
            self._weighted = [np.vstack(blocks)]
            self.step()

    def _absorb(self, vectors: Floats) -> Floats:
        """Append what is new in the vectors, and return their coordinates in all the rows.

        With the ``(vector, node)`` array V and the rows Q, this finds ``V = C Q + R W``. The new
        rows W are orthonormal, and orthogonal to Q. It returns ``[C R]``, as ``(vector, row)``.
        """
        known, remainders = self._without_recent(vectors)
        known, mixing, new, weighted = self._orthonormalized(known, remainders)
        room = self.pencil.size - self.rows.count
        self.rows.append(new[:room])
        self._weighted = [*self._weighted[-1:], weighted[:room].astype(self.precision, copy=False)]
        if self.sketch is not None:
            self.sketch.append(weighted[:room])
        return np.hstack([known, mixing[:, :room]])

    def _without_recent(self, vectors: Floats) -> tuple[Floats, Floats]:
        """Return ``C = V M Qᵀ``, for the last two blocks of Q alone, and ``V - C Q``.

        All but rounding lies in those blocks, so one pass over all rows is mostly enough after it.
        """
        known = np.zeros((len(vectors), self.rows.count))
        if not self.rows.count:
            return known, vectors
        recent = self.layout.summed(dot_products(vectors, self._weighted))
        first = self.rows.count - recent.shape[1]
        known[:, first:] = recent
        return known, self.rows.removed(vectors, known, first)

    def _orthonormalized(
        self, known: Floats, vectors: Floats
    ) -> tuple[Floats, Floats, Floats, Floats]:
        """Improve ``V = C Q + R W``, from the given C and W and ``R = I``; return C, R, W and W M.

        C is ``(vector, row)``, R ``(vector, new)`` and W ``(new, node)``. A pass moves the overlap
        ``W M Qᵀ`` into C, drops the rows of W that are rounding, and makes the others orthonormal.
        Passes repeat while they cancel digits.
        """
        layout = self.layout
        floor = _SPREAD_FLOOR_IN_SINGLE if vectors.dtype == np.float32 else _SPREAD_FLOOR
        mixing = np.eye(len(vectors))
        weighted = layout.weighted(vectors)
        gram = layout.summed(dot_products(vectors, [weighted]))
        sizes = np.sqrt(np.abs(np.diag(gram)) + (known**2).sum(axis=1))
        sizes[sizes == 0] = 1
        for _ in range(_MOST_PASSES):
            overlap = layout.summed(self.rows.products(weighted))
            known += mixing @ overlap
            vectors = self.rows.removed(vectors, overlap)
            squares = np.abs(np.diag(gram)).clip(np.finfo(float).tiny)
            change = np.sqrt(((overlap**2).sum(axis=1) / squares).max(initial=0))
            if change > self._negligible:
                weighted = layout.weighted(vectors)
                gram = layout.summed(dot_products(vectors, [weighted]))
            elif self.rounding:
                self._by_shortcuts = max(self._by_shortcuts, change)
            norms = _norms_from(gram)
            shares = norms * np.abs(mixing / sizes[:, None]).max(axis=0, initial=0)
            kept = shares > _DEFLATION
            cancelled = np.linalg.norm(overlap, axis=1) > _MOST_CANCELLED * norms
            whitening, inverse, spread = _whitening(gram, kept, floor)
            vectors = mixed_in_place(whitening, vectors)
            mixing = mixing[:, kept] @ inverse
            if not cancelled[kept].any() and spread > _LEAST_SPREAD:
                return known, mixing, vectors, mixed_in_place(whitening, weighted)
            weighted = layout.weighted(vectors)
            gram = layout.summed(dot_products(vectors, [weighted]))
        raise FracinvError(
            f"The Krylov vectors are not orthogonal after {_MOST_PASSES} passes, so the mass "
            "matrix is nearly singular; run check_discretization(space), or use EigenBasis."
        )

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


def _norms_from(gram: Floats) -> Floats:
    if (np.diag(gram) < 0).any():
        raise FracinvError(
            "The mass matrix is not positive definite; run check_discretization(space)."
        )
    return np.asarray(np.sqrt(np.diag(gram)))


def _whitening(gram: Floats, kept: Mask, floor: float) -> tuple[Floats, Floats, float]:
    """Return the ``(new, vector)`` matrix that makes the kept vectors orthonormal.

    With their norms N and their Gram matrix ``N U Λ Uᵀ N``, it is ``Λ^(-1/2) Uᵀ N⁻¹``. Its
    ``(kept, new)`` inverse and the least entry of Λ are returned with it.
    """
    norms = np.sqrt(np.diag(gram)[kept])
    spread, turn = np.linalg.eigh(gram[np.ix_(kept, kept)] / np.outer(norms, norms))
    roots = np.sqrt(spread.clip(floor))
    whitening = np.zeros((len(norms), len(kept)))
    whitening[:, kept] = (turn / roots).T / norms
    return whitening, norms[:, None] * turn * roots, float(spread.min(initial=1.0))
