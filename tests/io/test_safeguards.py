"""Mesh files that would be misread in silence, were it not for a refusal or a warning."""

import h5py
import meshio
import numpy as np
import pytest

import fracinv as fi
from fracinv.io.foreign import process

SQUARE = np.array([[0.0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0]])
HALVES = [[0, 1, 2], [0, 2, 3]]
TRIANGLE = 5
POLYGON = 7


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


@pytest.fixture
def med(tmp_path):
    path = tmp_path / "m.med"
    meshio.Mesh(SQUARE[:, :2], [("triangle", HALVES)]).write(path)
    return path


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


NODES = "*Node\n1, 0, 0\n2, 1, 0\n3, 1, 1\n4, 0, 1\n"
PART = f"*Part, name=p\n{NODES}*Element, type=CPS3\n1, 1, 2, 3\n*End Part\n"
INSTANCE = "*Instance, name=a, part=p\n*End Instance\n"
ZONE = "NDIME= 2\nNELEM= 1\n5 0 1 2 0\nNPOIN= 3\n0 0 0\n1 0 1\n0 1 2\nNMARK= 0\n"
REFUSED = {
    "subset.xdmf": ('<Xdmf><Domain><Grid GridType="Subset"/></Domain></Xdmf>', "subset of another"),
    "twins.inp": (PART + 2 * INSTANCE, "Two instances are called a"),
    # The numbers would fill two triangles, but the first line holds a quadrilateral.
    "ragged.inp": (f"{NODES}*Element, type=CPS3\n1, 1, 2, 3, 4\n1, 3, 4\n", "has not its 3 nodes"),
    "included.bdf": ("BEGIN BULK\nINCLUDE 'rest.bdf'\nENDDATA\n", "INCLUDE or superelements"),
    "zones.su2": (f"NZONE= 2\nIZONE= 1\n{ZONE}IZONE= 2\n{ZONE}", "several zones"),
    "gaps.mdpa": ("Begin Nodes\n1 0 0 0\n2 1 0 0\n4 0 1 0\nEnd Nodes\n", "without gaps"),
}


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
