"""Times that a table spreads over several columns, or spells so that they pass for others."""

import re
from collections.abc import Sequence
from dataclasses import replace
from datetime import date, datetime
from typing import TypeAlias

import numpy as np

from fracinv.arrays import Floats
from fracinv.errors import FracinvError, listing
from fracinv.io.tables import names, stamps
from fracinv.io.tables.stamps import Stamp
from fracinv.io.tables.table import Table

# The columns that give one time: numbers, or stamps, or a date and a clock time. After a clock
# time may come a column of AM and PM, and one with the fraction of a second.
TimeColumns: TypeAlias = tuple[int, ...]

_HALF = re.compile(r"[ap]\.?m\.?", re.I)
# MS is rather a sensor, and mS a conductivity.
_MILLISECONDS = re.compile(r"(10|100)? ?(ms|(?i:msecs?|milli(s|sec\w*|tm)))")
_FRACTION = re.compile(r"frac|sub[ _-]?sec", re.I)
_ZONE = re.compile(r"tz([ _]cd)?|time[ _]?zone|(utc|gmt)[ _]offset")
_MINUTES_FIRST = re.compile(r"(?<![a-z:])m(m|in)?:s(s|ec)?\b", re.I)
_MINUTES = re.compile(r"(\d+):([0-5]\d(?:[.,]\d+)?)")
_COMPACT = re.compile(r"((?:19|20)\d\d)(\d\d)(\d\d)(?:(\d\d)(\d\d)(\d\d)?)?")


def grouped(table: Table, stamped: list[int], free: list[int]) -> list[TimeColumns]:
    """Join each column of bare dates with the clock times beside it, and what completes them."""
    first = {k: next(filter(None, map(stamps.stamp_of, table.sample(k)))) for k in stamped}
    groups: list[TimeColumns] = []
    for column in stamped:
        pair = [first[k] for k in (column - 1, column) if k in first]
        is_pair = {(own.date is None, own.clock is None) for own in pair} == {
            (False, True),
            (True, False),
        }
        if is_pair and groups[-1] == (column - 1,):
            groups[-1] = (column - 1, column) if pair[0].date else (column, column - 1)
        else:
            groups.append((column,))
        for completes in (_holds_halves, _tick_of):
            after = max(groups[-1]) + 1
            if after in free and completes(table, after):
                groups[-1] += (after,)
    return groups


def _holds_halves(table: Table, column: int) -> bool:
    given = table.sample(column)
    return bool(given) and all(map(_HALF.fullmatch, given))


def _tick_of(table: Table, column: int) -> float:
    """Return the seconds in a unit of a column that completes each stamp's second, or else 0."""
    title = table.name(column)
    match = _MILLISECONDS.fullmatch(title)
    if not (match or _FRACTION.search(title)) or not table.holds_numbers(column):
        return 0
    tick = int(match[1] or 1) / 1000 if match else 1
    return tick if tick * np.nanmax(table.numbers(column)) < 1 else 0


def stamps_in(table: Table, columns: TimeColumns) -> list[Stamp]:
    _check_one_zone(table)
    tick = _tick_of(table, columns[-1]) if len(columns) > 1 else 0
    fractions = tick * table.numbers(columns[-1]) if tick else np.zeros(len(table.lines))
    rows: list[Stamp] = []
    for row, cells in enumerate(zip(*(table.columns[k] for k in columns), strict=True)):
        text = " ".join(map(str.strip, cells[:-1] if tick else cells))
        stamp = stamps.stamp_of(text)
        if stamp is None or (len(columns) > 1 and not all(map(str.strip, cells))):
            raise FracinvError(
                f"{table.place(row, columns[0])}: {text!r:.60} is no whole time stamp; write it "
                "like the others, or give their form with time_format=."
            )
        if rows and _form(stamp) != _form(rows[0]):
            raise FracinvError(
                f"{table.place(row, columns[0])}: {text!r:.60} has a date or a zone where the "
                "first stamp has none, or the reverse; write all stamps alike."
            )
        if tick and stamp.clock is not None and stamp.clock.is_integer():
            stamp = replace(stamp, clock=stamp.clock + fractions[row])
        rows.append(stamp)
    return rows


