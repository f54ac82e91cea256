"""Reads legacy ``.vtk`` files of any version and any kind of data set, as text or binary."""

import math
import re
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import numpy as np
from numpy.typing import NDArray

from fracinv.arrays import Floats, Indices
from fracinv.errors import FracinvError
from fracinv.io.contents import FileContents
from fracinv.io.parsing import (
    Cursor,
    damaged,
    plain_text,
    record_starts,
    shaped,
    unsupported,
    whole,
)
from fracinv.io.unpacking import Allowance
from fracinv.io.vtk.cells import POLY_LINE, POLY_VERTEX, POLYGON, STRIP, grid_cells
from fracinv.io.vtk.dataset import Arrays, Piece, dataset_contents
from fracinv.io.vtk.xml_arrays import DTYPES

# fmt: off
_DTYPES = {
    "char": "i1", "signed_char": "i1", "unsigned_char": "u1", "short": "i2", "unsigned_short": "u2",
    "int": "i4", "unsigned_int": "u4", "long": "i8", "unsigned_long": "u8", "vtkidtype": "i4",
    "float": "f4", "double": "f8",
    **{f"vtktype{name.lower()}": code for name, code in DTYPES.items()},
}
# fmt: on
_WIDTHS = {"VECTORS": 3, "NORMALS": 3, "TENSORS": 9, "TENSORS6": 6}
# In the order in which their cell data are counted.
_POLY_SECTIONS = {
    "VERTICES": POLY_VERTEX,
    "LINES": POLY_LINE,
    "POLYGONS": POLYGON,
    "TRIANGLE_STRIPS": STRIP,
}
_AXES = ("X_COORDINATES", "Y_COORDINATES", "Z_COORDINATES")
_BINARY = re.compile(rb"\s*.*\n.*\n\s*BINARY", re.IGNORECASE)
_LOOKUP_TABLE = re.compile(rb"\s*LOOKUP_TABLE.*\n", re.IGNORECASE)
_OFFSETS = re.compile(rb"\s*OFFSETS[ \t]+(\w+).*\n", re.IGNORECASE)
_METADATA = re.compile(rb"\s*METADATA[ \t\r]*\n")
# The memory that the points and the cells of a grid take, for each point.
_BYTES_PER_GRID_POINT = 3 * 8 + 8 * 8


def read_legacy_vtk(content: bytes, path: Path) -> FileContents:
    return _Reader(content).contents()


