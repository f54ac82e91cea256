"""The marginal likelihood of the data, whatever the algorithm."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any, NamedTuple, Self, TypeAlias

from fracinv.arrays import Floats
from fracinv.discretization.system import System
from fracinv.inverse.problem import Problem
from fracinv.inverse.unknowns.field import Field
from fracinv.inverse.unknowns.history import History
from fracinv.inverse.unknowns.protocol import Recovered, Unknown
from fracinv.inverse.variant import Variant
from fracinv.measurements.noise import Noise

# A group's signal counts as at least this share of the strongest, so that its logs are finite.
FAINTEST_SIGNAL = 1e-6

# An array for each of the unknowns that take part, with an entry for each of its columns.
ByUnknown: TypeAlias = Mapping[Unknown, Floats]


class Misfit(NamedTuple):
    """The negative log likelihood, and its slopes by each log variance and each log level."""

    value: float
    by_variance: ByUnknown
    by_noise: Floats


class NoiseGuesses(NamedTuple):
    """For each group of times: a level, the level of rounding, and the number of readings."""

    levels: Floats
    least: Floats
    counts: Floats


class LinearModel(ABC):
    """Data that are linear in the independent normal coefficients of some `unknowns`, plus noise.

    With the coefficients' and the noise's deviations scaled to one, the data y are ``W x + e``.
    Their negative log likelihood is, but for a constant,

        Σ log σ + ½ log det(I + W Wᵀ) + ½ yᵀ (I + W Wᵀ)⁻¹ y.

    `eigenvalues` are those of the prior's modes, and `prior_system` holds their matrices. `values`
    are the problem's, with stand-ins for its gaps if the algorithm needs those.
    """

    problem: Problem
    unknowns: Sequence[Unknown]
    variant: Variant
    noise: Noise
    eigenvalues: Floats
    prior_system: System
    values: Floats

    # Whether a fit takes a good part of a second, or so long that only the needful ones are made.
    is_slow = False
    is_costly = False
    # Whether another variant costs next to nothing, and whether the modes suit this one alone.
    varies_cheaply = False
    is_adapted = False

    @property
    def fields(self) -> list[Field]:
        return [unknown for unknown in self.unknowns if isinstance(unknown, Field)]

    @property
    def recovered(self) -> dict[str, Recovered]:
        """The fields, and then the histories."""
        return {each.name: each for each in self.unknowns if isinstance(each, Recovered)}

    @property
    def has_plain_modes(self) -> bool:
        """Whether the prior's modes are others than the equation's."""
        return self.prior_system is not self.problem.system

    @property
    def pieces(self) -> int | None:
        """The number of the histories' pieces, if that is not the usual one."""
        histories = (each for each in self.unknowns if isinstance(each, History))
        return next((each.knots.pieces for each in histories), None)

    @cached_property
    def low_eigenvalue(self) -> float:
        """The unit of a prior's shift: the second positive eigenvalue."""
        beyond_null = self.eigenvalues[self.prior_system.insulated_parts.shape[0] :]
        positive = beyond_null[beyond_null > 0][:2]
        return float(positive[-1]) if len(positive) else self.prior_system.cell_eigenvalue

    @property
    @abstractmethod
    def guesses(self) -> NoiseGuesses: ...

    @abstractmethod
    def shares(self, unknown: Unknown) -> Floats:
        """Estimate the squared norm of each of an unknown's columns, over that of the data."""

    @abstractmethod
    def misfit(self, deviations: ByUnknown, levels: Floats) -> Misfit:
        """Evaluate at some prior deviations, and levels of the noise."""

    def value(self, deviations: ByUnknown, levels: Floats) -> float:
        """Return the value of the `misfit` alone, which may be faster."""
        return self.misfit(deviations, levels).value

    @abstractmethod
    def varied(self, variant: Variant) -> Self:
        """Return the model of other responses. Its values compare with this one's."""

    @abstractmethod
    def with_noise(self, noise: Noise) -> Self: ...

    @abstractmethod
    def with_problem(self, problem: Problem, stand_ins: Floats | None = None) -> Self:
        """Return the model of other values at the same times and places."""

    def compares_with(self, other: "LinearModel") -> bool:
        """Tell whether both make the same approximations, so that their values compare."""
        return type(other) is type(self)

    def for_variants(self) -> Self:
        """Return a model whose variants may be far from this one."""
        return self

    def covariance_of_the_rough(self) -> tuple[Floats, float] | None:
        """Return the ``(time, time)`` covariance of modes that hold only noise, and their count."""
        return None

    def record(self) -> dict[str, Any]:
        """Return what a file needs to choose the same modes again."""
        return {}
