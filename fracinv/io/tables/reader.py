"""Finds the header and the rows of a text table among titles, comments and empty lines."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

from fracinv.arrays import Floats
from fracinv.errors import FracinvError, listing
from fracinv.io.tables import names, numbers
from fracinv.io.tables.dialect import SPACES, UNSPLIT, cells_of, decoded, separator_of, uncommented

_LONGEST_PREAMBLE = 2000
_LONGEST_FOOTER = 5
_SAMPLE = 60


@dataclass(frozen=True)
class Table:
    """Columns of text. `header` is empty where the file has none; `lines` count from 1."""

    header: list[str]
    columns: list[list[str]]
    lines: Sequence[int]
    separator: str
    decimal: str | None

    def name(self, column: int) -> str:
        return self.header[column] if self.header else ""

    def label(self, column: int) -> str:
        return repr(self.name(column)) if self.name(column) else str(column + 1)

    def find(self, name: str) -> int:
        """Return the column of that name, or failing that, of that name in any case or unit."""
        for simplify in (str, str.lower, names.plain):
            found = [k for k, own in enumerate(self.header) if simplify(own) == simplify(name)]
            if len(found) == 1:
                return found[0]
        raise FracinvError(
            f"No single column is called {name!r}; there are {listing(self.header)}."
        )

    def holds_numbers(self, column: int) -> bool:
        cells = [cell.strip() for cell in _spread(self.columns[column])]
        given = [cell for cell in cells if not numbers.is_missing(cell)]
        given = given or [
            c.strip() for c in self.columns[column] if not numbers.is_missing(c.strip())
        ]
        return 2 * sum(map(numbers.is_number, given)) >= max(len(given), 1)

    @cached_property
    def _marks(self) -> set[str]:
        return numbers.decimal_marks([cell.strip() for c in self.columns for cell in _spread(c)])

    def numbers(self, column: int) -> Floats:
        cells = self.columns[column]
        label = self.label(column)
        if self.decimal:
            return numbers.parse_with_mark(cells, self.lines, label, self.decimal)
        has_commas = any("," in cell for cell in _spread(cells))
        usual = "," if has_commas and self.separator in (";", UNSPLIT) else "."
        return numbers.parse_column(cells, self.lines, label, self._marks, usual)


def _spread(items: list[str]) -> list[str]:
    return items[:: max(len(items) // _SAMPLE, 1)]


def read_table(content: bytes, decimal: str | None = None, *, row_as_column: bool = False) -> Table:
    """Parse a table. With `row_as_column`, one long row of values becomes a column."""
    if decimal not in (None, ".", ","):
        raise FracinvError(f"decimal must be '.' or ',', not {decimal!r}.")
    text = decoded(content)
    text = _joined_quotes(text) if '"' in text else text
    every = text.split("\n")
    declared = re.match(r'\s*"?sep=(.)"?[;,\t ]*$', every[0], re.I)
    kept = [k for k in range(bool(declared), len(every)) if every[k].strip(' \t,;|"')]
    if any(mark in text for mark in ("#", "%", "!", "//")):
        comments = {k: own for k in kept if (own := uncommented(every[k])) is not None}
        kept = [k for k in kept if k not in comments]
        for k in kept:
            every[k] = every[k] if '"' in every[k] else every[k].partition(" # ")[0]
    else:
        comments = {}
    lines = [every[k] for k in kept]
    sample = [line for line in _spread(lines[len(lines) // 3 :]) if re.search(r"\d", line)]
    sample = [line for line in sample if re.match(r'\s*"?[-+.,]?\d', line)] or sample
    if not sample:
        raise FracinvError("The file holds no numbers; check that it is the right one.")
    first = next((k for k, line in enumerate(lines) if re.match(r"\s*[-+]?\d", line)), 0)
    separator = declared[1] if declared else separator_of(sample, lines[max(first - 1, 0)])

    layout = _Layout([cells_of(line, separator) for line in sample], separator)
    start = next((k for k, line in enumerate(lines[:_LONGEST_PREAMBLE]) if layout.is_data(line)), 0)
    above = {k: own for k, own in comments.items() if k < kept[start]}
    above |= dict(zip(kept[:start], lines[:start], strict=True))
    header_line, header = layout.header(above)
    # A line with numbers between the header and the first sound row is a faulty row.
    while start and kept[start - 1] > header_line >= 0 and layout.has_numbers(lines[start - 1]):
        start -= 1
    stop = len(lines)
    while stop > max(start + 1, len(lines) - _LONGEST_FOOTER) and layout.is_footer(lines[stop - 1]):
        stop -= 1
    repeated = every[header_line] if header else None
    rows = [k for k in kept[start:stop] if every[k] != repeated]
    columns = _columns(every, rows, separator, max(layout.width, len(header)))
    header += [""] * (len(columns) - len(header)) if header else []
    if row_as_column and len(rows) == 1:
        cells = [column[0] for column in columns]
        named = not numbers.is_number(cells[0].strip())
        return Table(cells[:named], [cells[named:]], [rows[0] + 1] * len(cells), separator, decimal)
    return Table(header, columns, [k + 1 for k in rows], separator, decimal)


def _joined_quotes(text: str) -> str:
    """Join a quoted cell that holds a line break, and keep the numbers of the later lines."""
    lines = text.split("\n")
    odd = [k for k, line in enumerate(lines) if line.count('"') % 2]
    for first, last in zip(odd[::2], odd[1::2], strict=False):
        if last - first <= 3 and re.search(r'(^|[,;|\t])"[^"]*$', lines[first][-500:]):
            lines[first : last + 1] = [" ".join(lines[first : last + 1]), *[""] * (last - first)]
    return "\n".join(lines)


def _trimmed(cells: list[str]) -> list[str]:
    """Drop the empty cells that trailing separators leave."""
    return cells[: max((k + 1 for k, cell in enumerate(cells) if cell), default=0)]


class _Layout:
    """What a row of data looks like, learned from a sample of them."""

    def __init__(self, sample: list[list[str]], separator: str) -> None:
        self._separator = separator
        widths = Counter(len(_trimmed(cells)) for cells in sample)
        self.width = max(widths, key=lambda width: (widths[width], width))
        rows = [[*cells, *[""] * self.width] for cells in sample]
        self._numeric = [
            k
            for k in range(min(self.width, 200))
            if 2 * sum(numbers.is_number(row[k]) or not row[k] for row in rows) > len(rows)
        ]

    def has_numbers(self, line: str) -> bool:
        return any(map(numbers.is_number, cells_of(line, self._separator)))

    def is_data(self, line: str) -> bool:
        cells = cells_of(line, self._separator)
        if self._separator == SPACES and len(cells) != self.width:
            return False
        own = [cells[k] for k in self._numeric if k < len(cells)]
        sound = all(numbers.is_number(cell) or numbers.is_missing(cell) for cell in own)
        return sound and sum(map(numbers.is_number, own)) >= min(
            2, len(self._numeric), len(own) + 1
        )

    def is_footer(self, line: str) -> bool:
        first = cells_of(line, self._separator)[0]
        if 0 not in self._numeric:
            return not self.has_numbers(line)
        return not (numbers.is_number(first) or numbers.is_missing(first))

    def _names(self, line: str) -> list[str]:
        """Split a line into one name per column, or return nothing if it cannot be a header."""
        if self.width == 1 and self._separator in (SPACES, UNSPLIT):
            return cells_of(line, UNSPLIT)
        if self._separator != SPACES:
            # A separator inside brackets belongs to the name, as in u(x,y).
            hidden = re.sub(r"\([^()]*\)", lambda m: m[0].replace(self._separator, "\0"), line)
            splits = [[c.replace("\0", self._separator) for c in cells_of(hidden, self._separator)]]
            splits += [] if len(splits[0]) > 1 else [line.split(), cells_of(line, ",")]
        else:
            words = re.findall(r"[^\s(\[]+(?:\s*[(\[][^)\]]*[)\]])?", line)
            splits = [cells_of(line, SPACES), re.split(r"\s{2,}|\t", line.strip()), words]
            if all(names.axis_of(word) is not None for word in words[: self.width - 1]):
                splits.append([*words[: self.width - 1], " ".join(words[self.width - 1 :])])
            splits.append(cells_of(line, ","))
        splits = [_trimmed(cells) for cells in splits]
        for cells in splits:
            if len(cells) == self.width:
                return cells
        cells = splits[0]
        if any(names.axis_of(cell) is not None or names.is_time(cell) for cell in cells):
            if len(cells) == self.width - 1 and not line.rstrip().endswith(self._separator):
                return ["", *cells]  # R writes no name above its row names.
            if len(cells) >= self.width - 1 and self._separator != SPACES:
                return cells
        return []

    def header(self, above: dict[int, str]) -> tuple[int, list[str]]:
        """Pick the line that names most coordinates, so that a row of units cannot pass for it."""
        best = (-1, -1, [""][:0])
        for number in sorted(above)[-20:]:
            if cells := self._names(above[number]):
                known = sum(names.axis_of(c) is not None or names.is_time(c) for c in cells)
                best = max(best, (known, number, cells))
        return best[1], best[2]


def _columns(every: list[str], rows: list[int], separator: str, width: int) -> list[list[str]]:
    lines = [every[k] for k in rows]
    if separator not in (SPACES, UNSPLIT) and not any('"' in line or "'" in line for line in lines):
        counts = {line.count(separator) + 1 for line in lines}
        if len(counts) == 1 and (count := counts.pop()) >= width:
            flat = separator.join(lines).split(separator)
            columns = [flat[k::count] for k in range(count)]
            if not any("".join(column).strip() for column in columns[width:]):
                return columns[:width]
    flat = []
    for number, line in zip(rows, lines, strict=True):
        cells = cells_of(line, separator)
        if any(cells[width:]) or (separator == SPACES and len(cells) < width):
            raise FracinvError(
                f"Line {number + 1} has {len(_trimmed(cells))} cells where the table has {width} "
                "columns; check it for a missing value, a stray separator or a decimal comma."
            )
        flat += cells[:width] + [""] * (width - len(cells))
    return [flat[k::width] for k in range(width)]
