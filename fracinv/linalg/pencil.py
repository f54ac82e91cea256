"""The stiffness and mass matrices on the free degrees of freedom."""

from dataclasses import replace
from functools import cached_property, partial

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from scipy.sparse.linalg import ArpackError, LinearOperator, eigsh

from fracinv.arrays import Floats, Indices, Mask, Sparse
from fracinv.errors import FracinvError, warn
from fracinv.linalg.blocks import fit_single, sparse_products
from fracinv.linalg.factorization import Solver, chosen_library, factorize, negative_pivots
from fracinv.linalg.factors import (
    CONDITION_IN_SINGLE,
    Factors,
    Iteration,
    WithFallback,
    exact_on_constants,
)
from fracinv.linalg.fronts import is_dissected
from fracinv.linalg.mass_solver import solve_scaled_mass
from fracinv.linalg.multifrontal import Multifrontal
from fracinv.linalg.multigrid import Multigrid
from fracinv.linalg.network import Network
from fracinv.linalg.ordering import Dissection
from fracinv.linalg.refinement import (
    CONTRAST_CURE,
    EPSILON,
    beyond_precision,
    refined_solve,
)
from fracinv.machine import LONG, memory_limit, require_memory, side_by_side

# ARPACK needs a few more unknowns than eigenvalues.
_TINY = 10
# From these sizes on, in 1D, 2D and 3D, factoring takes longer than a Krylov space's solves.
_HEAVY = (np.inf, 1_500_000, 10_000)
# The largest eigenvalue is estimated to this share, by mass solves with the next tolerance.
_ESTIMATE_TOLERANCE = 1e-2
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
# From these sizes on, in 1D, 2D and 3D, dense fronts are faster than a sparse library.
_IN_FRONTS = (np.inf, 30_000, 8_000)
# From this size on in 3D, multigrid is faster than a factorisation for a few hundred solves. Below
# the second it is not taken even to save memory.
_BY_MULTIGRID = 250_000
_ALWAYS_FACTORED = 20_000
# An entry of a factor is a number and an index, and the factors may take this share of the memory.
_INDEX_BYTES = 4
_SHARE_FOR_FACTORS = 0.5
# An iteration stalls within this factor of the rounding, and at the second number at the latest.
_STALL = 10.0
_LEAST_ACCURACY = 1e-12


def _principal(matrix: Sparse, dofs: Indices) -> Sparse:
    part = matrix[dofs][:, dofs]
    part.sort_indices()
    return part


