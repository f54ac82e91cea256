"""The records of measurements, and of the noise that was found in them."""

from dataclasses import replace
from typing import Any

import numpy as np

from fracinv.arrays import Floats, as_positive
from fracinv.discretization.base import Discretization
from fracinv.io.archive import Record, damaged
from fracinv.measurements.correlation import Correlation, InSpace, InTime, Offsets
from fracinv.measurements.data import LinearData, Measurements, SensorData, Snapshots, as_column
from fracinv.measurements.noise import Noise


def data_record(data: Measurements, space: Discretization) -> dict[str, Any]:
    """Any kind of data that has its own way to observe is kept as linear data."""
    record = {"times": data.times, "values": data.values, "noise": data.noise}
    if type(data).observation is Snapshots.observation:
        return {"kind": "snapshots", **record}
    if isinstance(data, SensorData) and type(data).observation is SensorData.observation:
        return {"kind": "sensors", "points": data.points, "names": data.names, **record}
    return {"kind": "linear", "operator": data.observation(space).matrix, **record}


def data_of(record: Record, n_dofs: int) -> Measurements:
    kind = record.choice("kind", ("snapshots", "sensors", "linear"))
    times = record.floats("times", (None,), finite=False)
    width = n_dofs if kind == "snapshots" else None
    values = record.floats("values", (len(times), width), finite=False)
    noise = as_column(record.floats("noise", finite=False)) if "noise" in record else None
    if kind == "snapshots":
        return Snapshots(times, values, noise)
    if kind == "sensors":
        names = record.each("names", str)
        return SensorData(times, record.floats("points"), values, noise, names=names)
    return LinearData(times, record.matrix("operator", (values.shape[1], n_dofs)), values, noise)


def noise_record(noise: Noise) -> dict[str, Any]:
    return {
        "pattern": noise.pattern,
        "groups": noise.groups,
        "scales": noise.scales,
        "typical": np.broadcast_to(noise.typical, noise.pattern.shape),
        "correlation": _correlation_record(noise.correlation),
        "reasons": noise.reasons,
    }


def noise_of(record: Record, data: Measurements) -> Noise:
    shape = data.values.shape
    pattern = record.floats("pattern", shape[:1])
    scales = record.floats("scales", shape) if "scales" in record else None
    typical = record.floats("typical", shape[:1])
    if not all(np.all(each > 0) for each in (pattern, typical, scales) if each is not None):
        raise damaged("the size of the noise is not positive")
    correlation = None
    if "correlation" in record:
        correlation = _correlation_of(record.part("correlation"), data.times)
    return Noise(
        pattern=pattern,
        groups=record.indices("groups", shape[:1], shape[0]),
        scales=scales,
        typical=typical,
        correlation=correlation,
        reasons=record.each("reasons", str),
    )


def _correlation_record(correlation: Correlation | None) -> dict[str, Any] | None:
    if correlation is None:
        return None
    if isinstance(correlation, Offsets):
        spread = _correlation_record(correlation.beside)
        return {"kind": "offsets", "ratio": correlation.ratio, "spread": spread}
    if isinstance(correlation, InTime):
        kind = "log time" if correlation.is_logarithmic else "elapsed time"
        return {"kind": kind, "span": correlation.span, "share": correlation.share}
    names = ("places", "length", "share", "smoothness")
    return {"kind": "space", **{name: getattr(correlation, name) for name in names}}


def _positive(record: Record, *keys: str) -> list[float]:
    return [as_positive(record.number(key), f"The noise's {key}") for key in keys]


def _in_space(record: Record) -> InSpace:
    places = record.floats("places", (None, None))
    return InSpace(places, *_positive(record, "length", "share", "smoothness"))


def _in_readings(record: Record, times: Floats) -> InTime:
    """Turn a span that counts readings into one in the clock in which the times are more even."""
    count, share = _positive(record, "span", "share")
    both = (InTime(times, count, share, is_logarithmic) for is_logarithmic in (False, True))
    even = min(both, key=lambda each: each.unevenness)
    return replace(even, span=count * even.step)


def _plain_correlation_of(record: Record, times: Floats) -> InSpace | InTime:
    kind = record.choice("kind", ("space", "time", "elapsed time", "log time"))
    if kind == "space":
        return _in_space(record)
    if kind == "time":
        return _in_readings(record, times)
    span, share = _positive(record, "span", "share")
    return InTime(times, span, share, is_logarithmic=kind == "log time")


def _correlation_of(record: Record, times: Floats) -> Correlation:
    if record.text("kind") != "offsets":
        return _plain_correlation_of(record, times)
    beside = _plain_correlation_of(record.part("spread"), times) if "spread" in record else None
    return Offsets(_positive(record, "ratio")[0], beside)
