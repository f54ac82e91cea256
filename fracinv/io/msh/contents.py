"""Collects the sections of an MSH file, and resolves their tags once all are read."""

from collections import defaultdict
from dataclasses import dataclass, field, replace

import numpy as np

from fracinv.arrays import Floats, Indices
from fracinv.errors import FracinvError
from fracinv.io.contents import FileContents, Step
from fracinv.io.groups import block_of
from fracinv.io.msh.elements import element_type
from fracinv.io.parsing import TagIndex, damaged
from fracinv.io.records import Block, rows_by_value

# The tags, the labels and the nodes of some elements.
_Elements = tuple[Indices, Indices, Indices]


@dataclass
class NodeData:
    name: str
    time: float | None
    step: int
    tags: Indices
    values: Floats


@dataclass
class Contents:
    """`elements` go by their type and the dimension of their entity, which is their label.

    Version 2 has no such dimension, and labels them by their physical group.
    """

    names: dict[tuple[int, int], str] = field(default_factory=dict)
    entities: dict[tuple[int, int], list[int]] = field(default_factory=dict)
    nodes: list[tuple[Indices, Floats]] = field(default_factory=list)
    elements: dict[tuple[int, int | None], list[_Elements]] = field(default_factory=dict)
    data: list[NodeData] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    partitions: dict[tuple[int, int], list[int]] = field(default_factory=dict)
    n_partitions: int = 0

    def add(self, code: int, dim: int | None, elements: _Elements) -> None:
        if len(elements[0]):
            self.elements.setdefault((code, dim), []).append(elements)

    def resolved(self) -> FileContents:
        tags, points = self._distinct_nodes()
        index = TagIndex(tags)
        blocks = [self._block(*key, index) for key in self.elements]
        self._check_partitions()
        contents = FileContents(points, blocks, {}, self.warnings, tags, zero_may_mean_no_time=True)
        contents.add_steps(self._steps(index, len(points)))
        return contents

    def _check_partitions(self) -> None:
        """Each file of a split mesh lists all entities, so only its elements tell what it holds."""
        top = max((dim for _, dim in self.elements if dim is not None), default=0)
        filled = (own for (_, dim), parts in self.elements.items() if dim == top for own in parts)
        held = {p for _, labels, _ in filled for p in self.partitions.get((top, labels[0]), ())}
        if 0 < len(held) < self.n_partitions:
            self.warnings.append(
                f"The file holds {len(held)} of {self.n_partitions} partitions, so this is only a "
                "part of the domain; save it with Mesh.PartitionSplitMeshFiles = 0."
            )

    def _distinct_nodes(self) -> tuple[Indices, Floats]:
        if not any(len(tags) for tags, _ in self.nodes):
            raise FracinvError("The file has no nodes; mesh the model in gmsh before saving it.")
        tags = np.concatenate([tags for tags, _ in self.nodes], dtype=np.int64)
        points = np.concatenate([points for _, points in self.nodes], dtype=float)
        if (np.diff(tags) > 0).all():
            return tags, points
        # Views appended to one file each bring their own copy of the mesh.
        _, first, inverse = np.unique(tags, return_index=True, return_inverse=True)
        if not np.array_equal(points[first[inverse]], points, equal_nan=True):
            raise damaged("Two different nodes have the same tag")
        first.sort()
        return tags[first], points[first]

    def _block(self, code: int, entity_dim: int | None, index: TagIndex) -> Block:
        columns = zip(*self.elements[code, entity_dim], strict=True)
        tags, labels, nodes = (np.concatenate(own) if own[1:] else own[0] for own in columns)
        block = block_of(element_type(code)[0], nodes)
        members = defaultdict(list)
        for label, rows in rows_by_value(labels).items():
            physical = [label] if entity_dim is None else self.entities.get((entity_dim, label), ())
            # The sign of a physical tag is an orientation, and zero means no group.
            for tag in map(abs, filter(None, physical)):
                members[self.names.get((block.dim, tag)) or tag].append(rows)
        groups = {name: np.concatenate(own) for name, own in members.items()}
        block = block.renumbered(lambda nodes: index.rows(nodes, "$Nodes"))
        return replace(block, groups=groups, tags=tags, in_gmsh_order=True)

    def _steps(self, index: TagIndex, n_nodes: int) -> list[Step]:
        """Return each time step of each view; a node without a value gets NaN."""
        views: dict[str, list[tuple[NodeData, Floats]]] = defaultdict(list)
        for data in self.data:
            rows, known = index.find(data.tags)
            rows = rows[known]
            given = data.values[known]
            # Partitions give one step in several pieces, which agree where they overlap.
            key = data.step, data.time, given.shape[1]
            for step, values in views[data.name]:
                same_step = (step.step, step.time, values.shape[1]) == key
                if same_step and (np.isnan(values[rows]) | (values[rows] == given)).all():
                    break
            else:
                values = np.full((n_nodes, given.shape[1]), np.nan)
                views[data.name].append((data, values))
            values[rows] = given
        return [Step(d.name, d.time, values) for view in views.values() for d, values in view]
