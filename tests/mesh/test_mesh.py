import numpy as np
import pytest
import skfem

import fracinv as fi
from tests.support import ROOT

TRIANGLE = [[0, 0], [1, 0], [0, 1]]


@pytest.mark.parametrize(
    ("mesh", "measure", "h"),
    [
        (fi.Mesh.interval(4, bounds=(-1, 1)), 2, 0.5),
        (fi.Mesh.rectangle(2, 3, bounds=((0, 2), (1, 4))), 6, 2**0.5),
        (fi.Mesh.box(2, 2, 2), 1, 3**0.5 / 2),
    ],
)
def test_refining_a_grid_halves_h_and_keeps_the_rest(mesh, measure, h):
    fine = mesh.refined(2)
    assert (mesh.measure, mesh.h) == pytest.approx((measure, h))
    assert (fine.measure, fine.h) == pytest.approx((measure, h / 4))
    assert np.array_equal(fine.points[: len(mesh.points)], mesh.points)
    assert len(fine.boundaries["left"]) == len(mesh.boundaries["left"]) * 4 ** (mesh.dim - 1)
    assert (fine.points[fine.boundaries["left"], 0] == mesh.points[:, 0].min()).all()


def test_regions_survive_refinement_and_scikit_fem():
    mesh = fi.Mesh.read(ROOT / "meshes" / "plate.msh")

    def area(each):
        corners = each.points[each.cells[each.regions["insert"]]]
        return np.abs(np.linalg.det(corners[:, 1:] - corners[:, :1])).sum() / 2

    for other in (mesh.refined(), fi.Mesh.from_skfem(mesh.to_skfem())):
        assert area(other) == pytest.approx(area(mesh))
        assert set(other.boundaries) == set(mesh.boundaries)


@pytest.mark.parametrize("unused", [0, 2, 3])
def test_scikit_fem_may_keep_an_unused_point(unused):
    points = np.insert(np.array(TRIANGLE, float), unused, 7, axis=0)
    theirs = skfem.MeshTri(points.T, np.delete(np.arange(4), unused)[:, None])
    mesh = fi.Mesh.from_skfem(theirs.with_boundaries({"foot": lambda x: x[1] == 0}))
    assert (mesh.points.tolist(), mesh.boundaries["foot"].tolist()) == (TRIANGLE, [[0, 1]])


@pytest.mark.parametrize("kind", [skfem.MeshWedge1, skfem.MeshTri1DG])
def test_other_meshes_of_scikit_fem_are_refused(kind):
    with pytest.raises(fi.FracinvError, match="of first or second order"):
        fi.Mesh.from_skfem(kind())


def test_a_mesh_does_not_change():
    points = np.array(TRIANGLE, float)
    mesh = fi.Mesh(points, [[0, 1, 2]])
    points[0] = 9
    assert mesh.points[0, 0] == 0
    with pytest.raises(ValueError, match="read-only"):
        mesh.points[0] = 9


@pytest.mark.parametrize(
    ("points", "cells", "cause"),
    [
        ([[0, 0], [1, 0], [2, 0]], [[0, 1, 2]], "degenerate"),
        ([[0, 0], [1, 0], [0, np.nan]], [[0, 1, 2]], "NaN"),
        (TRIANGLE, [[1, 2, 3]], "count from 0"),
        (TRIANGLE, [[0, 1]], "shape"),
        ([*TRIANGLE, [5, 5]], [[0, 1, 2]], "no cell"),
        ([*TRIANGLE, [0.2, 0.2]], [[0, 1, 2], [1, 2, 3]], "folded"),
    ],
)
def test_a_bad_mesh_is_refused(points, cells, cause):
    with pytest.raises(fi.FracinvError, match=cause):
        fi.Mesh(points, cells)


def test_a_refinement_beyond_the_memory_is_refused():
    with pytest.raises(fi.FracinvError, match="refine less"):
        fi.Mesh.box(2, 2, 2).refined(30)
