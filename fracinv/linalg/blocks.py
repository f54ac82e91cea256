"""Products of blocks of long vectors, which are rows, in either precision and on all cores."""

import math
from collections.abc import Callable, Sequence
from typing import TypeVar

import numpy as np

from fracinv.arrays import Floats, Sparse, chunks
from fracinv.machine import LONG, even_parts, side_by_side, thread_count

# Vectors are worked on in stretches of this length, which stay in the cache. Sums in single
# precision also stay accurate over so few terms.
_STRETCH = 8192
# Up to this many rows, separate products with a sparse matrix are faster than one with their
# transpose.
_FEW_ROWS = 4
# More long rows than this are worked on no faster for each.
_GROUP = 32
# BLAS multiplies by this many vectors twice as fast as by fewer.
_LANES = 8
# Numbers within this factor of one can be multiplied by each other in single precision.
_RANGE_IN_SINGLE = 1e15

_Outcome = TypeVar("_Outcome")


def fit_single(sizes: Floats) -> bool:
    """Tell whether some positive numbers lie well within the range of single precision."""
    return bool(sizes.min() > 1 / _RANGE_IN_SINGLE and sizes.max() < _RANGE_IN_SINGLE)


def in_stretches(work: Callable[[slice], _Outcome], length: int) -> list[_Outcome]:
    """Do some work on each stretch of a length. A thread takes its stretches in a row."""
    if length < LONG:
        return [work(slice(0, length))]
    stretches = list(chunks(length, _STRETCH))

    def run(share: slice) -> list[_Outcome]:
        return [work(stretch) for stretch in stretches[share]]

    shares = even_parts(len(stretches), thread_count(length))
    return [outcome for each in side_by_side(run, shares, length) for outcome in each]


def _rows_at_once(count: int, length: int) -> int:
    """Copies of all long rows would cost more than the work on them."""
    return max(min(count, _GROUP) if length >= LONG else count, 1)


def groups_of(count: int, length: int) -> list[slice]:
    """Cut some rows into the groups that are worked on together."""
    return list(chunks(count, _rows_at_once(count, length)))


def dot_products(vectors: Floats, blocks: Sequence[Floats]) -> Floats:
    """Return the ``(vector, row)`` products with the rows of all blocks, in double precision."""
    if not blocks:
        return np.zeros((len(vectors), 0))
    count, length = vectors.shape
    padding = _LANES - count if 1 < count < _LANES and length >= LONG else 0

    def products(stretch: slice) -> Floats:
        rows = vectors[:, stretch].astype(blocks[0].dtype, copy=False)
        if padding:
            rows = np.vstack([rows, np.zeros((padding, rows.shape[1]), rows.dtype)])
        return np.hstack([rows @ block[:, stretch].T for block in blocks])

    return np.asarray(np.sum(in_stretches(products, length), axis=0, dtype=float)[:count])


def subtract_mixtures(vectors: Floats, weights: Floats, blocks: Sequence[Floats]) -> None:
    """Subtract ``weights @ rows`` in place, for the rows of all blocks."""
    if not blocks:
        return
    # The weights may carry the units of a field, which can lie beyond single precision.
    sizes = np.abs(weights).max(axis=1, initial=np.finfo(float).tiny, keepdims=True)
    is_mixed = vectors.dtype != blocks[0].dtype
    scaled = (weights / sizes if is_mixed else weights).astype(blocks[0].dtype)
    parts = np.split(scaled, np.cumsum([len(block) for block in blocks[:-1]], dtype=int), axis=1)

    def subtract(stretch: slice) -> None:
        total = parts[0] @ blocks[0][:, stretch]
        for part, block in zip(parts[1:], blocks[1:], strict=True):
            total += part @ block[:, stretch]
        vectors[:, stretch] -= sizes * total if is_mixed else total

    in_stretches(subtract, vectors.shape[1])


def mixed_in_place(weights: Floats, vectors: Floats) -> Floats:
    """Return ``weights @ vectors``, which takes the place of the first vectors."""
    weights = weights.astype(vectors.dtype)

    def mix(stretch: slice) -> None:
        vectors[: len(weights), stretch] = weights @ vectors[:, stretch]

    in_stretches(mix, vectors.shape[1])
    return vectors[: len(weights)]


def sparse_products(matrix: Sparse, vectors: Floats) -> Floats:
    """Multiply each vector by a sparse matrix."""
    count, length = vectors.shape
    products = np.empty((count, matrix.shape[0]), np.result_type(vectors, matrix.dtype))
    at_once = _rows_at_once(count, length)
    width = math.ceil(at_once / thread_count(length)) if count > _FEW_ROWS else 1

    def multiply(part: slice) -> None:
        products[part] = (matrix @ vectors[part].T).T

    side_by_side(multiply, chunks(count, width), length)
    return products
