"""Distances between fields, whatever the mass matrix."""

from collections.abc import Iterator
from itertools import product
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fracinv.arrays import Floats, chunks
from fracinv.discretization.dofs import Dofs
from fracinv.discretization.fields import Field, Function, dof_values, sampled
from fracinv.discretization.gradients import Gradients
from fracinv.errors import FracinvError, listing
from fracinv.mesh.geometry import corners_of

NORMS = ("L2", "H1", "H1semi", "max")

# The maximum is taken on a lattice with this many steps along an edge for each degree of the
# element, in 1D, 2D and 3D. An even number holds the midpoints, where linear elements err most.
_LATTICE_STEPS = (8, 6, 4)
_SAMPLES_AT_ONCE = 200_000


def checked_norm(norm: Any) -> str:
    if not isinstance(norm, str) or norm not in NORMS:
        raise FracinvError(f"norm must be one of {listing(NORMS)}, not {norm!r:.60}.")
    return norm


def error(dofs: Dofs, u: ArrayLike, exact: Field, norm: str, *, relative: bool) -> float:
    """Return ``‖u - exact‖``, divided by ``‖exact‖`` if `relative`."""
    checked_norm(norm)
    values = dof_values(u, len(dofs.points), "u")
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
        peaks = []
        for x, found in _on_lattice(dofs, values):
            truth = sampled(exact, x, "the field")
            peaks.append([np.abs(found - truth).max(), np.abs(truth).max()])
        distance, size = np.max(peaks, axis=0)
        return float(distance), float(size)
    squares = np.zeros(2)
    for patch in dofs.patches(exact, "the field", power=2):
        pairs = []
        if norm != "H1semi":
            pairs.append((patch.field(values.take(dofs.of_cells[patch.cells])), patch.values))
        if norm != "L2":
            gradients = Gradients(dofs, patch.cells, patch.coordinates)
            pairs += zip(gradients.of_field(values), gradients.of_function(exact), strict=True)
        for found, truth in pairs:
            squares += [np.vdot(patch.weights, each**2) for each in (found - truth, truth)]
    # Some weights are negative, so a distance of zero may come out just below it.
    distance, size = np.sqrt(squares.clip(0))
    return float(distance), float(size)


def _of_field(dofs: Dofs, values: Floats, norm: str) -> float:
    """Return the norm of the field with these values."""
    if norm == "max":
        return max(float(np.abs(found).max()) for _, found in _on_lattice(dofs, values))
    total = 0.0
    for part in chunks(len(dofs.cells)):
        squares = (values[dofs.of_cells[part]] @ dofs.exact_shapes) ** 2 * (norm != "H1semi")
        if norm != "L2":
            gradients = Gradients(dofs, part, dofs.exact_rule[0]).of_field(values)
            squares += (gradients**2).sum(axis=0).T
        total += float(np.vdot(dofs.exact_weights(part), squares))
    return float(np.sqrt(max(total, 0)))


def _on_lattice(dofs: Dofs, values: Floats) -> Iterator[tuple[Floats, Floats]]:
    """Yield ``(axis, q, cell)`` points in and on the cells, and the field's values there."""
    dim = dofs.mesh.dim
    steps = _LATTICE_STEPS[dim - 1] * dofs.degree
    counts = np.array(list(product(range(steps + 1), repeat=dim)))
    counts = counts[counts.sum(axis=1) <= steps].T
    coordinates = np.vstack([steps - counts.sum(axis=0), counts]) / steps
    shapes = dofs.shapes(coordinates)
    for part in chunks(len(dofs.cells), _SAMPLES_AT_ONCE // counts.shape[1]):
        corners = corners_of(dofs.mesh.points, dofs.cells[part])
        x = np.einsum("cap,cq->aqp", corners, coordinates)
        # Rounding must not push a point out of the domain, where a function may be undefined.
        x = x.clip(corners.min(axis=0)[:, None], corners.max(axis=0)[:, None])
        yield x, (values[dofs.of_cells[part]] @ shapes).T
