"""The likelihood of the data, as a quadratic form in the coefficients of one fixed set of modes.

It is the dense model, with the noise and the size of the mesh's error from the Gaussian fit.
"""

from functools import partial

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from fracinv.arrays import Floats
from fracinv.inverse.graph import Graph, shares
from fracinv.inverse.known_response import KnownReadings, observed
from fracinv.inverse.linear.dense import DenseModel
from fracinv.inverse.linear.fit import Fit
from fracinv.inverse.plain import plain_basis
from fracinv.inverse.problem import Problem
from fracinv.inverse.time_basis import TimeBasis
from fracinv.inverse.unknowns.field import Field
from fracinv.inverse.unknowns.mesh_error import mesh_errors
from fracinv.inverse.visible_modes import ALL_UP_TO, VisibleModes
from fracinv.machine import require_memory
from fracinv.measurements.whitening import Whitening
from fracinv.progress import report
from fracinv.spectral.protocol import SpectralFunction

# A large mesh gets this many of its lowest modes, and a mode for each of so many pieces.
_LOWEST = 200
_PIECES = 800
# Up to this many readings of a time bring modes of their own.
_FEW_READINGS = 400
# The modes, their readings and the smooth fields made of them are held together.
_BYTES_PER_ENTRY = 24.0
# The mesh's error is allowed for in this many of the lowest modes.
_WITH_MESH_ERROR = 200
# Beyond this sum of squared scores, rounding in the normal equations would drown the prior. Data
# that are more precise count as if they were this precise.
_MOST_INFORMATION = 1e11


def _fixed_modes(problem: Problem, graph: Graph, detail: Floats) -> VisibleModes:
    """Return all modes, or the lowest and those that small pieces of the domain load.

    Half the pieces follow the ``(n_dofs,)`` weights of `detail`. The others follow the low modes,
    and the mesh itself.
    """
    system = problem.field_system
    model = problem.model
    basis = (
        model.basis if problem.has_modes else plain_basis(model, system.free, with_capacity=True)
    )
    free = graph.within(np.isin(graph.nodes, system.free))
    if len(free) <= ALL_UP_TO:
        return VisibleModes.grown(problem, basis, len(free), None, steps=0)
    needed = _BYTES_PER_ENTRY * (_LOWEST + _PIECES) * system.n_dofs
    require_memory(needed, "A prior that is not Gaussian", "use a coarser mesh")
    quotients = (system.stiffness.diagonal() / system.mass.diagonal())[free.nodes]
    of_low_modes = shares((quotients / quotients.min()) ** (-system.dim / 2))
    weights = 4 * detail[free.nodes] + 3 * of_low_modes + 1 / len(free)
    loads = free.on_all_dofs(free.pieces(weights, _PIECES)) @ system.mass
    if (readings := problem.observation.matrix).shape[0] <= _FEW_READINGS:
        loads = sp.vstack([loads, readings[~problem.blind]], format="csr")
    loads = sp.diags(1 / np.ravel(abs(loads).sum(axis=1))) @ loads
    return VisibleModes.grown(problem, basis, _LOWEST, loads, steps=1)


class Likelihood:
    """The data are ``W c + E z + noise``, for coefficients c and standard normal errors z.

    With the noise's precision Π and ``S = Π - Π E (I + Eᵀ Π E)⁻¹ Eᵀ Π``, the `hessian` is
    ``Wᵀ S W``, over ``(field, mode)``.
    """

    def __init__(self, fit: Fit, graph: Graph, detail: Floats) -> None:
        self.problem = problem = fit.problem
        report("fixing the modes")
        self.modes = _fixed_modes(problem, graph, detail)
        report("weighing the data")
        fields = [Field(problem, name, self.modes.basis) for name in problem.fields]
        errors = mesh_errors(problem, fields, _WITH_MESH_ERROR, fit.posterior.inputs)
        basis = TimeBasis.of(problem, [problem.model.memory])
        variant = fit.model.variant.at(problem.responses(basis.times))
        self._model = model = DenseModel(
            problem, [*fields, *errors], self.modes, basis, fit.noise, variant
        )
        self._whitening = Whitening(fit.noise, problem.present)
        excess = fit.squared_scores(problem.values) / _MOST_INFORMATION
        self._levels = fit.levels * np.sqrt(max(excess, 1.0))
        at = partial(fit.layout.deviations_at, fit.theta)
        self._deviations = model.flat({each: at(each, each.eigenvalues(model)) for each in errors})
        size = len(fields) * len(self.modes.eigenvalues)
        self._deviations[:size] = 1
        columns = model.system.scaled(self._deviations, self._levels)[0]
        gram = columns.T @ columns
        self._factor = np.linalg.cholesky(np.eye(len(gram) - size) + gram[size:, size:])
        self._coupling = self._standardized(gram[size:, :size])
        self.hessian = gram[:size, :size] - self._coupling.T @ self._coupling

    def _standardized(self, of_errors: Floats) -> Floats:
        return np.asarray(scipy.linalg.solve_triangular(self._factor, of_errors, lower=True))

    def _explained(self, misfits: Floats) -> tuple[Floats, Floats]:
        pulls = self._deviations * self._model.transposed(
            self._whitening.precision(misfits, self._levels)
        )
        size = len(self.hessian)
        scores = self._standardized(pulls[size:])
        return pulls[:size] - self._coupling.T @ scores, scores

    def slope(self, misfits: Floats) -> Floats:
        """Return ``Wᵀ S r`` for ``(time, reading)`` misfits r."""
        return self._explained(misfits)[0]

    def residuals(self, misfits: Floats) -> Floats:
        """Return what the most probable errors of the mesh leave of some misfits."""
        scores = self._explained(misfits)[1]
        errors = scipy.linalg.solve_triangular(self._factor, scores, lower=True, trans="T")
        coefficients = self._deviations * np.pad(errors, (len(self.hessian), 0))
        return (
            misfits - self._model.predicted(coefficients) + self._model.predicted(0 * coefficients)
        )

    def squared_scores(self, residuals: Floats) -> float:
        """Return ``rᵀ Π r``."""
        return float(
            np.vdot(np.nan_to_num(residuals), self._whitening.precision(residuals, self._levels))
        )

    def misfit(self, recovered: Floats, *, as_given: bool = False) -> KnownReadings:
        """Return what ``(field, n_dofs)`` values leave of the data, in all modes of the basis.

        Unless the model is taken `as_given`, its eigenvalues have the drift that was learned.
        """
        model = self._model
        responses: SpectralFunction = model.variant.responses if as_given else model.variant
        known = model.known.readings(responses)
        if (evolved := model.known.evolved) is not None:
            each = map(evolved.to_fields, self.problem.fields, recovered[:, None])
            return KnownReadings(
                self.problem.values - known.values - np.dstack([*each]).sum(axis=2)
            )
        expansion = self.problem.model.basis.expand(recovered, model.variant.responses.scale)
        answer = expansion.resolve(lambda v: responses(v)[:, :, : len(recovered)])
        readings = known.values + observed(answer, self.problem.observation)
        values = self.problem.values - model.basis.at_all_times(readings)
        return KnownReadings(
            values, known.converged and answer.converged, known.warnings + answer.warnings
        )
