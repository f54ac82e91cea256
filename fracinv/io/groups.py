"""Makes groups from arrays with a number for each cell, and from lists of elements or sides."""

import re
from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from fracinv.arrays import Indices
from fracinv.errors import listing
from fracinv.io.contents import CELL_DATA, FileContents
from fracinv.io.parsing import damaged, is_whole
from fracinv.io.records import SHAPES, Block, GroupName, parse_group_label, rows_by_value

# For each shape, the corners of its sides in the order in which a format numbers them.
SideTable: TypeAlias = Mapping[str, Sequence[tuple[int, ...]]]

# Arrays in which programs keep their own books.
_BOOKKEEPING = re.compile(
    r"vtk.*|fracinv:.*|gmsh:(?!physical).*|obj:.*|(global|pedigree|original)?_?(element|cell)_?ids?|"
    r"(global|pedigree)_?ids?|process_?id|proc_?id|rank|partition.*|file_id|facet_normals",
    re.IGNORECASE,
)
# Arrays in which only a positive number stands for a group.
_PHYSICAL = re.compile(r"gmsh:physical|\w+:(ref|tag|index|material)|CellEntityIds")
_MATERIAL = re.compile(
    r"(^|[^a-z])mat([^a-z]|id|$)|material|region|domain|physical|marker|tag|attribute|block|"
    r"zone|group|object_?id|name_to_read",
    re.IGNORECASE,
)
# An array with more distinct numbers is taken for an index or a measurement.
_MOST_GROUPS = 1000
_SIDE_SHAPES = {1: "vertex", 2: "line", 3: "triangle", 4: "quad"}


def group_name(number: int) -> GroupName:
    """Return the number, or its text where it cannot be a physical tag."""
    return number if 0 < number < 2**31 else str(number)


def numbered_groups(tags: Indices) -> dict[GroupName, Indices]:
    """Return the rows of each number but zero, which stands for no group."""
    return {group_name(tag): rows for tag, rows in rows_by_value(tags).items() if tag}


def block_of(shape: str, nodes: Indices, groups: dict[GroupName, Indices] | None = None) -> Block:
    """The corners come first among the nodes of an element."""
    n_corners = SHAPES[shape][1]
    if nodes.shape[1] < n_corners:
        raise damaged(f"A {shape} has only {nodes.shape[1]} nodes")
    extras = nodes[:, n_corners:] if nodes.shape[1] > n_corners else None
    return Block(shape, nodes[:, :n_corners], groups or {}, extras)


def add_members(block: Block, name: GroupName, rows: Indices) -> None:
    if len(rows):
        block.groups[name] = np.union1d(block.groups[name], rows) if name in block.groups else rows


def group_by_cell_data(contents: FileContents) -> FileContents:
    """Give the blocks the groups that their cell data describe, and return the contents."""
    top = contents.dim
    on_cells = {label for block in contents.blocks if block.dim == top for label in block.data}
    for dim in {block.dim for block in contents.blocks}:
        arrays: dict[str, list[tuple[Block, NDArray[Any]]]] = {}
        for block in contents.blocks:
            for label, values in block.data.items() if block.dim == dim else ():
                if not _BOOKKEEPING.fullmatch(label):
                    arrays.setdefault(label, []).append((block, values))
        numbered = {}
        for label, parts in arrays.items():
            name = parse_group_label(label, "region") or parse_group_label(label, "boundary")
            if name:
                for block, values in parts:
                    add_members(block, name, np.flatnonzero(values.reshape(len(values), -1)[:, 0]))
                continue
            contents.unread[label] = CELL_DATA
            if _holds_tags(label, [values for _, values in parts], on_cells=label in on_cells):
                numbered[label] = parts
            elif dim == top:
                contents.notes.append(f"The cell data {label!r} were not taken for regions.")
        main = _main_array(list(numbered))
        for label, parts in numbered.items():
            all_count = dim == top and not _PHYSICAL.fullmatch(label)
            for block, values in parts:
                for tag, rows in rows_by_value(values.ravel().astype(np.int64)).items():
                    if tag > 0 or all_count:
                        name = group_name(tag) if label == main else f"{label}_{tag}"
                        add_members(block, name, rows)
        if (others := [label for label in numbered if label != main]) and dim == top:
            contents.notes.append(f"The regions of {listing(others)} are named ARRAY_NUMBER.")
    return contents


def _holds_tags(label: str, parts: list[NDArray[Any]], *, on_cells: bool) -> bool:
    if any(values.size != len(values) or not is_whole(values) for values in parts):
        return False
    if _PHYSICAL.fullmatch(label):
        return True
    values = np.concatenate([values.ravel() for values in parts])
    count = len(np.unique(values))
    if _MATERIAL.search(label):
        return count <= _MOST_GROUPS or values.dtype.kind != "f"
    # One real number on all cells is rather a coefficient, but on facets alone it marks them.
    fewest = 2 if values.dtype.kind == "f" and on_cells else 1
    return fewest <= count <= _MOST_GROUPS


def _main_array(labels: list[str]) -> str | None:
    """Return the array whose numbers name groups by themselves, if one stands out."""
    physical = list(filter(_PHYSICAL.fullmatch, labels))
    materials = [label for label in labels if label.lower().startswith("mat")]
    likely = list(filter(_MATERIAL.search, labels))
    found = physical or [label for label in materials if label in likely] or likely or labels
    return found[0] if len(found) == 1 else None


class ElementList:
    """The elements of several blocks, counted through from zero."""

    def __init__(self, blocks: Sequence[Block]) -> None:
        self.blocks = list(blocks)
        self._starts = np.cumsum([0, *(len(block.corners) for block in blocks)])

    def by_block(self, elements: Indices) -> dict[int, Indices]:
        """Return the rows of the elements in each block that has some."""
        if len(elements) and not 0 <= elements.min() <= elements.max() < self._starts[-1]:
            raise damaged("A group lists an element that the file does not hold")
        owners = np.searchsorted(self._starts, elements, "right") - 1
        return {k: elements[rows] - self._starts[k] for k, rows in rows_by_value(owners).items()}


def side_block(name: GroupName, block: Block, rows: Indices, side: int, table: SideTable) -> Block:
    """Return the group of one side, counted from 1, of some rows of a block."""
    sides = table.get(block.shape, ())
    if not 1 <= side <= len(sides):
        raise damaged(f"{name!r} lists side {side} of a {block.shape}, which has no such side")
    corners = block.corners[rows][:, sides[side - 1]]
    return Block(_SIDE_SHAPES[corners.shape[1]], corners, {name: np.arange(len(rows))})
