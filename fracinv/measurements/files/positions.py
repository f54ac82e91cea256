"""Where sensors stand: from a table of positions, from their names, or from a table's preamble."""

import os
import re
from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from fracinv.arrays import Floats, PathLike, as_floats
from fracinv.errors import FracinvError
from fracinv.io.files import read_bytes, reading
from fracinv.io.tables import names, units
from fracinv.io.tables.dialect import SPACES, cells_of
from fracinv.io.tables.header import is_axis_row, trimmed
from fracinv.io.tables.sources import read_table, sheet_table, sheets_in
from fracinv.io.tables.table import Hints, Table
from fracinv.measurements.files.agreement import agree_on_unit
from fracinv.measurements.files.columns import (
    axis_columns,
    check_axis_units,
    complete_column,
)

Positions: TypeAlias = PathLike | Mapping[str, ArrayLike] | ArrayLike | None

_NUMBER = re.compile(r"[+-]?(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?")
_BRACKETED = re.compile(r"[(\[]([-+.,;\deE\s]*\d[-+.,;\deE\s]*)[)\]]")
_STATED_LENGTH = re.compile(rf"\b[xyzXYZ]\s*=\s*[-+.,\deE]+ ?({units.LENGTH})\b")
_SUMMARY = re.compile(r"(grand )?totals?|sum|summe|gesamt|mean|average|mittelwert")


def points_of(table: Table, axes: Mapping[int, int], *, whole: bool = True) -> Floats:
    check_axis_units(table, axes.values())
    points = np.zeros((len(table.lines), max(axes) + 1))
    for axis, column in axes.items():
        points[:, axis] = complete_column(table, column) if whole else table.numbers(column)
    return points


def name_column(table: Table) -> int | None:
    return next((k for k, title in enumerate(table.header) if names.is_sensor(title)), None)


def label_column(table: Table) -> int | None:
    """Return the column of the sensors' names: by its own name, or as the first one of words."""
    if (named := name_column(table)) is not None:
        return named
    for column, cells in enumerate(table.columns):
        is_text = not table.holds_numbers(column) and not table.holds_stamps(column)
        if is_text and all(cells) and (len(set(cells)) > 1 or len(cells) == 1):
            return column
    return None


def row_names(table: Table) -> list[str] | None:
    if (column := label_column(table)) is None:
        return None
    labels = [cell.strip() for cell in table.columns[column]]
    for label in dict.fromkeys(labels):
        if _SUMMARY.fullmatch(names.plain(label)):
            line = table.lines[labels.index(label)]
            raise FracinvError(f"Line {line}, {label!r}, is a summary, not a sensor; remove it.")
    return labels


def listed_positions(positions: Any, hints: Hints) -> dict[str, Floats]:
    """Return each named sensor's point. It is NaN for a sensor that is to be left out."""
    if isinstance(positions, Mapping):
        points = as_points(list(positions.values()))
        return dict(zip(map(str, positions), points, strict=True))
    content = read_bytes(positions)
    with reading(positions):
        plain = Hints(hints.decimal, sheet=hints.sheet, bare_rows=True)
        sheets = sheets_in(content)
        tables = [sheet_table(text, plain) for text in (sheets or {}).values()]
        tables = [table for table in tables if axis_columns(table)]
        table = tables[0] if len(tables) == 1 else read_table(content, plain)
        axes = axis_columns(table)
        labels = row_names(table)
        if not axes or labels is None or len(set(labels)) < len(labels):
            raise FracinvError("Positions need the columns sensor, x, y, with each sensor once.")
        points = points_of(table, axes, whole=False)
        left_out = np.isnan(points[:, list(axes)]).all(axis=1)
        points_of(table.rows(np.flatnonzero(~left_out)), axes)  # This refuses half a position.
        return dict(zip(labels, points, strict=True))


def is_listing(positions: Positions) -> bool:
    """Tell positions by name from those that come in the sensors' order."""
    return isinstance(positions, str | os.PathLike | Mapping)


def as_points(given: Any) -> Floats:
    points = as_floats(given, "positions", allow_nan=True)
    if points.ndim not in (1, 2):
        raise FracinvError("positions must hold one point for each sensor; give a list of them.")
    return points[:, None] if points.ndim == 1 else points


