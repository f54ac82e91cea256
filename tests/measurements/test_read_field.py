import itertools

import numpy as np
import pytest

import fracinv as fi
from examples.quadratic_elements import GalerkinP2
from tests.support import CONTROL, DATA, quietly

SPACE = fi.GalerkinP1(fi.Mesh.read(CONTROL))
POINTS = SPACE.dof_points
TRUTH = 1 + POINTS @ [2, 3]
FOLDER = DATA / "snapshots"
CAUSES = {
    "refuse_millimetres.csv": "1000 times",
    "refuse_one_value_short.txt": "150.*151|151.*150",
    "refuse_text_in_row_40.csv": "Line 4[01]",
    "refuse_two_value_columns.csv": "[Nn]ame",
}


@pytest.mark.parametrize("name", sorted(path.name for path in FOLDER.iterdir()))
def test_the_samples(name):
    if name in CAUSES:
        with pytest.raises(fi.FracinvError, match=CAUSES[name]):
            fi.read_field(FOLDER / name, SPACE)
    else:
        assert fi.read_field(FOLDER / name, SPACE) == pytest.approx(TRUTH, rel=1e-5)


def test_ordinary_ways_to_save_one_table(tmp_path):
    rng, path = np.random.default_rng(0), tmp_path / "table.txt"
    for separator, ending, encoding in itertools.product(
        [",", ";", "\t", "  ", "|"],
        ["\n", "\r\n", "\r"],
        ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"],
    ):
        comma, quoted, trailing, indexed, titled, gaps = rng.random(6) < 0.4
        form = rng.choice([".6g", ".5f", ".8E"])
        header = [["x", "y", "u"], ["X [m]", "Y [m]", "T [°C]"]][rng.integers(2)]
        values = rng.permutation(np.column_stack([POINTS, TRUTH]))
        rows = [[format(value, form) for value in row] for row in values]
        if comma and (separator != "," or quoted):
            rows = [[cell.replace(".", ",") for cell in row] for row in rows]
        columns, lines = rng.permutation(3), ["Messung vom Montag", ""] * int(titled)
        for number, row in enumerate([header, *rows]):
            cells = [str(number or "index")] * int(indexed) + [row[k] for k in columns]
            cells = [f'"{cell}"' if quoted else cell for cell in cells]
            lines += [separator.join(cells) + separator * int(trailing)]
            lines += [""] * int(gaps and number % 50 == 9)
        path.write_bytes(ending.join(lines).encode(encoding))
        assert fi.read_field(path, SPACE) == pytest.approx(TRUTH, rel=1e-5), lines[:4]


@pytest.mark.parametrize(
    ("name", "encoding", "asked"),
    [("ΔT (K)", "utf-8", "ΔT"), ("Süd – Ost", "cp1252", "Süd – Ost"), ("温度 ℃", "cp932", None)],
)
def test_a_short_table_in_any_encoding(tmp_path, name, encoding, asked):
    rows = "".join(f"{k},{k / 8}\n" for k in range(8))
    (tmp_path / "log.csv").write_bytes(f"t,{name}\n{rows}".encode(encoding))
    assert fi.read_series(tmp_path / "log.csv", asked)(4) == 0.5


@pytest.mark.parametrize("separator", ["\n", ",", " "])
def test_bare_values(tmp_path, separator):
    (tmp_path / "u.txt").write_text(separator.join(map(str, TRUTH)))
    assert np.array_equal(fi.read_field(tmp_path / "u.txt", SPACE), TRUTH)


def test_npy_is_read_but_never_unpickled(tmp_path):
    np.save(tmp_path / "u.npy", TRUTH)
    assert np.array_equal(fi.read_field(tmp_path / "u.npy", SPACE), TRUTH)
    np.save(tmp_path / "u.npy", TRUTH.astype(object))
    with pytest.raises(fi.FracinvError):
        fi.read_field(tmp_path / "u.npy", SPACE)


def table(tmp_path, points, values):
    header = ",".join("xyz"[: points.shape[1]]) + ",u"
    np.savetxt(tmp_path / "u.csv", np.column_stack([points, values]), "%.9g", ",", header=header)
    return tmp_path / "u.csv"


def test_other_units_on_request():
    found = fi.read_field(FOLDER / "refuse_millimetres.csv", SPACE, scale=1e-3)
    assert found == pytest.approx(TRUTH)


def test_another_grid_is_interpolated_on_request_only(tmp_path):
    grid = fi.Mesh.rectangle(23, 19, bounds=((0, 2), (0, 1.7))).points
    path = table(tmp_path, grid, 1 + grid @ [2, 3])
    with pytest.raises(fi.FracinvError, match="interpolate=True"):
        fi.read_field(path, SPACE)
    assert quietly(fi.read_field, path, SPACE, interpolate=True) == pytest.approx(TRUTH)
    half = grid[grid[:, 0] + grid[:, 1] < 2]
    with pytest.raises(fi.FracinvError, match="cover"):
        fi.read_field(table(tmp_path, half, half[:, 0]), SPACE, interpolate=True)


def test_a_tilted_mesh_takes_its_own_coordinates(tmp_path):
    mesh = quietly(fi.Mesh.read, DATA / "meshes" / "plane_tilted.msh")
    values = mesh.file_points @ [1, 2, 3]
    path = table(tmp_path, mesh.file_points[::-1], values[::-1])
    assert fi.read_field(path, fi.GalerkinP1(mesh)) == pytest.approx(values)


def test_a_table_holds_every_degree_of_freedom(tmp_path):
    space = GalerkinP2(SPACE.mesh)
    values = space.dof_points.prod(axis=1)
    path = table(tmp_path, space.dof_points[::-1], values[::-1])
    assert fi.read_field(path, space) == pytest.approx(values)


def test_rival_rows_are_refused(tmp_path):
    path = table(tmp_path, np.vstack([POINTS, POINTS[:1]]), np.append(TRUTH, 9))
    with pytest.raises(fi.FracinvError, match="differ in value"):
        fi.read_field(path, SPACE)
