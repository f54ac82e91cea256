"""Ritz pairs adapted to the data, for any mesh of any size."""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterator
from functools import cached_property, partial

import numpy as np

from fracinv.arrays import Floats, Indices, as_count, as_positive, chunks
from fracinv.discretization.base import Discretization, system_of
from fracinv.discretization.contract import check_type
from fracinv.errors import FracinvError, listing, warn
from fracinv.linalg.coarse import coarsened
from fracinv.linalg.factors import SOLVERS, Factors
from fracinv.linalg.pencil import Pencil
from fracinv.machine import LONG, memory_limit, one_blas_thread
from fracinv.progress import report
from fracinv.ranks import join, sharing_work
from fracinv.spectral.eigen import lowest_pairs
from fracinv.spectral.krylov.chebyshev import Polynomial, PolynomialMap
from fracinv.spectral.krylov.expansion import KrylovExpansion
from fracinv.spectral.krylov.lanczos import SINGLE_ERROR, KrylovSpace
from fracinv.spectral.krylov.poles import KeptPoles
from fracinv.spectral.krylov.variance import NodalVariances, n_modes_of
from fracinv.spectral.protocol import Basis, LinearMap, SpectralFunction

# The factorisation is kept for any problem whose best shift is within this factor of its own.
_SHIFT_RANGE = 100.0
# Noisy data, which come with probes, are far more choosy: a shift six times too low has been seen
# to need seven times the vectors.
_SHIFT_RANGE_OF_DATA = 2.5
# A shift above this share of the largest eigenvalue spreads the spectrum no further.
_HIGHEST_SHIFT = 0.25
# Samples are drawn in blocks of this size, to an error that sampling itself exceeds.
_SAMPLE_BLOCK = 16
_SAMPLE_TOLERANCE = 0.05
# The steps of a space start this much more accurate than its answers need to be, and are never
# rougher than the second number.
_MARGIN_OF_STEPS = 1e-2
_ROUGHEST_STEPS = 3e-4
_USUAL_TOL = 1e-6
# No bound in double precision can meet a smaller tolerance.
_LEAST_TOLERANCE = 1e-14
# Solves are never rougher than this, so that low eigenvalues can be told from zero.
_ROUGHEST_SOLVES = 1e-6
# A vector takes 8 bytes an unknown, and all take a quarter of the memory. Beyond the upper limit
# the dense projected problem takes too long.
_BYTES_PER_UNKNOWN = 32
_DEFAULT_VECTORS = (32, 4000)
# From this many unknowns, many eigenpairs come from blocks of this width, with so many vectors
# each, and to this tolerance. Fewer pairs than the last number would leave too few steps.
_LARGE = 5000
_PAIRS_BLOCK = 16
_VECTORS_PER_PAIR = 2.5
_PAIRS_TOLERANCE = 1e-3
_FEWEST_PAIRS = 150
_PROBE_SEED = 20_241
# A polynomial must hold on the whole spectrum, so its estimated ends are moved out by this factor.
_END_MARGIN = 1.1
# Its error is relative to the largest response, while a rough field has a far smaller one. So it
# is made this much tighter than the tolerance, down to the accuracy of the responses.
_POLYNOMIAL_MARGIN = 1e-2
_LEAST_POLYNOMIAL_ERROR = 1e-10
# Solves with more rounding than this are refined, since it would show as a lack of linearity.
_LINEAR_ROUNDING = 1e-11
# The shift that suits a function shows in a fit of this many terms.
_TRIAL_TERMS = 256


