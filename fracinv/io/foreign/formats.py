"""Turns what meshio returns into our records, and ours into what it writes."""

import glob
import re
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

from fracinv.arrays import Indices
from fracinv.errors import FracinvError, listing
from fracinv.io.contents import FileContents, Step
from fracinv.io.files import read_bytes
from fracinv.io.foreign.audits import AUDITS, Audit
from fracinv.io.foreign.process import run_meshio
from fracinv.io.groups import add_members, block_of, group_by_cell_data, group_name
from fracinv.io.parsing import EXPORT, unsupported
from fracinv.io.records import SHAPES, Block, MeshRecord, group_label, padded, shape_named
from fracinv.io.unpacking import unpacked

WRITE_WHOLE = (
    "write .vtu or .msh, which hold all fields and groups, or leave out the fields and pass "
    "groups=False to Mesh.write"
)
_CURE = f"it knows only a part of this format, so check that the file is whole, or {EXPORT}"


def read_with_meshio(content: bytes, path: Path) -> FileContents:
    audit = AUDITS[path.suffix.lower()](content)
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder, path.with_suffix(path.suffix.lower()).name)
        copy.write_bytes(audit.content)
        if copy.suffix == ".xml":
            audit.warnings += _bring_regions(path, copy)
        source, said = run_meshio("read", copy, _CURE)
    contents = _contents(source, audit)
    contents.warnings += audit.warnings + [f"meshio warns: {text[:200]}" for text in said[:10]]
    return contents


def _bring_regions(path: Path, copy: Path) -> list[str]:
    """DOLFIN keeps tags in files beside the mesh. meshio would take any of them for cell data."""
    others = []
    for source in sorted(path.parent.glob(f"{glob.escape(path.stem)}_*.xml*")):
        stem = source.name.rpartition(".xml")[0]
        if stem.endswith("_physical_region"):
            copy.with_name(f"{stem}.xml").write_bytes(unpacked(read_bytes(source)))
        else:
            others.append(source.name)
    return [f"Any groups in {listing(others)} are not read; write XDMF."] if others else []


def _contents(source: dict[str, Any], audit: Audit) -> FileContents:
    contents = FileContents(padded(source["points"]), [])
    first = 0
    for index, (kind, nodes) in enumerate(source["cells"]):
        if len(nodes):
            block = _block(kind, nodes)
            numbers = first + np.arange(len(nodes))
            for name, members in source["cell_sets"].items():
                # Only FLAC3D has sets, and these count through all blocks.
                add_members(block, name, np.flatnonzero(np.isin(numbers, members[index])))
            block.data = {name: np.asarray(own[index]) for name, own in source["cell_data"].items()}
            if any(len(values) != len(nodes) for values in block.data.values()):
                raise FracinvError(f"meshio put cell data on the wrong cells; {_CURE}.")
            contents.blocks.append(block)
        first += len(nodes)
    _check_counts(contents, audit)
    group_by_cell_data(contents)
    names = audit.names | {
        (int(value[1]), int(value[0])): name
        for name, value in source["field_data"].items()
        if np.shape(value) == (2,)
    }
    for block in contents.blocks:
        for number in [tag for tag in block.groups if (block.dim, tag) in names]:
            name = names[block.dim, int(number)]
            own = group_name(int(name)) if name.isdecimal() else name
            add_members(block, own, block.groups.pop(number))
    contents.add_steps(
        Step(label, None, np.asarray(values, float))
        for label, values in source["point_data"].items()
        if not label.startswith(("medit:", "obj:"))
    )
    return contents


def _block(kind: str, nodes: Any) -> Block:
    shape = re.sub(r"\d+$", "", kind)
    if shape not in SHAPES:
        raise unsupported(f"cells of the type {kind}", "triangulate the mesh")
    return block_of(shape, np.asarray(nodes, np.int64))


def _check_counts(contents: FileContents, audit: Audit) -> None:
    n_cells = sum(len(block.corners) for block in contents.blocks if block.dim == contents.dim)
    counts = {"cells": (n_cells, audit.n_cells), "points": (len(contents.points), audit.n_points)}
    for kind, (found, wanted) in counts.items():
        if wanted not in (None, found):
            raise FracinvError(f"meshio returns {found} {kind} of the file's {wanted}; {_CURE}.")


def write_with_meshio(path: Path, mesh: MeshRecord) -> None:
    """Write the mesh, with each group as cell data, as far as the format holds them."""
    facets, sides = mesh.distinct_facets()
    parts = [mesh.cells, facets] if sides else [mesh.cells]
    cell_data: dict[str, list[Indices]] = {}
    for owner, (kind, groups) in enumerate({"region": mesh.regions, "boundary": sides}.items()):
        for name, rows in groups.items():
            marks = cell_data[group_label(kind, name)] = [np.zeros(len(p), int) for p in parts]
            marks[owner][rows] = 1
    layout = {
        "points": mesh.points,
        "cells": [(shape_named(mesh.dim - k, part.shape[1]), part) for k, part in enumerate(parts)],
        "point_data": dict(mesh.fields),
        # For DOLFIN, meshio would leave each array in a file of its own.
        "cell_data": {} if path.suffix.lower() == ".xml" else cell_data,
    }
    # Inline data keep an XDMF result in one file, which can be replaced atomically.
    options = {"data_format": "XML"} if path.suffix.lower() in (".xdmf", ".xmf") else {}
    run_meshio("write", path, WRITE_WHOLE, (layout, options))
