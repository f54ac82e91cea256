"""Writes binary MSH 4.1."""

import itertools
import struct
from collections import defaultdict
from collections.abc import Iterator, Mapping

import numpy as np

from fracinv.arrays import Indices
from fracinv.errors import FracinvError
from fracinv.io.msh.elements import element_code
from fracinv.io.records import GroupName, MeshRecord, families_of, rows_by_value, shape_named

_LONGEST_NAME = 127  # bytes that gmsh keeps


def msh_chunks(mesh: MeshRecord) -> Iterator[bytes]:
    """Yield the file piece by piece."""
    dim = mesh.dim
    n_points = len(mesh.points)
    facets, facet_groups = mesh.distinct_facets()
    numbers = {dim - 1: _numbered(facet_groups), dim: _numbered(mesh.regions)}
    sides = list(
        _entities(mesh, dim - 1, facets, facet_groups, numbers[dim - 1], 1 + len(mesh.cells))
    )
    bodies = list(_entities(mesh, dim, mesh.cells, mesh.regions, numbers[dim], 1))
    records, blocks = zip(*sides, *bodies, strict=True)
    names = [
        f"{group_dim} {number} {_quoted(name)}\n"
        for group_dim, groups in numbers.items()
        for name, number in groups.items()
        if isinstance(name, str)
    ]
    yield b"$MeshFormat\n4.1 1 8\n" + struct.pack("<i", 1) + b"\n$EndMeshFormat\n"
    if names:
        yield f"$PhysicalNames\n{len(names)}\n{''.join(names)}$EndPhysicalNames\n".encode()

    counts = [{dim - 1: len(sides), dim: len(bodies)}.get(each, 0) for each in range(4)]
    yield b"$Entities\n" + struct.pack("<4Q", *counts)
    yield from records

    yield b"\n$EndEntities\n$Nodes\n"
    yield struct.pack("<4Q3iQ", 1, n_points, 1, n_points, dim, 1, 0, n_points)
    yield np.arange(1, n_points + 1, dtype="<u8").tobytes() + mesh.points.astype("<f8").tobytes()

    total = len(mesh.cells) + len(facets)
    yield b"\n$EndNodes\n$Elements\n" + struct.pack("<4Q", len(blocks), total, 1, total)
    yield from blocks
    yield b"\n$EndElements\n"

    for name, values in mesh.fields.items():
        table = np.rec.fromarrays([np.arange(1, n_points + 1), values], formats="<i4,<f8")
        yield f"$NodeData\n1\n{_quoted(name)}\n0\n3\n0\n1\n{n_points}\n".encode()
        yield table.tobytes() + b"\n$EndNodeData\n"


def _quoted(name: str) -> str:
    if "\n" in name or "\r" in name or len(name.encode()) > _LONGEST_NAME:
        raise FracinvError(
            f"MSH cannot store the name {name!r}; use one line of at most {_LONGEST_NAME} bytes, "
            "or write VTU."
        )
    return f'"{name}"'


def _numbered(groups: Mapping[GroupName, Indices]) -> dict[GroupName, int]:
    unused = (number for number in itertools.count(1) if number not in groups)
    return {name: next(unused) if isinstance(name, str) else name for name in groups}


def _entities(
    mesh: MeshRecord,
    dim: int,
    elements: Indices,
    groups: Mapping[GroupName, Indices],
    numbers: dict[GroupName, int],
    first_tag: int,
) -> Iterator[tuple[bytes, bytes]]:
    """Yield the record and the elements of an entity for each family. Tags keep their order."""
    nodes = mesh.nodes(elements)
    code = element_code(shape_named(dim, elements.shape[1]), nodes.shape[1])
    labels, families = families_of(groups, len(elements))
    physical = defaultdict(list)
    for name, own in families.items():
        for label in own:
            physical[label].append(numbers[name])
    # A point entity holds one node only.
    members = rows_by_value(labels if dim else np.arange(len(elements)))
    for tag, rows in enumerate(members.values(), 1):
        corners = mesh.points[nodes[rows].ravel()]
        box = [*corners.min(axis=0), *corners.max(axis=0)] if dim else corners[0]
        own = physical[labels[rows[0]]]
        record = struct.pack(f"<i{len(box)}dQ{len(own)}i", tag, *box, len(own), *own)
        no_rim = struct.pack("<Q", 0) if dim else b""
        header = struct.pack("<3iQ", dim, tag, code, len(rows))
        table = np.column_stack([rows + first_tag, nodes[rows] + 1])
        yield record + no_rim, header + table.astype("<u8").tobytes()
