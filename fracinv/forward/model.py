"""The forward problem, solved without steps in time: mode by mode, or else by resolvents."""

from __future__ import annotations

import copy
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse.linalg import LinearOperator

from fracinv.arrays import Floats, finite_or_zero
from fracinv.discretization.base import Discretization, physics_of, system_of
from fracinv.discretization.coefficients import refuse_varying
from fracinv.discretization.contract import check_type, require_space
from fracinv.discretization.delta import Delta
from fracinv.discretization.fields import Field
from fracinv.discretization.system import System
from fracinv.errors import warn
from fracinv.forward.courses import Course, Fitted
from fracinv.forward.drives import Drives
from fracinv.forward.equation import Equation, has_modes, with_first_levels
from fracinv.forward.evolution import Evolution, Excitation
from fracinv.forward.forcing import separated_forcing
from fracinv.forward.inputs import Forcing, checked_times, field_values, without_wells
from fracinv.forward.memory import label_of
from fracinv.forward.operator import EvolvingOperator, ModalOperator, applied, checked_fields
from fracinv.forward.profiles import SharedProfile
from fracinv.forward.regional import Alpha, has_variable_order, memory_on
from fracinv.forward.responses import Kind, Responses
from fracinv.forward.steady import at_any_times, final_state
from fracinv.forward.variable_order import refuse_variable_order
from fracinv.immutable import Immutable
from fracinv.series import Profile, checked_profile
from fracinv.spectral.choice import checked_basis
from fracinv.spectral.protocol import Answer, Basis, SpectralFunction, without_modes

# A field that differs from its mean by this share is constant but for rounding.
_ROUNDING = 1e-14


