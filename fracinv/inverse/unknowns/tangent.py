"""Small changes of a calibration's parameters, in which the readings are linear."""

import numpy as np

from fracinv.arrays import Floats
from fracinv.inverse.problem import Problem
from fracinv.inverse.unknowns.columns import Span, Sums
from fracinv.inverse.unknowns.protocol import Scales, Unknown
from fracinv.inverse.variant import ModeResponses
from fracinv.inverse.visible_modes import VisibleModes


class Tangent(Unknown):
    """The `slopes` are ``(time, reading, parameter)``, per deviation of a parameter's prior."""

    name = "parameters"
    moves = True

    def __init__(self, problem: Problem, slopes: Floats) -> None:
        span = Span(np.hstack(list(slopes)), problem.observation.gains)
        self._columns = Sums(span.patterns, span.coordinates(slopes))

    def eigenvalues(self, scales: Scales) -> Floats:
        return np.zeros(self._columns.courses.shape[2])

    def columns(self, responses: ModeResponses, modes: VisibleModes) -> list[Sums]:
        return [self._columns]
