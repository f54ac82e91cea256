"""Formats that are counted tables of numbers: Medit, FreeFEM's .msh, Triangle and TetGen."""

import re
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fracinv.errors import FracinvError
from fracinv.io.contents import FileContents, Step
from fracinv.io.files import read_bytes
from fracinv.io.groups import block_of, group_by_cell_data, numbered_groups
from fracinv.io.parsing import (
    EXPORT,
    Cursor,
    TagIndex,
    damaged,
    is_whole,
    numbers,
    plain_text,
    ragged_lines,
    shaped,
    unsupported,
    whole,
)
from fracinv.io.records import SIMPLICES, Block, padded

_COMMENT = re.compile(rb"#[^\n]*")
_QUOTED = re.compile(rb'"[^"]*"')
_MEDIT_KEYWORD = re.compile(rb"(?<![\w.])([A-Za-z]\w{2,})")
# Each keyword's shape and number of nodes.
# fmt: off
_MEDIT_CELLS = {
    "edges": ("line", 2), "triangles": ("triangle", 3), "quadrilaterals": ("quad", 4),
    "tetrahedra": ("tetra", 4), "pyramids": ("pyramid", 5), "prisms": ("wedge", 6),
    "pentahedra": ("wedge", 6), "hexahedra": ("hexahedron", 8), "hexaedra": ("hexahedron", 8),
    "edgesp2": ("line", 3), "trianglesp2": ("triangle", 6), "quadrilateralsq2": ("quad", 9),
    "tetrahedrap2": ("tetra", 10), "hexahedraq2": ("hexahedron", 27),
}
# fmt: on
# gmsh writes cells of second order under the keywords of the first.
_CURVED_WIDTHS = {"quadrilaterals": (9, 10), "hexahedra": (21, 28)}
_MEDIT_OTHER_CELLS = re.compile(r"[a-z]+[pq][2-9]|poly.*|quadrangles")
_FREEFEM_HEADER = re.compile(rb"\s*\d+[ \t]+\d+[ \t]+\d+[ \t\r]*\n")


def _labelled(shape: str, table: NDArray[Any], place: str) -> Block:
    """Make a block from rows of nodes, counted from 1, and a label."""
    rows = whole(table, place)
    return block_of(shape, rows[:, :-1] - 1, numbered_groups(rows[:, -1]))


def read_medit(content: bytes, path: Path) -> FileContents:
    text = _COMMENT.sub(b"", _QUOTED.sub(b"", plain_text(content)))
    if text.lstrip().startswith(b"MFEM"):
        raise FracinvError("This is MFEM's own format, not Medit's; save it with Mesh::PrintVTK.")
    parts = _MEDIT_KEYWORD.split(text)
    sections = list(zip((word.decode().lower() for word in parts[1::2]), parts[2::2], strict=True))
    bodies = dict(sections)
    if "vertices" not in bodies or "dimension" not in bodies:
        raise FracinvError(f"There are no Dimension and Vertices, as Medit's format has; {EXPORT}.")

    def table(keyword: str, body: bytes, width: int) -> NDArray[Any]:
        place = keyword.capitalize()
        values = numbers(body, float, place)
        count = int(values[0])
        fitting = [own for own in _CURVED_WIDTHS.get(keyword, ()) if own * count == len(values) - 1]
        return shaped(values[1:], count, max([width, *fitting]), place)

    dim = int(bodies["dimension"])
    contents = FileContents(padded(table("vertices", bodies["vertices"], dim + 1)[:, :dim]), [])
    for keyword, body in sections:
        if keyword in _MEDIT_CELLS:
            shape, n_nodes = _MEDIT_CELLS[keyword]
            if len(rows := table(keyword, body, n_nodes + 1)):
                contents.blocks.append(_labelled(shape, rows, keyword.capitalize()))
        elif _MEDIT_OTHER_CELLS.fullmatch(keyword):
            raise unsupported(f"cells of the kind {keyword}")
    if "end" not in bodies and not text.rstrip(b" \t").endswith(b"\n"):
        raise damaged("The last line breaks off")
    return contents


def is_freefem(content: bytes) -> bool:
    return _FREEFEM_HEADER.match(content) is not None


