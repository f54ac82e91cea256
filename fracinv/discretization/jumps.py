"""Cuts simplices along a function's jump.

Halving alone gains one binary digit for 2^(dim - 1) times the work. Here the jump is located on
the edges that it crosses, and the simplex is cut there into parts on which the function is smooth.
That is exact for a flat jump. A curved one is taken to bulge from the cut as a parabola.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cache
from itertools import product

import numpy as np

from fracinv.arrays import Floats, Indices, Mask
from fracinv.discretization.pieces import Pieces, QuadratureTerms, shares

Evaluate = Callable[[Floats], Floats]

# This locates a jump to 2e-10 of an edge, well within the inset of the corners' samples.
_BISECTIONS = 32
# A jump keeps at least this share of the difference between an edge's ends however short the
# bracket becomes, whereas a continuous function halves it in each step.
_PERSISTENT = 0.4
# After so many steps, even a steep continuous function has shown itself.
_SCREENING = 6
# An arc of radius R bulges by h / 8R of its chord h, and differs from a parabola by h / R of that.
_ARC = 8
# A thin part with a sample in a bulge looks rough, by up to this many times the bulge. Once the
# sample is put right, about the second share of that remains as an error.
_STRAY = 4
_LEFT_OF_STRAYS = 0.05


@dataclass(frozen=True)
class Cut:
    """The `parts` of the pieces `chosen`, ordered as by `Pieces.halved`.

    `bulges` moves the volume between the cut and the true jump to its right side, and has one
    column per chosen piece. `errors` estimates what is left, as a mean over each piece,
    and `moved` is the size of the correction itself.
    `own` and `other` hold, for each part, the values on its side of the jump and on the far side.
    """

    chosen: Indices
    parts: Pieces
    bulges: QuadratureTerms
    errors: Floats
    moved: Floats
    own: Floats
    other: Floats

    def total_errors(self, of_parts: Floats) -> Floats:
        """Add the parts' mean misfit on each piece, less most of what the bulges account for."""
        explained = np.minimum(of_parts, _STRAY * self.moved)
        return np.asarray(self.errors + of_parts - (1 - _LEFT_OF_STRAYS) * explained)

    def one_sided(self, values: Floats, rough: Mask) -> Floats:
        """Take the jump out of the rough parts' samples that lie in a bulge, which counts them."""
        astray = rough & (np.abs(values - self.other) < np.abs(values - self.own))
        return np.where(astray, values + self.own - self.other, values)


@dataclass(frozen=True)
class _Brackets:
    """Where on its segment each jump lies, from 0 to 1, and the values just beside it."""

    position: Floats
    before: Floats
    after: Floats
    found: Mask


def may_jump(evaluate: Evaluate, places: Floats, corner_values: Floats) -> Mask:
    """Tell whether a piece may have a jump between its lowest and its highest corner."""
    ends = np.array([corner_values.argmin(axis=0), corner_values.argmax(axis=0)])
    values = np.take_along_axis(corner_values, ends, axis=0)
    x = np.take_along_axis(places, ends[None], axis=1)
    return np.asarray(
        _bisected(evaluate, x[:, :1], x[:, 1:], values[:1], values[1:], _SCREENING).found[0]
    )


def cuts(evaluate: Evaluate, pieces: Pieces, corner_values: Floats) -> Iterator[Cut]:
    """Cut those pieces in which a jump parts the ``(corner, piece)`` values into two groups."""
    order = np.argsort(corner_values, axis=0)
    values = np.take_along_axis(corner_values, order, axis=0)
    gaps = np.diff(values, axis=0)
    low_corners = np.where(gaps.max(axis=0) > 0, gaps.argmax(axis=0) + 1, 0)
    # The two sides play the same part, so the one with fewer corners is called the low one.
    mirrored = 2 * low_corners > pieces.dim + 1
    order[:, mirrored] = order[::-1, mirrored]
    values[:, mirrored] = values[::-1, mirrored]
    low_corners[mirrored] = pieces.dim + 1 - low_corners[mirrored]
    ordered = Pieces(
        pieces.owners,
        np.take_along_axis(pieces.coordinates, order[None], axis=1),
        np.take_along_axis(pieces.places, order[None], axis=1),
        pieces.volumes,
    )
    for low in np.unique(low_corners[low_corners > 0]).tolist():
        chosen = np.flatnonzero(low_corners == low)
        edges, parts, faces = _pattern(pieces.dim, low)
        start, end = edges.T
        places = ordered.places[..., chosen]
        ends = values[:, chosen]
        brackets = _bisected(evaluate, places[:, start], places[:, end], ends[start], ends[end])
        found = brackets.found.all(axis=0)
        if not found.any():
            continue
        chosen = chosen[found]
        whole = ordered[chosen]
        vertices = _vertices(edges, brackets.position[:, found], pieces.dim)
        bulges, errors, moved = _bulges(evaluate, whole, vertices[faces], ends[:, found], low)
        before = brackets.before[:, found].mean(axis=0)
        after = brackets.after[:, found].mean(axis=0)
        is_low = (parts < low).any(axis=1)[:, None]
        own = np.where(is_low, before, after).ravel()
        other = np.where(is_low, after, before).ravel()
        yield Cut(chosen, whole.divided(vertices[parts]), bulges, errors, moved, own, other)


