"""Files with the quirks that gmsh users meet, against figures from gmsh itself."""

import json

import meshio
import numpy as np
import pytest

import fracinv as fi
from tests.support import DATA, quietly

FOLDER = DATA / "meshes"
EXPECTED = json.loads((FOLDER / "expected.json").read_text(encoding="utf-8"))
CURES = {
    "only_curves_saved.msh": "Physical Surface",
    "solid_surface_only.msh": "Physical Volume",
    "unfused_halves.msh": "BooleanFragments",
    "truncated.msh": "truncated or damaged",
    "fluent_not_gmsh.msh": "Fluent",
}


def check(mesh, expected):
    assert (mesh.dim, len(mesh.points)) == (expected["dim"], expected["vertices"])
    assert len(mesh.cells) == expected.get("cells", len(mesh.cells))
    assert mesh.measure == pytest.approx(expected["measure"], rel=1e-9)
    for kind in ("regions", "boundaries"):
        assert sorted(n for n in getattr(mesh, kind) if isinstance(n, str)) == expected[kind]
    if "lambda1" in expected:
        found = fi.EigenBasis(fi.GalerkinP1(mesh), 1).eigenvalues[0]
        assert found == pytest.approx(expected["lambda1"], rel=1e-8)


@pytest.mark.parametrize("name", EXPECTED)
def test_each_quirk(name):
    if EXPECTED[name]["outcome"] == "load":
        check(quietly(fi.Mesh.read, FOLDER / name), EXPECTED[name])
    else:
        with pytest.raises(fi.FracinvError, match=CURES[name]):
            fi.Mesh.read(FOLDER / name)


@pytest.mark.parametrize(("option", "key"), [("merge", "if_merged"), ("keep", "if_kept_apart")])
def test_touching_parts_on_request(option, key):
    name = "unfused_halves.msh"
    check(quietly(fi.Mesh.read, FOLDER / name, touching=option), EXPECTED[name][key])


@pytest.mark.parametrize("name", ["quads", "plane_tilted", "periodic"])
def test_a_changed_geometry_is_announced(name):
    with pytest.warns(fi.FracinvWarning):
        assert fi.Mesh.read(FOLDER / f"{name}.msh").notes


def test_node_data_follow_their_tags():
    mesh = fi.Mesh.read(FOLDER / "sparse_tags_nodedata.msh")
    assert mesh.fields["u"] == pytest.approx(1 + mesh.points @ [2, 3])


def saved(tmp_path, points, cells):
    path = tmp_path / "mesh.vtk"
    meshio.write(path, meshio.Mesh(points, cells))
    return path


@pytest.mark.parametrize("shape", ["hexahedron", "wedge"])
def test_solids_are_split_conformingly(tmp_path, shape):
    """A face that is split in two ways would count as boundary, and fix an inner node."""
    rng = np.random.default_rng(0)
    index = rng.permutation(64).reshape(4, 4, 4)
    points = np.empty((64, 3))
    points[index.ravel()] = np.indices((4, 4, 4)).reshape(3, -1).T / 3
    points[index[1:3, 1:3, 1:3].ravel()] += rng.uniform(-0.03, 0.03, (8, 3))
    steps = [(i, j, k) for k in (0, 1) for i, j in ((0, 0), (1, 0), (1, 1), (0, 1))]
    cells = np.column_stack([index[i : i + 3, j : j + 3, k : k + 3].ravel() for i, j, k in steps])
    if shape == "wedge":
        cells = cells[:, [0, 1, 2, 4, 5, 6, 0, 2, 3, 4, 6, 7]].reshape(-1, 6)
    mesh = quietly(fi.Mesh.read, saved(tmp_path, points, [(shape, cells)]))
    assert mesh.measure == pytest.approx(1)
    assert len(fi.GalerkinP1(mesh).free_dofs) == 8


def test_a_slanted_line_is_laid_flat_and_written_back(tmp_path):
    points = np.outer(np.arange(4.0), [1, 2, 2]) + 1
    mesh = quietly(fi.Mesh.read, saved(tmp_path, points, [("line", [[0, 1], [1, 2], [2, 3]])]))
    assert (mesh.dim, mesh.measure) == (1, pytest.approx(9))
    mesh.write(tmp_path / "out.vtu")
    assert np.array_equal(meshio.read(tmp_path / "out.vtu").points, points)


def test_a_curved_surface_is_refused(tmp_path):
    flat = fi.Mesh.rectangle(3, 3)
    points = np.column_stack([flat.points, flat.points[:, 0] ** 2])
    with pytest.raises(fi.FracinvError, match="curved"):
        fi.Mesh.read(saved(tmp_path, points, [("triangle", flat.cells)]))
