"""Reads the zones of Tecplot's text files: as a mesh if they have cells, or as a table."""

import math
import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from fracinv.arrays import Floats, Indices
from fracinv.errors import FracinvError
from fracinv.io.contents import FileContents, Step, joined
from fracinv.io.groups import group_by_cell_data
from fracinv.io.parsing import (
    damaged,
    numbers,
    plain_text,
    shaped,
    spaced,
    unsupported,
    whole,
)
from fracinv.io.records import SHAPES, Block
from fracinv.io.tables.names import axis_of, plain, time_in
from fracinv.io.unpacking import Allowance

_COMMENT = re.compile(rb"\n[ \t]*#[^\n]*")
_RECORD = re.compile(
    rb"\n[ \t]*(ZONE|VARIABLES|TITLE|FILETYPE|TEXT|GEOMETRY|CUSTOMLABELS|\w+AUXDATA)\b",
    re.IGNORECASE,
)
_SETTING = re.compile(
    rb'[\s,]*(?:AUXDATA\s+)?([A-Za-z][\w.]*)\s*=\s*("(?:[^"\\]|\\.)*"|\([^)]*\)|[^\s,]+)',
    re.IGNORECASE,
)
_ELEMENT_ZONE = re.compile(
    rb"\bZONE\b.{0,2000}?\b(F|ZONETYPE)\s*=\s*\"?FE", re.IGNORECASE | re.DOTALL
)
_VARIABLES = re.compile(r"^[ \t]*VARIABLES[ \t]*=", re.IGNORECASE | re.MULTILINE)
_VALUES = re.compile(rb"\n(?=[ \t]*[-+.]{0,2}\d)")
_REPEAT = re.compile(rb"(\d+)\*([^\s,]+)")
_SHAPES = {
    "ORDERED": "",
    "LINESEG": "line",
    "TRIANGLE": "triangle",
    "QUADRILATERAL": "quad",
    "TETRAHEDRON": "tetra",
    "BRICK": "hexahedron",
}
# The variables are declared within so many characters.
_HEAD = 10_000


@dataclass
class _Zone:
    title: str
    time: float | None
    shape: str
    corners: Indices
    columns: dict[int, Floats]
    centred: set[int]


def has_elements(head: bytes) -> bool:
    """Tell from its beginning whether a file has a finite-element zone."""
    return _ELEMENT_ZONE.search(head) is not None


def declares_variables(text: str) -> bool:
    return _VARIABLES.search(text[:_HEAD]) is not None


def _zones(text: bytes) -> tuple[list[str], list[_Zone]]:
    """Return the names of the variables, and the zones. The only one needs no record."""
    text = _COMMENT.sub(b"", b"\n" + text)
    if not re.search(rb"(?i)\n[ \t]*ZONE\b", text):
        text = _VALUES.sub(b"\nZONE\n", text, count=1)
    parts = _RECORD.split(text)
    names: list[str] = []
    zones: list[_Zone] = []
    allowance = Allowance()
    for record, body in zip(parts[1::2], parts[2::2], strict=True):
        if record.upper() == b"VARIABLES":
            found = re.findall(r"\"([^\"]*)\"|'([^']*)'|([^\s,=]+)", body.decode())
            names = ["".join(groups).strip() for groups in found]
        elif record.upper() == b"ZONE":
            zones.append(_zone(body, len(names), zones, allowance))
    if not zones:
        raise FracinvError("There is no ZONE of values, as Tecplot's files have; export it again.")
    return names, zones


