"""The entities, nodes and elements of MSH 4.1, and of 4.0 where `early` is set."""

import numpy as np

from fracinv.io.msh.contents import Contents
from fracinv.io.msh.elements import element_type
from fracinv.io.msh.stream import Stream


def _physical_tags(stream: Stream, dim: int, early: bool) -> list[int]:
    """Read the part of an entity that follows its identification."""
    stream.take("d", 6 if dim or early else 3)
    tags = stream.counted()
    if dim:
        stream.counted()
    return tags


def read_entities(stream: Stream, contents: Contents, early: bool) -> None:
    for dim, count in enumerate(stream.header("ssss")):
        for _ in range(count):
            (tag,) = stream.header("i")
            contents.entities[dim, tag] = _physical_tags(stream, dim, early)


def read_partitioned_entities(stream: Stream, contents: Contents, early: bool) -> None:
    n_partitions, n_ghosts = stream.header("ss")
    stream.take("i", 2 * n_ghosts)
    contents.n_partitions = n_partitions
    for dim, count in enumerate(stream.header("ssss")):
        for _ in range(count):
            tag, parent_dim, parent = stream.header("iii")
            contents.partitions[dim, tag] = stream.counted()
            tags = _physical_tags(stream, dim, early)
            # An interface between partitions descends from an entity of higher dimension.
            if parent_dim == dim:
                contents.entities[dim, tag] = tags or contents.entities.get((dim, parent), [])


def read_nodes(stream: Stream, contents: Contents, early: bool) -> None:
    for _ in range(stream.header("ss" if early else "ssss")[0]):
        first, second, parametric, count = stream.header("iiis")
        dim = second if early else first
        if not 0 <= dim <= 3:
            raise stream.incomplete()
        coordinates = ("d", 3 + dim * bool(parametric))
        if early:
            tags, points = stream.table(count, ("i", 1), coordinates)
        else:
            tags = stream.take("s", count)
            (points,) = stream.table(count, coordinates)
        contents.nodes.append((tags.ravel(), points[:, :3]))


def read_elements(stream: Stream, contents: Contents, early: bool) -> None:
    for _ in range(stream.header("ss" if early else "ssss")[0]):
        first, second, code, count = stream.header("iiis")
        (rows,) = stream.table(count, ("i" if early else "s", 1 + element_type(code)[1]))
        dim, entity = (second, first) if early else (first, second)
        contents.add(code, dim, (rows[:, 0], np.full(count, entity), rows[:, 1:]))


SECTIONS = {
    "Entities": read_entities,
    "PartitionedEntities": read_partitioned_entities,
    "Nodes": read_nodes,
    "Elements": read_elements,
}
