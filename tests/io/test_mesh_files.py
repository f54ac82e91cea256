"""Seeded properties of the mesh files: write and read, renumber, cut, corrupt."""

import contextlib
import os

import meshio
import numpy as np
import pytest

import fracinv as fi
from tests.support import CONTROL, DATA, FORMATS, quietly

GRIDS = [fi.Mesh.interval(5), fi.Mesh.rectangle(3, 2), fi.Mesh.box(2, 1, 2)]
SAMPLES = ["lshape_41_ascii", "lshape_22_binary", "lshape_40_ascii", "partitioned_41"]
SAMPLES += ["ball_order2_binary", "two_groups_22_duplicates", "parametric_nodes_41"]


def groups(mesh):
    regions = {name: set(cells.tolist()) for name, cells in mesh.regions.items()}
    return regions, {name: set(map(frozenset, f.tolist())) for name, f in mesh.boundaries.items()}


def same(mesh, other):
    arrays = np.array_equal(mesh.points, other.points) and np.array_equal(mesh.cells, other.cells)
    return arrays and groups(mesh) == groups(other)


def msh22(mesh, tags, order, steps=""):
    """Write MSH 2.2 by hand, with the nodes under the given tags and in the given order."""
    points = mesh.points.tolist()
    nodes = [f"{tags[k]} {points[k][0]!r} {points[k][1]!r} 0" for k in order]
    cells = [f"{n} 2 2 0 1 {a} {b} {c}" for n, (a, b, c) in enumerate(tags[mesh.cells], 1)]
    lines = ["$MeshFormat", "2.2 0 8", "$EndMeshFormat", "$Unknown", "1 2", "$EndUnknown"]
    lines += ["$Nodes", len(nodes), *nodes, "$EndNodes"]
    lines += ["$Elements", len(cells), *cells, "$EndElements", steps]
    return "\n".join(map(str, lines))


@pytest.mark.parametrize("suffix", ["msh", "vtu"])
@pytest.mark.parametrize("grid", GRIDS, ids=repr)
def test_write_then_read(tmp_path, grid, suffix):
    rng = np.random.default_rng(grid.dim)
    regions = {name: rng.permutation(len(grid.cells))[:3] for name in ("a <&> 'Ω'", "left", 7)}
    points = grid.points * np.pi + 1e-3 * rng.random(grid.points.shape)
    mesh = fi.Mesh(points, grid.cells, regions=regions, boundaries=grid.boundaries)
    fields = {name: rng.standard_normal(len(points)) for name in ("=u", "$x<y & z$")}
    mesh.write(tmp_path / f"m.{suffix}", fields)
    back = fi.Mesh.read(tmp_path / f"m.{suffix}")
    assert same(mesh, back)
    assert all(np.array_equal(back.fields[name], fields[name]) for name in fields)


@pytest.mark.parametrize("suffix", ["msh", "vtu"])
@pytest.mark.parametrize("name", ["T (°C)", "Öl", "→", "µ"])
def test_a_short_name_reads_back_exactly(tmp_path, name, suffix):
    mesh = fi.Mesh([0, 1], [[0, 1]], regions={name: [0]}, boundaries={name: [1]})
    mesh.write(tmp_path / f"m.{suffix}", {name: [1, 2]})
    back = fi.Mesh.read(tmp_path / f"m.{suffix}")
    assert [*back.regions, *back.boundaries, *back.fields] == [name] * 3


@pytest.mark.parametrize("suffix", ["msh", "vtu"])
@pytest.mark.parametrize("grid", GRIDS, ids=repr)
def test_many_groups_that_overlap(tmp_path, grid, suffix):
    rng = np.random.default_rng(grid.dim)
    names = [*range(1, 20), *(f"Öl {k}" for k in range(20))]
    regions = {name: 1 + rng.permutation(len(grid.cells) - 1)[:3] for name in names}
    boundaries = {name: rng.permutation(grid.skin.facets)[:2] for name in names}
    mesh = fi.Mesh(grid.points, grid.cells, regions=regions, boundaries=boundaries)
    mesh.write(tmp_path / f"m.{suffix}")
    back = fi.Mesh.read(tmp_path / f"m.{suffix}")
    assert same(mesh, back)
    assert not back.notes


@pytest.mark.parametrize("suffix", ["msh", "vtu"])
def test_the_size_of_a_file_follows_its_cells(tmp_path, suffix):
    grid = fi.Mesh.rectangle(60, 60)
    grid.write(tmp_path / f"bare.{suffix}", groups=False)
    regions = dict(enumerate(np.array_split(np.arange(len(grid.cells)), 600), 1))
    boundaries = {k: grid.cells[cells[:1], :2] for k, cells in regions.items()}
    mesh = fi.Mesh(grid.points, grid.cells, regions=regions, boundaries=boundaries)
    mesh.write(tmp_path / f"m.{suffix}")
    sizes = [(tmp_path / f"{name}.{suffix}").stat().st_size for name in ("bare", "m")]
    assert sizes[1] < 1.5 * sizes[0]


