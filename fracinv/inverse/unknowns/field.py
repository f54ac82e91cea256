"""An initial value, a source or a velocity, as a sum of the prior's modes."""

import numpy as np

from fracinv.arrays import Floats, Sparse
from fracinv.discretization.base import space_of_sources, system_of
from fracinv.inverse.baseline import levels_of_field
from fracinv.inverse.evolved import Evolved
from fracinv.inverse.prior import Held
from fracinv.inverse.problem import Problem
from fracinv.inverse.unknowns.columns import Products
from fracinv.inverse.unknowns.laws import Flat, PowerLaw, log_variance_guess
from fracinv.inverse.unknowns.protocol import InEachMode, Recovered, Scales, Synthesis
from fracinv.inverse.variant import ModeResponses
from fracinv.inverse.visible_modes import VisibleModes
from fracinv.spectral.protocol import Basis

# A prior this many times as wide as the data says nothing.
FLAT = 30.0
# On an insulated domain, an eigenvalue below this share of the first positive one is a zero that
# a Krylov space has not yet settled.
_NULL_SHARE = 0.03


class Field(InEachMode, Recovered):
    """The field is its `unit` times a sum of the modes of the prior's `basis`.

    That unit is the capacity for a source, and else 1. `index` is its place among the responses.
    """

    def __init__(self, problem: Problem, name: str, basis: Basis) -> None:
        self.name = name
        self.laws = (name,)
        self.index = problem.fields.index(name)
        self.basis = basis
        self.system = system_of(basis.space)
        self.unit = self.system.nodal_capacity if name == "source" else 1.0
        self.centre = problem.baseline + problem.centre if name == "initial" else 0.0
        self._problem = problem
        self._mixing: tuple[Floats, Floats] | None = None

    def eigenvalues(self, scales: Scales) -> Floats:
        return scales.eigenvalues

    def law(self, scales: Scales, held: Held) -> PowerLaw:
        """Nothing is assumed of the initial value's mean on an insulated part."""
        problem = self._problem
        below = -np.inf
        if self.name == "initial" and problem.n_insulated:
            positive = scales.eigenvalues[problem.n_insulated :]
            below = _NULL_SHARE * positive[positive > 0].min(initial=scales.low_eigenvalue)
        flat = Flat(below, FLAT * problem.field_size * np.sqrt(self.system.total_mass))
        guess = log_variance_guess(scales.eigenvalues, scales.shares(self), scales.low_eigenvalue)
        return PowerLaw(guess, scales.low_eigenvalue, self.system.dim, held.prior(self.name), flat)

    def course(self, responses: ModeResponses) -> Floats:
        return responses.values[:, :, self.index]

    def loads(self, fields: Sparse) -> Sparse:
        """Return the model's loads of ``(k, n_dofs)`` values of this field, dense or sparse."""
        space = self._problem.model.space
        mass = space.mass
        if self.name == "source":
            capacity = self._problem.system.nodal_capacity
            mass = space_of_sources(space).mass if np.ndim(capacity) else mass / capacity
        return (mass @ fields.T).T

    def mixing(self, modes: VisibleModes) -> Floats | None:
        """Return the prior's modes in the model's, as ``(mode, column)``, if they are others."""
        if modes.plain is None:
            return None
        if self._mixing is None or self._mixing[0] is not modes.vectors:
            loads = self.loads(self.unit * modes.plain.vectors)
            self._mixing = modes.vectors, modes.coefficients_of(loads).T
        return self._mixing[1]

    def columns(self, responses: ModeResponses, modes: VisibleModes) -> list[Products]:
        return [Products(modes.readings, self.course(responses).T, self.mixing(modes))]

    def evolved(self, evolved: Evolved, coefficients: Floats, modes: Synthesis) -> Floats:
        return evolved.to_fields(self.name, self.inputs(self.name, coefficients, modes))

    def values(self, name: str, coefficients: Floats, modes: Synthesis) -> Floats:
        return self.unit * modes.synthesize(coefficients)

    def inputs(self, name: str, coefficients: Floats, modes: Synthesis) -> Floats:
        rates = modes.synthesize(coefficients)
        system = self._problem.field_system
        is_own = name != "source" or self.system is system
        return rates if is_own else system.rates_from_sources(self.unit * rates)

    def in_modes(
        self, coefficients: Floats, responses: ModeResponses, modes: VisibleModes
    ) -> Floats:
        mixing = self.mixing(modes)
        mixed = coefficients if mixing is None else coefficients @ mixing.T
        return np.asarray(mixed * self.course(responses).T)

    def squared_norms(self, rows: Floats) -> Floats:
        """The prior's modes are orthonormal in this norm."""
        rates = rows / self.unit
        return np.asarray(np.einsum("kn,nk->k", rates, self.system.mass @ rates.T))

    def squared_size(self, change: Floats) -> float:
        """The level of an insulated or a hot body does not count."""
        if self.name == "initial":
            parts = self._problem.system.insulated_parts
            change = change - levels_of_field(parts, self.system, change) @ parts
            change = change - self._problem.hot_level(change)
        return float(self.squared_norms(change[None])[0])
