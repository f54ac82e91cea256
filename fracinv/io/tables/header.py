"""Tells rows of data from the lines above them, and finds the header among those."""

import re
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence

from fracinv.io.tables import names, numbers
from fracinv.io.tables.dialect import SPACED, SPACES, UNSPLIT, cells_of, uncommented
from fracinv.io.tables.stamps import is_stamp
from fracinv.io.tables.table import Hints
from fracinv.io.tables.units import is_unit

# So many lines above the rows may be the header, and so many columns tell a row of data.
_NEAREST_LINES = 20
_FIRST_COLUMNS = 200

_WORD = re.compile(r"(?:[(\[][^()\[\]]*[)\]]|\S)+")
_SETTING = re.compile(r"[\w.]+ ?=")
_NOTE = re.compile(r"[^\W\d]+: (\([^()]*\)|[-+.\deE]+)$")


def trimmed(cells: list[str]) -> list[str]:
    """Drop the empty cells that trailing separators leave."""
    return cells[: max((k + 1 for k, cell in enumerate(cells) if cell), default=0)]


def is_axis_row(cells: Sequence[str]) -> bool:
    """Tell a line such as ``x, 0.3, 0.5``, which may give one coordinate of each column."""
    given = [cell for cell in cells[1:] if cell]
    return (
        bool(given) and names.axis_of(cells[0]) is not None and all(map(numbers.is_number, given))
    )


def _rejoined(pieces: Sequence[str], separator: str, *, notes: bool = True) -> list[str]:
    """Mend names that hold the separator: ``u @ t=1, k=2``, and with `notes` ``u, Point: 1.5``."""
    joined: list[str] = []
    for piece in pieces:
        is_setting = bool(joined) and "@" in joined[-1] and _SETTING.match(piece)
        if is_setting or (joined and notes and _NOTE.match(piece)):
            joined[-1] += f"{separator} {piece}"
        else:
            joined.append(piece)
    return joined


def _phrases(line: str, *, several_words: bool) -> list[str]:
    """Split at spaces, but keep units, times and positions with the name before them.

    With `several_words`, a name runs on up to a wider gap, a bracket or a setting.
    """
    phrases: list[str] = []
    end = 0
    for match in _WORD.finditer(line):
        last = phrases[-1] if phrases else ""
        is_open = several_words and not re.search(r"[)\]\d]$", last)
        follows = last.endswith(tuple(",:@=")) or match[0].startswith(tuple("([@="))
        if last and line[end : match.start()] == " " and (follows or is_open):
            phrases[-1] += f" {match[0]}"
        else:
            phrases.append(match[0])
        end = match.end()
    return phrases


def _spellings(line: str) -> list[str]:
    """Return what a line may say. The mark of a comment may also name a column of row numbers."""
    text = uncommented(line)
    if text is None:
        return [line[1:-1] if re.fullmatch(r'\(".*"\)', line) else line]
    if re.match(r'\s*("#"|#\s*[,;|])', line):
        return [line]
    return [text.lstrip("\t"), line] if text.startswith("\t") else [text]


