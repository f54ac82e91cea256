"""A mesh file as it was read, with its fields, times, sets of nodes, and pieces."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from fracinv.arrays import Floats, Indices
from fracinv.io.parsing import damaged
from fracinv.io.records import Block, GroupName

CELL_DATA = "is given per cell; save it at the nodes (in ParaView: Cell Data to Point Data)"
AXISYMMETRIC = (
    "The elements are axisymmetric, which a mesh does not keep; pass symmetry='axial' "
    "(--symmetry axial), or it stands for a flat body."
)
# The field that is zero where a probe of VTK fell outside its source.
VALID_POINTS = "vtkValidPointMask"


@dataclass
class Step:
    """The values of a field at the nodes, one row each, at one time or at none."""

    name: str
    time: float | None
    values: Floats


@dataclass
class FileContents:
    """`points` is ``(n, 3)``, with the file's `tags`, and nothing is cleaned yet.

    `times` has the fields that the file stamps, and `unread` says why a field is not there.
    With `numbering_in_doubt`, the boundaries may refer to an earlier numbering of the points.
    """

    points: Floats
    blocks: list[Block]
    fields: dict[str, Floats] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    tags: Indices | None = None
    times: dict[str, float] = field(default_factory=dict)
    unread: dict[str, str] = field(default_factory=dict)
    node_sets: dict[GroupName, Indices] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    numbering_in_doubt: bool = False
    zero_may_mean_no_time: bool = False

    @property
    def dim(self) -> int:
        return max((block.dim for block in self.blocks), default=0)

    def add_steps(self, steps: Iterable[Step]) -> None:
        """Name each step ``u`` if it is alone, else ``u@0.2``, or ``u#1`` where times repeat.

        Each component has a name of its own, as in ``u[0]``.
        """
        series: dict[str, list[Step]] = defaultdict(list)
        for step in steps if len(self.points) else ():
            if len(step.values) != len(self.points):
                raise damaged(f"{step.name!r} has not one value for each point")
            series[step.name].append(step)
        for name, members in series.items():
            labels = [name if s.time is None else f"{name}@{s.time:.12g}" for s in members]
            if len(members) == 1:
                labels = [name]
            elif len(set(labels)) < len(members):
                labels = [f"{name}#{number}" for number in range(len(members))]
            for label, step in zip(labels, members, strict=True):
                columns = np.asarray(step.values, float).reshape(len(self.points), -1).T
                for index, column in enumerate(columns):
                    component = label if len(columns) == 1 else f"{label}[{index}]"
                    self.fields[component] = column
                    if step.time is not None:
                        self.times[component] = step.time

    def check_corners(self) -> None:
        for block in self.blocks:
            for nodes in (block.corners, block.extras):
                if nodes is not None and ((nodes < 0) | (nodes >= len(self.points))).any():
                    raise damaged("A cell uses a point that the file does not list")
        for name, rows in self.node_sets.items():
            if len(rows) and not 0 <= rows.min() <= rows.max() < len(self.points):
                raise damaged(f"The group {name!r} lists a point that the file does not hold")


def joined(pieces: Sequence[FileContents]) -> FileContents:
    """Lay pieces side by side. Each keeps its own points, and a field that it lacks is NaN."""
    if len(pieces) == 1:
        return pieces[0]
    whole = FileContents(np.vstack([np.empty((0, 3)), *(piece.points for piece in pieces)]), [])
    first_point = 0
    first_cell = 0
    for piece in pieces:
        piece.check_corners()
        for block in piece.blocks:
            tags = np.arange(len(block.corners)) if block.tags is None else block.tags
            moved = block.renumbered(partial(np.add, first_point))
            whole.blocks.append(replace(moved, tags=tags + first_cell))
        for label, values in piece.fields.items():
            if label not in whole.fields:
                whole.fields[label] = np.full(len(whole.points), np.nan)
            whole.fields[label][first_point : first_point + len(values)] = values
        for name, rows in piece.node_sets.items():
            whole.node_sets[name] = np.r_[whole.node_sets.get(name, rows[:0]), rows + first_point]
        whole.times |= piece.times
        whole.unread |= piece.unread
        whole.warnings += [text for text in piece.warnings if text not in whole.warnings]
        whole.notes += [text for text in piece.notes if text not in whole.notes]
        first_point += len(piece.points)
        first_cell += sum(len(block.corners) for block in piece.blocks)
    return whole
