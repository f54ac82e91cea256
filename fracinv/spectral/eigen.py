"""True eigenpairs: all of them by a dense solver, or the lowest by a sparse one."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from fracinv.arrays import Floats, as_count, frozen
from fracinv.discretization.base import Discretization, system_of
from fracinv.errors import FracinvError
from fracinv.linalg.eigenpairs import all_pairs, few_pairs
from fracinv.linalg.pencil import Pencil
from fracinv.machine import require_memory
from fracinv.progress import report
from fracinv.spectral.explicit import ExplicitBasis, ExplicitMap
from fracinv.spectral.protocol import LinearMap, SpectralFunction

# A truncated basis that drops more than this share of a field draws a warning.
_REAL_SHARE = 0.01
# One mode may lie at a zero of a response, so this many tell how large it still is.
_LAST_MODES = 3
# The dense solver is faster once one mode in five is wanted, or where ARPACK lacks spare room.
_DENSE_FROM = 5
_SPARE_UNKNOWNS = 20
# The solvers hold about five arrays as large as the eigenvectors that they compute.
_BYTES_PER_ENTRY = 40.0


def _is_dense(size: int, count: int) -> bool:
    return _DENSE_FROM * count + _SPARE_UNKNOWNS > size


def lowest_pairs(pencil: Pencil, count: int) -> tuple[Floats, Floats]:
    """Return the lowest eigenvalues and their ``(mode, n_dofs)`` vectors.

    Each insulated part has an eigenvalue of exactly zero, and all others are positive.
    """
    report("computing eigenpairs")
    _require_room(pencil.size, count)
    pairs = all_pairs(pencil) if _is_dense(pencil.size, count) else few_pairs(pencil, count)
    return pairs.values[:count], pencil.extend(pairs.vectors[:count])


def _require_room(size: int, count: int) -> None:
    require_memory(
        _BYTES_PER_ENTRY * size * (size if _is_dense(size, count) else count),
        f"A dense basis of {count} modes on {size} unknowns",
        "use KrylovBasis, or fewer modes with n_modes",
    )


class EigenBasis(ExplicitBasis):
    """Eigenpairs of the operator: the paper's way, which costs O(N³) for all of them.

    Parameters
    ----------
    space : Discretization
        The space.
    n_modes : int, optional
        Keep only the lowest modes, found by shift and invert. A solve then warns if they miss
        more than 1% of a field.

    Attributes
    ----------
    eigenvalues : ndarray, shape (n_modes,)
        In ascending order.
    eigenvectors : ndarray, shape (n_dofs, n_modes)
        Orthonormal in ``space.mass``, and zero on the Dirichlet degrees of freedom.
    """

    def __init__(self, space: Discretization, n_modes: int | None = None) -> None:
        super().__init__(space)
        size = len(system_of(space).free)
        count = size if n_modes is None else as_count(n_modes, "n_modes")
        if count > size:
            raise FracinvError(f"n_modes is {count}, but the space has {size} modes; take fewer.")
        _require_room(size, count)
        self._pencil = system_of(space).pencil
        values, vectors = lowest_pairs(self._pencil, count)
        self.eigenvalues = frozen(values)
        self.eigenvectors = frozen(vectors.T)
        self._gains: Floats | None = None

    def _loads(self, fields: Floats) -> Floats:
        return self._pencil.extend(self._pencil.weighted(self._pencil.restrict(fields)))

    def analyze(self, fields: Floats) -> Floats:
        return self._loads(fields) @ self.eigenvectors

    def synthesize(self, coefficients: Floats) -> Floats:
        return coefficients @ self.eigenvectors.T

    def noise_variance(self) -> Floats:
        if self._gains is None:
            self._gains = (self._loads(self.eigenvectors.T) ** 2).sum(axis=1)
        return self._gains

    def doubts(self, fields: Floats, coefficients: Floats) -> tuple[str, ...]:
        if len(self.eigenvalues) == self._pencil.size:
            return ()
        whole = (fields * self._loads(fields)).sum(axis=1)
        kept = (coefficients**2).sum(axis=1)[whole > 0] / whole[whole > 0]
        dropped = np.sqrt(1 - kept.min(initial=1.0))
        if dropped <= _REAL_SHARE:
            return ()
        return (
            f"The {len(self.eigenvalues)} modes of the truncated basis drop {dropped:.1%} of a "
            "field; raise n_modes, or use KrylovBasis.",
        )

    def linear_map(self, transfer: SpectralFunction) -> LinearMap:
        """Doubt a truncated basis whose last modes still respond: the next ones would too."""
        whole = ExplicitMap(self, transfer(self.eigenvalues))
        sizes = np.abs(whole.matrices).max(axis=1)
        last = sizes[-_LAST_MODES:].max(axis=0) / sizes.max(axis=0).clip(np.finfo(float).tiny)
        if len(self.eigenvalues) == self._pencil.size or last.max() <= _REAL_SHARE:
            return whole
        doubt = (
            f"The truncated basis drops modes that may respond {last.max():.1%} as much as the "
            f"strongest of its {len(self.eigenvalues)}; raise n_modes, or use KrylovBasis."
        )
        return replace(whole, warnings=(doubt,))

    def lowest(self, count: int) -> tuple[Floats, Floats]:
        return self.eigenvalues[:count], self.eigenvectors.T[:count]

    def variance(self, variances: SpectralFunction, scale: float) -> Floats:
        return np.asarray((self.eigenvectors**2 @ variances(self.eigenvalues)).T)
