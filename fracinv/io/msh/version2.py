"""The nodes and elements of MSH 2."""

import numpy as np

from fracinv.arrays import Indices
from fracinv.io.msh.contents import Contents
from fracinv.io.msh.elements import element_type
from fracinv.io.msh.stream import Stream
from fracinv.io.parsing import whole
from fracinv.io.records import rows_by_value


def read_nodes(stream: Stream, contents: Contents) -> None:
    tags, points = stream.table(stream.count(), ("i", 1), ("d", 3))
    contents.nodes.append((tags[:, 0], points))


def read_parametric_nodes(stream: Stream, contents: Contents) -> None:
    """Read records of tag, x, y, z, dimension, entity, and u or u, v on curves or surfaces."""
    count = stream.count()
    if not stream.binary:
        values, starts, lengths = stream.ragged_lines(float)
        if len(starts) != count or (lengths < 6).any():
            raise stream.incomplete()
        records = values[starts[:, None] + np.arange(4)]
        contents.nodes.append((whole(records[:, 0], "$ParametricNodes"), records[:, 1:]))
        return
    while count:
        (dim,) = stream.peek(1, offset=28)
        rest = 2 + 2 * (dim if dim in (1, 2) else 0)
        run = stream.repeats(count, 28 + 4 * rest, (28,))
        tags, points, _ = stream.table(run, ("i", 1), ("d", 3), ("i", rest))
        contents.nodes.append((tags[:, 0], points))
        count -= run


def read_elements(stream: Stream, contents: Contents) -> None:
    read = _binary_elements if stream.binary else _text_elements
    partitions: list[set[int]] = []
    for code, records in read(stream, stream.count(), partitions).items():
        contents.elements[code, None].append((records[:, 0], records[:, 1], records[:, 2:]))
    if partitions and (common := set.intersection(*partitions)):
        contents.warnings.append(
            f"All elements belong to partition {min(common)}, so this may be only a part of the "
            "domain; save it with Mesh.PartitionSplitMeshFiles = 0."
        )


def _note_partitions(tags: Indices, partitions: list[set[int]]) -> None:
    """Append the partitions that all these elements are in, as their own or as ghosts.

    An element's tags are its group, its entity, a count, and that many partitions.
    """
    listed = np.abs(tags[:, 3:])
    if listed.size and (tags[:, 2] == listed.shape[1]).all():
        partitions.append({p for p in listed[0].tolist() if p and (listed == p).any(axis=1).all()})


def _text_elements(stream: Stream, count: int, partitions: list[set[int]]) -> dict[int, Indices]:
    """Return, for each type, rows of tag, physical group and nodes."""
    values, starts, lengths = stream.ragged_lines(np.int64)
    if len(starts) != count or (lengths < 4).any():
        raise stream.incomplete()
    records = {}
    for code, rows in rows_by_value(values[starts + 1]).items():
        n_nodes = element_type(code)[1]
        first = starts[rows]
        n_tags = values[first + 2]
        if (n_tags < 0).any() or (lengths[rows] != 3 + n_tags + n_nodes).any():
            raise stream.incomplete()
        for width, alike in rows_by_value(n_tags).items():
            if width > 3:
                _note_partitions(values[first[alike, None] + 3 + np.arange(width)], partitions)
        nodes = values[(first + 3 + n_tags)[:, None] + np.arange(n_nodes)]
        records[code] = np.column_stack([values[first], values[first + 3] * (n_tags > 0), nodes])
    return records


def _binary_elements(stream: Stream, count: int, partitions: list[set[int]]) -> dict[int, Indices]:
    pieces: dict[int, list[Indices]] = {}
    while count:
        code, following, n_tags = stream.peek(3)
        if not 0 <= following <= count or n_tags < 0:
            raise stream.incomplete()
        width = 1 + n_tags + element_type(code)[1]
        if following == 1:  # gmsh repeats the header before every single element.
            run = stream.repeats(count, 4 * (3 + width), (0, 4, 8))
            rows = stream.table(run, ("i", 3), ("i", width))[1]
        else:
            stream.take("i", 3)
            (rows,) = stream.table(following, ("i", width))
        if n_tags > 3:
            _note_partitions(rows[:, 1 : 1 + n_tags], partitions)
        columns = [rows[:, 0], rows[:, 1] * (n_tags > 0), rows[:, 1 + n_tags :]]
        pieces.setdefault(code, []).append(np.column_stack(columns))
        count -= len(rows)
    return {code: np.concatenate(parts) for code, parts in pieces.items()}


SECTIONS = {
    "Nodes": read_nodes,
    "ParametricNodes": read_parametric_nodes,
    "Elements": read_elements,
}
