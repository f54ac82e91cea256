"""The maps from the reference cell onto the cells of a mesh."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fracinv.arrays import Floats, Indices, Mask, chunks
from fracinv.mesh.geometry import corners_of, determinant, inverse
from fracinv.mesh.shapes import Shape, shape_of

_ALL = slice(None)
_NEWTON_STEPS = 20
_CONVERGED = 1e-9
# Folds are sought on a lattice of so many steps, shrunk by this factor. A corner may be flat.
_LATTICE_STEPS = 4
_SHRUNK = 0.98


@dataclass(frozen=True, eq=False)
class CellMaps:
    """``x = Σ φₖ(X) nodeₖ``, with the Lagrange functions φ of the reference cell.

    The nodes are the corners, and in curved cells the ``(cell, middle, axis)`` `middles` too.
    Reference points X are ``(axis, q)``, or ``(axis, q, cell)`` if they differ between the cells.
    """

    points: Floats
    cells: Indices
    middles: Floats | None = None

    @cached_property
    def shape(self) -> Shape:
        return shape_of(self.points.shape[1], self.cells.shape[1])

    @property
    def order(self) -> int:
        return 1 if self.middles is None else 2

    @property
    def is_affine(self) -> bool:
        return self.shape.is_simplex and self.middles is None

    @property
    def determinant_degree(self) -> int:
        """The degree of the Jacobian's determinant: in all, or in a box along each axis."""
        dim = self.shape.dim
        return dim * self.order - (dim if self.shape.is_simplex else 1)

    def _nodes(self, cells: Indices | slice) -> Floats:
        corners = corners_of(self.points, self.cells[cells])
        if self.middles is None:
            return corners
        return np.concatenate([corners, self.middles[cells].transpose(1, 2, 0)])

    def _offsets(self, x: Floats, nodes: Floats, along: int | None = None) -> Floats:
        """Interpolate the steps from the first corner, which keeps digits far from the origin."""
        shapes = self.shape.lagrange(x, self.order, along)[1:]
        steps = nodes[1:] - nodes[0]
        if x.ndim == 2:
            return np.asarray(shapes.T @ steps.swapaxes(0, 1))
        return np.asarray(np.einsum("nqc,nac->aqc", shapes, steps))

    def places(self, x: Floats, cells: Indices | slice = _ALL) -> Floats:
        """Return the ``(axis, q, cell)`` images of reference points."""
        nodes = self._nodes(cells)
        return np.asarray(nodes[0][:, None] + self._offsets(x, nodes))

    def jacobians(self, x: Floats, cells: Indices | slice = _ALL) -> Floats:
        """Return ``∂x/∂X`` as ``(reference axis, axis, q or 1, cell)``."""
        nodes = self._nodes(cells)
        if self.is_affine:
            return np.asarray((nodes[1:] - nodes[0])[:, :, None])
        return np.array([self._offsets(x, nodes, along) for along in range(self.shape.dim)])

    def reference_points(self, targets: Floats, cells: Indices) -> Floats:
        """Return the ``(axis, target)`` points that are mapped to ``(target, axis)`` places.

        Newton's method finds them. Beyond a cell, its map is continued along the tangent.
        """
        steps = (targets - self.points[self.cells[cells, 0]]).T[:, None]
        x = np.zeros(steps.shape) + (0 if self.is_affine else self.shape.centre[..., None])
        moving = np.arange(len(cells))
        for _ in range(_NEWTON_STEPS):
            last = x[..., moving]
            start = self.shape.clipped(last)
            own = cells[moving]
            residuals = steps[..., moving] - self._offsets(start, self._nodes(own))
            with np.errstate(all="ignore"):
                gradients = inverse(self.jacobians(start, own))
            x[..., moving] = start + np.einsum("raqc,aqc->rqc", gradients, residuals)
            moving = moving[np.abs(x[..., moving] - last).max(axis=(0, 1)) > _CONVERGED]
            if self.is_affine or not len(moving):
                return x[:, 0]
        # An iteration that keeps wandering has not found its target inside.
        x[..., moving[self.shape.depths(x[:, 0, moving]) > 0]] = -1
        return x[:, 0]

    def determinants(self, x: Floats) -> Floats:
        """Return the ``(q or 1, cell)`` determinants at ``(axis, q)`` points."""
        parts = chunks(len(self.cells), 1 + 2**15 // x.shape[1])
        return np.hstack([determinant(self.jacobians(x, part)) for part in parts])

    def tangled(self) -> Mask:
        """Mark the cells that fold over, or that run the other way round than their corners."""
        shape = self.shape
        x = shape.centre + _SHRUNK * (shape.lattice(_LATTICE_STEPS) - shape.centre)
        straight = CellMaps(self.points, self.cells).determinants(shape.centre)
        return np.asarray((self.determinants(x) * np.sign(straight) <= 0).any(axis=0))


def positively_oriented(points: Floats, cells: Indices) -> Indices:
    """Return the cells, with those of negative volume mirrored."""
    maps = CellMaps(points, cells)
    negative = maps.determinants(maps.shape.centre)[0] < 0
    turned = cells.copy()
    turned[negative] = cells[negative][:, maps.shape.mirrored]
    return turned
