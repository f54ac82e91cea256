"""XDMF's cells, which have the nodes of VTK's in the same order."""

from collections.abc import Mapping
from typing import Any
from xml.etree.ElementTree import Element

import numpy as np
from numpy.typing import NDArray

from fracinv.arrays import Floats, Indices
from fracinv.io.parsing import record_starts, shaped, unsupported
from fracinv.io.records import Block
from fracinv.io.vtk.cells import POLY_LINE, POLY_VERTEX, POLYGON, TYPES, cell_blocks
from fracinv.io.xdmf.document import setting

# Each type's number in a mixed topology, and VTK's number for it.
# fmt: off
_TYPES = {
    "polyvertex": (1, POLY_VERTEX), "polyline": (2, POLY_LINE), "polygon": (3, POLYGON),
    "triangle": (4, 5), "quadrilateral": (5, 9), "tetrahedron": (6, 10), "pyramid": (7, 14),
    "wedge": (8, 13), "hexahedron": (9, 12), "edge_3": (34, 21), "quadrilateral_9": (35, 28),
    "triangle_6": (36, 22), "quadrilateral_8": (37, 23), "tetrahedron_10": (38, 24),
    "pyramid_13": (39, 27), "wedge_15": (40, 26), "wedge_18": (41, 32), "hexahedron_20": (48, 25),
    "hexahedron_24": (49, 33), "hexahedron_27": (50, 29),
}
_SHORT = {"tri_": "triangle_", "quad_": "quadrilateral_", "tet_": "tetrahedron_",
          "hex_": "hexahedron_"}
# fmt: on
_POLYHEDRON = 16


def topology_blocks(
    topology: Element, nodes: Indices, points: Floats, data: Mapping[str, NDArray[Any]]
) -> list[Block]:
    kind = setting(topology, "TopologyType", "Type")
    for short, full in _SHORT.items():
        kind = full + kind.removeprefix(short) if kind.startswith(short) else kind
    offset = int(topology.get("BaseOffset", "0"))
    stated = topology.get("NumberOfElements") or topology.get("Dimensions")
    count = int(np.prod([int(word) for word in stated.split()])) if stated else None
    if kind == "mixed":
        types, sizes, nodes = _mixed(nodes.ravel())
        return cell_blocks(points, types, sizes, nodes - offset, _rows(data, types))
    if kind not in _TYPES:
        raise unsupported(f"cells of the type {kind!r}")
    code = _TYPES[kind][1]
    size = TYPES[code][1] if code in TYPES else int(topology.get("NodesPerElement", "0"))
    size = size or (nodes.size // count if count else nodes.shape[-1])
    table = shaped(nodes, nodes.size // size if count is None else count, size, "The topology")
    if order := topology.get("Order"):
        raise unsupported(f"a topology with the order {order!r}")
    types = np.full(len(table), code)
    sizes = np.full(len(table), size)
    return cell_blocks(points, types, sizes, table.ravel() - offset, _rows(data, types))


def _rows(data: Mapping[str, NDArray[Any]], types: Indices) -> dict[str, NDArray[Any]]:
    return {label: values.reshape(len(types), -1) for label, values in data.items() if values.size}


def _mixed(records: Indices) -> tuple[Indices, Indices, Indices]:
    """Split records of a type, a count where the type leaves it open, and the nodes."""
    codes = np.zeros(max(number for number, _ in _TYPES.values()) + 2, np.int64)
    counts = np.zeros_like(codes)
    for number, code in _TYPES.values():
        codes[number] = code
        counts[number] = TYPES[code][1] or 0 if code in TYPES else 0
    numbers = records.clip(0, len(codes) - 1)
    counted = counts[numbers] == 0
    sizes = np.where(counted, np.roll(records, -1), counts[numbers])
    # An unknown type takes the rest, so that it is found below as the last cell.
    rest = np.arange(len(records), 0, -1)
    starts = record_starts(np.where(codes[numbers], 1 + counted + sizes, rest), "The topology")
    if len(starts) and not codes[numbers[starts[-1]]]:
        number = records[starts[-1]]
        raise unsupported("polyhedra" if number == _POLYHEDRON else f"cells of the type {number}")
    nodes = np.delete(records, np.r_[starts, starts[counted[starts]] + 1])
    return codes[numbers[starts]], sizes[starts], nodes
