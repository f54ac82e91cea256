"""The finite element space and its operator."""

from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from fracinv.arrays import Floats, Indices, Sparse, as_floats, frozen
from fracinv.discretization import assembly
from fracinv.discretization.conditions import (
    Boundary,
    Dirichlet,
    Neumann,
    Robin,
    conditions_on_facets,
)
from fracinv.discretization.dofs import Dofs, Patch
from fracinv.discretization.fields import (
    Coefficient,
    Field,
    Function,
    checked_coefficient,
    dof_values,
    is_zero,
    sampled,
    signed,
)
from fracinv.discretization.mass_solver import MassSolver
from fracinv.errors import FracinvError
from fracinv.mesh.geometry import spelled
from fracinv.mesh.mesh import Mesh
from fracinv.progress import report

# A point of a curved boundary lies outside the straight cell by a few hundredths of its height.
OUTSIDE = -0.05


class Discretization:
    """A finite element space with the operator ``-div(k grad u) + c u``.

    A subclass sets `element`, or overrides any of `assemble_mass`, `assemble_stiffness`, `project`
    and `free_dofs`. Matrices are assembled on first use.

    Parameters
    ----------
    mesh : Mesh
        The domain.
    diffusivity : number, callable or {region: number}
        k, which is positive. A mapping must cover every cell.
    reaction : number, callable or {region: number}
        c, which is zero or positive. Regions that a mapping leaves out have none.
    boundary : condition or {boundary: condition}, optional
        Parts that are not named keep u = 0. One condition alone covers the whole boundary.

    Attributes
    ----------
    element : skfem.Element or None
        A continuous Lagrange element; ``None`` is the linear one of the mesh's dimension.
    """

    element: Any = None

    def __init__(
        self,
        mesh: Mesh,
        *,
        diffusivity: Coefficient = 1.0,
        reaction: Coefficient = 0.0,
        boundary: Boundary = None,
    ) -> None:
        if not isinstance(mesh, Mesh):
            raise FracinvError(
                f"Expected a fracinv.Mesh, not {type(mesh).__name__}; use Mesh.read(path) or "
                "Mesh.from_skfem(m)."
            )
        self.mesh = mesh
        self._diffusivity = checked_coefficient(diffusivity, mesh, "diffusivity", or_zero=False)
        self._reaction = checked_coefficient(reaction, mesh, "reaction", or_zero=True)
        self._conditions = conditions_on_facets(mesh, boundary)
        for coefficient in (self._diffusivity, self._reaction):
            if callable(coefficient):  # Refuse a wrong sign now rather than on first use.
                coefficient(mesh.points[mesh.cells].mean(axis=1, keepdims=True).transpose(2, 0, 1))

    def __repr__(self) -> str:
        return f"<{type(self).__name__} on {self.mesh!r}>"

    @cached_property
    def _element(self) -> Any:
        import skfem

        dim = self.mesh.dim
        element = self.element
        if element is None:
            return (skfem.ElementLineP1, skfem.ElementTriP1, skfem.ElementTetP1)[dim - 1]()
        if not (
            isinstance(element, skfem.ElementH1)
            and element.nodal_dofs == 1
            and np.isfinite(getattr(element, "doflocs", np.nan)).all()
            and (element.dim, element.refdom.nnodes) == (dim, dim + 1)
        ):
            raise FracinvError(
                f"{type(self).__name__}.element must be an instance of a continuous Lagrange "
                f"element for simplices in {dim}D, such as "
                f"skfem.Element{('Line', 'Tri', 'Tet')[dim - 1]}P2(), not {element!r}."
            )
        return element

    @cached_property
    def fe_basis(self) -> Any:
        """The scikit-fem basis, for a subclass to assemble on."""
        import skfem

        # scikit-fem's default order is too low for the mass matrix of quadratic tetrahedra.
        degree = 2 * self._element.maxdeg
        order = degree + 1 if self.mesh.dim == 3 and degree >= 4 else degree
        return skfem.Basis(self.mesh.to_skfem(), self._element, intorder=order)

    @property
    def _has_closed_forms(self) -> bool:
        return self.element is None and type(self).fe_basis is Discretization.fe_basis

    @cached_property
    def _dofs(self) -> Dofs:
        mesh = self.mesh
        if self._has_closed_forms:
            return Dofs(mesh, self._element, mesh.cells, mesh.cells, mesh.points)
        basis = self.fe_basis
        points = np.vstack([mesh.points, basis.doflocs.T[len(mesh.points) :]])
        return Dofs(mesh, basis.elem, basis.mesh.t.T, basis.element_dofs.T, frozen(points))

    @property
    def n_dofs(self) -> int:
        """The number of degrees of freedom. The mesh's vertices come first among them."""
        return len(self._dofs.points)

    @property
    def dof_points(self) -> Floats:
        """Where the degrees of freedom stand, of shape ``(n_dofs, dim)``."""
        return self._dofs.points

    @cached_property
    def free_dofs(self) -> Indices:
        """The indices of the degrees of freedom that no Dirichlet condition fixes."""
        free = np.ones(self.n_dofs, bool)
        for condition, facets in self._conditions:
            if isinstance(condition, Dirichlet):
                free[self._dofs.on_facets(facets)] = False
        return frozen(np.flatnonzero(free))

    def _weighted_mass(self, weight: Floats | Function) -> Sparse:
        if self._has_closed_forms and not callable(weight):
            return assembly.linear_mass(self.mesh, weight)
        return assembly.general_mass(self.fe_basis, weight)

    def assemble_mass(self) -> Sparse:
        """Return the mass matrix over all degrees of freedom."""
        return self._weighted_mass(np.ones(len(self.mesh.cells)))

    def assemble_stiffness(self) -> Sparse:
        """Return the stiffness matrix over all degrees of freedom, reaction and Robin included."""
        if self._has_closed_forms and not callable(self._diffusivity):
            matrix = assembly.linear_diffusion(self.mesh, self._diffusivity)
        else:
            matrix = assembly.general_diffusion(self.fe_basis, self._diffusivity)
        if callable(self._reaction) or self._reaction.any():
            matrix = matrix + self._weighted_mass(self._reaction)
        for condition, facets in self._conditions:
            if isinstance(condition, Robin):
                patch = self._dofs.facet_patch(facets)
                matrix = matrix + patch.facet_mass(self._transfer(condition, patch), self.n_dofs)
        return matrix

    def _assembled(self, method: str) -> Sparse:
        report("assembling")
        matrix = getattr(self, method)()
        shape = (self.n_dofs, self.n_dofs)
        if not sp.issparse(matrix) or matrix.shape != shape or matrix.dtype.kind not in "fiu":
            raise FracinvError(
                f"{type(self).__name__}.{method}() must return a real SciPy sparse matrix of shape "
                f"{shape}, not {type(matrix).__name__} of shape {np.shape(matrix)}."
            )
        return sp.csr_matrix(matrix, dtype=float)

    @cached_property
    def mass(self) -> Sparse:
        """The result of `assemble_mass`."""
        return self._assembled("assemble_mass")

    @cached_property
    def stiffness(self) -> Sparse:
        """The result of `assemble_stiffness`."""
        return self._assembled("assemble_stiffness")

    @cached_property
    def _free(self) -> Indices:
        """`free_dofs`, checked, since a subclass may supply them."""
        free = np.asarray(self.free_dofs)
        if free.size == 0:
            raise FracinvError(
                "The mesh has no free node: Dirichlet conditions fix them all; refine the mesh."
            )
        if free.ndim == 1 and free.dtype.kind in "iu":
            free = np.sort(free).astype(np.int64)
            if free[0] >= 0 and free[-1] < self.n_dofs and np.diff(free).all():
                return free
        raise FracinvError(
            f"{type(self).__name__}.free_dofs must be a property that gives distinct integer "
            f"indices from 0 to {self.n_dofs - 1}."
        )

    @cached_property
    def _fixed(self) -> Indices:
        return np.delete(np.arange(self.n_dofs), self._free)

    @cached_property
    def _mass_solver(self) -> MassSolver:
        return MassSolver(self.mass, self._free)

    @cached_property
    def _cell_eigenvalue(self) -> float:
        """The Rayleigh quotient of a typical shape function."""
        return float(self.stiffness.diagonal().sum() / self.mass.diagonal().sum())

    def _eigenvalue_error(self, eigenvalues: Floats) -> Floats:
        """Return the order of magnitude of the eigenvalues' relative error, which levels off."""
        error = (eigenvalues / self._cell_eigenvalue) ** self._element.maxdeg
        return np.asarray(error / (1 + error / 0.2))

    def _on(self, patch: Patch, field: Field, name: str) -> Floats:
        """Return a field's values at quadrature points."""
        if callable(field):
            return sampled(field, patch.x, name)
        return patch.values(dof_values(field, self.n_dofs, name))

    def _transfer(self, condition: Robin, patch: Patch) -> Floats:
        given = condition.coefficient
        name = "Robin coefficient"
        return self._on(
            patch, signed(given, name, or_zero=True) if callable(given) else given, name
        )

    @cached_property
    def _boundary_data(self) -> tuple[Floats, Floats, Floats]:
        """The Dirichlet values, the load of the ambient values, and the load of the fluxes."""
        values, ambient, flux = np.zeros((3, self.n_dofs))
        for condition, facets in self._conditions:
            if isinstance(condition, Dirichlet):
                dofs = self._dofs.on_facets(facets)
                value = condition.value
                name = "Dirichlet value"
                if callable(value):
                    values[dofs] = sampled(value, self.dof_points[dofs].T, name)
                else:
                    values[dofs] = dof_values(value, self.n_dofs, name)[dofs]
            elif isinstance(condition, Neumann) and not is_zero(condition.flux):
                patch = self._dofs.facet_patch(facets)
                patch.add_load(self._on(patch, condition.flux, "flux"), flux)
            elif isinstance(condition, Robin) and not is_zero(condition.ambient):
                patch = self._dofs.facet_patch(facets)
                outside = self._on(patch, condition.ambient, "ambient value")
                patch.add_load(self._transfer(condition, patch) * outside, ambient)
        values[self._free] = 0
        return values, ambient, flux

    def interpolate(self, field: Field) -> Floats:
        """Return a field's values at `dof_points`."""
        if callable(field):
            return np.array(sampled(field, self.dof_points.T, "the field"))
        return dof_values(field, self.n_dofs, "The field")

    def project(self, field: Field) -> Floats:
        """Return a field as one value per degree of freedom.

        A number or an array is taken as it is. A callable keeps its own values on the Dirichlet
        degrees of freedom and is projected with `mass` on the others. For a function that
        vanishes there, this is the paper's projection.
        """
        if not callable(field):
            return dof_values(field, self.n_dofs, "The field")
        load, trace = np.zeros((2, self.n_dofs))
        for patch in self._dofs.patches():
            patch.add_load(sampled(field, patch.x, "the field"), load)
        if len(self._fixed):
            values = sampled(field, self.dof_points[self._fixed].T, "the field", finite=False)
            trace[self._fixed] = np.where(np.isfinite(values), values, 0)
        return trace + self._mass_solver.solve(load - self.mass @ trace)

    def _probes(self, points: ArrayLike, *, extrapolate: bool = False) -> Sparse:
        targets = as_floats(points, "points")
        dim = self.mesh.dim
        targets = targets[:, None] if dim == 1 and targets.ndim == 1 else targets
        if targets.ndim != 2 or targets.shape[1] != dim:
            raise FracinvError(
                f"points must have the shape (k, {dim}), not {targets.shape}; give one per row."
            )
        cells, depths = self.mesh._search.locate(targets)
        if not extrapolate and len(outside := np.flatnonzero(depths < OUTSIDE)):
            raise FracinvError(
                f"Point {outside[0]} at {spelled(targets[outside[0]])} lies outside the mesh "
                f"({len(outside)} do); check its units, or pass extrapolate=True."
            )
        return self._dofs.probes(targets, cells)

    def evaluate(self, u: ArrayLike, points: ArrayLike, *, extrapolate: bool = False) -> Floats:
        """Return the values of `u`, or of each of its rows, at ``(k, dim)`` points.

        A point more than a twentieth of a cell outside the mesh is refused, unless `extrapolate`.
        """
        values = as_floats(u, "u")
        if values.ndim != 2 or values.shape[1] != self.n_dofs:
            values = dof_values(values, self.n_dofs, "u")
        return np.asarray(self._probes(points, extrapolate=extrapolate) @ values.T).T

    def norm(self, u: Field) -> float:
        """Return the true L2 norm, whatever the mass matrix."""
        return self.error(0, u)

    def error(self, u: ArrayLike, exact: Field, *, relative: bool = False) -> float:
        """Return the L2 distance from `u` to a field; `relative` divides by the field's norm."""
        values = dof_values(u, self.n_dofs, "u")
        given = exact if callable(exact) else dof_values(exact, self.n_dofs, "The field")
        distance = size = 0.0
        for patch in self._dofs.patches():
            truth = sampled(given, patch.x, "the field") if callable(given) else patch.values(given)
            distance += float(np.vdot(patch.weights, (patch.values(values) - truth) ** 2))
            size += float(np.vdot(patch.weights, truth**2))
        if relative and size == 0:
            raise FracinvError(
                "A relative error needs a field that is not zero; drop relative=True."
            )
        return float(np.sqrt(distance / size if relative else distance))
