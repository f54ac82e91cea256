"""Other programs' files: read right, or refused for the true cause."""

import gzip
import json
import re
import shlex
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor, wait

import h5py
import meshio
import numpy as np
import pytest

import fracinv as fi
from fracinv.io.foreign import process
from fracinv.mesh.geometry import corners_of, determinants
from tests.support import FORMATS, measures, quietly

EXPECTED = json.loads((FORMATS / "expected.json").read_text())
SLAB = fi.Mesh.rectangle(4, 2, bounds=((0, 2), (0, 1)))
CUBE = np.array([(x, y, z) for z in (0, 1) for x, y in ((0, 0), (1, 0), (1, 1), (0, 1))], float)
SQUARE = np.array([[0.0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0]])
HALVES = [[0, 1, 2], [0, 2, 3]]
TRIANGLE = 5
POLYGON = 7
NODES = "*Node\n1, 0, 0\n2, 1, 0\n3, 1, 1\n4, 0, 1\n"
PART = f"*Part, name=p\n{NODES}*Element, type=CPS3\n1, 1, 2, 3\n*End Part\n"
INSTANCE = "*Instance, name=a, part=p\n*End Instance\n"
ZONE = "NDIME= 2\nNELEM= 1\n5 0 1 2 0\nNPOIN= 3\n0 0 0\n1 0 1\n0 1 2\nNMARK= 0\n"
REFUSED = {
    "subset.xdmf": ('<Xdmf><Domain><Grid GridType="Subset"/></Domain></Xdmf>', "subset of another"),
    "twins.inp": (PART + 2 * INSTANCE, "Two instances are called a"),
    # The numbers would fill two triangles, but the first line holds a quadrilateral.
    "ragged.inp": (f"{NODES}*Element, type=CPS3\n1, 1, 2, 3, 4\n1, 3, 4\n", "has not its 3 nodes"),
    "included.bdf": ("BEGIN BULK\nINCLUDE 'rest.bdf'\nENDDATA\n", "the card INCLUDE"),
    "zones.su2": (f"NZONE= 2\nIZONE= 1\n{ZONE}IZONE= 2\n{ZONE}", "several zones"),
    "gaps.mdpa": ("Begin Nodes\n1 0 0 0\n2 1 0 0\n4 0 1 0\nEnd Nodes\n", "without gaps"),
}


def read(name, **options):
    if ".med" in str(name):
        pytest.importorskip("h5py")
    return quietly(fi.Mesh.read, FORMATS / name, **options)


def edited(folder, name, old, new):
    content = (FORMATS / name).read_bytes()
    assert old in content
    (folder / name).write_bytes(content.replace(old, new))
    return folder / name


def data_array(name, values, kind="Int32", width=1):
    text = " ".join(map(str, np.ravel(values)))
    head = f'Name="{name}" type="{kind}" NumberOfComponents="{width}" format="ascii"'
    return f"<DataArray {head}>{text}</DataArray>"


def vtu(path, points=SQUARE, cells=HALVES, code=TRIANGLE, cell_data="", settings=""):
    lists = {
        "connectivity": cells,
        "offsets": np.cumsum([len(cell) for cell in cells]),
        "types": [code] * len(cells),
    }
    path.write_text(
        f'<VTKFile type="UnstructuredGrid"><UnstructuredGrid {settings}>'
        f'<Piece NumberOfPoints="{len(points)}" NumberOfCells="{len(cells)}">'
        f"<Points>{data_array('points', points, 'Float64', 3)}</Points>"
        f"<Cells>{''.join(data_array(*entry) for entry in lists.items())}</Cells>"
        f"<CellData>{cell_data}</CellData></Piece></UnstructuredGrid></VTKFile>"
    )
    return path


@pytest.fixture
def med(tmp_path):
    path = tmp_path / "m.med"
    meshio.Mesh(SQUARE[:, :2], [("triangle", HALVES)]).write(path)
    return path


@pytest.mark.parametrize("name", EXPECTED)
def test_each_quirk(name):
    want = EXPECTED[name]
    mesh = read(name, **want.get("options", {}))
    assert (mesh.dim, len(mesh.points)) == (want["dim"], want["vertices"])
    assert mesh.measure == pytest.approx(want["measure"])
    for kind, found in zip(("regions", "boundaries"), measures(mesh), strict=True):
        found = {str(key): size for key, size in found.items()}
        assert {key: found.get(key) for key in want.get(kind, {})} == want.get(kind, {})
    if "lower_corner" in want:
        assert mesh.file_points.min(axis=0).tolist() == want["lower_corner"]
    for region, centre in want.get("region_centres", {}).items():
        assert mesh.points[mesh.cells[mesh.regions[region]]].mean((0, 1)) == pytest.approx(centre)


