"""What a subclass of `Discretization` must keep."""

from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

from fracinv.arrays import Sparse
from fracinv.discretization.base import (
    Discretization,
    has_built_in_basis,
    physics_of,
    projected,
    system_of,
    with_physics,
)
from fracinv.discretization.conditions import Dirichlet
from fracinv.discretization.p1 import LumpedMassP1
from fracinv.discretization.symmetry import NO_SYMMETRY
from fracinv.errors import FracinvError, warn

_TOLERANCE = 1e-10
# Above this size, solvers leave the two factorisations that prove definiteness to the user.
_ALWAYS_FACTORED = 50_000
# Any consistent projection keeps a constant better than this, even with a crude quadrature.
_CONSTANT_KEPT = 1e-2


def check_discretization(space: Discretization) -> None:
    """Raise a `FracinvError` that names what a subclass broke, if it broke anything.

    The free degrees of freedom are distinct indices. Both matrices are sparse and finite, and the
    mass matrix is symmetric. On the free degrees of freedom it is positive definite, and the
    stiffness matrix's symmetric part semidefinite, to a relative tolerance of 1e-10. `project`
    returns one finite value per degree of freedom. The matrices heed a capacity and a symmetry.
    Terms that join cells heed the diffusivity, and weak values keep to Dirichlet boundaries.

    A `FracinvWarning` names what is allowed but probably not meant: a `project` that changes a
    constant, a stiffness matrix that ignores a coefficient which was passed, and fluxes or ambient
    values whose weight the matrices do not settle.
    """
    check_type(space)
    _check_matrices(space, factor=True)
    _check_projection(space)
    warn(system_of(space).doubts)


def require_space(space: Any) -> None:
    """Check, once per space, whatever does not come from this package."""
    check_type(space)
    system = system_of(space)
    is_built_in = (
        has_built_in_basis(space)
        and type(space).assemble_mass in (Discretization.assemble_mass, LumpedMassP1.assemble_mass)
        and type(space).assemble_stiffness is Discretization.assemble_stiffness
    )
    if not system.checked:
        # Asking for the free nodes also refuses a space that has none.
        factor = len(system.free) <= _ALWAYS_FACTORED
        if not is_built_in:
            _check_matrices(space, factor=factor)
        system.checked = True
    warn(system.doubts)


def check_type(space: Any) -> None:
    if not isinstance(space, Discretization):
        raise FracinvError(
            f"Expected a Discretization such as GalerkinP1(mesh), not {space!r:.60}."
        )


def _check_projection(space: Discretization) -> None:
    """The projection p of 1 is 1, or is zero on the boundary with ``A p = A 1`` for A = M or K."""
    system = system_of(space)
    values = projected(space, lambda x: 1 + 0 * x[0], "a constant")
    change = values - 1
    if np.abs(change[system.free]).max() <= _CONSTANT_KEPT:
        return
    if len(system.constrained) and not values[system.constrained].any():
        for matrix in (space.mass, space.stiffness):
            residual = (matrix @ change)[system.free] / matrix.diagonal()[system.free]
            if np.abs(residual).max() <= _CONSTANT_KEPT:
                return
    worst = values[system.free][np.abs(change[system.free]).argmax()]
    warn(
        [
            f"{type(space).__name__}.project() turns the constant 1 into {worst:.3g}, so a field "
            "given as a function differs from the same field given as an array; give its load the "
            "mass matrix's weight, or use the built-in project."
        ]
    )


