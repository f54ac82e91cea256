"""A basis that is lent to a space whose matrices are multiples of its own."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from fracinv.arrays import Floats, Indices, Sparse
from fracinv.discretization.base import Discretization, system_of
from fracinv.spectral.protocol import (
    Answer,
    Basis,
    Bracket,
    Expansion,
    LinearMap,
    Modes,
    SpectralFunction,
)

# Entries that agree to this share of their size differ by the rounding of assembly.
_ROUNDING = 1e-12
# A reaction may fall to this share of the original's. Below it, the lowest eigenvalues would be
# small differences.
_LEAST_KEPT = 1e-5
# Reaction and Robin terms may drown in the stiffness matrix, so their own sums must agree too.
_SUMS_TOLERANCE = 1e-8


@dataclass(frozen=True)
class Scaling:
    """``K = stiffness K₀ + shift M₀`` and ``M = mass M₀``.

    Then ``λ = (stiffness λ₀ + shift) / mass`` and ``φ = φ₀ / √mass``.
    """

    stiffness: float = 1.0
    shift: float = 0.0
    mass: float = 1.0

    @classmethod
    def between(cls, original: Discretization, other: Discretization) -> "Scaling | None":
        """Return the scaling that takes one space's matrices to another's, if there is one."""
        first = system_of(original)
        second = system_of(other)
        if first.n_dofs != second.n_dofs or not np.array_equal(first.free, second.free):
            return None
        mass = second.mass.sum() / first.mass.sum()
        if not _agree(second.mass, mass * first.mass, abs(second.mass)):
            return None
        # A shift shows in the sums of the rows, and the factor in what is left of the diagonal.
        sums = [each.absorption.sum() for each in (first, second)]
        traces = [each.stiffness.diagonal().sum() for each in (first, second)]
        share = first.mass.diagonal().sum() / first.mass.sum()
        stiffness = (traces[1] - share * sums[1]) / (traces[0] - share * sums[0])
        shift = (sums[1] - stiffness * sums[0]) / first.mass.sum()
        if abs(shift) * first.mass.sum() <= _ROUNDING * sums[1]:
            shift = 0.0
        elif shift < 0 and sums[1] < _LEAST_KEPT * stiffness * sums[0]:
            return None
        sizes = abs(second.stiffness) + abs(shift) * abs(first.mass)
        if stiffness <= 0 or not _agree(
            second.stiffness, stiffness * first.stiffness + shift * first.mass, sizes
        ):
            return None
        expected = stiffness * first.absorption + shift * (first.mass @ np.ones(first.n_dofs))
        if not np.allclose(second.absorption, expected, _SUMS_TOLERANCE, 0):
            return None
        return cls(float(stiffness), float(shift), float(mass))

    def __call__(self, eigenvalues: Floats) -> Floats:
        return ((self.stiffness * eigenvalues + self.shift) / self.mass).clip(0)

    def original_scale(self, scale: float) -> float:
        return scale * self.mass / self.stiffness


def _agree(first: Sparse, second: Sparse, sizes: Sparse) -> bool:
    """Compare row by row, since an entry may be rounding alone."""
    ones = np.ones(first.shape[1])
    return bool((abs(first - second) @ ones <= _ROUNDING * (sizes @ ones)).all())


def _through(scaling: Scaling, function: SpectralFunction, eigenvalues: Floats) -> Floats:
    return function(scaling(eigenvalues))


@dataclass(frozen=True)
class _RescaledExpansion(Expansion):
    original: Expansion
    scaling: Scaling

    def resolve(self, transfer: SpectralFunction, tolerance: float | None = None) -> Answer:
        answer = self.original.resolve(partial(_through, self.scaling, transfer), tolerance)
        modes = answer.modes
        root = np.sqrt(self.scaling.mass)
        rescaled = Modes(
            self.scaling(modes.eigenvalues),
            root * modes.coefficients,
            modes.exact,
            partial(self._synthesize, modes),
            partial(self._count_noise, modes),
        )
        return replace(answer, modes=rescaled, coefficients=root * answer.coefficients)

    def _synthesize(self, modes: Modes, coefficients: Floats) -> Floats:
        return modes.synthesize(coefficients / np.sqrt(self.scaling.mass))

    def _count_noise(self, modes: Modes) -> tuple[Floats, Floats]:
        return self.scaling.mass * modes.noise_variance, modes.multiplicity

    def maximum(self, function: SpectralFunction) -> Bracket:
        return self.original.maximum(partial(_through, self.scaling, function))


class RescaledBasis(Basis):
    """The modes and the factorisation of an `original` basis, on another space."""

    def __init__(self, space: Discretization, original: Basis, scaling: Scaling) -> None:
        super().__init__(space)
        self._original = original
        self._scaling = scaling

    @property
    def name(self) -> str:
        return self._original.name

    def expand(self, fields: Floats, scale: float, probes: int = 0) -> Expansion:
        expansion = self._original.expand(fields, self._scaling.original_scale(scale), probes)
        return _RescaledExpansion(expansion, self._scaling)

    def linear_map(self, transfer: SpectralFunction) -> LinearMap:
        return self._original.linear_map(partial(_through, self._scaling, transfer))

    def lowest(self, count: int) -> tuple[Floats, Floats]:
        eigenvalues, vectors = self._original.lowest(count)
        return self._scaling(eigenvalues), vectors / np.sqrt(self._scaling.mass)

    def sample(
        self, deviations: SpectralFunction, columns: Indices, scale: float, rng: np.random.Generator
    ) -> Floats:
        scaling = self._scaling
        function = partial(_through, scaling, deviations)
        fields = self._original.sample(function, columns, scaling.original_scale(scale), rng)
        return np.asarray(fields / np.sqrt(scaling.mass))

    def variance(self, variances: SpectralFunction, scale: float) -> Floats:
        scaling = self._scaling
        function = partial(_through, scaling, variances)
        return self._original.variance(function, scaling.original_scale(scale)) / scaling.mass
