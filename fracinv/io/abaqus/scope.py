"""The nodes, elements, sets and surfaces of one instance, or of the model around them."""

import re
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TypeAlias

import numpy as np

from fracinv.arrays import Floats, Indices, Mask
from fracinv.errors import FracinvError
from fracinv.io.abaqus.elements import DISCRETE, element_type
from fracinv.io.abaqus.keywords import GENERATORS, WITH_THICKNESS, Keyword, spelled_out
from fracinv.io.abaqus.placement import cartesian, from_system
from fracinv.io.contents import AXISYMMETRIC
from fracinv.io.groups import ElementList, block_of
from fracinv.io.parsing import TagIndex, unsupported, whole
from fracinv.io.records import Block

_ONLY_NUMBERS = re.compile(rb"[\d\s,]*")
_NO_TAGS = np.empty(0, np.int64)

# The tags of nodes or elements in one scope, or a range of them, and for a surface their face.
Members: TypeAlias = tuple["Scope", "Indices | range", str]


@dataclass
class Group:
    """`internal` groups are those that Abaqus/CAE makes for its own use."""

    name: str
    internal: bool = False
    members: list[Members] = field(default_factory=list)


class Scope:
    """Tags and names are unique within a scope. The keys of `groups` are (kind, NAME).

    `kinds` has the type of each block of elements.
    """

    def __init__(self, name: str, keywords: list[Keyword], instances: dict[str, "Scope"]) -> None:
        self.name = name
        self.groups: dict[tuple[str, str], Group] = {}
        self.warnings: list[str] = []
        self._instances = instances
        self._nodes: list[tuple[Indices, Floats]] = [(_NO_TAGS, np.empty((0, 3)))]
        self._blocks: list[Block] = []
        self._sections: list[Keyword] = []
        self._system: Keyword | None = None
        self.thicknesses: set[float] = set()
        self.kinds: list[str] = []
        for keyword in keywords:
            self._read(keyword)
        self._read_materials()

    def _read(self, keyword: Keyword) -> None:
        if keyword.name in GENERATORS:
            raise unsupported(
                f"*{keyword.name}", "let Abaqus/CAE import the model and write it out in full"
            )
        if keyword.name == "NODE":
            self._read_nodes(keyword)
        elif keyword.name == "ELEMENT":
            self._read_elements(keyword)
        elif keyword.name in ("NSET", "ELSET"):
            self._read_set(keyword)
        elif keyword.name == "SURFACE":
            self._read_surface(keyword)
        elif keyword.name == "SYSTEM":
            self._system = keyword
        elif keyword.name.endswith("SECTION") and {"ELSET", "MATERIAL"} <= set(keyword.parameters):
            self._sections.append(keyword)

    def _read_materials(self) -> None:
        """Make a group of each material. A section may stand before its set."""
        for section in self._sections:
            members = self._named("ELSET", section.required("ELSET"), section)
            self._group("MATERIAL", section.required("MATERIAL")).members += members
            if section.name in WITH_THICKNESS:
                with suppress(ValueError):  # It may be a parameter.
                    self.thicknesses.add(float(next(section.lines(), ["1"])[0]))

    def _group(self, kind: str, name: str, internal: bool = False) -> Group:
        return self.groups.setdefault((kind, name.upper()), Group(name, internal))

    def _read_nodes(self, keyword: Keyword) -> None:
        table = keyword.table(4)
        points = cartesian(table[:, 1:], keyword.parameters.get("SYSTEM", "R").upper()[:1])
        tags = whole(table[:, 0], "*NODE")
        self._nodes.append((tags, from_system(points, self._system) if self._system else points))
        if name := keyword.parameters.get("NSET"):
            self._group("NSET", name).members.append((self, tags, ""))

    def _read_elements(self, keyword: Keyword) -> None:
        kind = keyword.required("TYPE").upper()
        tags = _NO_TAGS
        if DISCRETE.fullmatch(kind):
            self.warnings.append(f"Elements of the type {kind} are no cells, and were dropped.")
        else:
            shape, n_nodes = element_type(kind)
            if "AX" in kind and shape != "line":
                self.warnings.append(AXISYMMETRIC)
            values, starts, _ = keyword.numbers(np.int64)
            records = np.arange(0, len(values), 1 + n_nodes)
            if len(values) % (1 + n_nodes) or not np.isin(records, starts).all():
                raise FracinvError(
                    f"An element of the type {kind} has not its {n_nodes} nodes; check that the "
                    "file is whole, or export cells of the first order."
                )
            table = values.reshape(-1, 1 + n_nodes)
            tags = table[:, 0]
            block = block_of(shape, table[:, 1:])
            if shape == "line":  # Its middle node stands between its ends.
                block = block_of(shape, np.c_[table[:, [1, -1]], table[:, 2:-1]])
            if len(tags):
                self._blocks.append(replace(block, tags=tags))
                self.kinds.append(kind)
        if name := keyword.parameters.get("ELSET"):
            self._group("ELSET", name).members.append((self, tags, ""))

    def _read_set(self, keyword: Keyword) -> None:
        kind = keyword.name
        owner = self
        if instance := keyword.parameters.get("INSTANCE"):
            if instance.upper() not in self._instances:
                raise FracinvError(f"*{kind} names the unknown instance {instance}; define it.")
            owner = self._instances[instance.upper()]
        group = self._group(kind, keyword.required(kind), "INTERNAL" in keyword.parameters)
        if kind == "NSET" and "ELSET" in keyword.parameters:
            members = owner._named("ELSET", keyword.required("ELSET"), keyword)
            group.members += [(scope, scope.corner_tags(tags), "") for scope, tags, _ in members]
        elif "GENERATE" in keyword.parameters:
            for first, last, *step in (map(int, line) for line in keyword.lines()):
                stride = max(step[0], 1) if step else 1
                group.members.append((owner, range(first, last + 1, stride), ""))
        elif _ONLY_NUMBERS.fullmatch(keyword.body):
            group.members.append((owner, keyword.numbers(np.int64)[0], ""))
        else:
            entries = [entry for line in keyword.lines() for entry in line]
            group.members = _distinct(group.members + owner._listed(kind, entries, keyword))

    def _read_surface(self, keyword: Keyword) -> None:
        name = keyword.required("NAME")
        kind = spelled_out(keyword.parameters.get("TYPE", "ELEMENT"), ["ELEMENT", "NODE"])
        internal = "INTERNAL" in keyword.parameters
        if spelled_out(keyword.parameters.get("COMBINE", "NONE"), ["UNION"]) == "UNION":
            entries = [entry for line in keyword.lines() for entry in line]
            members = [m for entry in entries for m in self._named("SURFACE", entry, keyword)]
            self._group("SURFACE", name, internal).members = _distinct(members)
        elif kind not in ("ELEMENT", "NODE") or {"COMBINE", "CROP"} & set(keyword.parameters):
            self._group("SURFACE", name, internal=True)
            self.warnings.append(f"The surface {name!r} lists no faces, and gives no boundary.")
        elif kind == "NODE":
            members = self._listed("NSET", [line[0] for line in keyword.lines()], keyword)
            self._group("NODESURFACE", name, internal).members += members
        else:
            by_face: dict[str, list[str]] = {}
            for entry, *face in keyword.lines():
                by_face.setdefault(face[0].upper() if face else "", []).append(entry)
            group = self._group("SURFACE", name, internal)
            for label, entries in by_face.items():
                members = self._listed("ELSET", entries, keyword)
                group.members += [(scope, tags, label) for scope, tags, _ in members]

    def _listed(self, kind: str, entries: list[str], keyword: Keyword) -> list[Members]:
        """Resolve tags and names of sets, each of which may begin with an instance's name."""
        tags: dict[Scope, list[int]] = {}
        members = []
        for entry in entries:
            scope, name = self._split(kind, entry)
            if name.isdecimal():
                tags.setdefault(scope, []).append(int(name))
            else:
                members += self._named(kind, entry, keyword)
        return members + [(scope, np.array(own, np.int64), "") for scope, own in tags.items()]

    def _split(self, kind: str, entry: str) -> tuple["Scope", str]:
        *path, name = entry.upper().split(".")
        if path and path[-1] in self._instances and (kind, entry.upper()) not in self.groups:
            return self._instances[path[-1]], name
        return self, entry.upper()

    def _named(self, kind: str, entry: str, keyword: Keyword) -> list[Members]:
        scope, name = self._split(kind, entry)
        if (kind, name) not in scope.groups:
            self.warnings.append(
                f"*{keyword.name} names the set {entry!r}, which is not defined before it, so a "
                "group lacks those members."
            )
            return []
        return list(scope.groups[kind, name].members)

    def corner_tags(self, elements: Indices | range) -> Indices:
        """Return the tags of the corners of those elements that are read so far."""
        parts = [b.corners[_among(_tags_of([b]), elements)].ravel() for b in self._blocks]
        return np.concatenate([_NO_TAGS, *parts])

    # The rest serves once all keywords are read.

    @cached_property
    def nodes(self) -> tuple[Indices, Floats]:
        """The tags and the points. A node that is defined again takes its last place."""
        tags, points = (np.concatenate(column) for column in zip(*self._nodes, strict=True))
        if (np.diff(tags) > 0).all():
            return tags, points
        last = np.sort(len(tags) - 1 - np.unique(tags[::-1], return_index=True)[1])
        return tags[last], points[last]

    @cached_property
    def _tags(self) -> dict[bool, tuple[Indices, TagIndex]]:
        """The tags of the nodes, under ``True``, and of the elements."""
        both = {True: self.nodes[0], False: _tags_of(self._blocks)}
        return {of_nodes: (tags, TagIndex(tags)) for of_nodes, tags in both.items()}

    def rows(self, tags: Indices | range, of_nodes: bool) -> Indices:
        """Return the rows of nodes or elements. As in Abaqus, unknown tags are passed over."""
        known, index = self._tags[of_nodes]
        if isinstance(tags, range):
            return np.flatnonzero(_among(known, tags))
        rows, found = index.find(tags)
        return rows[found]

    def elements(self, first_row: int) -> ElementList:
        """Return the elements, for a model in which the nodes begin at `first_row`."""
        index = self._tags[True][1]
        blocks = [Block(block.shape, block.corners, {}, block.extras) for block in self._blocks]
        return ElementList(
            [
                block.renumbered(lambda tags: index.rows(tags, "*NODE") + first_row)
                for block in blocks
            ]
        )


def _tags_of(blocks: list[Block]) -> Indices:
    return np.concatenate([_NO_TAGS, *(b.tags for b in blocks if b.tags is not None)])


def _among(tags: Indices, wanted: Indices | range) -> Mask:
    if isinstance(wanted, range):
        steps = (tags - wanted.start) % wanted.step == 0
        return (wanted.start <= tags) & (tags < wanted.stop) & steps
    return np.isin(tags, wanted)


def _distinct(members: list[Members]) -> list[Members]:
    """Drop repeats, which would multiply in sets of sets."""
    return list({id(each): each for each in members}.values())
