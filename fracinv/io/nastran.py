"""Reads the points and the cells of Nastran's bulk data, in small, large or free fields."""

import re
from collections import defaultdict
from pathlib import Path

import numpy as np

from fracinv.errors import listing
from fracinv.io.contents import AXISYMMETRIC, FileContents
from fracinv.io.groups import block_of, numbered_groups
from fracinv.io.parsing import EXPORT, TagIndex, plain_text, unsupported
from fracinv.io.records import Block

# Each shape's cards, by the most nodes that they list. Angles and offsets follow the nodes.
_CARDS = {
    "line": {2: "CROD CONROD CTUBE CBAR CBEAM"},
    "triangle": {
        3: "CTRIA3 CTRIAR CTRAX3 CPLSTN3 CPLSTS3",
        6: "CTRIA6 CTRIAX CTRIAX6 CTRAX6 CPLSTN6 CPLSTS6",
    },
    "quad": {
        4: "CQUAD4 CQUADR CQUADX4 CSHEAR CPLSTN4 CPLSTS4",
        8: "CQUAD CQUAD8 CQUAD9 CQUADX CQUADX8 CPLSTN8 CPLSTS8",
    },
    "tetra": {10: "CTETRA"},
    "pyramid": {13: "CPYRAM CPYRA"},
    "wedge": {15: "CPENTA"},
    "hexahedron": {20: "CHEXA"},
}
_CELLS = {c: (shape, n) for shape, own in _CARDS.items() for n in own for c in own[n].split()}
# A CONROD has no property, and a CTRIAX6 lists its nodes around the rim.
_OTHER_PLACES = {"CONROD": [1, 2], "CTRIAX6": [2, 4, 6, 3, 5, 7]}
# These cards hold other cells, repeat a card, or bring in more of the model.
_UNREAD = re.compile(r"CI?(TR|Q|TET|HEX|PENT|PYR|WEDGE|BEND|BEAM).*|=.*|INCLUDE.*|BEGIN.*")
_DROPPED = re.compile(r"C(ELAS|BUSH|GAP|DAMP|MASS|ONM|VISC|WELD|FAST|HBDY).*|SET[13]?")
_PROPERTY = re.compile(r"P(?!ARAM|LOAD|LOT).*")
# The letter of an exponent may be D, or be left out, as in 1.5-3.
_EXPONENT = re.compile(r"D|(?<=[\d.])(?=[-+])")


def read_nastran(content: bytes, path: Path) -> FileContents:
    text = plain_text(content).upper().decode()
    text = re.split(r"(?m)^[ \t]*BEGIN +BULK.*", text, maxsplit=1)[-1]
    bulk, *ends = re.split(r"(?m)^[ \t]*ENDDATA", text)
    cards = _cards(bulk)
    if unread := [name for name in cards if _UNREAD.fullmatch(name) and name not in _CELLS]:
        raise unsupported(f"the card {unread[0]}", f"write the mesh out in one file, or {EXPORT}")
    if any(int(card[1] or 0) for card in cards["GRID"] + cards["GRDSET"]):
        raise unsupported("GRID points in a local coordinate system")
    tags = np.array([int(card[0]) for card in cards["GRID"]], np.int64)
    points = [float(_EXPONENT.sub("E", x) or 0) for card in cards["GRID"] for x in [*card, ""][2:5]]
    contents = FileContents(np.reshape(points, (len(tags), 3)), [], tags=tags)
    defined = {card[0] for name in cards if _PROPERTY.fullmatch(name) for card in cards[name]}
    for name in filter(_CELLS.get, cards):
        block = _block(name, cards[name], defined)
        contents.blocks.append(block.renumbered(lambda nodes: TagIndex(tags).rows(nodes, "GRID")))
    if any(re.search("AX|QUADX", name) for name in cards if name in _CELLS):
        contents.warnings.append(AXISYMMETRIC)
    if dropped := list(filter(_DROPPED.fullmatch, cards)):
        contents.warnings.append(f"The cards {listing(dropped)} give no cells and no groups.")
    if not ends:
        contents.warnings.append("There is no ENDDATA, so this may be only a part of the mesh.")
    return contents


def _block(name: str, cards: list[list[str]], properties: set[str]) -> Block:
    """Read cards of a number, a property and nodes, of which those on the edges may be blank."""
    shape, n_nodes = _CELLS[name]
    # A blank property is the element's own number, but writers also leave it so for none.
    labels = [card[1] or (card[0] if card[0] in properties else "0") for card in cards]
    table = np.array([[int(x or 0) for x in (card + [""] * 20)[: 2 + n_nodes]] for card in cards])
    nodes = table[:, _OTHER_PLACES.get(name, slice(2, None))]
    block = block_of(
        shape, nodes, {} if name == "CONROD" else numbered_groups(np.array(labels, int))
    )
    if block.extras is not None:
        block.extras = block.extras[:, block.extras.all(axis=0)] if block.extras.any() else None
    block.tags = table[:, 0]
    return block


def _cards(bulk: str) -> dict[str, list[list[str]]]:
    """Return the fields of all cards of each name, with those of their further lines."""
    cards: dict[str, list[list[str]]] = defaultdict(list)
    card: list[str] = []
    for line in filter(str.strip, re.sub(r"\$.*", "", bulk).expandtabs(8).splitlines()):
        head, *fields = line.split(",") if "," in line else [line[:8]]
        count = 4 if "*" in head else 8
        if not fields:
            fields = [line[start : start + 64 // count] for start in range(8, 72, 64 // count)]
        elif len(fields) == count + 1 and not re.match(r" *(\d|[-+]?\d*\.)", fields[-1]):
            del fields[-1]  # It only marks that the card goes on.
        if head.strip()[:1] not in "+*":
            cards[head.strip(" *")].append(card := [])
        card += [field.replace(" ", "") for field in fields] + [""] * (count - len(fields))
    return cards
