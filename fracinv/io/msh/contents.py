"""Collects the sections of an MSH file, and resolves their tags once all are read."""

from collections import defaultdict
from dataclasses import dataclass, field

import numpy as np

from fracinv.arrays import Floats, Indices
from fracinv.errors import FracinvError
from fracinv.io.contents import FileContents, Step
from fracinv.io.msh.elements import element_type
from fracinv.io.parsing import TagIndex, damaged
from fracinv.io.records import SHAPES, Block, GroupName


@dataclass
class Elements:
    """Elements of one type. Version 4 names their entity, version 2 their physical group."""

    code: int
    tags: Indices
    nodes: Indices
    entity: tuple[int, int] | None = None
    physical: dict[int, Indices] = field(default_factory=dict)


@dataclass
class NodeData:
    name: str
    time: float | None
    step: int
    tags: Indices
    values: Floats


@dataclass
class Contents:
    names: dict[tuple[int, int], str] = field(default_factory=dict)
    entities: dict[tuple[int, int], list[int]] = field(default_factory=dict)
    nodes: list[tuple[Indices, Floats]] = field(default_factory=list)
    elements: list[Elements] = field(default_factory=list)
    data: list[NodeData] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    partitions: dict[tuple[int, int], list[int]] = field(default_factory=dict)
    n_partitions: int = 0

    def resolved(self) -> FileContents:
        self._check_partitions()
        tags, points = self._distinct_nodes()
        index = TagIndex(tags)
        blocks = [self._block(elements, index) for elements in self.elements if len(elements.tags)]
        contents = FileContents(points, blocks, {}, self.warnings, tags, zero_may_mean_no_time=True)
        contents.add_steps(self._steps(index, len(points)))
        return contents

    def _check_partitions(self) -> None:
        """Each file of a split mesh lists all entities, so only its elements tell what it holds."""
        filled = [each.entity for each in self.elements if each.entity and len(each.tags)]
        dim = max(filled, default=(0, 0))[0]
        held = {p for key in filled if key[0] == dim for p in self.partitions.get(key, ())}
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

    def _block(self, elements: Elements, index: TagIndex) -> Block:
        shape, n_nodes = element_type(elements.code)
        dim, n_corners = SHAPES[shape]
        corners, known = index.find(elements.nodes[:, :n_corners])
        if not known.all():
            tag = elements.nodes[:, :n_corners][~known][0]
            raise damaged(f"An element uses node {tag}, which $Nodes does not list")
        physical = elements.physical
        if elements.entity is not None:
            physical = dict.fromkeys(
                self.entities.get(elements.entity, ()), np.arange(len(corners))
            )
        groups: dict[GroupName, Indices] = {}
        for tag, rows in physical.items():
            if tag:  # The sign of a physical tag is an orientation, and zero means no group.
                name = self.names.get((dim, abs(tag))) or abs(tag)
                groups[name] = np.union1d(groups[name], rows) if name in groups else rows
        return Block(shape, corners, groups, n_nodes > n_corners, elements.tags)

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
