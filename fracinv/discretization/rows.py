"""Rows that act on a field's values, and remember how to be made for another space."""

import copy
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, TypeAlias

import scipy.sparse as sp

from fracinv.arrays import Sparse

# From a `Discretization` to its ``(row, n_dofs)`` matrix. It must pickle.
Recipe: TypeAlias = Callable[[Any], Sparse]


def _remembered(operation: str) -> Callable[..., Any]:
    """Return a method of sparse matrices whose result has a recipe, if all matrices in it have."""

    def method(*operands: Any) -> Any:
        result = getattr(sp.csr_matrix, operation)(*operands)
        if not sp.issparse(result):
            return result
        parts = [recipe_of(each) if sp.issparse(each) else copy.copy(each) for each in operands]
        if any(part is None for part in parts):
            return result
        return Rows.of(result, partial(_repeated, operation, parts))

    return method


def _repeated(operation: str, parts: Sequence[Any], space: Any) -> Sparse:
    operands = [part(space) if callable(part) else part for part in parts]
    return sp.csr_matrix(getattr(sp.csr_matrix, operation)(*operands))


class Rows(sp.csr_matrix):
    """A sparse matrix with its recipe, which its multiples, sums and selections inherit.

    SciPy makes its other results of this class too, and those have none.
    """

    origin: tuple[Recipe, Sparse] | None = None

    @classmethod
    def of(cls, matrix: Sparse, recipe: Recipe) -> "Rows":
        rows = cls(matrix)
        rows.origin = (recipe, sp.csr_matrix(matrix, copy=True))
        return rows

    __neg__ = _remembered("__neg__")
    __add__ = _remembered("__add__")
    __sub__ = _remembered("__sub__")
    __mul__ = __imul__ = _remembered("__mul__")
    __rmul__ = _remembered("__rmul__")
    __truediv__ = __itruediv__ = _remembered("__truediv__")
    __getitem__ = _remembered("__getitem__")


def recipe_of(matrix: Any) -> Recipe | None:
    """Return the recipe of rows, unless they have none or were edited since they were made."""
    if not isinstance(matrix, Rows) or matrix.origin is None:
        return None
    recipe, original = matrix.origin
    is_unchanged = matrix.shape == original.shape and not (matrix != original).nnz
    return recipe if is_unchanged else None
