"""Sparse factorisations of symmetric matrices that are already in a good order."""

import importlib.util
import os
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from fracinv.arrays import Floats, Sparse
from fracinv.errors import FracinvError
from fracinv.machine import memory_limit
from fracinv.progress import report

# Takes right-hand sides as rows, and returns the solutions as rows.
Solver: TypeAlias = Callable[[Floats], Floats]

_SETTING = "FRACINV_FACTORIZATION"

# SuperLU counts in 32 bits: the entries of a factor, for which it first reserves 30 times those of
# the matrix, and the bytes of its work space, 180 for each unknown.
_LARGEST_COUNT = 2**31 - 1
_MOST_ENTRIES = _LARGEST_COUNT // 30
_MOST_UNKNOWNS = _LARGEST_COUNT // 180
# An entry of a factor is a number and an index.
_BYTES_PER_ENTRY = 12


def not_definite() -> FracinvError:
    return FracinvError(
        "The matrix to solve with is singular or not positive definite; "
        "check_discretization(space) tells what is wrong."
    )


def _overflows(matrix: Sparse) -> bool:
    return bool(matrix.nnz > _MOST_ENTRIES or matrix.shape[0] > _MOST_UNKNOWNS)


def _too_large(matrix: Sparse, library: str) -> FracinvError:
    """Tell SuperLU's overflow from a lack of memory, though it reports both alike."""
    task = f"Factoring {matrix.shape[0]} unknowns with {matrix.nnz} entries"
    if library == "cholmod":
        return FracinvError(f"{task} exhausted the memory; use a coarser mesh.")
    if _overflows(matrix):
        cause = "overflows SuperLU's 32-bit counts, so more memory would not help"
    elif memory_limit() > _BYTES_PER_ENTRY * _LARGEST_COUNT:
        cause = "exhausted the memory, or the factors overflowed SuperLU's 32-bit counts"
    else:
        cause = "exhausted the memory"
    return FracinvError(
        f"{task} {cause}; use a coarser mesh, or the cholmod extra, which counts in 64 bits and "
        "needs less memory."
    )


def chosen_library() -> str:
    """Return the library that the user has asked for, or an empty string."""
    chosen = os.environ.get(_SETTING, "")
    if chosen not in ("", "superlu", "cholmod") or (chosen == "cholmod" and not _has_cholmod()):
        raise FracinvError(
            f"{_SETTING} is {chosen!r}; set it to superlu, or to cholmod with the cholmod extra "
            "installed, or unset it."
        )
    return chosen


def _has_cholmod() -> bool:
    return importlib.util.find_spec("cvxopt") is not None


def factorize(matrix: Sparse, *, definite: bool = True, heavy: bool = False) -> Solver:
    """Factor a symmetric CSR matrix in the order given. A `heavy` one has much fill."""
    report("factoring")
    # CHOLMOD factors faster and in less memory, but SuperLU solves a block faster.
    best = "cholmod" if (heavy or _overflows(matrix)) and _has_cholmod() else "superlu"
    library = (chosen_library() or best) if definite else "superlu"
    try:
        return _cholmod(matrix) if library == "cholmod" else _superlu(matrix)
    except (MemoryError, SystemError) as error:
        # A count of missing bytes that overflows passes for a bad argument, a SystemError.
        raise _too_large(matrix, library) from error
    except (RuntimeError, ArithmeticError) as error:
        if "malloc" in str(error).lower():
            raise _too_large(matrix, library) from error
        raise not_definite() from error


def negative_pivots(matrix: Sparse) -> int | None:
    """Count a symmetric CSR matrix's negative eigenvalues; ``None`` if elimination breaks down."""
    try:
        factors = _eliminated(matrix)
        symmetric = (factors.perm_r == factors.perm_c).all()
        return int((factors.U.diagonal() < 0).sum()) if symmetric else None
    except (RuntimeError, MemoryError, SystemError):
        return None


def _eliminated(matrix: Sparse) -> Any:
    return splu(matrix.T, "NATURAL", diag_pivot_thresh=0, options={"SymmetricMode": True})


def _superlu(matrix: Sparse) -> Solver:
    factors = _eliminated(matrix)
    return lambda rows: factors.solve(rows.T).T


def _cholmod(matrix: Sparse) -> Solver:
    import cvxopt
    from cvxopt import cholmod

    half = sp.tril(matrix, format="csc").tocoo()
    lower = cvxopt.spmatrix(half.data, half.row.astype(int), half.col.astype(int), matrix.shape)
    settings = dict(cholmod.options)
    cholmod.options.update(nmethods=1, supernodal=2)
    try:
        factors = cholmod.symbolic(lower, p=cvxopt.matrix(np.arange(matrix.shape[0])))
        cholmod.numeric(lower, factors)
    finally:
        cholmod.options.clear()
        cholmod.options.update(settings)

    def solve(rows: Floats) -> Floats:
        columns = cvxopt.matrix(0.0, rows.shape[::-1])
        np.asarray(columns).T[...] = rows
        cholmod.solve(factors, columns)
        return np.asarray(columns).T

    return solve
