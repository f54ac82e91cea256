"""The likelihood of the data, as a quadratic form in the coefficients of the fixed modes.

All that it takes from the Gaussian fit is here: the noise, and the size of the mesh's error.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import scipy.linalg

from fracinv.arrays import Floats, chunks
from fracinv.inverse.gaussian.search import Fit
from fracinv.inverse.known_response import KnownResponse
from fracinv.inverse.sharp.modes import FEW_READINGS, FixedModes
from fracinv.inverse.time_basis import TimeBasis
from fracinv.progress import report
from fracinv.spectral.protocol import SpectralFunction

# The mesh's error is allowed for in this many of the lowest modes.
_WITH_MESH_ERROR = 200
# Beyond this sum of squared scores, rounding in the normal equations would drown the prior. Data
# that are more precise count as if they were this precise.
_MOST_INFORMATION = 1e11
# The number of entries in a temporary array, and of whole fields that are held at once.
_BLOCK = 2**23
_FIELDS = 32


@dataclass(frozen=True, eq=False)
class Misfit:
    """What some fields leave of the ``(time, reading)`` data, and the verdict of the basis."""

    values: Floats
    converged: bool
    warnings: tuple[str, ...]


class Likelihood:
    """The data are ``W c + E z + noise``, for coefficients c and standard normal errors z.

    With the noise's precision Π and ``S = Π - Π E (I + Eᵀ Π E)⁻¹ Eᵀ Π``, the `hessian` is
    ``Wᵀ S W``, over ``(field, mode)``. Each column of ``[W, E]`` is a course over time, times the
    readings of one mode or the unit vector of one sensor.
    """

    def __init__(self, fit: Fit, modes: FixedModes, start: Floats) -> None:
        """`start` holds the ``(field, n_dofs)`` means of the Gaussian fit."""
        problem = fit.evidence.problem
        self.problem = problem
        self.modes = modes
        self._fit = fit
        self._basis = TimeBasis.of(problem, [problem.model.memory])
        self._responses = problem.responses(self._basis.times)
        self._variant = replace(fit.evidence.variant, responses=self._responses)
        self._known = KnownResponse(problem, self._responses)
        self._share = 1.0
        values = np.nan_to_num(problem.values)
        self._share /= max(1.0, np.vdot(values, self._weighted(values)) / _MOST_INFORMATION)
        self._readings = problem.observation(modes.vectors.T)
        self._set_columns(start)
        gram = self._gram()
        size = len(problem.fields) * len(modes.eigenvalues)
        self._factor = np.linalg.cholesky(np.eye(len(gram) - size) + gram[size:, size:])
        self._coupling = self._standardized(gram[size:, :size])
        self.hessian = gram[:size, :size] - self._coupling.T @ self._coupling

    def _weighted(self, residuals: Floats) -> Floats:
        """Apply Π to ``(time, reading)`` values. Those that are not used count as zero."""
        return self._share * self._fit.precision(residuals)

    def _standardized(self, of_errors: Floats) -> Floats:
        return np.asarray(scipy.linalg.solve_triangular(self._factor, of_errors, lower=True))

    def _set_columns(self, start: Floats) -> None:
        """Set the ``(column, kept time)`` `_courses`, and the row of `_readings` for each.

        The errors are those of `Variant.with_mesh_errors`. A sensor also errs between the nodes,
        by the curvature there, once for each dimension.
        """
        problem = self.problem
        layout = self._fit.hyperparameters
        eigenvalues = self.modes.eigenvalues
        n_fields = len(problem.fields)
        numbers = np.arange(len(eigenvalues))
        fields = np.vstack([start, *problem.inputs.values()])
        sizes = (problem.system.mass @ fields.T).T @ self.modes.vectors
        responses, errors = self._variant.with_mesh_errors(eigenvalues, n_fields)
        deviations = layout.deviations(self._fit.theta, eigenvalues)[n_fields:]
        deviations[n_fields:] *= np.tile(sizes[n_fields:], (2, 1))
        errors = (errors * deviations.T[:, None])[:_WITH_MESH_ERROR]
        parts = responses[:, :, :n_fields], errors
        courses = [part.transpose(2, 0, 1).reshape(-1, part.shape[1]) for part in parts]
        rows = [np.tile(numbers[: len(part)], part.shape[2]) for part in parts]
        n_readings = self._readings.shape[1]
        if n_readings <= FEW_READINGS and not problem.observation.is_identity:
            share = problem.system.dim * layout.mesh_error(self._fit.theta)
            sizes = sizes * share * self._variant.eigenvalue_error(eigenvalues)
            courses.append(self._readings.T @ np.einsum("mtf,fm->mt", responses, sizes))
            rows.append(len(numbers) + np.arange(n_readings))
            self._readings = np.vstack([self._readings, np.eye(n_readings)])
        self._courses = np.vstack(courses)
        self._rows = np.concatenate(rows)

    def _at_kept_times(self, weighted: Floats) -> Floats:
        """Apply the transpose of the time basis's interpolation."""
        interpolation = self._basis.interpolation
        return weighted if interpolation is None else interpolation.T @ weighted

    def _transposed(self, weighted: Floats) -> Floats:
        """Apply ``[W, E]ᵀ`` to ``(k, kept time, reading)`` values; return ``(k, column)`` ones."""
        by_row = weighted.reshape(-1, weighted.shape[2]) @ self._readings.T
        by_column = by_row.reshape(*weighted.shape[:2], -1)[:, :, self._rows]
        return np.asarray(np.einsum("ktc,ct->kc", by_column, self._courses))

    def _gram(self) -> Floats:
        """Return ``[W, E]ᵀ Π [W, E]``."""
        count, n_kept = self._courses.shape
        gram = np.empty((count, count))
        courses = self._basis.at_all_times(self._courses.T).T
        per_column = n_kept * max(self._readings.shape[1], count)
        for part in chunks(count, max(_BLOCK // per_column, 1)):
            report("weighing the data", part.start, count)
            columns = map(np.outer, courses[part], self._readings[self._rows[part]])
            weighted = [self._at_kept_times(self._weighted(column)) for column in columns]
            gram[part] = self._transposed(np.array(weighted))
        return (gram + gram.T) / 2

    def slope(self, misfits: Floats) -> Floats:
        """Return ``Wᵀ S r`` for ``(time, reading)`` misfits r."""
        return self._explained(misfits)[0]

    def _explained(self, misfits: Floats) -> tuple[Floats, Floats]:
        pulls = self._transposed(self._at_kept_times(self._weighted(misfits))[None])[0]
        size = len(self.hessian)
        scores = self._standardized(pulls[size:])
        return pulls[:size] - self._coupling.T @ scores, scores

    def residuals(self, misfits: Floats) -> Floats:
        """Return what the most probable errors of the mesh leave of some misfits."""
        scores = self._explained(misfits)[1]
        errors = scipy.linalg.solve_triangular(self._factor, scores, lower=True, trans="T")
        own = slice(len(self.hessian), None)
        explained = (self._courses[own].T * errors) @ self._readings[self._rows[own]]
        return misfits - self._basis.at_all_times(explained)

    def squared_scores(self, residuals: Floats) -> float:
        """Return ``rᵀ Π r``."""
        return float(np.vdot(np.nan_to_num(residuals), self._weighted(residuals)))

    def misfit(self, recovered: Floats, *, as_given: bool = False) -> Misfit:
        """Run ``(field, n_dofs)`` values through the model's own basis, in all its modes.

        Unless the model is taken `as_given`, its eigenvalues have the drift that was learned.
        """
        problem = self.problem
        responses = self._responses if as_given else self._variant
        known = self._known.readings(responses)
        expansion = problem.model.basis.expand(recovered, self._responses.scale)
        answer = expansion.resolve(partial(_of_first, responses, len(recovered)))
        blocks = [
            problem.observation(answer.modes.synthesize(answer.coefficients[part]))
            for part in chunks(len(answer.coefficients), _FIELDS)
        ]
        values = problem.values - self._basis.at_all_times(known.values + np.vstack(blocks))
        return Misfit(
            values, known.converged and answer.converged, known.warnings + answer.warnings
        )


def _of_first(responses: SpectralFunction, count: int, eigenvalues: Floats) -> Floats:
    return responses(eigenvalues)[:, :, :count]
