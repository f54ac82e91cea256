"""The state from which fields and data are measured, so that the zero of the scale drops out.

It is the steady state of the boundary values. An insulated part has none of its own, since any
constant is steady there, so it takes the level of its initial value or of its first readings.
"""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from fracinv.arrays import Floats, Sparse
from fracinv.discretization.system import System
from fracinv.measurements.observation import Observation

# A row of the stiffness matrix that sums to less than this share of its diagonal sums to zero.
_ROUNDING = 1e-13


def insulated_parts(system: System) -> Sparse:
    """Return a ``(part, n_dofs)`` indicator for each connected part on which ``K 1 = 0``."""
    stiffness = system.stiffness
    count, parts = connected_components(stiffness, directed=False)
    leaks = np.abs(stiffness @ np.ones(system.n_dofs)) > _ROUNDING * stiffness.diagonal()
    leaks[system.constrained] = True
    indicators = sp.csr_matrix((np.ones(system.n_dofs), (parts, np.arange(system.n_dofs))))
    return indicators[np.bincount(parts, leaks, count) == 0]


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
    # A part that no reading sees is given the level of all readings.
    overall = first[has_any].mean()
    return np.asarray(overall + np.linalg.lstsq(seen, first - overall * seen.sum(axis=1))[0])