class ForwardModel(Immutable):
    """The equation ``∂ₜᵅ u + A u = f`` with a Caputo derivative, on a space with operator A.

    Parameters
    ----------
    space : Discretization
        The space, its operator and its boundary conditions.
    alpha : float, Memory or mapping
        The order, with ``0 < alpha <= 2``, or any other operator in time, or one of them for each
        region. The attribute `memory` holds the operator, and `alpha` only its highest order.
    basis : EigenBasis, SineBasis or KrylovBasis, optional
        By default the fastest that is accurate. With a flow, a reservoir or several memories there
        is none, and `has_modes` is false.
    source_profile : callable or Series, optional
        A function of time. The source is then ``source(x) * source_profile(t)``, also for the
        solvers that recover it. Pulses of a function are found down to 1e-4 of the latest time,
        and an integrable singularity at t = 0 is allowed. A `Series` is taken exactly.
    """

    _read_only = ("space", "memory", "alpha", "basis", "source_profile", "has_modes")

    def __init__(
        self,
        space: Discretization,
        alpha: Alpha,
        basis: Basis | None = None,
        source_profile: Profile | None = None,
    ) -> None:
        check_type(space)
        self.memory = memory_on(alpha, space.mesh)
        if has_variable_order(self.memory):
            refuse_variable_order()
        self.alpha = self.memory.leading_order
        self.source_profile = checked_profile(source_profile)
        self._shared = None if source_profile is None else SharedProfile(source_profile)
        if varying := physics_of(space).varying:
            refuse_varying(varying[0])
        require_space(space)
        self.space = space
        self.has_modes = has_modes(space, self.memory)
        if not self.has_modes:  # What is wrong with a flow is refused now.
            vars(self)["_equation"] = Equation(space, self.memory)
        if basis is not None:
            require_modes(self, "A basis")
            vars(self)["basis"] = checked_basis(basis, space, self.alpha)

    def __setattr__(self, name: str, value: object) -> None:
        if name == "basis":  # It may not have been made yet.
            raise self._refusal(name)
        super().__setattr__(name, value)

    def __repr__(self) -> str:
        way = repr(self.basis) if self.has_modes else f"by resolvents on {self.space!r}"
        return f"<ForwardModel: {label_of(self.memory)}, {way}>"

    @cached_property
    def basis(self) -> Basis:
        """The basis that was given, or else the one that is chosen on first use."""
        require_modes(self, "This method")
        return checked_basis(None, self.space, self.alpha)

    @cached_property
    def _equation(self) -> Equation:
        return Equation(self.space, self.memory)

    @cached_property
    def _drives(self) -> Drives:
        return Drives.of(self.space)

    def solve(
        self,
        times: ArrayLike,
        initial: Field = 0,
        source: Field = 0,
        velocity: Field = 0,
        forcing: Forcing | None = None,
    ) -> Floats:
        """Return the solution at the given times.

        Parameters
        ----------
        times : float or array_like
            Zero or positive, in any order. ``inf`` is the steady state.
        initial, source, velocity : number, callable or array
            The fields. A velocity needs ``alpha > 1``.
        forcing : callable, optional
            A general right-hand side ``forcing(x, t)``, added to the source.

        Returns
        -------
        ndarray
            Of shape ``(len(times), n_dofs)``, or ``(n_dofs,)`` for one number.
        """
        source, forcing, wells = without_wells(source, forcing)
        given = {"initial": initial, "source": source, "velocity": velocity}
        fields = {n: field_values(self.space, self.memory, n, f) for n, f in given.items()}
        evolved = self._in_modes if self.has_modes else self._by_resolvents
        final = partial(
            final_state, self.space, self.memory, fields, self.source_profile, forcing, wells
        )
        return at_any_times(times, partial(evolved, fields, forcing, wells), final)

    def _by_resolvents(
        self,
        given: dict[str, Floats],
        forcing: Forcing | None,
        wells: Sequence[Delta],
        moments: Floats,
    ) -> Floats:
        drives = drives_of(self, moments, wells)
        evolution = evolution_of(self, moments, with_histories=bool(drives.kinds or forcing))
        terms = known_terms(self, evolution, given, drives)
        solution = np.sum([evolution.summed(*term) for term in terms], axis=0)
        if forcing is not None and moments.any():
            rates, factors = separated_forcing(self.space, forcing, moments)
            solution += evolution.summed(
                evolution.of_fields("source", rates), Course(Fitted(factors), True)
            )
        return with_first_levels(self.space, solution, moments, given["initial"])

    def _in_modes(
        self,
        given: dict[str, Floats],
        forcing: Forcing | None,
        wells: Sequence[Delta],
        moments: Floats,
    ) -> Floats:
        inputs = _modal_inputs(system_of(self.space), given)
        drives = drives_of(self, moments, wells)
        kinds: list[Kind] = [*inputs, *drives.kinds]
        fields = np.vstack([*inputs.values(), drives.fields])
        if forcing is not None and moments.any():
            terms, factors = separated_forcing(
                self.space, forcing, self.memory.history_times(moments)
            )
            fields = np.vstack([fields, terms])
            if len(terms):
                kinds.append(factors)
        solution = np.tile(system_of(self.space).steady_state, (len(moments), 1))
        if len(fields):
            responses = Responses(self.memory, moments, kinds, self.source_profile)
            levels = _levels(system_of(self.space), fields)
            if levels.any():
                solution += responses(np.zeros(1))[0] @ levels
                fields = np.where(np.isclose(fields, levels, _ROUNDING, 0), 0, fields - levels)
            answer = DrivenExpansion(self.basis, fields, responses, drives).resolve(responses)
            warn(answer.warnings)
            solution += answer.fields()
        if drives.kinds:
            solution += drives.factors(moments) @ drives.direct
        return solution

    def apply(self, function: Callable[[Floats], ArrayLike], field: Field) -> Floats:
        """Return ``function(A) field``, with ``A = M⁻¹ K`` and the conditions taken as zero.

        Parameters
        ----------
        function : callable
            Takes an array of eigenvalues, and returns a real number for each. A Krylov basis also
            calls it between the eigenvalues, and somewhat beyond them.
        field : number, callable, Delta or array
            It is projected as an initial value is.
        """
        return applied(self.basis, function, field)

    def operator(
        self,
        times: ArrayLike,
        unknowns: str | Sequence[str] = ("initial", "source"),
        observe: Any = None,
    ) -> LinearOperator:
        """Return the map from the stacked fields to the stacked snapshots, for SciPy's solvers.

        The conditions are taken as zero. On every basis the map is linear to rounding, and
        ``rmatvec`` is its plain transpose. Without modes, both hold to about 1e-7.

        Parameters
        ----------
        times : float or array_like
            The snapshots are stacked in this order.
        unknowns : sequence of str
            Any of ``"initial"``, ``"source"`` and ``"velocity"``, each with `n_dofs` values.
        observe : matrix or LinearOperator, shape (k, n_dofs), optional
            Each snapshot u is then replaced by ``observe @ u``.
        """
        moments = np.atleast_1d(checked_times(times))
        names = checked_fields(unknowns, self.memory)
        if self.has_modes:
            responses = Responses(self.memory, moments, names, self._shared)
            return ModalOperator(self.basis, responses, names, observe)
        evolution = evolution_of(self, moments, with_histories=False)
        return EvolvingOperator(evolution, source_course(self), names, observe)


