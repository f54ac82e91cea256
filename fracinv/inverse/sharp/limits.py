"""A prior's bounds and support, on the degrees of freedom of a problem."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from fracinv.arrays import Floats, Mask
from fracinv.discretization.base import Discretization
from fracinv.errors import FracinvError
from fracinv.inverse.prior import Prior, support_mask
from fracinv.inverse.problem import Problem
from fracinv.mesh.geometry import spelled

# A steady state may pass a bound by this share of its size, through rounding in its solve.
_ROUNDING = 1e-9


@dataclass(frozen=True, eq=False)
class Limits:
    """Where a field is sought, and what it is elsewhere. All arrays are ``(n_dofs,)``.

    Attributes
    ----------
    sought
        Marks the free degrees of freedom of the support.
    lower, upper
        The bounds, which may be infinite. Where the field is not sought, both are its value.
    rest
        The field's zero, which for an initial value is the steady state of the boundary values.
        On an insulated part any level is steady, and it is the allowed one that is nearest to 0.
    """

    sought: Mask
    lower: Floats
    upper: Floats
    rest: Floats

    @classmethod
    def of(cls, problem: Problem, name: str, prior: Prior) -> "Limits":
        space = problem.model.space
        system = problem.system
        support = support_mask(space, prior.support, name)
        sought = support.copy()
        sought[problem.field_system.constrained] = False
        if not sought.any():
            raise FracinvError(
                f"The support of {name!r} is empty: it holds no node off the Dirichlet boundary. "
                "Check its units, widen it, or refine the mesh."
            )
        lower = _bound(space, prior.lower, -np.inf, name)
        upper = _bound(space, prior.upper, np.inf, name)
        if (crossed := support & (lower > upper)).any():
            raise FracinvError(
                f"The bounds of {name!r} cross at {spelled(space.dof_points[crossed][0])}; keep "
                "lower below upper everywhere."
            )
        rest = np.zeros(space.n_dofs)
        if name == "initial":
            is_insulated = system.insulated_parts.getnnz(axis=0) > 0
            rest = np.where(is_insulated, rest.clip(lower, upper), system.steady_state)
        allowed = rest.clip(lower, upper)
        broken = support & (np.abs(allowed - rest) > _ROUNDING * np.abs(rest).max())
        if name == "initial" and (broken & ~sought).any():
            node = np.flatnonzero(broken & ~sought)[0]
            raise FracinvError(
                f"The Dirichlet value {rest[node]:g} at {spelled(space.dof_points[node])} breaks "
                "the bounds of 'initial'; widen them, or check the boundary conditions."
            )
        if prior.kind == "compact" and broken.any():
            raise FracinvError(
                f"A compact {name!r} is {rest[broken][0]:g} in most places, which its bounds rule "
                "out; widen them, or choose another kind."
            )
        fixed = np.where(support, allowed, rest)
        return cls(sought, np.where(sought, lower, fixed), np.where(sought, upper, fixed), rest)

    def clipped(self, fields: Floats) -> Floats:
        return fields.clip(self.lower, self.upper)

    @property
    def is_bounded(self) -> bool:
        return bool((np.isfinite([self.lower, self.upper]) & self.sought).any())


def _bound(space: Discretization, bound: Any, open_end: float, name: str) -> Floats:
    if bound is None:
        return np.full(space.n_dofs, open_end)
    if isinstance(bound, np.ndarray) and bound.shape != (space.n_dofs,):
        raise FracinvError(
            f"A bound of {name!r} has the shape {bound.shape}; give one number, a function of x, "
            f"or a value for each of the {space.n_dofs} degrees of freedom."
        )
    return space.interpolate(bound)
