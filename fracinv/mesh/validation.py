"""What every mesh must satisfy."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from fracinv.arrays import Floats, Indices, as_floats, chunks, frozen
from fracinv.errors import FracinvError
from fracinv.io.records import GroupName
from fracinv.mesh.geometry import spelled
from fracinv.mesh.topology import Skin, keys_of, locate_facets


def checked_points(points: Any) -> Floats:
    array = as_floats(points, "points")
    if array.ndim == 1:
        array = array[:, None]
    if array.ndim != 2 or array.shape[1] not in (1, 2, 3) or len(array) <= array.shape[1]:
        raise FracinvError(
            f"points must have the shape (n, dim) with dim 1, 2 or 3, not {array.shape}; "
            "give one row per point."
        )
    if max(array.max(), -array.min()) > 1e50:
        raise FracinvError("A coordinate exceeds 1e50; check the points, or rescale them.")
    return frozen(array)


def _indices(values: Any, name: str, limit: int) -> Indices:
    if not (isinstance(values, np.ndarray) and values.dtype.kind in "iu"):
        values = as_floats(values, name)
        if (values != np.floor(values)).any():
            raise FracinvError(f"{name} must hold whole numbers: they are indices.")
    if values.size and (values.min() < 0 or values.max() >= limit):
        raise FracinvError(
            f"{name} must hold indices from 0 to {limit - 1}, but they run from {values.min()} "
            f"to {values.max()}; count from 0."
        )
    return np.array(values, dtype=np.int64, order="C")


def checked_cells(cells: Any, points: Floats) -> Indices:
    n_points, dim = points.shape
    array = _indices(cells, "cells", n_points)
    if array.ndim != 2 or array.shape[1] != dim + 1 or not len(array):
        raise FracinvError(
            f"cells must have the shape (m, {dim + 1}) for points in {dim}D, not {array.shape}; "
            "give one simplex per row, and drop a coordinate that is constant."
        )
    used = np.zeros(n_points, bool)
    used[array] = True
    if not used.all():
        raise FracinvError(
            f"Point {used.argmin()} belongs to no cell ({(~used).sum()} are unused); remove the "
            "unused points, as Mesh.read does."
        )
    return frozen(array)


def check_volumes(points: Floats, cells: Indices, volumes: Floats, diameters: Floats) -> None:
    rounding = np.finfo(float).eps * max(points.max(), -points.min())
    flat = np.empty(len(cells), bool)
    for part in chunks(len(cells)):
        sizes = diameters[part]
        flat[part] = volumes[part] <= (1e-13 * sizes + rounding) * sizes ** (points.shape[1] - 1)
    if flat.any():
        first = int(flat.argmax())
        raise FracinvError(
            f"Cell {first} at {spelled(points[cells[first]].mean(axis=0))} is degenerate: it has "
            f"no volume ({flat.sum()} such cells); remove it or mesh that place again."
        )


def _checked_name(name: Any) -> GroupName:
    if isinstance(name, str) and name:
        return str(name)
    if isinstance(name, int | np.integer) and 0 < name < 2**31:
        return int(name)
    raise FracinvError(f"A group's name must be text or a positive whole number, not {name!r}.")


def checked_regions(regions: Mapping[Any, Any], n_cells: int) -> dict[GroupName, Indices]:
    checked = {}
    for name, members in regions.items():
        if np.asarray(members).dtype == bool:
            if np.shape(members) != (n_cells,):
                raise FracinvError(f"The mask of region {name!r} needs {n_cells} entries.")
            members = np.flatnonzero(members)
        cells = _indices(members, f"Region {name!r}", n_cells).ravel()
        if not len(cells):
            raise FracinvError(f"Region {name!r} holds no cell; give it some or leave it out.")
        if (cells[1:] <= cells[:-1]).any():
            cells.sort()
            cells = cells[np.diff(cells, prepend=-1) > 0]
        checked[_checked_name(name)] = frozen(cells)
    return checked


def checked_boundaries(
    boundaries: Mapping[Any, Any], points: Floats, cells: Indices, skin: Skin
) -> dict[GroupName, Indices]:
    n_points, dim = points.shape
    checked = {}
    for name, members in boundaries.items():
        if callable(members):
            chosen = np.asarray(members(points[skin.facets].mean(axis=1).T), dtype=bool)
            members = skin.facets[np.broadcast_to(chosen, len(skin.facets))]
        facets = _indices(members, f"Boundary {name!r}", n_points)
        facets = facets.reshape(-1, 1) if dim == 1 else facets
        if facets.ndim != 2 or facets.shape[1] != dim or not len(facets):
            raise FracinvError(
                f"Boundary {name!r} must list the vertices of one or more facets in the shape "
                f"(k, {dim}), not {facets.shape}."
            )
        first = np.unique(keys_of(facets, n_points), return_index=True)[1]
        checked[_checked_name(name)] = frozen(np.sort(facets[first], axis=1))
    if checked:
        listed = np.vstack(list(checked.values()))
        stray = listed[locate_facets(listed, cells, n_points)[0] < 0]
        if len(stray):
            raise FracinvError(
                f"A boundary lists the vertices {stray[0].tolist()}, which are not a facet of "
                "any cell; check their numbering."
            )
    return checked
