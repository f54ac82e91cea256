"""What the linear model needs of anything that it solves for."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Protocol

import numpy as np

from fracinv.arrays import Floats
from fracinv.inverse.evolved import Evolved
from fracinv.inverse.prior import Held
from fracinv.inverse.unknowns.columns import Columns
from fracinv.inverse.unknowns.laws import Law
from fracinv.inverse.variant import ModeResponses
from fracinv.inverse.visible_modes import VisibleModes

# The name of the law that all errors of the mesh share.
MESH_ERROR = "mesh error"


class Scales(Protocol):
    """The sizes from which a prior starts, which make a fit independent of its units."""

    @property
    def eigenvalues(self) -> Floats:
        """Those of the prior's modes."""

    @property
    def low_eigenvalue(self) -> float: ...

    def shares(self, unknown: "Unknown") -> Floats:
        """Return the squared norm of each of an unknown's columns, over that of the data."""


class Synthesis(Protocol):
    """The prior's modes, in whichever form an algorithm has them."""

    @property
    def eigenvalues(self) -> Floats: ...

    def synthesize(self, coefficients: Floats, /) -> Floats: ...


class Unknown(ABC):
    """A block of columns, with independent normal coefficients.

    Their variances are the product of the `laws` that it names, one of which may be its own. An
    optional unknown takes part only once the evidence has chosen it. One that `moves` is a part of
    the point about which a nonlinear problem is linearised.
    """

    name: str
    laws: tuple[str, ...] = ()
    is_optional = False
    moves = False

    @abstractmethod
    def eigenvalues(self, scales: Scales) -> Floats:
        """Return, for each coefficient, the eigenvalue at which the laws are taken."""

    def law(self, scales: Scales, held: Held) -> Law | None:
        """Return the law of its own name, if it has one."""
        return None

    def columns(self, responses: ModeResponses, modes: VisibleModes) -> Sequence[Columns]:
        """Return terms whose sum is its columns, unless it has them only as `evolved`."""
        return []

    def evolved(self, evolved: Evolved, coefficients: Floats, modes: Synthesis) -> Floats | None:
        """Without modes, return the ``(time, reading, k)`` responses to ``(k, column)`` values.

        ``None`` leaves it to its `columns`, and out of every forecast.
        """
        return None

    def adds_to(self, name: str) -> bool:
        """Tell whether it is a part of a field or a history, for which it then has `values`."""
        return name == self.name

    def values(self, name: str, coefficients: Floats, modes: Synthesis) -> Floats:
        """Take ``(k, column)`` coefficients to what they add to it."""
        raise NotImplementedError

    def inputs(self, name: str, coefficients: Floats, modes: Synthesis) -> Floats:
        """Return what they add to a field as it drives the modes, where a source is a rate."""
        return self.values(name, coefficients, modes)

    def in_modes(
        self, coefficients: Floats, responses: ModeResponses, modes: VisibleModes
    ) -> Floats | float:
        """Return what they add to the solution's ``(k, mode)`` coefficients, at a single time."""
        return 0.0

    def at_nodes(self, coefficients: Floats, responses: ModeResponses) -> Floats | float:
        """Return what else they add to that solution, as ``(k, n_dofs)``."""
        return 0.0


class InEachMode(Unknown):
    """One coefficient for each mode, which drives that mode alone."""

    @abstractmethod
    def course(self, responses: ModeResponses) -> Floats:
        """Return the ``(mode, time)`` responses."""


class Recovered(Unknown):
    """What the user has asked for. Its values are `centre` plus those of all the unknowns."""

    centre: Floats | float
    moves = True

    @abstractmethod
    def squared_norms(self, rows: Floats) -> Floats:
        """Return the norm in which its errors are stated, for ``(k, value)`` changes."""

    @abstractmethod
    def squared_size(self, change: Floats) -> float:
        """Return what its errors are relative to, given its distance from the `centre`."""

    def interpolation_error(self, change: Floats) -> Floats:
        """Return by how much its values must miss a smooth truth, to fit it best in between."""
        return np.zeros(len(change))
