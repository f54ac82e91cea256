"""Holds meshio against the file: what it would misread is refused, what it drops is told.

An audit looks at the file before meshio does, and says how many cells must come back.
"""

import re
from collections.abc import Callable
from dataclasses import dataclass, field

from fracinv.errors import FracinvError, listing
from fracinv.io import hdf5
from fracinv.io.parsing import EXPORT, damaged, plain_text, unsupported
from fracinv.io.unpacking import Allowance


@dataclass
class Audit:
    """`content` is what meshio gets. `names` has the name of each (dimension, number)."""

    content: bytes
    n_cells: int | None = None
    n_points: int | None = None
    warnings: list[str] = field(default_factory=list)
    names: dict[tuple[int, int], str] = field(default_factory=dict)


def _lines(pattern: bytes, text: bytes) -> list[bytes]:
    """Return the matches at the starts of lines."""
    return re.findall(rb"^[ \t]*" + pattern, text, re.MULTILINE | re.IGNORECASE)


def _dropped(names: list[bytes]) -> list[str]:
    spelled = listing(dict.fromkeys(name.decode().strip() for name in names))
    return [f"The groups {spelled} are not read from this format; {EXPORT}."] if names else []


def _netgen(content: bytes) -> Audit:
    text = plain_text(content)
    if not _lines(rb"mesh3d\b", text):
        raise FracinvError(f"The file does not begin with mesh3d, as Netgen's do; {EXPORT}.")
    if _lines(rb"(?:facedescriptors|edgesegmentsgi3)\b", text):
        raise unsupported("Netgen's recent layout", "export it from Netgen as 'Gmsh2 Format'")
    return Audit(text)


def _su2(content: bytes) -> Audit:
    text = plain_text(content)
    counts = _lines(rb"NELEM *= *(\d+)", text)
    if len(counts) > 1:
        raise unsupported("several zones", "write each zone to a file of its own")
    dim = int(_lines(rb"NDIME *= *(\d)", text)[0])
    names: dict[tuple[int, int], str] = {}

    def numbered(match: re.Match[bytes]) -> bytes:
        """Give meshio a number in place of each marker's name."""
        names[dim - 1, len(names) + 1] = match[1].decode().strip()
        return b"MARKER_TAG= %d" % len(names)

    text = re.sub(rb"MARKER_TAG *=([^\n%]*)", numbered, text)
    return Audit(text, int(counts[0]), names=names)


def _kratos(content: bytes) -> Audit:
    text = re.sub(rb"//.*", b"", plain_text(content))
    if len(_lines(rb"Begin\b", text)) != len(_lines(rb"End\b", text)):
        raise damaged("A block has no End")
    blocks = re.findall(rb"(?s)Begin Nodes(.*?)End Nodes", text)
    tags = [int(tag) for block in blocks for tag in _lines(rb"(\d+)", block)]
    if len(blocks) != 1 or tags != list(range(1, len(tags) + 1)):
        raise unsupported("nodes that are not one block, numbered from 1 without gaps")
    groups = _lines(rb"Begin SubModelPart[ \t]+(\S+)", text)
    properties = _lines(rb"Begin (Properties[ \t]+\d+)", text)
    return Audit(text, warnings=_dropped(groups + (properties if len(properties) > 1 else [])))


def _permas(content: bytes) -> Audit:
    # meshio takes a comment for the end of a block.
    text = re.sub(rb"(?m)^[ \t]*(!.*)?\n", b"", plain_text(content))
    text = re.sub(rb"(?m)^[ \t]+", b"", text)
    if len(_lines(rb"\$COOR", text)) != 1 or _lines(rb"\$COOR[^\n]*(?:CYL|SPH|RSYS)", text):
        raise unsupported("nodes that are not one Cartesian $COOR block")
    if not _lines(rb"\$(?:END|FIN|EXIT)", text):
        raise damaged("The structure has no $END")
    sets = re.findall(rb"(?i)(?:\$[EN]SET +NAME|[EN]SET) *= *(\S+)", text)
    return Audit(text, warnings=_dropped(sets))


