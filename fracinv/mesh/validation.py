"""What every mesh must satisfy."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from fracinv.arrays import Floats, Indices, Mask, as_floats, chunks, frozen
from fracinv.errors import FracinvError
from fracinv.io.records import GroupName
from fracinv.mesh.geometry import spelled
from fracinv.mesh.mapping import CellMaps
from fracinv.mesh.shapes import CORNER_COUNTS
from fracinv.mesh.topology import Skin, keys_of, locate_facets, sides_of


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
    if array.ndim != 2 or array.shape[1] not in CORNER_COUNTS[dim] or not len(array):
        shapes = " or ".join(f"(m, {count})" for count in CORNER_COUNTS[dim])
        raise FracinvError(
            f"cells must have the shape {shapes} for points in {dim}D, not {array.shape}; give the "
            "corners of one cell per row, and drop a coordinate that is constant."
        )
    used = np.zeros(n_points, bool)
    used[array] = True
    if not used.all():
        raise FracinvError(
            f"Point {used.argmin()} belongs to no cell ({(~used).sum()} are unused); remove the "
            "unused points, as Mesh.read does."
        )
    return frozen(array)


def signed_volumes(maps: CellMaps) -> Floats:
    """Two Gauss points along each axis are exact for a box."""
    shape = maps.shape
    if shape.is_simplex:
        return np.asarray(maps.determinants(shape.centre)[0] * shape.volume)
    if (tangled := maps.tangled()).any():
        raise FracinvError(
            f"{_first_cell(maps, tangled)} is twisted or not convex ({tangled.sum()} such cells); "
            "list the corners around each face, as gmsh does, or split the cells into simplices."
        )
    gauss = shape.centre + (shape.corners.T - shape.centre) / np.sqrt(3)
    return np.asarray(maps.determinants(gauss).mean(axis=0))


def tangle_in(maps: CellMaps) -> str | None:
    """Say where curved cells fold over, if they do."""
    if not (tangled := maps.tangled()).any():
        return None
    return (
        f"{_first_cell(maps, tangled)} is tangled: its curved sides cross ({tangled.sum()} such "
        "cells), so only linear elements can use this mesh. Mesh that place more finely, or in "
        "gmsh set Mesh.HighOrderOptimize = 2."
    )


def _first_cell(maps: CellMaps, chosen: Mask) -> str:
    first = int(chosen.argmax())
    return f"Cell {first} at {spelled(maps.points[maps.cells[first]].mean(axis=0))}"


def check_volumes(maps: CellMaps, volumes: Floats, diameters: Floats) -> None:
    points = maps.points
    flat = np.empty(len(volumes), bool)
    for part in chunks(len(volumes)):
        sizes = diameters[part]
        rounding = np.finfo(float).eps * np.abs(points.take(maps.cells[part, 0], 0).T).max(axis=0)
        flat[part] = volumes[part] <= (1e-13 * sizes + rounding) * sizes ** (points.shape[1] - 1)
    if flat.any():
        raise FracinvError(
            f"{_first_cell(maps, flat)} is degenerate: it has no volume ({flat.sum()} such cells); "
            "remove it or mesh that place again."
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
    width = skin.facets.shape[1]
    checked = {}
    for name, members in boundaries.items():
        if callable(members):
            chosen = np.asarray(members(points[skin.facets].mean(axis=1).T), dtype=bool)
            members = skin.facets[np.broadcast_to(chosen, len(skin.facets))]
        facets = _indices(members, f"Boundary {name!r}", n_points)
        facets = facets.reshape(-1, 1) if dim == 1 else facets
        if facets.ndim != 2 or facets.shape[1] != width or not len(facets):
            raise FracinvError(
                f"Boundary {name!r} must list the vertices of one or more facets in the shape "
                f"(k, {width}), not {facets.shape}."
            )
        first = np.unique(keys_of(facets, n_points), return_index=True)[1]
        checked[_checked_name(name)] = np.sort(facets[first], axis=1)
    if not checked:
        return {}
    listed = np.vstack(list(checked.values()))
    owners, sides = locate_facets(listed, cells, n_points)
    if (owners < 0).any():
        raise FracinvError(
            f"A boundary lists the vertices {listed[owners.argmin()].tolist()}, which are not a "
            "facet of any cell; check their numbering."
        )
    if width > dim:  # The corners of a quadrilateral must run around it.
        listed = sides_of(cells[owners], width)[sides, np.arange(len(sides))]
    ends = np.cumsum([len(facets) for facets in checked.values()])
    return dict(zip(checked, map(frozen, np.split(listed, ends)), strict=False))
