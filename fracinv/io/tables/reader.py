"""Finds the header and the rows of a text table among titles, comments and empty lines."""

import re
from collections.abc import Sequence

from fracinv.errors import FracinvError, warn
from fracinv.io.tables import names, numbers
from fracinv.io.tables.blocks import headers_of_tables
from fracinv.io.tables.dialect import (
    SOME_SPACES,
    SPACED,
    SPACES,
    UNSPLIT,
    cells_of,
    separator_of,
    uncommented,
)
from fracinv.io.tables.header import RowFormat, trimmed
from fracinv.io.tables.table import Hints, Table, spread
from fracinv.io.tables.units import is_unit

_LONGEST_PREAMBLE = 2000
_LONGEST_FOOTER = 5
# Rows are filled up to the header's width, up to this many cells for each character of the text.
_MOST_PADDING = 20


def parse_table(
    text: str, hints: Hints, *, separator: str | None = None, row_as_column: bool = False
) -> Table:
    """Parse a table. With `row_as_column`, one long row of values becomes a column."""
    every = (_joined_quotes(text) if '"' in text else text).split("\n")
    declared = re.match(r'\s*"?sep=(.)"?[;,\t ]*$', every[0], re.I)
    filled = [k for k in range(bool(declared), len(every)) if every[k].strip(' \t,;|"')]
    filled = _of_one_table({k: every[k] for k in filled}, hints.header)
    kept = filled
    if any(mark in text for mark in ("#", "%", "!", "//")):
        kept = [k for k in filled if uncommented(every[k]) is None]
        for k in kept:
            every[k] = every[k] if '"' in every[k] else every[k].partition(" # ")[0]
    kept = [k for k in kept if k >= (hints.header or 0)]
    lines = [every[k] for k in kept]
    stated = [every[hints.header - 1]] if hints.header else []

    found = []
    for layout in _layouts(lines, stated, declared[1] if declared else separator, hints):
        first = (k for k, line in enumerate(lines[:_LONGEST_PREAMBLE]) if layout.is_data(line))
        start = next(first, 0)
        above = {k: every[k] for k in filled[: filled.index(kept[start])]}
        found.append((layout, start, above, *_header(layout, above, hints.header)))
    layout, start, above, header_line, header = next((own for own in found if own[-1]), found[0])

    start = _first_row(layout, every, kept, start, header_line)
    stop = len(lines)
    while stop > max(start + 1, len(lines) - _LONGEST_FOOTER) and layout.is_footer(lines[stop - 1]):
        stop -= 1
    rows = kept[start:stop]
    if header:
        rows = _without_repeats(layout, every, rows, [k for k in above if k < rows[0]], header_line)
    width = max(layout.width, len(header))
    if not header and layout.separator not in (*SPACED, UNSPLIT):
        width = _full_width([every[k] for k in rows], layout.separator, width)
    if not rows or len(rows) * width > _MOST_PADDING * len(text):
        raise FracinvError("The rows do not fit the header; give its line with header=.")
    columns = _columns(every, rows, layout.separator, width)
    n_names = len(header)
    header += [""] * (width - n_names) if header else []
    notes = [_note(line) for k, line in above.items() if k != header_line and k < rows[0]]
    numbered = [k + 1 for k in rows]
    units = _line_of_units(layout, {k: above[k] for k in above if k < rows[0]}, header_line, width)
    if row_as_column and len(rows) == 1:
        cells = [column[0] for column in columns]
        has_name = len(cells) > 1 and not numbers.is_number(cells[0].strip())
        header = cells[:has_name]
        columns = [cells[has_name:]]
        numbered *= len(cells) - has_name
    table = Table(
        header,
        list(columns),
        numbered,
        layout.separator,
        hints.decimal,
        notes,
        hints.missing,
        units,
    )
    is_open_ended = every[header_line].rstrip(' "').endswith(layout.separator)
    if any(map(table.holds_numbers, range(n_names, len(header)))) and not is_open_ended:
        # Whole numbers before the spare cells may have lost their decimals to them.
        may_pick = any("." in cell for cell in table.sample(n_names - 1))
        if not (may_pick and hints.columns):
            raise FracinvError(
                f"The rows have {width} cells, but the header in line {header_line + 1} has "
                f"{n_names} names. If a comma parts both the cells and the decimals, save the "
                "table with semicolons. Otherwise give each column a name, or the header's line "
                f"with header={', or list the first ones in columns=' * may_pick}."
            )
    return table


def _line_of_units(layout: RowFormat, above: dict[int, str], header: int, width: int) -> list[str]:
    """Return the units in a line below the header, or in one that is called so or has no more."""
    for number in sorted(above.keys() - {header}):
        cells = [*cells_of(_note(above[number]), layout.separator), *[""] * width][:width]
        if names.is_units(cells[0]) and len(cells[0].split()) == 1:
            return ["", *cells[1:]]
        count = sum(map(is_unit, cells))
        if count >= (1 if number > header >= 0 else width) and not any(
            map(numbers.is_number, cells)
        ):
            return cells
    return []


