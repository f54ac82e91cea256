"""Reads a measured field."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from fracinv.arrays import Floats, Indices, PathLike, as_positive
from fracinv.discretization.base import Discretization
from fracinv.discretization.contract import check_type
from fracinv.errors import FracinvError
from fracinv.io.fields import chosen_field
from fracinv.io.files import existing_file, naming
from fracinv.io.mesh_files import is_mesh_file, parse_mesh_file
from fracinv.measurements.files.matching import (
    OtherGrid,
    node_positions,
    rows_by_order,
    rows_by_position,
)
from fracinv.measurements.files.regridding import check_units, interpolated
from fracinv.measurements.files.samples import Samples, read_samples
from fracinv.progress import report


def read_field(
    path: PathLike,
    space: Discretization,
    name: str | None = None,
    *,
    time: float | None = None,
    interpolate: bool = False,
    scale: float = 1.0,
    decimal: str | None = None,
) -> Floats:
    """Read one value per degree of freedom from a table, a ``.npy`` file or a mesh's point data.

    Rows with coordinates may come in any order. Bare values follow the order of the nodes.

    Parameters
    ----------
    path : path-like
        The file.
    space : Discretization
        Whose degrees of freedom the values belong to.
    name : str, optional
        The column or field, where there are several.
    time : float, optional
        The time step, where the file holds several. A file of another time is refused.
    interpolate : bool
        Accept data that cover the domain on other points, and interpolate them linearly.
    scale : float
        The factor that takes the file's coordinates to the units of the mesh.
    decimal : {".", ","}, optional
        The decimal mark, where the table leaves it open.
    """
    check_type(space)
    path = existing_file(path)
    factor = as_positive(scale, "scale")
    report("reading the data")
    with naming(path):
        if is_mesh_file(path):
            readings = [_point_data(path, name, time)]
        else:
            readings = read_samples(path, space.mesh.dim, name, time, decimal)
        readings = [replace(samples, points=factor * samples.points) for samples in readings]
        failures = []
        for samples in readings:
            for nodes in node_positions(samples, space) if samples.axes else [None]:
                try:
                    rows = (
                        rows_by_order(samples, space)
                        if nodes is None
                        else rows_by_position(samples, nodes, space)
                    )
                except FracinvError as error:
                    failures.append((error, samples, nodes))
                else:
                    return _complete(samples, rows)
        failure, samples, nodes = failures[0]
        if nodes is None or not isinstance(failure, OtherGrid):
            raise failure
        check_units(samples.points, nodes, any_factor=not interpolate)
        if interpolate:
            return interpolated(samples, nodes, space)
        guessed = (
            ""
            if samples.label
            else ", taking the first columns for x, y, z as no header names them"
        )
        raise FracinvError(
            f"{failure}{guessed}. If the data lie on another grid, pass interpolate=True "
            "(--interpolate); otherwise check that they belong to this mesh."
        )


def _point_data(path: Path, name: str | None, time: float | None) -> Samples:
    source = parse_mesh_file(path)
    label = chosen_field(source, name, time)
    return Samples(source.fields[label], None, repr(label), (0, 1, 2), source.points)


def _complete(samples: Samples, rows: Indices) -> Floats:
    values = samples.values[rows]
    if not np.isfinite(values).all():
        row = rows[~np.isfinite(values)].min()
        raise FracinvError(
            f"{samples.place(row).capitalize()} has no finite value{' of ' * bool(samples.label)}"
            f"{samples.label}; fill it in, or treat the points as sensors."
        )
    return values