@pytest.mark.parametrize(
    ("name", "cause"),
    [("nastran_local_frame.bdf", "local coordinate system"), ("netgen_recent.vol", "recent")],
)
def test_a_valid_file_is_refused_for_the_true_cause(name, cause):
    with pytest.raises(fi.FracinvError, match=f"{cause}.*export") as caught:
        read(name)
    assert not re.search("damaged|truncated", str(caught.value))


@pytest.mark.parametrize(
    ("name", "regions", "boundary"),
    [("inp", {"clay": 1, "sand": 2}, "inlet"), ("bdf", {1: 1, 2: 2}, 6), ("su2", {}, "inlet")],
)
def test_what_gmsh_exports(name, regions, boundary):
    mesh = read(f"gmsh.{name}")
    found, boundaries = measures(mesh)
    assert mesh.measure == pytest.approx(3)
    assert {key: found[key] for key in regions} == pytest.approx(regions, rel=1e-5)
    assert boundaries[boundary] == 1
    assert not mesh.points[mesh.boundaries[boundary], 0].any()


@pytest.mark.parametrize("name", ["one_partition", "partition_41", "partition_22_binary"])
def test_one_file_of_a_split_mesh_is_announced(name):
    with pytest.warns(fi.FracinvWarning) as caught:
        fi.Mesh.read(FORMATS / f"gmsh_{name}.msh")
    assert "only a part of the domain" in str(caught[0].message)


@pytest.mark.parametrize("name", [path.name for path in sorted(FORMATS.glob("vtk_*"))])
def test_what_vtk_wrote(name):
    if "lz4" in name:
        pytest.importorskip("lz4")
    mesh = fi.Mesh.read(FORMATS / name)
    assert np.array_equal(mesh.cells, fi.Mesh.box(2, 1, 1).cells)
    assert mesh.fields["u"] == pytest.approx(1 + mesh.points @ [np.pi, 2, 3], rel=1e-10)
    assert measures(mesh) == ({"west": 0.5}, {"left": 1, "right": 1})


def test_boundaries_after_a_filter():
    with pytest.warns(fi.FracinvWarning) as caught:
        mesh = fi.Mesh.read(FORMATS / "clipped.vtu")
    assert "boundaries 'left' keep only" in str(caught[0].message)
    assert measures(mesh) == ({"west": 0.1}, {"right": 1})
    assert (mesh.points[mesh.boundaries["right"], 0] == 1).all()


def test_boundaries_of_the_first_release_are_kept_only_while_they_fit():
    assert measures(fi.Mesh.read(FORMATS / "release_saved_again.vtu"))[1] == {"left": 1, "right": 1}
    with pytest.warns(fi.FracinvWarning) as caught:
        assert not fi.Mesh.read(FORMATS / "release_clipped.vtu").boundaries
    assert any("'left', 'right' were dropped" in str(each.message) for each in caught)


def test_salome_with_overlapping_groups_and_a_group_of_nodes():
    mesh = read("salome.med.gz")
    assert measures(mesh) == ({"clay": 2, "lower half": 3}, {"inlet": 2, "lid": 3})
    assert (mesh.points[mesh.boundaries["lid"], 2] == 2).all()


@pytest.mark.parametrize(
    ("arrays", "regions"),
    [
        ({"MaterialIDs": [0, 0, 0, 1]}, {"0": 0.75, 1: 0.25}),
        ({"CellEntityIds": [0, 0, 0, 1]}, {1: 0.25}),
        ({"k": [0.1, 0.1, 0.2, 0.2], "vtkOriginalCellIds": [4, 5, 6, 7]}, {}),
        ({"a": [1, 1, 1, 1], "mat_id": [2.0, 2.0, 3.0, 3.0]}, {"a_1": 1, 2: 0.5, 3: 0.5}),
        ({"a": [1, 1, 1, 1], "b": [1, 2, 2, 2]}, {"a_1": 1, "b_1": 0.25, "b_2": 0.75}),
    ],
)
def test_which_cell_data_make_regions(tmp_path, arrays, regions):
    grid = fi.Mesh.rectangle(2, 1)
    data = {name: [np.array(values)] for name, values in arrays.items()}
    source = meshio.Mesh(grid.file_points, [("triangle", grid.cells)], cell_data=data)
    source.write(tmp_path / "m.vtu")
    assert measures(fi.Mesh.read(tmp_path / "m.vtu"))[0] == regions


