"""``time=`` picks a step of a mesh file, or refuses the file."""

import numpy as np
import pytest

import fracinv as fi
from tests.support import FORMATS

SLAB = fi.Mesh.rectangle(4, 2, bounds=((0, 2), (0, 1)))
SPACE = fi.GalerkinP1(SLAB)
U = 1 + SLAB.points @ [2, 3]


@pytest.mark.parametrize(
    "name", ["fenics_series.xdmf", "exodus_groups.e", "tecplot_steps.tec", "salome.med.gz"]
)
def test_each_step_of_a_series(name):
    space = SPACE
    if "med" in name:
        pytest.importorskip("h5py")
        with pytest.warns(fi.FracinvWarning, match="split"):
            space = fi.GalerkinP1(fi.Mesh.read(FORMATS / name))
    initial = 1 + space.dof_points[:, :2] @ [2, 3]
    for time in (0, 0.2, 0.6):
        assert fi.read_field(FORMATS / name, space, time=time) == pytest.approx(
            initial * (1 + time)
        )
    with pytest.raises(fi.FracinvError, match="time 0.4, only at 0.0, 0.2, 0.6"):
        fi.read_field(FORMATS / name, space, time=0.4)
    with pytest.raises(fi.FracinvError, match="several"):
        fi.read_field(FORMATS / name, space)


def test_raw_appended_arrays_keep_their_names():
    path = FORMATS / "vtu_raw_appended.vtu.gz"
    space = fi.GalerkinP1(fi.Mesh.read(path))
    assert [set(fi.read_field(path, space, "u", time=t)) for t in (1, 4, 5)] == [{1}, {4}, {5}]


@pytest.mark.parametrize("suffix", ["vtu", "msh"])
@pytest.mark.parametrize("label", ["u@0.2", "u_@_t=0.2_min", "u (K) @ t=0.2, k=3"])
def test_a_name_with_another_time_is_refused(tmp_path, suffix, label):
    path = tmp_path / f"m.{suffix}"
    SLAB.write(path, {label: U, "T2": -U})
    assert np.array_equal(fi.read_field(path, SPACE, time=0.2), U)
    assert np.array_equal(fi.read_field(path, SPACE, "T2", time=0.6), -U)
    for name in (None, label):
        with pytest.raises(fi.FracinvError, match="only at 0.2"):
            fi.read_field(path, SPACE, name, time=0.6)


def test_steps_late_on_a_clock(tmp_path):
    SLAB.write(tmp_path / "m.vtu", {f"u@{10**9 + 60 * k}": k * U for k in range(3)})
    assert np.array_equal(fi.read_field(tmp_path / "m.vtu", SPACE, time=1e9 + 60), U)
    with pytest.raises(fi.FracinvError, match="no step"):
        fi.read_field(tmp_path / "m.vtu", SPACE, time=1e9 + 30)


def test_the_stamp_of_a_vtu_file_and_of_a_collection(tmp_path):
    for time in (0, 2):
        path = tmp_path / f"{time}.vtu"
        SLAB.write(path, {"u": time + U})
        stamp = f'<FieldData><DataArray type="Float64" Name="TimeValue">{time}</DataArray>'
        path.write_text(path.read_text().replace("<FieldData>", stamp))
        assert np.array_equal(fi.read_field(path, SPACE, time=time), time + U)
        with pytest.raises(fi.FracinvError, match=f"only at {time}"):
            fi.read_field(path, SPACE, time=1)
    files = "".join(f'<DataSet timestep="{time}" file="{time}.vtu"/>' for time in (0, 2))
    path = tmp_path / "all.pvd"
    path.write_text(f'<VTKFile type="Collection"><Collection>{files}</Collection></VTKFile>')
    assert np.array_equal(fi.read_field(path, SPACE, time=2), 2 + U)


def test_the_stamp_of_an_msh_file(tmp_path):
    path = tmp_path / "m.msh"
    SLAB.write(path, {"u": U})
    content = path.read_bytes()
    assert np.array_equal(fi.read_field(path, SPACE, time=0.6), U)
    path.write_bytes(content.replace(b'"u"\n0\n', b'"u"\n1\n0.2\n'))
    with pytest.raises(fi.FracinvError, match="only at 0.2"):
        fi.read_field(path, SPACE, time=0.6)
    path.write_bytes(content.replace(b'"u"\n0\n', b'"u"\n1\n0\n'))
    with pytest.warns(fi.FracinvWarning, match="stamped with the time 0"):
        fi.read_field(path, SPACE, time=0.6)


def test_cell_data_and_failed_probes_are_no_field(tmp_path):
    with pytest.raises(fi.FracinvError, match="given per cell"):
        fi.read_field(FORMATS / "fenics_cell_tags.xdmf", SPACE)
    SLAB.write(tmp_path / "m.vtu", {"u": U, "vtkValidPointMask": 1.0 * (U > 1)})
    with pytest.warns(fi.FracinvWarning, match="marks 1 point"):
        found = fi.read_field(tmp_path / "m.vtu", SPACE)
    np.testing.assert_equal(found, np.where(U > 1, U, np.nan))