def tecplot_columns(text: str) -> list[tuple[str, Floats]]:
    """Return each variable at the points of all zones, and their times if any states one."""
    names, zones = _zones(text.encode())
    if any(zone.centred or len(zone.columns) < len(names) for zone in zones):
        raise unsupported("variables that a zone lacks at its nodes", "export them all there")
    columns = [np.hstack([zone.columns[k] for zone in zones]) for k in range(len(names))]
    titled = [time_in(zone.title, bare=zone.title.endswith("s")) for zone in zones]
    times = [
        own if zone.time is None else zone.time for zone, own in zip(zones, titled, strict=True)
    ]
    if set(times) != {None} and "time" not in map(plain, names):
        names.append("time")
        columns.append(np.repeat([t or 0.0 for t in times], [len(z.columns[0]) for z in zones]))
    return list(zip(names, columns, strict=True))


def read_tecplot(content: bytes, path: Path) -> FileContents:
    if content.startswith(b"#!TDV"):
        raise unsupported("Tecplot's binary format", "save it as text")
    names, zones = _zones(plain_text(content))
    if not all(zone.shape for zone in zones):
        raise unsupported("a zone of the type ORDERED")
    axes: dict[int, int] = {}
    for column, name in enumerate(names):
        if (axis := axis_of(name)) is not None:
            axes.setdefault(axis, column)
    if not axes:
        raise FracinvError("No variable is called X, Y or Z; rename the coordinates.")
    return _assembled(zones, names, axes)


def _variables(ranges: str) -> set[int]:
    """Return the columns of a list such as ``1,3-5``."""
    spans = [
        (int(a), int(b or a)) for a, b in re.findall(r"(\d{1,4})(?:\s*-\s*(\d{1,4}))?", ranges)
    ]
    return {column - 1 for first, last in spans for column in range(first, last + 1)}


def _zone(body: bytes, n_variables: int, earlier: list[_Zone], allowance: Allowance) -> _Zone:
    settings = {}
    position = 0
    while match := _SETTING.match(body, position):
        settings[match[1].decode().upper()] = match[2].decode().strip('"')
        position = match.end()
    title = settings.get("T", "").strip()
    settings = {key: value.upper() for key, value in settings.items()}
    kind = settings.get("ET") or settings.get("ZONETYPE", "ORDERED").removeprefix("FE")
    if kind not in _SHAPES:
        raise unsupported(f"a zone of the type {kind}")
    if int(settings.get("FACENEIGHBORCONNECTIONS", "0")):
        raise unsupported("face neighbours in a zone")
    text = body[position:]
    if b"*" in text:  # A run such as 40*0.0 is spelled out.
        allowance.claim(sum(int(count) * (len(word) + 8) for count, word in _REPEAT.findall(text)))
        text = _REPEAT.sub(lambda run: int(run[1]) * (run[2] + b" "), text)
    values = numbers(spaced(text), float, "A zone")
    columns, corners = _shared(settings, earlier)
    centred = _centred(settings.get("VARLOCATION", ""))
    absent = set(columns) | _variables(settings.get("PASSIVEVARLIST", ""))
    given = [column for column in range(n_variables) if column not in absent]
    packing = settings.get("F") or settings.get("DATAPACKING")
    if shape := _SHAPES[kind]:
        n_points = int(settings.get("N") or settings.get("NODES") or settings["I"])
        n_cells = int(settings.get("E") or settings.get("ELEMENTS") or settings["J"])
    else:
        sizes = [int(settings[axis]) for axis in "IJK" if axis in settings]
        n_points = math.prod(sizes) if sizes else len(values) // len(given)
        n_cells = math.prod(max(size - 1, 1) for size in sizes)
        corners = np.empty((0, 0), np.int64)
        # Writers disagree on the default, so without a word on it only lines that are rows will do.
        if not packing and len(spaced(text).lstrip().partition(b"\n")[0].split()) != len(given):
            raise FracinvError(
                "A zone does not say how it is packed; add DATAPACKING=POINT or BLOCK."
            )
        packing = packing or "POINT"
    ends = np.cumsum([0, *(n_cells if column in centred else n_points for column in given)])
    n_corners = n_cells * SHAPES[shape][1] if corners is None else 0
    if min(n_points, n_cells) < 1 or len(values) != ends[-1] + n_corners:
        raise damaged(f"A zone's {len(values)} numbers do not fit its counts and VARIABLES")
    if "POINT" in (packing or "BLOCK") and given:
        own = list(shaped(values[: ends[-1]], n_points, len(given), "A zone").T)
    else:
        own = np.split(values, ends[1:])
    columns |= dict(zip(given, own, strict=False))
    if corners is None:
        corners = whole(values[ends[-1] :], "A cell").reshape(n_cells, -1) - 1
    # Tecplot itself gives a zone without any time the strand 0 and the time 0.
    stated = settings.get("SOLUTIONTIME")
    time = (
        None
        if stated is None or stated == settings.get("STRANDID") == "0"
        else float(stated.replace("D", "E"))
    )
    return _Zone(title, time, shape, corners, columns, centred)


