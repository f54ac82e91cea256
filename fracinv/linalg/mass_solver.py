"""Solves with a mass matrix, which is well conditioned once its diagonal is scaled to one."""

from functools import cached_property

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import cg, eigsh

from fracinv.arrays import Floats, Indices, Sparse
from fracinv.errors import FracinvError

_INDEFINITE = (
    "The mass matrix is not positive definite; check_discretization(space) tells what is wrong."
)


class MassSolver:
    """Works on the rows and columns `free`, and takes and returns arrays over all of them."""

    def __init__(self, mass: Sparse, free: Indices) -> None:
        diagonal = mass.diagonal()[free]
        if not (diagonal > 0).all():
            raise FracinvError(_INDEFINITE)
        self._scale = np.zeros(mass.shape[0])
        self._scale[free] = diagonal**-0.5
        self._scaled = sp.diags(self._scale) @ mass @ sp.diags(self._scale)

    def solve(self, load: Floats) -> Floats:
        """Return ``M⁻¹ load``."""
        right = self._scale * load
        size = np.abs(right).max()
        if size == 0:
            return right
        with np.errstate(all="ignore"):
            solution, failed = cg(self._scaled, right / size, rtol=1e-15, maxiter=2000)
        if failed:
            raise FracinvError(_INDEFINITE)
        return np.asarray(size * self._scale * solution)

    @cached_property
    def _inverse_root(self) -> np.polynomial.Chebyshev:
        start = np.cos(np.arange(len(self._scale)) ** 2.0)
        top = 1.1 * eigsh(self._scaled, 1, v0=start, tol=1e-2, return_eigenvectors=False)[0]
        return np.polynomial.Chebyshev.interpolate(lambda x: x**-0.5, 14, (top / 25, top))

    def white_noise(self, count: int, rng: np.random.Generator) -> Floats:
        """Draw ``(count, n_dofs)`` fields whose modal coefficients are standard normal."""
        series = self._inverse_root
        offset, slope = series.mapparms()
        noise = rng.standard_normal((count, len(self._scale))).T * (self._scale > 0)[:, None]
        previous = noise
        current = offset * noise + slope * (self._scaled @ noise)
        total = series.coef[0] * previous + series.coef[1] * current
        for coefficient in series.coef[2:]:
            mapped = offset * current + slope * (self._scaled @ current)
            previous, current = current, 2 * mapped - previous
            total += coefficient * current
        return np.ascontiguousarray(self._scale * total.T)
