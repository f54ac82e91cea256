"""The rows of a study: its meshes, and the steps in time that go with them."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np

from fracinv.arrays import Floats, Indices, frozen
from fracinv.errors import FracinvError
from fracinv.forward.schemes import checked_steps
from fracinv.mesh.curving import Outline
from fracinv.mesh.geometry import spelled
from fracinv.mesh.mesh import Mesh

# A count, the times of a grid from 0, or None where the solution is exact in time.
Steps = int | Floats | None

# Chords cut off a share of a curved domain that grows with h², and lie within this share of h of
# it.
_LOST_BY_CHORDS = 1.5
_SAGITTA = 0.4
_ROUNDING = 1e-9
_PROBES = 200


@dataclass(frozen=True)
class Row:
    """Without an `outline` to follow, the reference keeps the mesh and refines the steps alone.

    The references of all rows are sampled at the same `probes`, to see whether they agree.
    """

    mesh: Mesh
    steps: Steps
    is_first: bool = True
    outline: Outline | None = None
    probes: Floats | None = None


def rows_of(meshes: Any, steps: Any) -> list[Row]:
    """Return the rows of two or more meshes, from coarse to fine."""
    given = list(meshes) if np.iterable(meshes) else [meshes]
    ordered = checked_meshes(given)
    steps_of = dict(zip(map(id, given), steps_for(steps, len(given), "mesh"), strict=True))
    outline = Outline.of(ordered)
    random = np.random.default_rng(0)
    corners = ordered[0].points[random.choice(ordered[0].cells, _PROBES)]
    probes = np.einsum("pc,pca->pa", random.dirichlet(np.ones(corners.shape[1]), _PROBES), corners)
    return [Row(mesh, steps_of[id(mesh)], mesh is ordered[0], outline, probes) for mesh in ordered]


def rows_in_time(mesh: Mesh, steps: Any) -> list[Row]:
    """Return the rows of one mesh with two or more numbers of steps, from few to many."""
    entries = [checked_steps(entry) for entry in (steps if np.iterable(steps) else [steps])]
    by_count = {count_of(entry): entry for entry in entries}
    if not all(np.array_equal(entry, by_count[count_of(entry)]) for entry in entries):
        raise FracinvError(
            "Two grids have the same number of steps, which gives no order; compare gradings in a "
            "study for each."
        )
    if len(by_count) < 2:
        raise FracinvError("An order needs at least two numbers of steps, such as [20, 40, 80].")
    return [Row(mesh, by_count[count]) for count in sorted(by_count)]


def steps_for(steps: Any, count: int, row: str) -> Sequence[Steps]:
    if steps is None:
        return [None] * count
    if not np.iterable(steps) or len(entries := list(steps)) != count:
        raise FracinvError(f"steps needs one entry for each {row}, so {count}, not {steps!r:.60}.")
    return [checked_steps(entry) for entry in entries]


def count_of(steps: int | Floats) -> int:
    return steps if isinstance(steps, int) else len(steps) - 1


def step_counts(rows: Sequence[Row]) -> Indices | None:
    counts = [count_of(row.steps) for row in rows if row.steps is not None]
    return frozen(np.array(counts)) if counts else None


def halved(steps: Steps, times: int) -> Steps:
    """Halve each step so many times. A grid ``T (j/N)ʳ`` keeps its grading r."""
    if not isinstance(steps, np.ndarray) or len(steps) < 3:
        return None if steps is None else count_of(steps) << times
    known = np.log(np.arange(1, len(steps)))
    wanted = np.log(np.arange(1, (count_of(steps) << times) + 1) / 2**times)
    logs = np.log(steps[1:])
    first_step = logs[0] + wanted * (logs[1] - logs[0]) / known[1]
    grid = np.append(0, np.exp(np.where(wanted < 0, first_step, np.interp(wanted, known, logs))))
    grid[:: 2**times] = steps
    return grid


def _mean_diameter(mesh: Mesh) -> float:
    return float(np.mean(mesh.diameters**mesh.dim) ** (1 / mesh.dim))


def mesh_sizes(meshes: Sequence[Mesh]) -> Floats:
    """Scale the last mesh's h by the mean diameters, which unlike the largest are steady."""
    means = np.array([_mean_diameter(mesh) for mesh in meshes])
    return np.asarray(meshes[-1].h * (means / means[-1]))


def checked_meshes(meshes: Sequence[Any]) -> list[Mesh]:
    if len(meshes) < 2 or not all(isinstance(mesh, Mesh) for mesh in meshes):
        raise FracinvError(
            "An order needs a list of at least two Mesh objects, such as "
            "[mesh.refined(k) for k in range(4)]."
        )
    if len({mesh.dim for mesh in meshes}) > 1:
        raise FracinvError("The meshes cover different domains: their dimensions differ.")
    ordered = sorted(meshes, key=_mean_diameter, reverse=True)
    for coarse, fine in pairwise(ordered):
        _check_same_domain(coarse, fine)
        if _mean_diameter(coarse) < 1.02 * _mean_diameter(fine):
            raise FracinvError(
                f"Two meshes have about equal h ({coarse.h:.3g} and {fine.h:.3g}), which gives no "
                "order; leave one out."
            )
    return ordered


def _check_same_domain(coarse: Mesh, fine: Mesh) -> None:
    """The vertices of each boundary lie in the other mesh, but for the sagitta of a curve."""
    gap = abs(coarse.measure / fine.measure - 1)
    relative_size = coarse.h / np.linalg.norm(np.ptp(fine.points, axis=0))
    if gap > _LOST_BY_CHORDS * relative_size**2 * coarse.dim * (coarse.dim - 1) + _ROUNDING:
        raise FracinvError(
            f"The meshes cover different domains: they measure {coarse.measure:.6g} and "
            f"{fine.measure:.6g}. Give meshes of one domain."
        )
    for mesh, other in ((coarse, fine), (fine, coarse)):
        vertices = mesh.points[np.unique(mesh.skin.facets)]
        cells, depths = other.search.locate(vertices)
        allowed = _SAGITTA * coarse.h * (mesh.dim > 1) + _ROUNDING * fine.h
        stray = depths * other.diameters[cells] < -allowed
        if stray.any():
            raise FracinvError(
                f"The meshes cover different domains: {spelled(vertices[stray.argmax()])} lies in "
                "one but not in another. Give meshes of one domain."
            )
