"""Noise of every kind that the solvers know, for trying them out."""

from typing import Any, Literal, NamedTuple, get_args

import numpy as np

from fracinv.arrays import Floats, as_positive
from fracinv.errors import FracinvError, listing
from fracinv.measurements.correlation import InSpace, InTime
from fracinv.measurements.decorrelation import Innovations, conditioning_order, in_space

NoiseKind = Literal[
    "gaussian", "uniform", "per-sensor", "proportional", "space", "time", "offset", "outliers"
]

# The sensors' levels differ by up to this factor either way.
_SENSORS_DIFFER = 3.0
# The defaults: a length as a share of the extent, a span in readings, and a share of outliers.
_LENGTH = 0.05
_SPAN = 5.0
_OUTLIERS = 0.005
# A trace of white noise keeps sensors in one place apart.
_NEARLY_ALL = 1 - 1e-6


class Draw(NamedTuple):
    """The ``(time, reading)`` noise, and its deviation as ``(time, 1)`` or for each reading."""

    values: Floats
    deviations: Floats


def drawn(
    values: Floats,
    level: float,
    kind: str,
    rng: np.random.Generator,
    *,
    places: Floats | None,
    length: Any,
    share: Any,
) -> Draw:
    """Draw noise for ``(time, reading)`` values; see `Snapshots.with_noise`."""
    if kind not in get_args(NoiseKind):
        raise FracinvError(f"kind must be one of {listing(get_args(NoiseKind))}, not {kind!r}.")
    if length is not None and kind not in ("space", "time"):
        raise FracinvError(f"length belongs to the kinds 'space' and 'time', not to {kind!r}.")
    if share is not None and kind != "outliers":
        raise FracinvError(f"share belongs to the kind 'outliers', not to {kind!r}.")
    magnitudes = level * np.abs(np.nan_to_num(values))
    size = magnitudes.max(axis=1, keepdims=True)
    if kind == "uniform":
        return Draw(size * rng.uniform(-1, 1, values.shape), size / np.sqrt(3))
    if kind == "outliers":
        return Draw(size * _spikes(~np.isnan(values), share, rng), 0 * size)
    draws: Floats = rng.standard_normal(values.shape)
    if kind == "per-sensor":
        size = size * _SENSORS_DIFFER ** rng.uniform(-1, 1, values.shape[1])
    elif kind == "proportional":
        size = magnitudes
    elif kind == "offset":
        size = np.full_like(size, size.max())
        draws = np.broadcast_to(draws[0], values.shape)
    elif kind == "time":
        span = _SPAN if length is None else as_positive(length, "length")
        draws = Innovations(InTime(np.arange(float(len(values))), span, 1.0)).inverse(draws)
    elif kind == "space":
        draws = _in_space(draws, places, length)
    return Draw(size * draws, size)


def _spikes(present: Any, share: Any, rng: np.random.Generator) -> Floats:
    """Return -1 or 1 for a share of the readings, and at least one of them."""
    share = _OUTLIERS if share is None else as_positive(share, "share")
    if share > 1:
        raise FracinvError(f"share must be at most 1, not {share:g}.")
    count = max(round(share * present.sum()), 1)
    spikes = np.zeros(present.size)
    spikes[rng.choice(np.flatnonzero(present), count, replace=False)] = rng.choice([-1, 1], count)
    return spikes.reshape(present.shape)


def _in_space(draws: Floats, places: Floats | None, length: Any) -> Floats:
    from scipy.sparse.linalg import splu

    if places is None or places.ndim != 2 or len(places) != draws.shape[1]:
        raise FracinvError(
            f"Noise that is correlated in space needs the ({draws.shape[1]}, dim) places of the "
            "readings; pass points=space.dof_points."
        )
    usual = _LENGTH * float(np.ptp(places, axis=0).max()) or 1.0
    correlation = InSpace(
        places, usual if length is None else as_positive(length, "length"), _NEARLY_ALL
    )
    matrix = in_space(correlation, np.arange(len(places)))[0]
    order = conditioning_order(places)
    # In that order the matrix is triangular, and its factors take no more room than it does.
    factors = splu(matrix[order][:, order].tocsc(), "NATURAL", diag_pivot_thresh=0)
    noise = np.empty(draws.shape)
    noise[:, order] = factors.solve(draws.T).T
    return noise
