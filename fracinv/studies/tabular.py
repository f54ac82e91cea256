"""What the results of all studies can do: print as a table, and export."""

import json
import re
from abc import ABC, abstractmethod
from pathlib import Path
from typing import Any

import numpy as np

from fracinv.arrays import PathLike
from fracinv.errors import FracinvError
from fracinv.io.files import write_text
from fracinv.io.tables.writer import csv_text
from fracinv.plotting.figures import PICTURE_SUFFIXES
from fracinv.version import __version__

_FORMAT_VERSION = 1
# A column's values, and the format in which people read them.
Column = tuple[Any, str]


def plain(value: Any) -> Any:
    """Turn arrays into lists and NaN into ``None``, as JSON needs them."""
    if isinstance(value, dict):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple | np.ndarray):
        return [plain(item) for item in value]
    value = value.item() if isinstance(value, np.generic) else value
    return None if isinstance(value, float) and not np.isfinite(value) else value


def json_document(kind: str, content: dict[str, Any]) -> str:
    head = {"format": f"fracinv-{kind}", "format_version": _FORMAT_VERSION, "fracinv": __version__}
    return json.dumps(plain(head | content), indent=2, default=str) + "\n"


class Study(ABC):
    warnings: tuple[str, ...]

    @abstractmethod
    def _columns(self) -> dict[str, Column]: ...

    @abstractmethod
    def _document(self) -> str: ...

    @abstractmethod
    def plot(self, path: PathLike | None = None) -> Any: ...

    def _cells(self, columns: dict[str, Column]) -> list[list[str]]:
        spelled = [
            [name, *("-" if value is None else format(value, form) for value in plain(values))]
            for name, (values, form) in columns.items()
        ]
        return [list(row) for row in zip(*spelled, strict=True)]

    def _aligned(self, cells: list[list[str]]) -> list[str]:
        widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
        return ["  ".join(map(str.rjust, row, widths)) for row in cells]

    def _latex(self) -> str:
        header, *rows = self._cells(self._columns())
        power = r"$\1 \\times 10^{\2\3}$"
        rows = [[re.sub(r"(.*)e\+?(-?)0?(\d+)", power, cell) for cell in row] for row in rows]
        lines = [" & ".join(row).replace("_", " ") + r" \\" for row in (header, *rows)]
        opening = rf"\begin{{tabular}}{{{'r' * len(header)}}}"
        return "\n".join(
            [opening, r"\hline", lines[0], r"\hline", *lines[1:], r"\hline", "\\end{tabular}\n"]
        )

    def write(self, path: PathLike) -> None:
        """Export, atomically, as ``.csv``, ``.json``, ``.tex`` or a picture."""
        suffix = Path(path).suffix.lower()
        if suffix in PICTURE_SUFFIXES:
            self.plot(path)
        elif suffix == ".csv":
            columns = self._columns()
            rows = zip(*(plain(values) for values, _ in columns.values()), strict=True)
            write_text(path, csv_text([list(columns), *rows]))
        elif suffix in (".json", ".tex"):
            write_text(path, self._latex() if suffix == ".tex" else self._document())
        else:
            raise FracinvError(
                f"Cannot export to {path}; end the name in .csv, .json, .tex or .png."
            )
