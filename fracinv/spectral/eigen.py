"""True eigenpairs: all of them by a dense solver, or the lowest by a sparse one."""

import numpy as np
import scipy.linalg
from scipy.sparse.linalg import LinearOperator, eigsh

from fracinv.arrays import Floats, as_count, frozen
from fracinv.discretization.base import Discretization, system_of
from fracinv.errors import FracinvError
from fracinv.linalg.pencil import Pencil
from fracinv.machine import require_memory
from fracinv.progress import report
from fracinv.spectral.explicit import ExplicitBasis
from fracinv.spectral.protocol import SpectralFunction

_REAL_SHARE = 0.01


def _dense_pairs(pencil: Pencil) -> tuple[Floats, Floats]:
    matrices = pencil.stiffness.toarray(order="F"), pencil.mass.toarray(order="F")
    values, vectors = scipy.linalg.eigh(*matrices, overwrite_a=True, overwrite_b=True)
    # Each eigenvalue is now off by a rounding of the largest, which on a graded mesh is huge.
    # Solving again among the low modes alone removes that.
    low = int(np.searchsorted(values, 1e-5 * values[-1]))
    if low:
        values[:low], turn = np.linalg.eigh(
            vectors[:, :low].T @ (pencil.stiffness @ vectors[:, :low])
        )
        vectors[:, :low] = vectors[:, :low] @ turn
    return values, vectors


def _sparse_pairs(pencil: Pencil, count: int) -> tuple[Floats, Floats]:
    shift = pencil.bottom
    unit = pencil.mass.diagonal().mean()
    solve = pencil.solver(shift)
    # ARPACK's tests have an absolute floor, so it gets the problem without units.
    inverse = LinearOperator(
        pencil.mass.shape, lambda v: shift * unit * solve(v[None])[0], dtype=float
    )
    start = np.random.default_rng(0).standard_normal(pencil.size)
    matrices = {"A": pencil.stiffness / (shift * unit), "M": pencil.mass / unit}
    values, vectors = eigsh(**matrices, k=count, sigma=-1.0, OPinv=inverse, v0=start)
    order = np.argsort(values)
    return shift * values[order], vectors[:, order] / np.sqrt(unit)


def lowest_pairs(pencil: Pencil, count: int) -> tuple[Floats, Floats]:
    """Return the lowest eigenvalues and their ``(mode, n_dofs)`` vectors."""
    report("computing eigenpairs")
    dense = 5 * count + 20 > pencil.size
    _require_room(pencil.size, count)
    values, vectors = _dense_pairs(pencil) if dense else _sparse_pairs(pencil, count)
    return pencil.cleaned(values[:count]), pencil.extend(vectors[:, :count].T)


def _require_room(size: int, count: int) -> None:
    require_memory(
        40.0 * size * min(size, 5 * count if 5 * count > size else count),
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

    def lowest(self, count: int) -> tuple[Floats, Floats]:
        return self.eigenvalues[:count], self.eigenvectors.T[:count]

    def variance(self, variances: SpectralFunction, scale: float) -> Floats:
        vectors = self.eigenvectors
        return np.einsum("nm,nm,m->n", vectors, vectors, variances(self.eigenvalues))
