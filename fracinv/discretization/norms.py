"""Distances between fields, whatever the mass matrix."""

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fracinv.arrays import Floats, Indices, chunks
from fracinv.discretization.dofs import Dofs
from fracinv.discretization.fields import Field, Function, dof_values, sampled
from fracinv.discretization.gradients import field_gradients, function_gradients
from fracinv.discretization.pieces import Pieces
from fracinv.discretization.regional import without_regions
from fracinv.discretization.rules import simplex_rule
from fracinv.errors import FracinvError, listing
from fracinv.mesh.geometry import corners_of, spanned

NORMS = ("L2", "H1", "H1semi", "max")

# The maximum is taken on a lattice with this many steps along an edge for each degree of the
# element, in 1D, 2D and 3D. An even number holds the midpoints, where linear elements err most.
_LATTICE_STEPS = (8, 6, 4)
_SAMPLES_AT_ONCE = 200_000
# A kink or a thin layer peaks between its points, so it is halved so often in so many cells.
_ZOOMS = 10
_ZOOMED_CELLS = 4
# A gradient may be singular where the values are not. So many of the pieces with the largest errors
# are halved, so many times at most, as long as that changes the sum by this share.
_SUSPECTS = 48
_HALVINGS = 16
_SETTLED = 1e-5
# A kink near a corner hides from the first rules, so the first halvings are always made.
_FIRST_HALVINGS = 3


def checked_norm(norm: Any) -> str:
    if not isinstance(norm, str) or norm not in NORMS:
        raise FracinvError(f"norm must be one of {listing(NORMS)}, not {norm!r:.60}.")
    return norm


def error(dofs: Dofs, u: ArrayLike, exact: Field, norm: str, *, relative: bool) -> float:
    """Return ``‖u - exact‖``, divided by ``‖exact‖`` if `relative`."""
    checked_norm(norm)
    values = dof_values(u, len(dofs.points), "u")
    exact = without_regions(exact, dofs)
    if callable(exact):
        distance, size = _from_function(dofs, values, exact, norm)
    else:
        truth = dof_values(exact, len(dofs.points), "The field")
        distance = _of_field(dofs, values - truth, norm)
        size = _of_field(dofs, truth, norm) if relative else 0
    if relative and size == 0:
        raise FracinvError("A relative error needs a field that is not zero; drop relative=True.")
    return distance / size if relative else distance


def _from_function(dofs: Dofs, values: Floats, exact: Function, norm: str) -> tuple[float, float]:
    """Return the norms of ``u - exact`` and of ``exact``."""
    if norm == "max":
        return _peak(dofs, values, exact), _peak(dofs, 0 * values, exact)
    squares = np.zeros(2)
    of_gradients = np.zeros((len(dofs.cells), 2))
    for patch in dofs.patches(exact, "the field", power=2):
        if norm != "H1semi":
            found = patch.field(values.take(dofs.of_cells[patch.cells]))
            squares += [
                np.vdot(patch.weights, each**2) for each in (found - patch.values, patch.values)
            ]
        if norm != "L2":
            parts = _gradient_squares(dofs, values, exact, patch.x, patch.cells, patch.weights)
            patch.add(of_gradients, parts)
    if norm != "L2":
        squares += _with_singularities(dofs, values, exact, of_gradients)
    # Some weights are negative, so a distance of zero may come out just below it.
    distance, size = np.sqrt(squares.clip(0))
    return float(distance), float(size)


def _gradient_squares(
    dofs: Dofs, values: Floats, exact: Function, x: Floats, cells: Indices | slice, weights: Floats
) -> Floats:
    """Return ``∫ ‖∇(u - exact)‖²`` and ``∫ ‖∇exact‖²`` as ``(piece, 2)``."""
    truth = function_gradients(dofs, exact, x, cells)
    gradients = np.array([field_gradients(dofs, values, x, cells) - truth, truth])
    return np.asarray(np.einsum("kaqp,kaqp,qp->pk", gradients, gradients, weights))


