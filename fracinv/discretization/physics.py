"""The equation's coefficients and conditions, and the stiffness matrix that they make."""

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from fracinv.arrays import Floats, Indices, Sparse
from fracinv.discretization.assembly import Assembler
from fracinv.discretization.conditions import (
    Boundary,
    Condition,
    Dirichlet,
    Neumann,
    Robin,
    conditions_on_facets,
)
from fracinv.discretization.dofs import Dofs
from fracinv.discretization.fields import (
    Coefficient,
    Function,
    Signed,
    checked_coefficient,
    is_zero,
)
from fracinv.mesh.mesh import Mesh


@dataclass(frozen=True, eq=False)
class Physics:
    """The operator ``-div(k grad u) + c u``, and each condition with its facets.

    A coefficient is a function or one value per cell. A `weight` multiplies a whole term, and is
    given as in `Assembler`.
    """

    diffusivity: Floats | Function
    reaction: Floats | Function
    conditions: tuple[tuple[Condition, Indices], ...]

    @classmethod
    def checked(
        cls, mesh: Mesh, diffusivity: Coefficient, reaction: Coefficient, boundary: Boundary
    ) -> "Physics":
        physics = cls(
            checked_coefficient(diffusivity, mesh, "diffusivity", or_zero=False),
            checked_coefficient(reaction, mesh, "reaction", or_zero=True),
            tuple(conditions_on_facets(mesh, boundary)),
        )
        for coefficient in (physics.diffusivity, physics.reaction):
            if callable(coefficient):  # Refuse a wrong sign now rather than on first use.
                coefficient(mesh.points[mesh.cells].mean(axis=1, keepdims=True).transpose(2, 0, 1))
        return physics

    def without_conditions(self) -> "Physics":
        return replace(self, conditions=())

    @property
    def robin(self) -> list[tuple[Robin, Indices]]:
        return [(each, facets) for each, facets in self.conditions if isinstance(each, Robin)]

    @property
    def fluxes(self) -> list[tuple[Neumann, Indices]]:
        """The Neumann conditions whose flux is not zero."""
        return [
            (each, facets)
            for each, facets in self.conditions
            if isinstance(each, Neumann) and not is_zero(each.flux)
        ]

    @property
    def has_ambient_values(self) -> bool:
        return not all(is_zero(condition.ambient) for condition, _ in self.robin)

    @property
    def has_loads(self) -> bool:
        return bool(self.fluxes) or self.has_ambient_values

    def free_dofs(self, dofs: Dofs) -> Indices:
        free = np.ones(len(dofs.points), bool)
        for condition, facets in self.conditions:
            if isinstance(condition, Dirichlet):
                free[dofs.on_facets(facets)] = False
        return np.flatnonzero(free)

    def volume_terms(self, assembler: Assembler, weight: Floats | None = None) -> Sparse:
        """Return ``∫ weight (k ∇φᵢ · ∇φⱼ + c φᵢ φⱼ)``."""
        matrix = assembler.diffusion(self.diffusivity, weight)
        if callable(self.reaction) or self.reaction.any():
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
        if callable(self.reaction) or self.reaction.any():
            matrix = matrix + assembler.mass(self.reaction)
        return np.asarray(matrix @ np.ones(matrix.shape[1]))

    def stiffness(self, assembler: Assembler) -> Sparse:
        matrix = self.volume_terms(assembler)
        return matrix + self.robin_terms(assembler.dofs) if self.robin else matrix


def robin_coefficient(condition: Robin) -> Function:
    """Return the coefficient as a function that checks its own sign."""
    given = condition.coefficient
    return Signed(given, "Robin coefficient", or_zero=True) if callable(given) else lambda x: given


def robin_matrix(dofs: Dofs, condition: Robin, facets: Indices, weight: Floats | None) -> Sparse:
    """Return ``∫ weight coefficient φᵢ φⱼ`` over the facets."""
    matrix = sp.csr_matrix((len(dofs.points),) * 2)
    for patch in dofs.facet_patches(facets, robin_coefficient(condition), "Robin coefficient"):
        values = patch.values if weight is None else patch.values * patch.field(weight[patch.cells])
        matrix = matrix + dofs.summed_matrix(patch.products(values), patch.cells)
    return matrix
