"""What the known inputs contribute to readings that couple the modes."""

import threading
from typing import NamedTuple

import numpy as np

from fracinv.arrays import Floats, chunks
from fracinv.forward.model import DrivenExpansion
from fracinv.forward.responses import Responses
from fracinv.inverse.problem import InverseProblem
from fracinv.spectral.protocol import SpectralFunction

# The number of whole fields that are held at once.
_BLOCK = 32
# A Krylov space grows while it is used, so threads take turns.
_TURN = threading.Lock()


class KnownReadings(NamedTuple):
    """The ``(time, reading)`` values, and the verdict of the basis."""

    values: Floats
    converged: bool = True
    warnings: tuple[str, ...] = ()


class KnownResponse:
    """The problem's inputs, expanded once in all modes, for any variant of the `responses`."""

    def __init__(self, problem: InverseProblem, responses: Responses) -> None:
        self._observation = problem.observation
        self._n_unknowns = len(problem.fields)
        self._n_times = len(responses.times)
        self._expansion = None
        if problem.inputs:
            fields = np.array(list(problem.inputs.values()))
            basis = problem.model.basis
            self._expansion = DrivenExpansion(basis, fields, responses, problem.drives)

    def readings(self, responses: SpectralFunction) -> KnownReadings:
        if self._expansion is None:
            return KnownReadings(np.zeros((self._n_times, self._observation.matrix.shape[0])))
        with _TURN:
            answer = self._expansion.resolve(lambda v: responses(v)[:, :, self._n_unknowns :])
            blocks = [
                self._observation(answer.modes.synthesize(answer.coefficients[part]))
                for part in chunks(self._n_times, _BLOCK)
            ]
        return KnownReadings(np.vstack(blocks), answer.converged, answer.warnings)