class _Reader:
    def __init__(self, content: bytes) -> None:
        self._binary = _BINARY.match(content) is not None
        self._cursor = Cursor(content if self._binary else plain_text(content))
        if "vtk datafile" not in " ".join(self._cursor.words()).lower():
            raise FracinvError(
                "The file does not begin with '# vtk DataFile', so it is not legacy VTK; if it is "
                "XML, end its name in .vtu."
            )
        self._cursor.line()
        self._cursor.words()
        self._geometry: Arrays = {}
        self._cells: dict[str, tuple[Indices, Indices]] = {}
        self._data: dict[str, Arrays] = {"FIELD": {}, "POINT_DATA": {}, "CELL_DATA": {}}
        self._section = "FIELD"
        self._rows = 0
        self._skipped: list[str] = []

    def contents(self) -> FileContents:
        while words := self._cursor.words():
            self._read(words[0].upper(), words[1:])
        points = self._points()
        types, sizes, nodes = self._topology(len(points))
        data = self._data["POINT_DATA"], self._data["CELL_DATA"]
        piece = Piece(points, types, sizes, nodes, *data, self._skipped)
        return dataset_contents([piece], self._data["FIELD"])

    def _read(self, keyword: str, words: list[str]) -> None:
        if keyword in ("DIMENSIONS", "ORIGIN", "SPACING", "ASPECT_RATIO", "EXTENT"):
            self._geometry[keyword.replace("ASPECT_RATIO", "SPACING")] = np.array(words, float)
        elif keyword == "POINTS" or keyword in _AXES:
            width = 3 if keyword == "POINTS" else 1
            self._geometry[keyword] = self._array(int(words[0]), width, words[1], keyword)
        elif keyword == "CELL_TYPES":
            self._geometry[keyword] = self._array(int(words[0]), 1, "int", keyword)
        elif keyword == "CELLS" or keyword in _POLY_SECTIONS:
            self._cells[keyword] = self._cell_list(keyword, int(words[0]), int(words[1]))
        elif keyword in ("POINT_DATA", "CELL_DATA"):
            self._section = keyword
            self._rows = int(words[0])
        elif keyword == "FIELD":
            for _ in range(int(words[1])):
                name, *layout = self._cursor.words()
                if name != "NULL_ARRAY":
                    self._keep(name, int(layout[1]), int(layout[0]), layout[2])
        elif keyword != "DATASET" and not keyword.startswith("#"):
            self._attribute(keyword, words)

    def _attribute(self, keyword: str, words: list[str]) -> None:
        colours = "unsigned_char" if self._binary else "float"
        if keyword == "SCALARS":
            self._cursor.match(_LOOKUP_TABLE)
            self._keep(words[0], self._rows, int(words[2]) if words[2:] else 1, words[1])
        elif keyword in ("GLOBAL_IDS", "PEDIGREE_IDS", "EDGE_FLAGS"):
            self._keep(f"vtk{keyword}", self._rows, 1, words[1])
        elif keyword in _WIDTHS:
            self._keep(words[0], self._rows, _WIDTHS[keyword], words[1])
        elif keyword == "TEXTURE_COORDINATES":
            self._keep(words[0], self._rows, int(words[1]), words[2])
        elif keyword == "COLOR_SCALARS":
            # VTK stores bytes in this way, and as text divides them by 255.
            values = self._array(self._rows, int(words[1]), colours, keyword)
            scaled = values if self._binary else np.rint(255 * values).astype(np.int64)
            self._data[self._section][unquote(words[0])] = scaled
        elif keyword == "LOOKUP_TABLE":
            self._array(int(words[1]), 4, colours, keyword)
        elif re.fullmatch(r"[A-Z_]{4,40}", keyword):
            raise unsupported(f"the keyword {keyword}", "save it as .vtu")
        else:
            raise damaged(f"{keyword[:20]!r} stands where a keyword belongs")

    def _keep(self, name: str, rows: int, width: int, kind: str) -> None:
        if kind.lower() in ("string", "utf8_string"):
            self._skip_strings(rows * width)
        elif kind.lower() == "bit":
            count = (rows * width + 7) // 8 if self._binary else rows * width
            self._array(count, 1, "unsigned_char", name)
        else:
            self._data[self._section][unquote(name)] = self._array(rows, width, kind, name)
            return
        if self._section == "CELL_DATA":
            self._skipped.append(unquote(name))

    def _skip_strings(self, count: int) -> None:
        cursor = self._cursor
        for _ in range(min(count, len(cursor.content))):
            if not self._binary:
                cursor.line()
                continue
            # The two highest bits of a string's length say how many bytes that length takes.
            size = 8 >> (cursor.content[cursor.position] >> 6)
            header = int(cursor.binary_numbers(1, f">u{size}", "A string")[0])
            cursor.position += header % 2 ** (8 * size - 2)
        self._skip_metadata(1)

    def _array(self, rows: int, width: int, kind: str, place: str) -> NDArray[Any]:
        if kind.lower() not in _DTYPES:
            raise unsupported(f"an array of the type {kind[:20]!r}", "save it as .vtu")
        code = _DTYPES[kind.lower()]
        if self._binary:
            values = self._cursor.binary_numbers(rows * width, ">" + code, place)
        else:
            values = self._cursor.text_numbers(rows * width, float, place)
            values = values.astype(code) if code[0] == "f" else whole(values, place)
        self._skip_metadata(width)
        return shaped(values, rows, width, place)

    def _skip_metadata(self, width: int) -> None:
        if self._cursor.match(_METADATA):
            while line := self._cursor.line():
                # A component without a name has an empty line, which does not end the block.
                for _ in range(min(width, 1000) if line == "COMPONENT_NAMES" else 0):
                    self._cursor.line()

    def _cell_list(self, keyword: str, count: int, size: int) -> tuple[Indices, Indices]:
        """Return each cell's number of nodes, and all nodes."""
        if heading := self._cursor.match(_OFFSETS):
            offsets = self._array(count, 1, heading[1].decode(), keyword)
            nodes = self._array(size, 1, self._cursor.words()[1], keyword)
            return np.diff(whole(offsets.ravel(), keyword)), whole(nodes.ravel(), keyword)
        records = whole(self._array(size, 1, "int", keyword).ravel(), keyword)
        starts = record_starts(records + 1, keyword)
        if len(starts) != count:
            raise damaged(f"{keyword} holds {len(starts)} cells in place of {count}")
        return records[starts], np.delete(records, starts)

    def _counts(self) -> list[int]:
        """Return a grid's numbers of points along its axes."""
        extent = self._geometry.get("EXTENT")
        counts = self._geometry["DIMENSIONS"] if extent is None else extent[1::2] - extent[::2] + 1
        if len(counts) != 3 or counts.min() < 1:
            raise damaged("The dimensions are not three positive numbers")
        return list(whole(counts, "DIMENSIONS").tolist())

    def _points(self) -> Floats:
        geometry = self._geometry
        if "POINTS" in geometry:
            return geometry["POINTS"].astype(float)
        if "DIMENSIONS" not in geometry and "EXTENT" not in geometry:
            raise FracinvError("The file holds no points; save a data set with a mesh.")
        counts = self._counts()
        if any(len(values) != math.prod(counts) for values in self._data["POINT_DATA"].values()):
            raise damaged("The dimensions do not fit the point data")
        Allowance().claim(math.prod(counts) * _BYTES_PER_GRID_POINT)
        if _AXES[0] in geometry:
            axes = [geometry[axis].reshape(n) for axis, n in zip(_AXES, counts, strict=True)]
        else:
            first = geometry.get("EXTENT", np.zeros(6))[::2]
            origin = geometry.get("ORIGIN", np.zeros(3))
            spacing = geometry.get("SPACING", np.ones(3))
            axes = [origin[k] + spacing[k] * (first[k] + np.arange(counts[k])) for k in range(3)]
        grids = np.meshgrid(*axes, indexing="ij")
        return np.column_stack([grid.ravel(order="F") for grid in grids]).astype(float)

    def _topology(self, n_points: int) -> tuple[Indices, Indices, Indices]:
        """Return the cells' types, their numbers of nodes, and all nodes."""
        if "CELLS" in self._cells:
            return whole(self._geometry["CELL_TYPES"].ravel(), "CELL_TYPES"), *self._cells["CELLS"]
        if "DIMENSIONS" in self._geometry or "EXTENT" in self._geometry:
            if math.prod(self._counts()) != n_points:
                raise damaged("The dimensions do not fit the number of points")
            code, table = grid_cells(self._counts())
            return np.full(len(table), code), np.full(len(table), table.shape[1]), table.ravel()
        nothing = np.empty(0, np.int64)
        lists = [self._cells.get(keyword, (nothing, nothing)) for keyword in _POLY_SECTIONS]
        sizes, nodes = zip(*lists, strict=True)
        types = np.repeat(list(_POLY_SECTIONS.values()), list(map(len, sizes)))
        return types, np.concatenate(sizes), np.concatenate(nodes)
