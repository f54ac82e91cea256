"""A table's columns, whatever kind of file they came from."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from fracinv.arrays import Floats, Indices, as_count
from fracinv.errors import FracinvError, listing
from fracinv.io.tables import names, numbers
from fracinv.io.tables.dialect import UNSPLIT, cells_of
from fracinv.io.tables.stamps import is_stamp
from fracinv.io.tables.units import is_unit, split_unit, symbol, time_symbol, unit_in

Item = TypeVar("Item")
_SAMPLE = 60
_NEAREST_NOTES = 2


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
class Hints:
    """What the user says of a table, under the names of the readers' options.

    `missing` has only the words for no reading. With `bare_rows`, a name without any number is a
    row, and no title or footer.
    """

    decimal: str | None = None
    missing: frozenset[str] = frozenset()
    sheet: str | None = None
    header: int | None = None
    columns: Sequence[str] | None = None
    bare_rows: bool = False

    def __post_init__(self) -> None:
        if self.decimal not in (None, ".", ","):
            raise FracinvError(f"decimal must be '.' or ',', not {self.decimal!r}.")
        if self.header is not None:
            as_count(self.header, "header, the number of its line or 0 for none,", 0)
        listed = ["any"] if self.columns is None else self.columns
        if not (isinstance(listed, list | tuple) and set(map(type, listed)) == {str}):
            raise FracinvError(f"columns must be a list of names, not {self.columns!r:.60}.")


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

    def only(self, chosen: Sequence[str]) -> "Table":
        """Keep the named columns in that order, and any flags that rule readings out.

        Unless some of them are named, the times and positions are kept too. A table without a
        header takes the names for its columns.
        """
        if not self.header and len(chosen) == len(self.columns):
            return replace(self, header=list(chosen))
        kept = list(dict.fromkeys(k for name in chosen for k in self.find(name)))
        every = range(len(self.header))
        placing = [k for k in every if names.roles_of([self.name(k)]) or self.holds_stamps(k)]
        placing = [k for k in placing if not names.is_capital_t(self.name(k))]
        kept = kept if set(placing) & set(kept) else placing + kept
        kept += [
            k
            for k in self.flags
            if k not in kept
            and (names.is_validity(self.name(k)) or any(map(names.says_bad, set(self.columns[k]))))
        ]
        notes = [
            self.separator.join(f'"{cells[k]}"' for k in kept) if len(cells) == len(every) else note
            for note, cells in zip(self.notes, self.noted_rows, strict=True)
        ]
        header = [self.header[k] for k in kept]
        return replace(self, header=header, columns=[self.columns[k] for k in kept], notes=notes)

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

    def _unit_of_cells(self, column: int) -> str:
        given = self.sample(column)
        units = [split_unit(cell)[1] for cell in given]
        common = max(units, key=units.count, default="")
        return common if 2 * units.count(common) > len(given) else ""

    def unit(self, column: int) -> str:
        """Return the unit that stands after the numbers, in the name, or in a line of units."""
        noted = self._line_of_units[column] if self._line_of_units else ""
        stated = [self._unit_of_cells(column), unit_in(self.name(column)), noted]
        found = [time_symbol(own) or symbol(own) for own in stated if own.strip("-()[]")]
        if len(set(found)) > 1:
            raise FracinvError(
                f"Column {self.label(column)} states different units ({listing(found)}); correct "
                "the one that is wrong."
            )
        return found[0] if found else ""

    @cached_property
    def noted_rows(self) -> list[list[str]]:
        return [cells_of(note, self.separator) or [""] for note in self.notes]

    @cached_property
    def _line_of_units(self) -> list[str]:
        """The nearest of the last few notes that has a word for each column, some of them units."""
        for cells in reversed(self.noted_rows[-_NEAREST_NOTES:]):
            is_fitting = len(cells) == len(self.columns) and not any(map(numbers.is_number, cells))
            if is_fitting and any(map(is_unit, cells)):
                return cells
        return []

    @cached_property
    def flags(self) -> dict[int, list[int]]:
        """The columns that tell good readings from bad, by their names or their words.

        Each has the columns that it names, or else follows like its namesakes; none means all.
        """
        matching = names.matcher(self.header)
        flags = {}
        for column, cells in enumerate(self.columns):
            title = self.name(column)
            if names.is_flag(title) or any(map(names.says_good, spread(cells))):
                named = [k for k in matching(names.flagged_by(title) or title) if k != column]
                is_repeated = title in map(self.name, named)
                flags[column] = [column - 1] if is_repeated else named
        return flags

    @cached_property
    def kinds(self) -> list[int]:
        """The columns of words that say what each row measures."""
        named = (k for k, title in enumerate(self.header) if names.is_kind(title))
        return [k for k in named if not self.holds_numbers(k)]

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
        self.unit(column)  # This refuses cells in another unit than their name's.
        if unit := self._unit_of_cells(column):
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
