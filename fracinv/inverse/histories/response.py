"""What the modes of an unknown history contribute to the readings."""

import threading
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fracinv.arrays import Floats, chunks
from fracinv.forward.courses import Course, Hats
from fracinv.forward.responses import Responses
from fracinv.inverse.histories.history import History
from fracinv.inverse.problem import InverseProblem
from fracinv.inverse.variant import Variant
from fracinv.spectral.explicit import ExplicitBasis
from fracinv.spectral.krylov.basis import KrylovBasis
from fracinv.spectral.protocol import Answer, Basis, Modes

# Beyond this many modes, the few dozen Ritz modes of a history's one field are cheaper.
_MOST_EXPLICIT = 100
# The modes are made to resolve a step after this many delays, from the shortest piece to the end.
_DELAYS = 12
# The number of whole fields, and of responses, that are held at once.
_FIELDS_AT_ONCE = 32
_RESPONSES_AT_ONCE = 2**24
# A Krylov space grows while it is used, so threads take turns.
_TURN = threading.Lock()


class HistoryReadings(NamedTuple):
    """The ``(reading, time, cosine)`` values, their change by the mesh's error, and a verdict."""

    values: Floats
    errors: Floats
    converged: bool
    warnings: tuple[str, ...]


def basis_for_histories(basis: Basis) -> Basis:
    """Return a basis that describes one field in few modes."""
    if isinstance(basis, ExplicitBasis) and len(basis.eigenvalues) > _MOST_EXPLICIT:
        return KrylovBasis(basis.space)
    return basis


class HistoryResponse:
    """A history's field, expanded once in modes, for any variant of the model.

    With the observation H, the modes φ, the coefficients c of the drive's field and their
    ``(mode, time, knot)`` responses R to the hat functions, the hat of knot k is read as

        ``Σₘ H φₘ cₘ Rₘₖ(t) + H w hatₖ(t)``.

    The first hat also has the response S to the history's `onset`.
    """

    def __init__(self, problem: InverseProblem, history: History, basis: Basis) -> None:
        self._observation = problem.observation
        self._times = problem.data.times
        self._knots = problem.knots
        self._drive = history.drive
        knots = self._knots.times
        self._delays = np.geomspace(np.diff(knots).min(), knots[-1], _DELAYS)
        fields = [self._drive.field]
        if history.onset.any():
            fields.append(history.onset)
        self._n_fields = len(fields)
        scale = Responses(problem.model.memory, self._delays, []).scale
        self._expansion = basis.expand(np.array(fields), scale)

    def readings(self, variant: Variant) -> HistoryReadings:
        with _TURN:
            answer = self._resolved(variant)
            seen = self._seen(answer.modes)
        weights = answer.modes.coefficients[:, None] * seen
        eigenvalues = answer.modes.eigenvalues
        if not self._drive.is_flux:
            # At λ = 0 the response λ Q - q is -q, so the direct part is one more mode.
            direct = np.zeros((*weights.shape[:2], 1))
            direct[0] = -self._observation(self._drive.direct[None]).T
            weights = np.dstack([weights, direct])
            eigenvalues = np.append(eigenvalues, 0.0)
        course = Course(Hats(self._knots.times), self._drive.is_flux)
        hats = replace(
            variant, responses=Responses(variant.responses.memory, self._times, [course])
        )
        start = replace(
            variant, responses=Responses(variant.responses.memory, self._times, ["initial"])
        )
        shifted = eigenvalues * (1 - variant.eigenvalue_error(eigenvalues))
        pairs = np.column_stack([eigenvalues, shifted])
        total = np.zeros((len(seen), 2, len(self._times), course.profile.count))
        for part in chunks(len(pairs), max(_RESPONSES_AT_ONCE // total[0].size, 1)):
            both = pairs[part].ravel()
            total += np.tensordot(weights[0, :, part], hats(both).reshape(-1, *total.shape[1:]), 1)
            if self._n_fields > 1:
                onsets = start(both).reshape(-1, *total.shape[1:3])
                total[..., 0] += np.tensordot(weights[1, :, part], onsets, 1)
        total = total @ self._knots.cosines
        errors = total[:, 1] - total[:, 0]
        return HistoryReadings(total[:, 0], errors, answer.converged, answer.warnings)

    def _resolved(self, variant: Variant) -> Answer:
        """Resolve the responses to a step, of which those to all hats are averages."""
        responses = Responses(variant.responses.memory, self._delays, ["load"])
        steps = replace(variant, responses=responses, swapped=None)

        def transfer(eigenvalues: Floats) -> Floats:
            values = steps(eigenvalues)
            if not self._drive.is_flux:
                values = values * eigenvalues[:, None, None]
            each_field = values[:, :, :, None] * np.eye(self._n_fields)
            return each_field.reshape(len(eigenvalues), -1, self._n_fields)

        return self._expansion.resolve(transfer)

    def _seen(self, modes: Modes) -> Floats:
        """Return the ``(reading, mode)`` observations of the modes."""
        identity = np.eye(len(modes.eigenvalues))
        parts = chunks(len(identity), _FIELDS_AT_ONCE)
        return np.vstack([self._observation(modes.synthesize(identity[part])) for part in parts]).T
