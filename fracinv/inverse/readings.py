"""Readings at many times, compressed to a few rows for each sensor."""

import numpy as np

from fracinv.arrays import Floats, chunks
from fracinv.inverse.problem import InverseProblem
from fracinv.inverse.time_basis import TimeBasis
from fracinv.measurements.noise import WhiteNoise

# The number of entries in a temporary array.
_BLOCK = 2**22


class Readings:
    """Whitened ``(sensor, row)`` `values`, whose noise has a level for each of the rows' `groups`.

    With few times a row is a time. With many, each sensor's whitened interpolation of the time
    basis is ``U T``: its rows are Uᵀ times its readings, and their responses are T times those at
    the kept times. The rest of the readings is noise, with the sum of squares `remainder`.
    `used` marks the rows that hold anything.
    """

    def __init__(self, problem: InverseProblem, basis: TimeBasis, noise: WhiteNoise) -> None:
        self.basis = basis
        self.noise = noise
        present = ~np.isnan(problem.values)
        self.weights = noise.whiten(present.astype(float)).T
        self.values = self.weights * np.nan_to_num(problem.values).T
        self.used = present.T
        self.groups = noise.groups
        self.remainder = 0.0
        self._mixing: Floats | None = None
        if basis.interpolation is not None:
            self._compress(basis.interpolation)

    def _compress(self, interpolation: Floats) -> None:
        """The triangular factor of a sensor's ``[interpolation, values]`` holds all three parts."""
        n_kept = interpolation.shape[1]
        factors = np.zeros((len(self.values), n_kept + 1, n_kept + 1))
        for part in self.blocks(interpolation.size):
            weighted = self.weights[part, :, None] * interpolation
            factors[part] = np.linalg.qr(np.dstack([weighted, self.values[part]]), mode="r")
        self._mixing = factors[:, :-1, :-1]
        self.values = factors[:, :-1, -1]
        self.remainder = float((factors[:, -1, -1] ** 2).sum())
        self.used = np.count_nonzero(factors[:, :-1], axis=2) > 0
        self.groups = np.zeros(n_kept, int)

    def blocks(self, entries: int) -> list[slice]:
        """Cut the sensors into blocks, for temporaries with so many entries per sensor."""
        return list(chunks(len(self.weights), max(_BLOCK // entries, 1)))

    def in_rows(self, sensors: slice, responses: Floats) -> Floats:
        """Take ``(sensor, kept time, k)`` responses to whitened ``(sensor, row, k)`` ones."""
        if self._mixing is None:
            return self.weights[sensors, :, None] * responses
        return self._mixing[sensors] @ responses
