"""Ritz pairs adapted to the data, for any mesh of any size."""

from collections.abc import Iterator

import numpy as np

from fracinv.arrays import Floats, Indices, as_count, as_positive, chunks
from fracinv.discretization.base import Discretization, system_of
from fracinv.errors import FracinvError, warn
from fracinv.linalg.factorization import Solver
from fracinv.linalg.pencil import Pencil
from fracinv.machine import memory_limit, threads_for
from fracinv.progress import report
from fracinv.spectral.eigen import lowest_pairs
from fracinv.spectral.krylov.expansion import KrylovExpansion
from fracinv.spectral.krylov.lanczos import KrylovSpace
from fracinv.spectral.protocol import Basis, SpectralFunction

# The factorisation is kept for any problem whose best shift is within this factor of its own.
_SHIFT_RANGE = 100.0
_SAMPLE_BLOCK = 16
_SAMPLE_TOLERANCE = 0.05


class KrylovBasis(Basis):
    """Ritz pairs from a block Krylov space of the data, grown until an error bound is met.

    One sparse factorisation is made on first use and kept for later solves. Where very many modes
    still oscillate, a solve also factors once at each pole of its transfer function.

    Parameters
    ----------
    space : Discretization
        The space.
    tol : float
        The relative L2 error allowed in each field, against the full eigenbasis.
    max_vectors : int, optional
        The budget. The default is what fits in a quarter of the memory, and at most 4,000. A
        solve that exhausts it warns with the error that it reached.
    """

    def __init__(
        self, space: Discretization, tol: float = 1e-6, *, max_vectors: int | None = None
    ) -> None:
        super().__init__(space)
        self.tol = as_positive(tol, "tol")
        if not 1e-14 <= self.tol < 1:
            raise FracinvError(f"tol must lie between 1e-14 and 1, not {self.tol:g}.")
        if max_vectors is None:
            max_vectors = int(np.clip(memory_limit() / (32 * len(system_of(space).free)), 32, 4000))
        self.max_vectors = as_count(max_vectors, "max_vectors")
        self._factored: tuple[float, Solver] | None = None
        self._pairs: tuple[Floats, Floats] | None = None

    @property
    def _pencil(self) -> Pencil:
        return system_of(self.space).pencil

    def _factorization(self, scale: float) -> tuple[float, Solver]:
        pencil = self._pencil
        shift = float(np.clip(scale, pencil.bottom, max(pencil.bottom, pencil.typical / 4)))
        kept = self._factored
        if kept is None or not 1 / _SHIFT_RANGE < shift / kept[0] < _SHIFT_RANGE:
            kept = self._factored = None  # Free the old factors before the new ones are made.
            kept = self._factored = shift, pencil.solver(shift)
        return kept

    def expand(
        self, fields: Floats, scale: float, probes: int = 0, *, rational: bool = True
    ) -> KrylovExpansion:
        pencil = self._pencil
        (shift, solve) = self._factorization(scale)
        # Drawn in the order of the degrees of freedom, the probes do not depend on the units.
        probes = probes or int(not fields[:, pencil.dofs].any())
        signs = np.random.default_rng(20_241).choice([-1.0, 1.0], (probes, self.space.n_dofs))
        start = pencil.restrict(np.vstack([fields, signs]))
        space = KrylovSpace(pencil, solve, shift, start, sketched=bool(probes))
        return KrylovExpansion(space, len(fields), self.tol, self.max_vectors, rational=rational)

    def lowest(self, count: int) -> tuple[Floats, Floats]:
        count = min(count, self._pencil.size)
        if self._pairs is None or len(self._pairs[0]) < count:
            self._pairs = lowest_pairs(self._pencil, count)
        return self._pairs[0][:count], self._pairs[1][:count]

    def _filtered_noise(
        self, deviations: SpectralFunction, columns: Indices, scale: float, rng: np.random.Generator
    ) -> Iterator[Floats]:
        """Yield blocks of samples. All take as many steps as the first needed to converge."""
        size = 0
        for part in chunks(len(columns), _SAMPLE_BLOCK):
            report("sampling the posterior", part.start, len(columns))
            own = columns[part]

            def transfer(eigenvalues: Floats, own: Indices = own) -> Floats:
                return deviations(eigenvalues)[:, own, None] * np.eye(len(own))

            noise = system_of(self.space).mass_solver.white_noise(len(own), rng)
            expansion = self.expand(noise, scale, rational=False)
            if size:
                modes = expansion.grown(size * len(own) / _SAMPLE_BLOCK)
                yield modes.synthesize(deviations(modes.eigenvalues).T[own] * modes.coefficients)
            else:
                answer = expansion.resolve(transfer, _SAMPLE_TOLERANCE)
                size = len(answer.modes.eigenvalues)
                warn(answer.warnings)
                yield answer.fields()

    def sample(
        self, deviations: SpectralFunction, columns: Indices, scale: float, rng: np.random.Generator
    ) -> Floats:
        with threads_for(self._pencil.size):
            return np.vstack(list(self._filtered_noise(deviations, columns, scale, rng)))

    def variance(self, variances: SpectralFunction, scale: float) -> Floats:
        """Average squared samples, which reach the modes that the data never excited."""
        count = _SAMPLE_BLOCK * int(np.clip(1e5 // self._pencil.size, 16, 64))
        blocks = self._filtered_noise(
            lambda eigenvalues: np.sqrt(variances(eigenvalues))[:, None],
            np.zeros(count, int),
            scale,
            np.random.default_rng(0),
        )
        with threads_for(self._pencil.size):
            return np.asarray(sum((block**2).sum(axis=0) for block in blocks) / count)
