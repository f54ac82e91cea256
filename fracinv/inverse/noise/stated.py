"""What follows from stated deviations, which are one for each time or ``(time, reading)``.

`owners` holds the data set of each reading, and `present` marks the values that are used.
"""

import numpy as np

from fracinv.arrays import Floats, Indices, Mask

# Snapshots count as evenly noisy while no stated deviation exceeds this multiple of the typical
# one. On a mesh with more than so many nodes they may differ more, since the general path is dear
# there.
_EVEN = 1.3
_LARGE = 2500
_EVEN_WHEN_LARGE = 5.0
# No reading is trusted more than this many times as much as a typical one of its data set.
MOST_TRUST = 1e3
# A reading says nothing if its stated noise is so many times its set's range and best noise.
_WORTHLESS = 10.0


def dropouts(values: Floats, stated: Floats, owners: Indices) -> Mask:
    """Mark the ``(time, reading)`` values that were given a huge noise, and may be anything."""
    worthless = np.zeros(values.shape, bool)
    stated = np.broadcast_to(stated.reshape(len(values), -1), values.shape)
    for number in np.unique(owners):
        own = (owners == number) & ~np.isnan(values)
        yardstick = max(np.ptp(values[own]), np.quantile(stated[own], 0.1))
        worthless[own] = stated[own] > _WORTHLESS * yardstick
    return worthless


def is_even(stated: Floats | None, present: Mask, n_dofs: int) -> bool:
    """Tell whether the nodes of each snapshot count as equally noisy."""
    if stated is None or stated.ndim == 1:
        return True
    allowed = _EVEN if n_dofs <= _LARGE else _EVEN_WHEN_LARGE
    used = np.where(present, stated, np.nan)
    return not (np.nan_to_num(used) > allowed * rms(used)[:, None]).any()


def floored_scales(stated: Floats, owners: Indices) -> Floats:
    """Return ``(time, reading)`` deviations over the largest, with none trusted too much."""
    positive = np.where(stated > 0, stated, np.nan)
    sets = (positive[:, owners == number] for number in np.unique(owners))
    medians = np.array([np.ma.median(np.ma.masked_invalid(each)) or 0.0 for each in sets])
    typical = np.where(medians > 0, medians, medians.max())[owners]
    return np.asarray(np.fmax(stated, typical / MOST_TRUST) / np.nanmax(stated))


def rms(values: Floats) -> Floats:
    """Return the root mean square of each row, without its NaN."""
    return np.asarray(
        np.sqrt(np.nansum(values**2, axis=1) / (~np.isnan(values)).sum(axis=1).clip(1))
    )


def even_scales(deviations: Floats, present: Mask) -> Floats:
    """Return ``(time, reading)`` deviations over their rms at each time, for the modal path."""
    typical = rms(np.where(present, deviations, np.nan))[:, None]
    scales = np.divide(deviations, typical, out=np.ones(present.shape), where=typical > 0)
    return np.asarray(scales.clip(1 / MOST_TRUST))
