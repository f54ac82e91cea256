"""The marginal likelihood of the data, whatever the algorithm."""

from abc import ABC, abstractmethod
from typing import NamedTuple, Self

from fracinv.arrays import Floats
from fracinv.inverse.gaussian.hyperparameters import Guesses
from fracinv.inverse.problem import InverseProblem
from fracinv.inverse.variant import Variant
from fracinv.measurements.noise import Noise

# A group's signal counts as at least this share of the strongest, so that its logs are finite.
FAINTEST_SIGNAL = 1e-6


class Misfit(NamedTuple):
    """The negative log likelihood, and its slopes by each log variance and each log level."""

    value: float
    by_variance: Floats
    by_noise: Floats


class Evidence(ABC):
    """Data that are linear in independent normal coefficients of some modes, plus noise.

    With the coefficients' and the noise's deviations scaled to one, the data y are ``W x + e``.
    Their negative log likelihood is, but for a constant,

        Σ log σ + ½ log det(I + W Wᵀ) + ½ yᵀ (I + W Wᵀ)⁻¹ y.
    """

    problem: InverseProblem
    variant: Variant
    noise: Noise
    eigenvalues: Floats

    @property
    @abstractmethod
    def guesses(self) -> Guesses: ...

    @abstractmethod
    def misfit(self, deviations: Floats, levels: Floats) -> Misfit:
        """Evaluate at the ``(column, mode)`` prior deviations and the levels of the noise."""

    def value(self, deviations: Floats, levels: Floats) -> float:
        """Return the value of the `misfit` alone, which may be faster."""
        return self.misfit(deviations, levels).value

    @abstractmethod
    def varied(self, variant: Variant) -> Self:
        """Return the evidence for another model. Its values compare with this one's."""

    @abstractmethod
    def with_noise(self, noise: Noise) -> Self:
        """Return the evidence under another noise."""

    @abstractmethod
    def with_values(self, values: Floats) -> Self:
        """Return the evidence of other values of the problem."""

    @property
    def is_slow(self) -> bool:
        """Whether a fit takes a good part of a second."""
        return False

    @property
    def is_costly(self) -> bool:
        """Whether a fit takes so long that only the needful ones are made."""
        return False