def _with_singularities(dofs: Dofs, values: Floats, exact: Function, by_cell: Floats) -> Floats:
    """Sum the ``(cell, 2)`` `_gradient_squares`, with what the worst cells hide from their rule.

    At a singular point, the gains of halving form a geometric series, whose tail is added.
    """
    shape = dofs.mesh.shape
    coordinates, weights = simplex_rule(shape.dim, 2 * dofs.degree + 2)

    def integrals(pieces: Pieces) -> Floats:
        x = pieces.at(coordinates)
        sizes = spanned(dofs.maps.jacobians(x, pieces.owners)) * pieces.volumes
        sizes = sizes * weights[:, None] * dofs.symmetry_weight(x, pieces.owners).T
        return _gradient_squares(dofs, values, exact, x, pieces.owners, sizes)

    total = by_cell.sum(axis=0)
    cells = np.unique(np.argsort(-by_cell, axis=0)[:_SUSPECTS])
    corners = np.tile(shape.corners[shape.simplices].T, len(cells))
    volumes = np.full(corners.shape[2], 1 / math.factorial(shape.dim))
    pieces = Pieces(cells.repeat(len(shape.simplices)), corners, corners, volumes)
    own = integrals(pieces)
    total += own.sum(axis=0) - by_cell[cells].sum(axis=0)
    gain = earlier = np.zeros(2)
    for number in range(_HALVINGS):
        pieces = pieces.halved()
        of_children = integrals(pieces)
        gains = of_children.reshape(-1, *own.shape).sum(axis=0) - own
        unsettled = (np.abs(gains) > _SETTLED * total).any(axis=1) | (number < _FIRST_HALVINGS)
        earlier = gain
        gain = gains.sum(axis=0)
        total = total + gain
        chosen = np.flatnonzero(np.tile(unsettled, 2**shape.dim))
        if not len(chosen):
            return np.asarray(total)
        chosen = chosen[np.argsort(-of_children[chosen, 0])[: _SUSPECTS << shape.dim]]
        pieces = pieces[chosen]
        own = of_children[chosen]
    falls = (gain > 0) & (gain < earlier)
    return np.asarray(total + np.divide(gain**2, earlier - gain, out=np.zeros(2), where=falls))


def _of_field(dofs: Dofs, values: Floats, norm: str) -> float:
    """Return the norm of the field with these values."""
    if norm == "max":
        return _peak(dofs, values, None)
    total = 0.0
    for part in chunks(len(dofs.cells)):
        squares = (values[dofs.of_cells[part]] @ dofs.exact_shapes) ** 2 * (norm != "H1semi")
        if norm != "L2":
            gradients = field_gradients(dofs, values, dofs.exact_rule[0], part)
            squares += (gradients**2).sum(axis=0).T
        total += float(np.vdot(dofs.exact_weights(part), squares))
    return float(np.sqrt(max(total, 0)))


def _peak(dofs: Dofs, values: Floats, exact: Function | None) -> float:
    """Return ``max |u - exact|`` from a lattice, which then shrinks around the highest points."""
    mesh = dofs.mesh
    lattice = mesh.shape.lattice(_LATTICE_STEPS[mesh.dim - 1] * dofs.degree)

    def gaps(points: Floats, cells: Indices | slice) -> Floats:
        found = (values[dofs.of_cells[cells]] @ dofs.shapes(points)).T
        if exact is None:
            return np.asarray(np.abs(found))
        x = dofs.maps.places(points, cells)
        if dofs.maps.order == 1:
            # Rounding must not push a point out of the domain, where a function may be undefined.
            corners = corners_of(mesh.points, dofs.cells[cells])
            x = x.clip(corners.min(axis=0)[:, None], corners.max(axis=0)[:, None])
        return np.asarray(np.abs(found - sampled(exact, x, "the field")))

    parts = chunks(len(dofs.cells), _SAMPLES_AT_ONCE // lattice.shape[1])
    peaks = np.concatenate([gaps(lattice, part).max(axis=0) for part in parts])
    for cell in np.argsort(-peaks)[: _ZOOMED_CELLS if exact else 0]:
        points = lattice
        for zoom in range(1, _ZOOMS + 1):
            heights = gaps(points, cell[None])[:, 0]
            peaks[cell] = max(peaks[cell], heights.max())
            highest = points[:, [heights.argmax()]]
            points = highest + (lattice - highest) / 2**zoom
    return float(peaks.max())
