"""A history as equal steps in time see it."""

from dataclasses import dataclass

import numpy as np

from fracinv.arrays import Floats, Mask
from fracinv.forward.piecewise import Piecewise

# A step is rough if a line misses the history on it by this share of the largest mean. A smooth
# history stays below it from about six steps per period on.
_ROUGH = 0.05


@dataclass(frozen=True)
class Steps:
    """The best line ``mean + 12 moment (t - centre) / step`` on each step, for each function.

    `means` and `moments` are ``(step, function)``. `rough` marks the steps where it fits badly.
    """

    means: Floats
    moments: Floats
    rough: Mask

    @property
    def loads(self) -> Floats:
        """The ``(step, function)`` right-hand sides at the steps' ends.

        They are ``(3 meanₙ - meanₙ₋₁) / 2 - (momentₙ - momentₙ₋₁)``. The first term is the BDF2
        difference of the integral. The second moves each step's share to its centroid, which keeps
        the second order for pulses and singularities.
        """
        return np.asarray(self.means + np.diff(self.means / 2 - self.moments, axis=0, prepend=0))


def in_steps(history: Piecewise, count: int) -> Steps:
    """Integrate a history exactly over `count` equal steps."""
    grid = np.linspace(0, history.edges[-1], count + 1)
    history = history.cut(grid)
    starts = np.searchsorted(history.edges, grid[:-1])
    owners = np.searchsorted(grid, history.edges[:-1], side="right") - 1
    # Each piece's width, and the distance of its centre from its step's, in steps.
    widths = np.diff(history.edges)[:, None] / grid[1]
    offsets = (history.edges[:-1] - grid[owners])[:, None] / grid[1] + (widths - 1) / 2
    constant = history.coefficients[:, 0]
    linear = history.coefficients[:, 1]
    means = np.add.reduceat(widths * constant, starts)
    moments = np.add.reduceat(widths * (offsets * constant + widths * linear / 6), starts)
    # By Parseval, the line's mean square error is that of the history less the line's own.
    size = np.abs(means).max(initial=np.finfo(float).tiny)
    norms = 1 / (2 * np.arange(history.degree + 1) + 1)
    squares = np.add.reduceat(widths * (norms @ (history.coefficients / size) ** 2), starts)
    errors = squares - (means / size) ** 2 - 12 * (moments / size) ** 2
    return Steps(means, moments, errors.sum(axis=1) > _ROUGH**2)
