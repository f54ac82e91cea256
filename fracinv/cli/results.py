"""The files into which invert writes a result."""

import argparse
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any
from urllib.parse import quote

import numpy as np

from fracinv.cli.inputs import assignment, flag_number, stated
from fracinv.errors import FracinvError
from fracinv.io.tables.writer import write_columns
from fracinv.measurements.files.logs import STD_COLUMN
from fracinv.measurements.files.writing import write_fields
from fracinv.plotting.figures import save, stacked
from fracinv.progress import report
from fracinv.results.display import Display
from fracinv.results.names import BOTH, FIELDS
from fracinv.results.pictures import solution_block
from fracinv.results.reconstruction import Reconstruction

_TABLE = "result.csv"
_PICTURE = "result.png"
_FIT = "fit.png"
SAVED = "result.fracinv"
_FIELD_FILES = ("result.vtu", _TABLE, _PICTURE, _FIT, SAVED)


def add_pictures(parser: argparse.ArgumentParser) -> None:
    pictures = parser.add_argument_group("the pictures")
    pictures.add_argument(
        "--units",
        action="extend",
        nargs="+",
        metavar="NAME=UNIT[:FACTOR]",
        help="of length, time, value or an unknown, as in length=mm:1000 value=K",
    )
    pictures.add_argument(
        "--window", type=float, nargs="+", metavar="X", help="the part to show: X0 X1 Y0 Y1 ..."
    )
    pictures.add_argument(
        "--period", type=float, nargs=2, metavar="T", help="the first and the last time to show"
    )


def output_table(options: argparse.Namespace, dim: int) -> dict[str, Any]:
    units = {}
    for text in options.units or ():
        name, unit = assignment(text, "--units", "NAME=UNIT[:FACTOR]")
        label, _, factor = unit.partition(":")
        units[name] = [label, flag_number(factor, "--units") if factor else 1.0]
    window = options.window
    if window is not None:
        if len(window) != 2 * dim:
            raise FracinvError(
                f"--window has {len(window)} numbers; give the low and the high end of each of "
                f"the mesh's {dim} axes."
            )
        window = np.reshape(window, (-1, 2)).tolist()
    return stated({"units": units or None, "window": window, "period": options.period})


def _profile_file(name: str) -> str:
    """Spell a name so that every file system takes it, and no two share a file."""
    return quote(name.replace(":", "_", 1), safe="") + ".csv"


def result_files(profiles: Sequence[str]) -> list[str]:
    return [*_FIELD_FILES, *map(_profile_file, profiles)]


def _write_known_fields(path: Path, result: Reconstruction) -> None:
    """The result itself would write its profiles instead, but this table keeps its columns."""
    shown = FIELDS if result.velocity.any() else BOTH
    write_fields(path, result.model.space, {name: getattr(result, name) for name in shown})


def _draw_result(path: Path, result: Reconstruction, pictures: Mapping[str, Any]) -> None:
    """Where only numbers were sought, show the solution that they give at the last time."""
    if result.unknowns:
        result.plot(path, **pictures)
        return
    display = Display(result.model.space, result.data, (), **pictures)
    save(stacked([solution_block(result, display)], managed=False), path)


def write_result(
    folder: Path, result: Reconstruction, files: Sequence[str], pictures: Mapping[str, Any]
) -> None:
    has_fields = len(result.unknowns) > len(result.profiles)
    for file in (file for file in _FIELD_FILES if file in files):
        report(f"writing {file}")
        if file == _TABLE and not has_fields:
            _write_known_fields(folder / file, result)
        elif file == _PICTURE:
            _draw_result(folder / file, result, pictures)
        elif file == SAVED:
            result.save(folder / file)
        elif file == _FIT:
            result.plot_fit(folder / file, **pictures)
        else:
            result.write(folder / file)
    for name, series in result.profiles.items():
        columns = {"time": series.times, "value": series.values, STD_COLUMN: np.asarray(series.std)}
        write_columns(folder / _profile_file(name), columns)