def _check_matrices(space: Discretization, *, factor: bool) -> None:
    system = system_of(space)
    dofs = system.dofs
    if dofs.is_discontinuous:
        _check_joints(space)
    free = system.free
    # A graded mesh has small masses too, so each is compared with the size of its own cells.
    sizes = np.zeros(space.n_dofs)
    np.maximum.at(sizes, dofs.of_cells, dofs.cell_integrals().sum(axis=1, keepdims=True))
    for name, matrix in (("mass", space.mass), ("stiffness", system.stiffness)):
        subject = f"The {name} matrix from {type(space).__name__}.assemble_{name}()"
        if not np.isfinite(matrix.data).all():
            raise FracinvError(f"{subject} holds NaN or infinity; make every entry finite.")
        if abs(matrix - matrix.T).max() > _TOLERANCE * abs(matrix).max():
            raise FracinvError(f"{subject} is not symmetric; the method needs a symmetric one.")
        diagonal = matrix.diagonal()[free]
        strict = name == "mass"
        density = diagonal / sizes[free]
        sound = density.min() > (_TOLERANCE * density.max() if strict else 0)
        if not sound or (factor and not _is_definite(matrix[free][:, free], strict)):
            cure = "row sums do not lump a quadratic element" if strict else "check its signs"
            raise FracinvError(
                f"{subject} is not positive {'' if strict else 'semi'}definite on the free degrees "
                f"of freedom (its least diagonal entry is {diagonal.min():.3g}); {cure}."
            )
    _check_options_heeded(space)
    _check_weak_values(space)


def _check_joints(space: Discretization) -> None:
    """Terms must join the cells of a discontinuous element, and follow the diffusivity."""
    name = type(space).__name__
    of_cells = system_of(space).dofs.of_cells
    if connected_components(space.stiffness)[0] >= len(of_cells):
        raise FracinvError(
            f"{name}.element is discontinuous, and nothing joins its cells; add "
            "terms for the inner facets in assemble_stiffness(), such as an interior penalty."
        )
    twin = with_physics(space, diffusivity=np.ones((len(of_cells), 1)))
    owners = of_cells.ravel().argsort() // of_cells.shape[1]
    changes = abs(space.stiffness - twin.stiffness)
    rows, columns = (changes > _TOLERANCE * abs(space.stiffness).max()).nonzero()
    if len(rows) and (owners[rows] == owners[columns]).all():
        raise FracinvError(
            f"{name}.assemble_stiffness() ignores the diffusivity in the terms that join its "
            "cells; multiply their fluxes and their penalty by self.coefficient('diffusivity')."
        )


def _check_options_heeded(space: Discretization) -> None:
    """A matrix that stays the same when the capacity or the symmetry changes has ignored it."""
    physics = physics_of(space)
    twins = []
    if physics.uniform_capacity != 1:
        # Any capacity serves that is not the space's own.
        other = np.full((len(space.mesh.cells), 1), np.pi * (physics.uniform_capacity or 1))
        twins.append(("capacity", "mass", with_physics(space, capacity=other)))
    if physics.symmetry.power:
        flat = with_physics(space, symmetry=NO_SYMMETRY)
        twins += [("symmetry", "mass", flat), ("symmetry", "stiffness", flat)]
    for option, name, twin in twins:
        if not (getattr(space, name) != getattr(twin, name)).nnz:
            raise FracinvError(
                f"{type(space).__name__}.assemble_{name}() ignores {option}=; start from "
                f"super().assemble_{name}(), or assemble on self.fe_basis in that method."
            )


def _check_weak_values(space: Discretization) -> None:
    """Values in cells that are clear of every Dirichlet boundary must make no load."""
    system = system_of(space)
    if system.weak_load is None:
        return
    of_cells = system.dofs.of_cells
    is_held = physics_of(space).under(Dirichlet, system.dofs)
    values = np.ones(space.n_dofs)
    values[of_cells[is_held[of_cells].any(axis=1)]] = 0
    load = system.weak_load(values) - system.weak_load(0 * values)
    if np.abs(load).max() > _TOLERANCE * abs(space.stiffness).max():
        raise FracinvError(
            f"{type(space).__name__} imposes values where the condition is not Dirichlet; assemble "
            "those terms, in the stiffness matrix and in the load, on self.dirichlet_facets alone."
        )


def _is_definite(matrix: Sparse, strict: bool) -> bool:
    """Look at the signs of the pivots, which are those of the eigenvalues."""
    margin = sp.diags(matrix.diagonal() * (-_TOLERANCE if strict else _TOLERANCE))
    try:
        factors = splu(
            (matrix + margin).tocsc(),
            "MMD_AT_PLUS_A",
            diag_pivot_thresh=0,
            options={"SymmetricMode": True},
        )
    except RuntimeError:
        return False
    return bool((factors.perm_r == factors.perm_c).all() and (factors.U.diagonal() > 0).all())
