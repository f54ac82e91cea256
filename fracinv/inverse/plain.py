"""The modes of the prior, which are those of the domain and owe nothing to the coefficients.

Where the coefficients are about even, the model's own modes are the same, and serve instead.
"""

import numpy as np

from fracinv.arrays import Floats, Indices
from fracinv.discretization.base import Discretization, physics_of, system_of, with_physics
from fracinv.discretization.coefficients import Checked
from fracinv.discretization.conditions import Neumann
from fracinv.forward.model import ForwardModel
from fracinv.spectral.choice import checked_basis
from fracinv.spectral.krylov.basis import KrylovBasis
from fracinv.spectral.protocol import Basis

# The largest ratios that count as even. The capacity divides a source, so its jumps matter more
# than those of the diffusivity, from place to place or from one direction to another.
_EVEN_CAPACITY = 1.3
_EVEN_DIFFUSIVITY = 3.0
# The reaction may vary by as much as the eigenvalue of this mode.
_LOW_MODE = 5


def _in_cells(coefficient: Checked, space: Discretization) -> Floats:
    """Return the value at each cell's centre, or a tensor's eigenvalues, as ``(cell, k)``."""
    values = system_of(space).dofs.coefficient_at(coefficient, space.mesh.shape.centre)[:, 0]
    return np.linalg.eigvalsh(values) if values.ndim == 3 else values[:, None]


def is_even(space: Discretization) -> bool:
    physics = physics_of(space)
    diffusivity = _in_cells(physics.diffusivity, space)
    capacity = _in_cells(physics.capacity, space)
    rates = _in_cells(physics.reaction, space) / capacity.mean()
    return bool(
        diffusivity.max() <= _EVEN_DIFFUSIVITY * diffusivity.min()
        and capacity.max() <= _EVEN_CAPACITY * capacity.min()
        and np.ptp(rates) <= system_of(space).eigenvalue_of_mode(_LOW_MODE)
    )


def prior_basis(model: ForwardModel) -> Basis:
    """Return the model's basis if its coefficients are even, and else the `plain_basis`."""
    return model.basis if is_even(model.space) else plain_basis(model, system_of(model.space).free)


def plain_basis(model: ForwardModel, free: Indices, *, with_capacity: bool = False) -> Basis:
    """Return that of the model's space with mean coefficients, and no absorption or flow."""
    space = model.space
    physics = physics_of(space)
    system = system_of(space)
    logs = np.log(_in_cells(physics.diffusivity, space)).mean(axis=1)
    even = Discretization(
        space.mesh,
        diffusivity=float(np.exp(np.average(logs, weights=space.mesh.volumes))),
        capacity=system.total_mass / system.volume,
        boundary=Neumann(),
    )
    even.element = space.element
    capacity = physics.capacity if with_capacity else physics_of(even).capacity
    plain = with_physics(even, symmetry=physics.symmetry, capacity=capacity)
    vars(plain)["free_dofs"] = free
    if model.has_modes and model.basis.solver != "auto":
        return KrylovBasis(plain, solver=model.basis.solver)
    return checked_basis(None, plain, alpha=1.0)
