"""Bases whose modes are known in advance."""

from __future__ import annotations

from abc import abstractmethod
from dataclasses import dataclass

import numpy as np

from fracinv.arrays import Floats, Indices
from fracinv.spectral.protocol import (
    Answer,
    Basis,
    Bracket,
    Expansion,
    LinearMap,
    Modes,
    SpectralFunction,
)


@dataclass(frozen=True)
class ExplicitExpansion(Expansion):
    modes: Modes
    warnings: tuple[str, ...]

    def resolve(self, transfer: SpectralFunction, tolerance: float | None = None) -> Answer:
        coefficients = self.modes.mapped(transfer(self.modes.eigenvalues))
        return Answer(self.modes, coefficients, warnings=self.warnings)

    def maximum(self, function: SpectralFunction) -> Bracket:
        largest = float(function(self.modes.eigenvalues).max())
        return Bracket(largest, largest)


@dataclass(frozen=True, eq=False)
class ExplicitMap(LinearMap):
    basis: ExplicitBasis
    matrices: Floats
    warnings: tuple[str, ...] = ()

    def __call__(self, fields: Floats, *, adjoint: bool = False) -> Floats:
        subscripts = "moi,om->im" if adjoint else "moi,im->om"
        coefficients = np.einsum(subscripts, self.matrices, self.basis.analyze(fields))
        return self.basis.synthesize(coefficients)


class ExplicitBasis(Basis):
    """A subclass gives ascending `eigenvalues` and the transforms to and from its modes."""

    eigenvalues: Floats

    @abstractmethod
    def analyze(self, fields: Floats) -> Floats:
        """Turn ``(field, n_dofs)`` values into ``(field, mode)`` coefficients."""

    @abstractmethod
    def synthesize(self, coefficients: Floats) -> Floats:
        """Turn ``(field, mode)`` coefficients into ``(field, n_dofs)`` values."""

    @abstractmethod
    def noise_variance(self) -> Floats:
        """Return ``‖Mφ‖²`` for each mode φ."""

    def _count_noise(self) -> tuple[Floats, Floats]:
        return self.noise_variance(), np.ones(len(self.eigenvalues))

    def doubts(self, fields: Floats, coefficients: Floats) -> tuple[str, ...]:
        """Return warnings about how well the coefficients represent the fields."""
        return ()

    def expand(
        self, fields: Floats, scale: float, probes: int = 0, *, tolerance: float | None = None
    ) -> Expansion:
        coefficients = self.analyze(fields)
        count = len(self.eigenvalues)
        modes = Modes(
            self.eigenvalues,
            coefficients,
            np.ones(count, bool),
            self.synthesize,
            self._count_noise,
        )
        return ExplicitExpansion(modes, self.doubts(fields, coefficients))

    def linear_map(self, transfer: SpectralFunction) -> LinearMap:
        return ExplicitMap(self, transfer(self.eigenvalues))

    def lowest(self, count: int) -> tuple[Floats, Floats]:
        eigenvalues = self.eigenvalues[:count]
        return eigenvalues, self.synthesize(np.eye(len(eigenvalues), len(self.eigenvalues)))

    def sample(
        self, deviations: SpectralFunction, columns: Indices, scale: float, rng: np.random.Generator
    ) -> Floats:
        noise = rng.standard_normal((len(columns), len(self.eigenvalues)))
        return self.synthesize(deviations(self.eigenvalues).T[columns] * noise)
