"""What its neighbours say of a reading, such as one that is missing from a snapshot."""

import numpy as np

from fracinv.arrays import Floats, Indices, Mask
from fracinv.machine import thread_count
from fracinv.measurements.observation import Observation

# More gaps than this share of a snapshot, beside its outliers, would make the bands too narrow.
_MOST_GAPS = 0.02
# A reading's neighbours are about those that share a cell with it, in 2D.
NEIGHBOURS = 8
# A plane is fitted to so many, and has no slope along which they spread less than this share.
_NEIGHBOURS_PER_DIMENSION = 4
_COLLINEAR = 1e-3
# The median size of standard normal draws.
MEDIAN_SIZE = 0.6745


def robust_scale(sizes: Floats) -> Floats:
    """Return a deviation for each row of sizes, which is 0 for a row of NaN."""
    return np.asarray(np.ma.median(np.ma.masked_invalid(sizes), axis=1).filled(0) / MEDIAN_SIZE)


def neighbours_of(readings: Indices, observation: Observation, count: int = NEIGHBOURS) -> Indices:
    """Return the ``(reading, neighbour)`` indices of the nearest other readings."""
    places = observation.places
    ranks = np.arange(2, min(count + 1, len(places)) + 1)
    workers = thread_count(len(readings))
    return np.asarray(observation.tree.query(places[readings], ranks, workers=workers)[1])


def are_scattered(gaps: Mask, outliers: Mask, observation: Observation) -> bool:
    """Tell whether the ``(time, reading)`` gaps are few, and most neighbours of each are seen."""
    if not gaps.any():
        return True
    if (gaps & ~outliers).mean(axis=1).max() > _MOST_GAPS:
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


def spikes_of(
    values: Floats, times: Indices, readings: Indices, observation: Observation
) -> Floats:
    """Return how far some readings lie from the plane that best fits their nearest neighbours."""
    places = observation.places
    nearest = neighbours_of(readings, observation, _NEIGHBOURS_PER_DIMENSION * places.shape[1])
    around = values[times[:, None], nearest]
    offsets = places[nearest] - places[readings, None]
    offsets /= np.abs(offsets).max(axis=(1, 2), keepdims=True).clip(1e-300)
    design = np.dstack([np.ones(around.shape), offsets]) * ~np.isnan(around)[:, :, None]
    weights = np.linalg.pinv(design, rcond=_COLLINEAR)[:, 0]
    return np.asarray(values[times, readings] - (weights * np.nan_to_num(around)).sum(axis=1))
