"""A table's columns, whatever kind of file they came from."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from fracinv.arrays import Floats, Indices
from fracinv.errors import FracinvError, listing
from fracinv.io.tables import names, numbers
from fracinv.io.tables.dialect import UNSPLIT
from fracinv.io.tables.stamps import is_stamp
from fracinv.io.tables.units import split_unit

Item = TypeVar("Item")
_SAMPLE = 60


def spread(items: Sequence[Item]) -> Sequence[Item]:
    """Return a sample from all over a sequence."""
    return items[:: max(len(items) // _SAMPLE, 1)]


class NumericColumn(Sequence[str]):
    """A column that came as an array. It spells a cell only when one is asked for."""

    def __init__(self, values: Floats) -> None:
        self.values = values

    def __len__(self) -> int:
        return len(self.values)

    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, slice):
            return NumericColumn(self.values[index])
        return repr(float(self.values[index])).removesuffix(".0")


@dataclass(frozen=True)
class Table:
    """Columns of text. `header` is empty where the file has none; `lines` count from 1.

    `notes` are the other lines above the rows, and `missing` the user's words for no reading.
    """

    header: list[str]
    columns: Sequence[Sequence[str]]
    lines: Sequence[int]
    separator: str = ","
    decimal: str | None = None
    notes: list[str] = field(default_factory=list)
    missing: frozenset[str] = frozenset()

    def name(self, column: int) -> str:
        return self.header[column] if self.header else ""

    def label(self, column: int) -> str:
        return repr(self.name(column)) if self.name(column) else str(column + 1)

    def place(self, row: int, column: int) -> str:
        return f"Line {self.lines[row]}, column {self.label(column)}"

    def find(self, name: str) -> list[int]:
        """Return the columns of that name, or failing that, of that name in any case or unit."""
        if found := names.matcher(self.header)(name):
            return found
        raise FracinvError(f"No column is called {name!r}; there are {listing(self.header)}.")

    def rows(self, rows: Indices) -> "Table":
        columns = [
            NumericColumn(own.values[rows])
            if isinstance(own, NumericColumn)
            else [own[row] for row in rows]
            for own in self.columns
        ]
        return replace(self, columns=columns, lines=[self.lines[row] for row in rows])

    def is_missing(self, cell: str) -> bool:
        return numbers.is_missing(cell) or cell.lower() in self.missing

    def sample(self, column: int) -> list[str]:
        """Return some of the cells that are not missing, if there are any."""
        for cells in (spread(self.columns[column]), self.columns[column]):
            if given := [cell for cell in map(str.strip, cells) if not self.is_missing(cell)]:
                return list(spread(given))
        return []

    def holds_numbers(self, column: int) -> bool:
        given = self.sample(column)
        return 2 * sum(map(numbers.is_quantity, given)) >= max(len(given), 1)

    def holds_stamps(self, column: int) -> bool:
        given = self.sample(column)
        return 2 * sum(map(is_stamp, given)) >= max(len(given), 1)

    def unit(self, column: int) -> str:
        """Return the unit that stands after the column's numbers, if they have one."""
        given = self.sample(column)
        units = [split_unit(cell)[1] for cell in given]
        common = max(units, key=units.count, default="")
        return common if 2 * units.count(common) > len(given) else ""

    @cached_property
    def validity(self) -> int | None:
        """The column of ParaView's mask, if there is one."""
        titles = [title.lower().replace(" ", "") for title in self.header]
        return titles.index(names.VALIDITY.lower()) if names.VALIDITY.lower() in titles else None

    @cached_property
    def marks(self) -> set[str]:
        """The decimal marks that the user has named, or that the cells prove, or LabVIEW states."""
        if self.decimal:
            return {self.decimal}
        cells = [cell.strip() for column in spread(self.columns) for cell in spread(column)]
        stated = (re.match(r"Decimal_Separator\t([.,])", note) for note in self.notes)
        proven = numbers.decimal_marks([split_unit(cell)[0] for cell in cells])
        return proven or {match[1] for match in stated if match}

    def time_of(self, column: int, *, bare: bool = True) -> float | None:
        """Return the time in a column's name. Unless `bare`, the name must say that it is one."""
        name = self.name(column)
        moment = names.moment_in(name, bare=bare)
        return moment and numbers.number_in_name(moment[0], name, self.marks, self.decimal)

    def numbers(self, column: int) -> Floats:
        """Read a column, without its unit. A missing value is NaN."""
        cells = self.columns[column]
        if isinstance(cells, NumericColumn):
            return np.array(cells.values, dtype=float)
        if self.missing:
            cells = ["" if cell.strip().lower() in self.missing else cell for cell in cells]
        if unit := self.unit(column):
            cells = self._without_unit(cells, unit, column)
        label = self.label(column)
        if self.decimal:
            return numbers.parse_with_mark(cells, self.lines, label, self.decimal)
        has_commas = any("," in cell for cell in spread(cells))
        usual = "," if has_commas and self.separator in (";", UNSPLIT) else "."
        return numbers.parse_column(cells, self.lines, label, self.marks, usual)

    def _without_unit(self, cells: Sequence[str], unit: str, column: int) -> list[str]:
        parted = [split_unit(cell.strip()) for cell in cells]
        for row, (number, own) in enumerate(parted):
            if own != unit and numbers.is_number(number):
                raise FracinvError(
                    f"{self.place(row, column)}: {cells[row]!r:.60} is not in {unit} like the "
                    "others; give the whole column in one unit."
                )
        return [number for number, _ in parted]
