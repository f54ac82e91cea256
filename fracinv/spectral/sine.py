"""Products of sines, where they are the exact eigenvectors."""

from __future__ import annotations

import numpy as np
import scipy.fft

from fracinv.arrays import Floats, Indices, frozen
from fracinv.discretization.base import Discretization, system_of
from fracinv.errors import FracinvError
from fracinv.linalg.refinement import EPSILON
from fracinv.mesh.geometry import bounds_of
from fracinv.spectral.explicit import ExplicitBasis
from fracinv.spectral.protocol import SpectralFunction

# Coordinates from a file put a node this close to its place in the grid, in units of the spacing.
_GRID_TOLERANCE = 1e-6
# Two readings of a matrix's eigenvalues agree to this share of the largest, if sines are exact.
_SYMBOL_TOLERANCE = 1e-9
# A row's sum below this share of the row is rounding.
_ROW_ROUNDING = 1e-14
# The relative error allowed in the lowest pair, beyond the rounding of the largest eigenvalue.
_LOW_TOLERANCE = 1e-6


def _refusal(cause: str) -> FracinvError:
    return FracinvError(
        f"Sines are not the eigenvectors of this space: {cause}. They need a uniform grid, "
        "constant coefficients, Dirichlet conditions and, beyond 1D, a lumped mass matrix; use "
        "EigenBasis or KrylovBasis."
    )


def _grid_of(space: Discretization) -> Indices:
    """Arrange the free degrees of freedom as the inner points of a uniform grid."""
    free = system_of(space).free
    low, high = bounds_of(space.dof_points)
    unit = (space.dof_points[free] - low) / (high - low)
    spacing = bounds_of(unit)[0]
    if spacing.min() > 0 and np.isclose(np.prod(1 / spacing - 1), len(free), rtol=_GRID_TOLERANCE):
        steps = np.rint(1 / spacing).astype(int)
        places = np.rint(unit * steps).astype(int)
        if np.abs(unit * steps - places).max() < _GRID_TOLERANCE and (places < steps).all():
            grid = np.full(steps - 1, -1)
            grid[tuple(places.T - 1)] = free
            if (grid >= 0).all():
                return grid
    raise _refusal("its free nodes are not the inner points of a uniform grid")


class SineBasis(ExplicitBasis):
    """The paper's closed forms on uniform grids, applied by fast sine transforms.

    The space's own matrices are tested, so any subclass that sines diagonalise is accepted, and
    every other space is refused.

    Attributes
    ----------
    eigenvalues : ndarray, shape (n_modes,)
        In ascending order.
    """

    def __init__(self, space: Discretization) -> None:
        super().__init__(space)
        self._grid = _grid_of(space)
        masses = self._symbol("mass")
        stiffnesses = self._symbol("stiffness")
        self._order = np.argsort(stiffnesses / masses, kind="stable")
        self._masses = masses[self._order]
        self.eigenvalues = frozen(stiffnesses[self._order] / self._masses)
        self._check_lowest_pair()

    def _check_lowest_pair(self) -> None:
        """Test ``K⁻¹ (K φ - λ M φ) ≈ 0``, since on a fine grid the high modes hide a reaction."""
        first = np.eye(1, self._grid.size)
        image = self.space.stiffness @ self.synthesize(first)[0]
        loads = self._transform(image[self._grid.ravel()])[0, self._order] / np.sqrt(self._masses)
        error = np.linalg.norm(loads / self.eigenvalues - first)
        rounding = EPSILON * self.eigenvalues[-1] / self.eigenvalues[0]
        if not error <= _LOW_TOLERANCE + rounding:
            raise _refusal("they do not diagonalise its stiffness matrix")

    def _transform(self, values: Floats) -> Floats:
        """Apply the orthonormal sine transform, its own inverse, to each row."""
        cubes = values.reshape(-1, *self._grid.shape)
        axes = range(1, cubes.ndim)
        return scipy.fft.dstn(cubes, 1, axes=axes, norm="ortho").reshape(-1, self._grid.size)

    def _scatter(self, values: Floats) -> Floats:
        fields = np.zeros((len(values), self.space.n_dofs))
        fields[:, self._grid.ravel()] = values
        return fields

    def _symbol(self, name: str) -> Floats:
        """Return a matrix's eigenvalues, read off one mixture of all sines and tried on another."""
        signs = np.random.default_rng(0).choice([-1.0, 1.0], (2, self._grid.size))
        images = getattr(self.space, name) @ self._scatter(self._transform(signs)).T
        first, second = self._transform(images[self._grid.ravel()].T) * signs
        if np.abs(first - second).max() > _SYMBOL_TOLERANCE * np.abs(first).max():
            raise _refusal(f"they do not diagonalise its {name} matrix")
        return self._exact_low_end(name, (first + second) / 2)

    def _exact_low_end(self, name: str, symbol: Floats) -> Floats:
        """Prefer the closed form of a second difference, whose small values do not cancel."""
        matrix = getattr(self.space, name)
        grid = self._grid
        centre = tuple(n // 2 for n in grid.shape)
        if min(grid.shape) < 3:
            return symbol
        row = matrix[grid[centre]]
        constant = row.sum()
        is_real = abs(constant) > _ROW_ROUNDING * abs(row).sum()
        closed = np.full(grid.shape, constant if is_real else 0.0)
        for axis, n in enumerate(grid.shape):
            beside = tuple(index + (k == axis) for k, index in enumerate(centre))
            wave = np.sin(np.pi * np.arange(1, n + 1) / (2 * n + 2)) ** 2
            closed -= 4 * row[0, grid[beside]] * wave.reshape(-1, *[1] * (grid.ndim - axis - 1))
        agrees = np.abs(closed.ravel() - symbol).max() <= _SYMBOL_TOLERANCE * np.abs(symbol).max()
        return closed.ravel() if agrees else symbol

    def analyze(self, fields: Floats) -> Floats:
        amplitudes = self._transform(fields[:, self._grid.ravel()])
        return amplitudes[:, self._order] * np.sqrt(self._masses)

    def _in_grid_order(self, values: Floats) -> Floats:
        unsorted = np.empty_like(values)
        unsorted[..., self._order] = values
        return unsorted

    def synthesize(self, coefficients: Floats) -> Floats:
        amplitudes = self._in_grid_order(coefficients / np.sqrt(self._masses))
        return self._scatter(self._transform(amplitudes))

    def noise_variance(self) -> Floats:
        return self._masses

    def variance(self, variances: SpectralFunction, scale: float) -> Floats:
        values = self._in_grid_order(variances(self.eigenvalues).T / self._masses)
        values = values.reshape(-1, *self._grid.shape)
        for axis, n in enumerate(self._grid.shape, start=1):
            # 2 sin² x = 1 - cos 2x, and the sum of the cosines is a Fourier transform.
            sums = scipy.fft.fft(np.insert(values, 0, 0, axis=axis), axis=axis).real
            values = (sums.take([0], axis) - np.delete(sums, 0, axis)) / (n + 1)
        return self._scatter(values.reshape(len(values), -1).clip(0))