def _centred(locations: str) -> set[int]:
    if "[" not in locations:
        return {k for k, word in enumerate(re.findall(r"\w+", locations)) if word != "NODAL"}
    return _variables(",".join(re.findall(r"\[([^\]]*)\]\s*=\s*CELL", locations)))


def _shared(
    settings: dict[str, str], earlier: list[_Zone]
) -> tuple[dict[int, Floats], Indices | None]:
    """Return the columns and the cells that a zone takes from earlier ones."""
    lists = re.findall(r"\[([^\]]*)\]\s*(?:=\s*(\d+))?", settings.get("VARSHARELIST", ""))
    duplicates = settings.get("D", "")
    columns = {
        column: earlier[int(zone or 0) - 1].columns[column]
        for ranges, zone in [*lists, (duplicates, "")]
        for column in _variables(ranges)
    }
    if zone := int(settings.get("CONNECTIVITYSHAREZONE", "0")):
        return columns, earlier[zone - 1].corners
    return columns, earlier[-1].corners if "FECONNECT" in duplicates else None


def _assembled(zones: list[_Zone], names: list[str], axes: dict[int, int]) -> FileContents:
    """Zones on the same points are steps in time or groups, and the others are pieces."""
    pieces: list[tuple[Floats, list[_Zone]]] = []
    for zone in zones:
        first = zone.columns[next(iter(axes.values()))]
        points: Floats = np.zeros((len(first), 3))
        for axis, column in axes.items():
            points[:, axis] = zone.columns[column]
        members = next((own for known, own in pieces if np.array_equal(known, points)), None)
        if members is None:
            pieces.append((points, members := []))
        members.append(zone)
    times = {frozenset(zone.time for zone in own) - {None} for _, own in pieces}
    if len(times - {frozenset()}) > 1:
        raise unsupported("a mesh that changes in time", "write one step to a file of its own")
    parts = []
    for points, own in pieces:
        part = FileContents(points, [], zero_may_mean_no_time=True)
        distinct = list({zone.corners.tobytes(): zone for zone in reversed(own)}.values())[::-1]
        for zone in distinct:
            block = Block(zone.shape, zone.corners)
            block.data = {names[k]: zone.columns[k] for k in zone.centred}
            if zone.title and len(pieces) + len(distinct) > 2:
                block.groups[zone.title] = np.arange(len(zone.corners))
            part.blocks.append(block)
        part.add_steps(_steps(own, names, set(axes.values()), len(own) > len(distinct)))
        parts.append(part)
    return group_by_cell_data(joined(parts))


def _steps(zones: list[_Zone], names: list[str], axes: set[int], series: bool) -> list[Step]:
    """Return the nodal variables. The zones of a `series` may tell their times in their titles."""
    steps: dict[object, Step] = {}
    for zone in zones:
        time = time_in(zone.title) if zone.time is None and series else zone.time
        for column, values in zone.columns.items():
            if column not in axes | zone.centred:
                steps[column, time, values.tobytes()] = Step(names[column], time, values)
    return list(steps.values())
