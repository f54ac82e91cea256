"""The lines and the separator of a text table."""

import csv
import re
import unicodedata
from collections.abc import Sequence

from fracinv.errors import FracinvError
from fracinv.io.tables.numbers import is_quantity
from fracinv.io.tables.stamps import IN_LINE
from fracinv.io.tables.units import COMMON

SPACES = " "
# Spaces, but for those inside a time stamp or before a unit.
SOME_SPACES = "  "
SPACED = (SPACES, SOME_SPACES)
UNSPLIT = "\n"

_PLAIN = {"\r\n": "\n", "\r": "\n", "\ufeff": "", "\x1a": "", "\u200b": "", "\u2212": "-"}
_PLAIN |= dict.fromkeys("\xa0\u202f\u2009", " ")
# East Asian keyboards type these wide forms of the ASCII characters.
_PLAIN |= {chr(0xFF00 + k): chr(0x20 + k) for k in range(1, 0x5F)}
_COMMENT = re.compile(r'\s*"?(#(?!N/A|NV|[A-Z/0]+[!?]|#+\s*$)|%|//|!)+')
_CELL = re.compile(rf'"[^"]*"|(?i:{IN_LINE.pattern})|\S*\d {COMMON}(?!\S)|\S+')
_QUOTED = re.compile(r'"(?:[^"]|"")*"')
_LINE_IN_A_CELL = re.compile(
    r'"(?=[^"]*(?:[\t;]|\.\d+[ ,]+[-+\d]|,[^",]*\.\d+,|  ))[^"]*"[,;]*'
    r'|(?=[^,;]*\.\d+\s+[-+]?\d)[^,;"]*[,;]+'
)
# So many characters at the end of a text show what its rows are like.
_TAIL = 5000
_ONE_NUMBER = re.compile(r"\s*[+-]?\d+(,\d+)?([eEdD][+-]?\d+)?\s*")


def tidied(text: str) -> str:
    """Undo what editors and spreadsheets do to a table's characters and lines."""
    if "\0" in (text := text.rstrip("\0")):
        raise FracinvError("This is not a text file; save the table as CSV in UTF-8.")
    for odd, plain in _PLAIN.items():
        text = text.replace(odd, plain) if odd.isascii() or not text.isascii() else text
    text = unicodedata.normalize("NFC", text)
    rows = [line for line in text[-_TAIL:].split("\n")[1:] if re.match(r'[\s"]*[-+.]?\d', line)]
    # A spreadsheet that takes each line for one cell saves it in quotes, or with empty cells after.
    if rows and all(_LINE_IN_A_CELL.fullmatch(line) for line in rows):
        lines = [line.rstrip(",;") for line in text.split("\n") if not line.startswith("sep=")]
        return "\n".join(
            line[1:-1].replace('""', '"') if _QUOTED.fullmatch(line) else line for line in lines
        )
    return text


def uncommented(line: str) -> str | None:
    """Return a comment's text, or ``None`` for any other line."""
    match = _COMMENT.match(line)
    if match is None:
        return None
    return '"' * ('"' in match[0]) + line[match.end() :].strip(" ")


def cells_of(line: str, separator: str) -> list[str]:
    if separator == UNSPLIT:
        return [line.strip().strip('"')]
    if separator == SOME_SPACES:
        return [cell.strip('"') for cell in _CELL.findall(line)]
    if '"' in line:
        text = line.strip().replace("\t", " ") if separator == SPACES else line
        try:
            cells = next(csv.reader([text], delimiter=separator, skipinitialspace=True), [])
        except csv.Error:
            cells = [line]
    else:
        cells = line.split(None if separator == SPACES else separator)
    return [_unwrapped(cell.strip()) for cell in cells]


def _unwrapped(cell: str) -> str:
    """Remove single quotes, and the guards with which spreadsheets keep a cell as text."""
    if cell.startswith('="') and cell.endswith('"'):
        return cell[2:-1]
    return cell[1:].removesuffix("'") if cell.startswith("'") else cell


def separator_of(sample: Sequence[str], first_line: str) -> str:
    """Choose the separator from lines of data."""
    sample = [IN_LINE.sub("0", line) for line in sample]
    bare = [re.sub(r'"[^"]*"', "0", line).strip(" ") for line in sample]
    for separator in ";|\t":
        if sum(separator in line for line in bare) > len(bare) / 2:
            loose = separator == "\t" and any(re.search(r"\d +[-+.\d]|,\t", line) for line in bare)
            if not loose or _numeric_share(sample, "\t") == 1:
                return separator
    if _numeric_share(sample, ",") < _numeric_share(sample, SPACES) or "," not in "".join(bare):
        if not all(map(_ONE_NUMBER.fullmatch, sample)):
            return SPACES
    elif (
        any(re.search(r"\d\s+[-+.,]?\d", line) for line in bare)
        and _numeric_share(sample, SPACES) == 1
    ):
        return SPACES if not any(re.search(r",\s|\s,\s", line) for line in bare) else ","
    if not all(map(_ONE_NUMBER.fullmatch, sample)):
        return ","
    # Each line is one number with a decimal comma, or else two whole numbers.
    if not all("," in line for line in sample):
        return UNSPLIT
    if not _ONE_NUMBER.fullmatch(first_line):
        return "," if len(cells_of(first_line, ",")) == 2 else UNSPLIT
    wholes = [line.split(",")[0] for line in sample]
    if len(set(wholes)) < len(wholes) or any(re.search(r",0\d", line) for line in sample):
        return UNSPLIT
    raise FracinvError(
        f"A line such as {sample[0].strip()!r} may be one number with a decimal comma, or two "
        "columns; add a header line."
    )


def _numeric_share(sample: Sequence[str], separator: str) -> float:
    cells = [cell for line in sample for cell in cells_of(line, separator)[:50] if cell]
    return sum(map(is_quantity, cells)) / max(len(cells), 1)
