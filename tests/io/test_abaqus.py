"""Abaqus input files, against geometry worked out by hand."""

import numpy as np
import pytest

import fracinv as fi
from tests.support import measures, quietly

SQUARE = """*Node
1, 0., 0.
2, 2., 0.
3, 2., 1.
4, 0., 1.
*Element, type=DC2D3
1, 1, 2, 3
2, 1, 3, 4
"""
BOX = "*Node\n" + "".join(
    f"{tag}, {x}, {y}, {z}\n"
    for tag, (z, (x, y)) in enumerate(
        ((z, xy) for z in (0, 3) for xy in ((0, 0), (1, 0), (1, 2), (0, 2))), 1
    )
)


@pytest.fixture
def model(tmp_path):
    def read(text, **options):
        (tmp_path / "m.inp").write_bytes(text.encode())
        return quietly(fi.Mesh.read, tmp_path / "m.inp", **options)

    return read


def centre(mesh, boundary):
    return np.unique(mesh.points[mesh.boundaries[boundary].ravel()], axis=0).mean(axis=0).tolist()


def test_instances_with_their_sets_surfaces_and_materials(model):
    mesh = model(
        f"""*Heading
*Part, name=Plate
{SQUARE}*Elset, elset=_Picked, internal, generate
1, 2, 1
*Elset, elset=Low
1,
*Solid Section, elset=_picked, material=Steel
,
*End Part
*Part, name=Spare
{SQUARE}*End Part
*Assembly, name=A
*Instance, name=P-1, part=Plate
*End Instance
*Instance, name=P-2, part=plate
10., 0., 0.
10., 0., 0., 10., 0., 1., 90.
*End Instance
*Elset, elset="far one", instance=P-2
2
*Elset, elset=mixed
P-1.Low, P-2.2
*Nset, nset=Foot, instance=P-2
1, 4
*Surface, type=ELEMENT,
 name=Hot
P-2.Low, S2
*End Assembly
*Step
*Node Output
NT
*End Step
"""
    )
    regions = {"Low": 2, "P-1.Low": 1, "P-2.Low": 1, "far one": 1, "mixed": 2}
    regions |= {"Steel": 4, "P-1": 2, "P-2": 2}
    assert measures(mesh) == (regions, {"Hot": 1, "Foot": 1})
    assert mesh.points[4:].tolist() == [[10, 0], [10, 2], [9, 2], [9, 0]]
    assert (centre(mesh, "Hot"), centre(mesh, "Foot")) == ([9.5, 2], [9.5, 0])
    assert mesh.regions["mixed"].tolist() == [0, 3]
    assert "'Spare'" in " ".join(mesh.notes)


@pytest.mark.parametrize(
    ("kind", "nodes", "centres"),
    [
        (
            "DC3D8",
            "1,2,3,4,\n5,6,7,8",
            [(3, 6, 0), (3, 6, 18), (3, 0, 9), (6, 6, 9), (3, 12, 9), (0, 6, 9)],
        ),
        ("DC3D6", "1,2,4,5,6,8", [(2, 4, 0), (2, 4, 18), (3, 0, 9), (3, 6, 9), (0, 6, 9)]),
        ("C3D4T", "1,2,4,5", [(2, 4, 0), (2, 0, 6), (2, 4, 6), (0, 4, 6)]),
    ],
)
def test_the_numbers_of_faces(model, kind, nodes, centres):
    faces = [f"S{side + 1}" for side in range(len(centres))]
    surfaces = "".join(f"*Surface, name={face}\n9, {face}\n" for face in faces)
    mesh = model(f"{BOX}*Element, type={kind}\n9,{nodes}\n{surfaces}")
    assert 6 * np.array([centre(mesh, face) for face in faces]) == pytest.approx(np.array(centres))


def test_a_surface_without_faces_is_the_free_ones(model):
    assert measures(model(SQUARE + "*Surface, name=skin\n1,\n"))[1] == {"skin": 3}


def test_a_set_on_an_edge_comes_with_the_cells_beside_it(model):
    sets = "*Nset, nset=edge\n1, 2\n*Elset, elset=edge\n1\n"
    sets += "*Nset, nset=half\n1, 3, 4\n*Elset, elset=half\n2\n"
    assert measures(model(SQUARE + sets)) == ({"edge": 1, "half": 1}, {"edge": 2})


def test_included_files_and_loose_spelling(model, tmp_path):
    (tmp_path / "nodes.txt").write_text("10,,\n20, 2.D0\n30, 2, 1, 0, 0, 0, 1\n")
    (tmp_path / "more.inp").write_text("** a comment\n*node, input=nodes.txt\n")
    mesh = model(
        "\ufeff*INCLUDE, INPUT=more.inp\r\n* Element , Type = cps3 , ElSet=a\r\n5, 10, 20, 30,\r\n"
    )
    assert mesh.points.tolist() == [[0, 0], [2, 0], [2, 1]]
    assert measures(mesh)[0] == {"a": 1}


