"""Gathers the grids of an XDMF file: a mesh, its tags, and the steps of its fields.

Grids on the same points make one piece, whether they add a time step, tags or facets to it.
"""

from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element

import numpy as np
from numpy.typing import NDArray

from fracinv.arrays import Floats, Indices
from fracinv.errors import FracinvError
from fracinv.io.contents import CELL_DATA, FileContents, Step, joined
from fracinv.io.groups import add_members, group_by_cell_data
from fracinv.io.parsing import damaged, unsupported, whole
from fracinv.io.records import padded
from fracinv.io.xdmf.document import DEEPEST, Document, setting
from fracinv.io.xdmf.topology import topology_blocks

_CHECKPOINT = "is a finite-element checkpoint; save it with XDMFFile.write or write_function"


@dataclass
class _Cells:
    """One topology. `sets` lists cells, and `changing` names cell data that vary in time."""

    topology: Element
    nodes: Indices
    data: dict[str, NDArray[Any]] = field(default_factory=dict)
    sets: dict[str, Indices] = field(default_factory=dict)
    changing: set[str] = field(default_factory=set)


@dataclass
class _Piece:
    contents: FileContents
    cells: list[_Cells] = field(default_factory=list)
    steps: list[Step] = field(default_factory=list)
    times: set[float] = field(default_factory=set)


def read_xdmf(content: bytes, path: Path) -> FileContents:
    pieces: list[_Piece] = []
    with ExitStack() as files:
        document = Document(content, path, files)
        for domain in document.children(document.root, "Domain"):
            for grid, time in _uniform_grids(document, domain, None, []):
                _add_grid(document, grid, time, pieces)
    if not pieces:
        raise FracinvError("The file holds no grid; write the mesh into it.")
    if len({frozenset(piece.times) for piece in pieces if piece.times}) > 1:
        raise unsupported("a mesh that changes in time", "write one step to a file of its own")
    for piece in pieces:
        for cells in piece.cells:
            _add_blocks(cells, piece.contents)
        piece.contents.add_steps(piece.steps)
    return group_by_cell_data(joined([piece.contents for piece in pieces]))


def _uniform_grids(
    document: Document, parent: Element, time: float | None, above: list[Element]
) -> Iterator[tuple[Element, float | None]]:
    if parent in above or len(above) > DEEPEST:
        raise damaged("Grids include each other in a circle")
    grids = document.children(parent, "Grid")
    listed = _times(document, parent, len(grids))
    for index, grid in enumerate(grids):
        inherited = listed[index] if len(listed) == len(grids) else time
        own = _times(document, grid, 1)
        moment = own[0] if len(own) == 1 else inherited
        kind = setting(grid, "GridType", default="uniform")
        if kind == "subset":
            raise unsupported("a grid that is a subset of another")
        if kind in ("collection", "tree"):
            yield from _uniform_grids(document, grid, moment, [*above, parent])
        else:
            yield grid, moment


def _times(document: Document, grid: Element, count: int) -> list[float]:
    """Return a grid's one time, or those of its `count` children."""
    for element in document.children(grid, "Time"):
        kind = setting(element, "TimeType", "Type", default="single")
        if "Value" in element.attrib:
            return [float(element.attrib["Value"])]
        values = document.array(document.children(element, "DataItem")[0]).ravel().tolist()
        if kind == "hyperslab":
            return [values[0] + values[1] * step for step in range(count)]
        if kind in ("list", "single"):
            return list(values[:count])
    return []


def _points(document: Document, geometry: Element) -> Floats:
    kind = setting(geometry, "GeometryType", "Type", default="xyz")
    arrays = [document.array(item) for item in document.children(geometry, "DataItem")]
    if kind in ("x", "xy", "xyz"):
        return padded(arrays[0].reshape(-1, len(kind)))
    if kind in ("x_y", "x_y_z"):
        return padded(np.column_stack([values.ravel() for values in arrays]))
    raise unsupported(f"a geometry of the type {kind!r}")


def _add_grid(document: Document, grid: Element, time: float | None, pieces: list[_Piece]) -> None:
    topologies = document.children(grid, "Topology")
    geometries = document.children(grid, "Geometry")
    if not topologies or not geometries:
        raise FracinvError(
            f"The grid {grid.get('Name', '')!r} has no topology or no geometry; write the mesh "
            "into the same file."
        )
    if (kind := setting(topologies[0], "TopologyType", "Type")).endswith("mesh"):
        raise unsupported(f"a structured grid ({kind})", "save it as .vtu or as legacy .vtk")
    points = _points(document, geometries[0])
    piece = next((p for p in pieces if np.array_equal(p.contents.points, points)), None)
    if piece is None:
        pieces.append(piece := _Piece(FileContents(points, [])))
    if time is not None:
        piece.times.add(time)
    nodes = whole(document.array(document.children(topologies[0], "DataItem")[0]), "The topology")
    cells = next((c for c in piece.cells if np.array_equal(c.nodes, nodes)), None)
    if cells is None:
        piece.cells.append(cells := _Cells(topologies[0], nodes))
    for attribute in document.children(grid, "Attribute"):
        _add_attribute(document, attribute, time, piece, cells)
    for element in document.children(grid, "Set"):
        name = element.get("Name") or "set"
        kind = setting(element, "SetType", "Type")
        rows = whole(document.array(document.children(element, "DataItem")[0]).ravel(), name)
        if kind == "cell":
            cells.sets[name] = rows
        elif kind == "node":
            piece.contents.node_sets[name] = rows
        else:
            piece.contents.warnings.append(f"The group {name!r}, a set of {kind}s, was dropped.")


def _add_attribute(
    document: Document, attribute: Element, time: float | None, piece: _Piece, cells: _Cells
) -> None:
    name = attribute.get("Name") or "data"
    centre = setting(attribute, "Center", default="node")
    items = document.children(attribute, "DataItem")
    contents = piece.contents
    if setting(attribute, "ItemType") == "finiteelementfunction":
        contents.unread[name] = _CHECKPOINT
    elif setting(items[0], "ItemType", "Type") == "function":
        contents.unread[name] = "is given by a formula; save its values"
    elif centre == "node":
        values = document.array(items[0])
        if not values.size or values.size % len(contents.points):
            raise damaged(f"{name!r} has not one value for each point")
        if not name.startswith(("vtk", "gmsh:", "medit:")):
            piece.steps.append(Step(name, time, values.reshape(len(contents.points), -1)))
    elif centre == "cell":
        values = document.array(items[0])
        if not np.array_equal(cells.data.setdefault(name, values), values):
            cells.changing.add(name)
            contents.unread[name] = CELL_DATA
    elif centre != "grid":
        contents.unread[name] = f"is given per {centre}; save it at the nodes"
        contents.warnings.append(f"{name!r} is given per {centre}, and makes no group.")


def _add_blocks(cells: _Cells, contents: FileContents) -> None:
    data = {name: values for name, values in cells.data.items() if name not in cells.changing}
    earlier = sum(len(block.corners) for block in contents.blocks)
    for block in topology_blocks(cells.topology, cells.nodes, contents.points, data):
        assert block.tags is not None
        for name, rows in cells.sets.items():
            add_members(block, name, np.flatnonzero(np.isin(block.tags, rows)))
        # Further topologies come after the first, whose cells they may repeat.
        block.tags = block.tags + earlier
        contents.blocks.append(block)
