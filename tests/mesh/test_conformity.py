"""A mesh is one conforming body: what overlaps or touches is refused, and nothing else."""

import re

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

import fracinv as fi
from tests.support import DATA, quietly

GRIDS = {1: fi.Mesh.interval, 2: fi.Mesh.rectangle, 3: fi.Mesh.box}
TURN = {
    1: np.eye(1),
    2: np.array([[0.6, 0.8], [-0.8, 0.6]]),
    3: Rotation.from_rotvec([0.3, 0.5, 0.7]).as_matrix(),
}
PLACINGS = {
    "plain": lambda x: x,
    "nanometres": lambda x: 1e-9 * x @ TURN[x.shape[1]],
    "on a map": lambda x: 5e6 + x @ TURN[x.shape[1]],
}


def block(counts, *bounds):
    grid = GRIDS[len(counts)](*counts, bounds=bounds)
    return grid.points, grid.cells


def sector(counts, radii, radians=2):
    """Return a part of a ring or a tube, with the first count of cells along the arc."""
    points, cells = block(counts, (0, radians), radii, *[(0, 1)] * (len(counts) - 2))
    angle, radius, *height = points.T
    return np.column_stack([radius * np.cos(angle), radius * np.sin(angle), *height]), cells


def apart(*parts):
    starts = np.cumsum([0, *(len(points) for points, _ in parts)])
    cells = [own + start for (_, own), start in zip(parts, starts, strict=False)]
    return np.vstack([points for points, _ in parts]), np.vstack(cells)


def joined(*parts):
    """Make one node of equal points."""
    points, cells = apart(*parts)
    points, numbers = np.unique(points.round(12), axis=0, return_inverse=True)
    return points, numbers.ravel()[cells]


def without(part, dropped):
    points, cells = part
    kept = cells[~dropped(points[cells].mean(axis=1).T)]
    used, numbers = np.unique(kept, return_inverse=True)
    return points[used], numbers.reshape(kept.shape)


def mirrored(count):
    """Return two cubes that share all nodes of a face, and cut it along different diagonals."""
    points, cells = block((count,) * 3, *[UNIT] * 3)
    return joined((points, cells), (points * [1, -1, 1] + [1, 1, 0], cells))


def tiny_fold():
    points, cells = block((12, 12), (0, 1), (0, 1))
    points = points**6
    points[14] = points[28] * [1.5, 0.5]
    return points, cells


