"""Flat views of a domain: a plane mesh, a cut through a solid, or loose points on either."""

import math
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from fracinv.arrays import Floats, Indices, Sparse
from fracinv.plotting.scene import Domain, with_unit, within
from fracinv.plotting.slices import cut

# More sensors than this are the pixels of a camera.
MOST_SENSORS = 200
# Pixels that cover this share of a sheet leave no more than a rim.
_COVERED = 0.9
# A cut passes this share of the way from the peak to its cell's centre, so that it is never empty.
_INSIDE = 1e-3
# A triangle between pixels is a gap if its longest edge is this many times the usual one.
_GAP = 2.5


@dataclass(frozen=True)
class Sheet:
    """Values at the ``(k, 2)`` `points` are ``sampling @ values``. `triangles` join them.

    A place x appears at ``axes @ x``. `limits` is ``(2, 2)``, `ground` holds the domain as
    ``(triangle, 3, 2)`` corners, and `outline` its edges as ``(edge, 2, 2)`` ends. A cut has a
    `slab`: its axis, its level, and how far from it a mark counts as on it. On a sheet
    that `is_partial`, the triangles leave some of the ground unseen.
    """

    points: Floats
    triangles: Indices
    sampling: Sparse
    axes: Floats
    limits: Floats
    letters: str
    ground: Floats
    outline: Floats
    caption: str = ""
    slab: tuple[int, float, float] | None = None
    is_partial: bool = False

    def shown(self, values: Floats) -> Floats:
        """Return the values that decide the colours: those in the window, else all."""
        sampled = np.asarray(self.sampling @ values)
        inside = sampled[within(self.points, self.limits)]
        return inside if np.isfinite(inside).any() else sampled


def selection(chosen: Indices, count: int) -> Sparse:
    return sp.identity(count, format="csr")[chosen]


def plane(domain: Domain) -> Sheet:
    """Return a 2D mesh as it is."""
    points = domain.points
    cells = domain.shown_cells
    sampling = sp.identity(len(points), format="csr")
    outline = points[domain.facets]
    return Sheet(
        points, cells, sampling, np.eye(2), domain.window, domain.letters, points[cells], outline
    )


def peak_of(domain: Domain, values: Floats) -> tuple[Floats, float]:
    """Return where in the window a field is farthest from its median, and the cell's size there."""
    cells = domain.shown_cells
    vertices = np.unique(cells)
    for is_better in np.isfinite(values), domain.holds(domain.points):
        vertices = vertices[is_better[vertices]] if is_better[vertices].any() else vertices
    given = np.nan_to_num(values[vertices])
    distances = np.abs(given - np.median(given))
    # Among equal values, as on a plateau, take the one in their middle.
    highest = vertices[distances >= (1 - 1e-9) * distances.max()]
    places = domain.points[highest]
    peak = highest[np.linalg.norm(places - places.mean(axis=0), axis=1).argmin()]
    corners = domain.points[cells[(cells == peak).any(axis=1).argmax()]]
    place = domain.points[peak] + _INSIDE * (corners.mean(axis=0) - domain.points[peak])
    return place, float(np.ptp(corners, axis=0).max())


def level_of(domain: Domain, axis: int, level: float) -> str:
    """Spell a coordinate to a few thousandths of the window, however far that is from zero."""
    decimals = 2 - math.floor(math.log10(2 * np.ptp(domain.window[axis])))
    number = f"{round(float(level), decimals) + 0.0:.15g}"
    return f"{domain.letters[axis]} = {with_unit(number, domain.unit)}"


def along_axis(domain: Domain, axis: int) -> tuple[Floats, Floats, str]:
    """Return the `axes`, `limits` and `letters` of a view along an axis."""
    others = [other for other in range(3) if other != axis]
    return np.eye(3)[others], domain.window[others], "".join(domain.letters[k] for k in others)


def section(domain: Domain, axis: int, through: Floats, thickness: float) -> Sheet:
    """Return the cut through a solid that is normal to an axis."""
    ends, weights = cut(domain.points, domain.cells, axis, through[axis])
    entries = (weights.ravel(), ends.ravel(), 2 * np.arange(len(ends) + 1))
    sampling = sp.csr_matrix(entries, (len(ends), len(domain.points)))
    axes, limits, letters = along_axis(domain, axis)
    points = sampling @ domain.points @ axes.T
    triangles = np.arange(len(ends)).reshape(-1, 3)
    caption = level_of(domain, axis, through[axis])
    slab = (axis, through[axis], thickness)
    ground = points[triangles]
    outline = np.empty((0, 2, 2))
    return Sheet(points, triangles, sampling, axes, limits, letters, ground, outline, caption, slab)


def with_places(sheet: Sheet, places: Floats, chosen: Indices, *, joined: bool) -> Sheet:
    """Return the sheet with values at some loose places, which may be `joined` by triangles."""
    points = places[chosen] @ sheet.axes.T
    triangles = _triangles_between(points) if joined else np.empty((0, 3), np.int64)
    covered = np.abs(signed_areas(points[triangles])).sum()
    is_partial = bool(0 < covered < _COVERED * np.abs(signed_areas(sheet.ground)).sum())
    sheet = replace(sheet, points=points, triangles=triangles)
    return replace(sheet, sampling=selection(chosen, len(places)), is_partial=is_partial)


def signed_areas(corners: Floats) -> Floats:
    """Return those of ``(triangle, 3, 2)`` corners, positive if they run anticlockwise."""
    return np.asarray(np.linalg.det(corners[:, 1:] - corners[:, :1]) / 2)


def _triangles_between(points: Floats) -> Indices:
    """Join neighbours, but not across a gap. Points on one line are left loose."""
    from scipy.spatial import Delaunay, QhullError

    try:
        triangles = Delaunay(points - points.mean(axis=0)).simplices
    except QhullError:
        return np.empty((0, 3), np.int64)
    corners = points[triangles]
    longest = np.linalg.norm(corners - np.roll(corners, 1, axis=1), axis=2).max(axis=1)
    return np.asarray(triangles[longest <= _GAP * np.median(longest)])
