"""Bases whose modes are known in advance."""

from abc import abstractmethod
from dataclasses import dataclass

import numpy as np

from fracinv.arrays import Floats, Indices
from fracinv.spectral.protocol import Answer, Basis, Bracket, Expansion, Modes, SpectralFunction


@dataclass(frozen=True)
class FixedExpansion(Expansion):
    modes: Modes
    warnings: tuple[str, ...]

    def resolve(self, transfer: SpectralFunction, tolerance: float | None = None) -> Answer:
        coefficients = self.modes.mapped(transfer(self.modes.eigenvalues))
        return Answer(self.modes, coefficients, warnings=self.warnings)

    def maximum(self, function: SpectralFunction) -> Bracket:
        largest = float(function(self.modes.eigenvalues).max())
        return Bracket(largest, largest)


class FixedBasis(Basis):
    """A subclass gives ascending `eigenvalues` and the transforms to and from its modes."""

    eigenvalues: Floats

    @abstractmethod
    def _analyze(self, fields: Floats) -> Floats: ...

    @abstractmethod
    def _synthesize(self, coefficients: Floats) -> Floats: ...

    @abstractmethod
    def _noise_variance(self) -> Floats: ...

    def _count_noise(self) -> tuple[Floats, Floats]:
        return self._noise_variance(), np.ones(len(self.eigenvalues))

    def _doubts(self, fields: Floats, coefficients: Floats) -> tuple[str, ...]:
        return ()

    def expand(self, fields: Floats, scale: float, probes: int = 0) -> Expansion:
        coefficients = self._analyze(fields)
        count = len(self.eigenvalues)
        modes = Modes(
            self.eigenvalues,
            coefficients,
            np.ones(count, bool),
            self._synthesize,
            self._count_noise,
        )
        return FixedExpansion(modes, self._doubts(fields, coefficients))

    def lowest(self, count: int) -> tuple[Floats, Floats]:
        eigenvalues = self.eigenvalues[:count]
        return eigenvalues, self._synthesize(np.eye(len(eigenvalues), len(self.eigenvalues)))

    def sample(
        self, deviations: SpectralFunction, columns: Indices, scale: float, rng: np.random.Generator
    ) -> Floats:
        noise = rng.standard_normal((len(columns), len(self.eigenvalues)))
        return self._synthesize(deviations(self.eigenvalues).T[columns] * noise)
