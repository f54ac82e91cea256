"""The formats that meshio reads and writes for us."""

import io
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stderr, redirect_stdout
from pathlib import Path
from typing import Any

import numpy as np

from fracinv.arrays import Indices
from fracinv.errors import FracinvError
from fracinv.io.records import (
    SHAPES,
    SIMPLICES,
    Block,
    GroupName,
    MeshFile,
    SimplexMesh,
    group_label,
    padded,
    parse_group_label,
    rows_by_value,
    scalar_fields,
)

# Cell data in which converters keep the number of a group.
_GROUP_NUMBERS = ("gmsh:physical", "medit:ref", "CellEntityIds", "nastran:ref", "su2:tag")
_VTK_SHAPES = {"CURVE": "line", "QUADRILATERAL": "quad", "TETRAHEDRON": "tetra"}
# meshio's readers of these formats never return from a file that ends early.
_HEADER_ENDS = {".ply": b"end_header"}


def knows(path: Path) -> bool:
    import meshio

    return path.suffix.lower() in meshio.extension_to_filetypes


@contextmanager
def _contained(action: str, cure: str) -> Iterator[None]:
    """Keep meshio from printing and exiting, and turn whatever it raises into a refusal."""
    said = io.StringIO()
    try:
        with redirect_stdout(said), redirect_stderr(said), warnings.catch_warnings(action="ignore"):
            yield
    except (FracinvError, PermissionError):
        raise
    except ImportError as error:
        raise FracinvError(f"This format needs the package {error.name}; install it.") from error
    except (Exception, SystemExit) as error:
        detail = said.getvalue() if isinstance(error, SystemExit) else repr(error)
        detail = " ".join(detail.split())[:200]
        raise FracinvError(f"meshio could not {action} it ({detail}); {cure}.") from error


def read_with_meshio(path: Path) -> MeshFile:
    import meshio

    cure = "it may be truncated or damaged, so export it again, best as MSH or VTU"
    with _contained("read", cure):
        marker = _HEADER_ENDS.get(path.suffix.lower())
        if marker and marker not in path.read_bytes():
            raise FracinvError(f"The header is incomplete; {cure}.")
        source = meshio.read(path)
        points = padded(source.points)
        blocks = [_block(source, index) for index, cells in enumerate(source.cells) if len(cells)]
        dim = max((block.dim for block in blocks), default=0)
        for label, vertices in source.field_data.items():
            if dim and (name := parse_group_label(label, "boundary")) is not None:
                facets = np.asarray(vertices, dtype=np.int64).reshape(-1, dim)
                blocks.append(Block(SIMPLICES[dim - 1], facets, {name: np.arange(len(facets))}))
        fields = {}
        for label, values in source.point_data.items():
            if not label.startswith(("gmsh:", "medit:", "vtk")):
                fields.update(scalar_fields(label, values))
        if any(b.corners.min() < 0 or b.corners.max() >= len(points) for b in blocks):
            raise FracinvError(f"A cell uses a point that the file does not list; {cure}.")
    return MeshFile(points, blocks, fields)


def _block(source: Any, index: int) -> Block:
    cells = source.cells[index]
    family = re.sub(r"^VTK_LAGRANGE_|\d+$", "", cells.type)
    shape = _VTK_SHAPES.get(family, family.lower())
    nodes = np.asarray(cells.data, dtype=np.int64) if shape in SHAPES else np.empty((0, 0))
    if shape not in SHAPES or nodes.shape[1] < SHAPES[shape][1]:
        raise FracinvError(f"Cells of type {cells.type} are not supported; triangulate the mesh.")
    dim, n_corners = SHAPES[shape]
    groups: dict[GroupName, Indices] = {}
    names = {
        int(value[0]): name
        for name, value in source.field_data.items()
        if np.shape(value) == (2,) and value[1] == dim and not name.startswith("boundary")
    }
    for label, values in source.cell_data.items():
        if label in _GROUP_NUMBERS:
            numbered = rows_by_value(np.ravel(values[index]).astype(np.int64))
            groups |= {names.get(tag, tag): rows for tag, rows in numbered.items() if tag > 0}
        for kind in ("region", "boundary"):
            if (name := parse_group_label(label, kind)) is not None:
                groups[name] = np.flatnonzero(values[index])
    for label, members in source.cell_sets.items():
        if not label.startswith("gmsh:") and index < len(members) and members[index] is not None:
            groups[label] = np.asarray(members[index], dtype=np.int64)
    groups = {name: rows for name, rows in groups.items() if len(rows)}
    if any(rows.max() >= len(nodes) for rows in groups.values()):
        raise FracinvError("A group lists a cell that the file does not hold; export it again.")
    return Block(
        shape, np.asarray(nodes[:, :n_corners], np.int64), groups, nodes.shape[1] > n_corners
    )


def write_with_meshio(path: Path, mesh: SimplexMesh) -> list[str]:
    """Write the mesh, and return the labels of the fields and groups that the format dropped."""
    import meshio

    parts = [mesh.cells]
    members = {group_label("region", name): (0, rows) for name, rows in mesh.regions.items()}
    for name, facets in mesh.boundaries.items():
        members[group_label("boundary", name)] = (len(parts), np.arange(len(facets)))
        parts.append(facets)
    cell_data = {
        label: [
            np.bincount(rows if index == owner else rows[:0], minlength=len(part))
            for index, part in enumerate(parts)
        ]
        for label, (owner, rows) in members.items()
    }
    cells = [(SIMPLICES[part.shape[1] - 1], part) for part in parts]
    # Inline data keep an XDMF result in one file, which can be replaced atomically.
    options = {"data_format": "XML"} if path.suffix.lower() in (".xdmf", ".xmf") else {}
    with _contained("write", "write .vtu or .msh instead"):
        meshio.Mesh(mesh.points, cells, dict(mesh.fields), cell_data).write(path, **options)
        stored = meshio.read(path)
        if SIMPLICES[mesh.dim] not in stored.cells_dict:
            raise FracinvError("This format cannot hold the cells; write .vtu or .msh instead.")
    kept = {*stored.point_data, *stored.cell_data}
    return [label for label in (*mesh.fields, *members) if label not in kept]
