"""A smooth field, within bounds or a support, or beside a field of another kind."""

import numpy as np
import scipy.sparse as sp

from fracinv.arrays import Floats, Mask, Sparse
from fracinv.inverse.sharp.family import Family, Target
from fracinv.inverse.unknowns.field import FLAT
from fracinv.inverse.visible_modes import VisibleModes

# The data see a mode if they hold this share of its prior's precision. Twice as many modes are
# taken, for the band's sake, and at least so many.
_SEEN = 0.01
_FEWEST_MODES = 300
# The deviations of the log variance and of the smoothness about those of the Gaussian fit.
_SPREADS = np.array([5.0, 1.0])
# The most that one step changes either by.
_LARGEST_STEP = 0.5
# As in the Gaussian fit, the smoothness exceeds half the dimension by at least this much.
_LEAST_SMOOTHNESS = 0.25


class Smooth(Family):
    """The coefficients are those of the modes, cut off at the edge of the support.

    Their log variances are those of the Gaussian fit, plus a line in ``log(λ + shift)`` that is
    learned. That fit knew nothing of the support, nor of the other fields' kinds.
    """

    def __init__(self, target: Target, modes: VisibleModes, information: Floats) -> None:
        """`information` is the precision that the data give to each mode alone."""
        super().__init__(target)
        system = target.problem.system
        limits = target.limits
        fitted = target.fitted
        assert fitted.scale and fitted.shift and fitted.smoothness is not None
        logs = np.log(modes.eigenvalues + fitted.shift)
        variances = np.exp((np.log(fitted.scale) - fitted.smoothness * logs).clip(-600))
        seen = np.count_nonzero(variances * information > _SEEN)
        share = limits.sought.sum() / len(system.free)
        count = min(int(max(2 * seen, _FEWEST_MODES) / share), len(logs))
        window = limits.sought * target.field.unit
        self.shapes = modes.vectors[:count] * window
        self.background = np.where(limits.sought, target.field.centre, limits.lower)
        self._variances = variances[:count]
        self._slopes = np.array([np.ones(count), logs[min(2, count - 1)] - logs[:count]])
        if target.has_open_level:
            levels = slice(target.problem.n_insulated)
            self._variances[levels] = (FLAT * np.abs(target.guess).max()) ** 2 * system.total_mass
            self._variances[levels] += target.height**2 * system.total_mass
            self._slopes[:, levels] = 0
        if target.prior.scale is not None:
            self._slopes[:] = 0
        if target.prior.smoothness is not None:
            self._slopes[1] = 0
        self._line = np.zeros(2)
        self._least = min(system.dim / 2 + _LEAST_SMOOTHNESS - fitted.smoothness, 0)

    def precision(self) -> Sparse:
        return sp.diags(np.exp(-self._line @ self._slopes) / self._variances)

    def learn(self, mean: Floats, covariance: Floats) -> Mask:
        """Take a scoring step on the evidence.

        A mode with the squared score z² and the share h of its variance removed by the data has
        the slope ``(z² - h) / 2`` by its log variance, and a curvature of at most ``h / 2``.
        """
        precisions = self.precision().diagonal()
        removed = (1 - np.diag(covariance) * precisions).clip(0)
        slope = self._slopes @ (mean**2 * precisions - removed) / 2 - self._line / _SPREADS**2
        curvature = (self._slopes * removed) @ self._slopes.T / 2 + np.diag(_SPREADS**-2)
        step = np.linalg.solve(curvature, slope)
        if self._line[1] + step[1] < self._least:
            step[1] = self._least - self._line[1]
            step[0] = (slope[0] - curvature[0, 1] * step[1]) / curvature[0, 0]
        self._line += step / max(1.0, np.abs(step).max() / _LARGEST_STEP)
        return np.ones(len(self), bool)

    def description(self) -> str:
        smoothness = self.target.fitted.smoothness + self._line[1]
        return f"smooth, with the smoothness {smoothness:.2f}"