def test_a_file_with_an_array_for_each_of_many_groups():
    mesh = fi.Mesh.read(FORMATS / "array_for_each_group.vtu")
    grid = fi.Mesh.rectangle(3, 3)
    regions = {f"grain {k}": [k] for k in range(18)} | {"Öl": range(5, 12), 7: [0, 17]}
    boundaries = {f"edge {k}": [facet] for k, facet in enumerate(grid.skin.facets)}
    boundaries |= {**grid.boundaries, 3: grid.boundaries["top"][:2]}
    assert same(mesh, fi.Mesh(grid.points, grid.cells, regions=regions, boundaries=boundaries))
    assert np.array_equal(mesh.fields["T (°C)"], grid.points[:, 0])


def test_meshio_reads_our_vtu(tmp_path):
    mesh = GRIDS[1]
    mesh.write(tmp_path / "m.vtu", {'<"u">': mesh.points[:, 0]})
    theirs = meshio.read(tmp_path / "m.vtu")
    assert np.array_equal(theirs.cells_dict["triangle"], mesh.cells)
    assert np.array_equal(theirs.point_data['<"u">'], theirs.points[:, 0])


@pytest.mark.parametrize("ending", ["\n", "\r\n", "\r"])
def test_renumbering_gives_the_same_mesh(tmp_path, ending):
    mesh, rng = fi.Mesh.read(CONTROL), np.random.default_rng(len(ending))
    count = len(mesh.points)
    tags, order = rng.choice(10**9, count, replace=False) + 1, rng.permutation(count)
    (tmp_path / "m.msh").write_bytes(msh22(mesh, tags, order).replace("\n", ending).encode())
    back = fi.Mesh.read(tmp_path / "m.msh")
    assert np.array_equal(back.points, mesh.points[order])
    assert np.array_equal(back.points[back.cells], mesh.points[mesh.cells])


def test_every_time_step_is_kept(tmp_path):
    mesh, steps = fi.Mesh.rectangle(2, 2), ""
    for step, time in enumerate((0.2, 0.6)):
        rows = "".join(f"{tag} {tag * time}\n" for tag in range(9, 0, -1))
        steps += f'$NodeData\n1\n"u"\n1\n{time}\n3\n{step}\n1\n9\n{rows}$EndNodeData\n'
    path = tmp_path / "m.msh"
    path.write_text(msh22(mesh, np.arange(1, 10), range(9), steps))
    space = fi.GalerkinP1(fi.Mesh.read(path))
    for time in (0.2, 0.6):
        assert fi.read_field(path, space, "u", time=time) == pytest.approx(time * np.arange(1, 10))
    with pytest.raises(fi.FracinvError, match="0.6"):
        fi.read_field(path, space, "u")


@pytest.mark.parametrize("name", SAMPLES)
def test_a_cut_file_gives_the_same_mesh_or_a_refusal(tmp_path, name):
    source, path = DATA / "meshes" / f"{name}.msh", tmp_path / "cut.msh"
    whole, content, refused = quietly(fi.Mesh.read, source), source.read_bytes(), 0
    ends = np.random.default_rng(0).integers(len(content), size=40)
    for end in [*ends, *range(len(content) - 25, len(content))]:
        path.write_bytes(content[:end])
        try:
            assert same(quietly(fi.Mesh.read, path), whole)
        except fi.FracinvError:
            refused += 1
    assert refused >= 40


@pytest.mark.parametrize(
    "name", [*(f"meshes/{n}.msh" for n in SAMPLES), "snapshots/renumbered.vtu"]
)
def test_a_corrupt_file_gives_a_valid_mesh_or_a_refusal(tmp_path, name):
    content, rng = (DATA / name).read_bytes(), np.random.default_rng(1)
    path = tmp_path / f"bad{name[-4:]}"
    for trial in range(int(os.environ.get("FRACINV_TEST_TRIALS", "60"))):
        place = rng.integers(len(content) if trial % 2 else 900)
        junk = [rng.bytes(3), b"-1", b"9" * 14, b"", b" ", b"\n", b"nan", b"0"][rng.integers(8)]
        path.write_bytes(content[:place] + junk + content[place + rng.integers(1, 4) :])
        with contextlib.suppress(fi.FracinvError):
            mesh = quietly(fi.Mesh.read, path)
            assert fi.Mesh(mesh.points, mesh.cells).measure > 0


@pytest.mark.parametrize(
    "body",
    [
        "2.2 0 8\n$EndMeshFormat\n$Nodes\n1000000000000\n1 0 0 0\n$EndNodes\n",
        "4.1 0 8\n$EndMeshFormat\n$Nodes\n1 1000000000000 1 9\n2 1 0 1000000000000\n$EndNodes\n",
        "2.2 1 8\n\x01\0\0\0\n$EndMeshFormat\n$Nodes\n1000000000000\nabc\n$EndNodes\n",
    ],
)
def test_a_header_that_claims_too_much_is_refused(tmp_path, body):
    (tmp_path / "m.msh").write_text("$MeshFormat\n" + body)
    with pytest.raises(fi.FracinvError, match="Nodes"):
        fi.Mesh.read(tmp_path / "m.msh")


def test_a_full_disk_leaves_the_earlier_file(tmp_path, monkeypatch):
    path = tmp_path / "m.vtu"
    GRIDS[0].write(path)

    def full(_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(fi.FracinvError, match="No space"):
        GRIDS[1].write(path)
    assert same(fi.Mesh.read(path), GRIDS[0])
    assert list(tmp_path.iterdir()) == [path]
