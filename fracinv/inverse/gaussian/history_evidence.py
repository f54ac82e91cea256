"""The likelihood where profiles in time are unknown, perhaps beside fields."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from fracinv.inverse.gaussian.coupled_evidence import WITH_MESH_ERROR, CoupledEvidence
from fracinv.inverse.gaussian.hyperparameters import Guesses, guessed_variances, low_eigenvalue
from fracinv.inverse.histories.response import HistoryReadings, HistoryResponse
from fracinv.inverse.known_response import KnownResponse
from fracinv.inverse.problem import InverseProblem
from fracinv.inverse.time_basis import TimeBasis
from fracinv.inverse.variant import Variant
from fracinv.inverse.visible_modes import VisibleModes
from fracinv.measurements.noise import Noise


class HistoryEvidence(CoupledEvidence):
    """W has further columns: for each history's cosines, and then for their mesh errors.

    They are no products of a factor in time and one in space, so they are kept whole. Cosine j
    takes the prior of a mode with the eigenvalue ``low * j²``, and these follow the visible modes'
    own among the `eigenvalues`. `of_histories` are the ``(history, cosine)`` numbers of columns.
    """

    def __init__(
        self,
        problem: InverseProblem,
        modes: VisibleModes,
        basis: TimeBasis,
        noise: Noise,
        known: KnownResponse,
        variant: Variant,
        responses: Sequence[HistoryResponse],
    ) -> None:
        self._responses = responses
        self._found: Sequence[HistoryReadings] = ()
        super().__init__(problem, modes, basis, noise, known, variant)
        n_fields = len(problem.fields)
        n_histories = len(problem.histories)
        n_cosines = problem.knots.cosines.shape[1]
        self._pseudo = low_eigenvalue(problem, modes.eigenvalues) * np.arange(n_cosines) ** 2
        self.eigenvalues = np.concatenate([modes.eigenvalues, self._pseudo])

        # Among the deviations the histories follow the fields, and their errors the fields' errors.
        kinds, numbers = self.slots
        n_separable = len(kinds)
        kinds = kinds + n_histories * np.digitize(kinds, [n_fields, 2 * n_fields])
        used = np.zeros((2, len(problem.unknowns), n_cosines), bool)
        used[0, n_fields:] = True
        used[1, n_fields:, :WITH_MESH_ERROR] = True
        own_kinds, own_numbers = np.nonzero(used.reshape(-1, n_cosines))
        own_numbers = own_numbers + len(modes.eigenvalues)
        self.slots = (np.append(kinds, own_kinds), np.append(numbers, own_numbers))
        places = np.arange(n_histories * n_cosines).reshape(n_histories, n_cosines)
        self.of_histories = n_separable + places

    def respond_to(self, variant: Variant) -> None:
        undrifted = replace(variant, drift=0.0)
        if not self._found or vars(undrifted) != vars(replace(self.variant, drift=0.0)):
            self._found = [response.readings(undrifted) for response in self._responses]
        super().respond_to(variant)
        self.converged &= all(each.converged for each in self._found)
        self.warnings += tuple(text for each in self._found for text in each.warnings)
        errors = [each.errors[:, :, :WITH_MESH_ERROR] for each in self._found]
        # The drift is a share of the mesh's error. Taken as linear, it needs no new responses.
        values = [each.values + variant.drift * each.errors for each in self._found]
        self.whole = np.dstack([*values, *errors])

    def with_modes(self, modes: VisibleModes) -> "HistoryEvidence":
        shared = (self.basis, self.noise, self.known, self.variant, self._responses)
        return HistoryEvidence(self.problem, modes, *shared)

    @cached_property
    def guesses(self) -> Guesses:
        """Guess that each history alone, or its constant alone, could explain the data."""
        guesses = super().guesses
        matrix = self.system.rows[:, :-1]
        values = self.system.rows[:, -1]
        energy = float(values @ values) or 1.0
        squares = (matrix[:, self.of_histories] ** 2).sum(axis=0)
        # A history that no reading sees has no size of its own.
        squares[squares[:, 0] == 0] = energy
        reach = squares @ guessed_variances(self._pseudo, guesses.eigenvalue)
        return replace(
            guesses,
            log_variances=np.append(guesses.log_variances, np.log(energy / reach)),
            history_sizes=tuple(np.sqrt(energy / squares[:, 0])),
        )