class RowFormat:
    """What a row of data looks like, learned from a sample of them."""

    def __init__(self, sample: Sequence[str], separator: str, hints: Hints, n_lines: int) -> None:
        self.separator = separator
        self._hints = hints
        rows = [cells_of(line, separator) for line in sample]
        # R quotes its row names. Bare ones count, and whole numbers at the end are rather flags.
        is_counted = all(row[0].isdecimal() and float(row[0]) <= n_lines for row in rows if row)
        is_counted &= not all(row[-1].isdecimal() for row in rows if row)
        self._may_name_rows = is_counted or all(line.startswith('"') for line in sample)
        self._most_cells = max(map(len, rows))
        widths = Counter(len(trimmed(cells)) for cells in rows)
        self.width = max(widths, key=lambda width: (widths[width], width))
        self._tests: dict[int, Callable[[str], bool]] = {}
        for column in range(min(self.width, _FIRST_COLUMNS)):
            cells = [row[column] if column < len(row) else "" for row in rows]
            for test in (numbers.is_number, numbers.is_quantity, is_stamp):
                if 2 * sum(test(cell) or self._is_missing(cell) for cell in cells) > len(cells):
                    self._tests.setdefault(column, test)
            if any(map(is_stamp, cells)) and not any(map(numbers.is_number, cells)):
                self._tests[column] = is_stamp

    def _is_missing(self, cell: str) -> bool:
        return numbers.is_missing(cell) or cell.lower() in self._hints.missing

    def _is_bare(self, cells: list[str]) -> bool:
        numeric = (cells[k] for k in self._tests if k < len(cells))
        return self._hints.bare_rows and len(cells) > 1 and all(map(self._is_missing, numeric))

    def is_data(self, line: str) -> bool:
        cells = cells_of(line, self.separator)
        if not cells or (self.separator in SPACED and len(cells) != self.width):
            return False
        if names.is_sensor(cells[0]):  # The other names may be numbers, as in sensor, 0.2, 0.4.
            return False
        own = [(cells[k], test) for k, test in self._tests.items() if k < len(cells)]
        sound = all(test(cell) or self._is_missing(cell) for cell, test in own)
        least = min(2, len(self._tests), len(own) + 1)
        return sound and sum(test(cell) for cell, test in own) >= least

    def is_faulty_row(self, line: str, *, under_header: bool) -> bool:
        """Tell a row with a gap or a fault from a title or a line of units."""
        cells = cells_of(line, self.separator)
        if under_header:
            has_values = any(numbers.is_number(cell) or is_stamp(cell) for cell in cells)
            has_values |= all(map(self._is_missing, cells)) and "nan" in line.lower()
            is_count = self.width > 1 and line.strip(" \t,;|").isdecimal()
            return (has_values or self._is_bare(cells)) and not is_axis_row(cells) and not is_count
        if len(cells) < self.width or (len(cells) > self.width and self.separator in SPACED):
            return False
        sound = [
            self._tests.get(k, numbers.is_number)(cell) or self._is_missing(cell)
            for k, cell in enumerate(cells[: self.width])
        ]
        if all(sound) or (self.width > 2 and sound.count(False) == 1 and all(cells[:3])):
            return True
        is_fault = (numbers.is_like_a_number(cell) or cell.isupper() for cell in cells[1:])
        return self.width == 2 and sound[0] and bool(cells[0]) and any(is_fault)

    def is_footer(self, line: str) -> bool:
        cells = cells_of(line, self.separator) or [""]
        if 0 not in self._tests:
            return not any(map(numbers.is_quantity, cells)) and not self._is_bare(cells)
        if len(cells) == self.width and re.search(r"\d|^#", cells[0]):
            return False
        pieces = re.split(r"[;,|\s]+", line.strip())
        if len(pieces) == self.width > 1 and all(map(numbers.is_number, pieces)):
            return False  # This is a row with another separator, which must not be lost.
        return not (self._tests[0](cells[0]) or self._is_missing(cells[0]))

    def starts_with_values(self) -> bool:
        return 0 in self._tests

    def _splits(self, line: str) -> Iterator[list[str]]:
        """Yield the ways to part a line into names, the plainest first."""
        separator = self.separator
        if separator not in SPACED:
            # A separator inside brackets belongs to the name, as in u(x,y).
            hidden = re.sub(r"\([^()]*\)", lambda match: match[0].replace(separator, "\0"), line)
            cells = [cell.replace("\0", separator) for cell in cells_of(hidden, separator)]
            yield _rejoined(cells, separator, notes=False)
            yield _rejoined(cells, separator)
            if len(cells) > 1:
                return
        words = _phrases(line, several_words=False)
        # A comma after every name but the last parts them, unless it leads on to a setting.
        listed = _rejoined(cells_of(line, ","), ",")
        if len(listed) == line.count(", ") + 1 > 1 and not any("  " in name for name in listed):
            yield listed
        if '"' not in line:
            yield words
        yield cells_of(line, SPACES)
        yield re.split(r"\s{2,}|\t", line.strip())
        yield _phrases(line, several_words=True)
        if all(names.axis_of(word) is not None for word in words[: self.width - 1]):
            yield [*words[: self.width - 1], " ".join(words[self.width - 1 :])]
        yield cells_of(line, ",")

    def _names(self, line: str) -> list[str]:
        """Split a line into one name per column, or return nothing if it cannot be a header."""
        spellings = _spellings(line)
        if self._tests.get(1) is is_stamp and self._tests.get(0) is not is_stamp:
            spellings = spellings[-1:]  # A # before the stamps' name stands above row numbers.
        if self.width == 1 and self.separator in (*SPACED, UNSPLIT):
            return cells_of(spellings[0], UNSPLIT)
        splits = [trimmed(cells) for text in spellings for cells in self._splits(text)]
        if exact := [cells for cells in splits if len(cells) == self.width]:
            return max(exact, key=lambda cells: len(names.roles_of(cells)))
        cells = trimmed(cells_of(spellings[0], SPACES)) if self.separator in SPACED else splits[0]
        if self.separator not in SPACED and self.width <= len(splits[1]) < len(cells):
            cells = splits[1]
        if self._has_row_names(cells) and not line.rstrip(" ").endswith(self.separator):
            return ["", *cells]
        if self.separator in SPACED:
            return []
        is_placing = bool(names.roles_of(cells) - {"sensor"})
        has_empty_columns = self.width < len(cells) <= self._most_cells
        return cells if has_empty_columns or (is_placing and len(cells) > 1) else []

    def _has_row_names(self, header: list[str]) -> bool:
        """Tell a first column without a name, as R writes it, from a last one."""
        if not (len(header) == self.width - 1 > 1 and names.roles_of(header) - {"sensor"}):
            return False
        return self._tests.get(0) is not is_stamp and (self._may_name_rows or 0 not in self._tests)

    def names_in(self, line: str) -> list[str]:
        """Split the line that the user calls the header."""
        return self._names(line) or trimmed(next(self._splits(_spellings(line)[0])))

    def header(self, above: Mapping[int, str]) -> tuple[int, list[str]]:
        """Return the number of the header's line, or -1, and its names.

        It is the line that names most of the coordinates, the time and the sensor, so that a line
        of units cannot pass for it. Among equals it is the last.
        """
        best: tuple[bool, int, bool, int, list[str]] = (False, -1, False, -1, [])
        lone_time = None
        for number in sorted(above)[-_NEAREST_LINES:]:
            line = above[number]
            text = _spellings(line)[0].strip(' \t,;|"')
            if self.width > 1 and names.is_time(text) and not re.search(r"[\t,;|]|\)\s", text):
                lone_time = (number, text)
            elif cells := self._names(line):
                roles = names.roles_of(cells)
                is_dated = any(map(is_stamp, cells)) and roles <= {"time"}
                is_row = not roles and self.is_faulty_row(line, under_header=False)
                if not is_dated and not is_row:
                    fits = len(cells) >= self.width - 1
                    is_aside = is_axis_row(cells) or 2 * sum(map(is_unit, cells)) > len(cells)
                    best = max(best, (fits, len(roles), not is_aside, number, cells))
        *_, number, cells = best
        if lone_time and lone_time[0] > number and "time" not in names.roles_of(cells):
            # The first column is named in a line of its own, under the names of the others.
            unnamed = not cells or is_axis_row(cells)
            rest = list(map(str, range(self.width - 1))) if unnamed else cells[1:]
            return lone_time[0], [lone_time[1], *rest]
        return number, cells
