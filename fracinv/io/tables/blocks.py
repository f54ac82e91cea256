"""Finds where a text goes on under another header, so that its columns change their meaning."""

import re
from collections.abc import Mapping
from itertools import pairwise

from fracinv.io.tables.dialect import SPACES, cells_of, uncommented
from fracinv.io.tables.header import trimmed
from fracinv.io.tables.names import roles_of

# A row starts with a number or a stamp, and has a further cell that does.
_ROW = re.compile(r'[\s"]*[-+]?[.,]?\d.*?[\s,;|"][-+]?[.,]?\d[\d.eE+-]*(?:[\s,;|"]|$)')
# So many lines, such as those of units, may stand between a header and its rows.
_LINES_BETWEEN = 3


def headers_of_tables(lines: Mapping[int, str]) -> list[int]:
    """Return the numbers of the lines that head rows of the same kind, each by other names."""
    is_row = {number: _ROW.match(line) is not None for number, line in lines.items()}
    headers: dict[tuple[str, ...], int] = {}
    above: list[int] = []
    for number, following in pairwise(lines):
        above = [] if is_row[number] else [number, *above[:_LINES_BETWEEN]]
        if above and is_row[following]:
            named = {_names(lines[k], lines[following]): k for k in above}
            best = max(named, key=lambda names: len(roles_of(names)))
            if roles_of(best):
                headers.setdefault(best, named[best])
    kinds = [roles_of(names) for names in headers]
    return [k for k, kind in zip(headers.values(), kinds, strict=True) if kinds.count(kind) > 1]


def _names(line: str, row: str) -> tuple[str, ...]:
    """Split a line as the row is split. A remark or a title gives no names."""
    separator = next((mark for mark in "\t;|," if mark in row), SPACES)
    names = trimmed(cells_of(uncommented(line) or line, separator))
    fits = len(names) == len(row.split()) if separator == SPACES else len(names) > 1
    return tuple(names) if fits else ()