def test_materials_by_name_are_not_dropped_in_silence(tmp_path):
    names = b'<CellData><Array type="String" Name="rock" format="ascii">97 0</Array></CellData>'
    with pytest.warns(fi.FracinvWarning, match="'rock' hold text"):
        fi.Mesh.read(
            edited(tmp_path, "vtu_some_cells_unknown.vtu", b"</Cells>", b"</Cells>" + names)
        )


def test_cells_that_vtk_alone_can_split_are_refused(tmp_path):
    with pytest.raises(fi.FracinvError, match="polyhedra.*Tetrahedralize"):
        fi.Mesh.read(edited(tmp_path, "vtu_pixels.vtu", b">8 8", b">42 8"))


@pytest.mark.parametrize("diagonal", [(0, 1, 2, 3), (1, 2, 3, 0)])
def test_a_hexahedron_is_cut_as_the_tetrahedra_on_it(tmp_path, diagonal):
    a, b, c, d = diagonal
    cells = [("hexahedron", [range(8)]), ("tetra", [[a, b, c, 8], [a, c, d, 8]])]
    meshio.Mesh(np.vstack([CUBE, [0.5, 0.5, -3]]), cells).write(tmp_path / "m.vtu")
    mesh = read(tmp_path / "m.vtu")
    assert (mesh.measure, len(mesh.skin.facets)) == (pytest.approx(2), 5 * 2 + 4)


def test_a_collapsed_hexahedron_is_the_prism_that_it_stands_for(tmp_path):
    meshio.Mesh(CUBE, [("hexahedron", [[0, 1, 2, 2, 4, 5, 6, 6]])]).write(tmp_path / "m.vtu")
    mesh = read(tmp_path / "m.vtu")
    assert (mesh.measure, len(mesh.cells)) == (pytest.approx(0.5), 3)


def test_a_group_of_points_does_not_vanish_in_silence(tmp_path):
    cells = [("triangle", [[0, 1, 2]]), ("vertex", [[0]])]
    meshio.Mesh(CUBE[:3], cells, cell_data={"material": [[1], [7]]}).write(tmp_path / "m.vtu")
    with pytest.warns(fi.FracinvWarning, match="groups 7 were dropped"):
        fi.Mesh.read(tmp_path / "m.vtu")


def test_medit_with_quadrilaterals_of_eight_nodes(tmp_path):
    points = "0 0 0\n2 0 0\n2 2 0\n0 2 0\n1 0 0\n2 1 0\n1 2 0\n0 1 0\n"
    cells = "Quadrilaterals\n1\n1 2 3 4 5 6 7 8 5\n"
    (tmp_path / "m.mesh").write_text(f"Dimension 2\nVertices\n8\n{points}{cells}End\n")
    assert measures(read(tmp_path / "m.mesh"))[0] == {5: 4}


def test_triangle_with_marked_edges(tmp_path):
    (tmp_path / "a.1.node").write_text("4 2 0 1\n0 0 0 1\n1 2 0 1 # east\n2 2 1 1\n3 0 1 1\n")
    (tmp_path / "a.1.ele").write_text("2 3 0\n0 0 1 2\n1 0 2 3\n")
    (tmp_path / "a.1.edge").write_text("3 1\n0 0 1 5\n1 0 2 0\n2 1 2 6\n")
    assert measures(fi.Mesh.read(tmp_path / "a.1.node")) == ({}, {5: 2, 6: 1})


