"""Writes VTU. Regions go into the cell data and boundaries into the field data."""

import base64
import json
import re
import struct
from collections.abc import Iterator
from typing import Any
from xml.sax.saxutils import quoteattr

import numpy as np
from numpy.typing import NDArray

from fracinv.errors import FracinvError
from fracinv.io.records import SimplexMesh, families_of, group_label
from fracinv.io.vtk.boundaries import boundary_landmarks
from fracinv.io.vtk.dataset import FAMILY, GROUPS

_CELL_TYPES = {1: 3, 2: 5, 3: 10}
_DTYPES = {"Float64": "<f8", "Int64": "<i8", "UInt8": "u1"}
# An array for each group is handy in ParaView. Past this count, those would outweigh the cells.
_MOST_ARRAYS = 32


def vtu_chunks(mesh: SimplexMesh) -> Iterator[bytes]:
    """Yield the file piece by piece."""
    n_cells = len(mesh.cells)
    lists = {group_label("boundary", name): f.ravel() for name, f in mesh.boundaries.items()}
    many = len(mesh.regions) + len(lists) > _MOST_ARRAYS
    yield (
        b'<?xml version="1.0" encoding="UTF-8"?>\n<VTKFile type="UnstructuredGrid" version="1.0" '
        b'byte_order="LittleEndian" header_type="UInt64">\n<UnstructuredGrid>\n<FieldData>\n'
    )
    if many:
        numbers, families = families_of(mesh.regions, n_cells)
        table = {group_label("region", name): own for name, own in families.items()}
        text = json.dumps(table | {label: values.tolist() for label, values in lists.items()})
        yield _array(GROUPS, "UInt8", np.frombuffer(text.encode(), np.uint8))
    for label, values in (({} if many else lists) | boundary_landmarks(mesh)).items():
        yield _array(label, "Float64" if values.dtype.kind == "f" else "Int64", values)
    yield b"</FieldData>\n"
    yield f'<Piece NumberOfPoints="{len(mesh.points)}" NumberOfCells="{n_cells}">\n'.encode()
    yield b"<Points>\n" + _array("Points", "Float64", mesh.points) + b"</Points>\n<Cells>\n"
    yield _array("connectivity", "Int64", mesh.cells.ravel())
    yield _array("offsets", "Int64", (mesh.dim + 1) * np.arange(1, n_cells + 1))
    yield _array("types", "UInt8", np.full(n_cells, _CELL_TYPES[mesh.dim]))
    yield b"</Cells>\n<PointData>\n"
    yield from (_array(name, "Float64", values) for name, values in mesh.fields.items())
    yield b"</PointData>\n<CellData>\n"
    if many:
        yield _array(FAMILY, "Int64", numbers)
    for name, cells in () if many else mesh.regions.items():
        yield _array(group_label("region", name), "UInt8", np.bincount(cells, minlength=n_cells))
    yield b"</CellData>\n</Piece>\n</UnstructuredGrid>\n</VTKFile>\n"


def _array(name: str, kind: str, values: NDArray[Any]) -> bytes:
    if re.search(r"[\x00-\x08\x0b\x0c\x0e-\x1f]", name):
        raise FracinvError(f"XML cannot store the control character in {name!r}; rename it.")
    raw = values.astype(_DTYPES[kind]).tobytes()
    components = f' NumberOfComponents="{values.shape[1]}"' if values.ndim == 2 else ""
    opening = (
        f'<DataArray type="{kind}" Name={quoteattr(name)} NumberOfTuples="{len(values)}"'
        f'{components} format="binary">'
    )
    return (
        opening.encode() + base64.b64encode(struct.pack("<Q", len(raw)) + raw) + b"</DataArray>\n"
    )
