"""Abaqus's element types, whose names tell their shapes, and the numbers of their faces."""

import re

from fracinv.io.groups import SideTable
from fracinv.io.parsing import unsupported

_SOLID = {4: "tetra", 10: "tetra", 5: "pyramid", 13: "pyramid", 6: "wedge", 15: "wedge"}
_SOLID |= dict.fromkeys((8, 20, 27), "hexahedron")
_PLANE = {3: "triangle", 6: "triangle", 4: "quad", 8: "quad", 9: "quad"}
_LINE = {2: "line", 3: "line"}
# In these names the number counts the nodes.
_FAMILIES = {
    r"(?:C|DC|DCC|AC|EC|EMC|QEC|Q|F)3D|SC|CSS": _SOLID,
    r"CPS|CPEG?|CG?AX|(?:DCC?|AC)(?:2D|AX)|(?:EM)?C2D|D?S|STRI|(?:M|SFM|R)3D|WARP2D": _PLANE,
    r"T[23]D|(?:DCC?|AC)1D|DCCAX|RB?2D|RB3D|RAX": _LINE,
}
# Beams and axisymmetric shells are named by their order, and the cubic ones have two nodes.
_BY_ORDER = re.compile(r"(?:B[23]|PIPE[23]|ELBOW3|D?SAX|(?:SF)?MG?AX)([123])[A-Z]*")
# Springs, masses and their like are no part of the domain.
DISCRETE = re.compile(r"MASS|ROTARYI|HEATCAP|(SPRING|DASHPOT|CONN|DCOUP|D?GAP|JOINT).*")

# fmt: off
FACES: SideTable = {
    "line": [(0,), (1,)],
    "triangle": [(0, 1), (1, 2), (2, 0)],
    "quad": [(0, 1), (1, 2), (2, 3), (3, 0)],
    "tetra": [(0, 1, 2), (0, 3, 1), (1, 3, 2), (2, 3, 0)],
    "pyramid": [(0, 1, 2, 3), (0, 4, 1), (1, 4, 2), (2, 4, 3), (3, 4, 0)],
    "wedge": [(0, 1, 2), (3, 5, 4), (0, 3, 4, 1), (1, 4, 5, 2), (2, 5, 3, 0)],
    "hexahedron": [(0, 1, 2, 3), (4, 7, 6, 5), (0, 4, 5, 1), (1, 5, 6, 2), (2, 6, 7, 3),
                   (3, 7, 4, 0)],
}
# fmt: on


def abaqus_face(kind: str, face: str) -> str:
    """Translate CalculiX's numbers, which count the flat sides of shells and beams as faces."""
    if re.match(r"D?S\d|STRI|M3D", kind) and re.fullmatch(r"S\d", face):
        return "SPOS" if face in ("S1", "S2") else f"E{int(face[1]) - 2}"
    if re.match(r"B\d|T\dD", kind):
        return re.sub(r"S[1235]", "SPOS", face)
    return face


def element_type(name: str) -> tuple[str, int]:
    """Return the shape and the number of nodes."""
    if name == "STRI65":
        return "triangle", 6
    if match := _BY_ORDER.fullmatch(name):
        return "line", 3 if match[1] == "2" else 2
    for family, shapes in _FAMILIES.items():
        match = re.fullmatch(rf"(?:{family})(\d\d?)(?:[A-Z]+5?)?", name)
        if match and int(match[1]) in shapes:
            return shapes[int(match[1])], int(match[1])
    raise unsupported(
        f"elements of the type {name}", "mesh the domain with continuum elements such as DC3D4"
    )
