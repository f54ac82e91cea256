"""Solves with ``K - pole M``, whose factors are kept for the next data set."""

from typing import Any

from fracinv.arrays import Floats
from fracinv.linalg.factorization import Solver
from fracinv.linalg.pencil import Pencil
from fracinv.machine import memory_limit

# The factors that are kept may take this share of the memory, at this many bytes an entry.
_SHARE_OF_MEMORY = 0.15
_BYTES_PER_ENTRY = 20


class Resolvents:
    """Keeps the factors at as many poles as fit in its share of the memory, but pickles none."""

    def __init__(self, pencil: Pencil) -> None:
        self._pencil = pencil
        self._kept: dict[complex, Solver] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return Resolvents, (self._pencil,)

    def __call__(self, pole: complex, loads: Floats, *, refined: bool) -> Floats:
        """The matrix is indefinite, so a second solve repairs lost digits.

        To agree with `refined` factors, that solve also repairs the rounding in K.
        """
        pencil = self._pencil
        shift = -pole if pole.imag else -pole.real
        matrix = pencil.shifted(shift)
        solve = self._kept.get(pole) or pencil.factored(matrix, definite=False)
        each = _BYTES_PER_ENTRY * pencil.fill * pencil.size
        if (len(self._kept) + 1) * each <= _SHARE_OF_MEMORY * memory_limit():
            self._kept[pole] = solve
        solutions = solve(loads.astype(matrix.dtype))
        images = pencil.product(shift, solutions) if refined else (matrix @ solutions.T).T
        return solutions + solve(loads - images)
