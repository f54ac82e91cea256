"""What the known inputs contribute to readings that couple the modes."""

import threading
from typing import Any, NamedTuple

import numpy as np

from fracinv.arrays import Floats, chunks
from fracinv.forward.model import DrivenExpansion
from fracinv.forward.responses import Responses
from fracinv.inverse.evolved import Evolved
from fracinv.inverse.problem import Problem
from fracinv.inverse.run import completed
from fracinv.inverse.unknowns.columns import Sums
from fracinv.measurements.observation import Observation
from fracinv.spectral.protocol import Answer, SpectralFunction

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
    """The problem's inputs, expanded once in all modes, for any variant of the `responses`.

    Without modes they are `evolved`, perhaps with the unknowns at a point whose part is `linear`.
    """

    def __init__(
        self, problem: Problem, responses: Responses, evolved: Evolved | None = None
    ) -> None:
        self._problem = problem
        self.linear: Floats | float = 0.0
        # The columns that were evolved, by their modes and their unknown.
        self.columns: dict[Any, dict[Any, Sums | None]] = {}
        self._observation = problem.observation
        self._n_unknowns = len(problem.fields)
        self._n_times = len(responses.times)
        self._expansion = None
        self.evolved = evolved
        if evolved is None and not problem.has_modes:
            runs = completed(problem.runs, problem.centres())
            self.evolved = Evolved(problem, runs, problem.data.times)
        if problem.inputs and self.evolved is None:
            fields = np.array(list(problem.inputs.values()))
            basis = problem.model.basis
            self._expansion = DrivenExpansion(basis, fields, responses, problem.drives)

    def readings(self, responses: SpectralFunction) -> KnownReadings:
        if self.evolved is not None:
            return KnownReadings(self.evolved.readings - self._problem.at_rest() - self.linear)
        if self._expansion is None:
            return KnownReadings(np.zeros((self._n_times, self._observation.matrix.shape[0])))
        with _TURN:
            answer = self._expansion.resolve(lambda v: responses(v)[:, :, self._n_unknowns :])
            values = observed(answer, self._observation)
        return KnownReadings(values, answer.converged, answer.warnings)


def observed(answer: Answer, observation: Observation) -> Floats:
    """Return the ``(output, reading)`` values of an answer's fields."""
    parts = chunks(len(answer.coefficients), _BLOCK)
    return np.vstack([observation(answer.modes.synthesize(answer.coefficients[p])) for p in parts])