def test_local_systems(model):
    mesh = model(
        "*System\n5, 5, 0, 5, 6, 0\n*Node, system=C\n1, 0, 0\n2, 1, 0\n*System\n*Node\n3, 4, 5\n"
        "*Node, system=C\n4, 2, 90\n*Element, type=DC2D3\n1, 1, 2, 3\n2, 1, 3, 4\n"
    )
    assert mesh.points == pytest.approx(np.array([[5, 5], [5, 6], [4, 5], [0, 2]]))


def test_the_middle_node_of_a_rod_is_no_end(model):
    mesh = model("*Node\n1, 0\n2, 1\n3, 2\n*Element, type=DC1D3\n1, 1, 2, 3\n*Nset, nset=tip\n3\n")
    assert (mesh.measure, centre(mesh, "tip")) == (2, [2])


@pytest.mark.parametrize(
    ("more", "note"),
    [
        ("*Element, type=SPRINGA\n3, 1, 3\n", "SPRINGA are no cells"),
        ("*Nset, nset=probe\n1\n", "groups of nodes 'probe' were dropped"),
        ("*Elset, elset=a\n1, b\n", "set 'b', which is not defined"),
        ("*Surface, name=die, type=SEGMENTS\nSTART, 0, 0\n", "'die' lists no faces"),
    ],
)
def test_what_is_dropped_is_announced(tmp_path, more, note):
    (tmp_path / "m.inp").write_text(SQUARE + more)
    with pytest.warns(fi.FracinvWarning, match=note):
        assert fi.Mesh.read(tmp_path / "m.inp").measure == 2


@pytest.mark.parametrize(
    ("more", "cause"),
    [
        ("*Elgen\n1, 3\n", r"uses \*ELGEN"),
        ("*Element, type=COH2D4\n3, 1, 2, 3, 4\n", "type COH2D4"),
        ("*Node\n5, <width>, 0\n", r"\*PARAMETER"),
        ("*Include, input=m.inp\n", "over and over"),
        ("*Include, input=absent.inp\n", "absent.inp does not exist"),
        ("*Element, type=CPS3\n3, 1, 2, 9\n", "node 9"),
        ("*Part, name=cut\n", "no .END PART"),
    ],
)
def test_refusals(model, more, cause):
    with pytest.raises(fi.FracinvError, match=cause):
        model(SQUARE + more)


def test_what_a_mesh_cannot_keep_draws_a_warning(tmp_path):
    def read(text):
        (tmp_path / "m.inp").write_text(text)
        return fi.Mesh.read(tmp_path / "m.inp")

    def sections(*thicknesses):
        return "".join(
            f"*Elset, elset=e{k}\n{k}\n*Solid Section, elset=e{k}, material=m\n{own},\n"
            for k, own in enumerate(thicknesses, 1)
        )

    with pytest.warns(fi.FracinvWarning, match="symmetry='axial'"):
        read(SQUARE.replace("DC2D3", "DCAX3"))
    with pytest.warns(fi.FracinvWarning, match=r"thickness or area \(1.0, 5.0\)"):
        read(SQUARE + sections("", "5."))
    assert not any("thickness" in note for note in read(SQUARE + sections("", "1.")).notes)


def test_words_that_are_cut_short(model, tmp_path):
    (tmp_path / "more.inp").write_text(SQUARE.replace("*Element, type", "*Elem, ty"))
    mesh = model(
        "*Incl, inp=more.inp\n*Els, el=both, gener\n1, 2, 1\n*Elset, elset=own, int\n2\n"
        "*Nse, ns=ends,\n gen\n2, 3, 1\n*Solid Sec, els=own, mat=Foam\n"
        "*Surf, na=hot, ty=el\n1, S1\n*Surf, na=cold, ty=no\n1\n4\n*Surf, na=all, comb=un\nhot\n"
        "*Elastic\n1, 0.3\n*Element Output, elset=own\nS\n"
    )
    assert measures(mesh) == ({"both": 2, "Foam": 1}, {"hot": 2, "all": 2, "ends": 1, "cold": 1})
    with pytest.raises(fi.FracinvError, match="'INSTANCE', 'INTERNAL'; spell it out"):
        model(SQUARE + "*Elset, elset=a, in\n1\n")


@pytest.mark.parametrize(
    ("kind", "face", "middle"),
    [
        ("S3", "S4", [2, 0.5]),
        ("S3R", "E2", [2, 0.5]),
        ("M3D3", "S3", [1, 0]),
        ("CPS3", "S3", [1, 0.5]),
    ],
)
def test_calculix_counts_the_faces_of_a_shell_before_its_edges(model, kind, face, middle):
    mesh = model(SQUARE.replace("DC2D3", kind) + f"*Surface, name=rim\n1, {face}\n")
    assert centre(mesh, "rim") == middle


@pytest.mark.parametrize(
    ("kind", "nodes", "face"),
    [
        ("S3", "1, 2, 3", "S2"),
        ("CPS3", "1, 2, 3", "SN"),
        ("B31", "1, 2", "S1"),
        ("B31", "1, 2", "S5"),
    ],
)
def test_the_flat_side_of_a_shell_or_a_beam_is_no_boundary(model, kind, nodes, face):
    mesh = model(f"{BOX}*Element, type={kind}\n1, {nodes}\n*Surface, name=top\n1, {face}\n")
    assert measures(mesh) == ({"top": 1}, {})
