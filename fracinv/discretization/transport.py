"""The advection ``v · ∇u``, and the streamline diffusion of the cells that need it.

In a cell that is longer than ``2 k / |v|``, Galerkin's solution oscillates. There each test
function φ becomes ``φ + τ v · ∇φ``, with the least τ that prevents it. Every term is tested so, or
the error would be of first order.
"""

from functools import cached_property

import numpy as np
import scipy.sparse as sp

from fracinv.arrays import Floats, Indices, Mask, Sparse, chunks
from fracinv.discretization.coefficients import Checked, vanishes
from fracinv.discretization.conditions import Condition, Dirichlet, Reservoir, Robin
from fracinv.discretization.dofs import Dofs
from fracinv.discretization.physics import Physics, robin_coefficient
from fracinv.errors import FracinvError
from fracinv.mesh.geometry import inverse, spelled
from fracinv.mesh.topology import find_rows

# A flow may cross the chords of a curve with at most this share of its speed.
_GLANCING = 0.3
# Any flow may leak the first share of the whole inflow, and an unresolved one up to the second.
_LEAKAGE = 0.003, 0.05
# Unit normals that lie further apart than this meet at a corner.
_CORNER = 1.05


class Transport:
    """`galerkin` is ``∫ φᵢ v · ∇φⱼ``, and `streamlines` what the new test functions add to K.

    They add `ambient_load` to the load too. `bound` is a c with ``(Im λ)² ≤ c Re λ`` for every
    eigenvalue. A `weight` is as in `Assembler`.
    """

    def __init__(self, dofs: Dofs, physics: Physics, weight: Floats | None) -> None:
        if dofs.is_discontinuous:
            raise FracinvError(
                "A discontinuous element needs fluxes between its cells for a flow; leave "
                "advection= out, and add the whole term in assemble_stiffness()."
            )
        self._dofs = dofs
        self._physics = physics
        self._weight = weight
        count, width = dofs.of_cells.shape
        blocks = np.empty((count, width, width))
        self._delays = np.empty(count)
        self.bound = 0.0
        for part in chunks(count, 2**14):
            velocities, slopes, weights = self._in_cells(part)
            blocks[part] = (dofs.exact_shapes * weights[:, None]) @ slopes.swapaxes(1, 2)
            self._settle_delays(part, velocities, slopes)
        self.galerkin = dofs.summed_matrix(blocks)
        self._require_open_inflow()

    def _at(self, coefficient: Checked, cells: Indices | slice) -> Floats:
        return self._dofs.coefficient_at(coefficient, self._dofs.exact_rule[0], cells)

    def _in_cells(self, cells: Indices | slice) -> tuple[Floats, Floats, Floats]:
        """Return ``(cell, q, axis)`` v, ``(cell, local, q)`` ``v · ∇φ``, and the weights."""
        dofs = self._dofs
        x = dofs.exact_rule[0]
        velocities = self._at(self._physics.advection, cells)
        along = np.einsum("raqc,cqa->crq", inverse(dofs.maps.jacobians(x, cells)), velocities)
        weights = dofs.exact_weights(cells)
        if self._weight is not None:
            weights = weights * (self._weight[cells] @ dofs.exact_shapes)
        return velocities, np.einsum("lrq,crq->clq", dofs.slopes(x)[..., 0], along), weights

    def _settle_delays(self, cells: slice, velocities: Floats, slopes: Floats) -> None:
        """``τ = h / (2 |v|) - k / |v|²``, with the cell's length h and the k along the flow."""
        k = self._at(self._physics.diffusivity, cells)
        if k.ndim == 2:
            drags = (velocities**2).sum(axis=2) / k
        else:
            drags = np.einsum("cqa,cqab,cqb->cq", velocities, np.linalg.inv(k), velocities)
        rates = np.abs(slopes).sum(axis=1).mean(axis=1)
        drags = drags.max(axis=1)
        needy = drags > rates
        delays = np.zeros(len(rates))
        delays[needy] = 1 / rates[needy] - 1 / drags[needy]
        self._delays[cells] = delays
        capacities = self._at(self._physics.capacity, cells).min(axis=1)
        # Streamline diffusion limits the drag. Twice that limit allows for its unsymmetric mass.
        self.bound = max(self.bound, (np.minimum(drags, 4 * rates) / capacities).max())

    @cached_property
    def _tests(self) -> tuple[Indices, Floats, Floats]:
        """The cells with a τ, their ``v · ∇φ``, and those times τ and the weights."""
        cells = np.flatnonzero(self._delays)
        _, slopes, weights = self._in_cells(cells)
        return cells, slopes, slopes * (self._delays[cells, None] * weights)[:, None]

    def mass(self, coefficient: Checked, within: Mask | None = None) -> Sparse:
        """Return ``∫ τ (v · ∇φᵢ) coefficient φⱼ``, over some cells or all."""
        dofs = self._dofs
        if not self._delays.any() or vanishes(coefficient):
            return sp.csr_matrix((len(dofs.points),) * 2)
        cells, _, tests = self._tests
        blocks = (tests * self._at(coefficient, cells)[:, None]) @ dofs.exact_shapes.T
        return dofs.summed_matrix(
            blocks if within is None else blocks * within[cells, None, None], cells
        )

    @cached_property
    def streamlines(self) -> Sparse:
        matrix = self.mass(self._physics.reaction)
        if not self._delays.any():
            return matrix
        cells, slopes, tests = self._tests
        return matrix + self._dofs.summed_matrix(tests @ slopes.swapaxes(1, 2), cells)

    @cached_property
    def ambient_load(self) -> Floats:
        if not self._delays.any() or not self._physics.has_ambient_reaction:
            return np.zeros(len(self._dofs.points))
        cells, _, tests = self._tests
        drawn = self._at(self._physics.reaction, cells) * self._at(self._physics.ambient, cells)
        return self._dofs.summed((tests * drawn[:, None]).sum(axis=2), cells)

    def _on_skin(self) -> Floats:
        """Return the ``(facet, axis)`` velocities at the centres of the outer facets."""
        mesh = self._dofs.mesh
        facets = mesh.skin.facets
        corners = np.sort(mesh.cells[mesh.skin.owners], axis=1)
        advection = self._physics.advection
        if callable(advection):
            centres = mesh.points[facets].mean(axis=1)
            inwards = mesh.points[corners].mean(axis=1) - centres
            return advection((centres + 1e-6 * inwards).T)
        is_on_facet = (corners[:, :, None] == facets[:, None]).any(axis=2)
        at_corners = advection[mesh.skin.owners] * is_on_facet[:, :, None]
        return np.asarray(at_corners.sum(axis=1) / facets.shape[1])

    def _require_open_inflow(self) -> None:
        """What enters must be told: by its value, or by an exchange of half its speed at least."""
        mesh = self._dofs.mesh
        skin = mesh.skin
        centres = mesh.points[skin.facets].mean(axis=1)
        velocities = self._on_skin()
        areas = np.linalg.norm(skin.normals, axis=1)
        inflows = -(velocities * skin.normals).sum(axis=1)
        slack = areas * _unresolved_speeds(skin.facets, skin.normals / areas[:, None], velocities)
        whole = np.linalg.norm(velocities, axis=1) @ areas
        least, most = np.multiply(_LEAKAGE, min(whole, inflows.clip(0).sum() + whole / 10))
        for condition, facets in self._physics.conditions:
            if isinstance(condition, Dirichlet):
                continue
            own = find_rows(facets, skin.facets, len(mesh.points))
            untold = inflows[own]
            if isinstance(condition, Robin):
                untold -= 2 * np.asarray(robin_coefficient(condition)(centres[own].T)) * areas[own]
            if isinstance(condition, Reservoir) and condition.resistance:
                untold = np.abs(untold)
            untold = (untold - slack[own]).clip(0)
            if untold.sum() > min(least + slack[own].sum(), most):
                raise _untold_flow(condition, spelled(centres[own][untold.argmax()]))


