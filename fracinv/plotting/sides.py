"""A solid seen from outside, with values on its surface or at loose points."""

from dataclasses import replace

import numpy as np

from fracinv.arrays import Floats, Indices, Mask
from fracinv.plotting.occlusion import hidden
from fracinv.plotting.scene import Domain
from fracinv.plotting.sheets import (
    MOST_SENSORS,
    Sheet,
    along_axis,
    level_of,
    selection,
    with_places,
)

# Points lie in a plane if they are this much closer to it than they are wide. A facet that turns
# this little towards the viewer is seen edge on.
_FLAT = 1e-3
# An oblique view leaves this share of its size free on each side.
_MARGIN = 0.02
# Facets meet in a crease if the cosine of their normals' angle is below this, which is 30 degrees.
_CREASE = 0.87
# From here three sides of a box are seen, each at another angle.
_OBLIQUE = np.array([0.48, -0.72, 0.5])


def _unit_normals(domain: Domain) -> Floats:
    return np.asarray(domain.normals / np.linalg.norm(domain.normals, axis=1, keepdims=True))


def _creases(facets: Indices, normals: Floats) -> Indices:
    """Return the edges at which a part of a surface ends or folds."""
    edges = np.sort(facets[:, [[0, 1], [1, 2], [0, 2]]], axis=2).reshape(-1, 2)
    distinct, which = np.unique(edges, axis=0, return_inverse=True)
    sums = np.zeros((len(distinct), 3))
    np.add.at(sums, which.ravel(), normals.repeat(3, axis=0))
    return np.asarray(distinct[(sums**2).sum(axis=1) < 2 + 2 * _CREASE])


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


class _Side:
    """The solid as seen from the direction `eye`.

    A view of `places` that lie in one plane shows them through whatever stands in front.
    """

    def __init__(self, domain: Domain, eye: Floats, places: Floats) -> None:
        self._domain = domain
        self.eye = eye
        self._is_open = _plane_normal(places) is not None
        self._axes, limits, letters, caption = self._framing(places)
        normals = _unit_normals(domain)
        in_window = np.isin(domain.facets, domain.shown_cells).all(axis=1)
        front = np.flatnonzero(in_window & (normals @ eye > _FLAT))
        front = front[np.argsort((domain.points @ eye)[domain.facets[front]].mean(axis=1))]
        self._front = domain.facets[front]
        self.facets = self._front[~self.hides(domain.points)[self._front].all(axis=1)]
        creases = domain.points[_creases(self._front, normals[front])]
        outline = creases[~self.hides(creases.mean(axis=1))] @ self._axes.T
        points = domain.points @ self._axes.T
        sampling = selection(np.arange(len(points)), len(points))
        ground = points[self.facets]
        self.sheet = Sheet(
            points, self.facets, sampling, self._axes, limits, letters, ground, outline, caption
        )

    def _framing(self, places: Floats) -> tuple[Floats, Floats, str, str]:
        """Return the `axes`, `limits`, `letters` and `caption` of the sheet."""
        domain = self._domain
        eye = self.eye
        axis = int(np.abs(eye).argmax())
        if abs(eye[axis]) == 1:
            return *along_axis(domain, axis), level_of(domain, axis, places[:, axis].mean())
        upright = np.eye(3)[2 if abs(eye[2]) < _CREASE else 1]
        right = np.cross(upright, eye)
        right /= np.linalg.norm(right)
        axes = np.array([right, np.cross(eye, right)])
        shown = domain.points[np.unique(domain.shown_cells)] @ axes.T
        limits = np.column_stack([shown.min(axis=0), shown.max(axis=0)])
        limits += np.outer(np.ptp(shown, axis=0), [-_MARGIN, _MARGIN])
        direction = ", ".join(f"{round(x, 1) + 0.0:g}" for x in eye)
        return axes, limits, "", f"seen from ({direction})"

    def hides(self, places: Floats) -> Mask:
        if self._is_open:
            return np.zeros(len(places), bool)
        frame = np.vstack([self._axes, self.eye]).T
        return hidden(self._domain.points[self._front] @ frame, places @ frame)


def surfaces(domain: Domain, seen: Mask) -> list[Sheet]:
    """Return views of the outer facets whose vertices are all seen, unless the solid hides them."""
    is_seen = np.asarray(seen[domain.facets].all(axis=1))
    places = domain.points[np.unique(domain.facets[is_seen])]
    sheets = []
    for eye in _eyes(places, _unit_normals(domain)[is_seen]):
        side = _Side(domain, eye, places)
        shown = side.facets[seen[side.facets].all(axis=1)]
        vertices, triangles = np.unique(shown, return_inverse=True)
        sheet = replace(
            side.sheet,
            points=side.sheet.points[vertices],
            triangles=triangles.reshape(-1, 3),
            sampling=selection(vertices, len(seen)),
            is_partial=len(shown) < len(side.facets),
        )
        sheets += [sheet] if len(shown) else []
    return sheets


def scattered(domain: Domain, places: Floats) -> list[Sheet]:
    """Return views of values at loose places. Pixels in a plane are joined by triangles."""
    from scipy.spatial import KDTree

    centres = domain.points[domain.facets].mean(axis=1)
    normals = _unit_normals(domain)[KDTree(centres).query(places)[1]]
    sides = [_Side(domain, eye, places) for eye in _eyes(places, normals)]
    are_pixels = len(places) > MOST_SENSORS
    is_flat = _plane_normal(places) is not None
    shown = [np.flatnonzero(~side.hides(places)) for side in sides]
    # Sensors that are few, or buried, are drawn all at once, as if the solid were of glass.
    if is_flat or not are_pixels or 2 * len(np.unique(np.concatenate(shown))) < len(places):
        everything = np.arange(len(places))
        return [with_places(sides[0].sheet, places, everything, joined=are_pixels and is_flat)]
    views = []
    for side, part in zip(sides, shown, strict=True):
        part = part[normals[part] @ side.eye > 0]
        views += [with_places(side.sheet, places, part, joined=False)] if len(part) else []
    return views