def _form(stamp: Stamp) -> tuple[bool, ...]:
    return stamp.date is None, stamp.zone is None, stamp.is_duration


def _check_one_zone(table: Table) -> None:
    for column, title in enumerate(table.header):
        if not _ZONE.fullmatch(names.plain(title)):
            continue
        if len(zones := sorted({cell.strip() for cell in table.columns[column]} - {""})) > 1:
            raise FracinvError(
                f"Column {title!r} changes the zone ({listing(zones)}); export the stamps in one "
                "zone, or put the offset after each, as in 09:00+01:00, and remove the column."
            )


def minutes_and_seconds(table: Table, column: int) -> Floats | None:
    """Return the seconds in a column whose name says ``mm:ss``, or ``None`` for any other."""
    if not _MINUTES_FIRST.search(table.name(column)):
        return None
    matches = [_MINUTES.fullmatch(cell.strip()) for cell in table.columns[column]]
    if not any(matches):
        return None
    if None in matches:
        raise FracinvError(f"{table.place(matches.index(None), column)} is not mm:ss; correct it.")
    return np.array([60 * int(m[1]) + float(m[2].replace(",", ".")) for m in matches if m])


def spelled_out(table: Table, column: int, *, bare_dates: bool) -> Table | None:
    """Return stamps such as 202503040930 as a table in the usual form, or ``None`` for others.

    A number such as 20250304 may well count seconds, and is a date only with `bare_dates`.
    """
    cells = []
    for cell in table.columns[column]:
        match = _COMPACT.fullmatch(cell.strip())
        if match is None or not (match[4] or bare_dates):
            return None
        day = "-".join(match.groups()[:3])
        cells.append(f"{day} {':'.join(match.groups('00')[3:])}")
        if not stamps.is_stamp(cells[-1]) or not stamps.readings_of(day):
            return None
    return Table([table.name(column)], [cells], table.lines)


def by_format(table: Table, form: str, start: date) -> Table:
    """Join the first adjacent columns that fit a `strptime` format into one of usual stamps.

    Dates without a year lie in the twelve months from that of `start` on.
    """
    has_date = re.search("%[djcx]", form) is not None
    has_year = re.search("%[YyGcx]", form) is not None

    def usual(cells: Sequence[str]) -> str:
        text = " ".join(map(str.strip, cells)).strip()
        if not text:
            return ""
        if has_year:
            return datetime.strptime(text, form).isoformat()
        moment = datetime.strptime(f"{start.year} {text}", f"%Y {form}")
        moment = moment.replace(year=start.year + (moment.month < start.month))
        return (moment if has_date else moment.timetz()).isoformat()

    def fits(own: slice) -> bool:
        try:
            return bool(usual(first[own]))
        except (ValueError, re.error):
            return False

    first = [cells[0] for cells in table.columns]
    counts = range(1, len(form.split()) + 1)
    own = next(filter(fits, (slice(k, k + n) for k in range(len(first)) for n in counts)), None)
    if own is None:
        raise FracinvError(
            f"No cells of line {table.lines[0]} ({listing(first, 8)}) fit time_format={form!r}; "
            "write it as for strptime, with a space between parts in different columns."
        )
    joined = table.taken([*range(own.start + 1), *range(own.stop, len(first))])
    try:
        joined.columns[own.start] = list(map(usual, zip(*table.columns[own], strict=True)))
    except ValueError as error:
        raise FracinvError(f"Column {table.label(own.start)}: {error}; correct it.") from None
    return joined


def clock_for(clocks: list[TimeColumns], column: int) -> TimeColumns:
    """Return the nearest times to the left, or the first of those that stand side by side."""
    before = [clock for clock in clocks if min(clock) < column] or clocks[:1]
    while len(before) > 1 and max(before[-2]) + 1 == min(before[-1]):
        before.pop()
    return before[-1]