class KrylovBasis(Basis):
    """Ritz pairs from a block Krylov space of the data, grown until an error bound is met.

    Its steps solve with one sparse matrix, whose factors or multigrid levels are made on first use
    and kept. Where very many modes still oscillate, a solve also factors at each pole of its
    transfer function.

    Parameters
    ----------
    space : Discretization
        The space.
    tol : float
        The relative L2 error allowed in each field, against the full eigenbasis.
    max_vectors : int, optional
        The budget. The default is what fits in a quarter of the memory, and at most 4,000. A
        solve that exhausts it warns with the error that it reached.
    solver : {"auto", "direct", "multigrid", "petsc"}
        ``"auto"`` takes multigrid on large 3D meshes, and else a factorisation. ``"petsc"`` spreads
        the work over the ranks of an MPI program.
    """

    def __init__(
        self,
        space: Discretization,
        tol: float = _USUAL_TOL,
        *,
        max_vectors: int | None = None,
        solver: str = "auto",
    ) -> None:
        if not isinstance(solver, str) or solver not in SOLVERS:
            raise FracinvError(f"solver must be one of {listing(SOLVERS)}, not {solver!r:.60}.")
        memory = memory_limit()
        if solver == "petsc":
            ranks = join()
            memory = ranks.n_machines * min(ranks.gathered(memory))
            check_type(space)
            with sharing_work(ranks):
                system_of(space).assemble()
        super().__init__(space)
        self.solver = solver
        self.tol = as_positive(tol, "tol")
        if not _LEAST_TOLERANCE <= self.tol < 1:
            raise FracinvError(
                f"tol must lie between {_LEAST_TOLERANCE:g} and 1, not {self.tol:g}."
            )
        fitting = memory / (_BYTES_PER_UNKNOWN * len(system_of(space).free))
        in_double, in_single = (int(np.clip(k * fitting, *_DEFAULT_VECTORS)) for k in (1, 2))
        if max_vectors is not None:
            in_double = in_single = as_count(max_vectors, "max_vectors")
        self.max_vectors = in_double
        self._budgets = in_double, in_single
        self._factored: Factors | None = None
        self._pairs: tuple[Floats, Floats] | None = None
        self._rough_pairs: tuple[Floats, Floats] | None = None

    @property
    def _pencil(self) -> Pencil:
        return system_of(self.space).pencil

    @cached_property
    def _poles(self) -> KeptPoles:
        return KeptPoles(self._pencil)

    def _factors(self, scale: float, reach: float, accuracy: float) -> Factors:
        if self.solver == "petsc":
            join()
        pencil = self._pencil
        shift = max(min(scale, _HIGHEST_SHIFT * pencil.top), pencil.bottom)
        kept = self._factored
        if kept is not None and 1 / reach < shift / kept.shift < reach:
            return kept
        # Free the old factors before the new ones are made.
        del kept
        self._factored = None
        rough = accuracy >= SINGLE_ERROR
        made = pencil.factors(shift, self._tolerance_of_solves, self.solver, rough=rough)
        self._factored = made
        return made

    @property
    def _tolerance_of_solves(self) -> float:
        return min(self.tol, _ROUGHEST_SOLVES)

    def loosened(self, tolerance: float) -> KrylovBasis:
        if self._pencil.size < LONG or tolerance <= self.tol or self.tol < _USUAL_TOL:
            return self
        other = copy.copy(self)
        vars(other)["tol"] = tolerance
        return other

    def factors(self, shift: float) -> Factors:
        return self._factors(shift, _SHIFT_RANGE_OF_DATA, _ROUGHEST_STEPS)

    def _accuracy_of_steps(self, tolerance: float | None) -> float:
        """A looser tolerance pays on a large mesh alone, and a small `tol` shrinks it too."""
        if tolerance is None or self._pencil.size < LONG:
            return min(_MARGIN_OF_STEPS * self.tol, _ROUGHEST_STEPS)
        return min(_MARGIN_OF_STEPS * tolerance, _ROUGHEST_STEPS) * min(self.tol / _USUAL_TOL, 1)

    def _direct(self, shift: float) -> Factors:
        """Put a factorisation in double precision in the place of one that is too rough."""
        made = self._pencil.factors(shift, self._tolerance_of_solves, "direct")
        self._factored = made
        return made

    def expand(
        self,
        fields: Floats,
        scale: float,
        probes: int = 0,
        *,
        tolerance: float | None = None,
        rational: bool = True,
    ) -> KrylovExpansion:
        pencil = self._pencil
        accuracy = self._accuracy_of_steps(tolerance)
        factors = self._factors(scale, _SHIFT_RANGE_OF_DATA if probes else _SHIFT_RANGE, accuracy)
        # Drawn in the order of the degrees of freedom, the probes do not depend on the units.
        probes = probes or int(not np.abs(fields).sum(axis=0)[pencil.dofs].any())
        signs = np.random.default_rng(_PROBE_SEED).choice([-1.0, 1.0], (probes, self.space.n_dofs))
        start = np.vstack([fields, signs]) if probes else fields
        with one_blas_thread:
            space = KrylovSpace(factors, start, sketched=bool(probes), accuracy=accuracy)
        may_factor = self.solver == "direct" or (self.solver == "auto" and pencil.can_factor)
        return KrylovExpansion(
            space,
            len(fields),
            self.tol,
            self._budgets,
            poles=self._poles if rational else None,
            factored=partial(self._direct, factors.shift) if may_factor else None,
        )

    def scale_of(self, transfer: SpectralFunction) -> float:
        """Return the shift at which a polynomial fits best, since Ritz pairs do no worse."""
        pencil = self._pencil
        ends = (pencil.bottom, _END_MARGIN * max(pencil.top, pencil.bottom))
        fit = Polynomial.shortest(transfer, *ends, self.tol, _TRIAL_TERMS)
        if fit.error > self.tol:
            # Around a jump the modes must be told apart, which is cheapest from the low end.
            return pencil.bottom
        return fit.shift

    def linear_map(self, transfer: SpectralFunction) -> LinearMap:
        pencil = self._pencil
        low = self.lowest(1)[0][0] / _END_MARGIN
        tolerance = max(_POLYNOMIAL_MARGIN * self.tol, _LEAST_POLYNOMIAL_ERROR)
        polynomial = Polynomial.shortest(
            transfer, low, _END_MARGIN * pencil.largest, tolerance, self.max_vectors
        )
        doubts = []
        if polynomial.error > max(tolerance, self.tol):
            doubts.append(
                "The Krylov basis did not converge: a polynomial of "
                f"{len(polynomial.coefficients)} terms errs by {polynomial.error:.1e}. Too many "
                "modes still oscillate. Use later times, a coarser mesh with EigenBasis, or "
                "KrylovBasis(space, max_vectors=...)."
            )
        allowed = _LINEAR_ROUNDING * (1 + polynomial.shift / pencil.bottom)
        allowed = min(allowed, self._tolerance_of_solves)
        factors = pencil.factors(polynomial.shift, allowed, self.solver)
        return PolynomialMap(polynomial, factors, tuple(doubts))

    def lowest(self, count: int) -> tuple[Floats, Floats]:
        count = min(count, self._pencil.size)
        if self._pairs is None or len(self._pairs[0]) < count:
            self._pairs = lowest_pairs(self._pencil, count)
        return self._pairs[0][:count], self._pairs[1][:count]

    def nearly_lowest(self, count: int) -> tuple[Floats, Floats]:
        """Grow a block Krylov space of random vectors, several times faster than ARPACK."""
        size = _VECTORS_PER_PAIR * count
        if self._pencil.size < _LARGE or count < _FEWEST_PAIRS or size > self.max_vectors:
            return self.lowest(count)
        if self._rough_pairs is None or len(self._rough_pairs[0]) != count:
            report("computing eigenpairs")
            scale = system_of(self.space).eigenvalue_of_mode(count)
            start = np.random.default_rng(0).standard_normal((_PAIRS_BLOCK, self.space.n_dofs))
            tolerance = None if self.factors(scale).has_slow_modes else _PAIRS_TOLERANCE
            expansion = self._low_mode_expander(count, scale)(start, tolerance)
            expansion.grown(size)
            self._rough_pairs = expansion.ritz.lowest(count)
        return self._rough_pairs

    def _low_mode_expander(self, n_modes: float, scale: float) -> Callable[..., KrylovExpansion]:
        """Return what expands fields to a `tolerance`, if only so many of the lowest modes matter.

        A coarse space is so cheap that it has no use for a loose one.
        """

        def on_the_mesh(fields: Floats, tolerance: float | None) -> KrylovExpansion:
            return self.expand(fields, scale, tolerance=tolerance, rational=False)

        def in_splines(fields: Floats, tolerance: float | None) -> KrylovExpansion:
            space = KrylovSpace(factors, fields, sketched=False)
            return KrylovExpansion(space, len(fields), self.tol, self._budgets, poles=None)

        if self._pencil.size < LONG:
            return on_the_mesh
        points = system_of(self.space).dofs.points
        factors = coarsened(self.factors(scale), points, self.space.mesh.volumes.sum(), n_modes)
        return on_the_mesh if factors.pencil is self._pencil else in_splines

    def _filtered_noise(
        self, deviations: SpectralFunction, columns: Indices, scale: float, rng: np.random.Generator
    ) -> Iterator[Floats]:
        """Yield blocks of samples. All take as many steps as the first needed to converge."""
        size = 0
        for part in chunks(len(columns), _SAMPLE_BLOCK):
            report("sampling the posterior", part.start, len(columns))
            own = columns[part]

            def factors(eigenvalues: Floats, own: Indices = own) -> Floats:
                return deviations(eigenvalues)[:, own]

            def transfer(eigenvalues: Floats, own: Indices = own) -> Floats:
                return factors(eigenvalues, own)[:, :, None] * np.eye(len(own))

            noise = system_of(self.space).mass_solver.white_noise(len(own), rng)
            expansion = self.expand(noise, scale, tolerance=_SAMPLE_TOLERANCE, rational=False)
            if size:
                expansion.grown(size * len(own) / _SAMPLE_BLOCK)
            else:
                answer = expansion.resolve(transfer, _SAMPLE_TOLERANCE)
                size = len(answer.modes.eigenvalues)
                warn(answer.warnings)
            yield expansion.ritz.filtered(factors)

    def sample(
        self, deviations: SpectralFunction, columns: Indices, scale: float, rng: np.random.Generator
    ) -> Floats:
        with one_blas_thread:
            return np.vstack(list(self._filtered_noise(deviations, columns, scale, rng)))

    def variance(self, variances: SpectralFunction, scale: float) -> Floats:
        system = system_of(self.space)
        expand = self._low_mode_expander(n_modes_of(variances, system), scale)
        with one_blas_thread:
            return NodalVariances(system, expand, variances).estimate()


def is_made_alike(first: Basis, second: Basis) -> bool:
    """Tell whether two bases are distinct Krylov bases with the same settings."""
    if first is second or not (type(first) is KrylovBasis and type(second) is KrylovBasis):
        return False
    names = ("tol", "max_vectors", "solver")
    return all(getattr(first, name) == getattr(second, name) for name in names)
