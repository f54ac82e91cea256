"""Reads Salome's MED: one unstructured mesh, its groups, and its fields at the nodes.

Each node and cell belongs to one family, and a family to any number of groups. Arrays are stored
column after column.
"""

from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fracinv.arrays import Indices
from fracinv.errors import FracinvError, listing
from fracinv.io import hdf5
from fracinv.io.contents import CELL_DATA, FileContents, Step
from fracinv.io.groups import block_of, group_by_cell_data, numbered_groups
from fracinv.io.parsing import damaged, shaped, unsupported, whole
from fracinv.io.records import Block, Families, GroupName, groups_of, padded
from fracinv.io.unpacking import Allowance

# fmt: off
_NODE_COUNTS = {
    "vertex": {"PO1": 1},
    "line": {"SE2": 2, "SE3": 3, "SE4": 4},
    "triangle": {"TR3": 3, "TR6": 6, "TR7": 7},
    "quad": {"QU4": 4, "QU8": 8, "QU9": 9},
    "tetra": {"TE4": 4, "T10": 10},
    "pyramid": {"PY5": 5, "P13": 13},
    "wedge": {"PE6": 6, "P15": 15, "P18": 18},
    "hexahedron": {"HE8": 8, "H20": 20, "H27": 27},
}
# fmt: on
_TYPES = {code: (shape, n) for shape, counts in _NODE_COUNTS.items() for code, n in counts.items()}
_OTHERS = {"POG": "polygons", "PO2": "polygons", "POE": "polyhedra", "O12": "hexagonal prisms"}
_NAME_LENGTH = 80
_NO_STEP = -1


def read_med(content: bytes, path: Path) -> FileContents:
    with hdf5.opened(content) as file:
        return _Reader(file).contents()


class _Reader:
    def __init__(self, file: Any) -> None:
        self._file = file
        self._allowance = Allowance()
        names = list(file.get("ENS_MAA", ()))
        if len(names) != 1:
            raise FracinvError(
                f"The file holds {len(names)} meshes ({listing(names)}); export exactly one."
            )
        self._name = names[0]
        self._head = file["ENS_MAA"][self._name]
        if self._head.attrs.get("TYP", 0) or self._head.attrs.get("REP", 0):
            raise unsupported("a structured grid or curvilinear coordinates")
        # Since version 3 a mesh has states in time.
        states = [self._head] if "NOE" in self._head else list(self._head.values())
        if len(states) != 1:
            raise unsupported("a mesh that changes in time", "export one of its states")
        self._mesh = states[0]

    def _table(self, dataset: Any, width: int) -> NDArray[Any]:
        values = hdf5.array_of(dataset, self._allowance)
        return shaped(values, width, max(values.size // max(width, 1), 1), dataset.name).T

    def contents(self) -> FileContents:
        nodes = self._mesh["NOE"]
        points = padded(self._table(nodes["COO"], int(self._head.attrs["ESP"])))
        contents = FileContents(points, [])
        contents.node_sets = self._groups(nodes, len(points), self._families("NOEUD"))
        if "NUM" in nodes and nodes["NUM"].size == len(points):
            contents.tags = whole(self._table(nodes["NUM"], 1)[:, 0], "NUM")
        families = self._families("ELEME")
        cells: dict[str, Block] = {}
        for code, group in self._mesh.get("MAI", {}).items():
            if code not in _TYPES:
                raise unsupported(_OTHERS.get(code, f"cells of the type {code}"))
            if "NOD" not in group:
                raise unsupported("cells that are given by their faces")
            if group["NOD"].size:
                shape, n_nodes = _TYPES[code]
                table = whole(self._table(group["NOD"], n_nodes), code) - 1
                cells[code] = block_of(shape, table, self._groups(group, len(table), families))
        contents.blocks = list(cells.values())
        self._read_fields(contents, cells)
        if self._mesh.get("JNT") or self._head.get("JNT") or self._file.get(f"JNT/{self._name}"):
            contents.warnings.append(
                "The mesh has joints to other partitions, so this is only a part of the domain; "
                "export it whole."
            )
        return group_by_cell_data(contents)

    def _families(self, kind: str) -> Families:
        """Return the families of each group of nodes or of cells."""
        root = self._mesh.get("FAS") or self._file.get(f"FAS/{self._name}") or {}
        families: Families = {}
        for family in root.get(kind, {}).values():
            names = family.get("GRO/NOM")
            raw = b"" if names is None else hdf5.array_of(names, self._allowance).tobytes()
            starts = range(0, len(raw), _NAME_LENGTH)
            spelled = [hdf5.text_of(raw[start : start + _NAME_LENGTH]) for start in starts]
            for name in filter(None, spelled):
                families.setdefault(name, []).append(int(family.attrs["NUM"]))
        return families

    def _groups(self, entities: Any, count: int, families: Families) -> dict[GroupName, Indices]:
        if "FAM" not in entities:
            return {}
        numbers = whole(self._table(entities["FAM"], 1)[:, 0], "FAM")
        if len(numbers) != count:
            raise damaged(f"{entities.name} has not one family for each member")
        return groups_of(numbers, families) if families else numbered_groups(numbers)

    def _read_fields(self, contents: FileContents, cells: dict[str, Block]) -> None:
        steps = []
        for name, field in self._file.get("CHA", {}).items():
            if "MAI" not in field.attrs:
                contents.unread[name] = "is in the layout of MED 2; save it with a later version"
                continue
            width = int(field.attrs["NCO"])
            for state in field.values():
                time = float(state.attrs.get("PDT", 0))
                stamped = state.attrs.get("NDT", _NO_STEP) != _NO_STEP or time > 0
                for support, data in state.items():
                    code = support.removeprefix("MAI.")
                    if support == "NOE":
                        values = self._nodal(data, width, len(contents.points))
                        steps.append(Step(name, time if stamped else None, values))
                        continue
                    contents.unread[name] = CELL_DATA
                    if code in cells and len(field) == width == len(data) == 1:
                        values = self._table(next(iter(data.values()))["CO"], 1)
                        if len(values) == len(cells[code].corners):
                            cells[code].data[name] = values
        contents.zero_may_mean_no_time = True
        contents.add_steps(steps)

    def _nodal(self, data: Any, width: int, n_points: int) -> NDArray[Any]:
        """Return the values of one step. A profile lists the nodes that have some."""
        parts = {profile: self._table(part["CO"], width) for profile, part in data.items()}
        values = np.full((n_points, width if parts else 1), np.nan)
        for profile, given in parts.items():
            rows: Indices = np.arange(n_points)
            if (listed := self._file.get(f"PROFILS/{profile}/PFL")) is not None:
                rows = whole(self._table(listed, 1)[:, 0], profile) - 1
            if len(rows) != len(given) or rows.min() < 0:
                raise damaged(f"{data.name} has not one value for each node")
            values[rows] = given
        return values
