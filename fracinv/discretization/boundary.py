"""What the boundary conditions add to the equations."""

from dataclasses import dataclass

import numpy as np

from fracinv.arrays import Floats, Indices, frozen
from fracinv.discretization.conditions import Condition, Dirichlet, Neumann, Robin
from fracinv.discretization.dofs import Dofs, Patch
from fracinv.discretization.fields import Field, dof_values, is_zero, sampled, signed


@dataclass(frozen=True)
class BoundaryData:
    """The Dirichlet values and the loads of the other conditions, each of shape ``(n_dofs,)``."""

    values: Floats
    ambient_load: Floats
    flux_load: Floats


def _values_on(patch: Patch, field: Field, name: str, n_dofs: int) -> Floats:
    if callable(field):
        return sampled(field, patch.x, name)
    return patch.values(dof_values(field, n_dofs, name))


def robin_coefficient(condition: Robin, patch: Patch, n_dofs: int) -> Floats:
    """Return the coefficient at a patch's quadrature points."""
    given = condition.coefficient
    name = "Robin coefficient"
    checked = signed(given, name, or_zero=True) if callable(given) else given
    return _values_on(patch, checked, name, n_dofs)


def _dirichlet_values(condition: Dirichlet, dofs: Dofs, chosen: Indices) -> Floats:
    if callable(condition.value):
        return sampled(condition.value, dofs.points[chosen].T, "Dirichlet value")
    return dof_values(condition.value, len(dofs.points), "Dirichlet value")[chosen]


def boundary_data(
    dofs: Dofs, conditions: list[tuple[Condition, Indices]], free: Indices
) -> BoundaryData:
    n_dofs = len(dofs.points)
    values, ambient_load, flux_load = np.zeros((3, n_dofs))
    for condition, facets in conditions:
        if isinstance(condition, Dirichlet):
            chosen = dofs.on_facets(facets)
            values[chosen] = _dirichlet_values(condition, dofs, chosen)
        elif isinstance(condition, Neumann) and not is_zero(condition.flux):
            patch = dofs.facet_patch(facets)
            patch.add_load(_values_on(patch, condition.flux, "flux", n_dofs), flux_load)
        elif isinstance(condition, Robin) and not is_zero(condition.ambient):
            patch = dofs.facet_patch(facets)
            ambient = _values_on(patch, condition.ambient, "ambient value", n_dofs)
            patch.add_load(robin_coefficient(condition, patch, n_dofs) * ambient, ambient_load)
    values[free] = 0
    return BoundaryData(frozen(values), frozen(ambient_load), frozen(flux_load))
