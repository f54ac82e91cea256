"""The forward problem, solved mode by mode without steps in time."""

from collections.abc import Mapping
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from fracinv.arrays import Floats
from fracinv.discretization.base import Discretization
from fracinv.discretization.contract import require_space
from fracinv.discretization.fields import Field
from fracinv.errors import FracinvError, warn
from fracinv.forward.forcing import separated
from fracinv.forward.kernels import Kernels, Profile, checked_profile
from fracinv.forward.mittag_leffler import as_order
from fracinv.forward.piecewise import Piecewise
from fracinv.forward.problem import Forcing, checked_times, field_values
from fracinv.spectral.choice import checked_basis
from fracinv.spectral.protocol import Basis
from fracinv.spectral.steady import steady_state


class ForwardModel:
    """The equation ``∂ₜᵅ u + A u = f`` with a Caputo derivative, on a space with operator A.

    Parameters
    ----------
    space : Discretization
        The space, its operator and its boundary conditions.
    alpha : float
        The order, with ``0 < alpha <= 2``.
    basis : EigenBasis, SineBasis or KrylovBasis, optional
        By default the fastest that is accurate.
    source_profile : callable, optional
        A function of time. The source is then ``source(x) * source_profile(t)``, also for the
        solvers that recover it.
    """

    def __init__(
        self,
        space: Discretization,
        alpha: float,
        basis: Basis | None = None,
        source_profile: Profile | None = None,
    ) -> None:
        self.alpha = as_order(alpha)
        self.source_profile = checked_profile(source_profile)
        require_space(space)
        self.space = space
        self.basis = checked_basis(basis, space, self.alpha)

    def __repr__(self) -> str:
        return f"<ForwardModel: alpha = {self.alpha:g}, {self.basis!r}>"

    @cached_property
    def _steady(self) -> Floats:
        """The state that the Dirichlet and ambient values hold. The modes describe the rest."""
        return steady_state(self.space)

    def _with_order(self, alpha: float) -> "ForwardModel":
        """Return a model of another order that shares the basis and the steady state."""
        model = ForwardModel(self.space, alpha, self.basis, self.source_profile)
        model._steady = self._steady
        return model

    def _inputs(self, fields: Mapping[str, Field]) -> dict[str, Floats]:
        """Return all that drives the modes: the named fields, and the fluxes as a ``"load"``."""
        space = self.space
        inputs = {name: field_values(space, self.alpha, name, f) for name, f in fields.items()}
        if "initial" in inputs:
            inputs["initial"][space._free] -= self._steady[space._free]
        if (flux := space._boundary_data[2]).any():
            inputs["load"] = space._mass_solver.solve(flux)
        return {name: values for name, values in inputs.items() if values.any()}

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
            Zero or positive, in any order.
        initial, source, velocity : number, callable or array
            The fields. A velocity needs ``alpha > 1``.
        forcing : callable, optional
            A general right-hand side ``forcing(x, t)``, added to the source.

        Returns
        -------
        ndarray
            Of shape ``(len(times), n_dofs)``, or ``(n_dofs,)`` for one number.
        """
        given = checked_times(times)
        moments = np.atleast_1d(given)
        inputs = self._inputs({"initial": initial, "source": source, "velocity": velocity})
        kinds: list[str | Piecewise] = list(inputs)
        fields = np.array(list(inputs.values())).reshape(-1, self.space.n_dofs)
        if forcing is not None and moments.any():
            terms, factors = separated(self.space, forcing, moments.max())
            fields = np.vstack([fields, terms])
            kinds = [*kinds, factors]
        solution = np.tile(self._steady, (len(moments), 1))
        if len(fields):
            kernels = Kernels(self.alpha, moments, kinds, self.source_profile)
            answer = self.basis._expand(fields, kernels.scale).resolve(kernels)
            warn(answer.warnings)
            solution += answer.fields()
        return solution if given.ndim else solution[0]


def require_model(model: object) -> None:
    if not isinstance(model, ForwardModel):
        raise FracinvError(f"Expected a ForwardModel(space, alpha), not {model!r:.60}.")
