"""The finite element space and its operator."""

from __future__ import annotations

import copy
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from fracinv.arrays import Floats, Indices, Sparse, as_floats, frozen
from fracinv.discretization import norms
from fracinv.discretization.assembly import Assembler
from fracinv.discretization.coefficients import Coefficient, vanishes
from fracinv.discretization.conditions import Boundary, Dirichlet, reservoir_named
from fracinv.discretization.cut_cells import resolved
from fracinv.discretization.delta import deltas_in
from fracinv.discretization.dofs import Dofs, degree_of, mass_degree, require_shared_nodes
from fracinv.discretization.fields import Field, dof_values, sampled
from fracinv.discretization.fluxes import Fluxes
from fracinv.discretization.functionals import Names, average_rows, checked_names
from fracinv.discretization.physics import Physics
from fracinv.discretization.projection import pinned
from fracinv.discretization.regional import without_regions
from fracinv.discretization.rows import Rows
from fracinv.discretization.system import System
from fracinv.errors import FracinvError
from fracinv.immutable import Immutable
from fracinv.mesh.mesh import Mesh
from fracinv.mesh.topology import find_rows
from fracinv.progress import report


class Discretization(Immutable):
    """A finite element space for ``ρ ∂ₜᵅu + v · ∇u - div(k ∇u) + c (u - ambient) = f``.

    A subclass sets `element`, or overrides any of `assemble_mass`, `assemble_stiffness`,
    `assemble_boundary_load`, `project` and `free_dofs`. Matrices are assembled on first use.

    Each coefficient is a number, a function of x, a mapping from regions to numbers, or an array
    with one value per vertex.

    Parameters
    ----------
    mesh : Mesh
        The domain.
    diffusivity : coefficient
        k, which is positive, or a symmetric positive definite ``(dim, dim)`` tensor. A function
        returns tensors as ``(dim, dim, ...)``, and an array holds them as ``(vertex, dim, dim)``.
        A mapping must cover every cell.
    reaction : coefficient
        c, which is zero or positive. Regions that a mapping leaves out have none.
    boundary : condition or {boundary: condition}, optional
        Parts that are not named keep u = 0. One condition alone covers the whole boundary.
    capacity : coefficient
        ρ, which is positive. A mapping must cover every cell.
    ambient : coefficient
        The value that the reaction draws towards. It is zero in regions that a mapping leaves out.
    advection : coefficient
        v, a vector, which in 1D is a number. A function returns a list of its components, and an
        array is ``(vertex, dim)``. An inlet is ``Dirichlet(value)``, or ``Robin(speed, value)``
        for a given inflow, and an outlet ``Neumann()``. Cells that need it are stabilised.
        A mapping must cover every cell.
    symmetry : {"axial", "spherical"}, optional
        The first coordinate is then the radius r, and every integral, norm and flux carries 2πr or
        4πr². The axis takes no condition.

    Attributes
    ----------
    element : skfem.Element or None
        A scalar element; ``None`` is the linear, bilinear or trilinear one of the mesh's cells.
        Above the first degree it follows curved cells.
    """

    element: Any = None
    _read_only = ("mesh", "fe_basis", "free_dofs", "mass", "stiffness")
    _basis_carries_capacity = False

    def __init__(
        self,
        mesh: Mesh,
        *,
        diffusivity: Coefficient = 1.0,
        reaction: Coefficient = 0.0,
        boundary: Boundary = None,
        capacity: Coefficient = 1.0,
        ambient: Coefficient = 0.0,
        advection: Coefficient = 0.0,
        symmetry: str | None = None,
    ) -> None:
        if not isinstance(mesh, Mesh):
            raise FracinvError(
                f"Expected a fracinv.Mesh, not {type(mesh).__name__}; use Mesh.read(path) or "
                "Mesh.from_skfem(m)."
            )
        self.mesh = mesh
        self._physics = Physics.checked(
            mesh,
            diffusivity=diffusivity,
            reaction=reaction,
            capacity=capacity,
            ambient=ambient,
            advection=advection,
            symmetry=symmetry,
            boundary=boundary,
        )

    def __setattr__(self, name: str, value: Any) -> None:
        if name == "element" and "_element" in vars(self) and value is not self.element:
            raise self._refusal(name)
        super().__setattr__(name, value)

    def __delattr__(self, name: str) -> None:
        if name == "element" and "_element" in vars(self):
            raise self._refusal(name)
        super().__delattr__(name)

    def __repr__(self) -> str:
        return f"<{type(self).__name__} on {self.mesh!r}>"

    @cached_property
    def _element(self) -> Any:
        from fracinv.discretization.elements import checked_element

        return checked_element(self.element, self.mesh.shape, type(self).__name__)

    @cached_property
    def fe_basis(self) -> Any:
        """The scikit-fem basis, for a subclass to assemble on. It carries a symmetry's weight."""
        import skfem

        from fracinv.discretization.weighted_basis import WeightedBasis

        mesh = self.mesh
        element = self._element
        degree = degree_of(element, mesh)
        curved = degree > 1
        order = mass_degree(mesh.maps(curved=curved), degree)
        # From order 5 on, scikit-fem's rules for tetrahedra are exact to one degree less.
        order += mesh.shape.name == "tetra" and order >= 4
        symmetry = self._physics.symmetry
        if not symmetry.power and not self._basis_carries_capacity:
            return skfem.Basis(mesh.to_skfem(curved=curved), element, intorder=order)
        basis = WeightedBasis(mesh.to_skfem(curved=curved), element, order, symmetry)
        if self._basis_carries_capacity:
            dofs = Dofs.of_basis(mesh, basis, symmetry)
            basis.dx = basis.dx * resolved(dofs, self._physics.capacity, basis.X)
        return basis

    @property
    def _has_closed_forms(self) -> bool:
        return has_built_in_basis(self) and self.mesh.shape.is_simplex

    @cached_property
    def _dofs(self) -> Dofs:
        mesh = self.mesh
        symmetry = self._physics.symmetry
        if self._has_closed_forms:
            maps = mesh.maps(curved=False)
            return Dofs(mesh, self._element, maps, mesh.cells, mesh.points, symmetry)
        dofs = Dofs.of_basis(mesh, self.fe_basis, symmetry)
        require_shared_nodes(dofs, type(self).__name__)
        return dofs

    @property
    def n_dofs(self) -> int:
        """The number of degrees of freedom. Any at the vertices come first, in their order."""
        return len(self._dofs.points)

    @property
    def dof_points(self) -> Floats:
        """Where the degrees of freedom stand, of shape ``(n_dofs, dim)``."""
        return self._dofs.points

    @cached_property
    def free_dofs(self) -> Indices:
        """The indices of the degrees of freedom that no Dirichlet condition fixes."""
        return frozen(self._physics.free_dofs(self._dofs))

    @property
    def _assembler(self) -> Assembler:
        return Assembler(self._dofs, partial(getattr, self, "fe_basis"), self._has_closed_forms)

    def coefficient(self, name: str) -> Floats:
        """Return the ``"diffusivity"`` or the ``"reaction"``, for a form on `fe_basis`.

        The values at its quadrature points have the shape ``(cell, point)``. A tensor has
        ``(dim, dim, cell, point)``, as in scikit-fem.
        """
        if name not in ("diffusivity", "reaction"):
            raise FracinvError(
                f"name must be 'diffusivity' or 'reaction', not {name!r:.60}; the capacity is in "
                "fe_basis while assemble_mass runs."
            )
        given = getattr(self._physics, name)
        is_harmonic = name == "diffusivity" and self.mesh.dim == 1 and callable(given)
        values = self._assembler.at_basis(given, conducts=is_harmonic)
        values = values.reshape(values.shape[:2]) if is_harmonic else values
        values = np.moveaxis(values, (0, 1), (-2, -1))
        return np.broadcast_to(values, (*values.shape[:-2], *self.fe_basis.dx.shape))

    def assemble_mass(self) -> Sparse:
        """Return the mass matrix over all degrees of freedom, capacity included."""
        return self._assembler.mass(self._physics.capacity)

    def assemble_stiffness(self) -> Sparse:
        """Return the stiffness matrix over all degrees of freedom, reaction and Robin included."""
        return self._physics.stiffness(self._assembler)

    @cached_property
    def boundary_values(self) -> Floats:
        """The Dirichlet values at the degrees of freedom on their boundaries, else zero."""
        return self._system.given_boundary.values

    @cached_property
    def dirichlet_facets(self) -> Indices:
        """The facets of `fe_basis` that have a Dirichlet condition, for imposing it weakly."""
        mesh = self.fe_basis.mesh
        held = np.zeros(mesh.nfacets, bool)
        for condition, facets in self._physics.conditions:
            is_held = isinstance(condition, Dirichlet)
            held[find_rows(facets, mesh.facets.T, len(self.mesh.points))] = is_held
        if (mesh.f2t[1, held] >= 0).any():
            raise FracinvError(
                "A Dirichlet boundary runs through the inside of the domain, where its values "
                "cannot be imposed weakly; use a space that fixes them, such as GalerkinP1."
            )
        return frozen(np.flatnonzero(held))

    def assemble_boundary_load(self) -> Floats:
        """Return the load of `boundary_values` that a subclass imposes weakly; by default none."""
        return np.zeros(self.n_dofs)

    def _weak_load(self, values: Floats) -> Floats:
        twin = self._twin(boundary_values=values, fe_basis=self.fe_basis, _dofs=self._dofs)
        name = f"The result of {type(self).__name__}.assemble_boundary_load()"
        return dof_values(twin.assemble_boundary_load(), self.n_dofs, name)

    def _assembled(self, method: str) -> Sparse:
        report("assembling")
        matrix = getattr(self, method)()
        shape = (self.n_dofs, self.n_dofs)
        if not sp.issparse(matrix) or matrix.shape != shape or matrix.dtype.kind not in "fiu":
            raise FracinvError(
                f"{type(self).__name__}.{method}() must return a real SciPy sparse matrix of shape "
                f"{shape}, not {type(matrix).__name__} of shape {np.shape(matrix)}."
            )
        return sp.csr_matrix(matrix, dtype=float, copy=True)

    @cached_property
    def mass(self) -> Sparse:
        """The result of `assemble_mass`. In that call, `fe_basis` carries the capacity too."""
        is_built_in = type(self).assemble_mass is Discretization.assemble_mass
        if is_built_in or self._physics.uniform_capacity == 1:
            return self._assembled("assemble_mass")
        return self._twin(_basis_carries_capacity=True)._assembled("assemble_mass")

    @cached_property
    def _own_stiffness(self) -> Sparse:
        return self._assembled("assemble_stiffness")

    @cached_property
    def stiffness(self) -> Sparse:
        """The result of `assemble_stiffness`, plus Galerkin's matrix of any `advection`."""
        if vanishes(self._physics.advection):
            return self._own_stiffness
        assert self._system.transport is not None
        return self._own_stiffness + self._system.transport.galerkin

    def _twin(self, **attributes: Any) -> Discretization:
        """Return a copy with other attributes, and without what was computed from them."""
        twin = copy.copy(self)
        for name in list(vars(twin)):
            if isinstance(getattr(type(twin), name, None), cached_property):
                del vars(twin)[name]
        vars(twin).update(attributes)
        is_alike = twin.mesh is self.mesh and twin._physics.symmetry == self._physics.symmetry
        is_plain = (
            type(self).fe_basis is Discretization.fe_basis and not twin._basis_carries_capacity
        )
        if is_alike and is_plain and "fe_basis" in vars(self):
            vars(twin)["fe_basis"] = self.fe_basis
        return twin

    def _twin_mass(self, mesh: Mesh) -> tuple[Sparse, Dofs]:
        """Let a copy of this space assemble its mass on a mesh with the same cells."""
        twin = self._twin(mesh=mesh, _physics=replace(self._physics, conditions=()))
        return twin.mass, twin._dofs

    def _twin_stiffness(self, physics: Physics) -> Sparse:
        return self._twin(_physics=physics)._own_stiffness

    @cached_property
    def _without_capacity(self) -> Discretization:
        if self._system.uniform_capacity == 1:
            return self
        twin = with_physics(self, capacity=np.ones((len(self.mesh.cells), 1)))
        if self._system.mass_has_derivatives:
            vars(twin)["mass"] = Discretization.assemble_mass(twin)
        return twin

    def _system_without_capacity(self) -> System:
        return self._without_capacity._system

    @cached_property
    def _system(self) -> System:
        is_weak = type(self).assemble_boundary_load is not Discretization.assemble_boundary_load
        return System(
            self,
            self._physics,
            self._assembler,
            self._twin_mass,
            self._twin_stiffness,
            self._system_without_capacity,
            self._weak_load if is_weak else None,
        )

    def interpolate(self, field: Field) -> Floats:
        """Return a field's values at `dof_points`."""
        field = without_regions(field, self._dofs)
        if callable(field):
            return np.array(sampled(field, self.dof_points.T, "the field"))
        return dof_values(field, self.n_dofs, "The field")

    def project(self, field: Field) -> Floats:
        """Return a field as one value per degree of freedom.

        A number or an array is taken as it is. A callable keeps its own values on the Dirichlet
        degrees of freedom and is projected with `mass`, and any weight in it, on the others. For a
        function that vanishes there, this is the paper's projection. A `Delta` is projected too.
        """
        if deltas := deltas_in(field):
            return self._system.point_projection(deltas)
        field = without_regions(field, self._dofs)
        if not callable(field):
            return dof_values(field, self.n_dofs, "The field")
        return self._system.projection(field)

    def project_initial(self, field: Field) -> Floats:
        """Return the start that the solvers use, with the Dirichlet conditions' values."""
        constrained = self._system.constrained
        return held_projection(self, field, self._system.boundary.values[constrained], "initial")

    def load(self, field: Field) -> Floats:
        """Return ``∫ f v`` for each basis function v. It carries no capacity."""
        return self._without_capacity._system.load(without_regions(field, self._dofs))

    def evaluate(self, u: ArrayLike, points: ArrayLike, *, extrapolate: bool = False) -> Floats:
        """Return the values of `u`, or of each of its rows, at ``(k, dim)`` points.

        A point more than a twentieth of a cell outside the mesh is refused, unless `extrapolate`.
        """
        values = as_floats(u, "u")
        if values.ndim != 2 or values.shape[1] != self.n_dofs:
            values = dof_values(values, self.n_dofs, "u")
        return np.asarray(self._system.evaluation(points, extrapolate=extrapolate) @ values.T).T

    def averages(self, regions: Names) -> Sparse:
        """Return a sparse row for each named region, whose product with u is the mean of u there.

        ``None`` is the whole domain. A mean carries a symmetry's weight, and no capacity.
        """
        recipe = partial(_averages, checked_names(regions, "region"))
        return Rows.of(recipe(self), recipe)

    def fluxes(self, boundaries: Names) -> Sparse:
        """Return a sparse row for each named boundary, whose product with u is ``∫ k ∂u/∂n``.

        n points outwards, so a positive flux enters the domain. ``None`` is the whole boundary.
        The error is O(h²) for a smooth solution, and an insulated boundary has a row of zeros.
        """
        recipe = partial(_fluxes, checked_names(boundaries, "boundary"))
        return Rows.of(recipe(self), recipe)

    def levels(self, boundaries: Names) -> Sparse:
        """Return a sparse row for each named `Reservoir`, whose product with u is its level w.

        It is the mean of ``u + resistance k ∂u/∂n`` over that boundary.
        """
        recipe = partial(_levels, checked_names(boundaries, "boundary"))
        return Rows.of(recipe(self), recipe)

    @cached_property
    def _fluxes(self) -> Fluxes:
        return Fluxes(self._system, self._physics, self._assembler)

    def norm(self, u: Field, *, norm: str = "L2") -> float:
        """Return a field's true norm, whatever the mass matrix; see `error`."""
        return norms.error(self._dofs, 0, u, norm, relative=False)

    def error(
        self, u: ArrayLike, exact: Field, *, relative: bool = False, norm: str = "L2"
    ) -> float:
        """Return the distance from `u` to a field; `relative` divides by the field's norm.

        `norm` is ``"L2"``, ``"H1"`` (``‖e‖² + ‖∇e‖²`` under the root), ``"H1semi"`` (``‖∇e‖``) or
        ``"max"``. Integrals carry a symmetry's weight. A function's gradient is taken by
        differences within the cells, and the maximum on a lattice in each cell.
        """
        return norms.error(self._dofs, u, exact, norm, relative=relative)