def test_tecplot_in_blocks_with_shared_variables(tmp_path):
    zone = 'ZONE T="a" NODES=4, ELEMENTS=1\n ZONETYPE=FEQUADRILATERAL, DATAPACKING=BLOCK\n'
    zone += " VARLOCATION=([4]=CELLCENTERED)"
    (tmp_path / "m.dat").write_text(
        f'TITLE="t"\nVARIABLES="X [m]"\n"Y [m]" "T" "material"\n{zone} SOLUTIONTIME=1\n'
        f"0 1 1 0\n0 0 1 1\n1 2 3 4\n7\n1 2 3 4\n{zone} SOLUTIONTIME=2.5\n"
        " VARSHARELIST=([1-2,4]=1), CONNECTIVITYSHAREZONE=1\n5 6 7 8\n"
    )
    mesh = read(tmp_path / "m.dat")
    assert measures(mesh)[0] == {7: 1}
    values = fi.read_field(tmp_path / "m.dat", fi.GalerkinP1(mesh), "T", time=2.5)
    assert values.tolist() == [5, 6, 7, 8]


def test_what_meshio_warns_of_is_kept(tmp_path):
    with pytest.warns(fi.FracinvWarning, match="meshio warns: Unknown geomtype"):
        fi.Mesh.read(edited(tmp_path, "netgen_names.vol", b"geomtype\n0", b"geomtype\n7"))


def test_cells_that_meshio_passes_over_are_missed(tmp_path):
    (tmp_path / "m.obj").write_text("v 0 0 0\nv 2 0 0\nv 0 1 0\nv 2 1 0\nf 1 2 3\nF 2 4 3\n")
    with pytest.raises(fi.FracinvError, match="returns 1 cells of the file's 2"):
        fi.Mesh.read(tmp_path / "m.obj")


@pytest.mark.parametrize("suffix", ["vtu", "msh", "xdmf"])
def test_written_cells_have_a_positive_volume(tmp_path, suffix):
    grid = fi.Mesh.box(2, 1, 1)
    cells = np.random.default_rng(0).permuted(grid.cells, axis=1)
    assert (determinants(corners_of(grid.points, cells)) < 0).any()
    fi.Mesh(grid.points, cells).write(tmp_path / f"m.{suffix}")
    theirs = meshio.read(tmp_path / f"m.{suffix}", "gmsh" if suffix == "msh" else None)
    corners = theirs.points[theirs.cells_dict["tetra"]]
    assert np.linalg.det(corners[:, 1:] - corners[:, :1]) == pytest.approx(0.5)
    assert np.array_equal(np.sort(theirs.cells_dict["tetra"]), np.sort(cells))


@pytest.mark.parametrize(
    ("name", "groups", "fields", "lost"),
    [
        ("m.mesh", {}, {"u": SLAB.points[:, 0]}, "'u'"),
        ("m.nas", {"regions": {"clay": [0, 1]}}, {}, "'region:clay'"),
        ("m.inp", {"boundaries": {"inlet": SLAB.boundaries["left"]}}, {}, "'boundary:inlet'"),
    ],
)
def test_a_format_that_would_lose_something_is_refused(tmp_path, name, groups, fields, lost):
    mesh = fi.Mesh(SLAB.points, SLAB.cells, **groups)
    path = tmp_path / name
    path.write_text("earlier")
    with pytest.raises(fi.FracinvError, match=f"would lose {lost}; write .vtu.*groups=False"):
        mesh.write(path, fields)
    assert (list(tmp_path.iterdir()), path.read_text()) == ([path], "earlier")
    mesh.write(path, groups=False)
    assert fi.Mesh.read(path).measure == pytest.approx(2)


def test_the_sides_of_a_grid_do_not_hold_up_its_writing(tmp_path):
    with pytest.warns(fi.FracinvWarning, match="cannot hold the sides 'left'"):
        SLAB.refined().write(tmp_path / "m.off")
    assert len(fi.Mesh.read(tmp_path / "m.off").cells) == 64
    with pytest.raises(fi.FracinvError, match="would lose 'u';"):
        SLAB.write(tmp_path / "m.inp", {"u": SLAB.points[:, 0]})


def test_a_format_that_holds_everything_is_written(tmp_path):
    mesh = fi.Mesh(SLAB.points, SLAB.cells, regions={"Öl": [0, 1]}, boundaries=SLAB.boundaries)
    mesh.write(tmp_path / "m.med", {"T (°C)": SLAB.points[:, 0]})
    back = fi.Mesh.read(tmp_path / "m.med")
    assert (measures(back), list(back.fields)) == (measures(mesh), ["T (°C)"])


def test_a_suggested_command_has_the_name_as_one_word(tmp_path):
    path = tmp_path / "Ann's $lid (2).geo"
    path.touch()
    with pytest.raises(fi.FracinvError) as caught:
        fi.Mesh.read(path)
    assert shlex.split(str(caught.value).partition("by: ")[2]) == ["gmsh", "-3", str(path)]


