"""The load of fields that are concentrated at points."""

from collections.abc import Sequence

import numpy as np

from fracinv.arrays import Floats, Indices
from fracinv.discretization.delta import Delta
from fracinv.discretization.dofs import Dofs
from fracinv.discretization.weight import MassWeight
from fracinv.errors import FracinvError, warn
from fracinv.mesh.geometry import bounds_of, spelled

# A depth in a cell, or a shape function, that is this close to zero is a rounded zero.
_ROUNDING = 1e-9
# A point is looked up this share of a cell away in opposite directions, which lie along no grid.
_NUDGE = 1e-7
_DIRECTIONS = np.cos(np.outer(np.arange(1, 7), np.sqrt([2.0, 3.0, 7.0])))


def point_load(
    deltas: Sequence[Delta], weight: MassWeight, free: Indices, least_depth: float
) -> Floats:
    """Return ``Σ strength ρ(point) φᵢ(point)``, of shape ``(n_dofs,)``, for the mass's weight ρ.

    A symmetry does not enter, because each strength is an integral that already carries it. A
    point may lie outside a curved boundary, down to the depth `least_depth`. On a face, where ρ
    or φ may jump, it loads both sides alike.
    """
    dofs = weight.dofs
    points = _checked_points(deltas, dofs.mesh.dim)
    homes = _holding_cells(points, dofs, least_depth)
    directions = np.vstack([_DIRECTIONS, -_DIRECTIONS])[:, None, : dofs.mesh.dim]
    probes = points + _NUDGE * dofs.mesh.diameters[homes, None] * directions
    found, depths = dofs.locate(np.vstack(probes))
    cells = np.where(depths >= 0, found, np.tile(homes, len(probes)))
    shapes = dofs.shapes(dofs.maps.reference_points(np.tile(points, (len(probes), 1)), cells)).T
    is_free = np.isin(dofs.of_cells[cells], free)
    on_free = (np.abs(shapes) * is_free).reshape(len(probes), len(points), -1)
    idle = on_free.max(axis=(0, 2)) <= _ROUNDING
    warn(
        f"The Delta at {spelled(point)} lies where a Dirichlet condition fixes the solution, so it "
        "has no effect; move it inside, or give that boundary a Neumann or Robin condition."
        for point in points[idle]
    )
    strengths = np.tile(np.array([delta.strength for delta in deltas]) * ~idle, len(probes))
    densities = weight.constant or (weight.polynomials()[cells] * shapes).sum(axis=1)
    return dofs.summed((strengths * densities)[:, None] * shapes, cells) / len(probes)


def _checked_points(deltas: Sequence[Delta], dim: int) -> Floats:
    for delta in deltas:
        if delta.profile is not None:
            raise FracinvError(
                f"{delta} has a profile in time, which only the source of a solution can follow; "
                "leave the profile out here."
            )
        if len(delta.point) != dim:
            raise FracinvError(
                f"{delta} has {len(delta.point)} coordinate(s), but the mesh is {dim}D; give {dim}."
            )
    return np.array([delta.point for delta in deltas])


def _holding_cells(points: Floats, dofs: Dofs, least_depth: float) -> Indices:
    mesh = dofs.mesh
    cells, depths = dofs.locate(points)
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
