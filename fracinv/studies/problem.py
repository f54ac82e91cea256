"""The problem that a convergence study solves on every mesh."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fracinv.arrays import Floats, as_number
from fracinv.discretization.base import Discretization, system_of
from fracinv.discretization.contract import check_type
from fracinv.discretization.fields import Field
from fracinv.errors import FracinvError, listing, warn
from fracinv.forward.inputs import Forcing
from fracinv.forward.memory import Memory
from fracinv.forward.model import ForwardModel
from fracinv.forward.profiles import Profile
from fracinv.forward.responses import Responses
from fracinv.inverse.filters.qbv import ShiftedEquations
from fracinv.mesh.geometry import bounds_of
from fracinv.mesh.mesh import Mesh
from fracinv.results.names import BOTH, FIELDS
from fracinv.spectral.choice import checked_basis
from fracinv.spectral.eigen import lowest_pairs
from fracinv.studies.solvers import MakeSolver

Discretize = Callable[[Mesh], Discretization]
Solution = Callable[[Floats, float], ArrayLike]
_QUANTITIES = ("eigenvalue", "forward", *FIELDS)
# The tolerance of a basis must lie below the errors of a high-order element.
_TOLERANCE = 1e-10


def space_on(discretize: Discretize, mesh: Mesh) -> Discretization:
    space = discretize(mesh) if callable(discretize) else None
    if not isinstance(space, Discretization):
        raise FracinvError(
            "discretize must be a subclass of Discretization, or a function from a mesh to a "
            f"space, not {discretize!r:.60}."
        )
    return space


def accurate_model(space: Discretization, memory: Memory, profile: Profile | None) -> ForwardModel:
    check_type(space)
    basis = checked_basis(None, space, memory.leading_order, _TOLERANCE)
    return ForwardModel(space, memory, basis, profile)


def relative_error(
    space: Discretization, values: Sequence[Floats], truths: Sequence[Field], norm: str, name: str
) -> float:
    """Return that of several fields together, or the plain error if the truths are zero."""
    pairs = zip(values, truths, strict=True)
    power = np.inf if norm == "max" else 2
    distance = np.linalg.norm([space.error(*pair, norm=norm) for pair in pairs], power)
    size = np.linalg.norm([space.norm(truth, norm=norm) for truth in truths], power)
    if distance and not size:
        warn([f"The true {name} is zero, so its error is absolute, not relative."])
    return float(distance / (size or 1.0))


def first_eigenvalue(space: Discretization) -> float:
    """Return the lowest eigenvalue that is not zero."""
    pencil = system_of(space).pencil
    count = pencil.null_modes.shape[0] + 1
    if count > pencil.size:
        raise FracinvError("The operator's eigenvalues are all zero; check the subclass.")
    return float(lowest_pairs(pencil, count)[0][-1])


def checked_exact(exact: Any) -> dict[str, Any]:
    known = {} if exact is None else {"forward": exact} if callable(exact) else exact
    known = dict(known) if isinstance(known, Mapping) else {"eigenvalue": known}
    if not set(known) <= set(_QUANTITIES) or not callable(known.get("forward", abs)):
        raise FracinvError(
            f"exact must be the solution u(x, t), or a mapping with some of {listing(_QUANTITIES)}."
        )
    if "eigenvalue" in known:
        known["eigenvalue"] = as_number(known["eigenvalue"], "The exact eigenvalue")
    return known


def pole_free_mu(memory: Memory, times: Floats, eigenvalue: float) -> tuple[float, float]:
    """Return a large μ, whose orders show early, with no pole anywhere above the eigenvalue."""
    design = Responses(memory, times[[0, -1]], BOTH)(eigenvalue * np.geomspace(0.7, 1e3, 4000))
    signs = np.array([memory.high_mode_sign(times[0]), 1])
    unit = np.array([1, 1 / memory.eigenvalue_at(times[0])])
    for mu in (0.1, 0.2, 0.4, 0.8, 1.6, 3.2):
        if ShiftedEquations.of(design, mu * signs * unit).pole_gain().max() < 3:
            break
    return mu, float(mu * unit[1])


@dataclass(frozen=True)
class Problem:
    """A field that is ``None`` stands for a smooth one, which each space makes for itself.

    `eigenvalue` and `capacity` are typical ones, which give such a field its units.
    """

    memory: Memory
    times: Floats
    solver: MakeSolver
    norm: str
    initial: Field | None
    source: Field | None
    velocity: Field
    forcing: Forcing | None
    source_profile: Profile | None
    exact: Mapping[str, Any]
    eigenvalue: float
    box: Floats
    capacity: float

    @staticmethod
    def box_of(mesh: Mesh) -> Floats:
        return np.array(bounds_of(mesh.points))

    def model(self, space: Discretization) -> ForwardModel:
        return accurate_model(space, self.memory, self.source_profile)

    def fields(self, model: ForwardModel) -> tuple[Field, Field]:
        """Diffusing a tilted plane for a while gives a smooth field that meets every condition."""
        heat = ForwardModel(model.space, 1.0, model.basis)

        def smooth(slopes: list[float]) -> Floats:
            def plane(x: Floats) -> Floats:
                return np.asarray(
                    1
                    + (
                        (x.T - self.box.mean(axis=0)) / np.ptp(self.box, axis=0) @ slopes[: len(x)]
                    ).T
                )

            return heat.solve(0.4 / self.eigenvalue, plane)

        initial = smooth([3.0, 2.0, -1.0]) if self.initial is None else self.initial
        if self.source is not None:
            return initial, self.source
        return initial, self.capacity * self.eigenvalue * (
            smooth([-2.0, 3.0, 1.0]) - heat.solve(0.4 / self.eigenvalue)
        )
