"""Writes CSV with every digit."""

import csv
import io
from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from fracinv.arrays import Floats, PathLike, chunks
from fracinv.io.files import atomic


def csv_text(rows: Iterable[Sequence[object]]) -> str:
    """Spell rows as CSV. Text that a spreadsheet would run as a formula gets an apostrophe."""
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(
        ["'" + c if isinstance(c, str) and c.startswith(tuple("=+-@\t\r")) else c for c in row]
        for row in rows
    )
    return text.getvalue()


def write_columns(path: PathLike, columns: Mapping[str, Floats]) -> None:
    table = np.column_stack(list(columns.values()))
    row = ",".join(["%r"] * len(columns)) + "\n"
    with atomic(path) as scratch, scratch.open("w", encoding="utf-8", newline="") as file:
        file.write(csv_text([list(columns)]))
        for part in chunks(len(table)):
            file.write(row * len(table[part]) % tuple(table[part].ravel().tolist()))
