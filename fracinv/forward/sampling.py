"""Calls a user's function of time at many times, in one call where that gives the same."""

from abc import ABC, abstractmethod

import numpy as np

from fracinv.arrays import Floats

# So many evenly spread times of each call with an array are repeated one by one.
_SPOT_CHECKS = 4
# For fewer times than this, the checks would cost as much as the array saves.
_FEWEST_TOGETHER = 13
# NumPy's routines for arrays and for numbers may round differently.
_AGREEMENT = 1e-12


class TimeSampler(ABC):
    """Turns ``(time,)`` into ``(time, k)`` values. What a call with one time gives is the truth."""

    _takes_arrays = True

    @abstractmethod
    def one_by_one(self, times: Floats) -> Floats:
        """Call the function once per time, and refuse what it should not return."""

    @abstractmethod
    def together(self, times: Floats) -> Floats:
        """Call the function once. Any exception means that it does not take arrays."""

    def __call__(self, times: Floats) -> Floats:
        if self._takes_arrays and len(times) >= _FEWEST_TOGETHER:
            values = self._checked_together(times)
            if values is not None:
                return values
            self._takes_arrays = False
        return self.one_by_one(times)

    def _checked_together(self, times: Floats) -> Floats | None:
        try:
            with np.errstate(all="ignore"):
                # The function may change its argument in place, which is harmless for a number.
                values = self.together(times.copy())
        except Exception:
            return None
        if not np.isfinite(values).all():
            return None
        sizes = np.abs(values).max(axis=1)
        spread = np.linspace(0, len(times) - 1, _SPOT_CHECKS).astype(int)
        rows = np.union1d(spread, [sizes.argmin(), sizes.argmax()])
        differences = np.abs(self.one_by_one(times[rows]) - values[rows]).max(axis=1)
        allowed = _AGREEMENT * (sizes[rows] + np.median(sizes))
        return values if (differences <= allowed).all() else None