def listed_names(sensors: Sequence[str], listed: Mapping[str, Floats]) -> dict[str, str]:
    """Return the name under which each sensor is listed, if that name fits no other sensor."""
    found = {sensor: sensor for sensor in sensors if sensor in listed}
    others = [sensor for sensor in dict.fromkeys(sensors) if sensor not in found]
    matching = names.matcher(others)
    for key in sorted(listed.keys() - found.keys()) if others else ():
        fitting = [others[k] for k in matching(key)]
        # A logger may give the user's label inside a name of its own, as in "Temp (LBL: A)".
        label = re.compile(rf": ?{re.escape(key)}\s*[,)\]]")
        fitting = fitting or [sensor for sensor in others if label.search(sensor)]
        if len(fitting) == 1:
            if fitting[0] in found:
                raise FracinvError(f"Several positions fit {fitting[0]!r}; list it by that name.")
            found[fitting[0]] = key
    return found


def _coordinates(text: str) -> Floats:
    has_commas = ";" in text or ("." not in text and re.search(r"\d,\d+ +[-+]?\d", text))
    return np.array(_NUMBER.findall(text.replace(",", ".") if has_commas else text), dtype=float)


def in_names(sensors: Sequence[str]) -> dict[str, Floats]:
    """Return the points in names such as ``A (0.3, 0.4)`` or ``x=0.3 y=0.4``."""
    stated_units = (unit for sensor in sensors for unit in _STATED_LENGTH.findall(sensor))
    agree_on_unit("coordinates", map(units.symbol, stated_units))
    points = {}
    indexed = {}
    for sensor in sensors:
        inside = _BRACKETED.search(sensor[:300])
        stated = dict(re.findall(r"\b([xyz])\s*=\s*([-+.,]?\d(?:[\d.eE+-]|,\d)*)", sensor.lower()))
        if stated:
            values = {"xyz".index(k): _coordinates(f"{text};") for k, text in stated.items()}
            if all(len(own) == 1 for own in values.values()):
                points[sensor] = np.concatenate(
                    [values.get(k, [0]) for k in range(max(values) + 1)]
                )
        elif inside:
            points[sensor] = _coordinates(inside[1])
            if re.fullmatch(r"[\d,\s]+", inside[1]):
                indexed[sensor] = sensor[: inside.start()]
        elif match := re.search(r"Point: ([-+]?\d*\.\d+(?:[eE][+-]?\d+)?)$", sensor):
            points[sensor] = _coordinates(match[1])
    return {} if len(indexed) == len(points) and _are_channels(indexed, points) else points


def _are_channels(stems: Mapping[str, str], points: Mapping[str, Floats]) -> bool:
    """Tell whole numbers in brackets that count channels, as in ``Tc(1)`` or ``A (1), B (2)``."""
    if any(stem[-1:].isalnum() for stem in stems.values()):
        return True
    if not points or any(len(point) > 1 for point in points.values()):
        return False
    numbers = np.sort(np.concatenate(list(points.values())))
    # Channels do not count in fives, but distances often do.
    shares_stem = len(set(stems.values())) < len(stems) and bool((numbers % 5).any())
    is_run = (np.diff(numbers) == 1).all() and (len(numbers) > 1 or numbers[0] <= 1)
    return shares_stem or bool(is_run)


def in_notes(table: Table) -> dict[str, Floats]:
    """Return the points that the lines above the rows give to the columns' names.

    They are lines such as ``Probe 0 (0.5 0.2 0)``, or one line for each coordinate. A z that is 0
    throughout is dropped, since programs in three dimensions write it for flat cases too.
    """
    points: dict[str, Floats] = {}
    rows = {}
    for note in table.notes:
        inside = _BRACKETED.search(note[:300])
        label = note[: inside.start()].strip(' \t,;:="') if inside else ""
        if inside and label:
            fitting = [key for key in (label, label.split()[-1]) if key in table.header]
            points |= dict.fromkeys(fitting[:1], _coordinates(inside[1]))
        for separator in (table.separator, SPACES):
            cells = trimmed(cells_of(note, separator))
            if len(cells) == len(table.header) and is_axis_row(cells):
                rows[names.axis_of(cells[0]) or 0] = cells[1:]
    if rows:
        listed = Table([], list(rows.values()), [0] * (len(table.header) - 1), table.separator)
        found = points_of(listed, {axis: k for k, axis in enumerate(rows)})
        points = dict(zip(table.header[1:], found, strict=True))
    is_flat = all(len(point) == 3 and not point[2] for point in points.values())
    return {name: point[:2] if is_flat else point for name, point in points.items()}