def _levels(system: System, fields: Floats) -> Floats:
    """Return the fields' means on each insulated part, which are modes of the eigenvalue zero.

    A basis errs by a share of what it expands, so an offset such as 300 K is kept out of it.
    """
    parts = system.insulated_parts
    weights = parts @ system.mass
    means = (fields @ weights.T) / (weights @ np.ones(system.n_dofs))
    return np.asarray(means @ parts)


class DrivenExpansion:
    """Expanded ``(input, n_dofs)`` fields, whose errors are judged by the drives' size too.

    Once the solution has caught up with a condition, the response is mere rounding, which no basis
    can resolve to a relative error. A basis allows for terms that cancel if it sees them, so a
    field of the drives' size is both added and subtracted.
    """

    def __init__(self, basis: Basis, fields: Floats, responses: Responses, drives: Drives) -> None:
        self._signs = np.array([1.0, -1.0] if drives.kinds else [])
        if drives.kinds:
            slowest = max(responses.scale, system_of(basis.space).pencil.bottom)
            reference = drives.reference(responses.times, slowest)
            fields = np.vstack([reference, reference, fields])
        self._expansion = basis.expand(fields, responses.scale)

    def resolve(self, responses: SpectralFunction) -> Answer:
        """Apply ``(mode, time, input)`` responses."""

        def transfer(eigenvalues: Floats) -> Floats:
            values = responses(eigenvalues)
            signs = np.broadcast_to(self._signs, (*values.shape[:2], len(self._signs)))
            return np.concatenate([signs, values], axis=2) if signs.size else values

        return self._expansion.resolve(transfer)


def _modal_inputs(system: System, fields: Mapping[str, Floats]) -> dict[str, Floats]:
    """Return the named fields, and constant fluxes as a ``"load"``.

    The initial value is given as its distance from the steady state. What is zero is left out.
    """
    inputs = {**fields, "initial": fields["initial"].copy()}
    inputs["initial"][system.free] -= system.steady_state[system.free]
    if system.boundary.flux_load.any():
        inputs["load"] = system.mass_solver.solve(system.boundary.flux_load)
    return {name: values for name, values in inputs.items() if values.any()}


def shared_profile(model: ForwardModel) -> Profile | None:
    """Return the model's profile in a form that `Responses` fits once for all orders."""
    return model._shared


def drives_of(model: ForwardModel, times: Floats, wells: Sequence[Delta] = ()) -> Drives:
    """Return the conditions that vary up to the latest time. Profiles are fitted only once."""
    drives = model._drives.with_wells(model.space, wells)
    return drives.during(model.space, model.memory.history_times(finite_or_zero(times)))


def evolution_of(
    model: ForwardModel, times: Floats, *, with_histories: bool, keeps: bool = False
) -> Evolution:
    with_histories |= model.source_profile is not None
    return Evolution(model._equation, times, with_histories=with_histories, keeps=keeps)


def source_course(model: ForwardModel) -> Course | None:
    return None if model._shared is None else Course(model._shared, True)


def known_terms(
    model: ForwardModel, evolution: Evolution, given: Mapping[str, Floats], drives: Drives
) -> list[tuple[Excitation, Course | None]]:
    """Return the inputs of all `field_values` and conditions. The first is all that is sudden."""
    boundary = system_of(model.space).boundary
    start = (given["initial"] + boundary.values)[None]
    sudden = evolution.of_fields("initial", start, as_given=True)
    sudden += evolution.of_conditions(boundary, from_rest=False)
    sudden += evolution.of_fields("velocity", given["velocity"][None])
    source = evolution.of_fields("source", given["source"][None])
    course = source_course(model)
    terms = [(sudden + source, course)] if course is None else [(sudden, None), (source, course)]
    return terms + [(evolution.of_conditions(drive.data), drive.kind) for drive in drives.each]


def require_modes(model: ForwardModel, subject: str) -> None:
    if not model.has_modes:
        raise without_modes(subject)


def has_basis(model: ForwardModel) -> bool:
    """Tell whether a model was given its basis, or has already made one."""
    return "basis" in vars(model)


def with_basis(model: ForwardModel, basis: Basis) -> ForwardModel:
    """Return the same model on another basis."""
    other = copy.copy(model)
    vars(other)["basis"] = basis
    return other


def by_resolvents(model: ForwardModel) -> ForwardModel:
    """Return the same model, solved as if it had no modes."""
    other = copy.copy(model)
    vars(other)["has_modes"] = False
    return other


def with_order(model: ForwardModel, alpha: float) -> ForwardModel:
    """Return a model of another order that shares the basis, and the fits of the profiles."""
    other = ForwardModel(model.space, alpha, model.basis, model.source_profile)
    other._shared = model._shared
    other._drives = model._drives
    return other
