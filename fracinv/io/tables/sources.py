"""Opens a table of any kind, which its content tells."""

import io
import re
import zipfile
from collections.abc import Sequence
from dataclasses import replace

from fracinv.errors import FracinvError, listing
from fracinv.io.files import decoded
from fracinv.io.parsing import guarded
from fracinv.io.tables.array_files import MATLAB, NPY, Arrays, read_mat, read_npy, read_npz
from fracinv.io.tables.array_tables import numeric_table, table_of
from fracinv.io.tables.dialect import tidied
from fracinv.io.tables.images import TIFF
from fracinv.io.tables.reader import parse_table
from fracinv.io.tables.table import Hints, Table
from fracinv.io.tables.workbooks import sheets_of
from fracinv.io.tecplot import declares_variables, tecplot_columns
from fracinv.io.unpacking import check_archive, unpacked

_ZIP = b"PK\3\4"
_OLD_WORKBOOK = b"\xd0\xcf\x11\xe0"


def _members(content: bytes) -> Sequence[str]:
    check_archive(content)
    with guarded("an archive"), zipfile.ZipFile(io.BytesIO(content)) as archive:
        return archive.namelist()


def arrays_in(content: bytes) -> Arrays | None:
    """Return the arrays of a file of arrays, or ``None`` for any other."""
    if content.startswith(NPY):
        return {"values": read_npy(content)}
    if content.startswith(MATLAB) and b"MAT-file" in content[:20]:
        return read_mat(content)
    if content.startswith(_ZIP) and any(name.endswith(".npy") for name in _members(content)):
        return read_npz(content)
    return None


def sheets_in(content: bytes) -> dict[str, str] | None:
    """Return the text of each sheet of a workbook, or ``None`` for any other file."""
    if content.startswith(_ZIP) and "xl/workbook.xml" not in (members := _members(content)):
        if any(name.endswith(".npy") for name in members):
            return None
        raise FracinvError(
            "This is an archive, or a workbook of another kind than .xlsx and .xls; unpack it, or "
            "save the sheet as .xlsx or CSV."
        )
    return sheets_of(content) if content.startswith((_ZIP, _OLD_WORKBOOK)) else None


def sheet_table(text: str, hints: Hints, *, row_as_column: bool = False) -> Table:
    is_split = "\t" in text
    # A cell that holds a number has no decimal mark of its own, whatever the user's country.
    table = parse_table(
        text,
        replace(hints, decimal=None) if is_split else hints,
        separator="\t" if is_split else None,
        row_as_column=row_as_column,
    )
    is_typed = is_split and not any("," in cell for column in table.columns for cell in column)
    return table if is_typed else replace(table, decimal=hints.decimal)


def chosen_sheet(sheets: dict[str, str], name: str | None) -> str:
    if name is None and len(sheets) == 1:
        return next(iter(sheets.values()))
    if not isinstance(name, str) or name not in sheets:
        raise FracinvError(
            f"The sheets with numbers are {listing(sheets)}; name one with sheet= (--sheet)."
        )
    return sheets[name]


def read_table(
    content: bytes, hints: Hints, name: str | None = None, *, row_as_column: bool = False
) -> Table:
    """Return a file's table. Of several arrays, `name` picks the values.

    With `row_as_column`, one long row of values becomes a column.
    """
    table = _whole_table(unpacked(content), hints, name, row_as_column)
    return table if hints.columns is None else table.only(hints.columns)


def _whole_table(content: bytes, hints: Hints, name: str | None, row_as_column: bool) -> Table:
    if content.startswith(TIFF):
        raise FracinvError("This is a picture; read it with read_frames (--frames).")
    if (arrays := arrays_in(content)) is not None:
        with guarded("a table of arrays"):
            return table_of(arrays, name, is_field=row_as_column)
    if (sheets := sheets_in(content)) is not None:
        return sheet_table(chosen_sheet(sheets, hints.sheet), hints, row_as_column=row_as_column)
    text = tidied(decoded(content))
    if re.match(r'\s*(<[?!]?[a-zA-Z]+[ >]|\[?\s*\{\s*")', text):
        raise FracinvError("This is XML, HTML or JSON, and no table; export the readings as CSV.")
    if declares_variables(text):
        with guarded("Tecplot's format"):
            return numeric_table(tecplot_columns(text))
    return parse_table(text, hints, row_as_column=row_as_column)
