"""Coefficients that jump inside cells, where a few samples would misplace the jump.

Such a cell is taken as a laminate. It stores and absorbs with the coefficient's mean. It conducts
with that mean along the jump, and with the harmonic mean across it.
"""

from collections.abc import Callable
from itertools import combinations
from typing import Any

import numpy as np

from fracinv.arrays import Floats, Indices, chunks
from fracinv.discretization.dofs import Dofs
from fracinv.discretization.fields import Function
from fracinv.discretization.jumps import may_jump
from fracinv.discretization.quadrature import Quadrature
from fracinv.discretization.rules import INSET, stencil_for
from fracinv.mesh.geometry import corners_of, spanned

# Jumps are sought on a lattice with so many steps along an edge, in 1D, 2D and 3D.
_LATTICE_STEPS = (16, 4, 2)
# A smaller jump than this share of the values is left to the samples.
_LEAST_JUMP = 0.05
# In an obtuse cell, the bent functions may not be told by their corners. They must span this share.
_LEAST_SPAN = 0.05
# At a curved jump, bent functions leak into an insulator unless its contrast is below this.
_MILD_CONTRAST = 200
# A jump that passes within this share of a cell from a vertex passes through it, and one whose
# normal turns by less between cells is flat.
_NEAR = 1e-3


