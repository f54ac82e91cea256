"""The equation's coefficients and conditions, and the stiffness matrix that they make."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from fracinv.arrays import Floats, Indices, Mask, Sparse
from fracinv.discretization.assembly import Assembler, row_sums
from fracinv.discretization.coefficients import (
    ROBIN_COEFFICIENT,
    TERMS,
    Checked,
    Coefficient,
    Varying,
    checked_coefficient,
    checked_function,
    vanishes,
)
from fracinv.discretization.conditions import (
    Boundary,
    Condition,
    Dirichlet,
    Neumann,
    Reservoir,
    Robin,
    Unstated,
    conditions_on_facets,
    insulates,
)
from fracinv.discretization.dofs import Dofs
from fracinv.discretization.fields import Function, is_zero
from fracinv.discretization.symmetry import Symmetry, checked_symmetry, on_axis
from fracinv.errors import FracinvError, warn
from fracinv.mesh.mesh import Mesh, group_named
from fracinv.mesh.topology import find_rows

_IDLE_AMBIENT = (
    "ambient= has no effect, because it enters as reaction * (u - ambient) and the reaction is "
    "zero; give reaction=, or for an exchange at the boundary Robin(coefficient, ambient)."
)


@dataclass(frozen=True, eq=False)
class Physics:
    """The terms of ``ρ ∂ₜᵅu + v · ∇u - div(k ∇u) + c (u - ambient)``, and the conditions.

    A `weight` multiplies a whole term, and is given as in `Assembler`.
    """

    diffusivity: Checked
    reaction: Checked
    capacity: Checked
    ambient: Checked
    advection: Checked
    symmetry: Symmetry
    conditions: tuple[tuple[Condition, Indices], ...]

    @classmethod
    def checked(
        cls, mesh: Mesh, symmetry: str | None, boundary: Boundary, **given: Coefficient
    ) -> "Physics":
        physics = cls(
            **{name: checked_coefficient(given[name], mesh, term) for name, term in TERMS.items()},
            symmetry=checked_symmetry(symmetry, mesh),
            conditions=tuple(_conditions(mesh, boundary, has_axis=symmetry is not None)),
        )
        if vanishes(physics.reaction) and not vanishes(physics.ambient):
            warn([_IDLE_AMBIENT])
        return physics

    @cached_property
    def varying(self) -> list[str]:
        """What messages call the coefficients that depend on time."""
        robin = (robin_coefficient(condition) for condition, _ in self.robin)
        each = [*vars(self).values(), *robin]
        return [coefficient.term.name for coefficient in each if isinstance(coefficient, Varying)]

    def coefficients_at(self, time: float) -> dict[str, Checked]:
        """Return those of the volume's coefficients that depend on time, at that time."""
        members = vars(self).items()
        return {name: each.at(time) for name, each in members if isinstance(each, Varying)}

    @cached_property
    def uniform_capacity(self) -> float | None:
        """The capacity, if it is one number."""
        if callable(self.capacity) or np.ptp(self.capacity):
            return None
        return float(self.capacity[0, 0])

    @property
    def has_ambient_reaction(self) -> bool:
        return not vanishes(self.reaction) and not vanishes(self.ambient)

    def overridden(self, mesh: Mesh, boundary: Boundary) -> tuple[tuple[Condition, Indices], ...]:
        """Return the conditions, with those of `boundary` wherever it states any."""
        stated = _conditions(mesh, boundary, has_axis=bool(self.symmetry.power))
        stated = [pair for pair in stated if not isinstance(pair[0], Unstated)]
        taken = np.vstack([mesh.skin.facets[:0], *(facets for _, facets in stated)])
        kept = [
            (condition, facets[find_rows(facets, taken, len(mesh.points)) < 0])
            for condition, facets in self.conditions
        ]
        return tuple(pair for pair in (*kept, *stated) if len(pair[1]))

    @property
    def robin(self) -> list[tuple[Robin, Indices]]:
        return [(each, facets) for each, facets in self.conditions if isinstance(each, Robin)]

    @property
    def reservoirs(self) -> list[tuple[Reservoir, Indices]]:
        return [(each, facets) for each, facets in self.conditions if isinstance(each, Reservoir)]

    @property
    def has_ambient_values(self) -> bool:
        return not all(is_zero(condition.ambient) for condition, _ in self.robin)

    @property
    def has_loads(self) -> bool:
        fluxes = (each.flux for each, _ in self.conditions if isinstance(each, Neumann))
        is_fed = not all(map(is_zero, fluxes)) or not vanishes(self.advection)
        return is_fed or self.has_ambient_values or self.has_ambient_reaction

    def under(self, kind: type[Condition], dofs: Dofs) -> Mask:
        """Mark the degrees of freedom that lie on a condition of this kind."""
        marked = np.zeros(len(dofs.points), bool)
        for condition, facets in self.conditions:
            if isinstance(condition, kind):
                marked[dofs.on_facets(facets)] = True
        return marked

    def free_dofs(self, dofs: Dofs) -> Indices:
        return np.flatnonzero(~self.under(Dirichlet, dofs))

    def volume_terms(self, assembler: Assembler, weight: Floats | None = None) -> Sparse:
        """Return ``∫ weight (k ∇φᵢ · ∇φⱼ + c φᵢ φⱼ)``."""
        matrix = assembler.diffusion(self.diffusivity, weight)
        if not vanishes(self.reaction):
            matrix = matrix + assembler.mass(self.reaction, weight)
        return matrix

    def robin_terms(self, dofs: Dofs, weight: Floats | None = None) -> Sparse:
        """Return the sum of `robin_matrix` over the conditions."""
        zero = sp.csr_matrix((len(dofs.points),) * 2)
        return sum((robin_matrix(dofs, *part, weight) for part in self.robin), zero)

    def absorption(self, assembler: Assembler) -> Floats:
        """Return ``∫ c φᵢ + ∮ h φᵢ``, of shape ``(n_dofs,)``, for the reaction c and Robin's h.

        These are the row sums of the stiffness matrix, where a large diffusivity rounds them away.
        """
        matrix = self.robin_terms(assembler.dofs)
        if not vanishes(self.reaction):
            matrix = matrix + assembler.mass(self.reaction)
        return row_sums(matrix)

    def stiffness(self, assembler: Assembler, weight: Floats | None = None) -> Sparse:
        matrix = self.volume_terms(assembler, weight)
        return matrix + self.robin_terms(assembler.dofs, weight) if self.robin else matrix


