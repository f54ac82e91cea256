"""The entities, nodes and elements of MSH 4.1, and of 4.0 where `early` is set."""

import numpy as np

from fracinv.io.msh.contents import Contents, Elements
from fracinv.io.msh.elements import element_type
from fracinv.io.msh.stream import SectionNumbers, Stream


def _physical_tags(numbers: SectionNumbers, dim: int, early: bool) -> list[int]:
    """Read the part of an entity that follows its identification."""
    numbers.take("d", 6 if dim or early else 3)
    tags = numbers.counted()
    if dim:
        numbers.counted()
    return tags


def read_entities(stream: Stream, contents: Contents, early: bool) -> None:
    numbers = stream.numbers()
    for dim, count in enumerate(numbers.header("ssss")):
        for _ in range(count):
            (tag,) = numbers.header("i")
            contents.entities[dim, tag] = _physical_tags(numbers, dim, early)
    numbers.finish()


def read_partitioned_entities(stream: Stream, contents: Contents, early: bool) -> None:
    numbers = stream.numbers()
    n_partitions, n_ghosts = numbers.header("ss")
    numbers.take("i", 2 * n_ghosts)
    contents.n_partitions = n_partitions
    for dim, count in enumerate(numbers.header("ssss")):
        for _ in range(count):
            tag, parent_dim, parent = numbers.header("iii")
            contents.partitions[dim, tag] = numbers.counted()
            tags = _physical_tags(numbers, dim, early)
            # An interface between partitions descends from an entity of higher dimension.
            if parent_dim == dim:
                contents.entities[dim, tag] = tags or contents.entities.get((dim, parent), [])
    numbers.finish()


def read_nodes(stream: Stream, contents: Contents, early: bool) -> None:
    numbers = stream.numbers()
    n_blocks, total, *_ = numbers.header("ss" if early else "ssss")
    for _ in range(n_blocks):
        first, second, parametric, count = numbers.header("iiis")
        dim = second if early else first
        if not 0 <= dim <= 3:
            raise stream.incomplete()
        coordinates = ("d", 3 + dim * bool(parametric))
        if early:
            tags, points = numbers.table(count, ("i", 1), coordinates)
        else:
            tags = numbers.take("s", count)
            (points,) = numbers.table(count, coordinates)
        contents.nodes.append((tags.ravel(), points[:, :3]))
        total -= count
    numbers.finish()
    if total:
        raise stream.incomplete()


def read_elements(stream: Stream, contents: Contents, early: bool) -> None:
    numbers = stream.numbers(np.int64)
    n_blocks, total, *_ = numbers.header("ss" if early else "ssss")
    for _ in range(n_blocks):
        first, second, code, count = numbers.header("iiis")
        (rows,) = numbers.table(count, ("i" if early else "s", 1 + element_type(code)[1]))
        entity = (second, first) if early else (first, second)
        contents.elements.append(Elements(code, rows[:, 0], rows[:, 1:], entity))
        total -= count
    numbers.finish()
    if total:
        raise stream.incomplete()


SECTIONS = {
    "Entities": read_entities,
    "PartitionedEntities": read_partitioned_entities,
    "Nodes": read_nodes,
    "Elements": read_elements,
}