def _of_one_table(lines: dict[int, str], header: int | None) -> list[int]:
    """Return the lines of the table under the user's `header`, or of the only one."""
    headers = headers_of_tables(lines)
    if header is None and headers:
        raise FracinvError(
            f"Line {headers[1] + 1} is a second header, with other names than line "
            f"{headers[0] + 1}; save each table by itself, or pick one by its line with header=."
        )
    if header and header - 1 not in lines:
        raise FracinvError(f"Line {header} is empty; give header= the line of the names, from 1.")
    end = next((k for k in headers if header and k >= header), None)
    if end is None:
        return list(lines)
    warn([f"Line {end + 1} starts another table, which is left out."])
    return [k for k in lines if k < end]


def _header(layout: RowFormat, above: dict[int, str], stated: int | None) -> tuple[int, list[str]]:
    if stated is None:
        return layout.header(above)
    return stated - 1, layout.names_in(above[stated - 1]) if stated else []


def _full_width(lines: list[str], separator: str, usual: int) -> int:
    """Return the width of rows that all have the same separators, though most may end in gaps."""
    counts = {line.count(separator) for line in lines}
    if len(counts) != 1 or counts.pop() < usual or any('"' in line for line in lines):
        return usual
    return max(line.rstrip(f" {separator}").count(separator) + 1 for line in lines)


def _note(line: str) -> str:
    text = uncommented(line)
    return line if text is None else text


def _layouts(
    lines: list[str], header: list[str], separator: str | None, hints: Hints
) -> list[RowFormat]:
    """Return the layouts that the rows may have. The header decides between them."""
    sample = [line for line in spread(lines[len(lines) // 3 :]) if re.search(r"\d", line)]
    leading = [line for line in sample if re.match(r'\s*"?[-+.,]?\d', line)]
    # Under a long preamble the last lines are the surest, and a footer never outnumbers its rows.
    after = sample[sample.index(leading[-1]) + 1 :] if leading else sample[len(sample) // 2 :]
    after = [line for line in after if not leading or len(line) > len(leading[-1])]
    sample = leading if len(leading) > len(after) else after
    if not sample:
        raise FracinvError("The file holds no numbers; check that it is the right one.")
    first = next((k for k, line in enumerate(lines) if re.match(r"\s*[-+]?\d", line)), 0)
    separator = separator or separator_of(sample, (header or lines[max(first - 1, 0) :])[0])
    layouts = [RowFormat(sample, separator, hints, len(lines))]
    if separator == SPACES and any(re.search(r"[^\d\s.eE+-]", line) for line in sample):
        joined = RowFormat(sample, SOME_SPACES, hints, len(lines))
        if joined.width < layouts[0].width:
            layouts.insert(0, joined)
    return layouts


def _first_row(
    layout: RowFormat, every: list[str], kept: list[int], start: int, header: int
) -> int:
    """Go back from the first sound row over the faulty ones, so that none is lost in silence."""
    while start and kept[start - 1] > header:
        if not layout.is_faulty_row(every[kept[start - 1]], under_header=header >= 0):
            break
        start -= 1
    return start


def _without_repeats(
    layout: RowFormat, every: list[str], rows: list[int], above: Sequence[int], header: int
) -> list[int]:
    """Drop the header and the preamble where a logger has written them again between the rows."""
    again = {every[k] for k in (*above, header)}
    rows = [k for k in rows if every[k] not in again]
    if not layout.starts_with_values():
        return rows
    # A line of the preamble may have changed after its first cell. The header must not.
    keys = {re.split(r"[\t,;|]", every[k])[0] for k in above}
    keys -= {re.split(r"[\t,;|]", every[header])[0]}
    openings = tuple(key for key in keys if re.match(r'"?[^\W\d]{2}|X0', key))
    return [k for k in rows if not every[k].startswith(openings)] if openings else rows


def _joined_quotes(text: str) -> str:
    """Join a quoted cell that holds a line break, and keep the numbers of the later lines."""
    lines = text.split("\n")
    odd = [k for k, line in enumerate(lines) if line.count('"') % 2]
    for first, last in zip(odd[::2], odd[1::2], strict=False):
        if last - first <= 3 and re.search(r'(^|[,;|\t])"[^"]*$', lines[first][-500:]):
            lines[first : last + 1] = [" ".join(lines[first : last + 1]), *[""] * (last - first)]
    return "\n".join(lines)


def _columns(every: list[str], rows: list[int], separator: str, width: int) -> list[list[str]]:
    lines = [every[k] for k in rows]
    if separator not in (*SPACED, UNSPLIT) and not any(
        '"' in line or "'" in line for line in lines
    ):
        counts = {line.count(separator) + 1 for line in lines}
        if len(counts) == 1 and (count := counts.pop()) >= width:
            flat = separator.join(lines).split(separator)
            columns = [flat[k::count] for k in range(count)]
            if not any("".join(column).strip() for column in columns[width:]):
                return columns[:width]
    flat = []
    for number, line in zip(rows, lines, strict=True):
        cells = cells_of(line, separator)
        if any(cells[width:]) or (separator in SPACED and len(cells) < width):
            raise FracinvError(
                f"Line {number + 1} has {len(trimmed(cells))} cells where the table has {width} "
                "columns; check it for a missing value, a stray separator or a decimal comma."
            )
        flat += cells[:width] + [""] * (width - len(cells))
    return [flat[k::width] for k in range(width)]
