"""Writes VTU. Regions go into the cell data and boundaries into the field data."""

import base64
import json
import re
import struct
from collections.abc import Iterator
from itertools import starmap
from typing import Any
from xml.sax.saxutils import quoteattr

import numpy as np
from numpy.typing import NDArray

from fracinv.errors import FracinvError
from fracinv.io.records import MeshRecord, families_of, group_label
from fracinv.io.vtk.boundaries import boundary_landmarks
from fracinv.io.vtk.cells import vtk_cells
from fracinv.io.vtk.dataset import FAMILY, GROUPS, Arrays
from fracinv.io.vtk.xml_arrays import DTYPES

_KINDS = {"f": "Float64", "i": "Int64", "u": "UInt8"}
# An array for each group is handy in ParaView. Past this count, those would outweigh the cells.
_MOST_ARRAYS = 32


def vtu_chunks(mesh: MeshRecord) -> Iterator[bytes]:
    """Yield the file piece by piece."""
    code, nodes = vtk_cells(mesh)
    n_cells, width = nodes.shape
    field_data, cell_data = _group_arrays(mesh)
    yield (
        b'<?xml version="1.0" encoding="UTF-8"?>\n<VTKFile type="UnstructuredGrid" version="1.0" '
        b'byte_order="LittleEndian" header_type="UInt64">\n<UnstructuredGrid>\n<FieldData>\n'
    )
    yield from starmap(_array, (field_data | boundary_landmarks(mesh, nodes)).items())
    yield b"</FieldData>\n"
    yield f'<Piece NumberOfPoints="{len(mesh.points)}" NumberOfCells="{n_cells}">\n'.encode()
    yield b"<Points>\n" + _array("Points", mesh.points) + b"</Points>\n<Cells>\n"
    yield _array("connectivity", nodes.ravel())
    yield _array("offsets", width * np.arange(1, n_cells + 1))
    yield _array("types", np.full(n_cells, code, np.uint8))
    yield b"</Cells>\n<PointData>\n"
    yield from starmap(_array, mesh.fields.items())
    yield b"</PointData>\n<CellData>\n"
    yield from starmap(_array, cell_data.items())
    yield b"</CellData>\n</Piece>\n</UnstructuredGrid>\n</VTKFile>\n"


def _group_arrays(mesh: MeshRecord) -> tuple[Arrays, Arrays]:
    """Return the field data and the cell data that hold the groups."""
    lists = {group_label("boundary", name): f.ravel() for name, f in mesh.boundaries.items()}
    regions = {group_label("region", name): cells for name, cells in mesh.regions.items()}
    if len(regions) + len(lists) <= _MOST_ARRAYS:
        marks = (np.bincount(cells, minlength=len(mesh.cells)) for cells in regions.values())
        return lists, {label: own.astype("u1") for label, own in zip(regions, marks, strict=True)}
    numbers, families = families_of(mesh.regions, len(mesh.cells))
    table = dict(zip(regions, families.values(), strict=True))
    table |= {label: values.tolist() for label, values in lists.items()}
    text = np.frombuffer(json.dumps(table).encode(), "u1")
    return {GROUPS: text}, {FAMILY: numbers} if regions else {}


def _array(name: str, values: NDArray[Any]) -> bytes:
    if re.search(r"[\x00-\x08\x0b\x0c\x0e-\x1f]", name):
        raise FracinvError(f"XML cannot store the control character in {name!r}; rename it.")
    kind = _KINDS[values.dtype.kind]
    raw = values.astype("<" + DTYPES[kind]).tobytes()
    components = f' NumberOfComponents="{values.shape[1]}"' if values.ndim == 2 else ""
    opening = (
        f'<DataArray type="{kind}" Name={quoteattr(name)} NumberOfTuples="{len(values)}"'
        f'{components} format="binary">'
    )
    return (
        opening.encode() + base64.b64encode(struct.pack("<Q", len(raw)) + raw) + b"</DataArray>\n"
    )
