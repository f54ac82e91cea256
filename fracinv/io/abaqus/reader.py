"""Assembles the instances of an input file into one mesh, with its groups."""

import re
from collections import Counter
from pathlib import Path

import numpy as np

from fracinv.arrays import Floats, Indices, Mask
from fracinv.errors import FracinvError, listing
from fracinv.io.abaqus.elements import FACES, abaqus_face
from fracinv.io.abaqus.keywords import Keyword, keywords_of
from fracinv.io.abaqus.placement import placed
from fracinv.io.abaqus.scope import Group, Scope
from fracinv.io.contents import FileContents
from fracinv.io.groups import add_members, side_block
from fracinv.io.parsing import EXPORT, damaged
from fracinv.io.records import Block, GroupName

_NUMBERED_FACE = re.compile(r"[SE](\d)")
_SHEET_FACES = ("SPOS", "SNEG", "SP", "SN")


def read_abaqus(content: bytes, path: Path) -> FileContents:
    keywords = keywords_of(content, path)
    if not any(keyword.name == "NODE" for keyword in keywords):
        raise FracinvError(
            "There is no *NODE, so this is not the main file of an Abaqus model. If it is AVS "
            f"UCD, end its name in .avs; otherwise {EXPORT}."
        )
    parts, instances, rest = _sections(keywords)
    scopes: dict[str, Scope] = {}
    points = []
    for instance, *own in instances:
        if "PART" not in instance.parameters:
            raise FracinvError(f"An instance is imported from another analysis; {EXPORT}.")
        if (part := instance.required("PART")).upper() not in parts:
            raise FracinvError(f"The part {part} is not defined; include the file that holds it.")
        name = instance.required("NAME")
        if name.upper() in scopes:
            raise FracinvError(f"Two instances are called {name}; rename one.")
        scopes[name.upper()] = Scope(name, [*parts[part.upper()][1:], *own], {})
        points.append(placed(scopes[name.upper()].nodes[1], instance))
    model = Scope("", rest, scopes)
    contents = _Assembly([*scopes.values(), model], [*points, model.nodes[1]]).contents
    used = {instance.required("PART").upper() for instance, *_ in instances}
    if idle := [part[0].required("NAME") for key, part in parts.items() if key not in used]:
        contents.notes.append(f"Left out the parts {listing(idle)}, which have no instance.")
    return contents


def _sections(
    keywords: list[Keyword],
) -> tuple[dict[str, list[Keyword]], list[list[Keyword]], list[Keyword]]:
    """Return the keywords of each part and of each instance, headed by their own, and the rest."""
    parts: dict[str, list[Keyword]] = {}
    instances: list[list[Keyword]] = []
    rest: list[Keyword] = []
    current = rest
    for keyword in keywords:
        if keyword.name == "PART":
            current = parts[keyword.required("NAME").upper()] = []
        elif keyword.name == "INSTANCE":
            current = []
            instances.append(current)
        elif keyword.name in ("ENDPART", "ENDINSTANCE"):
            current = rest
        current.append(keyword)
    counts = Counter(keyword.name for keyword in keywords)
    for name in ("PART", "INSTANCE", "ASSEMBLY"):
        if counts[name] > counts[f"END{name}"]:
            raise damaged(f"*{name} has no *END {name}")
    if not instances:
        for part in parts.values():
            name = part[0].required("NAME")
            instances.append([Keyword("INSTANCE", {"NAME": name, "PART": name}, b"")])
    return parts, instances, rest


