"""A field that was read at the vertices of one mesh, and serves on others too."""

from dataclasses import dataclass

import numpy as np

from fracinv.arrays import Floats
from fracinv.mesh.mesh import Mesh

# A vertex is looked up this share of the way into one of its cells, which tells a slit's sides.
_INWARDS = 1e-6


@dataclass(frozen=True, eq=False)
class VertexField:
    """A function of position that is linear in each cell of `mesh`."""

    mesh: Mesh
    values: Floats

    def __call__(self, x: Floats) -> Floats:
        points = x.reshape(len(x), -1).T
        return self._at(points, points).reshape(x.shape[1:])

    def on(self, mesh: Mesh) -> Floats:
        """Return the values at the vertices of a mesh of the same domain."""
        if mesh is self.mesh:
            return self.values
        centres = np.empty_like(mesh.points)
        centres[mesh.cells] = mesh.points[mesh.cells].mean(axis=1, keepdims=True)
        return self._at(mesh.points, mesh.points + _INWARDS * (centres - mesh.points))

    def _at(self, points: Floats, probes: Floats) -> Floats:
        """Evaluate at ``(k, dim)`` points, each in the cell that holds its probe."""
        mesh = self.mesh
        cells = mesh.search.locate(probes)[0]
        corners = self.values[mesh.cells[cells]].T
        hats = mesh.shape.lagrange(mesh.maps(curved=False).reference_points(points, cells))
        values = (hats * corners).sum(axis=0)
        # Rounding, or a point beyond a curved boundary, must not change a coefficient's sign.
        return np.asarray(values.clip(corners.min(axis=0), corners.max(axis=0)))
