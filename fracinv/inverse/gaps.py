"""Scattered gaps in snapshots, which are filled so that the modes stay apart."""

import numpy as np

from fracinv.arrays import Floats, Indices, Mask
from fracinv.measurements.observation import Observation

# More gaps than this share of a snapshot would make the error bars too narrow.
MOST_GAPS = 0.02
# A reading's neighbours are about those that share a cell with it, in 2D.
_NEIGHBOURS = 8


def neighbours_of(readings: Indices, observation: Observation, count: int = _NEIGHBOURS) -> Indices:
    """Return the ``(reading, neighbour)`` indices of the nearest other readings."""
    from scipy.spatial import KDTree

    places = observation.places
    ranks = np.arange(2, min(count + 1, len(places)) + 1)
    return np.asarray(KDTree(places).query(places[readings], ranks)[1])


def are_scattered(gaps: Mask, observation: Observation) -> bool:
    """Tell whether the ``(time, reading)`` gaps are few, and most neighbours of each are seen."""
    if not gaps.any():
        return True
    if gaps.mean(axis=1).max() > MOST_GAPS:
        return False
    times, readings = np.nonzero(gaps)
    return bool(
        gaps[times[:, None], neighbours_of(readings, observation)].mean(axis=1).max() < 1 / 2
    )


def with_gaps_filled(values: Floats, gaps: Mask, observation: Observation) -> Floats:
    """Give each gap the median of its neighbours. The values on a Dirichlet boundary are zero."""
    times, readings = np.nonzero(gaps)
    around = times[:, None], neighbours_of(readings, observation)
    seen = np.ma.masked_array(np.nan_to_num(values[around]), gaps[around])
    filled = values.copy()
    filled[gaps] = np.ma.median(seen, axis=1).filled(0)
    return filled
