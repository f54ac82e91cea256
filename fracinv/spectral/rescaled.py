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
# An expansion serves fields that agree to this share, and scales within this factor of its own.
_SAME_FIELD = 1e-9
_SCALE_RANGE = 2.0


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

    def expect_narrow_features(self) -> None:
        self.original.expect_narrow_features()

    def _synthesize(self, modes: Modes, coefficients: Floats) -> Floats:
        return modes.synthesize(coefficients / np.sqrt(self.scaling.mass))

    def _count_noise(self, modes: Modes) -> tuple[Floats, Floats]:
        return self.scaling.mass * modes.noise_variance, modes.multiplicity

    def maximum(self, function: SpectralFunction) -> Bracket:
        return self.original.maximum(partial(_through, self.scaling, function))


class LastExpansion:
    """While it is entered, data that come again are given the expansion that they have grown.

    An expansion grows while it is used, so only one thread may use it.
    """

    def __init__(self) -> None:
        self._is_entered = False
        self._kept: tuple[Floats, float, int, Expansion] | None = None

    def __enter__(self) -> None:
        self._is_entered = True

    def __exit__(self, *_: object) -> None:
        self._is_entered = False
        self._kept = None

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return LastExpansion, ()

    def expand(
        self,
        basis: Basis,
        fields: Floats,
        scale: float,
        probes: int,
        tolerance: float | None = None,
    ) -> Expansion:
        expanded = partial(basis.expand, fields, scale, probes, tolerance=tolerance)
        # Only the data of an inverse problem come with probes.
        if not (self._is_entered and probes):
            return expanded()
        if self._kept is None or not self._serves(fields, scale, probes):
            self._kept = None  # This frees the old vectors before the new ones are made.
            self._kept = fields, scale, probes, expanded()
        return self._kept[-1]

    def _serves(self, fields: Floats, scale: float, probes: int) -> bool:
        assert self._kept is not None
        own_fields, own_scale, own_probes, _ = self._kept
        if (own_fields.shape, own_probes) != (fields.shape, probes):
            return False
        allowed = _SAME_FIELD * np.abs(fields).max(axis=1, keepdims=True)
        is_same = (np.abs(fields - own_fields) <= allowed).all()
        return bool(is_same and 1 / _SCALE_RANGE < scale / own_scale < _SCALE_RANGE)


class RescaledBasis(Basis):
    """The modes and the factorisation of an `original` basis, on another space."""

    def __init__(
        self,
        space: Discretization,
        original: Basis,
        scaling: Scaling,
        last: LastExpansion | None = None,
    ) -> None:
        super().__init__(space)
        self.solver = original.solver
        self.original = original
        self._scaling = scaling
        self._last = last or LastExpansion()

    @property
    def name(self) -> str:
        return self.original.name

    def expand(
        self, fields: Floats, scale: float, probes: int = 0, *, tolerance: float | None = None
    ) -> Expansion:
        own_scale = self._scaling.original_scale(scale)
        expansion = self._last.expand(self.original, fields, own_scale, probes, tolerance)
        return _RescaledExpansion(expansion, self._scaling)

    def linear_map(self, transfer: SpectralFunction) -> LinearMap:
        return self.original.linear_map(partial(_through, self._scaling, transfer))

    def lowest(self, count: int) -> tuple[Floats, Floats]:
        return self._rescaled(*self.original.lowest(count))

    def nearly_lowest(self, count: int) -> tuple[Floats, Floats]:
        return self._rescaled(*self.original.nearly_lowest(count))

    def _rescaled(self, eigenvalues: Floats, vectors: Floats) -> tuple[Floats, Floats]:
        return self._scaling(eigenvalues), vectors / np.sqrt(self._scaling.mass)

    def sample(
        self, deviations: SpectralFunction, columns: Indices, scale: float, rng: np.random.Generator
    ) -> Floats:
        scaling = self._scaling
        function = partial(_through, scaling, deviations)
        fields = self.original.sample(function, columns, scaling.original_scale(scale), rng)
        return np.asarray(fields / np.sqrt(scaling.mass))

    def variance(self, variances: SpectralFunction, scale: float) -> Floats:
        scaling = self._scaling
        function = partial(_through, scaling, variances)
        return self.original.variance(function, scaling.original_scale(scale)) / scaling.mass