def _unresolved_speeds(facets: Indices, normals: Floats, velocities: Floats) -> Floats:
    """Return the speed with which a flow along the true wall may cross each facet.

    A chord is tilted by up to half the turn to its neighbours, and a computed velocity errs by
    about its change towards them. So a uniform flow may not cross a flat wall at all.
    """
    owners = np.arange(len(facets)).repeat(facets.shape[1])
    at_vertex = sp.csr_matrix((np.ones(facets.size), (owners, facets.ravel())))
    own, other = (at_vertex @ at_vertex.T).nonzero()
    turns = np.linalg.norm(normals[own] - normals[other], axis=1)
    tilted = np.minimum(turns / 2, _GLANCING) * np.linalg.norm(velocities[own], axis=1)
    changes = np.linalg.norm(velocities[own] - velocities[other], axis=1)
    speeds = np.zeros(len(facets))
    np.maximum.at(speeds, own, (tilted + changes) * (turns < _CORNER))
    return speeds


def _untold_flow(condition: Condition, place: str) -> FracinvError:
    if isinstance(condition, Reservoir):
        return FracinvError(
            f"The flow crosses a Reservoir's wall at {place}, but its balance leaves out what the "
            "flow carries; give an inlet Robin(speed, 1, profile=level), with the tank's level in "
            "time, and an outlet a Reservoir without a resistance."
        )
    kind = "weak Robin" if isinstance(condition, Robin) else "Neumann"
    return FracinvError(
        f"The flow enters through a {kind} boundary at {place}, which is ill-posed, since nothing "
        "says what it carries in; give an inlet Dirichlet(value), or for a given inflow "
        "Robin(speed, value), and let the flow run along a wall."
    )
