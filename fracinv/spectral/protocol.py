"""What a solver sees of a basis.

A solver is a transfer function: for each eigenvalue, the matrix that takes the modal coefficients
of some input fields to those of its outputs. It hands the inputs to `Basis.expand` and the function
to `Expansion.resolve`, and never learns which basis, element or mesh it runs on.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import TypeAlias

import numpy as np

from fracinv.arrays import Floats, Indices, Mask
from fracinv.discretization.base import Discretization, system_of
from fracinv.discretization.contract import require_space
from fracinv.errors import FracinvError
from fracinv.immutable import Immutable
from fracinv.linalg.factors import Factors

# From (m,) eigenvalues to an array whose first axis is m.
SpectralFunction: TypeAlias = Callable[[Floats], Floats]

# Bounds this close give a diagnosis to the two digits that are shown, or show that it is zero.
_TIGHT_RATIO = 1.05
_TIGHT_GAP = 1e-12


@dataclass(frozen=True)
class Modes:
    """Orthonormal modes, and the ``(input, mode)`` coefficients of the inputs in them.

    `exact` marks the true eigenpairs. `multiplicity` is the number of eigenpairs that each mode
    stands for. `synthesize` turns ``(field, mode)`` coefficients into ``(field, n_dofs)`` values.
    """

    eigenvalues: Floats
    coefficients: Floats
    exact: Mask
    synthesize: Callable[[Floats], Floats]
    count_noise: Callable[[], tuple[Floats, Floats]]

    @cached_property
    def _noise(self) -> tuple[Floats, Floats]:
        return self.count_noise()

    @property
    def noise_variance(self) -> Floats:
        """``‖Mφ‖²``: the variance of a coefficient under unit white noise at the nodes."""
        return self._noise[0]

    @property
    def multiplicity(self) -> Floats:
        return self._noise[1]

    def mapped(self, matrices: Floats) -> Floats:
        """Apply ``(mode, output, input)`` matrices; return ``(output, mode)`` coefficients."""
        return np.einsum("moi,im->om", matrices, self.coefficients)


@dataclass(frozen=True)
class Answer:
    """A transfer function's ``(output, mode)`` coefficients, and any doubt about them."""

    modes: Modes
    coefficients: Floats
    converged: bool = True
    warnings: tuple[str, ...] = ()

    def fields(self) -> Floats:
        return self.modes.synthesize(self.coefficients)


@dataclass(frozen=True)
class Bracket:
    """Bounds on the largest value of a function over the spectrum."""

    lower: float
    upper: float

    @property
    def value(self) -> float | None:
        """The upper bound, if the lower one is within 5% of it."""
        return self.upper if self.upper <= _TIGHT_RATIO * self.lower + _TIGHT_GAP else None


class Expansion(ABC):
    """Some input fields, expanded in modes."""

    @abstractmethod
    def resolve(self, transfer: SpectralFunction, tolerance: float | None = None) -> Answer:
        """Apply a ``(mode, output, input)`` function, to the basis's tolerance by default."""

    def previewed(self, transfer: SpectralFunction, tolerance: float, most: int) -> Modes:
        """Return modes for a function that may still change, of which about `most` must do."""
        return self.resolve(transfer, tolerance).modes

    def expect_narrow_features(self) -> None:  # noqa: B027
        """Look closely between the modes from now on. With all of them known, there is no need."""

    @abstractmethod
    def maximum(self, function: SpectralFunction) -> Bracket:
        """Bracket a non-negative function's maximum. The inputs or probes must be rough."""


class LinearMap(ABC):
    """A transfer function of the operator that is linear to rounding, and any doubt about it."""

    warnings: tuple[str, ...]

    @abstractmethod
    def __call__(self, fields: Floats, *, adjoint: bool = False) -> Floats:
        """Take ``(input, n_dofs)`` to ``(output, n_dofs)`` values; only free entries count.

        The `adjoint` in the mass matrix goes the other way, with the transposed matrices.
        """


def without_modes(subject: str) -> FracinvError:
    return FracinvError(
        f"{subject} needs an eigenbasis, and an equation with advection, a Reservoir or a memory "
        "for each region has none; ForwardModel.solve, BayesianSolver and calibrate do without."
    )


class Basis(Immutable, ABC):
    """A way to apply functions of a space's operator."""

    # How it solves linear systems, if it needs to.
    solver = "auto"

    _read_only = ("space", "eigenvalues", "eigenvectors", "tol", "max_vectors", "solver")

    def __init__(self, space: Discretization) -> None:
        require_space(space)
        if not system_of(space).is_symmetric:
            raise without_modes(type(self).__name__)
        self.space = space

    @property
    def name(self) -> str:
        return type(self).__name__

    def __repr__(self) -> str:
        return f"<{self.name} of {self.space!r}>"

    @abstractmethod
    def expand(
        self, fields: Floats, scale: float, probes: int = 0, *, tolerance: float | None = None
    ) -> Expansion:
        """Expand ``(input, n_dofs)`` fields, of which only the free entries count.

        `scale` is an eigenvalue near which the solver's function varies most. `probes` asks for
        that many random vectors beside the fields, which `multiplicity` and `maximum` rely on.
        `tolerance` is the least that will probably be asked for, if that is not the basis's own.
        """

    def scale_of(self, transfer: SpectralFunction) -> float:
        """Return a `scale` for a function of which nothing is known. A fixed basis needs none."""
        return 1.0

    @abstractmethod
    def linear_map(self, transfer: SpectralFunction) -> LinearMap:
        """Prepare a smooth ``(mode, output, input)`` function for many inputs."""

    @abstractmethod
    def lowest(self, count: int) -> tuple[Floats, Floats]:
        """Return up to `count` of the lowest eigenvalues and their ``(mode, n_dofs)`` vectors."""

    def nearly_lowest(self, count: int) -> tuple[Floats, Floats]:
        """As `lowest`, but mere Ritz pairs may stand for them, where those are much cheaper."""
        return self.lowest(count)

    def loosened(self, tolerance: float) -> Basis:
        """Return a basis that may err by so much, where that saves noticeable time."""
        return self

    def factors(self, shift: float) -> Factors:
        """Return a solver for ``K + σM``, with σ near the shift, for mostly rough solves."""
        return system_of(self.space).pencil.factors(shift, solver=self.solver, rough=True)

    @abstractmethod
    def sample(
        self, deviations: SpectralFunction, columns: Indices, scale: float, rng: np.random.Generator
    ) -> Floats:
        """Draw a field for each of the `columns` of the ``(mode, column)`` modal deviations."""

    @abstractmethod
    def variance(self, variances: SpectralFunction, scale: float) -> Floats:
        """Return the ``(field, n_dofs)`` variances of fields with independent modal coefficients.

        The function gives the coefficients' ``(mode, field)`` variances.
        """