UNIT = (0, 1)
BASE = block((6, 1), (0, 2), (-1, 0))
OVERLAPS = {
    "intervals": apart(block((3,), UNIT), block((4,), (0.7, 2))),
    "a rod that turns back": (np.array([[0], [2], [1.0]]), np.array([[0, 1], [1, 2]])),
    "a square inside": apart(block((9, 9), (0, 9), (0, 9)), block((1, 1), (3, 6), (3, 6))),
    "a speck inside": apart(block((2, 2), UNIT, UNIT), block((1, 1), (0.3, 0.31), (0.1, 0.11))),
    "a cube inside": apart(block((3,) * 3, *[UNIT] * 3), block((1,) * 3, *[(0.4, 0.5)] * 3)),
    "a copy": apart(*[block((2, 3), UNIT, UNIT)] * 2),
    "an inset at the rim": joined(block((6, 3), (0, 3), UNIT), block((2, 2), (1, 2), (0, 0.45))),
    "bars that cross at nodes": apart(block((5, 1), (0, 5), (2, 3)), block((1, 5), (2, 3), (0, 5))),
    "a fold among tiny cells": tiny_fold(),
    "a ring that laps itself": sector((29, 1), (1, 2), 7),
}
CONTACTS = {
    "hanging nodes": joined(block((2, 2), UNIT, UNIT), block((2, 4), (1, 2), UNIT)),
    "joined elsewhere": joined(block((3, 3), UNIT, UNIT), block((3, 5), (1, 2), UNIT), BASE),
    "a short stretch": apart(block((1, 1), UNIT, UNIT), block((1, 1), (1, 2), (0.95, 2))),
    "a rounded gap": apart(block((2, 2), UNIT, UNIT), block((2, 3), (1 + 1e-6, 2), UNIT)),
    "a corner that pokes": apart(block((1, 1), UNIT, UNIT), block((1, 1), (0.98, 2), (0.98, 2))),
    "thin bars": apart(block((1, 1), (0, 9), (1, 1.1)), block((1, 1), (1, 1.1), (0, 9))),
    "faces": joined(block((1, 2, 2), *[UNIT] * 3), block((1, 3, 2), (1, 2), UNIT, UNIT)),
    "diagonals around an inner node": mirrored(2),
    "chords that cross": joined(sector((7, 1), (1, 2)), sector((9, 1), (2, 3))),
    "halved chords": joined(sector((3, 1), (1, 2)), sector((6, 1), (2, 3))),
    "halved chords of a tube": apart(sector((4, 1, 2), (1, 2)), sector((8, 1, 2), (2, 3))),
    "a tube with shared nodes": joined(sector((4, 1, 2), (1, 2)), sector((8, 1, 2), (2, 3))),
}
GRADED = block((9, 9, 9), *[UNIT] * 3)
VALID = {
    "two rods": apart(block((3,), UNIT), block((2,), (1.001, 2))),
    "a thin gap": apart(block((2, 2), UNIT, UNIT), block((2, 3), (1.0002, 2), UNIT)),
    "a thin curved gap": apart(sector((9, 1, 2), (1, 2)), sector((9, 1, 3), (2.001, 3))),
    "a speck beside a slab": apart(
        block((1, 1), UNIT, UNIT), block((1, 1), (1.00001, 1.00002), (0.5, 0.50001))
    ),
    "a film with staggered nodes": (
        np.column_stack([np.arange(7), 1e-6 * (np.arange(7) % 2)]),
        np.arange(5)[:, None] + np.arange(3),
    ),
    "small squares at the corners": joined(
        block((1, 1), UNIT, UNIT),
        block((1, 1), (-0.2, 0), (-0.2, 0)),
        block((1, 1), (1, 1.2), (-0.2, 0)),
    ),
    "a graded grid, cut at random": without(
        (block((4,) * 3, *[UNIT] * 3)[0] ** 3, block((4,) * 3, *[UNIT] * 3)[1]),
        lambda x: np.random.default_rng(0).random(x.shape[1]) < 0.4,
    ),
    "a film": block((3, 3, 1), UNIT, UNIT, (0, 1e-6)),
    "a corner in common": apart(block((2, 2), UNIT, UNIT), block((2, 2), (1, 2), (1, 2))),
    "an island in a hole": apart(
        without(block((3,) * 3, *[(-3, 3)] * 3), lambda x: (abs(x) < 1).all(axis=0)),
        block((2,) * 3, *[(-0.9, 0.9)] * 3),
    ),
    "a chessboard": without(block((4,) * 3, *[(0, 4)] * 3), lambda x: (x // 1).sum(axis=0) % 2 > 0),
    "a graded corner": without((GRADED[0] ** 4, GRADED[1]), lambda x: x.max(axis=0) < 0.005),
    "a sharp notch": (
        np.array([[0, 0], [1, 2e-4], [0, 1], [-1, 0], [0, -1], [0.5, -1e-4]]),
        np.array([[0, 1, 2], [0, 2, 3], [0, 3, 4], [0, 4, 5]]),
    ),
    "a flat hole": (
        np.array([[0, 0], [2, 0], [1, 0.1], [1, -1], [1, 1], [-1, 0], [3, 0]]),
        np.array([[0, 1, 3], [0, 2, 4], [2, 1, 4], [0, 4, 5], [0, 5, 3], [1, 6, 4], [1, 3, 6]]),
    ),
    "flat cells, cut at random": without(
        block((6, 6, 6), (0, 0.05), UNIT, UNIT),
        lambda x: np.random.default_rng(3).random(x.shape[1]) < 0.4,
    ),
}


def read(folder, part, touching="refuse", **groups):
    fi.Mesh(*part, check=False, **groups).write(folder / "m.vtu")
    return quietly(fi.Mesh.read, folder / "m.vtu", touching=touching)


@pytest.mark.parametrize("placing", PLACINGS)
@pytest.mark.parametrize("name", OVERLAPS)
def test_cells_that_overlap_are_refused(tmp_path, name, placing):
    points, cells = OVERLAPS[name]
    with pytest.raises(fi.FracinvError, match="overlap at .*BooleanFragments"):
        fi.Mesh(PLACINGS[placing](points), cells)
    with pytest.raises(fi.FracinvError, match="Cells overlap"):
        read(tmp_path, OVERLAPS[name], "keep")


@pytest.mark.parametrize("placing", PLACINGS)
@pytest.mark.parametrize("name", CONTACTS)
def test_sides_with_different_nodes_are_refused(name, placing):
    points, cells = CONTACTS[name]
    with pytest.raises(fi.FracinvError, match="different nodes.*BooleanFragments"):
        fi.Mesh(PLACINGS[placing](points), cells)


@pytest.mark.parametrize("name", CONTACTS)
def test_such_sides_can_be_kept_but_not_merged(tmp_path, name):
    for touching in ("refuse", "merge"):
        with pytest.raises(fi.FracinvError, match="cannot be merged.*touching='keep'"):
            read(tmp_path, CONTACTS[name], touching)
    kept = read(tmp_path, CONTACTS[name], "keep")
    assert "Kept apart" in kept.notes[-1]
    assert kept.refined().measure == pytest.approx(kept.measure)


@pytest.mark.parametrize("placing", PLACINGS)
@pytest.mark.parametrize("name", VALID)
def test_a_valid_mesh_is_taken(tmp_path, name, placing):
    points, cells = VALID[name]
    assert not read(tmp_path, (PLACINGS[placing](points), cells)).notes


def test_diagonals_that_differ_across_the_whole_body_are_announced(tmp_path):
    assert "different diagonals" in read(tmp_path, mirrored(1)).notes[0]
    with pytest.warns(fi.FracinvWarning, match="different diagonals"):
        fi.Mesh(*mirrored(1))


def test_a_refusal_gives_the_place_far_from_the_origin(tmp_path):
    points, cells = CONTACTS["joined elsewhere"]
    with pytest.raises(fi.FracinvError) as caught:
        read(tmp_path, (points + np.array([4e6, 3]), cells))
    x, y = map(float, re.search(r"at \((\S+), (\S+),", str(caught.value)).groups())
    assert x == 4e6 + 1
    assert 3 < y < 4


@pytest.mark.parametrize("name", ["inset_twice", "unfused_side", "side_drawn_twice"])
def test_what_gmsh_meshed_twice(name):
    with pytest.raises(fi.FracinvError, match=r"at \(.*BooleanFragments"):
        fi.Mesh.read(DATA / "meshes" / f"{name}.msh")


def slit(dim):
    """Return a cube that is slit along y = 0.5 for x < 0.5, its upper cells, and the slit."""
    points, cells = block((4,) * dim, *[UNIT] * dim)
    upper = points[cells, 1].mean(axis=1) > 0.5
    doubled = np.flatnonzero((points[:, 1] == 0.5) & (points[:, 0] < 0.5))
    numbers = np.arange(len(points))
    numbers[doubled] = len(points) + np.arange(len(doubled))
    cells = np.where(upper[:, None], numbers[cells], cells)
    return (np.vstack([points, points[doubled]]), cells), upper, lambda x: x[1] == 0.5


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("touching", ["refuse", "merge", "keep"])
def test_a_slit_stays_open(tmp_path, dim, touching):
    part, _, _ = slit(dim)
    mesh = read(tmp_path, part, touching)
    assert len(mesh.points) == len(fi.Mesh(*part).points) > 5**dim
    assert "slit" in mesh.notes[0]


@pytest.mark.parametrize("dim", [2, 3])
def test_a_slit_between_two_regions_must_be_named(tmp_path, dim):
    part, upper, sides = slit(dim)
    regions = {"clay": upper, "sand": ~upper}
    with pytest.raises(fi.FracinvError, match="share no nodes"):
        read(tmp_path, part, regions=regions)
    assert len(read(tmp_path, part, "merge", regions=regions).points) == 5**dim
    assert "slit" in read(tmp_path, part, regions=regions, boundaries={"crack": sides}).notes[0]


@pytest.mark.parametrize("dim", GRIDS)
def test_cells_with_points_of_their_own_can_be_merged(tmp_path, dim):
    points, cells = block((3,) * dim, *[UNIT] * dim)
    loose = points[cells.ravel()], np.arange(cells.size).reshape(cells.shape)
    with pytest.raises(fi.FracinvError, match="touching='merge'"):
        read(tmp_path, loose)
    assert len(read(tmp_path, loose, "merge").points) == len(points)


def test_parts_that_touch_in_arrays_need_leave_and_a_result_on_them_opens(tmp_path):
    points = np.r_[np.linspace(0, 1, 9), np.linspace(1, 2, 9)]
    cells = [[k, k + 1] for k in range(17) if k != 8]
    with pytest.raises(fi.FracinvError, match="Parts touch at .1.*check=False"):
        fi.Mesh(points, cells)
    model = fi.ForwardModel(fi.GalerkinP1(fi.Mesh(points, cells, check=False)), 1)
    data = fi.Snapshots([0.1, 0.5], model.solve([0.1, 0.5], source=1))
    fi.AlternatingQBVSolver(model, 0.1).solve(data).save(tmp_path / "kept.fracinv")
    assert fi.load(tmp_path / "kept.fracinv").model.space.mesh.measure == 2
