"""What the boundary conditions add to the equations."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fracinv.arrays import Floats, Indices, Sparse, frozen
from fracinv.discretization.assembly import row_sums
from fracinv.discretization.coefficients import takes_time
from fracinv.discretization.conditions import Dirichlet, Neumann, Reservoir, Robin
from fracinv.discretization.dofs import Dofs
from fracinv.discretization.fields import Function, at_time, dof_values, is_zero, sampled
from fracinv.discretization.measure import Measure
from fracinv.discretization.physics import Physics, robin_coefficient, robin_matrix


@dataclass(frozen=True)
class BoundaryData:
    """The Dirichlet values and the loads of the other conditions, each of shape ``(n_dofs,)``."""

    values: Floats
    ambient_load: Floats
    flux_load: Floats


def boundary_data(
    dofs: Dofs, physics: Physics, measure: Measure, factors: Sequence[float]
) -> BoundaryData:
    """Return the sum of the conditions, with each one's field times its factor.

    A degree of freedom on two Dirichlet boundaries belongs to the later, whatever the factors.
    A function of x and t is taken at t = 0, and the drives add the rest of its course.
    """
    values, ambient_load, flux_load, robin_sums = np.zeros((4, len(dofs.points)))
    for factor, (condition, facets) in zip(factors, physics.conditions, strict=True):
        if takes_time(condition.given):
            condition = condition.giving(at_time(condition.given, 0.0))
        if isinstance(condition, Dirichlet):
            chosen = dofs.on_facets(facets)
            values[chosen] = factor * _dirichlet_values(dofs, condition, chosen)
        elif isinstance(condition, Robin):
            weight = measure.of_ambient_values
            matrix = robin_matrix(dofs, condition, facets, weight)
            robin_sums += row_sums(matrix)
            if factor and not is_zero(condition.ambient):
                ambient_load += factor * _ambient_load(dofs, condition, facets, weight, matrix)
        elif factor and not is_zero(condition.given):
            flux_load += factor * _flux_load(dofs, condition, facets, measure.of_fluxes)
    if measure.robin_sums is not None and robin_sums.any():
        # With the stiffness's own row sums, a uniform ambient value is an exact steady state.
        mean_ambient = ambient_load.sum() / robin_sums.sum()
        ambient_load += mean_ambient * (measure.robin_sums - robin_sums)
    return BoundaryData(frozen(values), frozen(ambient_load), frozen(flux_load))


def _dirichlet_values(dofs: Dofs, condition: Dirichlet, chosen: Indices) -> Floats:
    if callable(condition.value):
        return sampled(condition.given, dofs.points[chosen].T, "Dirichlet value")
    return dof_values(condition.value, len(dofs.points), "Dirichlet value")[chosen]


def _facet_load(
    dofs: Dofs, facets: Indices, function: Function, name: str, *factors: Floats | None
) -> Floats:
    """Return ``∫ function φᵢ`` times the factors, which are ``(cell, local)`` polynomials or 1."""
    load = np.zeros(len(dofs.points))
    for patch in dofs.facet_patches(facets, function, name):
        values = patch.values
        for factor in factors:
            values = values if factor is None else values * patch.field(factor[patch.cells])
        load += dofs.summed(patch.moments(values), patch.cells)
    return load


def _flux_load(
    dofs: Dofs, condition: Neumann | Reservoir, facets: Indices, weight: Floats | None
) -> Floats:
    if isinstance(condition, Reservoir):
        areas = _facet_load(dofs, facets, lambda x: 1, "inflow")
        return condition.inflow * areas / areas.sum()
    if callable(condition.flux):
        return _facet_load(dofs, facets, condition.given, "flux", weight)
    flux = dof_values(condition.flux, len(dofs.points), "flux")
    return _facet_load(dofs, facets, lambda x: 1, "flux", weight, flux[dofs.of_cells])


def _ambient_load(
    dofs: Dofs, condition: Robin, facets: Indices, weight: Floats | None, matrix: Sparse
) -> Floats:
    """Return ``∫ weight coefficient ambient φᵢ``, given the condition's Robin `matrix` R.

    A function is integrated as its distance from a typical value T, and ``T R 1`` is added. The
    error of the quadrature then does not depend on the zero of the scale.
    """
    name = "ambient value"
    ambient = condition.given
    if not callable(ambient):
        return np.asarray(matrix @ dof_values(ambient, len(dofs.points), name))
    centres = dofs.mesh.points[facets].mean(axis=1).T
    values = sampled(ambient, centres, name, finite=False)
    finite = values[np.isfinite(values)]
    typical = float(np.median(finite)) if len(finite) else 0.0
    coefficient = robin_coefficient(condition)

    def excess(x: Floats) -> Floats:
        distance = sampled(ambient, x, name, finite=False) - typical
        return np.asarray(np.asarray(coefficient(x)) * distance)

    return _facet_load(dofs, facets, excess, name, weight) + typical * row_sums(matrix)
