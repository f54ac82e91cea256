"""A history as steps in time see it."""

from dataclasses import dataclass

import numpy as np

from fracinv.arrays import Floats, Mask, chunks
from fracinv.forward.piecewise import Piecewise

# A step is rough if a line misses the history on it by this share of the largest mean. A smooth
# history stays below it from about six steps per period on.
ROUGH = 0.05
# So many steps are integrated at once, which bounds the memory.
_AT_ONCE = 2048


@dataclass(frozen=True)
class Steps:
    """The best line ``mean + 12 moment (t - centre) / step`` on each step, for each function.

    `means` and `moments` are ``(step, function)``. `rough` marks the steps where it fits badly.
    """

    means: Floats
    moments: Floats
    rough: Mask


def in_steps(history: Piecewise, grid: Floats) -> Steps:
    """Integrate a history exactly over each step of a grid."""
    unit = np.abs(history.coefficients[:, 0]).max(initial=np.finfo(float).tiny)
    parts = (grid[part.start : part.stop + 1] for part in chunks(len(grid) - 1, _AT_ONCE))
    means, moments, squares = np.hstack([_integrals(history, part, unit) for part in parts])
    # By Parseval, the line's mean square error is that of the history less the line's own.
    errors = (squares - means**2 - 12 * moments**2).sum(axis=1)
    return Steps(unit * means, unit * moments, errors > (ROUGH * np.abs(means).max(initial=0)) ** 2)


def _integrals(history: Piecewise, grid: Floats, unit: float) -> Floats:
    """Return the ``(3, step, function)`` means, moments and mean squares, in a unit."""
    history = history.cut(grid)
    starts = np.searchsorted(history.edges, grid[:-1])
    edges = history.edges[starts[0] :]
    coefficients = history.coefficients[starts[0] :] / unit
    owners = np.searchsorted(grid, edges[:-1], side="right") - 1
    # Each piece's width, and the distance of its centre from its step's, in steps.
    sizes = np.diff(grid)[owners, None]
    widths = np.diff(edges)[:, None] / sizes
    offsets = (edges[:-1] - grid[owners])[:, None] / sizes + (widths - 1) / 2
    constant = coefficients[:, 0]
    moments = offsets * constant + widths * coefficients[:, 1] / 6
    squares = 1 / (2 * np.arange(history.degree + 1) + 1) @ coefficients**2
    return np.add.reduceat(widths * np.array([constant, moments, squares]), starts - starts[0], 1)