def _averages(regions: list[Any], space: Discretization) -> Sparse:
    return average_rows(space._dofs, regions)


def _fluxes(boundaries: list[Any], space: Discretization) -> Sparse:
    return space._fluxes.rows(boundaries)


def _levels(boundaries: list[Any], space: Discretization) -> Sparse:
    reservoirs = space._physics.reservoirs
    if None in boundaries and len(reservoirs) == 1:
        parts = [0] * len(boundaries)
    else:
        parts = [reservoir_named(space.mesh, reservoirs, name) for name in boundaries]
    return sp.csr_matrix(level_rows(space)[parts])


def level_rows(space: Discretization) -> Floats:
    """Return the ``(reservoir, n_dofs)`` rows of all levels."""
    states = space._system.states
    rows = states.means.copy()
    for row, area, (reservoir, facets) in zip(
        rows, states.areas, space._physics.reservoirs, strict=True
    ):
        if reservoir.resistance:
            row += reservoir.resistance / area * space._fluxes.through(facets, "of a reservoir")
    return rows


def system_of(space: Discretization) -> System:
    """Return the space's `System`. As an attribute it could collide with one of a subclass."""
    return space._system


def projected(space: Discretization, field: Field, name: str) -> Floats:
    """Call `project`, which a subclass may have overridden, and check both sides of the call.

    A Delta takes the built-in projection, since a subclass's own expects values at points.
    """
    deltas = deltas_in(field)
    field = without_regions(field, space._dofs)
    if not deltas and not callable(field):
        dof_values(field, space.n_dofs, name)
    try:
        values = system_of(space).point_projection(deltas) if deltas else space.project(field)
    except FracinvError as error:
        raise FracinvError(f"{name}: {error}") from error.__cause__
    if np.shape(values) != (space.n_dofs,) or not np.isfinite(values).all():
        raise FracinvError(
            f"{type(space).__name__}.project() must return {space.n_dofs} finite values, one per "
            f"degree of freedom; for {name} it gave the shape {np.shape(values)} or NaN."
        )
    return np.array(values, dtype=float)


