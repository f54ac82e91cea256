"""Dates and clock times, in the spellings of loggers and spreadsheets."""

import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from datetime import date
from functools import lru_cache

from fracinv.errors import FracinvError

ORDERS = ("dmy", "mdy", "ymd")
DAY = 86400.0

_MONTHS = "jan feb mar|mär|mrz apr may|mai jun jul aug sep oct|okt nov dec|dez".split()  # noqa: SIM905
_MONTH = rf"(?:{'|'.join(_MONTHS)})[a-z]{{0,6}}\.?"
_DATE = (
    r"\d{1,4}-\d\d?-\d{1,4}|\d{1,4}/\d\d?/\d{1,4}|\d{1,4}\.\d\d?\.\d{1,4}"
    rf"|\d{{1,4}}\.?[-/ ]?{_MONTH}[-/ ]?\d{{1,4}}|{_MONTH}[- ]\d\d?,?[- ]\d{{4}}"
)
_CLOCK = (
    r"\d{1,5}:\d\d(?::\d\d(?:\.\d+)?)?"
    r"(?: ?[ap]\.?m\.?)?(?: ?utc| ?gmt|z)?(?:[+-]\d\d:?\d\d)?"
)
# Finds a stamp in a line whose separator is not yet known.
IN_LINE = re.compile(rf"(?<![\w.])(?:(?:{_DATE})(?:[T ]{_CLOCK})?|{_CLOCK})(?![\w.])", re.I)
_WHOLE = re.compile(
    rf"(?:(?P<date>{_DATE})|(?P<days>\d{{1,6}}) days?)?"
    r"(?:(?:^|[T_]|,? +)(?P<hour>\d{1,5}):(?P<minute>[0-5]\d)"
    r"(?::(?P<second>[0-5]\d(?:[.,]\d+)?))?"
    r" ?(?:(?P<half>[ap])\.?m\.?)? ?(?P<zone>z|utc|gmt|(?:utc|gmt)?[+-]\d\d?(?::?\d\d)?)?)?",
    re.I,
)
_BASIC = re.compile(r"(\d{4})(\d\d)(\d\d)T(\d\d)(\d\d)(\d\d)?")
_ZONE = re.compile(r"([+-])(\d\d?)(?::?(\d\d))?$")
# Two digits stand for a year from 1969 to 2068, as in POSIX.
_FIRST_SHORT_YEAR = 69


@dataclass(frozen=True, slots=True)
class Stamp:
    """A `date` as it is written, the `clock` in seconds, and the `zone`'s offset in seconds.

    A duration such as ``2 days 03:00:00`` counts from t = 0, not from midnight.
    """

    date: str | None
    clock: float | None
    zone: float | None
    is_duration: bool


def stamp_of(cell: str) -> Stamp | None:
    if basic := _BASIC.match(cell):
        cell = "{}-{}-{}T{}:{}:{}".format(*basic.groups("00")) + cell[basic.end() :]
    match = _WHOLE.fullmatch(cell) if len(cell) < 100 else None
    if match is None or not (match["date"] or match["hour"]):
        return None
    if match["hour"] is None:
        return Stamp(match["date"], None, None, False)
    hour = int(match["hour"])
    # Only a count of hours with seconds passes 24. Without them, 45:10 may be minutes.
    if hour > (12 if match["half"] else 24) and (
        match["half"] or match["date"] or not match["second"]
    ):
        return None
    if match["half"]:
        hour = hour % 12 + 12 * (match["half"].lower() == "p")
    second = float((match["second"] or "0").replace(",", "."))
    clock = DAY * int(match["days"] or 0) + 3600 * hour + 60 * int(match["minute"]) + second
    zone = zone_offset(match["zone"]) if match["zone"] else None
    return Stamp(match["date"], clock, zone, match["days"] is not None)


def is_stamp(cell: str) -> bool:
    return stamp_of(cell) is not None


def zone_offset(text: str) -> float:
    """Return the seconds by which a zone such as ``GMT+01:00`` or ``Z`` is ahead of UTC."""
    match = _ZONE.search(text)
    if match is None:
        return 0.0
    return float(f"{match[1]}1") * (3600 * int(match[2]) + 60 * int(match[3] or 0))


@lru_cache(maxsize=4096)
def readings_of(text: str) -> dict[str, date]:
    """Return the day that a date means under each order of day, month and year that fits it."""
    parts = re.findall(r"\d+|[^\W\d]+", text.lower())
    readings = {}
    for order in ORDERS:
        day, month, year = (parts[order.index(letter)] for letter in "dmy")
        named = [k + 1 for k, name in enumerate(_MONTHS) if re.match(name, month)]
        if len(year) not in (2, 4) or len(day) > 2 or (len(month) > 2 and not named):
            continue
        with suppress(ValueError):
            century = 0 if len(year) == 4 else 2000 if int(year) < _FIRST_SHORT_YEAR else 1900
            readings[order] = date(century + int(year), named[0] if named else int(month), int(day))
    return readings


def calendar(dates: Sequence[str], start: date, order: str | None) -> dict[str, date]:
    """Return the day of each distinct date, all read in one order.

    That is the `order` given, or the only one that fits all dates and a year near the `start`, or
    the only one that has the very day of the start among them.
    """
    orders = list(ORDERS)
    if order is not None:
        # A year of four digits in front leaves no doubt, whatever the other files of a run do.
        orders = ["ymd" if re.match(r"\d{4}", dates[0]) else order]
    for text in dates:
        if not (fitting := [each for each in orders if each in readings_of(text)]):
            raise FracinvError(
                f"{text!r} is no date in the order {' or '.join(orders)}; correct it, or name the "
                "order with date_order= (--date-order)."
            )
        orders = fitting
    if "." in dates[0] and "dmy" in orders:  # No country puts the month first between full stops.
        orders = [each for each in orders if each != "mdy"]
    days = [{text: readings_of(text)[each] for text in dates} for each in orders]
    days = [own for own in days if any(abs(d.year - start.year) < 2 for d in own.values())] or days
    days = [own for own in days if start in own.values()] or days
    for text in dates:
        if len(meanings := sorted({own[text].isoformat() for own in days})) > 1:
            raise FracinvError(
                f"The date {text!r} is ambiguous: it may be {' or '.join(meanings)}. Name the "
                "order of day and month with date_order='dmy' or 'mdy' (--date-order)."
            )
    return days[0]
