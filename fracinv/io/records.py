"""What mesh files hold, whatever their format."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from fracinv.arrays import Floats, Indices

GroupName: TypeAlias = str | int
# A family is the elements that are in the same groups. This lists the families of each group.
Families: TypeAlias = dict[GroupName, list[int]]

# Each shape's dimension and number of corners.
SHAPES = {
    "vertex": (0, 1),
    "line": (1, 2),
    "triangle": (2, 3),
    "quad": (2, 4),
    "tetra": (3, 4),
    "pyramid": (3, 5),
    "wedge": (3, 6),
    "hexahedron": (3, 8),
}
SIMPLICES = ("vertex", "line", "triangle", "tetra")


@dataclass
class Block:
    """Elements of one shape. `groups` maps a name to rows of `corners`; `data` is cell data.

    `extras` holds the further nodes of elements of a higher order, in the file's own order. It has
    no columns if they were not read.
    """

    shape: str
    corners: Indices
    groups: dict[GroupName, Indices] = field(default_factory=dict)
    extras: Indices | None = None
    tags: Indices | None = None
    data: dict[str, NDArray[Any]] = field(default_factory=dict)
    in_gmsh_order: bool = False

    @property
    def dim(self) -> int:
        return SHAPES[self.shape][0]

    def renumbered(self, rows_of: Callable[[Indices], Indices]) -> "Block":
        extras = None if self.extras is None else rows_of(self.extras)
        return replace(self, corners=rows_of(self.corners), extras=extras)


def shape_named(dim: int, n_corners: int) -> str:
    return next(name for name, size in SHAPES.items() if size == (dim, n_corners))


def facet_width(dim: int, n_corners: int) -> int:
    """Return how many corners the facets of a simplex or a box have."""
    return dim if n_corners == dim + 1 else n_corners // 2


@dataclass
class MeshRecord:
    """A mesh to write. Regions hold cell indices, boundaries the vertices of facets.

    `nodes` adds any nodes of second order to the corners of cells or facets, in gmsh's order.
    """

    dim: int
    points: Floats
    cells: Indices
    regions: Mapping[GroupName, Indices]
    boundaries: Mapping[GroupName, Indices]
    fields: Mapping[str, Floats]
    nodes: Callable[[Indices], Indices] = np.asarray

    def distinct_facets(self) -> tuple[Indices, dict[GroupName, Indices]]:
        """Return the facets of all boundaries, each once, and the rows of each boundary."""
        none = self.cells[:0, : facet_width(self.dim, self.cells.shape[1])]
        listed = np.vstack([none, *self.boundaries.values()])
        facets, inverse = np.unique(listed, axis=0, return_inverse=True)
        ends = np.cumsum([len(group) for group in self.boundaries.values()], dtype=int)
        return facets, dict(zip(self.boundaries, np.split(inverse.ravel(), ends), strict=False))


def group_label(kind: str, name: GroupName) -> str:
    """Name the array that stores a group in a format without groups."""
    return f"{kind}:{name}" if isinstance(name, str) else f"{kind}#{name}"


def parse_group_label(label: str, kind: str) -> GroupName | None:
    """Invert `group_label`; return ``None`` for any other array's name."""
    rest = label[len(kind) + 1 :]
    if label.startswith(f"{kind}:"):
        return rest
    return int(rest) if label.startswith(f"{kind}#") and rest.isdecimal() else None


def rows_by_value(values: Indices) -> dict[int, Indices]:
    """Return the rows at which each distinct integer stands."""
    if len(values) and (values == values[0]).all():
        return {int(values[0]): np.arange(len(values))}
    order = np.argsort(values, kind="stable")
    distinct, starts = np.unique(values[order], return_index=True)
    return dict(zip(distinct.tolist(), np.split(order, starts[1:]), strict=False))


def families_of(groups: Mapping[GroupName, Indices], count: int) -> tuple[Indices, Families]:
    """Number the families of `count` elements, and list those of each group."""
    numbers = np.zeros(count, np.int64)
    unused = 1
    for rows in groups.values():
        earlier = numbers[rows]
        # The group splits each family that it meets.
        numbers[rows] = unused + (
            np.unique(earlier, return_inverse=True)[1] if earlier.any() else 0
        )
        unused += len(rows)
    numbers = np.unique(numbers, return_inverse=True)[1]
    return numbers, {name: sorted(set(numbers[rows].tolist())) for name, rows in groups.items()}


def groups_of(numbers: Indices, families: Families) -> dict[GroupName, Indices]:
    """Invert `families_of`. A group without members is left out."""
    rows = rows_by_value(numbers)
    parts = {name: [rows[n] for n in own if n in rows] for name, own in families.items()}
    return {name: np.concatenate(own) for name, own in parts.items() if own}


def padded(points: Floats) -> Floats:
    """Return coordinates with three columns."""
    return np.pad(np.asarray(points, dtype=float), ((0, 0), (0, 3 - points.shape[1])))
