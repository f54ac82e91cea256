"""Flat views of a domain: a plane mesh, a cut through a solid, its surface, or loose points."""

import math
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from fracinv.arrays import Floats, Indices, Mask, Sparse
from fracinv.plotting.scene import Domain, with_unit, within
from fracinv.plotting.slices import cut

# A cut passes this share of the way from the peak to its cell's centre, so that it is never empty.
_INSIDE = 1e-3
# Points lie in a plane if they are this much closer to it than they are wide.
_FLAT = 1e-3
# A triangle between pixels is a gap if its longest edge is this many times the usual one.
_GAP = 2.5
# Facets meet in a crease if the cosine of their normals' angle is below this, which is 30 degrees.
_CREASE = 0.87
# From here three sides of a box are seen, each at another angle.
_OBLIQUE = np.array([0.48, -0.72, 0.5])


@dataclass(frozen=True)
class Sheet:
    """Values at the ``(k, 2)`` `points` are ``sampling @ values``. `triangles` join them.

    A place x appears at ``axes @ x``. `limits` is ``(2, 2)``, `ground` holds the domain as
    ``(triangle, 3, 2)`` corners, and `outline` its edges as ``(edge, 2, 2)`` ends. A cut has a
    `slab`: its axis, its level, and how far from it a mark counts as on it.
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

    def shown(self, values: Floats) -> Floats:
        """Return the values that decide the colours: those in the window, else all."""
        sampled = np.asarray(self.sampling @ values)
        inside = sampled[within(self.points, self.limits)]
        return inside if np.isfinite(inside).any() else sampled


def _selection(chosen: Indices, count: int) -> Sparse:
    return sp.identity(count, format="csr")[chosen]


def plane(domain: Domain) -> Sheet:
    """Return a 2D mesh as it is."""
    points = domain.points
    cells = domain.shown_cells()
    sampling = sp.identity(len(points), format="csr")
    outline = points[domain.facets]
    return Sheet(
        points, cells, sampling, np.eye(2), domain.window, domain.letters, points[cells], outline
    )


def peak_of(domain: Domain, values: Floats) -> tuple[Floats, float]:
    """Return where in the window a field is farthest from its median, and the cell's size there."""
    cells = domain.shown_cells()
    vertices = np.unique(cells)
    inside = vertices[domain.holds(domain.points[vertices])]
    vertices = inside if len(inside) else vertices
    distances = np.abs(values[vertices] - np.median(values[vertices]))
    # Among equal values, as on a plateau, take the one in their middle.
    highest = vertices[distances >= (1 - 1e-9) * distances.max()]
    places = domain.points[highest]
    peak = highest[np.linalg.norm(places - places.mean(axis=0), axis=1).argmin()]
    corners = domain.points[cells[(cells == peak).any(axis=1).argmax()]]
    place = domain.points[peak] + _INSIDE * (corners.mean(axis=0) - domain.points[peak])
    return place, float(np.ptp(corners, axis=0).max())


def _level(domain: Domain, axis: int, level: float) -> str:
    """Spell a coordinate to a few thousandths of the window, however far that is from zero."""
    decimals = 2 - math.floor(math.log10(2 * np.ptp(domain.window[axis])))
    number = f"{round(float(level), decimals) + 0.0:.15g}"
    return f"{domain.letters[axis]} = {with_unit(number, domain.unit)}"


def _along(domain: Domain, axis: int) -> tuple[Floats, Floats, str]:
    """Return the `axes`, `limits` and `letters` of a view along an axis."""
    others = [other for other in range(3) if other != axis]
    return np.eye(3)[others], domain.window[others], "".join(domain.letters[k] for k in others)


def section(domain: Domain, axis: int, through: Floats, thickness: float) -> Sheet:
    """Return the cut through a solid that is normal to an axis."""
    ends, weights = cut(domain.points, domain.cells, axis, through[axis])
    entries = (weights.ravel(), ends.ravel(), 2 * np.arange(len(ends) + 1))
    sampling = sp.csr_matrix(entries, (len(ends), len(domain.points)))
    axes, limits, letters = _along(domain, axis)
    points = sampling @ domain.points @ axes.T
    triangles = np.arange(len(ends)).reshape(-1, 3)
    caption = _level(domain, axis, through[axis])
    slab = (axis, through[axis], thickness)
    ground = points[triangles]
    outline = np.empty((0, 2, 2))
    return Sheet(points, triangles, sampling, axes, limits, letters, ground, outline, caption, slab)


def _unit_normals(domain: Domain) -> Floats:
    return np.asarray(domain.normals / np.linalg.norm(domain.normals, axis=1, keepdims=True))


