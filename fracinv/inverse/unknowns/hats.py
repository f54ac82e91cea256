"""The responses to the hat functions of an unknown history."""

import threading
from collections.abc import Callable

import numpy as np

from fracinv.arrays import Floats, chunks
from fracinv.errors import warn
from fracinv.forward.courses import Course, Hats
from fracinv.forward.responses import Responses
from fracinv.inverse.problem import Problem
from fracinv.inverse.sought import Sought
from fracinv.inverse.variant import Variant
from fracinv.spectral.explicit import ExplicitBasis
from fracinv.spectral.krylov.basis import KrylovBasis

# Beyond this many modes, the few dozen Ritz modes of a history's one field are cheaper.
_MOST_EXPLICIT = 100
# The modes are made to resolve a step after this many delays, from the shortest piece to the end.
_DELAYS = 12
# The number of whole fields, and of responses, that are held at once.
_FIELDS_AT_ONCE = 32
_RESPONSES_AT_ONCE = 2**24
# A Krylov space grows while it is used, so threads take turns.
_TURN = threading.Lock()


class HatResponses:
    """A history's field, expanded once in modes, for any variant of the model.

    With the modes φ, the coefficients c of the drive's field and their ``(mode, time, knot)``
    responses R to the hat functions, the solution for the hat of knot k is

        ``Σₘ φₘ cₘ Rₘₖ(t) + w hatₖ(t)``.

    The first hat also has the response S to the history's `onset`.
    """

    def __init__(self, problem: Problem, sought: Sought, knots: Floats) -> None:
        basis = problem.model.basis
        if isinstance(basis, ExplicitBasis) and len(basis.eigenvalues) > _MOST_EXPLICIT:
            basis = KrylovBasis(basis.space)
        self._drive = sought.drive
        self._course = Course(Hats(knots), self._drive.is_flux)
        self._delays = np.geomspace(np.diff(knots).min(), knots[-1], _DELAYS)
        self._fields = np.array([self._drive.field, *[sought.onset] * bool(sought.onset.any())])
        scale = Responses(problem.model.memory, self._delays, []).scale
        self._expansion = basis.expand(self._fields, scale)

    def modes(self, variant: Variant, view: Callable[[Floats], Floats]) -> tuple[Floats, Floats]:
        """Return eigenvalues, and the ``(field, reading, mode)`` views of their ``φ c``."""
        steps = variant.to("load", self._delays)
        n_fields = len(self._fields)

        def transfer(eigenvalues: Floats) -> Floats:
            """The responses to all hats are averages of those to a step."""
            values = steps(eigenvalues)
            if not self._drive.is_flux:
                values = values * eigenvalues[:, None, None]
            return (values[..., None] * np.eye(n_fields)).reshape(len(eigenvalues), -1, n_fields)

        with _TURN:
            answer = self._expansion.resolve(transfer)
            modes = answer.modes
            identity = np.eye(len(modes.eigenvalues))
            parts = chunks(len(identity), _FIELDS_AT_ONCE)
            seen = np.vstack([view(modes.synthesize(identity[part])) for part in parts]).T
        warn(answer.warnings)
        weights = modes.coefficients[:, None] * seen
        if self._drive.is_flux:
            return modes.eigenvalues, weights
        # At λ = 0 the response λ Q - q is -q, so the direct part is one more mode.
        direct = np.zeros((*weights.shape[:2], 1))
        direct[0] = -view(self._drive.direct[None]).T
        return np.append(modes.eigenvalues, 0.0), np.dstack([weights, direct])

    def summed(self, variant: Variant, eigenvalues: Floats, weights: Floats) -> Floats:
        """Return the ``(time, reading, knot)`` responses, given what `modes` returns."""
        hats = variant.to(self._course)
        n_times = len(variant.responses.times)
        total = np.zeros((weights.shape[1], n_times, self._course.profile.count))
        for part in chunks(len(eigenvalues), max(_RESPONSES_AT_ONCE // total[0].size, 1)):
            total += np.tensordot(weights[0, :, part], hats(eigenvalues[part]), 1)
        if len(weights) > 1:
            total[:, :, 0] += weights[1] @ variant.to("initial")(eigenvalues)[:, :, 0]
        return total.transpose(1, 0, 2)
