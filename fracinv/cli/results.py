"""The files into which invert writes a result."""

from collections.abc import Sequence
from pathlib import Path
from urllib.parse import quote

import numpy as np

from fracinv.inverse.pictures import Pictures, data_sets
from fracinv.inverse.result import Reconstruction
from fracinv.inverse.unknowns import BOTH, FIELDS
from fracinv.io.tables.writer import write_columns
from fracinv.measurements.files.logs import STD_COLUMN
from fracinv.measurements.files.writing import write_fields
from fracinv.plotting.figures import save, stacked
from fracinv.progress import report

_TABLE = "result.csv"
_PICTURE = "result.png"
_FIT = "fit.png"
_FIELD_FILES = ("result.vtu", _TABLE, _PICTURE, _FIT)


def _profile_file(name: str) -> str:
    """Spell a name so that every file system takes it, and no two share a file."""
    return quote(name.replace(":", "_", 1), safe="") + ".csv"


def result_files(profiles: Sequence[str]) -> list[str]:
    return [*_FIELD_FILES, *map(_profile_file, profiles)]


def _write_known_fields(path: Path, result: Reconstruction) -> None:
    """The result itself would write its profiles instead, but this table keeps its columns."""
    shown = FIELDS if result.velocity.any() else BOTH
    write_fields(path, result.model.space, {name: getattr(result, name) for name in shown})


def _draw_solution(path: Path, result: Reconstruction) -> None:
    """Where only numbers were sought, show the solution that they give at the last time."""
    time = max(data.times[-1] for data, _ in data_sets(result))
    save(stacked(Pictures(result).solution(time), managed=False), path)


def write_result(folder: Path, result: Reconstruction, profiles: Sequence[str]) -> None:
    has_fields = any(name in FIELDS for name in result.unknowns)
    for file in _FIELD_FILES:
        report(f"writing {file}")
        if file == _TABLE and not has_fields:
            _write_known_fields(folder / file, result)
        elif file == _PICTURE and not result.unknowns:
            _draw_solution(folder / file, result)
        elif file == _FIT:
            result.plot_fit(folder / file)
        else:
            result.write(folder / file)
    for name in profiles:
        series = result.profiles[name]
        columns = {"time": series.times, "value": series.values, STD_COLUMN: np.asarray(series.std)}
        write_columns(folder / _profile_file(name), columns)
