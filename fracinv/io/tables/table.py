"""A table's columns, whatever kind of file they came from."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from fracinv.arrays import Floats, Indices, Mask, as_count
from fracinv.errors import FracinvError, listing
from fracinv.io.tables import names, numbers
from fracinv.io.tables.dialect import UNSPLIT
from fracinv.io.tables.stamps import is_stamp
from fracinv.io.tables.units import quantity_of, split_unit, symbol, time_symbol, unit_in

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

    `notes` are the other lines above the rows, `units` the cells of a line of units among them, and
    `missing` the user's words for no reading.
    """

    header: list[str]
    columns: list[Sequence[str]]
    lines: Sequence[int]
    separator: str = ","
    decimal: str | None = None
    notes: list[str] = field(default_factory=list)
    missing: frozenset[str] = frozenset()
    units: Sequence[str] = ()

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
        cure = "if that is wrong, give the header's line with header="
        raise FracinvError(
            f"No column is called {name!r}; there are {listing(self.header)}; {cure}."
        )

    def rows(self, rows: Indices) -> "Table":
        columns: list[Sequence[str]] = [
            NumericColumn(own.values[rows])
            if isinstance(own, NumericColumn)
            else [own[row] for row in rows]
            for own in self.columns
        ]
        return replace(self, columns=columns, lines=[self.lines[row] for row in rows])

    def taken(self, kept: Sequence[int]) -> "Table":
        return replace(
            self,
            header=[self.header[k] for k in kept if self.header],
            columns=[self.columns[k] for k in kept],
            units=[self.units[k] for k in kept if self.units],
        )

    def only(self, chosen: Sequence[str]) -> "Table":
        """Keep the named columns in that order, or give the names to those without a header.

        Unless some of them are named, the times and positions are kept too. So are the flags that
        surely rule readings out, and of those no other words.
        """
        if not self.header and len(chosen) == len(self.columns):
            return replace(self, header=list(chosen))
        kept = list(dict.fromkeys(k for name in chosen for k in self.find(name)))
        titles = {k: own for k, own in enumerate(self.header) if not names.is_capital_t(own)}
        placing = [k for k in titles if names.roles_of([titles[k]]) or self.holds_stamps(k)]
        kept = kept if set(placing) & set(kept) else placing + kept
        flags = [k for k in self.flags if k not in kept and any(self.bears(k, own) for own in kept)]
        table = self.taken(kept + flags)
        for place, flag in enumerate(flags, len(kept)):
            table.header[place] = f"{''.join(map(self.name, self.subjects[flag][:1]))} flag"
            table.columns[place] = np.where(self.says_bad(flag), "bad", "ok").tolist()
        return table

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
        named = unit_in(self.name(column))
        named = "" if self._has_lettered_names and len(named.strip("°")) == 1 else named
        stated = [self._unit_of_cells(column), named, *self.units[column : column + 1]]
        found = [time_symbol(own) or symbol(own) for own in stated if own.strip("-()[]")]
        if len(set(found)) > len(set(map(quantity_of, found))):
            raise FracinvError(
                f"Column {self.label(column)} states different units ({listing(found)}); correct "
                "the one that is wrong."
            )
        return found[0] if found else ""

    @cached_property
    def _has_lettered_names(self) -> bool:
        """Beside ``T_B``, the letters of ``T_C`` and ``T_F`` are no units."""
        return any(re.search(r"[_(\[]B[)\]]?$", title) for title in self.header)

    @cached_property
    def flags(self) -> list[int]:
        """The columns that tell good readings from bad, by their names or their words."""
        return [
            k
            for k, cells in enumerate(self.columns)
            if names.is_flag(self.name(k)) or any(map(names.says_good, spread(cells)))
        ]

    @cached_property
    def kinds(self) -> list[int]:
        """The columns of words that say what each row measures, or in which unit."""
        named = (
            k for k, own in enumerate(self.header) if names.is_kind(own) or names.is_units(own)
        )
        return [k for k in named if not self.holds_numbers(k)]

    @cached_property
    def subjects(self) -> dict[int, list[int]]:
        """For each of the `flags` and `kinds`, the columns that it names, or else follows."""
        matching = names.matcher(self.header)
        subjects = {}
        for column in (*self.flags, *self.kinds):
            title = self.name(column)
            named = [k for k in matching(names.subject_of(title) or title) if k != column]
            subjects[column] = [column - 1] if title in map(self.name, named) else named
        return subjects

    def bears(self, remark: int, column: int) -> bool:
        """Tell whether a flag or a kind is about a column. One without a subject is about all."""
        return remark != column and column in (self.subjects[remark] or [column])

    def says_bad(self, flag: int) -> Mask:
        """Mark the rows that a flag rules out, in usual words, or as the user has named them."""
        if names.is_validity(self.name(flag)):
            return np.asarray(self.numbers(flag) == 0)
        words, word = np.unique(
            np.char.strip(np.array(self.columns[flag], str)), return_inverse=True
        )
        spellings = [{own.lower(), f"{self.name(flag)}={own}".lower()} for own in words]
        is_named = np.array([bool(own & self.missing) for own in spellings])
        return np.asarray(is_named | list(map(names.says_bad, words)))[word]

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
        has_commas = any("," in cell for cell in spread(cells))
        usual = "," if has_commas and self.separator in (";", UNSPLIT) else "."
        unless_named = None if self.decimal else usual
        return numbers.parse_column(cells, self.lines, self.label(column), self.marks, unless_named)

    def _without_unit(self, cells: Sequence[str], unit: str, column: int) -> list[str]:
        parted = [split_unit(cell.strip()) for cell in cells]
        for row, (number, own) in enumerate(parted):
            if own != unit and numbers.is_number(number):
                raise FracinvError(
                    f"{self.place(row, column)}: {cells[row]!r:.60} is not in {unit} like the "
                    "others; give the whole column in one unit."
                )
        return [number for number, _ in parted]