def _conditions(
    mesh: Mesh, boundary: Boundary, *, has_axis: bool
) -> list[tuple[Condition, Indices]]:
    """Pair each condition with its facets, but for those on the axis."""
    conditions = conditions_on_facets(mesh, boundary)
    if not has_axis:
        return conditions
    axis = on_axis(mesh)
    for name, condition in boundary.items() if isinstance(boundary, Mapping) else ():
        if not insulates(condition) and axis[group_named(mesh.boundaries, name, "boundary")].all():
            raise FracinvError(
                f"Boundary {name!r} is the axis r = 0, which has no area and takes no condition; "
                "leave it out. A well or a heater there is a source, Delta(point, strength)."
            )
    parts = [(condition, facets[~axis[facets].all(axis=1)]) for condition, facets in conditions]
    return [(condition, facets) for condition, facets in parts if len(facets)]


def robin_coefficient(condition: Robin) -> Function:
    """Return the coefficient as a function that checks its own sign."""
    given = condition.coefficient
    return checked_function(given, ROBIN_COEFFICIENT) if callable(given) else lambda x: given


def robin_matrix(dofs: Dofs, condition: Robin, facets: Indices, weight: Floats | None) -> Sparse:
    """Return ``∫ weight coefficient φᵢ φⱼ`` over the facets."""
    matrix = sp.csr_matrix((len(dofs.points),) * 2)
    for patch in dofs.facet_patches(facets, robin_coefficient(condition), "Robin coefficient"):
        values = patch.values if weight is None else patch.values * patch.field(weight[patch.cells])
        matrix = matrix + dofs.summed_matrix(patch.products(values), patch.cells)
    return matrix
