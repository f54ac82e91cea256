"""Reads Exodus II, in netCDF 3 or 4: blocks, side sets, node sets and nodal variables."""

import io
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fracinv.arrays import Floats, Indices
from fracinv.errors import FracinvError
from fracinv.io import hdf5
from fracinv.io.contents import CELL_DATA, FileContents, Step
from fracinv.io.groups import ElementList, SideTable, block_of, group_name, side_block
from fracinv.io.parsing import unsupported, whole
from fracinv.io.records import Block, GroupName, padded, rows_by_value
from fracinv.io.unpacking import Allowance

# Three letters tell the type of an element.
# fmt: off
_SHAPES = {
    "SPH": "vertex", "CIR": "vertex", "BAR": "line", "BEA": "line", "TRU": "line", "EDG": "line",
    "TRI": "triangle", "QUA": "quad", "SHE": "quad", "TET": "tetra", "PYR": "pyramid",
    "WED": "wedge", "HEX": "hexahedron",
}
_SIDES: SideTable = {
    "line": [(0,), (1,)],
    "triangle": [(0, 1), (1, 2), (2, 0)],
    "quad": [(0, 1), (1, 2), (2, 3), (3, 0)],
    "tetra": [(0, 1, 3), (1, 2, 3), (0, 3, 2), (0, 2, 1)],
    "pyramid": [(0, 1, 4), (1, 2, 4), (2, 3, 4), (3, 0, 4), (0, 3, 2, 1)],
    "wedge": [(0, 1, 4, 3), (1, 2, 5, 4), (0, 3, 5, 2), (0, 2, 1), (3, 4, 5)],
    "hexahedron": [(0, 1, 5, 4), (1, 2, 6, 5), (2, 3, 7, 6), (0, 4, 7, 3), (0, 3, 2, 1),
                   (4, 5, 6, 7)],
}
# fmt: on
# A shell's first two sides are its top and its bottom.
_SHELL_SIDES: SideTable = {
    "triangle": [(0, 1, 2), (0, 2, 1), *_SIDES["triangle"]],
    "quad": [(0, 1, 2, 3), (0, 3, 2, 1), *_SIDES["quad"]],
}


def read_exodus(content: bytes, path: Path) -> FileContents:
    if content.startswith(hdf5.SIGNATURE):
        with hdf5.opened(content) as file:
            return _Reader(file, in_hdf5=True).contents()
    if content.startswith(b"CDF\5"):
        raise unsupported("netCDF 5", "convert it with 'nccopy -k nc4'")
    if not content.startswith(b"CDF"):
        raise FracinvError("This is not a netCDF file, as Exodus II is; check its suffix.")
    from scipy.io import netcdf_file

    with netcdf_file(io.BytesIO(content), mmap=False) as file:
        return _Reader(file.variables, in_hdf5=False).contents()


class _Reader:
    def __init__(self, variables: Any, in_hdf5: bool) -> None:
        self._variables = variables
        self._in_hdf5 = in_hdf5
        self._allowance = Allowance()
        self._types: list[str] = []

    def _array(self, name: str) -> NDArray[Any]:
        """Return a variable. One that the file lacks is empty."""
        if name not in self._variables:
            return np.empty(0, np.int64)
        variable = self._variables[name]
        return hdf5.array_of(variable, self._allowance) if self._in_hdf5 else variable.data

    def _indices(self, name: str) -> Indices:
        return whole(self._array(name), name) - 1

    def _texts(self, name: str) -> list[str]:
        return list(map(hdf5.text_of, self._array(name)))

    def _groups(self, prefix: str) -> dict[int, GroupName]:
        """Return the name of each block or set, or else its ID, by its place counted from 1."""
        names = dict(enumerate(self._texts(f"{prefix}_names"), 1))
        numbers = enumerate(self._array(f"{prefix}_prop1").tolist(), 1)
        return {place: names.get(place) or group_name(int(number)) for place, number in numbers}

    def contents(self) -> FileContents:
        contents = FileContents(self._points(), [], zero_may_mean_no_time=True)
        blocks = self._groups("eb")
        # Some writers give every block the same ID.
        same = len(blocks) > 1 and len(set(blocks.values())) == 1
        for place, name in blocks.items():
            if self._array(f"connect{place}").size:
                contents.blocks.append(self._block(place, place if same else name))
        self._add_side_sets(contents)
        for place, name in self._groups("ns").items():
            contents.node_sets[name] = self._indices(f"node_ns{place}")
        contents.add_steps(self._steps())
        contents.unread |= dict.fromkeys(self._texts("name_elem_var"), CELL_DATA)
        if any(name in self._variables for name in ("n_comm_ids", "n_comm_nids")):
            contents.warnings.append(
                "The file is one partition of several, so this is only a part of the domain; "
                "join them with epu."
            )
        return contents

    def _points(self) -> Floats:
        if "coord" in self._variables:
            return padded(self._array("coord").T)
        axes = [name for name in ("coordx", "coordy", "coordz") if name in self._variables]
        if not axes:
            raise FracinvError("The file holds no coordinates; take the one that has the mesh.")
        return padded(np.column_stack(list(map(self._array, axes))))

    def _block(self, place: int, name: GroupName) -> Block:
        variable = self._variables[f"connect{place}"]
        kind = hdf5.text_of(variable.attrs["elem_type"] if self._in_hdf5 else variable.elem_type)
        kind = kind.upper()
        if kind[:3] not in _SHAPES:
            raise unsupported(f"elements of the type {kind}")
        nodes = self._indices(f"connect{place}")
        shape = _SHAPES[kind[:3]]
        if kind.startswith("SHE"):
            shape = {2: "line", 3: "triangle", 6: "triangle"}.get(nodes.shape[1], shape)
        self._types.append(kind)
        return block_of(shape, nodes, {name: np.arange(len(nodes))})

    def _add_side_sets(self, contents: FileContents) -> None:
        elements = ElementList(contents.blocks)
        listed = []
        for place, name in self._groups("ss").items():
            members = self._indices(f"elem_ss{place}")
            for side, entries in rows_by_value(self._indices(f"side_ss{place}") + 1).items():
                owners = elements.by_block(members[entries])
                listed += [(name, index, rows, side) for index, rows in owners.items()]
        # In space, some programs number a triangle's sides as a shell's and some as in the plane.
        spatial = "coordz" in self._variables or len(self._array("coord")) == 3
        plain = [k for k, kind in enumerate(self._types) if kind[:3] == "TRI" and "SH" not in kind]
        used = {side for _, index, _, side in listed if index in plain and spatial}
        for name, index, rows, side in listed:
            if index in plain and used == {3}:
                contents.warnings.append(
                    f"The boundary {name!r} was dropped, as side 3 of a triangle in space is "
                    "ambiguous; export the mesh in two dimensions."
                )
                continue
            block = elements.blocks[index]
            shell = "SHELL" in self._types[index] or (index in plain and max(used, default=0) > 3)
            table = _SHELL_SIDES if shell and block.dim == 2 else _SIDES
            contents.blocks.append(side_block(name, block, rows, side, table))

    def _steps(self) -> list[Step]:
        times = self._array("time_whole").tolist()
        together = self._array("vals_nod_var")
        steps = []
        for index, name in enumerate(self._texts("name_nod_var") if times else ()):
            values = (
                together[:, index] if together.size else self._array(f"vals_nod_var{index + 1}")
            )
            label = name or f"variable {index + 1}"
            steps += [Step(label, time, row) for time, row in zip(times, values, strict=False)]
        return steps