def read_freefem(content: bytes) -> FileContents:
    """Read the counts, and then the vertices, cells and facets, each with a label."""
    values, _, lengths = ragged_lines(content, float, "FreeFEM's mesh")
    n_points, n_cells, n_facets = whole(values[:3], "The first line").tolist()
    if len(lengths) != 1 + n_points + n_cells + n_facets or not n_points or not n_cells:
        raise FracinvError(
            "The file begins as FreeFEM's .msh does, but has not the lines that it announces; "
            f"check that it was copied whole, or {EXPORT}."
        )
    dim = int(lengths[1 + n_points]) - 2
    ends = np.cumsum([3, n_points * lengths[1], n_cells * (dim + 2)])
    _, points, cells, facets = np.split(values, ends)
    blocks = [_labelled(SIMPLICES[dim], shaped(cells, n_cells, dim + 2, "The cells"), "A cell")]
    if n_facets:
        table = shaped(facets, n_facets, dim + 1, "The facets")
        blocks.append(_labelled(SIMPLICES[dim - 1], table, "A facet"))
    return FileContents(padded(shaped(points, n_points, lengths[1], "The points")[:, :-1]), blocks)


def _tetgen_table(path: Path) -> tuple[list[int], NDArray[Any]]:
    """Return the header and the rows of one of the files."""
    cursor = Cursor(_COMMENT.sub(b"", plain_text(read_bytes(path))))
    header = [int(word) for word in cursor.words()]
    values = numbers(cursor.content[cursor.position :], float, path.name)
    return header, shaped(values, header[0], len(values) // max(header[0], 1) or 1, path.name)


def read_tetgen(content: bytes, path: Path) -> FileContents:
    """Read the .node and .ele of Triangle or TetGen, and the markers of .edge, .poly or .face."""
    (_, dim, n_attributes, *_), nodes = _tetgen_table(path.with_suffix(".node"))
    (_, n_nodes, *_), cells = _tetgen_table(path.with_suffix(".ele"))
    if dim not in (2, 3) or nodes.shape[1] <= dim or not dim < n_nodes < cells.shape[1]:
        raise damaged("The rows of the .node or .ele file do not fit its first line")
    tags = whole(nodes[:, 0], "The .node file")

    def block(table: NDArray[Any], width: int) -> Block:
        nodes = whole(table[:, 1 : 1 + (n_nodes if width > dim else width)], "A cell")
        return block_of(SIMPLICES[width - 1], TagIndex(tags).rows(nodes, ".node file"))

    contents = FileContents(padded(nodes[:, 1 : 1 + dim]), [block(cells, dim + 1)], tags=tags)
    columns = enumerate(nodes[:, 1 + dim :].T[:n_attributes], 1)
    contents.add_steps(Step(f"tetgen:attr{number}", None, values) for number, values in columns)
    if cells.shape[1] > 1 + n_nodes:
        # The attribute of the region comes last.
        contents.blocks[0].data["region"] = cells[:, -1]
    if nodes.shape[1] > 1 + dim + n_attributes:
        contents.add_steps([Step("tetgen:ref", None, nodes[:, -1])])
    facets = _marked_facets(path, dim, n_nodes > dim + 1)
    if len(facets):
        contents.blocks.append(block(facets, dim))
        contents.blocks[1].groups = numbered_groups(whole(facets[:, -1], "A marker"))
    elif nodes.shape[1] > 1 + dim + n_attributes and is_whole(nodes[:, -1]):
        contents.node_sets = numbered_groups(nodes[:, -1].astype(np.int64))
    return group_by_cell_data(contents)


def _marked_facets(path: Path, dim: int, curved: bool) -> NDArray[Any]:
    """Return rows of a number, the corners and a marker."""
    listed = path.with_suffix(".face" if dim == 3 else ".edge")
    segments = path.with_suffix(".poly")
    if listed.is_file():
        header, table = _tetgen_table(listed)
        marker = 1 + dim + (3 if curved and dim == 3 else 0)
        if header[0] and any(header[1:]):
            return table[:, [*range(1 + dim), marker]]
    elif dim == 2 and segments.is_file():
        cursor = Cursor(_COMMENT.sub(b"", plain_text(read_bytes(segments))))
        # Only a .poly that Triangle wrote, which lists no points, has the segments of the mesh.
        if cursor.words()[0] == "0":
            count, marked = map(int, cursor.words())
            if marked:
                return cursor.text_numbers(4 * count, float, segments.name).reshape(count, 4)
    return np.empty((0, 0))
