"""Reads VTU and VTP files, their parallel forms, and ParaView's collections of them."""

from pathlib import Path
from xml.etree.ElementTree import Element

import numpy as np

from fracinv.arrays import Indices
from fracinv.errors import FracinvError
from fracinv.io.contents import FileContents, Step, joined
from fracinv.io.files import naming, read_bytes
from fracinv.io.parsing import EXPORT, damaged, guarded, unsupported, whole
from fracinv.io.records import padded
from fracinv.io.unpacking import Allowance
from fracinv.io.vtk.cells import POLY_LINE, POLY_VERTEX, POLYGON, STRIP
from fracinv.io.vtk.dataset import Arrays, Piece, dataset_contents
from fracinv.io.vtk.xml_arrays import XmlFile

_SERIAL = ("UnstructuredGrid", "PolyData")
# In the order in which their cell data are counted.
_POLY_SECTIONS = {"Verts": POLY_VERTEX, "Lines": POLY_LINE, "Polys": POLYGON, "Strips": STRIP}
_NO_NUMBERS = ("String", "Bit")
_AS_VTU = "save it as .vtu (in ParaView: Merge Blocks, or Append Datasets)"


def read_vtk_xml(content: bytes, path: Path) -> FileContents:
    allowance = Allowance()
    file = XmlFile(content, allowance)
    if file.root.get("type") == "Collection":
        return _collection(file, path, allowance)
    return _dataset(file, path, allowance)


def _dataset(file: XmlFile, path: Path, allowance: Allowance) -> FileContents:
    kind = file.root.get("type", "")
    if kind not in [f"P{serial}" for serial in _SERIAL]:
        return dataset_contents(*_pieces(file))
    pieces = []
    field_data = _arrays(file, file.root.find(f"{kind}/FieldData"), None)
    for element in file.root.iterfind(f"{kind}/Piece[@Source]"):
        source = path.parent / element.attrib["Source"]
        content = read_bytes(source)
        with naming(source.name), guarded("VTK's XML", EXPORT):
            own, own_data = _pieces(XmlFile(content, allowance))
        pieces += own
        field_data = own_data | field_data
    return dataset_contents(pieces, field_data)


def _collection(file: XmlFile, path: Path, allowance: Allowance) -> FileContents:
    """Read a series of files on one mesh. The parts of one time lie side by side."""
    parts: dict[float | None, list[FileContents]] = {}
    for element in file.root.iterfind("Collection/DataSet"):
        source = path.parent / element.attrib["file"]
        time = float(element.attrib["timestep"]) if element.get("timestep") else None
        content = read_bytes(source)
        with naming(source.name), guarded("VTK's XML", EXPORT):
            part = _dataset(XmlFile(content, allowance), source, allowance)
        parts.setdefault(time, []).append(part)
    if not parts:
        raise FracinvError("The collection lists no file; save the data again.")
    states = {time: joined(members) for time, members in parts.items()}
    first = next(iter(states.values()))
    if not all(np.array_equal(state.points, first.points) for state in states.values()):
        raise unsupported("a mesh that changes in time", "read the file of one step")
    steps = [
        Step(label, state.times.get(label) if time is None else time, values)
        for time, state in states.items()
        for label, values in state.fields.items()
    ]
    first.fields = {}
    first.times = {}
    first.add_steps(steps)
    return first


def _pieces(file: XmlFile) -> tuple[list[Piece], Arrays]:
    kind = file.root.get("type", "")
    if kind not in _SERIAL:
        raise unsupported(f"a data set of the type {kind!r}", _AS_VTU)
    grid = file.root.find(kind)
    if grid is None:
        raise damaged(f"There is no <{kind}>")
    if len(grid.get("TimeValues", "").split()) > 1:
        raise unsupported("several time steps in one data set", "save one file for each step")
    pieces = [
        _piece(file, element, kind)
        for element in grid.iterfind("Piece")
        if int(element.attrib["NumberOfPoints"])
    ]
    field_data = _arrays(file, grid.find("FieldData"), None)
    if grid.get("TimeValues", "").strip():
        field_data["TimeValue"] = np.array(float(grid.attrib["TimeValues"]))
    return pieces, field_data


def _arrays(file: XmlFile, section: Element | None, rows: int | None) -> Arrays:
    """Return the arrays of numbers. Text and bits are neither fields nor groups."""
    arrays: Arrays = {}
    for number, element in enumerate([] if section is None else section.findall("DataArray")):
        if element.get("type") not in _NO_NUMBERS:
            name = element.get("Name") or f"array {number}"
            arrays[f"{name}#{number}" if name in arrays else name] = file.array(element, rows)
    return arrays


def _indices(file: XmlFile, piece: Element, section: str, name: str, count: int) -> Indices:
    element = piece.find(f"{section}/DataArray[@Name='{name}']")
    if not count:
        return np.empty(0, np.int64)
    if element is None:
        raise damaged(f"<{section}> lacks the array {name!r}")
    values = file.array(element).ravel()
    values = values if name == "types" and values.dtype == np.uint8 else whole(values, name)
    if name == "offsets" and len(values) == count + 1 and values[0] == 0:
        return values[1:]
    if len(values) != count:
        raise damaged(f"The array {name!r} holds {len(values)} numbers in place of {count}")
    return values


def _piece(file: XmlFile, piece: Element, kind: str) -> Piece:
    n_points = int(piece.attrib["NumberOfPoints"])
    coordinates = piece.find("Points/DataArray")
    if coordinates is None:
        raise damaged("A piece has no points")
    points = file.array(coordinates, n_points)
    points = np.asarray(points, float) if points.shape[1] == 3 else padded(points)
    sections = _POLY_SECTIONS if kind == "PolyData" else {"Cells": 0}
    parts = []
    for section, code in sections.items():
        count = int(piece.get(f"NumberOf{section}", "0"))
        ends = _indices(file, piece, section, "offsets", count)
        nodes = _indices(file, piece, section, "connectivity", int(ends[-1]) if count else 0)
        types = np.full(count, code) if code else _indices(file, piece, section, "types", count)
        sizes = ends.copy()
        sizes[1:] -= ends[:-1]
        parts.append((types, sizes, nodes))
    types, sizes, nodes = parts[0] if len(parts) == 1 else map(np.hstack, zip(*parts, strict=True))
    point_data = _arrays(file, piece.find("PointData"), n_points)
    cell_data = _arrays(file, piece.find("CellData"), len(types))
    arrays = piece.iterfind("CellData/*")
    skipped = [each.get("Name", "") for each in arrays if each.get("type") in _NO_NUMBERS]
    return Piece(points, types, sizes, nodes, point_data, cell_data, skipped)