@cache
def _pattern(dim: int, low: int) -> tuple[Indices, Indices, Indices]:
    """Return the crossed edges, the parts and the faces of the cut behind the first `low` corners.

    Vertices are numbered as the corners, followed by one crossing per edge.
    """
    edges = list(product(range(low), range(low, dim + 1)))
    parts = [list(range(dim + 1))]
    for crossing, edge in enumerate(edges, dim + 1):
        crossed = [part for part in parts if set(edge) <= set(part)]
        parts = [part for part in parts if part not in crossed]
        for part, end in product(crossed, edge):
            parts.append([crossing if vertex == end else vertex for vertex in part])
    crossings = {tuple(sorted(vertex for vertex in part if vertex > dim)) for part in parts}
    faces = sorted(face for face in crossings if len(face) == dim)
    return np.array(edges), np.array(parts), np.array(faces)


def _vertices(edges: Indices, positions: Floats, dim: int) -> Floats:
    """Return the barycentric ``(vertex, corner, piece)`` coordinates of corners and crossings."""
    corners = np.broadcast_to(np.eye(dim + 1)[:, :, None], (dim + 1, dim + 1, positions.shape[1]))
    along = positions[:, None]
    crossings = (1 - along) * corners[edges[:, 0]] + along * corners[edges[:, 1]]
    return np.concatenate([corners, crossings])


def _bisected(
    evaluate: Evaluate,
    start: Floats,
    end: Floats,
    before: Floats,
    after: Floats,
    steps: int = _BISECTIONS,
) -> _Brackets:
    """Follow the half with the larger difference, on segments with ``(axis, ...)`` ends."""
    least = _PERSISTENT * np.abs(after - before)
    direction = end - start
    position = np.full(before.shape, 0.5)
    for step in range(steps):
        middle = evaluate(start + position * direction)
        beyond = np.abs(after - middle) > np.abs(middle - before)
        before = np.where(beyond, middle, before)
        after = np.where(beyond, after, middle)
        position += (beyond - 0.5) * 0.5 ** (step + 1)
        found = np.abs(after - before) > least
        if not found.any():
            break
    return _Brackets(position, before, after, found & np.isfinite(after - before))


def _bulges(
    evaluate: Evaluate, pieces: Pieces, faces: Floats, corner_values: Floats, low: int
) -> tuple[QuadratureTerms, Floats, Floats]:
    """Return the correction for the jump's curvature, the error that it leaves, and its size.

    `faces` is ``(face, vertex, corner, piece)``. The centre of each lies on one segment from the
    low side of the piece to the high side, on which the true jump is located. The paraboloid
    through that apex holds ``dim² / (dim + 1)`` times the volume of the cone to it. This volume
    enters as a point with the value before the jump, less a point with the value after it.
    """
    dim = pieces.dim
    if dim == 1:
        nothing = np.zeros((0, len(pieces)))
        bulges = QuadratureTerms(pieces.owners, np.zeros((2, *nothing.shape)), nothing, nothing)
        return bulges, np.zeros(len(pieces)), np.zeros(len(pieces))
    centres = faces.mean(axis=1)
    is_low = (np.arange(dim + 1) < low)[:, None]
    flat_position = centres[:, low:].sum(axis=1)
    start = centres * is_low / centres[:, :low].sum(axis=1, keepdims=True)
    end = centres * ~is_low / flat_position[:, None]

    def mapped(points: Floats, corners: Floats) -> Floats:
        return np.asarray(np.einsum("fcp,...cp->...fp", points, corners))

    brackets = _bisected(
        evaluate,
        mapped(start, pieces.places),
        mapped(end, pieces.places),
        mapped(start, corner_values),
        mapped(end, corner_values),
    )
    apexes = start + brackets.position[:, None] * (end - start)
    height = brackets.position - flat_position
    cones = shares(np.concatenate([faces, apexes[:, None]], axis=1))
    bulge = np.sign(height) * cones * dim**2 / (dim + 1) * brackets.found
    beside = np.where(brackets.found, [brackets.before, brackets.after], corner_values[0])
    coordinates = mapped((centres + apexes) / 2, pieces.coordinates)
    bulges = QuadratureTerms(
        pieces.owners,
        np.concatenate([coordinates, coordinates], axis=1),
        np.concatenate([bulge, -bulge]) * pieces.volumes,
        np.concatenate(beside),
    )
    doubtful = np.where(brackets.found, np.abs(bulge) * np.minimum(1, _ARC * np.abs(height)), 1)
    jump = np.abs(corner_values[-1] - corner_values[0])
    return bulges, doubtful.sum(axis=0) * jump, np.abs(bulge).sum(axis=0) * jump
