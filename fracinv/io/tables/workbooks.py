"""The sheets of an Excel workbook, as the text that a spreadsheet would save."""

import io
import re
import zipfile
from collections.abc import Iterable, Iterator
from datetime import date, time, timedelta
from typing import Any

from fracinv.errors import FracinvError, warn
from fracinv.io.parsing import guarded, imported
from fracinv.io.tables.dialect import tidied

# A sheet that spans more cells would take gigabytes as text.
_MOST_CELLS = 20_000_000
# A sheet with fewer numbers than this, beside one that has them, is a cover or a note.
_FEWEST_VALUES = 3
_VALUE = re.compile(r"(?:^|[\t,;]) *[-+.]?\d", re.M)
# A formula without a stored result, unless that result is an empty text.
_UNCOMPUTED = re.compile(rb'<c (?![^<>]*t="str")[^<>]*><f[^<>]*>[^<]*</f>(<v ?/>|<v></v>)?</c>')
_Sheets = Iterator[tuple[str, Iterable[Iterable[Any]]]]


def sheets_of(content: bytes) -> dict[str, str]:
    """Return each sheet that holds numbers, by name, with a line for each of its rows."""
    with guarded("an Excel workbook"):
        sheets = _new_sheets(content) if content.startswith(b"PK") else _old_sheets(content)
        texts = {name: tidied(_text(rows)) for name, rows in sheets}
    counts = {name: len(_VALUE.findall(text[:100_000])) for name, text in texts.items()}
    if not any(counts.values()):
        raise FracinvError(
            "No sheet holds numbers. If they are formulas, open the workbook and save it again."
        )
    if content.startswith(b"PK") and _has_uncomputed(content):
        doubt = (
            "Some formulas have no stored result, and count as empty cells; open the workbook and "
            "save it again."
        )
        warn([doubt])
    least = min(max(counts.values()), _FEWEST_VALUES)
    return {name: text for name, text in texts.items() if counts[name] >= least}


def _has_uncomputed(content: bytes) -> bool:
    with guarded("an Excel workbook"), zipfile.ZipFile(io.BytesIO(content)) as archive:
        sheets = (archive.read(n) for n in archive.namelist() if n.startswith("xl/worksheets/"))
        return any(b"</f>" in sheet and _UNCOMPUTED.search(sheet) for sheet in sheets)


def _new_sheets(content: bytes) -> _Sheets:
    openpyxl = imported("openpyxl", "excel")
    book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
    for sheet in book.worksheets:
        sheet.reset_dimensions()  # Some writers state too small a range.
        yield sheet.title, sheet.iter_rows(values_only=True)


def _old_sheets(content: bytes) -> _Sheets:
    xlrd = imported("xlrd", "excel")
    book = xlrd.open_workbook(file_contents=content, logfile=io.StringIO(), ragged_rows=True)

    def value(cell: Any) -> Any:
        if cell.ctype == xlrd.XL_CELL_DATE:
            moment = xlrd.xldate_as_datetime(cell.value, book.datemode)
            return moment.time() if cell.value < 1 else moment
        if cell.ctype == xlrd.XL_CELL_ERROR:
            return xlrd.error_text_from_code[cell.value]
        return bool(cell.value) if cell.ctype == xlrd.XL_CELL_BOOLEAN else cell.value

    for sheet in book.sheets():
        yield sheet.name, (map(value, row) for row in sheet.get_rows())


def _spelled(value: Any) -> str:
    if isinstance(value, float):
        text = repr(value).removesuffix(".0")
        # A fourth decimal keeps 1.234 from passing for a thousand.
        return f"{text}0" if re.fullmatch(r"-?[1-9]\d{0,2}\.\d{3}", text) else text
    if isinstance(value, date | time):
        return value.isoformat().removesuffix("T00:00:00")
    if isinstance(value, timedelta):
        minutes, seconds = divmod(value.seconds, 60)
        clock = f"{minutes // 60}:{minutes % 60:02}:{seconds:02}.{value.microseconds:06}"
        return f"{value.days} days {clock}"
    return "" if value is None else re.sub(r"[\r\n]+", " ", str(value))


def _text(rows: Iterable[Iterable[Any]]) -> str:
    lines = []
    count = 0
    for row in rows:
        lines.append(list(map(_spelled, row)))
        count += len(lines[-1]) + 1
        if count > _MOST_CELLS:
            raise FracinvError(f"A sheet spans over {_MOST_CELLS} cells; save its table as CSV.")
    used = {k for cells in lines for k, cell in enumerate(cells) if cell}
    if len(used) < 2:  # A text table that was opened with another separator stands in one column.
        return "\n".join(map("".join, lines))
    first = min(used)
    return "\n".join("\t".join(map(_quoted, cells[first:])) for cells in lines)


def _quoted(cell: str) -> str:
    return '"' + cell.replace('"', '""') + '"' if '"' in cell or "\t" in cell else cell
