"""A space as the solvers see it: matrices, loads and solves."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, Protocol

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike
from scipy.sparse.csgraph import connected_components

from fracinv.arrays import Floats, Indices, Mask, Sparse, as_floats, frozen
from fracinv.discretization.assembly import Assembler, row_sums
from fracinv.discretization.boundary import BoundaryData, boundary_data
from fracinv.discretization.coefficients import vanishes
from fracinv.discretization.conditions import static_factor
from fracinv.discretization.delta import Delta, deltas_in
from fracinv.discretization.fields import Function, dof_values
from fracinv.discretization.ignored import ignored_coefficients
from fracinv.discretization.measure import Measure, measure_of
from fracinv.discretization.physics import Physics
from fracinv.discretization.point_loads import point_load
from fracinv.discretization.projection import moments_of, project
from fracinv.discretization.states import States
from fracinv.discretization.transport import Transport
from fracinv.discretization.weight import MassWeight, TwinMass, has_derivatives
from fracinv.errors import FracinvError
from fracinv.linalg.mass_solver import MassSolver
from fracinv.linalg.ordering import nested_dissection
from fracinv.linalg.pencil import Pencil, typical_quotient
from fracinv.mesh.geometry import spelled
from fracinv.mesh.mesh import Mesh
from fracinv.progress import report

# A point of a curved boundary lies outside the straight cell by a few hundredths of its height.
OUTSIDE = -0.05
# A skew part below this share of a matrix is rounding.
_SYMMETRIC = 1e-10
# A steady state may be a large offset, such as 300 K, under the small differences that matter.
_STEADY_TOLERANCE = 1e-13
# The relative error of the eigenvalues levels off near this value at the top of the spectrum.
_LARGEST_EIGENVALUE_ERROR = 0.2


class Assembled(Protocol):
    """What a `Discretization`, or a subclass of it, supplies."""

    mesh: Mesh

    @property
    def mass(self) -> Sparse: ...

    @property
    def _own_stiffness(self) -> Sparse: ...

    @property
    def free_dofs(self) -> Indices: ...


class System:
    """``M ∂ₜᵅu + K u = load`` on the `free` degrees of freedom, and given values on the others.

    It is all that the layers above need of a space; `system_of` returns a space's own. Everything
    is computed on first use, from what the space, or its subclass, assembles.
    """

    def __init__(
        self,
        space: Assembled,
        physics: Physics,
        assembler: Assembler,
        twin_mass: TwinMass,
        twin_stiffness: Callable[[Physics], Sparse],
        without_capacity: Callable[[], "System"],
        weak_load: Callable[[Floats], Floats] | None,
    ) -> None:
        self._space = space
        self._physics = physics
        self._assembler = assembler
        self._twin_mass = twin_mass
        self._twin_stiffness = twin_stiffness
        self._without_capacity = without_capacity
        self.weak_load = weak_load
        self.dofs = assembler.dofs
        self.n_dofs = len(self.dofs.points)
        self.dim = space.mesh.dim
        self.conditions = physics.conditions
        self.checked = False

    @property
    def mass(self) -> Sparse:
        return self._space.mass

    @cached_property
    def own_skew(self) -> Sparse | None:
        """The skew part of a subclass's stiffness matrix, if it has one."""
        if not self._overrides("assemble_stiffness"):
            return None
        own = self._space._own_stiffness
        skew = (own - own.T) / 2
        return skew if abs(skew).max() > _SYMMETRIC * abs(own).max() else None

    @cached_property
    def stiffness(self) -> Sparse:
        """The symmetric part, without any flow or reservoir. `states` has the whole."""
        own = self._space._own_stiffness
        return own if self.own_skew is None else own - self.own_skew

    @property
    def is_symmetric(self) -> bool:
        """Whether `mass` and `stiffness` are the whole equation."""
        physics = self._physics
        return vanishes(physics.advection) and not physics.reservoirs and self.own_skew is None

    @cached_property
    def transport(self) -> Transport | None:
        if vanishes(self._physics.advection):
            return None
        return Transport(self.dofs, self._physics, self.measure.of_fluxes)

    @cached_property
    def states(self) -> States:
        whole = self._space._own_stiffness
        if transport := self.transport:
            whole = whole + transport.galerkin + transport.streamlines
        return States(self.dofs, self.free, whole, self._physics.reservoirs)

    def tested_mass(self, cells: Mask | None) -> Sparse:
        """Return the mass matrix of some cells or of all, with the test functions of a flow."""
        mass = self.mass if cells is None else self.mass_weight.within(cells)
        return mass + self.transport.mass(self._physics.capacity, cells) if self.transport else mass

    def equilibrium(self, data: BoundaryData) -> Floats:
        """Solve ``K w = 0`` with some Dirichlet and ambient values, but without any flux.

        Fluxes are left out because they need not have a steady state. Insulated parts get zero.
        """
        if not data.values.any() and not data.ambient_load.any():
            return data.values
        if not self.is_symmetric:
            load = self.states.extended(data.ambient_load)
            return self.states.steady(data.values, load, self.insulated_parts)
        pencil = self.pencil
        load = pencil.restrict(data.ambient_load - self.stiffness @ data.values)
        if not load.any():
            return data.values
        solve = pencil.factors(0.0, _STEADY_TOLERANCE)
        return data.values + pencil.extend(solve(load[None])[0])

    def assemble(self) -> tuple[Sparse, Sparse]:
        """Assemble both matrices now, and not on first use."""
        return self.mass, self.stiffness

    @cached_property
    def free(self) -> Indices:
        """The space's `free_dofs`, sorted and checked, since a subclass may supply them."""
        free = np.asarray(self._space.free_dofs)
        if free.size == 0:
            raise FracinvError(
                "The mesh has no free node: Dirichlet conditions fix them all; refine the mesh."
            )
        if free.ndim == 1 and free.dtype.kind in "iu":
            free = np.sort(free).astype(np.int64)
            if free[0] >= 0 and free[-1] < self.n_dofs and np.diff(free).all():
                return frozen(free)
        raise FracinvError(
            f"{type(self._space).__name__}.free_dofs must be a property that gives distinct "
            f"integer indices from 0 to {self.n_dofs - 1}."
        )

    @cached_property
    def constrained(self) -> Indices:
        """The degrees of freedom whose values a Dirichlet condition gives."""
        return frozen(np.delete(np.arange(self.n_dofs), self.free))

    @cached_property
    def mass_weight(self) -> MassWeight:
        return MassWeight(self.dofs, self.mass, self._twin_mass)

    @cached_property
    def measure(self) -> Measure:
        """The weights that the loads of the conditions carry, and any doubt about them."""
        if not self._physics.has_loads or not self._overrides("assemble_stiffness"):
            return Measure()
        weight = self._without_capacity().mass_weight
        return measure_of(self._physics, self._assembler, self.stiffness, weight)

    @cached_property
    def doubts(self) -> tuple[str, ...]:
        """What a subclass's own stiffness matrix does, but probably should not."""
        if not self._overrides("assemble_stiffness"):
            return ()
        ignored = ignored_coefficients(
            type(self._space).__name__,
            self._physics,
            self._assembler,
            self.stiffness,
            stiffness_with=self._twin_stiffness,
            weights=lambda: self._without_capacity().mass_weight.candidates(),
        )
        unsaid = [text for name, text in ignored.items() if name != self.measure.missing]
        return (*unsaid, *self.measure.doubts)

    def _overrides(self, method: str) -> bool:
        owners = [kind for kind in type(self._space).__mro__ if method in vars(kind)]
        return len(owners) > 1 or method in vars(self._space)

    @cached_property
    def given_boundary(self) -> BoundaryData:
        """The part that is constant in time, with Dirichlet values on free nodes too."""
        factors = [static_factor(condition) for condition, _ in self.conditions]
        return boundary_data(self.dofs, self._physics, self.measure, factors)

    @cached_property
    def boundary(self) -> BoundaryData:
        """`given_boundary` as it is imposed, with the reaction's ``∫ c ambient φᵢ`` in its load."""
        data = self._imposed(self.given_boundary, is_part=False)
        physics = self._physics
        if not physics.has_ambient_reaction:
            return data
        load = self._assembler.load(physics.reaction, physics.ambient, self.measure.of_fluxes)
        load = load + self.transport.ambient_load if self.transport else load
        return replace(data, ambient_load=frozen(data.ambient_load + load))

    def _imposed(self, data: BoundaryData, *, is_part: bool) -> BoundaryData:
        """Turn Dirichlet values on free degrees of freedom into the subclass's load."""
        load: Floats = np.zeros(self.n_dofs)
        if self.weak_load is not None:
            load = self.weak_load(data.values) - (self.weak_load(load) if is_part else 0)
        values = data.values.copy()
        if values[self.free].any() and not load.any():
            raise FracinvError(
                f"{type(self._space).__name__}.free_dofs frees a Dirichlet boundary, whose values "
                "would be lost; define assemble_boundary_load() to give the load of "
                "self.boundary_values."
            )
        values[self.free] = 0
        return BoundaryData(frozen(values), frozen(data.ambient_load + load), data.flux_load)

    def unit_boundary(self, parts: Sequence[int]) -> BoundaryData:
        """Return the data of some of the `conditions` alone, without their profiles."""
        factors = [float(part in parts) for part in range(len(self.conditions))]
        data = boundary_data(self.dofs, self._physics, self.measure, factors)
        return self._imposed(data, is_part=True)

    def projection(self, function: Function) -> Floats:
        """Return the built-in projection of a function."""
        system = self._projecting
        return project(function, system.mass_weight, system.mass_solver, self.constrained)

    @cached_property
    def mass_has_derivatives(self) -> bool:
        """Whether it is no weighted integral of ``u v``, as in a pseudo-parabolic equation."""
        return self._overrides("assemble_mass") and has_derivatives(self.mass, self.dofs)

    @property
    def _projecting(self) -> "System":
        return self._without_capacity() if self.mass_has_derivatives else self

    @property
    def uniform_capacity(self) -> float | None:
        """The factor between the mass matrix and that of the sources, if there is one."""
        return None if self.mass_has_derivatives else self._physics.uniform_capacity

    def load(self, field: Any) -> Floats:
        """Return ``∫ f φᵢ`` with the weight of the mass matrix."""
        if deltas := deltas_in(field):
            return point_load(deltas, self.mass_weight, np.arange(self.n_dofs), OUTSIDE)
        if callable(field):
            return self.mass_weight.load(moments_of(self.dofs, field))
        return np.asarray(self.mass @ dof_values(field, self.n_dofs, "The field"))

    @cached_property
    def steady_state(self) -> Floats:
        """The state that the Dirichlet and ambient values hold. The modes describe the rest."""
        return frozen(self.equilibrium(self.boundary))

    @cached_property
    def mass_solver(self) -> MassSolver:
        return MassSolver(self.mass, self.free)

    @cached_property
    def pencil(self) -> Pencil:
        """Both matrices on the free degrees of freedom, for shifted solves and inner products."""
        # The mass matrix has the whole pattern unless it is lumped.
        graph = max(self.mass, self.stiffness, key=lambda matrix: matrix.nnz)
        report("ordering")
        order = nested_dissection(graph, self.dofs.points, self.free)
        return Pencil(self.stiffness, self.mass, order, self.dim, self.absorption)

    @cached_property
    def absorption(self) -> Floats:
        """The row sums that the reaction and the Robin conditions give the stiffness matrix."""
        return self._physics.absorption(self._assembler)

    @cached_property
    def cell_eigenvalue(self) -> float:
        """The Rayleigh quotient of a typical shape function."""
        quotients = self.stiffness.diagonal()[self.free] / self.mass.diagonal()[self.free]
        return typical_quotient(quotients, self.dim)

    def eigenvalue_of_mode(self, number: int) -> float:
        """Estimate an eigenvalue by Weyl's law, to a factor of about two."""
        return float(self.cell_eigenvalue * min(number / len(self.free), 1) ** (2 / self.dim))

    @cached_property
    def mean_diffusivity(self) -> float:
        """The eigenvalue per squared wavenumber: the energy of a unit gradient, over the mass."""
        places = self.dofs.points - self.dofs.points.mean(axis=0)
        energy = np.vdot(places, self.stiffness @ places - self.absorption[:, None] * places)
        return float(abs(energy) / (self.dim * self.total_mass))

    @cached_property
    def relative_diffusivities(self) -> Floats:
        """The diffusivity over the capacity at each node, relative to that of the typical volume.

        Up to a factor it is ``Σⱼ |Kᵢⱼ| ‖xⱼ - xᵢ‖² / Mᵢᵢ``, whatever the size of the cells.
        """
        links = self.stiffness.tocoo()
        squares = ((self.dofs.points[links.row] - self.dofs.points[links.col]) ** 2).sum(axis=1)
        volumes = self.mass.diagonal()
        own = np.bincount(links.row, np.abs(links.data) * squares, self.n_dofs) / volumes
        power = self.dim / 2
        mean = np.average((own.min() / own) ** power, weights=volumes)
        return np.asarray(own / own.min() * mean ** (1 / power))

    @cached_property
    def insulated_parts(self) -> Sparse:
        """A ``(part, n_dofs)`` indicator for each part of the domain where a constant is steady."""
        count, parts = connected_components(self.stiffness, directed=False)
        if len(np.unique(parts[self.constrained])) == count:  # This spares making the pencil.
            return sp.csr_matrix((0, self.n_dofs))
        if self.own_skew is not None:
            own = self._space._own_stiffness
            leaks = np.abs(row_sums(own)) > _SYMMETRIC * row_sums(abs(own))
            leaks[self.constrained] = True
            members = sp.csr_matrix((np.ones(self.n_dofs), (parts, np.arange(self.n_dofs))))
            return members[members @ leaks == 0]
        inside = self.pencil.network.insulated.tocoo()
        entries = inside.data, (inside.row, self.pencil.dofs[inside.col])
        return sp.csr_matrix(entries, (inside.shape[0], self.n_dofs))

    def point_projection(self, deltas: Sequence[Delta]) -> Floats:
        """Return the projection of a sum of Deltas, which is zero where a condition rules."""
        system = self._projecting
        return system.mass_solver.solve(point_load(deltas, system.mass_weight, self.free, OUTSIDE))

    @cached_property
    def volume(self) -> float:
        """The domain's volume, with the weight of a symmetry."""
        return float(self.dofs.cell_integrals().sum())

    @cached_property
    def total_mass(self) -> float:
        """The squared norm of the constant 1: the volume, weighted with the capacity."""
        return float(self.mass.sum())

    @cached_property
    def nodal_capacity(self) -> float | Floats:
        """The capacity if it is one number, else its mean around each degree of freedom."""
        if self._physics.uniform_capacity is not None:
            return self._physics.uniform_capacity
        return frozen(self.mass.diagonal() / self._without_capacity().mass.diagonal())

    def rates_from_sources(self, rows: Floats) -> Floats:
        """Return the rates ``s = M⁻¹ M₁ f`` of ``(k, n_dofs)`` sources f, whose loads are ``M s``.

        M₁ is the mass matrix without the capacity. Only the free entries count.
        """
        capacity = self.uniform_capacity
        if capacity is None:
            return self._with_loads_of(self._without_capacity().mass, rows)
        return rows if capacity == 1 else rows / capacity

    def sources_from_rates(self, rows: Floats) -> Floats:
        """Return ``f = M₁⁻¹ M s`` for ``(k, n_dofs)`` rates s; see `rates_from_sources`."""
        capacity = self.uniform_capacity
        if capacity is None:
            return self._without_capacity()._with_loads_of(self.mass, rows)
        return rows if capacity == 1 else rows * capacity

    def _with_loads_of(self, other_mass: Sparse, rows: Floats) -> Floats:
        """Return ``M⁻¹ other_mass row`` for each row, on the free degrees of freedom."""
        loads = (other_mass[:, self.free] @ rows[:, self.free].T).T
        return np.reshape([self.mass_solver.solve(load) for load in loads], rows.shape)

    def eigenvalue_error(self, eigenvalues: Floats) -> Floats:
        """Return the order of magnitude of the eigenvalues' relative error, ``(λ h²)ᵖ``."""
        error = (eigenvalues / self.cell_eigenvalue) ** self.dofs.degree
        return np.asarray(error / (1 + error / _LARGEST_EIGENVALUE_ERROR))

    def evaluation(self, points: ArrayLike, *, extrapolate: bool = False) -> Sparse:
        """Return the ``(k, n_dofs)`` matrix that takes a field to its values at k points."""
        targets = as_floats(points, "points")
        if self.dim == 1 and targets.ndim == 1:
            targets = targets[:, None]
        if targets.ndim != 2 or targets.shape[1] != self.dim:
            raise FracinvError(
                f"points must have the shape (k, {self.dim}), not {targets.shape}; give one per "
                "row."
            )
        cells, depths = self.dofs.locate(targets)
        outside = np.flatnonzero(depths < OUTSIDE)
        if len(outside) and not extrapolate:
            raise FracinvError(
                f"Point {outside[0]} at {spelled(targets[outside[0]])} lies outside the mesh "
                f"({len(outside)} do); check its units, or pass extrapolate=True."
            )
        return self.dofs.evaluation(targets, cells)
