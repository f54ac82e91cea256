"""The same space and fields on a refined mesh, which shows the mesh's own error."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fracinv.arrays import Floats
from fracinv.discretization.base import Discretization, on_another_mesh, physics_of
from fracinv.discretization.coefficients import TERMS
from fracinv.discretization.conditions import Condition
from fracinv.discretization.delta import deltas_in
from fracinv.mesh.mesh import Mesh
from fracinv.mesh.refinement import Refinement


@dataclass(frozen=True, eq=False)
class _Interpolant:
    space: Discretization
    values: Floats

    def __call__(self, x: Floats) -> Floats:
        points = x.reshape(len(x), -1).T
        return self.space.evaluate(self.values, points, extrapolate=True).reshape(x.shape[1:])


def on_any_mesh(space: Discretization, field: Any) -> Any:
    """Turn an array on a space into a function. Every other field fits any mesh already."""
    if callable(field) or deltas_in(field) or np.ndim(field) == 0:
        return field
    return _Interpolant(space, np.asarray(field))


def refined_space(space: Discretization, fine: Mesh | None = None) -> Discretization:
    """Return a space of the same kind and physics, with every edge halved, as in `fine`."""
    mesh = space.mesh
    fine = fine or mesh.refined()
    physics = physics_of(space)
    step = Refinement(mesh.points, mesh.cells)
    changes: dict[str, Any] = {
        name: _in_children(getattr(physics, name), mesh, step) for name in TERMS
    }
    changes["conditions"] = tuple(
        (_without_arrays(space, condition), step.split(facets))
        for condition, facets in physics.conditions
    )
    return on_another_mesh(space, fine, replace(physics, **changes))


def _in_children(coefficient: Any, mesh: Mesh, step: Refinement) -> Any:
    """Refine a function, or ``(cell, 1 or corner, ...)`` values at the sorted corners."""
    if callable(coefficient):
        return coefficient
    parents = np.arange(len(mesh.cells)).repeat(2**mesh.dim)
    values = coefficient[parents]
    if values.shape[1] == 1:
        return values
    shape = mesh.shape
    x = shape.positions(np.sort(step.cells, axis=1), step.nodes(mesh.cells)[parents])
    ascending = mesh.cells[parents].argsort(axis=1)
    shares = np.take_along_axis(shape.lagrange(x), ascending.T[:, None], 0)
    return np.einsum("jkc,cj...->ck...", shares, values)


def _without_arrays(space: Discretization, condition: Condition) -> Condition:
    constant = condition.giving(on_any_mesh(space, condition.given))
    return replace(constant, profile=condition.profile)