def held_projection(space: Discretization, field: Field, trace: Floats, name: str) -> Floats:
    """Project onto the functions with the values `trace` where a Dirichlet condition rules.

    An array is taken as it is on the free degrees of freedom.
    """
    if deltas_in(field):
        # Beside its points the field is zero, which differs from the Dirichlet values.
        return projected(space, field, name) + held_projection(space, 0, trace, name)
    values = projected(space, pinned(without_regions(field, space._dofs), trace, name), name)
    values[space._system.constrained] = trace
    return values


def physics_of(space: Discretization) -> Physics:
    return space._physics


def with_physics(space: Discretization, **changes: Any) -> Discretization:
    """Return a space of the same kind, with other members of its `Physics`."""
    return space._twin(_physics=replace(space._physics, **changes))


def on_another_mesh(space: Discretization, mesh: Mesh, physics: Physics) -> Discretization:
    """Return a space of the same kind, with physics that suit the mesh."""
    return space._twin(mesh=mesh, _physics=physics)


def space_of_sources(space: Discretization) -> Discretization:
    """Return a space whose projection carries no capacity. A uniform one cancels in it anyway."""
    return space._without_capacity if space._system.uniform_capacity is None else space


def has_built_in_basis(space: Discretization) -> bool:
    return space.element is None and type(space).fe_basis is Discretization.fe_basis
