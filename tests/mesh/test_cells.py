"""Curved cells, quadrilaterals and hexahedra."""

from dataclasses import replace

import numpy as np
import pytest
import skfem

import fracinv as fi
from tests.support import ROOT, quietly

DATA = ROOT / "tests" / "data"
SQUARE = [(0, 0), (1, 0), (1, 1), (0, 1)]


def sector(kind, dim):
    """A quarter of the ring 1 < r < 2, of height 1, with the nodes of second order on its arcs."""
    straight = {2: skfem.MeshQuad, 3: skfem.MeshHex}[dim]().refined(1)
    if kind in (skfem.MeshTri2, skfem.MeshTet2):
        straight = straight.to_meshtri() if dim == 2 else skfem.MeshTet().refined(1)
    mesh = kind.from_mesh(straight).with_boundaries({"inner": lambda x: x[0] == 0})
    r, angle, *z = mesh.doflocs
    places = [(1 + r) * np.cos(angle * np.pi / 2), (1 + r) * np.sin(angle * np.pi / 2), *z]
    return fi.Mesh.from_skfem(replace(mesh, doflocs=np.array(places)))


KINDS = [(skfem.MeshTri2, 2), (skfem.MeshQuad2, 2), (skfem.MeshTet2, 3), (skfem.MeshHex2, 3)]


@pytest.mark.parametrize(("kind", "dim"), KINDS)
def test_refinement_follows_curved_cells(kind, dim):
    mesh = sector(kind, dim)
    fine = mesh.refined(3)
    assert mesh.is_curved and fine.is_curved
    assert mesh.measure < 0.95 * 0.75 * np.pi
    assert fine.measure == pytest.approx(0.75 * np.pi, rel=4e-3)
    radii = np.hypot(*fine.points[fine.boundaries["inner"]].reshape(-1, dim).T[:2])
    assert radii == pytest.approx(1, abs=2e-3)
    assert type(mesh.to_skfem()) is kind
    assert fi.Mesh.from_skfem(mesh.to_skfem()).refined(3).measure == pytest.approx(fine.measure)


@pytest.mark.parametrize("suffix", [".vtu", ".msh"])
@pytest.mark.parametrize(("kind", "dim"), KINDS)
def test_curved_cells_are_written_whole(tmp_path, kind, dim, suffix):
    meshio = pytest.importorskip("meshio")
    mesh = sector(kind, dim)
    path = tmp_path / f"sector{suffix}"
    mesh.write(path)
    again = fi.Mesh.read(path, split=False)
    assert np.array_equal(again.points, mesh.points)
    assert again.refined().points == pytest.approx(mesh.refined().points)
    assert np.array_equal(*(np.sort(each.boundaries["inner"]) for each in (again, mesh)))
    # Another reader must find the middle of each of VTK's edges near its place.
    mesh.write(path, {"x": mesh.refined().points[:, 0]}, groups=False)
    theirs = meshio.read(path)
    assert theirs.point_data["x"] == pytest.approx(theirs.points[:, 0])
    nodes = theirs.points[theirs.cells[-1].data]
    node, first, second = {6: (5, 2, 0), 9: (7, 3, 0), 10: (8, 1, 3), 27: (17, 1, 5)}[len(nodes[0])]
    assert nodes[:, node] == pytest.approx((nodes[:, first] + nodes[:, second]) / 2, abs=0.16)


def test_a_format_without_curves_is_refused(tmp_path):
    with pytest.raises(fi.FracinvError, match="lose the curved geometry"):
        sector(skfem.MeshTri2, 2).write(tmp_path / "sector.xdmf")


@pytest.mark.parametrize("split", [True, False])
@pytest.mark.parametrize("path", ["tests/data/disk_quad8.msh", "meshes/quadrilateral_disk.msh"])
def test_curved_quadrilaterals_from_gmsh(path, split):
    mesh = quietly(fi.Mesh.read, ROOT / path, split=split)
    assert mesh.cells.shape[1] == 4 - split
    assert mesh.measure < 3.1
    assert mesh.refined(4).measure == pytest.approx(np.pi, rel=3e-4)


def test_mixed_cells_cannot_stay_whole():
    with pytest.raises(fi.FracinvError, match="quadrilaterals and triangles.*split=False"):
        fi.Mesh.read(DATA / "meshes" / "mixed_tri_quad.msh", split=False)


@pytest.mark.parametrize(
    ("points", "cell"), [(SQUARE, [0, 1, 3, 2]), ([(0, 0), (1, 0), (0.2, 0.2), (0, 1)], range(4))]
)
def test_a_twisted_or_hollow_quadrilateral_is_refused(points, cell):
    with pytest.raises(fi.FracinvError, match="twisted or not convex"):
        fi.Mesh(points, [cell])


def test_quadrilaterals_that_touch_without_sharing_nodes_are_refused():
    points = np.vstack([SQUARE, np.add(SQUARE, (1, 0))])
    with pytest.raises(fi.FracinvError, match="share no nodes"):
        fi.Mesh(points, [range(4), range(4, 8)])


def test_only_linear_elements_use_a_tangled_mesh(tmp_path):
    class P2(fi.Discretization):
        element = skfem.ElementTriP2()

    nodes = "1 0 0 0\n2 1 0 0\n3 0 1 0\n4 0.5 0.8 0\n5 0.5 0.5 0\n6 0 0.5 0"
    path = tmp_path / "tangled.msh"
    path.write_text(
        f"$MeshFormat\n2.2 0 8\n$EndMeshFormat\n$Nodes\n6\n{nodes}\n$EndNodes\n"
        "$Elements\n1\n1 9 0 1 2 3 4 5 6\n$EndElements\n"
    )
    with pytest.warns(fi.FracinvWarning, match="tangled"):
        mesh = fi.Mesh.read(path).refined()
    assert fi.GalerkinP1(mesh).mass.sum() == pytest.approx(0.5)
    with pytest.raises(fi.FracinvError, match="tangled.*HighOrderOptimize"):
        P2(mesh).assemble_mass()


@pytest.mark.parametrize(("kind", "dim"), KINDS)
def test_sensors_snap_to_the_curved_surface(kind, dim):
    radii = np.array([0.97, 1.99, 2.05])
    points = np.c_[radii * np.cos(0.4), radii * np.sin(0.4), [0.3] * 3][:, :dim]
    snapped = fi.SensorData([1], points, [[0, 0, 0]]).snapped(sector(kind, dim))
    assert np.hypot(*snapped.points.T[:2]) == pytest.approx([1, 1.99, 2], abs=3e-3)


def test_a_strongly_graded_interval_has_no_flat_cells():
    x = np.linspace(0, 1, 501) ** 8
    assert fi.Mesh(x, np.c_[:500, 1:501]).volumes[0] == x[1]
