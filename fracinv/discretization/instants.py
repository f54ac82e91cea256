"""A space whose coefficients depend on time, at one instant."""

from fracinv.arrays import Floats, Sparse
from fracinv.discretization.base import Discretization, physics_of, system_of, with_physics
from fracinv.discretization.coefficients import CAPACITY, checked_coefficient
from fracinv.discretization.conditions import Neumann
from fracinv.linalg.factorization import Solver
from fracinv.linalg.pencil import Pencil


def at_instant(space: Discretization, time: float) -> Discretization:
    """Return the space with its coefficients at a time, or itself if none of them varies.

    The Dirichlet and Robin conditions are held at that time too, since the coefficients may enter
    their loads. Fluxes keep their course.
    """
    physics = physics_of(space)
    if not physics.varying:
        return space
    conditions = tuple(
        (condition if isinstance(condition, Neumann) else condition.at(time), facets)
        for condition, facets in physics.conditions
    )
    return with_physics(space, **physics.coefficients_at(time), conditions=conditions)


def plain_mass(space: Discretization) -> Sparse:
    """Return the mass matrix without the capacity."""
    return with_physics(space, capacity=checked_coefficient(1.0, space.mesh, CAPACITY)).mass


class Instant:
    """What a step needs of a constant space. Another pencil can lend its ordering."""

    def __init__(self, space: Discretization, other: Pencil | None = None) -> None:
        system = system_of(space)
        self.mass, self.stiffness = system.assemble()
        self.values = system.boundary.values
        self.load = system.boundary.ambient_load + system.boundary.flux_load
        if other is None:
            self.pencil = system.pencil
        else:
            self.pencil = Pencil(
                self.stiffness, self.mass, other.order, system.dim, system.absorption
            )
        self._factored: tuple[float, Solver] | None = None

    def solve(self, shift: float, load: Floats) -> Floats:
        """Return ``(K + shift M)⁻¹ load``, which is zero where a condition rules."""
        pencil = self.pencil
        factored = self._factored
        if factored is None or factored[0] != shift:
            factored = self._factored = shift, pencil.solver(shift)
        return pencil.extend(factored[1](pencil.restrict(load)[None])[0])
