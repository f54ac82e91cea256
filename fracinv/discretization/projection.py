"""The L2 projection of a function, in the inner product of the mass matrix."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fracinv.arrays import Floats, Indices
from fracinv.discretization.dofs import Dofs
from fracinv.discretization.fields import Function, sampled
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
    load = weight.load(_moments(dofs, function))
    if isinstance(function, Pinned):
        trace[constrained] = function.pinned_trace
    elif len(constrained):
        values = sampled(function, dofs.points[constrained].T, "the field", finite=False)
        trace[constrained] = np.where(np.isfinite(values), values, 0)
    return trace + solver.solve(load - weight.mass @ trace)


def _moments(dofs: Dofs, function: Function) -> Floats:
    """Return the ``(cell, local)`` integrals ``∫ f φᵢ``."""
    moments = np.zeros(dofs.of_cells.shape)
    local = np.arange(dofs.of_cells.shape[1])
    for patch in dofs.patches(function, "the field"):
        if isinstance(patch.cells, slice):
            moments[patch.cells] += patch.moments(patch.values)
        else:
            entries = patch.cells[:, None] * len(local) + local
            np.add.at(moments.ravel(), entries.ravel(), patch.moments(patch.values).ravel())
    return moments