def _dolfin(content: bytes) -> Audit:
    if b"<dolfin" not in content or not re.search(rb"<mesh\s", content):
        raise FracinvError(f"This XML is not a mesh of DOLFIN's; {EXPORT}.")
    # meshio fills in as many rows as the file announces, given or not.
    cells = len(re.findall(rb"<(?:triangle|tetrahedron)\s", content))
    audit = Audit(content, cells, len(re.findall(rb"<vertex\s", content)))
    if re.search(rb"<(mesh_value_collection|data_entry)", content):
        audit.content = re.sub(rb"(?s)<(domains|data)>.*</\1>", b"", content)
        audit.warnings = _dropped([b"<domains>"])
    return audit


def _wavefront(content: bytes) -> Audit:
    text = plain_text(content)
    groups = _lines(rb"(?:g|usemtl)[ \t]+(.+)", text)
    # meshio wants a normal and a texture coordinate for each point, which the format does not.
    text = re.sub(rb"(?m)^[ \t]*v[nt]\s.*", b"", text)
    return Audit(text, len(_lines(rb"f\s", text)), warnings=_dropped(groups))


def _stl(content: bytes) -> Audit:
    if not (content.lstrip().startswith(b"solid") and b"endfacet" in content):
        return Audit(content)
    if b"endsolid" not in content[content.rfind(b"endfacet") :]:
        raise damaged("The solid has no end")
    solids = _lines(rb"solid[ \t]*(.*)", plain_text(content))
    groups = solids if len(solids) > 1 else []
    return Audit(content, content.count(b"endfacet"), warnings=_dropped(groups))


def _ply(content: bytes) -> Audit:
    if b"end_header" not in content:
        raise damaged("The header has no end")
    return Audit(content)


def _off(content: bytes) -> Audit:
    content = re.sub(rb"\AOFF[ \t]+(?=\d)", b"OFF\n", content)
    counts = _lines(rb"\d+[ \t]+(\d+)[ \t]+\d+", content[:10_000])
    if not counts:
        raise FracinvError(f"The counts of an OFF file are missing; {EXPORT}.")
    return Audit(content, int(counts[0]))


def _wkt(content: bytes) -> Audit:
    if content.count(b"(") != content.count(b")"):
        raise damaged("A bracket is not closed")
    return Audit(content)


def _in_hdf5(content: bytes) -> Audit:
    """Check CGNS, MOAB and HMF files, of which meshio knows a small part."""
    if not content.startswith(hdf5.SIGNATURE):
        raise unsupported("a container other than HDF5")
    allowance = Allowance()
    with hdf5.opened(content) as file:
        places: list[str] = []
        file.visit(places.append)
        for place in places:
            if hasattr(file[place], "is_virtual"):
                hdf5.claim(file[place], allowance)
        sets = file.get("tstt/sets/list")
        groups = [b"tstt/sets"] if sets is not None and sets.size else []
    if sum(place.endswith(("/ElementConnectivity", "/GridCoordinates")) for place in places) > 2:
        raise unsupported("several zones or sections of elements")
    groups += [b"ZoneBC" for place in places if place.endswith("/ZoneBC")]
    return Audit(content, warnings=_dropped(groups))


AUDITS: dict[str, Callable[[bytes], Audit]] = {
    **dict.fromkeys((".post", ".dato"), _permas),
    **dict.fromkeys((".cgns", ".h5m", ".hmf"), _in_hdf5),
    **dict.fromkeys((".avs", ".f3grid", ".meshb", ".ugrid"), Audit),
    ".vol": _netgen,
    ".su2": _su2,
    ".mdpa": _kratos,
    ".xml": _dolfin,
    ".obj": _wavefront,
    ".stl": _stl,
    ".ply": _ply,
    ".off": _off,
    ".wkt": _wkt,
}