def _creases(facets: Indices, normals: Floats) -> Indices:
    """Return the edges at which a part of a surface ends or folds."""
    edges = np.sort(facets[:, [[0, 1], [1, 2], [0, 2]]], axis=2).reshape(-1, 2)
    distinct, which = np.unique(edges, axis=0, return_inverse=True)
    sums = np.zeros((len(distinct), 3))
    np.add.at(sums, which.ravel(), normals.repeat(3, axis=0))
    return np.asarray(distinct[(sums**2).sum(axis=1) < 2 + 2 * _CREASE])


def _side(domain: Domain, eye: Floats, places: Floats) -> tuple[Sheet, Indices]:
    """Return a solid as seen from a direction, and the facets that face it, the farthest first."""
    normals = _unit_normals(domain)
    front = np.flatnonzero(normals @ eye > _FLAT)
    front = front[np.argsort((domain.points @ eye)[domain.facets[front]].mean(axis=1))]
    axis = int(np.abs(eye).argmax())
    if abs(eye[axis]) == 1:
        axes, limits, letters = _along(domain, axis)
        caption = _level(domain, axis, places[:, axis].mean())
    else:
        right = np.cross(np.eye(3)[2 if abs(eye[2]) < _CREASE else 1], eye)
        right /= np.linalg.norm(right)
        axes = np.array([right, np.cross(eye, right)])
        shown = np.vstack([places, domain.points[domain.holds(domain.points)]]) @ axes.T
        limits = np.column_stack([shown.min(axis=0), shown.max(axis=0)])
        letters = ""
        caption = "from (" + ", ".join(f"{round(x, 1) + 0.0:g}" for x in eye) + ")"
    points = domain.points @ axes.T
    facets = domain.facets[front]
    outline = points[_creases(facets, normals[front])]
    sampling = sp.identity(len(points), format="csr")
    sheet = Sheet(points, facets, sampling, axes, limits, letters, points[facets], outline, caption)
    return sheet, front


def _plane_normal(places: Floats) -> Floats | None:
    """Return the normal of the plane that holds the places, if one does."""
    offsets = places - places.mean(axis=0)
    spreads, directions = np.linalg.eigh(offsets.T @ offsets)
    if spreads[0] >= _FLAT**2 * spreads[1] or spreads[1] <= _FLAT**2 * spreads[2]:
        return None
    normal = directions[:, 0]
    return np.asarray(normal.round() if np.abs(normal).max() > 1 - _FLAT**2 else normal)


def _eyes(places: Floats, normals: Floats) -> list[Floats]:
    """Return one direction from which all the normals are seen, or else two opposite ones."""
    mean = normals.mean(axis=0)
    if (normal := _plane_normal(places)) is not None:
        return [normal if normal @ mean >= 0 else -normal]
    eye = np.abs(_OBLIQUE) * np.sign(np.where(np.abs(mean) > _FLAT, mean, _OBLIQUE))
    eye /= np.linalg.norm(eye)
    return [side for side in (eye, -eye) if (normals @ side > _FLAT).any()]


def surfaces(domain: Domain, seen: Mask) -> list[Sheet]:
    """Return views of the outer facets of a solid whose vertices are all seen."""
    is_seen = seen[domain.facets].all(axis=1)
    places = domain.points[np.unique(domain.facets[is_seen])]
    sheets = []
    for eye in _eyes(places, _unit_normals(domain)[is_seen]):
        sheet, front = _side(domain, eye, places)
        vertices, triangles = np.unique(domain.facets[front[is_seen[front]]], return_inverse=True)
        sheet = replace(sheet, points=sheet.points[vertices], triangles=triangles.reshape(-1, 3))
        sheets.append(replace(sheet, sampling=_selection(vertices, len(seen))))
    return sheets


def scattered(domain: Domain, places: Floats, *, joined: bool) -> list[Sheet]:
    """Return views of values at loose places, which are `joined` by triangles if they are pixels."""
    from scipy.spatial import KDTree

    everything = np.arange(len(places))
    if domain.dim == 2:
        return [_with_places(plane(domain), places, everything, joined)]
    centres = domain.points[domain.facets].mean(axis=1)
    normals = _unit_normals(domain)[KDTree(centres).query(places)[1]]
    eyes = _eyes(places, normals)
    # Seen from the side, pixels of different depths would be joined.
    joined = joined and _plane_normal(places) is not None
    in_front = (normals @ eyes[0] > 0) | (len(eyes) == 1)
    parts = (everything[in_front], everything[~in_front])
    return [
        _with_places(_side(domain, eye, places)[0], places, part, joined)
        for eye, part in zip(eyes, parts, strict=False)
    ]


def _with_places(sheet: Sheet, places: Floats, chosen: Indices, joined: bool) -> Sheet:
    points = places[chosen] @ sheet.axes.T
    triangles = _triangles_between(points) if joined else np.empty((0, 3), np.int64)
    sampling = _selection(chosen, len(places))
    return replace(sheet, points=points, triangles=triangles, sampling=sampling)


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
