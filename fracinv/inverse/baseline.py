"""The state from which fields and data are measured, so that the zero of the scale drops out.

It is the steady state of the boundary values. An insulated part has none of its own, since any
constant is steady there, so it takes the level of its initial value or of its first readings.
"""

import numpy as np

from fracinv.arrays import Floats, Sparse
from fracinv.discretization.system import System
from fracinv.measurements.observation import Observation

_ROUNDING = 1e-9


def levels_of_field(parts: Sparse, system: System, field: Floats) -> Floats:
    """Return a field's mean on each part."""
    weights = parts @ system.mass
    return np.asarray((weights @ field) / (weights @ np.ones(system.n_dofs)))


def levels_of_readings(parts: Sparse, observation: Observation, values: Floats) -> Floats:
    """Return the constant on each part that best fits the first of ``(time, reading)`` values."""
    present = ~np.isnan(values)
    first = np.nan_to_num(values[present.argmax(axis=0), np.arange(values.shape[1])])
    has_any = present.sum(axis=0) > 0
    seen = (observation.matrix @ parts.T).toarray() * has_any[:, None]
    # A flux sees nothing of a constant but its rounding.
    seen[np.abs(seen) < _ROUNDING * observation.gains[:, None]] = 0
    # A part that no reading sees is given the level of all readings.
    overall = np.linalg.lstsq(seen.sum(axis=1, keepdims=True), first)[0][0]
    return np.asarray(overall + np.linalg.lstsq(seen, first - overall * seen.sum(axis=1))[0])
