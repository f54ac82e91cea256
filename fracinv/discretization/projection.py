"""The L2 projection of a function, in the inner product of the mass matrix."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fracinv.arrays import Floats, Indices, as_floats
from fracinv.discretization.dofs import Dofs
from fracinv.discretization.fields import Field, Function, sampled
from fracinv.discretization.regional import RegionalField
from fracinv.discretization.weight import MassWeight
from fracinv.linalg.mass_solver import MassSolver


class Pinned:
    """A function whose projection is to take the values `trace` where a Dirichlet condition rules.

    To a subclass's own `project` it is just the function. The values take effect if that passes it
    on to the built-in one.
    """

    def __init__(self, function: Function, trace: Floats) -> None:
        self.__wrapped__ = function
        self.pinned_trace = trace

    def __call__(self, x: Floats) -> ArrayLike:
        return self.__wrapped__(x)

    def __getattr__(self, name: str) -> Any:
        return getattr(vars(self).get("__wrapped__"), name)


def project(
    function: Function, weight: MassWeight, solver: MassSolver, constrained: Indices
) -> Floats:
    """Return ``g + M⁻¹ (b - M g)``, of shape ``(n_dofs,)``, with M⁻¹ on the free rows.

    b is the function's load. g is zero but on the `constrained` degrees of freedom, where it holds
    the function's own values, or those that it is `Pinned` to.
    """
    dofs = weight.dofs
    trace = np.zeros(len(dofs.points))
    load = weight.load(moments_of(dofs, function))
    if isinstance(function, Pinned):
        trace[constrained] = function.pinned_trace
    elif len(constrained):
        values = sampled(function, dofs.points[constrained].T, "the field", finite=False)
        trace[constrained] = np.where(np.isfinite(values), values, 0)
    return trace + solver.solve(load - weight.mass @ trace)


def moments_of(dofs: Dofs, function: Function) -> Floats:
    """Return the ``(cell, local)`` integrals ``∫ f φᵢ``."""
    given = function.__wrapped__ if isinstance(function, Pinned) else function
    if isinstance(given, RegionalField):
        return given.in_cells[:, None] * dofs.cell_integrals()
    moments, of_one = np.zeros((2, *dofs.of_cells.shape))
    for patch in dofs.patches(function, "the field"):
        patch.add(moments, patch.moments(patch.values))
        if not dofs.maps.is_affine:
            patch.add(of_one, patch.moments(np.ones(1)))
    if dofs.maps.is_affine:
        return moments
    # Here the rule is inexact even for a constant, which may be a large offset.
    means = moments.sum(axis=1, keepdims=True) / of_one.sum(axis=1, keepdims=True)
    return np.asarray(moments + means * (dofs.cell_integrals() - of_one))


def pinned(field: Field, trace: Floats, name: str) -> Field:
    """Give a function, or a number that differs from them, the Dirichlet values `trace`."""
    if callable(field):
        return Pinned(field, trace)
    values = as_floats(field, name)
    if values.ndim or (trace == values).all():
        return field
    return Pinned(lambda x: np.full(x.shape[1:], values), trace)
