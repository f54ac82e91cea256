"""What the results of all studies can do: print as a table, plot, and export."""

import json
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, ClassVar, TypeAlias

import numpy as np

from fracinv.arrays import PathLike
from fracinv.errors import FracinvError, listing
from fracinv.io.files import write_text
from fracinv.io.tables.writer import csv_text
from fracinv.plotting.figures import PICTURE_SUFFIXES
from fracinv.plotting.rates import Rates, draw_rates
from fracinv.studies.table import Column, aligned, latex_table
from fracinv.version import __version__

_FORMAT_VERSION = 1
# The names of some columns, or a mapping from them to their headings.
Picked: TypeAlias = Sequence[str] | Mapping[str, str] | None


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


def checked_columns(picked: Picked, names: Sequence[str]) -> list[str]:
    chosen = [picked] if isinstance(picked, str) or not np.iterable(picked) else list(picked)
    if not chosen or not all(name in names for name in chosen):
        raise FracinvError(f"columns must name some of {listing(names)}, not {listing(chosen)}.")
    return [str(name) for name in chosen]


class Study(ABC):
    _kind: ClassVar[str]
    warnings: tuple[str, ...]

    @abstractmethod
    def _columns(self) -> list[Column]: ...

    @abstractmethod
    def _rates(self) -> Rates: ...

    def _content(self) -> dict[str, Any]:
        return vars(self)

    @property
    def columns(self) -> tuple[str, ...]:
        """The names of the columns that a table can have."""
        return tuple(dict.fromkeys(column.name for column in self._columns()))

    def _picked(self, picked: Picked) -> list[Column]:
        """Return the columns in the order asked for, but each group's together."""
        columns = self._columns()
        if picked is None:
            return [column for column in columns if column.is_default]
        names = checked_columns(picked, self.columns)
        chosen = [column for name in names for column in columns if column.name == name]
        if isinstance(picked, Mapping):
            chosen = [replace(column, heading=str(picked[column.name])) for column in chosen]
        groups = list(dict.fromkeys(column.group for column in columns))
        return sorted(chosen, key=lambda column: groups.index(column.group))

    def _printed(self, above: Sequence[str], below: Sequence[str] = ()) -> str:
        doubts = (f"warning: {text}" for text in self.warnings)
        return "\n".join([*above, *aligned(self._picked(None)), *below, *doubts])

    def plot(self, path: PathLike | None = None) -> Any:
        """Draw the errors on logarithmic axes, with their slopes, and return the figure."""
        return draw_rates(self._rates(), path)

    def latex(self, columns: Picked = None) -> str:
        """Return the table as a ``tabular``, which needs no package.

        Pick `columns` by a list of their names, or by a mapping from those to headings in LaTeX.
        """
        return latex_table(self._picked(columns))

    def write(self, path: PathLike, *, columns: Picked = None) -> None:
        """Export, atomically, as ``.csv``, ``.json``, ``.tex`` or a picture.

        The two tables take `columns`, as `latex` does.
        """
        suffix = Path(path).suffix.lower()
        if suffix == ".tex":
            write_text(path, self.latex(columns))
        elif suffix == ".csv":
            picked = self._picked(columns)
            rows = zip(*(plain(column.values) for column in picked), strict=True)
            write_text(path, csv_text([[column.full_name for column in picked], *rows]))
        elif suffix not in (".json", *PICTURE_SUFFIXES):
            raise FracinvError(
                f"Cannot export to {path}; end the name in .csv, .json, .tex or .png."
            )
        elif columns is not None:
            raise FracinvError(f"Only .csv and .tex take columns; leave them out for {path}.")
        elif suffix == ".json":
            write_text(path, json_document(self._kind, self._content()))
        else:
            self.plot(path)


def columns_of(study: Study) -> list[Column]:
    return study._columns()


def rates_of(study: Study) -> Rates:
    return study._rates()
