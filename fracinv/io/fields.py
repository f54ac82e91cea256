"""Picks one of a mesh file's fields by its name and its time."""

import re
from collections.abc import Sequence

import numpy as np

from fracinv.arrays import as_number
from fracinv.errors import FracinvError, listing, warn
from fracinv.io.contents import VALID_POINTS, FileContents
from fracinv.io.tables.names import time_in

_NUMBER = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?"
# As in u@0.2, u@0.2[1], or COMSOL's T_@_t=0.2_min. A time is in the equation's unit.
_STAMP = re.compile(
    rf"(?:@[ _]*({_NUMBER})(?:[ _]*s)?|(?<![a-z])t(?:ime)?[ _]*=[ _]*({_NUMBER})[ _]*[a-z]*)"
    r"(?=$|\[\d+\]$|[,;][ _]*\D)"
)
# Names often give a time to six digits, and some formats keep it in single precision.
_ROUNDING = 5e-6


def chosen_field(source: FileContents, name: str | None, time: float | None) -> str:
    """Return the label of the one field that has this name and this time."""
    labels = [label for label in source.fields if not label.startswith(VALID_POINTS)]
    if name is not None:
        starts = tuple(name + mark for mark in ("@", "#", "[", " @", "_@"))
        labels = [name] if name in labels else [a for a in labels if a.startswith(starts)]
    if not labels:
        raise _absent(source, name)
    if time is not None:
        labels = _at_time(source, labels, as_number(time, "time"))
    if len(labels) > 1:
        raise FracinvError(
            f"The file holds several fields or time steps; name one of {listing(labels)}."
        )
    return labels[0]


def _absent(source: FileContents, name: str | None) -> FracinvError:
    if name is None and not source.fields:
        name = next(iter(source.unread), None)
    if name in source.unread:
        return FracinvError(
            f"The file holds no point data {name!r}: that field {source.unread[name]}."
        )
    if not source.fields:
        return FracinvError("The file holds no point data; export the field at the nodes.")
    return FracinvError(f"The file holds no field {name!r}; name one of {listing(source.fields)}.")


def _at_time(source: FileContents, labels: list[str], time: float) -> list[str]:
    matches = {label: _STAMP.search(label[-200:].lower()) for label in labels}
    named = {label: float(match[1] or match[2]) for label, match in matches.items() if match}
    stamps = {a: source.times[a] for a in labels if a in source.times} | named
    # A name such as T2 may be a time, so it can pick one of several, but refuses nothing.
    hints = {a: moment for a in labels if (moment := time_in(a)) is not None}
    if found := _matching(stamps, time):
        return found
    if not stamps:
        return _matching(hints, time) or labels
    moments = sorted(set(stamps.values()))
    if moments == [0] and source.zero_may_mean_no_time and not named:
        doubt = (
            f"The field is stamped with the time 0, and {time:g} was asked for. Programs also "
            "write 0 where they know no time; check that this is the right file."
        )
        warn([doubt])
        return _matching(hints, time) or labels
    raise FracinvError(
        f"The file holds no step at the time {time:.12g}, only at {listing(moments, 12)}; ask for "
        "one of those, or take the file of that time."
    )


def _matching(stamps: dict[str, float], time: float) -> list[str]:
    labels = list(stamps)
    return [labels[k] for k in nearest_step(list(stamps.values()), time, _ROUNDING)]


def nearest_step(stated: Sequence[float | None], time: float, rounding: float) -> list[int]:
    """Return the places of the time that is `time` but for a share of `rounding`, if one is."""
    moments = np.array(stated, dtype=float)
    distances = np.nan_to_num(np.abs(moments - time), nan=np.inf)
    # Late on a clock, neighbouring steps differ by less than rounding.
    step = np.diff(np.unique(moments[np.isfinite(moments)])).min(initial=np.inf)
    reach = distances.min(initial=min(rounding * abs(time), 0.1 * step))
    return np.flatnonzero(distances <= reach).tolist()
