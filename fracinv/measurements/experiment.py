"""One run of a test, among several that share their unknowns."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

from fracinv.discretization.conditions import Boundary
from fracinv.discretization.fields import Field
from fracinv.errors import FracinvError
from fracinv.measurements.data import Measurements, require_measurements

Known = Mapping[str, Field] | Callable[..., Mapping[str, Field]]


@dataclass(frozen=True, eq=False)
class Experiment:
    """One run of a test. A list of them goes wherever data go, and shares all that is unknown.

    Parameters
    ----------
    data : Snapshots, SensorData or LinearData
        Its measurements, or a list of them.
    known : mapping or callable, optional
        Its own known fields, which take precedence over the solver's. For `calibrate` this may be
        a function of the parameters.
    boundary : condition or {boundary: condition}, optional
        Its own conditions. Those parts that it does not name keep the model's.
    """

    data: Measurements | Sequence[Measurements]
    known: Known | None = None
    boundary: Boundary = None

    def __post_init__(self) -> None:
        if not self.sets:
            raise FracinvError("An Experiment needs data; give at least one data set.")
        for each in self.sets:
            require_measurements(each)

    @property
    def sets(self) -> tuple[Measurements, ...]:
        """Its data sets."""
        return tuple(self.data) if isinstance(self.data, list | tuple) else (self.data,)  # type: ignore[return-value]
