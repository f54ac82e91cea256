"""Recovered profiles as a table, and as curves to draw."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from fracinv.arrays import Floats, PathLike
from fracinv.io.tables.writer import write_columns
from fracinv.plotting.histories import Curve
from fracinv.results.names import title_of
from fracinv.series import Series, checked_profile, profile_values


def write_profiles(path: PathLike, profiles: Mapping[str, Series]) -> None:
    """Write profiles that share their times, with their standard deviations."""
    columns: dict[str, Floats] = {}
    for name, series in profiles.items():
        columns |= {"t": series.times, name: series.values, f"{name}_std": np.asarray(series.std)}
    write_columns(path, columns)


def curves_of(profiles: Mapping[str, Series], truth: Mapping[str, Any]) -> list[Curve]:
    """Pair each profile with its true function of time, if there is one."""
    curves = []
    for name, series in profiles.items():
        label = f"The truth of {name!r}"
        function = checked_profile(truth.get(name), label)
        exact = None if function is None else profile_values(function, series.times, label)
        spread = np.asarray(series.std)
        curves.append(Curve(title_of(name), series.times, series.values, spread, exact))
    return curves
