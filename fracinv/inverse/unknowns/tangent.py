"""Small changes, such as those of a calibration's parameters, in which the readings are linear."""

import numpy as np

from fracinv.arrays import Floats
from fracinv.inverse.experiment import Experiment
from fracinv.inverse.unknowns.columns import Span, Sums
from fracinv.inverse.unknowns.protocol import Scales, Unknown
from fracinv.inverse.variant import ModeResponses
from fracinv.inverse.visible_modes import VisibleModes


class Tangent(Unknown):
    """The `slopes` are ``(time, reading, parameter)``, per deviation of a parameter's prior."""

    def __init__(
        self, experiment: Experiment, slopes: Floats, name: str, laws: tuple[str, ...] = ()
    ) -> None:
        self.name = name
        self.laws = laws
        span = Span(np.hstack(list(slopes)), experiment.observation.gains)
        self._columns = Sums(span.patterns, span.coordinates(slopes))

    def eigenvalues(self, scales: Scales) -> Floats:
        return np.zeros(self._columns.courses.shape[2])

    def columns(self, responses: ModeResponses, modes: VisibleModes) -> list[Sums]:
        return [self._columns]
