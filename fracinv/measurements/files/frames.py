"""Reads a camera's frames as sensors at the centres of its pixels."""

from __future__ import annotations

import os
from collections.abc import Sequence
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from fracinv.arrays import Floats, PathLike, as_count, as_floats, as_times
from fracinv.discretization.system import OUTSIDE
from fracinv.errors import FracinvError, listing, warn
from fracinv.io.files import read_bytes, reading
from fracinv.io.tables import names
from fracinv.io.tables.array_files import Arrays
from fracinv.io.tables.images import TIFF, read_pages
from fracinv.io.tables.sources import arrays_in, read_table
from fracinv.io.tables.table import Hints, Table
from fracinv.io.unpacking import unpacked
from fracinv.machine import require_memory
from fracinv.measurements.data import SensorData
from fracinv.measurements.files.columns import is_blank
from fracinv.measurements.files.gaps import Gaps, Marks
from fracinv.mesh.mesh import Mesh

# The bytes of a pixel, in the copies that are made on the way into SensorData.
_BYTES_PER_PIXEL = 40
_Frames = np.ndarray[Any, Any]


def read_frames(
    path: PathLike | Sequence[PathLike],
    times: ArrayLike,
    extent: ArrayLike,
    *,
    origin: Literal["upper", "lower"] = "upper",
    binning: int = 1,
    mesh: Mesh | None = None,
    name: str | None = None,
    noise: ArrayLike | None = None,
    missing: Marks = (),
    decimal: str | None = None,
    sheet: str | None = None,
    header: int | None = None,
    columns: Sequence[str] | None = None,
) -> SensorData:
    """Read a camera's frames. Each pixel that was ever seen is a sensor at its centre.

    Parameters
    ----------
    path : path-like, or a list of them
        Matrices as text or in a workbook, grey TIFF pictures, or ``.npy``, ``.npz`` and ``.mat``
        arrays. A file may hold several frames: as pages, parted by empty lines, or along the first
        or last axis.
    times : array_like
        One for each frame, in their order.
    extent : array_like
        The picture's outer edges, ``(left, right, bottom, top)`` or ``((left, right), (bottom,
        top))``.
    origin : {"upper", "lower"}
        Whether the first row is the top one, as in a picture, or the bottom one.
    binning : int
        Average squares of this many pixels a side. Rows and columns left over at the end are
        dropped, and a square with a missing pixel is missing.
    mesh : Mesh, optional
        Keep only the pixels whose centres lie on this mesh.
    name : str, optional
        The array, where a file has several.
    noise : float or array_like, optional
        As in `SensorData`, for the averages if there is binning.
    missing, decimal, sheet, header, columns
        As in `read_field`.
    """
    moments = np.atleast_1d(as_times(times, "times"))
    edges = _checked_extent(extent, origin)
    side = as_count(binning, "binning")
    gaps = Gaps(missing)
    hints = Hints(decimal, gaps.words, sheet, header, columns)
    is_list = isinstance(path, Sequence) and not isinstance(path, str | bytes | os.PathLike)
    files: list[Any] = list(path) if is_list else [path]  # type: ignore[arg-type]
    stacks = []
    shapes = set()
    for file in files:
        content = read_bytes(file)
        with reading(file):
            frames = _frames_in(unpacked(content), hints, name, len(moments) // len(files))
            shapes.add(frames.shape[1:])
            if len(shapes) > 1:
                raise FracinvError(f"The frames differ in size ({listing(shapes)}); crop them.")
            size = len(files) * frames.size / side**2
            require_memory(_BYTES_PER_PIXEL * size, "Reading the frames", "raise binning")
            stacks += [_binned(_readings(frame, gaps), side) for frame in frames]
    if len(stacks) != len(moments):
        raise FracinvError(
            f"There are {len(stacks)} frames of {listing(shapes)} pixels for {len(moments)} "
            "times; give one time for each frame."
        )
    values = np.reshape(stacks, (len(stacks), -1))
    down, across = side * np.indices(stacks[0].shape).reshape(2, -1)
    height, width = shapes.pop()
    shares = np.column_stack([(across + side / 2) / width, (down + side / 2) / height])
    points = edges[:, 0] + shares * (edges[:, 1] - edges[:, 0])
    kept = ~np.isnan(values).all(axis=0) & _on_mesh(points, mesh)
    if not kept.any():
        raise FracinvError("No pixel has a reading and lies on the mesh; check the extent.")
    pixels = [f"row {i}, column {j}" for i, j in zip(down[kept], across[kept], strict=True)]
    return SensorData(moments, points[kept], values[:, kept], noise, names=pixels)


def _checked_extent(extent: ArrayLike, origin: str) -> Floats:
    """Return x at the first and last column's outer edge, and y at the first and last row's."""
    edges = as_floats(extent, "extent")
    if edges.shape not in ((4,), (2, 2)) or not np.diff(edges.reshape(2, 2)).all():
        raise FracinvError(
            f"extent must be (left, right, bottom, top) around some area, not {extent!r:.60}."
        )
    if origin not in ("upper", "lower"):
        raise FracinvError(f"origin must be 'upper' or 'lower', not {origin!r:.60}.")
    across, up = edges.reshape(2, 2)
    return np.array([across, up[::-1] if origin == "upper" else up])


def _on_mesh(points: Floats, mesh: Mesh | None) -> Any:
    if mesh is None:
        return True
    if not isinstance(mesh, Mesh) or mesh.dim != 2:
        raise FracinvError(f"Frames need a Mesh in two dimensions, not {mesh!r:.60}.")
    return mesh.search.locate(points)[1] >= OUTSIDE


def _readings(frame: _Frames, gaps: Gaps) -> Floats:
    values = gaps.cleared(frame, "A frame")
    if np.isinf(values).any():
        raise FracinvError("A pixel is infinite; replace it by NaN, which marks it as missing.")
    return values


def _binned(frame: Floats, side: int) -> Floats:
    rows, columns = (size // side for size in frame.shape)
    if not rows or not columns:
        raise FracinvError(f"A frame of {frame.shape} pixels is too small for binning={side}.")
    squares = frame[: rows * side, : columns * side].reshape(rows, side, columns, side)
    return np.asarray((squares / side**2).sum(axis=(1, 3)))


def _frames_in(content: bytes, hints: Hints, name: str | None, due: int) -> _Frames:
    """Return ``(frame, row, column)`` values, of which the times suggest that `due` are here."""
    if content.startswith(TIFF):
        frames = read_pages(content)
    elif (arrays := arrays_in(content)) is not None:
        frames = _chosen(arrays, name)
        is_last = frames.ndim == 3 and frames.shape[-1] == due
        if is_last and len(frames) == due > 1:
            raise FracinvError(
                f"The array has the shape {frames.shape}, so the times could run along its first "
                "or its last axis; save each frame in a file of its own."
            )
        frames = np.moveaxis(frames, -1, 0) if is_last else frames.reshape(-1, *frames.shape[-2:])
    else:
        frames = _matrices(read_table(content, hints), due > 1)
    if frames.dtype.kind not in "fiu" or not frames.size:
        raise FracinvError(f"The frames are empty or hold {frames.dtype}; save real numbers.")
    return frames


def _chosen(arrays: Arrays, name: str | None) -> _Frames:
    stacks = [key for key, array in arrays.items() if array.ndim in (2, 3) and array.size]
    found = [key for key in stacks if name in (None, key, key.rpartition(".")[2])]
    found = [key for key in found if name or names.axis_of(key) is None]
    if len(found) != 1:
        raise FracinvError(
            f"The arrays of two or three dimensions are {listing(stacks)}; save the frames as one, "
            "and name it."
        )
    return arrays[found[0]]


def _counts_rows(table: Table, frames: list[Floats]) -> bool:
    """Tell a first column that numbers the rows, through the file or in each frame."""
    through = np.concatenate([frame[:, 0] for frame in frames])
    anew = np.concatenate([np.arange(len(frame)) for frame in frames])
    counts = [own + shift for own in (anew, np.arange(len(anew))) for shift in (0, 1)]
    is_count = any(np.array_equal(through, own) and np.ptp(own) for own in counts)
    if not is_count or len(table.columns) == 1:
        return False
    if table.header and names.is_index(table.name(0)):
        return True
    if np.ptp(through) > 1:
        raise FracinvError(
            "The first column may number the rows or be pixels; save the matrix without row "
            "numbers, or as .npy."
        )
    return False


def _matrices(table: Table, several: bool) -> _Frames:
    """Return the frames of a table, without the numbers or labels of its rows and columns."""
    first = [column[0].strip() for column in table.columns]
    counts = [[str(k + shift) for k in range(len(first))] for shift in (0, 1)]
    is_framed = any(first == ["", *own[:-1]] for own in counts)
    if is_framed or (first in counts and len(first) > 2 and not table.header):
        if not is_framed:
            raise FracinvError(
                "The first row may number the columns or be pixels; save the matrix without a "
                "header, or as .npy."
            )
        table = table.rows(np.arange(1, len(table.lines)))
    labelled = is_framed or (bool(table.sample(0)) and is_blank(table, 0))
    labelled |= bool(table.header) and not table.name(0) and any(table.header)
    if any(names.axis_of(title) is not None for title in table.header):
        raise FracinvError("This table lists coordinates; read it with read_sensors or read_field.")
    if len(table.columns) <= labelled or not table.lines:
        raise FracinvError("The table holds no matrix; save a line for each row of pixels.")
    matrix = np.column_stack([table.numbers(k) for k in range(labelled, len(table.columns))])
    breaks = np.flatnonzero(np.diff(table.lines) > 1) + 1
    frames = np.split(matrix, breaks)
    if not labelled and _counts_rows(table, frames):
        matrix = matrix[:, 1:]
        frames = np.split(matrix, breaks)
    heights = {len(frame) for frame in frames}
    if heights == {1}:  # Every line is followed by an empty one.
        return matrix[None]
    is_stack = len(heights) == 1 and (several or len(frames) == 1)
    frames = frames if is_stack else [matrix]
    has_blanks = np.isnan(matrix).any() and any("" in column for column in table.columns)
    if has_blanks or not is_stack:
        warn(
            [
                f"The matrix has empty lines or cells, and is taken as {frames[0].shape} pixels. "
                "An empty row or edge does not count; write NaN there if it should."
            ]
        )
    return np.array(frames)
