"""Writes fields as a table or on their mesh."""

from collections.abc import Mapping
from pathlib import Path

from fracinv.arrays import Floats, PathLike
from fracinv.discretization.base import Discretization, system_of
from fracinv.io.tables.writer import write_columns


def file_coordinates(space: Discretization) -> Floats:
    """Return the ``(n_dofs, 3)`` positions of the degrees of freedom in the mesh's file."""
    points = space.mesh.frame.to_file(space.dof_points)
    if system_of(space).dofs.element.nodal_dofs:
        points[: len(space.mesh.points)] = space.mesh.file_points
    return points


def write_fields(path: PathLike, space: Discretization, fields: Mapping[str, Floats]) -> None:
    mesh = space.mesh
    if Path(path).suffix.lower() == ".csv":
        axes = "xyz"[: mesh.dim] if mesh.frame.is_standard else "xyz"
        write_columns(path, {**dict(zip(axes, file_coordinates(space).T, strict=False)), **fields})
    else:
        at_nodes = system_of(space).dofs.at_nodes
        mesh.write(path, {name: at_nodes @ values for name, values in fields.items()})
