"""The stiffness and mass matrices on the free degrees of freedom."""

from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator

from fracinv.arrays import Floats, Indices, Mask, Sparse
from fracinv.errors import warn
from fracinv.linalg.factorization import Solver, factorize, negative_pivots
from fracinv.linalg.mass_solver import largest_eigenvalue, solve_scaled_mass
from fracinv.linalg.network import Network
from fracinv.linalg.refinement import (
    CONTRAST_CURE,
    EPSILON,
    REFINED_ERROR,
    beyond_precision,
    refined_solve,
)
from fracinv.machine import require_memory

# Up to this many rows, separate products are faster than one with a transposed block.
_FEW_ROWS = 4
# ARPACK needs a few more unknowns than eigenvalues.
_TINY = 10
# From these sizes on, in 1D, 2D and 3D, factoring takes longer than a Krylov space's solves.
_HEAVY = (np.inf, 1_500_000, 10_000)
# The mass solves inside an estimate to 1% need no more accuracy than this.
_INNER_TOLERANCE = 1e-5
# Where rounding may reach this share of an energy, it could also make a pivot negative. The
# diagonal is then raised by some units of rounding, which refinement takes out again.
_RISKY = 1e-4
_LIFT = 16
# Inverse iterations that find the vector most exposed to rounding, well enough for an estimate.
_ITERATIONS = 2
# A refined solve keeps an error of up to ε times the rounding that it repairs: here 7 digits.
_MOST_ROUNDING = 1e9
# An estimated error above this is worth a warning. The true one is mostly ten times smaller.
_DOUBTFUL = 1e-4
# Steps in time add up their errors over a span whose rate is about this share of their shift.
_SPAN_RATE = 1e-4


def _principal(matrix: Sparse, dofs: Indices) -> Sparse:
    part = matrix[dofs][:, dofs]
    part.sort_indices()
    return part


@dataclass(frozen=True)
class Factors:
    """A solver for ``K + shift M``. Sent to another process, it is factored again there.

    `rounding` is the estimated relative error of the plain factors. If it would move the lowest
    eigenvalues by more than `tolerance`, the solves are `refined`.
    """

    pencil: "Pencil"
    shift: float
    tolerance: float
    rounding: float
    refined: bool
    solve: Solver

    def __call__(self, rows: Floats) -> Floats:
        return self.solve(rows)

    def __reduce__(self) -> tuple[Any, ...]:
        return Pencil.factors, (self.pencil, self.shift, self.tolerance)

    @property
    def error(self) -> float:
        """The estimated relative error of a solve."""
        return max(REFINED_ERROR, EPSILON * self.rounding if self.refined else self.rounding)