def test_names_without_a_dimension_in_msh_2_0():
    assert measures(read("elmer_names.msh")) == ({"body": 2}, {"heated": 2})


def test_abaqus_input_under_the_suffix_msh():
    assert measures(read("calculix_cgx.msh"))[0] == {"Eall": pytest.approx(1 / 3)}


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize(
    ("name", "old"),
    [
        ("elmer_names.msh", "body"),
        ("calculix_cgx.msh", "Eall"),
        ("abaqus_heat_elements.inp", "clay"),
        ("vtk_ascii_42.vtk", "west"),
    ],
)
def test_a_text_file_in_any_usual_encoding(tmp_path, name, old, encoding):
    (tmp_path / name).write_text((FORMATS / name).read_text().replace(old, "Öl"), encoding)
    assert "Öl" in read(tmp_path / name).regions


def test_a_vtu_file_that_a_shell_has_turned_into_utf_16(tmp_path):
    (tmp_path / "m.vtu").write_text(vtu(tmp_path / "m.vtu").read_text(), "utf-16")
    assert fi.Mesh.read(tmp_path / "m.vtu").measure == 1


def test_threads_leave_the_output_and_the_filters_alone():
    names = ["vtk_ascii.vtu", "gmsh.inp", "gmsh_one_partition.msh"] * 10 + ["gmsh.su2"] * 2
    read(names[0])
    before = sys.stdout, sys.stderr, warnings.filters, list(warnings.filters)
    with ThreadPoolExecutor(4) as pool:
        pending = [pool.submit(read, name) for name in names]
        while wait(pending, timeout=0.001).not_done:
            assert (sys.stdout, sys.stderr, warnings.filters) == before[:3]
    assert len({len(each.result().cells) for each in pending}) == 3
    assert warnings.filters == before[3]


@pytest.mark.parametrize("name", ["vtk_default.vtu", "vtk_inline_lzma.vtu", "vtk51_image.vtk"])
def test_the_limit_holds_for_the_sum_of_the_arrays(monkeypatch, name):
    monkeypatch.setenv("FRACINV_UNPACK_LIMIT", "800")
    with pytest.raises(fi.FracinvError, match="FRACINV_UNPACK_LIMIT"):
        read(name)


def test_a_compressed_file(tmp_path, monkeypatch):
    (tmp_path / "m.inp.gz").write_bytes(gzip.compress((FORMATS / "gmsh.inp").read_bytes()))
    assert read(tmp_path / "m.inp.gz").measure == pytest.approx(3)
    monkeypatch.setenv("FRACINV_UNPACK_LIMIT", "800")
    with pytest.raises(fi.FracinvError, match="FRACINV_UNPACK_LIMIT"):
        read(tmp_path / "m.inp.gz")


@pytest.mark.parametrize(("name", "package"), [("groups.med", "h5py"), ("vtk_raw_lz4.vtu", "lz4")])
def test_a_missing_extra_is_named(monkeypatch, name, package):
    monkeypatch.setitem(sys.modules, package, None)
    monkeypatch.setitem(sys.modules, "lz4.block", None)
    with pytest.raises(fi.FracinvError, match=rf"package {package}; install fracinv\["):
        fi.Mesh.read(FORMATS / name)


@pytest.mark.parametrize("grid", [fi.Mesh.interval(3), SLAB, fi.Mesh.box(2, 2, 2)], ids=repr)
@pytest.mark.parametrize("far", [1e60, 1e200, -1.7e308])
def test_a_far_point_is_outside(grid, far):
    assert grid.search.locate(np.full((1, grid.dim), far))[1] < -1e50
    with pytest.raises(fi.FracinvError, match="outside"):
        fi.GalerkinP1(grid).evaluate(grid.points[:, 0], np.full((1, grid.dim), far))


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("m.obj", "v 0 0 0\nv 2 0 0\nv 0 1 0\nvt 0 0\nvn 0 0 1\nf 1/1/1 2/1/1 3/1/1\n"),
        ("m.bdf", "GRID,1\nGRID,2,,2.,,\nGRID    3                       1.\nCTRIA3,1,1,1,2,3\n"),
    ],
)
def test_shared_normals_and_blank_coordinates(tmp_path, name, text):
    (tmp_path / name).write_text(text)
    assert quietly(fi.Mesh.read, tmp_path / name).points.tolist() == [[0, 0], [2, 0], [0, 1]]


