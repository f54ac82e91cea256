"""Reads a measured field."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from fracinv.arrays import Floats, Indices, PathLike, as_number, as_positive
from fracinv.discretization.base import Discretization
from fracinv.discretization.contract import check_type
from fracinv.errors import FracinvError
from fracinv.io.files import existing_file, reading
from fracinv.io.tables.table import Hints
from fracinv.measurements.files.gaps import Gaps, Marks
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
    missing: Marks = (),
    sheet: str | None = None,
    header: int | None = None,
    columns: Sequence[str] | None = None,
) -> Floats:
    """Read one value per degree of freedom from a table, a file of arrays or a mesh's point data.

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
        The time step. A file that states only other times is refused.
    interpolate : bool
        Accept data that cover the domain on other points, and interpolate them linearly.
    scale : float
        The factor that takes the file's coordinates to the units of the mesh.
    decimal : {".", ","}, optional
        The decimal mark, where the table leaves it open.
    missing : number, str, or a list of them
        Further marks of a missing value, which becomes NaN. Usual ones such as -9999 are found
        without this, with a warning. Empty cells are refused unless there is some mark, such as
        ``"nan"``.
    sheet : str, optional
        The sheet, where a workbook has several with numbers.
    header : int, optional
        The line of the header, counted from 1, or 0 if there is none.
    columns : list of str, optional
        The names of the columns to read. The times and positions are read too, unless one of them
        is listed. A table without a header takes these as the names of all its columns.
    """
    check_type(space)
    path = existing_file(path)
    factor = as_positive(scale, "scale")
    moment = None if time is None else as_number(time, "time")
    gaps = Gaps(missing)
    hints = Hints(decimal, gaps.words, sheet, header, columns)
    report("reading the data")
    with reading(path):
        readings = read_samples(path, space.mesh.dim, name, moment, hints)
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
                    return _values(samples, rows, gaps)
        failure, samples, nodes = failures[0]
        if nodes is None or not isinstance(failure, OtherGrid):
            raise failure
        check_units(samples.points, nodes, any_factor=not interpolate)
        if interpolate:
            return interpolated(replace(samples, values=_seen(samples, gaps)), nodes, space)
        guessed = (
            ""
            if samples.label
            else ", taking the first columns for x, y, z as no header names them"
        )
        raise FracinvError(
            f"{failure}{guessed}. If the data lie on another grid, pass interpolate=True "
            "(--interpolate); otherwise check that they belong to this mesh."
        )


def _seen(samples: Samples, gaps: Gaps) -> Floats:
    """Return the values, with NaN for those that are marked as missing."""
    values = np.where(samples.invalid, np.nan, samples.values)
    return gaps.cleared(values, f"The field {samples.label}".strip())


def _values(samples: Samples, rows: Indices, gaps: Gaps) -> Floats:
    values = _seen(samples, gaps)[rows]
    is_empty = (np.isnan(samples.values) & ~samples.invalid)[rows] & (not gaps.are_expected)
    if (faulty := is_empty | np.isinf(values)).any():
        raise FracinvError(
            f"{samples.place(rows[faulty].min()).capitalize()} has no finite value"
            f"{' of ' * bool(samples.label)}{samples.label}; fill it in or, for nodes that were "
            "not seen, pass their mark as in missing='nan' (--missing nan)."
        )
    if np.isnan(values).all():
        raise FracinvError("Every value is missing; check that this is the right file and column.")
    return values