class CutCells:
    """The `cells` in which a scalar function jumps, and its means over their simplices."""

    def __init__(self, dofs: Dofs, function: Function) -> None:
        self._dofs = dofs
        self._function: Callable[[Floats], Any] = function
        cut = [self._cut_among(part) for part in chunks(len(dofs.cells))]
        self.cells = self._unfitted(np.concatenate(cut))
        shape = dofs.mesh.shape
        vertices = dofs.cells[self.cells][:, shape.simplices].reshape(-1, shape.dim + 1)
        corners = corners_of(dofs.mesh.points, vertices)
        self._corners = corners + INSET * (corners.mean(axis=0) - corners)
        self._volumes = spanned(corners[1:] - corners[0])

    def _samples(self, x: Floats, cells: Indices | slice) -> tuple[Floats, Floats]:
        """Return the places a little inside of reference points, and the values there."""
        places = self._dofs.maps.places(x + _NEAR * (self._dofs.mesh.shape.centre - x), cells)
        return places, np.asarray(self._function(places))

    @property
    def _lattice(self) -> Floats:
        shape = self._dofs.mesh.shape
        return shape.lattice(_LATTICE_STEPS[shape.dim - 1])

    def _cut_among(self, part: slice) -> Indices:
        places, values = self._samples(self._lattice, part)
        cut = np.flatnonzero(np.ptp(values, axis=0) > _LEAST_JUMP * np.abs(values).max(axis=0))
        if len(cut):
            cut = cut[may_jump(self._function, places[..., cut], values[:, cut])]
        return cut + part.start

    def _unfitted(self, cut: Indices) -> Indices:
        """Leave out the cells with an edge on the jump, from which a curve strays but little."""
        if not len(cut):
            return cut
        cells = self._dofs.cells
        near = np.flatnonzero(np.isin(cells, cells[cut]).any(axis=1))
        values = self._samples(self._dofs.mesh.shape.corners.T, near)[1].T
        on_jump = _disagreement(cells[near], values) > _LEAST_JUMP * np.abs(values)
        return np.intersect1d(cut, near[on_jump.sum(axis=1) < 2])

    def _means(self, function: Function, corners: Floats) -> Floats:
        """Return a function's means over ``(corner, axis, simplex)`` simplices of any dimension."""
        width, dim, count = corners.shape
        points = corners.transpose(2, 0, 1).reshape(-1, dim)
        simplices = np.arange(len(points)).reshape(count, width)
        quadrature = Quadrature(points, simplices, np.ones(count), stencil_for(width - 1, 1, 4))
        means = np.zeros(count)
        for terms in quadrature.samples(function, "a coefficient"):
            np.add.at(means, np.arange(count)[terms.owners], (terms.weights * terms.values).sum(0))
        return means

    def _by_cell(self, values: Floats) -> Floats:
        return values.reshape(len(self.cells), -1, *values.shape[1:]).sum(axis=1)

    def mean(self, power: int = 1) -> Floats:
        """Return the arithmetic mean in each cell, or with the power -1 the harmonic one."""
        means = self._means(lambda x: np.power(self._function(x), power), self._corners)
        return (self._by_cell(means * self._volumes) / self._by_cell(self._volumes)) ** power

    def conductivities(self) -> Floats:
        """Return the ``(cell, axis, axis)`` tensors.

        For a laminate with the normal n, the resistances ``r = ∫ dx / k`` along the edges of a
        triangle give ``n · Σ r = 0``, which tells n. A linear element is also bent at the jump, as
        an immersed one is: it is linear in the coordinate whose slope along n is ``harmonic / k``.
        """
        corners = self._corners
        dim = corners.shape[1]
        harmonic = self.mean(-1)[:, None, None]
        resistances = {
            (i, j): (corners[j] - corners[i]).T
            * self._means(lambda x: 1 / np.asarray(self._function(x)), corners[[i, j]])[:, None]
            for i, j in combinations(range(dim + 1), 2)
        }
        spread = np.zeros((corners.shape[2], dim, dim))
        for i, j, k in combinations(range(dim + 1), 3):
            around = resistances[i, j] + resistances[j, k] - resistances[i, k]
            spread += around[:, :, None] * around[:, None]
        normals = np.linalg.eigh(self._by_cell(spread))[1][:, :, :1]
        across = normals * normals.swapaxes(1, 2)
        along = np.eye(dim) - across
        tensors = harmonic * across + self.mean()[:, None, None] * along
        if not (self._dofs.are_vertices and self._dofs.maps.is_affine):
            return np.asarray(tensors)
        edges = (corners[1:] - corners[0]).transpose(2, 0, 1)
        from_first = np.stack([resistances[0, j + 1] for j in range(dim)], axis=1)
        bent = edges @ along + harmonic * from_first @ across
        values = self._samples(self._lattice, self.cells)[1]
        is_mild = values.max(axis=0) < _MILD_CONTRAST * values.min(axis=0)
        turns = _disagreement(self._dofs.cells[self.cells], across.reshape(-1, 1, dim**2))
        is_bent = is_mild | (turns.max(axis=(1, 2)) < _NEAR)
        is_bent &= np.linalg.det(bent) / np.linalg.det(edges) > _LEAST_SPAN
        slopes = np.linalg.solve(np.where(is_bent[:, None, None], bent, edges), edges)
        return np.asarray(slopes.swapaxes(1, 2) @ tensors @ slopes)


def _disagreement(cells: Indices, values: Floats) -> Floats:
    """Return the range, at each corner's vertex, of ``(cell, corner or 1, ...)`` values."""
    shape = (cells.max() + 1, *values.shape[2:])
    highest = np.full(shape, -np.inf)
    lowest = np.full(shape, np.inf)
    np.maximum.at(highest, cells, values)
    np.minimum.at(lowest, cells, values)
    return np.asarray(highest[cells] - lowest[cells])


def resolved(dofs: Dofs, coefficient: Any, x: Floats, *, conducts: bool = False) -> Floats:
    """As `Dofs.coefficient_at`, with means in cut cells, which are tensors if it `conducts`."""
    values = dofs.coefficient_at(coefficient, x)
    if not callable(coefficient) or values.ndim > 2:
        return values
    cut = CutCells(dofs, coefficient)
    if not len(cut.cells):
        return values
    values = values[..., None, None] * np.eye(len(x)) if conducts else values.copy()
    values[cut.cells] = (cut.conductivities() if conducts else cut.mean())[:, None]
    return values