@pytest.mark.parametrize(
    ("name", "mark", "area"),
    [
        ("vtkGhostType", 1, 0.5),
        ("vtkGhostType", 32, 0.5),
        ("vtkGhostType", 16, 1),  # This bit only says that the cell lies on the outside.
        ("vtkGhostLevels", 2, 0.5),
    ],
)
def test_ghost_cells_are_no_part_of_the_domain(tmp_path, name, mark, area):
    path = vtu(tmp_path / "m.vtu", cell_data=data_array(name, [0, mark], "UInt8"))
    assert fi.Mesh.read(path).measure == area


def test_a_polygon_is_cut_into_a_fan_only_where_that_covers_it(tmp_path):
    def house(ridge):
        points = np.insert(SQUARE, 3, [0.25, ridge, 0], axis=0)
        return vtu(tmp_path / "m.vtu", points, [[4, 0, 1, 2, 3]], POLYGON)

    assert fi.Mesh.read(house(2)).measure == pytest.approx(1.5)
    with pytest.raises(fi.FracinvError, match="not strictly convex"):
        fi.Mesh.read(house(0.5))


def test_a_collection_whose_points_move_is_refused(tmp_path):
    vtu(tmp_path / "0.vtu")
    vtu(tmp_path / "1.vtu", 2 * SQUARE)
    steps = "".join(f'<DataSet timestep="{k}" file="{k}.vtu"/>' for k in range(2))
    path = tmp_path / "m.pvd"
    path.write_text(f'<VTKFile type="Collection"><Collection>{steps}</Collection></VTKFile>')
    with pytest.raises(fi.FracinvError, match="changes in time"):
        fi.Mesh.read(path)


def test_several_steps_in_one_data_set_are_refused(tmp_path):
    with pytest.raises(fi.FracinvError, match="several time steps in one data set"):
        fi.Mesh.read(vtu(tmp_path / "m.vtu", settings='TimeValues="0 1"'))


def test_a_region_that_a_filter_has_emptied_is_announced(tmp_path):
    path = vtu(tmp_path / "m.vtu", cell_data=data_array("region:clay", [0, 0]))
    with pytest.warns(fi.FracinvWarning, match="No cell is marked as the region 'clay'"):
        assert not fi.Mesh.read(path).regions


def test_a_second_mesh_in_a_med_file_is_not_passed_over(med):
    with h5py.File(med, "r+") as file:
        file.copy("ENS_MAA/mesh", "ENS_MAA/other")
    with pytest.raises(fi.FracinvError, match="2 meshes.*'other'"):
        fi.Mesh.read(med)


def test_a_med_file_with_joints_is_announced_as_a_part(med):
    with h5py.File(med, "r+") as file:
        file.create_group("JNT/mesh/joint")
    with pytest.warns(fi.FracinvWarning, match="only a part of the domain"):
        assert fi.Mesh.read(med).measure == 1


def test_an_array_that_stands_in_an_absent_file_is_not_read_as_zeros(med):
    layout = h5py.VirtualLayout((8,), float)
    layout[:] = h5py.VirtualSource(str(med.with_name("absent.h5")), "points", (8,))
    with h5py.File(med, "r+") as file:
        (state,) = file["ENS_MAA/mesh"].values()
        del state["NOE/COO"]
        state["NOE"].create_virtual_dataset("COO", layout)
    with pytest.raises(fi.FracinvError, match="stored in other files"):
        fi.Mesh.read(med)


@pytest.mark.parametrize("name", REFUSED)
def test_a_refusal_names_its_cause(tmp_path, name):
    text, cause = REFUSED[name]
    (tmp_path / name).write_text(text)
    with pytest.raises(fi.FracinvError, match=cause):
        fi.Mesh.read(tmp_path / name)


def test_meshio_is_given_only_so_long(tmp_path, monkeypatch):
    monkeypatch.setattr(process, "_SECONDS", 0)
    monkeypatch.setattr(process, "_SECONDS_PER_BYTE", 0)
    path = tmp_path / "m.off"
    path.write_text("OFF\n3 1 0\n0 0 0\n1 0 0\n0 1 0\n3 0 1 2\n")
    with pytest.raises(fi.FracinvError, match="did not read it within"):
        fi.Mesh.read(path)