class Pencil:
    """``K - λ M`` on the rows and columns `dofs`, in their order, which suits a factorisation.

    `absorption` holds the row sums that K would have without rounding; see `Network`. It is also
    the `Layout` of a process that holds its vectors whole.
    """

    def __init__(
        self, stiffness: Sparse, mass: Sparse, order: Dissection, dim: int, absorption: Floats
    ) -> None:
        dofs = order.dofs
        self.order = order
        self.dofs = dofs
        self.size = len(dofs)
        self.own = slice(0, self.size)
        self.mass = _principal(mass, dofs)
        self.stiffness = _principal(stiffness, dofs)
        self.network = Network(stiffness, self.stiffness, dofs, absorption)
        self._n_dofs = mass.shape[0]
        self._dim = dim

    def restrict(self, fields: Floats) -> Floats:
        return fields.take(self.dofs, axis=-1)

    def extend(self, vectors: Floats) -> Floats:
        rows = vectors.reshape(-1, self.size)
        fields = np.zeros((len(rows), self._n_dofs), rows.dtype)
        if self.size < LONG:
            fields[:, self.dofs] = rows
        else:
            side_by_side(lambda k: fields[k].put(self.dofs, rows[k]), range(len(rows)), self.size)
        return fields.reshape(*vectors.shape[:-1], self._n_dofs)

    def weighted(self, vectors: Floats) -> Floats:
        """Multiply each row by the mass matrix, in the precision of the rows."""
        is_single = vectors.dtype == np.float32
        return sparse_products(self._single_mass if is_single else self.mass, vectors)

    @cached_property
    def _single_mass(self) -> Sparse:
        mass = self.mass
        return sp.csr_matrix((mass.data.astype(np.float32), mass.indices, mass.indptr), mass.shape)

    def summed(self, values: Floats) -> Floats:
        return values

    @property
    def fill(self) -> float:
        """About how many entries nested dissection leaves in the factors, per unknown."""
        return float((4, 5 * np.log2(self.size + 1), 22 * self.size ** (1 / 3))[self._dim - 1])

    def _bytes_of_factors(self, itemsize: int = 8) -> float:
        return (_INDEX_BYTES + itemsize) * self.fill * self.size

    @property
    def can_factor(self) -> bool:
        """Whether a factorisation is worth its time, and fits in the memory if it is in 3D."""
        if self._dim < 3 or self.size < _ALWAYS_FACTORED:
            return True
        fits = self._bytes_of_factors() < _SHARE_FOR_FACTORS * memory_limit()
        return bool(fits and self.size < _BY_MULTIGRID)

    def shifted(self, shift: complex) -> Sparse:
        return sp.csr_matrix(self.stiffness + shift * self.mass)

    def _require_room(self, itemsize: int) -> None:
        require_memory(self._bytes_of_factors(itemsize), "The factorisation", "use a coarser mesh")

    def factored(self, matrix: Sparse, *, definite: bool = True) -> Solver:
        self._require_room(matrix.dtype.itemsize)
        return factorize(matrix, definite=definite, heavy=self.size >= _HEAVY[self._dim - 1])

    def product(self, shift: complex, vectors: Floats) -> Floats:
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

    def factors(
        self, shift: float, tolerance: float = 1e-6, solver: str = "auto", *, rough: bool = False
    ) -> Factors:
        """Prepare solves with ``K + shift M`` that keep every eigenvalue to a relative tolerance.

        The shift may be zero. The loads must then vanish on insulated parts, as the solutions do.
        `solver` is one of the `SOLVERS`. If most solves will be `rough`, single precision may do.
        """
        matrix = self.shifted(shift)
        if not shift:
            # Any leak makes the blocks of the insulated parts definite.
            matrix = matrix + sp.diags(self._is_insulated * self.network.row_sizes)
        rounding = EPSILON * self._row_quotient / (shift + self.bottom)
        lift = _LIFT if rounding > _RISKY else 0
        if lift:
            matrix = matrix + sp.diags(lift * EPSILON * self.network.row_sizes)
        allowed = tolerance * self.bottom / (shift + self.bottom)
        is_delicate = bool(lift) or rounding > allowed
        made = self._solver_of(
            matrix, shift, solver, rounding, rough=rough, is_delicate=is_delicate
        )
        iteration = None
        if isinstance(made, Iteration):
            iteration = replace(made, solve=partial(exact_on_constants, self, shift, made))
            made = partial(self._iterated, iteration, max(allowed, made.least_accuracy))
        solve = made
        if is_delicate:
            rounding = self._measured_rounding(solve, shift)
        refined = (1 + lift) * rounding > allowed
        if refined:
            product = partial(self.product, shift)
            excess = 1 + lift * rounding
            solve = partial(refined_solve, product, solve, self.mass.diagonal(), excess)
            iteration = None
        else:
            rounding *= 1 + lift
        return Factors(self, shift, tolerance, rounding, refined, solve, solver, iteration)

    def _solver_of(
        self,
        matrix: Sparse,
        shift: float,
        solver: str,
        rounding: float,
        *,
        rough: bool,
        is_delicate: bool,
    ) -> Solver | Iteration:
        """Make the solver that is asked for, or the best. Rounding threatens a delicate matrix."""
        least = max(_STALL * rounding, _LEAST_ACCURACY)
        single = rounding < EPSILON * CONDITION_IN_SINGLE and fit_single(matrix.diagonal())
        if solver == "petsc":
            from fracinv.linalg.petsc import Distributed

            condition = self.typical / (shift + self.bottom)
            spread = Distributed(matrix, self.mass, self.dofs, self._n_dofs, condition)
            return Iteration(spread.solve, spread, least)
        if solver == "multigrid":
            return Iteration(Multigrid(matrix, single=single), self, least)
        if solver == "auto" and not self.can_factor:
            multigrid = Multigrid(matrix, single=single)
            fallback = WithFallback(multigrid, lambda: self.factored(multigrid.matrix()))
            return Iteration(fallback, self, least)
        is_large = self.size >= _IN_FRONTS[self._dim - 1]
        if not is_large or is_delicate or chosen_library() or not is_dissected(self.order, matrix):
            return self.factored(matrix)
        self._require_room(matrix.dtype.itemsize)
        fronts = Multifrontal(matrix, self.order, single=rough and single)
        return Iteration(fronts, self, least, fronts.reached) if fronts.error else fronts

    def _iterated(self, iteration: Iteration, accuracy: float, loads: Floats) -> Floats:
        """Solve for whole vectors, however the iteration holds them."""
        layout = iteration.layout
        solutions = iteration.solve(loads[:, layout.own], accuracy)
        return solutions if layout is self else self.restrict(layout.extend(solutions))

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

    def count_below(self, eigenvalue: float) -> int | None:
        """Count the eigenvalues of the assembled matrices below one, by Sylvester's inertia."""
        return negative_pivots(self.shifted(-eigenvalue)) if self.can_factor else None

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
        try:
            values, _ = eigsh(stiffness, 1, mass, v0=start, tol=_ESTIMATE_TOLERANCE, Minv=inverse)
        except ArpackError as error:
            raise FracinvError(
                f"The search for the largest eigenvalue did not converge ({error}); run "
                "check_discretization(space), or use EigenBasis."
            ) from error
        return self.top * float(values[0])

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
