"""Nastran's cards, in each of the ways in which they may be written."""

import numpy as np
import pytest

import fracinv as fi
from tests.support import measures, quietly

# A triangle of area 3 with the middles of its edges, and the corner that makes it a rectangle.
PLACES = [(0, 0), (3, 0), (3, 2), (1.5, 0), (3, 1), (1.5, 1), (0, 2)]
GRIDS = "".join(f"GRID,{10 * k},,{x:.1f},{y:.1f}\n" for k, (x, y) in enumerate(PLACES, 1))


def fixed(name, *fields, width=8):
    return f"{name:<8}" + "".join(f"{field:>{width}}" for field in fields) + "\n"


@pytest.fixture
def path(tmp_path):
    def write(cards):
        (tmp_path / "m.nas").write_text(f"SOL 153\nCEND\nBEGIN BULK\n{cards}ENDDATA\n")
        return tmp_path / "m.nas"

    return write


@pytest.mark.parametrize(
    ("card", "regions"),
    [
        (fixed("CQUAD4", 1, 4, 10, 20, 30, 70, 45.0, 0.1), {4: 6}),
        (fixed("CQUAD4", 1, 4, 10, 20, 30, 70, 20) + fixed("", "", 1, 0.1, 0.1), {4: 6}),
        (fixed("CQUAD4*", 1, 4, 10, 20, width=16) + fixed("*", 30, 70, width=16), {4: 6}),
        ("cquad4,1,4,10,20,30,70 $ Öl, 1\n", {4: 6}),
        ("CQUAD4*,1,4,10,20,+A\n*A,30,70\n", {4: 6}),
        ("CTRIA3\t1\t4\t10\t20\t30\n", {4: 3}),
        (fixed("CTRIA3", 5, "", 10, 20, 30), {}),
        (fixed("CTRIA3", 5, "", 10, 20, 30) + fixed("PSHELL", 5, 1), {5: 3}),
        (fixed("CTRIA6", 1, 4, 10, 20, 30, 40, "", 60), {4: 3}),
        (fixed("CTRAX6", 1, 4, 10, 20, 30, 40, 50, 60), {4: 3}),
        (fixed("CTRIAX6", 1, 4, 10, 40, 20, 50, 30, 60), {4: 3}),
        ("CONROD,1,10,20,8,1.5\n", {}),
    ],
)
def test_each_way_to_write_a_cell(path, card, regions):
    mesh = quietly(fi.Mesh.read, path(GRIDS + card))
    assert mesh.measure == pytest.approx(6 if "QUAD" in card.upper() else 3)
    assert measures(mesh)[0] == regions
    assert any("axisymmetric" in note for note in mesh.notes) == ("AX" in card)


def test_each_way_to_write_a_number(path):
    grids = "GRID,1\nGRID*,2,,2.5D-1,0.,-1.+1\ngrid,3,0,-.5-1,1.e1\n" + fixed(
        "GRID", 4, "", "", "", "+2."
    )
    mesh = fi.Mesh.read(path(grids + "CTETRA,1,1,1,2,3,4\n"))
    assert np.array_equal(mesh.points, [[0, 0, 0], [0.25, 0, -10], [-0.05, 10, 0], [0, 0, 2]])


@pytest.mark.parametrize("card", ["CTRIM6,2,1,10,40,20,50,30,60", "=,*1,=,*10", "BEGIN SUPER=2"])
def test_a_card_that_holds_more_of_the_mesh_is_not_passed_over(path, card):
    with pytest.raises(fi.FracinvError, match=f"uses the card {card[:1]}"):
        fi.Mesh.read(path(f"{GRIDS}CTRIA3,1,1,10,30,70\n{card}\n"))


def test_springs_and_sets_are_announced(path):
    with pytest.warns(fi.FracinvWarning, match="'CBUSH', 'SET1' give no cells"):
        fi.Mesh.read(path(f"{GRIDS}CTRIA3,1,1,10,30,70\nCBUSH,2,2,10,20\nSET1,1,10\n"))
