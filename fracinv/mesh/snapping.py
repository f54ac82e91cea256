"""Moves points that lie just outside a mesh to the nearest place on its surface."""

from collections.abc import Sequence
from itertools import chain, combinations

import numpy as np

from fracinv.arrays import Floats, Indices, as_positive, chunks
from fracinv.errors import FracinvError, listing
from fracinv.mesh.geometry import spelled
from fracinv.mesh.mesh import Mesh
from fracinv.mesh.search import CellSearch

# So many points are searched for at once. One that is far away has every facet as a candidate.
_AT_ONCE = 64


def snapped_sensors(
    mesh: Mesh, given: Floats, names: Sequence[str], within: float | None
) -> Floats:
    """Snap ``(k, dim)`` points of the mesh, or ``(k, 3)`` points of its file.

    None may move by more than `within`, by default the diameter of the cell where it lands.
    """
    if not isinstance(mesh, Mesh):
        raise FracinvError(f"Expected a fracinv.Mesh, not {type(mesh).__name__}; pass space.mesh.")
    in_file = given.shape[1] == 3 and mesh.dim < 3
    points = mesh.frame.to_mesh(given) if in_file else given
    if points.shape[1] != mesh.dim:
        raise FracinvError(
            f"The sensors have {points.shape[1]} coordinates, the mesh {mesh.dim}; give points of "
            f"the shape (k, {mesh.dim})."
        )
    places, cells = nearest_points(mesh.simplices, points)
    cells //= len(mesh.shape.simplices)
    if mesh.is_curved:
        places = _onto_curves(mesh, points, places, cells)
    places = mesh.frame.to_file(places) if in_file else places
    distances = np.linalg.norm(places - given, axis=1)
    limits = mesh.diameters[cells]
    if within is not None:
        limits = np.full(len(cells), as_positive(within, "within"))
    far = np.flatnonzero(distances > limits)
    if len(far):
        first = far[0]
        raise FracinvError(
            f"Sensor {listing(names[k] for k in far.tolist())} is too far from the mesh to be "
            f"snapped: the first, at {spelled(given[first])}, by {distances[first]:.3g}, where "
            f"{limits[first]:.3g} is allowed. Check the position and its units, or allow more "
            "with within= (--snap DISTANCE)."
        )
    return places


def _onto_curves(mesh: Mesh, targets: Floats, on_chords: Floats, cells: Indices) -> Floats:
    """Keep the targets that lie in curved cells, and lift the others from their straight cells."""
    curved = mesh.maps(curved=True)
    is_inside = CellSearch(curved, mesh.diameters).locate(targets)[1] >= 0
    x = mesh.maps(curved=False).reference_points(on_chords, cells)
    # In a hole, a target may lie in a straight cell and yet beyond its curved side.
    in_hole = (on_chords == targets).all(axis=1)
    x[:, in_hole] = mesh.shape.clipped(curved.reference_points(targets[in_hole], cells[in_hole]))
    return np.where(is_inside[:, None], targets, curved.places(x[:, None], cells)[:, 0].T)


def nearest_points(mesh: Mesh, targets: Floats) -> tuple[Floats, Indices]:
    """Return the point of the domain that is nearest to each target, and its cell."""
    from scipy.spatial import KDTree

    cells, depths = mesh.search.locate(targets)
    places = targets.copy()
    outside = np.flatnonzero(depths < 0)
    corners = mesh.points[mesh.skin.facets]
    centres = corners.mean(axis=1)
    radius = np.linalg.norm(corners - centres[:, None], axis=2).max()
    tree = KDTree(centres)
    for part in chunks(len(outside), _AT_ONCE):
        chosen = outside[part]
        # The nearest facet is no farther than the nearest centre, which bounds its own centre.
        bounds = tree.query(targets[chosen])[0] + radius
        near = tree.query_ball_point(targets[chosen], np.nextafter(bounds, np.inf))
        rows = chosen.repeat(list(map(len, near)))
        facets = np.fromiter(chain.from_iterable(near), np.int64)
        steps = _steps_to_simplices(corners[facets] - targets[rows, None])
        order = np.lexsort((np.linalg.norm(steps, axis=1), rows))
        best = order[np.unique(rows[order], return_index=True)[1]]
        places[chosen] += steps[best]
        cells[chosen] = mesh.skin.owners[facets[best]]
    return places, cells


def _steps_to_simplices(corners: Floats) -> Floats:
    """Return the point nearest to the origin in each of ``(simplex, corner, axis)`` simplices.

    It is the origin's projection onto one of the faces: the nearest that falls inside its face.
    """
    count = corners.shape[1]
    best = corners[:, 0].copy()
    for face in chain.from_iterable(combinations(range(count), n + 1) for n in range(count)):
        start = corners[:, face[0]]
        edges = corners[:, list(face[1:])] - start[:, None]
        shares = np.linalg.solve(edges @ edges.swapaxes(1, 2), -edges @ start[..., None])[..., 0]
        foot = start + np.einsum("se,sei->si", shares, edges)
        inside = (shares >= 0).all(axis=1) & (shares.sum(axis=1) <= 1)
        nearer = inside & (np.linalg.norm(foot, axis=1) < np.linalg.norm(best, axis=1))
        best[nearer] = foot[nearer]
    return best
