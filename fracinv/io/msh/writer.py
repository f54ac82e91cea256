"""Writes binary MSH 4.1."""

import itertools
import struct
from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from fracinv.arrays import Floats, Indices
from fracinv.errors import FracinvError
from fracinv.io.records import GroupName, SimplexMesh, families_of, rows_by_value

_SIMPLEX_CODES = (15, 1, 2, 4)
_LONGEST_NAME = 127  # bytes that gmsh keeps


@dataclass
class _Entity:
    dim: int
    tag: int
    physical: list[int]
    element_tags: Indices
    elements: Indices


def msh_chunks(mesh: SimplexMesh) -> Iterator[bytes]:
    """Yield the file piece by piece."""
    dim = mesh.dim
    n_points = len(mesh.points)
    facets, facet_groups = _distinct_facets(mesh)
    numbers = {dim - 1: _numbered(facet_groups), dim: _numbered(mesh.regions)}
    entities = [
        *_entities(facets, facet_groups, numbers[dim - 1], 1 + len(mesh.cells)),
        *_entities(mesh.cells, mesh.regions, numbers[dim], 1),
    ]
    names = [
        f"{group_dim} {number} {_quoted(name)}\n"
        for group_dim, groups in numbers.items()
        for name, number in groups.items()
        if isinstance(name, str)
    ]
    yield b"$MeshFormat\n4.1 1 8\n" + struct.pack("<i", 1) + b"\n$EndMeshFormat\n"
    if names:
        yield f"$PhysicalNames\n{len(names)}\n{''.join(names)}$EndPhysicalNames\n".encode()

    counts = [sum(entity.dim == each for entity in entities) for each in range(4)]
    yield b"$Entities\n" + struct.pack("<4Q", *counts)
    yield from (_entity_record(entity, mesh.points) for entity in entities)

    yield b"\n$EndEntities\n$Nodes\n"
    yield struct.pack("<4Q3iQ", 1, n_points, 1, n_points, dim, 1, 0, n_points)
    yield np.arange(1, n_points + 1, dtype="<u8").tobytes() + mesh.points.astype("<f8").tobytes()

    total = len(mesh.cells) + len(facets)
    yield b"\n$EndNodes\n$Elements\n" + struct.pack("<4Q", len(entities), total, 1, total)
    for entity in entities:
        code = _SIMPLEX_CODES[entity.dim]
        yield struct.pack("<3iQ", entity.dim, entity.tag, code, len(entity.elements))
        yield np.column_stack([entity.element_tags, entity.elements + 1]).astype("<u8").tobytes()
    yield b"\n$EndElements\n"

    for name, values in mesh.fields.items():
        records = np.rec.fromarrays([np.arange(1, n_points + 1), values], formats="<i4,<f8")
        yield f"$NodeData\n1\n{_quoted(name)}\n0\n3\n0\n1\n{n_points}\n".encode()
        yield records.tobytes() + b"\n$EndNodeData\n"


def _quoted(name: str) -> str:
    if "\n" in name or "\r" in name or len(name.encode()) > _LONGEST_NAME:
        raise FracinvError(
            f"MSH cannot store the name {name!r}; use one line of at most {_LONGEST_NAME} bytes, "
            "or write VTU."
        )
    return f'"{name}"'


def _distinct_facets(mesh: SimplexMesh) -> tuple[Indices, dict[GroupName, Indices]]:
    listed = np.vstack([np.empty((0, mesh.dim), int), *mesh.boundaries.values()])
    facets, inverse = np.unique(listed, axis=0, return_inverse=True)
    ends = np.cumsum([len(group) for group in mesh.boundaries.values()], dtype=int)
    return facets, dict(zip(mesh.boundaries, np.split(inverse.ravel(), ends), strict=False))


def _numbered(groups: Mapping[GroupName, Indices]) -> dict[GroupName, int]:
    unused = (number for number in itertools.count(1) if number not in groups)
    return {name: next(unused) if isinstance(name, str) else name for name in groups}


def _entities(
    elements: Indices,
    groups: Mapping[GroupName, Indices],
    numbers: dict[GroupName, int],
    first_tag: int,
) -> Iterator[_Entity]:
    """Make one entity for each combination of groups. Element tags keep the original order."""
    dim = elements.shape[1] - 1
    labels, families = families_of(groups, len(elements))
    physical = defaultdict(list)
    for name, own in families.items():
        for label in own:
            physical[label].append(numbers[name])
    # A point entity holds one node only.
    members = rows_by_value(labels if dim else np.arange(len(elements)))
    for tag, rows in enumerate(members.values(), 1):
        yield _Entity(dim, tag, physical[labels[rows[0]]], rows + first_tag, elements[rows])


def _entity_record(entity: _Entity, points: Floats) -> bytes:
    own = points[entity.elements.ravel()]
    box = [*own.min(axis=0), *own.max(axis=0)] if entity.dim else list(own[0])
    layout = f"<i{len(box)}dQ{len(entity.physical)}i"
    record = struct.pack(layout, entity.tag, *box, len(entity.physical), *entity.physical)
    return record + struct.pack("<Q", 0) if entity.dim else record
