"""VTK's cell types. The corners come first among the nodes of each."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fracinv.arrays import Floats, Indices
from fracinv.io.groups import block_of
from fracinv.io.parsing import damaged, unsupported
from fracinv.io.records import SHAPES, Block, MeshRecord, rows_by_value, shape_named

EMPTY = 0
POLY_VERTEX = 2
POLY_LINE = 4
STRIP = 6
POLYGON = 7
# The types of cells with 2, 4 and 8 corners that count along x first, then y, then z.
GRID_CELLS = {1: 3, 2: 8, 3: 11}

# Each type's number of nodes; the Lagrange and Bézier cells have any number.
# fmt: off
_NODE_COUNTS: dict[str, dict[int, int | None]] = {
    "vertex": {1: 1},
    "line": {3: 2, 21: 3, 35: 4, 68: None, 75: None},
    "triangle": {5: 3, 22: 6, 34: 7, 69: None, 76: None},
    "quad": {8: 4, 9: 4, 23: 8, 28: 9, 30: 6, 70: None, 77: None},
    "tetra": {10: 4, 24: 10, 71: None, 78: None},
    "hexahedron": {11: 8, 12: 8, 25: 20, 29: 27, 33: 24, 72: None, 79: None},
    "wedge": {13: 6, 26: 15, 31: 12, 32: 18, 73: None, 80: None},
    "pyramid": {14: 5, 27: 13, 37: 19, 74: None, 81: None},
}
# fmt: on
TYPES = {code: (shape, n) for shape, counts in _NODE_COUNTS.items() for code, n in counts.items()}
_AROUND = {8: [0, 1, 3, 2], 11: [0, 1, 3, 2, 4, 5, 7, 6]}
# Where the nodes of a type stand in gmsh's order.
_FROM_GMSH = {
    24: [*range(8), 9, 8],
    29: [*range(9), 11, 13, 9, 16, 18, 19, 17, 10, 12, 14, 15, 22, 23, 21, 24, 20, 25, 26],
}
_CHAINS = {POLY_VERTEX: "vertex", POLY_LINE: "line", STRIP: "triangle"}
_OTHERS = {15: "pentagonal prisms", 16: "hexagonal prisms", 41: "point sets", 42: "polyhedra"}
_CURE = "split them first (in ParaView: Tetrahedralize)"


def vtk_cells(mesh: MeshRecord) -> tuple[int, Indices]:
    """Return the type of the cells to write, and their nodes."""
    nodes = mesh.nodes(mesh.cells)
    kind = shape_named(mesh.dim, mesh.cells.shape[1]), nodes.shape[1]
    code = next(code for code in TYPES if TYPES[code] == kind and code not in _AROUND)
    return code, nodes[:, _FROM_GMSH[code]] if code in _FROM_GMSH else nodes


def cell_blocks(
    points: Floats, types: Indices, sizes: Indices, nodes: Indices, data: Mapping[str, NDArray[Any]]
) -> list[Block]:
    """Sort cells into blocks. Each cell in turn takes as many of the `nodes` as its size says."""
    if len(types) != len(sizes):
        raise damaged("The cells and their types differ in number")
    if sizes.min(initial=0) < 0 or sizes.sum() > len(nodes):
        raise damaged("The offsets of the cells do not fit their list of points")
    for label, values in data.items():
        if len(values) != len(types):
            raise damaged(f"{label!r} has not one value for each cell")
    blocks = []
    for code, cells in rows_by_value(types).items():
        mixed = len(cells) < len(types)
        for size, rows in rows_by_value(sizes[cells] if mixed else sizes).items():
            parents = cells[rows] if mixed else rows
            if len(rows) == len(types):
                table = nodes[: size * len(rows)].reshape(len(rows), size)
            else:
                table = nodes[np.cumsum(sizes)[parents, None] + np.arange(-size, 0)]
            if code == EMPTY or not len((block := _block(code, table, points)).corners):
                continue
            if len(block.corners) > len(parents):
                parents = parents.repeat(len(block.corners) // len(parents))
            if code == STRIP:
                # A strip turns a corner by repeating a point.
                proper = (block.corners != np.roll(block.corners, 1, axis=1)).all(axis=1)
                block.corners = block.corners[proper]
                parents = parents[proper]
            block.tags = parents
            block.data = {label: values[parents] for label, values in data.items()}
            blocks.append(block)
    return [block for block in blocks if len(block.corners)]


def _block(code: int, nodes: Indices, points: Floats) -> Block:
    size = nodes.shape[1]
    if code in _CHAINS:
        width = SHAPES[_CHAINS[code]][1]
        windows = np.arange(size - width + 1)[:, None] + np.arange(width)
        return Block(_CHAINS[code], nodes[:, windows].reshape(-1, width))
    if code == POLYGON and size >= 3:
        return _polygons(nodes, points)
    if code not in TYPES:
        raise unsupported(_OTHERS.get(code, f"cells of the VTK type {code}"), _CURE)
    shape, count = TYPES[code]
    if count not in (None, size):
        raise damaged(f"A cell of the VTK type {code} has {size} points")
    return block_of(shape, nodes[:, _AROUND[code]] if code in _AROUND else nodes)


def _polygons(nodes: Indices, points: Floats) -> Block:
    """Cut polygons into fans of triangles, which is right where all of them face one way."""
    size = nodes.shape[1]
    if size <= 4:
        return Block("triangle" if size == 3 else "quad", nodes)
    fans = nodes[:, np.column_stack([np.zeros(size - 2, int), np.r_[1 : size - 1], np.r_[2:size]])]
    edges = points[fans[..., 1:]] - points[fans[..., :1]]
    normals = np.cross(edges[:, :, 0], edges[:, :, 1])
    total = normals.sum(axis=1, keepdims=True)
    if not ((normals * total).sum(axis=2) > 1e-12 * (total**2).sum(axis=2)).all():
        raise unsupported("polygons that are not strictly convex", _CURE)
    return Block("triangle", fans.reshape(-1, 3))


def grid_cells(counts: list[int]) -> tuple[int, Indices]:
    """Return the type and the nodes of the cells of a grid with these counts of points."""
    strides = np.cumprod([1, *counts[:-1]])
    first = np.zeros(1, np.int64)
    steps = np.zeros(1, np.int64)
    for count, stride in zip(counts, strides, strict=True):
        if count > 1:
            first = (stride * np.arange(count - 1)[:, None] + first).ravel()
            steps = np.concatenate([steps, steps + stride])
    return GRID_CELLS.get(sum(count > 1 for count in counts), EMPTY), first[:, None] + steps
