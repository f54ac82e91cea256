"""A coefficient times the exponential of values at the vertices, and the slopes by those values."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from fracinv.arrays import Floats, Indices, Mask, Sparse, frozen
from fracinv.discretization.base import Discretization, physics_of, system_of, with_physics
from fracinv.discretization.conditions import Neumann
from fracinv.mesh.mesh import group_named

# A function is taken this share of the way into each cell, so that a jump on a face stays there.
_INWARDS = 1e-9
# Only the stabilisation of a flow is not linear in a coefficient, and asks for so small a step.
_STEP = 1e-6


def on_vertices(space: Discretization) -> Discretization:
    """Return linear elements with the same mesh and symmetry."""
    plain = Discretization(space.mesh, boundary=Neumann())
    return with_physics(plain, symmetry=physics_of(space).symmetry)


def at_corners(space: Discretization, name: str) -> Floats:
    """Return a coefficient as ``(cell, corner, ...)``, with the corners by ascending vertex."""
    mesh = space.mesh
    values = getattr(physics_of(space), name)
    if callable(values):
        corners = mesh.points[np.sort(mesh.cells, axis=1)]
        corners += _INWARDS * (corners.mean(axis=1, keepdims=True) - corners)
        values = values(corners.transpose(2, 0, 1))
    return np.broadcast_to(values, (*mesh.cells.shape, *values.shape[2:]))


def vertex_logs(space: Discretization, name: str) -> Floats:
    """Return the mean of a scalar coefficient's logarithm around each vertex, where it has one."""
    values = at_corners(space, name).ravel()
    vertices = np.sort(space.mesh.cells, axis=1).ravel()[values > 0]
    count = len(space.mesh.points)
    sums = np.bincount(vertices, np.log(values[values > 0]), count)
    counts = np.bincount(vertices, minlength=count)
    return np.asarray(np.divide(sums, counts, out=np.full(count, -np.inf), where=counts > 0))


def integral_parts(space: Discretization, name: str, region: Any) -> Floats:
    """Return each vertex's part in the integral of a coefficient, which may jump between cells."""
    mesh = space.mesh
    dofs = system_of(on_vertices(space)).dofs
    cells = slice(None) if region is None else group_named(mesh.regions, region, "region")
    weights = np.take_along_axis(dofs.cell_integrals(), dofs.of_cells.argsort(axis=1), 1)
    parts = (weights * at_corners(space, name))[cells]
    vertices = np.sort(mesh.cells, axis=1)[cells]
    return np.asarray(np.bincount(vertices.ravel(), parts.ravel(), len(mesh.points)), float)


def scaled(space: Discretization, name: str, logs: Floats) -> Discretization:
    """Multiply a coefficient by ``exp(logs)``, but in no cell that has a vertex with a NaN."""
    corners = logs[np.sort(space.mesh.cells, axis=1)]
    factors = np.exp(np.where(np.isnan(corners).any(axis=1, keepdims=True), 0, corners))
    other = with_physics(space, **{name: frozen(at_corners(space, name) * factors)})
    system_of(other).checked = True
    return other


class Slopes(NamedTuple):
    """Row p of each of the `matrices` is the slope of row ``rows[p]`` by ``logs[owners[p]]``."""

    owners: Indices
    rows: Indices
    matrices: Sequence[Sparse]

    def combined(self, shapes: Sparse) -> "Slopes":
        """Return the slopes along some ``(vertex, k)`` shapes, ordered by those."""
        shares = sp.csr_matrix(shapes)[self.owners].tocoo()
        width = self.rows.max() + 1
        keys, places = np.unique(
            shares.col.astype(int) * width + self.rows[shares.row], return_inverse=True
        )
        sums = sp.csr_matrix((shares.data, (places, shares.row)), (len(keys), len(self.rows)))
        return Slopes(keys // width, keys % width, [sums @ each for each in self.matrices])


def slopes_of(
    assemble: Callable[[Discretization], Sequence[Sparse]],
    space: Discretization,
    name: str,
    support: Mask,
) -> Slopes:
    """Differentiate whatever a subclass assembles. Vertices that lie apart are moved at once."""
    from pyamg.graph import vertex_coloring

    dofs = system_of(space).dofs
    count = len(space.mesh.points)
    touches = _incidence(dofs.of_cells, len(dofs.points)).T @ _incidence(dofs.cells, count)
    touches.data[:] = 1
    colours = vertex_coloring(sp.csr_matrix(touches.T @ touches), "MIS")
    step = _STEP if system_of(space).transport else 1.0
    zeros = np.where(support, 0, np.nan)
    before = assemble(scaled(space, name, zeros))
    parts = []
    for colour in np.unique(colours):
        is_moved = colours == colour
        after = assemble(scaled(space, name, zeros + np.log1p(step) * is_moved))
        owners = (touches @ (is_moved * np.arange(1, count + 1))).astype(int) - 1
        rows = np.flatnonzero(owners >= 0)
        changes = [(new - old)[rows] / step for new, old in zip(after, before, strict=True)]
        parts.append((owners[rows], rows, changes))
    owners, rows, matrices = zip(*parts, strict=True)
    stacks = [sp.vstack(each, format="csr") for each in zip(*matrices, strict=True)]
    return Slopes(np.concatenate(owners), np.concatenate(rows), stacks)


def _incidence(cells: Indices, count: int) -> Sparse:
    starts = cells.shape[1] * np.arange(len(cells) + 1)
    return sp.csr_matrix((np.ones(cells.size), cells.ravel(), starts), (len(cells), count))