class _Assembly:
    """All scopes as one mesh. The last is the model's own."""

    def __init__(self, scopes: list[Scope], points: list[Floats]) -> None:
        starts = np.cumsum([0, *map(len, points)]).tolist()
        self._first_row = dict(zip(scopes, starts, strict=False))
        self._elements = {scope: scope.elements(row) for scope, row in self._first_row.items()}
        self._cells = [block for each in self._elements.values() for block in each.blocks]
        self.contents = FileContents(np.vstack(points), list(self._cells))
        self._dim = self.contents.dim
        self.contents.warnings += dict.fromkeys(text for each in scopes for text in each.warnings)
        thicknesses = sorted({own for scope in scopes for own in scope.thicknesses})
        if self._dim < 3 and len(thicknesses) > 1:
            self.contents.warnings.append(
                f"The sections differ in thickness or area ({listing(thicknesses, 10)}), which a "
                "mesh does not keep; multiply each region's coefficients and source by its own."
            )
        if len(filled := [scope for scope in scopes if len(scope.nodes[0])]) == 1:
            self.contents.tags = filled[0].nodes[0]
        self._add_groups(scopes)

    def _add_groups(self, scopes: list[Scope]) -> None:
        """An instance's group is NAME, and also INSTANCE.NAME where that name is shared."""
        shown = [(s, key, g) for s in scopes for key, g in s.groups.items() if not g.internal]
        owners = Counter(key for _, key, _ in shown)
        of_model = {key for scope, key, _ in shown if scope is scopes[-1]}
        spelling: dict[tuple[str, str], str] = {}
        for scope, key, group in shown:
            kind, upper = key
            if kind == "MATERIAL" and ("ELSET", upper) in owners:
                namesake = scope.groups.get(("ELSET", upper), Group(upper))
                if set(map(id, namesake.members)) != set(map(id, group.members)):
                    self.contents.warnings.append(
                        f"The material {group.name!r} gives no region, since a set has its name; "
                        "rename one."
                    )
                continue
            inner = scope is not scopes[-1] and kind != "MATERIAL"
            names = [] if inner and key in of_model else [spelling.setdefault(key, group.name)]
            if inner and owners[key] > 1:
                names.append(f"{scope.name}.{group.name}")
            for name in names:
                self._add(kind, name, group)
        if len(scopes) > 2:
            for scope in scopes[:-1]:
                taken = ("ELSET", scope.name.upper()) in owners
                for block in [] if taken else self._elements[scope].blocks:
                    if block.dim == self._dim:
                        add_members(block, scope.name, np.arange(len(block.corners)))

    def _add(self, kind: str, name: GroupName, group: Group) -> None:
        of_nodes = kind in ("NSET", "NODESURFACE")
        found = 0
        for scope, tags, face in group.members:
            rows = scope.rows(tags, of_nodes)
            found += len(rows)
            if of_nodes:
                earlier = self.contents.node_sets.get(name, rows[:0])
                self.contents.node_sets[name] = np.r_[earlier, rows + self._first_row[scope]]
                continue
            for index, own in self._elements[scope].by_block(rows).items():
                block = self._elements[scope].blocks[index]
                if kind == "SURFACE":
                    self._add_faces(name, block, own, abaqus_face(scope.kinds[index], face))
                else:
                    add_members(block, name, own)
        if not found and not of_nodes:
            self.contents.warnings.append(f"The group {name!r} holds no cell, and was dropped.")

    def _add_faces(self, name: GroupName, block: Block, rows: Indices, face: str) -> None:
        numbered = _NUMBERED_FACE.fullmatch(face)
        if face in _SHEET_FACES or (block.dim < self._dim and (not numbered or face[0] == "S")):
            add_members(block, name, rows)
        elif numbered or face in ("END1", "END2"):
            self.contents.blocks.append(side_block(name, block, rows, int(face[-1]), FACES))
        elif face in ("", "EDGE"):
            for side in range(1, len(FACES[block.shape]) + 1):
                faces = side_block(name, block, rows, side, FACES)
                faces.groups[name] = np.flatnonzero(self._is_free(faces.corners))
                if len(faces.groups[name]):
                    self.contents.blocks.append(faces)
        else:
            self.contents.warnings.append(
                f"The faces {face} of the boundary {name!r} were dropped."
            )

    def _is_free(self, faces: Indices) -> Mask:
        """Tell the faces that belong to one cell only."""
        touched = np.zeros(len(self.contents.points), bool)
        touched[faces] = True
        sides = [
            block.corners[:, side]
            for block in self._cells
            for side in FACES[block.shape]
            if block.dim == self._dim and len(side) == faces.shape[1]
        ]
        near = [corners[touched[corners].all(axis=1)] for corners in sides]
        keys = np.sort(np.vstack([faces, *near]), axis=1)
        _, inverse, counts = np.unique(keys, axis=0, return_inverse=True, return_counts=True)
        own = inverse.ravel()[: len(faces)]
        return np.asarray(counts[own] - np.bincount(own)[own] == 1)
