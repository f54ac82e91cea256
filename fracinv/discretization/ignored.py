"""Finds the coefficients that were passed to a space, but that its own stiffness matrix ignores.

One is ignored if the matrix neither changes with it nor holds its term. A subclass that keeps a
copy of the coefficient, and assembles with that, passes the second test.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from fracinv.arrays import Floats, Sparse
from fracinv.discretization.assembly import Assembler, row_sums
from fracinv.discretization.coefficients import vanishes
from fracinv.discretization.conditions import Neumann, Robin
from fracinv.discretization.physics import Physics

# A matrix holds a term if it misses at most this share of it, as another quadrature may.
_MISSED_SHARE = 0.1
# A row sum below this share of the row's entries is rounding.
_ROUNDING = 1e-13


@dataclass(frozen=True)
class _Term:
    """A passed coefficient, the physics `without` it, and the `part` of a matrix that shows it."""

    name: str
    cure: str
    without: Physics
    part: Callable[[Sparse], Floats]


def ignored_coefficients(
    owner: str,
    physics: Physics,
    assembler: Assembler,
    stiffness: Sparse,
    *,
    stiffness_with: Callable[[Physics], Sparse],
    weights: Callable[[], list[Floats | None]],
) -> dict[str, str]:
    """Map each to a warning. The `weights` are those that the whole matrix may carry."""

    def holds(term: _Term, weight: Floats | None) -> bool:
        expected = physics.stiffness(assembler, weight)
        size = np.linalg.norm(term.part(expected - term.without.stiffness(assembler, weight)))
        rounding = _ROUNDING * np.linalg.norm(expected.diagonal())
        missed = np.linalg.norm(term.part(stiffness - expected))
        return bool(size <= rounding or missed <= _MISSED_SHARE * size + rounding)

    return {
        term.name: f"{owner}.assemble_stiffness() ignores the {term.name} that was passed, so "
        f"another equation is solved; start from super().assemble_stiffness(), or {term.cure}."
        for term in _passed_terms(physics, assembler)
        if not (stiffness != stiffness_with(term.without)).nnz
        and not any(holds(term, weight) for weight in weights())
    }


def _passed_terms(physics: Physics, assembler: Assembler) -> list[_Term]:
    """Diffusion adds nothing to a row sum, so those show the other two terms."""
    dofs = assembler.dofs
    per_cell = (len(dofs.cells), 1)
    on_robin = physics.under(Robin, dofs)
    terms = []
    diffusivity = physics.diffusivity
    if callable(diffusivity) or diffusivity.ndim > 2 or (diffusivity != 1).any():
        without = replace(physics, diffusivity=np.ones(per_cell))
        cure = "multiply by self.coefficient('diffusivity') in the form"
        terms.append(_Term("diffusivity", cure, without, _couplings))
    if not vanishes(physics.reaction):
        without = replace(physics, reaction=np.zeros(per_cell))
        cure = "add self.coefficient('reaction') * u * v to the form"
        terms.append(_Term("reaction", cure, without, lambda matrix: row_sums(matrix)[~on_robin]))
    if physics.robin:
        without = replace(physics, conditions=tuple(map(_insulated, physics.conditions)))
        cure = "add ∫ coefficient u v over that boundary"
        terms.append(
            _Term("Robin coefficient", cure, without, lambda matrix: row_sums(matrix)[on_robin])
        )
    return terms


def _couplings(matrix: Sparse) -> Floats:
    return np.asarray(sp.triu(matrix, 1).data)


def _insulated(part: tuple[Any, Any]) -> tuple[Any, Any]:
    condition, facets = part
    return (Neumann(0) if isinstance(condition, Robin) else condition), facets
