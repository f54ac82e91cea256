"""The load of fields that are concentrated at points."""

from collections.abc import Sequence

import numpy as np

from fracinv.arrays import Floats, Indices
from fracinv.discretization.delta import Delta
from fracinv.discretization.dofs import Dofs
from fracinv.discretization.weight import MassWeight
from fracinv.errors import FracinvError, warn
from fracinv.mesh.geometry import bounds_of, spelled

# A barycentric coordinate, or a shape function, that is this close to zero is a rounded zero.
_ROUNDING = 1e-9


def point_load(
    deltas: Sequence[Delta], weight: MassWeight, free: Indices, least_depth: float
) -> Floats:
    """Return ``Σ strength ρ(point) φᵢ(point)``, of shape ``(n_dofs,)``, for the mass's weight ρ.

    A symmetry does not enter, because each strength is an integral that already carries it. A
    point may lie outside a curved boundary, down to the barycentric coordinate `least_depth`.
    """
    dofs = weight.dofs
    points = _checked_points(deltas, dofs.mesh.dim)
    cells = _holding_cells(points, dofs, least_depth)
    shapes = dofs.shapes_at(points, cells).T
    is_free = np.isin(dofs.of_cells[cells], free)
    idle = (np.abs(shapes) * is_free).max(axis=1) <= _ROUNDING
    warn(
        f"The Delta at {spelled(point)} lies where a Dirichlet condition fixes the solution, so it "
        "has no effect; move it inside, or give that boundary a Neumann or Robin condition."
        for point in points[idle]
    )
    strengths = np.array([delta.strength for delta in deltas]) * ~idle
    densities = weight.constant or (weight.polynomials()[cells] * shapes).sum(axis=1)
    return dofs.summed((strengths * densities)[:, None] * shapes, cells)


def _checked_points(deltas: Sequence[Delta], dim: int) -> Floats:
    for delta in deltas:
        if len(delta.point) != dim:
            raise FracinvError(
                f"{delta} has {len(delta.point)} coordinate(s), but the mesh is {dim}D; give {dim}."
            )
    return np.array([delta.point for delta in deltas])


def _holding_cells(points: Floats, dofs: Dofs, least_depth: float) -> Indices:
    mesh = dofs.mesh
    cells, depths = mesh.search.locate(points)
    # Neither the end of an interval nor an axis is a curve that the cells could fall short of.
    beyond_axis = (points[:, 0] < 0) & bool(dofs.symmetry.power)
    outside = depths < np.where(beyond_axis | (mesh.dim == 1), -_ROUNDING, least_depth)
    if outside.any():
        low, high = bounds_of(mesh.points)
        raise FracinvError(
            f"The Delta at {spelled(points[outside][0])} lies outside the mesh, which reaches from "
            f"{spelled(low)} to {spelled(high)}; move it inside, or check its units."
        )
    return cells
