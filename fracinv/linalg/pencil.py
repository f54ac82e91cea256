"""The stiffness and mass matrices on the free degrees of freedom."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, cg, eigsh

from fracinv.arrays import Floats, Indices, Sparse
from fracinv.errors import FracinvError
from fracinv.linalg.factorization import Solver, factorize
from fracinv.machine import require_memory


def _principal(matrix: Sparse, dofs: Indices) -> Sparse:
    part = matrix[dofs][:, dofs]
    part.sort_indices()
    return part


@dataclass(frozen=True)
class _Factors:
    """A solver that can be sent to another process, where it is factored again."""

    pencil: "Pencil"
    shift: float
    solve: Solver

    def __call__(self, rows: Floats) -> Floats:
        return self.solve(rows)

    def __reduce__(self) -> tuple[Any, ...]:
        return Pencil.solver, (self.pencil, self.shift)


class Pencil:
    """``K - λ M`` on the rows and columns `dofs`, in their order, which suits a factorisation."""

    def __init__(
        self, stiffness: Sparse, mass: Sparse, dofs: Indices, dim: int, typical: float
    ) -> None:
        self.dofs = dofs
        self.size = len(dofs)
        self.mass = _principal(mass, dofs)
        self.stiffness = _principal(stiffness, dofs)
        self.typical = typical
        self._n_dofs = mass.shape[0]
        self._dim = dim

    def restrict(self, fields: Floats) -> Floats:
        return fields.take(self.dofs, axis=-1)

    def extend(self, vectors: Floats) -> Floats:
        fields = np.zeros((*vectors.shape[:-1], self._n_dofs))
        fields[..., self.dofs] = vectors
        return fields

    def weighted(self, vectors: Floats) -> Floats:
        """Multiply each row by the mass matrix."""
        if not 0 < len(vectors) <= 4:
            return np.ascontiguousarray((self.mass @ vectors.T).T)
        return np.stack([self.mass @ vector for vector in vectors])

    @property
    def fill(self) -> float:
        """About how many entries nested dissection leaves in the factors, per unknown."""
        return float((4, 5 * np.log2(self.size + 1), 22 * self.size ** (1 / 3))[self._dim - 1])

    def _shifted(self, shift: complex) -> Sparse:
        matrix = sp.csr_matrix(self.stiffness + shift * self.mass)
        needed = (4 + matrix.dtype.itemsize) * self.fill * self.size
        require_memory(needed, "The factorisation", "use a coarser mesh")
        return matrix

    def solver(self, shift: float) -> Solver:
        """Factor ``K + shift M`` for a positive shift."""
        heavy = self.size >= (np.inf, 1_500_000, 10_000)[self._dim - 1]
        return _Factors(self, shift, factorize(self._shifted(shift), heavy=heavy))

    def resolvent(self, pole: complex, loads: Floats) -> Floats:
        """Solve with ``K - pole M``. It is indefinite, so a second solve repairs lost digits."""
        matrix = self._shifted(-pole if pole.imag else -pole.real)
        solve = factorize(matrix, definite=False)
        solutions = solve(loads.astype(matrix.dtype))
        return solutions + solve(loads - (matrix @ solutions.T).T)

    @cached_property
    def top(self) -> float:
        """A Rayleigh quotient within a small factor below the largest eigenvalue."""
        return float((self.stiffness.diagonal() / self.mass.diagonal()).max())

    @cached_property
    def largest(self) -> float:
        """A Rayleigh quotient within a few percent below the largest eigenvalue."""
        if self.size < 10:
            return float(scipy.linalg.eigvalsh(self.stiffness.toarray(), self.mass.toarray())[-1])
        scale = sp.diags(self.mass.diagonal() ** -0.5)
        stiffness = scale @ self.stiffness @ scale / self.top
        mass = scale @ self.mass @ scale
        inverse = LinearOperator(mass.shape, lambda v: cg(mass, v, rtol=1e-5)[0], dtype=float)
        start = np.random.default_rng(0).standard_normal(self.size)
        return self.top * float(eigsh(stiffness, 1, mass, Minv=inverse, v0=start, tol=0.01)[0][0])

    @property
    def bottom(self) -> float:
        """The order of magnitude of the lowest eigenvalues that are not zero."""
        return float(self.typical * self.size ** (-2 / self._dim))

    def modes_below(self, eigenvalue: float) -> float:
        """Count the modes below an eigenvalue roughly, by Weyl's law."""
        return float(0.5 * self.size * (eigenvalue / self.typical) ** (self._dim / 2))

    def cleaned(self, eigenvalues: Floats, rounding: float = 0.0) -> Floats:
        """Set to zero what is zero but for rounding, and refuse what is negative beyond that."""
        rounding += 1e-15 * self.typical
        if (eigenvalues < -1e4 * rounding).any():
            raise FracinvError(
                f"The operator has the negative eigenvalue {eigenvalues.min():.3g}; "
                "check_discretization(space) tells what is wrong."
            )
        return np.where(eigenvalues > rounding, eigenvalues, 0.0)