class Pencil:
    """``K - λ M`` on the rows and columns `dofs`, in their order, which suits a factorisation.

    `absorption` holds the row sums that K would have without rounding; see `Network`.
    """

    def __init__(
        self, stiffness: Sparse, mass: Sparse, dofs: Indices, dim: int, absorption: Floats
    ) -> None:
        self.dofs = dofs
        self.size = len(dofs)
        self.mass = _principal(mass, dofs)
        self.stiffness = _principal(stiffness, dofs)
        self.network = Network(stiffness, self.stiffness, dofs, absorption)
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
        if not 0 < len(vectors) <= _FEW_ROWS:
            return np.ascontiguousarray((self.mass @ vectors.T).T)
        return np.stack([self.mass @ vector for vector in vectors])

    @property
    def fill(self) -> float:
        """About how many entries nested dissection leaves in the factors, per unknown."""
        return float((4, 5 * np.log2(self.size + 1), 22 * self.size ** (1 / 3))[self._dim - 1])

    def _shifted(self, shift: complex) -> Sparse:
        matrix = sp.csr_matrix(self.stiffness + shift * self.mass)
        index_bytes = 4
        needed = (index_bytes + matrix.dtype.itemsize) * self.fill * self.size
        require_memory(needed, "The factorisation", "use a coarser mesh")
        return matrix

    def _product(self, shift: complex, vectors: Floats) -> Floats:
        """Multiply each row by ``K + shift M``, without cancellation in K."""
        return np.asarray(self.network.product(vectors) + shift * self.weighted(vectors))

    def solver(self, shift: float) -> Solver:
        """Factor ``K + shift M`` for a positive shift, for steps in time.

        The solves are accurate, but loads formed with the assembled K carry its rounding, so this
        warns or refuses where that matters. `factors` serves callers who form no such loads.
        """
        factors = self.factors(shift)
        error = factors.rounding * (shift + self.bottom) / (_SPAN_RATE * shift + self.bottom)
        if error > _DOUBTFUL:
            # The shift hides the slowest modes, so they are judged at the rate of the whole span.
            error = self.factors(_SPAN_RATE * shift).rounding
        _judge(error, " in time steps, though not in ForwardModel")
        return factors

    def factors(self, shift: float, tolerance: float = 1e-6) -> Factors:
        """Factor ``K + shift M``, for solves that keep every eigenvalue to a relative tolerance.

        The shift may be zero. The loads must then vanish on insulated parts, as the solutions do.
        """
        matrix = self._shifted(shift)
        if not shift:
            # Any leak makes the blocks of the insulated parts definite.
            matrix = matrix + sp.diags(self._is_insulated * self.network.row_sizes)
        rounding = EPSILON * self._row_quotient / (shift + self.bottom)
        lift = _LIFT if rounding > _RISKY else 0
        if lift:
            matrix = matrix + sp.diags(lift * EPSILON * self.network.row_sizes)
        solve = factorize(matrix, heavy=self.size >= _HEAVY[self._dim - 1])
        allowed = tolerance * self.bottom / (shift + self.bottom)
        if lift or rounding > allowed:
            rounding = self._measured_rounding(solve, shift)
        refined = (1 + lift) * rounding > allowed
        if refined:
            product = partial(self._product, shift)
            excess = 1 + lift * rounding
            solve = partial(refined_solve, product, solve, self.mass.diagonal(), excess)
        else:
            rounding *= 1 + lift
        return Factors(self, shift, tolerance, rounding, refined, solve)

    @property
    def _is_insulated(self) -> Mask:
        return np.asarray(self.network.insulated.getnnz(axis=0) > 0)

    def _measured_rounding(self, solve: Solver, shift: float) -> float:
        """Estimate the largest ``ε vᵀDv / vᵀ(K + shift M)v``, with the sizes D of K's rows.

        Warns or refuses if rounding has done harm that refinement cannot repair.
        """
        network = self.network
        vector = np.ones(self.size)
        if not shift:
            vector[self._is_insulated] = 0
        for _ in range(_ITERATIONS):
            vector = solve((network.row_sizes * vector)[None])[0]
            vector /= np.abs(vector).max()
        energy, terms = network.energy(vector)
        energy += shift * (vector @ (self.mass @ vector))
        exposure = EPSILON * float(network.row_sizes @ vector**2)
        if not exposure < _MOST_ROUNDING * energy:
            raise beyond_precision("rounding in a stiff region drowns all that holds it in place")
        _judge(EPSILON * terms / energy if network.exact else exposure / energy)
        return exposure / energy

    def resolvent(self, pole: complex, loads: Floats, *, refined: bool) -> Floats:
        """Solve with ``K - pole M``. It is indefinite, so a second solve repairs lost digits.

        To agree with `refined` factors, that solve also repairs the rounding in K.
        """
        shift = -pole if pole.imag else -pole.real
        matrix = self._shifted(shift)
        solve = factorize(matrix, definite=False)
        solutions = solve(loads.astype(matrix.dtype))
        images = self._product(shift, solutions) if refined else (matrix @ solutions.T).T
        return solutions + solve(loads - images)

    def count_below(self, eigenvalue: float) -> int | None:
        """Count the eigenvalues of the assembled matrices below one, by Sylvester's inertia."""
        return negative_pivots(self._shifted(-eigenvalue))

    @cached_property
    def null_modes(self) -> Sparse:
        """The ``(mode, node)`` eigenvectors of the eigenvalue zero, one for each insulated part."""
        insulated = self.network.insulated
        masses = insulated @ (self.mass @ np.ones(self.size))
        return sp.csr_matrix(insulated.multiply(masses[:, None] ** -0.5))

    @cached_property
    def _quotients(self) -> Floats:
        """The Rayleigh quotient of each shape function."""
        return np.asarray(self.stiffness.diagonal() / self.mass.diagonal())

    @cached_property
    def _row_quotient(self) -> float:
        return float((self.network.row_sizes / self.mass.diagonal()).max())

    @cached_property
    def top(self) -> float:
        """A Rayleigh quotient within a small factor below the largest eigenvalue."""
        return float(self._quotients.max())

    @cached_property
    def typical(self) -> float:
        return typical_quotient(self._quotients, self._dim)

    @cached_property
    def largest(self) -> float:
        """A Rayleigh quotient within a few percent below the largest eigenvalue."""
        if self.size < _TINY:
            return float(scipy.linalg.eigvalsh(self.stiffness.toarray(), self.mass.toarray())[-1])
        scale = sp.diags(self.mass.diagonal() ** -0.5)
        stiffness = scale @ self.stiffness @ scale / self.top
        mass = scale @ self.mass @ scale
        solve = partial(solve_scaled_mass, mass, tolerance=_INNER_TOLERANCE)
        inverse = LinearOperator(mass.shape, solve, dtype=float)
        start = np.random.default_rng(0).standard_normal(self.size)
        return self.top * largest_eigenvalue(stiffness, start, M=mass, Minv=inverse)

    @cached_property
    def bottom(self) -> float:
        """The order of magnitude of the lowest eigenvalues that are not zero."""
        by_weyl = self.typical * self.size ** (-2 / self._dim)
        masses = self.mass.diagonal()
        # A reaction that acts everywhere lifts the whole spectrum.
        lifted = max(by_weyl, (self.network.leak / masses).min())
        return float(min(lifted, self.network.slowest_exchange(masses)))

    def modes_below(self, eigenvalue: float) -> float:
        """Count the modes below an eigenvalue roughly, by Weyl's law at each node."""
        shares = 0.5 * (eigenvalue / self._quotients) ** (self._dim / 2)
        return float(shares.clip(max=1).sum())


def typical_quotient(quotients: Floats, dim: int) -> float:
    """Return the Rayleigh quotient of a typical shape function, among those that carry low modes.

    It is the mean ``(Σ q^(-d/2) / N)^(-2/d)`` of the N quotients q, for which Weyl's law counts as
    many modes as on a uniform mesh. Stiff regions and tiny cells hardly enter it.
    """
    least = quotients.min()
    power = dim / 2
    return float(least * np.mean((least / quotients) ** power) ** (-1 / power))


def _judge(error: float, remark: str = "") -> None:
    """Refuse or warn, given the estimated error from rounding in the assembled stiffness."""
    if error >= 1:
        raise beyond_precision(
            f"rounding in the assembled stiffness matrix leaves no digit{remark}"
        )
    if error > _DOUBTFUL:
        warn(
            [
                "At this contrast of the coefficients, or grading of the mesh, rounding in the "
                f"assembled stiffness matrix may cause a relative error of {error:.0e}{remark}. "
                f"{CONTRAST_CURE}"
            ]
        )
