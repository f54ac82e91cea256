"""The nodes and elements of MSH 2."""

from collections.abc import Iterator

import numpy as np

from fracinv.arrays import Indices
from fracinv.io.msh.contents import Contents
from fracinv.io.msh.elements import element_type
from fracinv.io.msh.stream import Stream
from fracinv.io.parsing import ragged_lines, whole
from fracinv.io.records import rows_by_value


def read_nodes(stream: Stream, contents: Contents) -> None:
    tags, points = stream.table(stream.count(), ("i", 1), ("d", 3))
    contents.nodes.append((tags[:, 0], points))


def read_parametric_nodes(stream: Stream, contents: Contents) -> None:
    """Read records of tag, x, y, z, dimension, entity, and u or u, v on curves or surfaces."""
    count = stream.count()
    if not stream.binary:
        values, starts, lengths = ragged_lines(stream.body(), float, "$ParametricNodes")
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
    """Read records of a tag, some labels and the nodes.

    The labels are the group, the entity, a count, and that many partitions, own or as a ghost.
    """
    partitions = []
    for code, n_labels, rows in (_binary_runs if stream.binary else _text_runs)(stream):
        physical = rows[:, 1] * (n_labels > 0)
        contents.add(code, None, (rows[:, 0], physical, rows[:, 1 + n_labels :]))
        listed = np.abs(rows[:, 4 : 1 + n_labels])
        if listed.size and (rows[:, 3] == listed.shape[1]).all():
            partitions.append({p for p in listed[0] if p and (listed == p).any(axis=1).all()})
    if partitions and (common := set.intersection(*partitions)):
        contents.warnings.append(
            f"All elements belong to partition {min(common)}, so this may be only a part of the "
            "domain; save it with Mesh.PartitionSplitMeshFiles = 0."
        )


def _text_runs(stream: Stream) -> Iterator[tuple[int, int, Indices]]:
    """Yield a type, a number of labels, and the records that have those."""
    count = stream.count()
    values, starts, lengths = ragged_lines(stream.body(), np.int64, "$Elements")
    if len(starts) != count or (lengths < 4).any():
        raise stream.incomplete()
    for code, rows in rows_by_value(values[starts + 1]).items():
        for n_labels, alike in rows_by_value(values[starts[rows] + 2]).items():
            length = 3 + n_labels + element_type(code)[1]
            if n_labels < 0 or (lengths[rows[alike]] != length).any():
                raise stream.incomplete()
            yield code, n_labels, values[starts[rows[alike], None] + np.r_[0, 3:length]]


def _binary_runs(stream: Stream) -> Iterator[tuple[int, int, Indices]]:
    count = stream.count()
    while count:
        code, following, n_labels = stream.peek(3)
        if not 0 <= following <= count or n_labels < 0:
            raise stream.incomplete()
        width = 1 + n_labels + element_type(code)[1]
        if following == 1:  # gmsh repeats the header before every single element.
            run = stream.repeats(count, 4 * (3 + width), (0, 4, 8))
            rows = stream.table(run, ("i", 3), ("i", width))[1]
        else:
            stream.take("i", 3)
            (rows,) = stream.table(following, ("i", width))
        yield code, n_labels, rows.astype(np.int64)
        count -= len(rows)


SECTIONS = {
    "Nodes": read_nodes,
    "ParametricNodes": read_parametric_nodes,
    "Elements": read_elements,
}
