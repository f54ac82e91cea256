"""The tables ``data`` and ``experiments``."""

from dataclasses import replace
from functools import reduce
from typing import Any

import numpy as np

import fracinv as fi
from fracinv.arrays import as_positive
from fracinv.cli.problem.calls import Call, list_of
from fracinv.cli.problem.entries import Entry
from fracinv.cli.problem.reader import Reader, Slot
from fracinv.cli.problem.types import DATA
from fracinv.measurements.data import as_column


def data_sets(reader: Reader, entry: Entry, space: Call) -> Call:
    """Return the call that makes a data set, or a list of several."""
    sets = [_data_set(reader, each, space) for each in entry.listed()]
    if not sets:
        raise entry.refusal("The list is empty; give at least one data set.")
    return sets[0] if len(sets) == 1 else list_of(entry, sets)


def _data_set(reader: Reader, entry: Entry, space: Call) -> Call:
    kind = reader.kind(entry, DATA)
    slot = Slot(given={"mesh": reader.mesh, "space": space, "self": space}, is_solution=True)
    if kind is fi.LinearData:
        has_logs = all(isinstance(each.value, dict) for each in entry["values"].listed())
        if not has_logs or "times" in entry.table:
            return reader.call(entry, kind, slot)
        return Call(entry, _of_logs, **reader.arguments(entry, kind, slot, "type", "times"))
    if kind is fi.Snapshots:
        others = ("type", "values", "relative_noise", "time_unit")
        arguments = reader.arguments(entry, kind, slot, *others)
        data = Call(entry, kind, values=_snapshots(reader, entry, slot), **arguments)
    else:
        data = reader.call(entry, kind, slot, "relative_noise", "snap")
    if entry.table.get("snap", False) is not False:
        data = Call(entry["snap"], _snapped, data=data, mesh=reader.mesh, snap=entry.table["snap"])
    if "relative_noise" not in entry.table:
        return data
    level = entry["relative_noise"]
    if "noise" in entry.table:
        raise level.refusal("The noise is stated twice; keep this or the key 'noise'.")
    return Call(
        level,
        _with_relative_noise,
        data=data,
        level=reader.value(level, Slot(frozenset({"float"}))),
    )


def _snapshots(reader: Reader, entry: Entry, slot: Slot) -> Call:
    times = entry["times"].listed()
    files = entry["values"].listed()
    if len(files) != len(times):
        raise entry["values"].refusal(f"Give one file for each of the {len(times)} times.")
    fields = []
    for time, file in zip(times, files, strict=True):
        # The file of a steady state holds no time to pick or to check.
        own = {} if "time" in file.table or time.value == np.inf else {"time": time.value}
        fields.append(reader.call(file, fi.read_field, replace(slot, given={**slot.given, **own})))
    return list_of(entry["values"], fields)


def _snapped(data: fi.SensorData, mesh: fi.Mesh, snap: Any) -> fi.SensorData:
    return data.snapped(mesh, None if snap is True else as_positive(snap, "snap"))


def _of_logs(values: Any, **arguments: Any) -> fi.LinearData:
    """Join one log for each row of the operator. Where a log lacks a time, it has a gap."""
    logs = values if isinstance(values, list) else [values]
    times = reduce(np.union1d, [log.times for log in logs])
    readings = np.full((len(times), len(logs)), np.nan)
    for column, log in enumerate(logs):
        readings[np.searchsorted(times, log.times), column] = log.values
    return fi.LinearData(times, values=readings, **arguments)


def _with_relative_noise(data: Any, level: float) -> Any:
    largest = np.abs(np.nan_to_num(data.values)).max(axis=1)
    noise = as_column(as_positive(level, "The relative noise", or_zero=True) * largest)
    if isinstance(data, fi.Snapshots):
        return fi.Snapshots(data.times, data.values, noise)
    return fi.SensorData(data.times, data.points, data.values, noise, names=data.names)
