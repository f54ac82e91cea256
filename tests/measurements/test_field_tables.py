"""Fields in the tables of other programs."""

import numpy as np
import pytest

import fracinv as fi
from tests.support import DATA

TABLES = DATA / "tables"
PLATE = fi.GalerkinP1(fi.Mesh.rectangle(4, 2, bounds=((0, 2), (0, 1))))
ROD = fi.GalerkinP1(fi.Mesh.interval(2))
SHAPE = 1 + PLATE.dof_points @ [2, 3]


@pytest.mark.parametrize(
    ("file", "name", "time", "factor"),
    [
        ("tecplot_steps.tec", "U", 0.6, 1.6),
        ("tecplot_point.dat", None, None, 1.2),
        ("tecplot_named.dat", "V", None, 1.6),
        ("comsol_name_and_time.txt", "T", 0.6, 1.6),
        ("comsol_name_and_time.txt", "V", 0, -1),
        ("comsol_sweep.txt", None, 0.6, 1.6),
        ("comsol_sweep.txt", "T (K) @ t=0.2, k0=2", None, 1.2),
        ("comsol_long_names.txt", None, 0.6, 1.6),
        ("comsol_sweep_commas.csv", None, 0.2, 1.2),
    ],
)
def test_the_exports_of_other_programs(file, name, time, factor):
    assert fi.read_field(TABLES / file, PLATE, name, time=time) == pytest.approx(factor * SHAPE)


@pytest.mark.parametrize(
    "text",
    [
        "x,u (K) @ t=0.2\n0,5\n.5,6\n1,7",
        "x,u@0.2,initial\n0,5,1\n.5,6,1\n1,7,1",
        "t,x,u\n.2,0,5\n.2,.5,6\n.2,1,7",
        "# Snapshot at t = 0.2 s\nx,u\n0,5\n.5,6\n1,7",
        "VARIABLES = x u\nZONE I=3, SOLUTIONTIME=0.2\nDATAPACKING=BLOCK\n0 .5 1 5\n6 7",
        'VARIABLES = x u\nZONE T="t=0" I=3 F=BLOCK\n0 .5 1 3*0\n'
        'ZONE T="t=0.2" I=3 F=POINT VARSHARELIST=([1]=1)\n5\n6\n7',
    ],
)
def test_a_stated_time_is_never_ignored(saved, text):
    assert fi.read_field(saved(text), ROD, time=0.2).tolist() == [5, 6, 7]
    with pytest.raises(fi.FracinvError, match="0.2, not 0.6"):
        fi.read_field(saved(text), ROD, time=0.6)


def test_a_time_in_a_name_may_be_zero_or_negative(saved):
    path = saved("# t = 5\nx,u @ t=0\n0,5\n.5,6\n1,7")
    assert fi.read_field(path, ROD, time=0).tolist() == [5, 6, 7]
    with pytest.raises(fi.FracinvError, match="-1.0, not 2"):
        fi.read_field(saved("x,u @ t=-1\n0,5\n.5,6\n1,7"), ROD, time=2)


def test_the_steps_of_a_mesh_file(tmp_path):
    ROD.mesh.write(tmp_path / "u.msh", {"u@0": [1, 2, 3], "u@0.2": [5, 6, 7]})
    assert fi.read_field(tmp_path / "u.msh", ROD, "u", time=0).tolist() == [1, 2, 3]
    with pytest.raises(fi.FracinvError, match="no step at the time 0.6"):
        fi.read_field(tmp_path / "u.msh", ROD, "u@0.2", time=0.6)


@pytest.mark.parametrize(
    "text",
    [
        "x,u\n0 m,5 K\n.5 m,6 K\n1 m,7 K",
        "x u unit\n0 5 K\n.5 6 K\n1 7 K",
        "x,material,T\n0,steel,5\n.5,steel,6\n1,air,7",
        "# end time = 9\n#\tx\tT1\n0\t5\n.5\t6\n1\t7",
        "% Length unit: m\n% x T (K)\n0 5\n.5 6\n1 7",
        "x,u @ T=300\n0,5\n.5,6\n1,7",
    ],
)
def test_what_is_no_rival_for_the_value(saved, text):
    assert fi.read_field(saved(text), ROD, time=0.2).tolist() == [5, 6, 7]


@pytest.mark.parametrize("cells", [("", "", ""), ("ERR", "ERR", "1"), ("<1", "<1", "<1"), "012"])
def test_a_neighbour_never_stands_in(saved, cells):
    path = saved("x,u,std\n0,{},0.1\n.5,{},0.2\n1,{},0.1".format(*cells))
    with pytest.raises(fi.FracinvError, match="several value columns"):
        fi.read_field(path, ROD)


@pytest.mark.parametrize("others", [1, 4])
def test_a_distance_is_the_coordinate_among_other_signals(saved, others):
    signals = "".join(f",S{k}" for k in range(others))
    rows = "".join(f"{x},{5 + 2 * x}{',900.5' * others}\n" for x in (-1, 0.25, 2))
    found = fi.read_field(saved(f"Weg [m],T{signals}\n{rows}"), ROD, "T", interpolate=True)
    assert found == pytest.approx([5, 6, 7])


def test_values_by_cell_are_no_field(saved):
    with pytest.raises(fi.FracinvError, match="numbers the cells"):
        fi.read_field(saved("Cell ID,T\n1,5.5\n2,6.5\n3,7.5"), ROD)


def test_points_that_paraview_marks_as_invalid():
    with pytest.warns(fi.FracinvWarning, match="marks 3 point"):
        found = fi.read_field(TABLES / "paraview_invalid.csv", PLATE)
    np.testing.assert_allclose(found, np.where(PLATE.dof_points[:, 0] < 2, 1.2 * SHAPE, np.nan))


def test_nodes_that_were_not_seen(saved):
    with pytest.warns(fi.FracinvWarning, match="-9999"):
        np.testing.assert_equal(fi.read_field(saved("5\n-9999\n7"), ROD), [5, np.nan, 7])
    path = saved("x,u\n0,5\n.5,\n1,7")
    np.testing.assert_equal(fi.read_field(path, ROD, missing="nan"), [5, np.nan, 7])
    with pytest.raises(fi.FracinvError, match="Line 3.*missing='nan'"):
        fi.read_field(path, ROD)
