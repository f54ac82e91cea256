"""Units, as they stand after a number or in the name of a column."""

import re
import unicodedata

# Each unit of time in seconds, under its symbol and then its other spellings.
_TIME_UNITS = {
    "ns nanosecond": 1e-9,
    "us µs μs microsecond": 1e-6,
    "ms msec millisecond": 1e-3,
    "s sec second sek sekunden": 1.0,
    "min minute minuten": 60.0,
    "h hr hour stunden": 3600.0,
    "d day tage": 86400.0,
    "week wk": 7 * 86400.0,
    "year yr a": 365.25 * 86400.0,
}
SECONDS = {spellings.split()[0]: size for spellings, size in _TIME_UNITS.items()}
_SYMBOLS = {word: each.split()[0] for each in _TIME_UNITS for word in each.split()}

# Where spaces also part the columns, only these are taken for units.
COMMON = (
    r"(?:(?:°|deg ?)[CF]|K|%|pp[mb]|[mkµμuhcM]?(?:m|s|Pa|bar|V|W|g|l|L|mol)|min|h|d|ft|psi)"
    r"(?:/[a-zA-Z]{1,3}\^?[23²³]?)?"
)
# An imaginary part, as in 2i, is no unit.
_QUANTITY = re.compile(
    r"([+-]?[\d.,][\d.,'’ ]*?(?:[eE][+-]?\d+)?) ?"
    r"(?![ijeE]$)((?:° |deg )?(?:[^\W\d_]|[°%‰℃])[\w°%/^*·-]*)",
    re.I,
)
_IN_NAME = re.compile(r"[(\[]\s*([^()\[\]]+?)\s*[)\]]|(?:[_/,]|\sin)\s*([^\s_/,]+)|\s(\S+)$")
LENGTH = r"(?:[mckµμun]?m|inch|in|ft)"
_LENGTH_IN_NAME = re.compile(rf"[ _,/(\[]({LENGTH})\s*[)\]]?$")
# A unit of readings is a product and quotient of these, in the spelling that `symbol` gives.
_FACTOR = (
    r"(?:°[CFR]|K|%|‰|pp[mbt]|psi|atm|ft|in|gal|gpm|Btu|min|h|d"
    r"|[nuµmcdhkMG]?(?:m|s|Pa|bar|V|A|W|Wh|J|N|g|L|mol|S|Bq))(?:-?[1-3])?"
)
_UNIT = re.compile(rf"{_FACTOR}(?:[/* ]\(?{_FACTOR}\)?)*")
_SPELLINGS = {
    r"(?i)^(?:(?:°|o|deg(?:rees?)?)[ ._]?)?(?:c|celsius)$": "°C",
    r"(?i)^(?:(?:°|o|deg(?:rees?)?)[ ._]?)?(?:f|fahrenheit)$": "°F",
    r"(?i)^(?:(?:°|deg)[ ._]?k|kelvin)$": "K",
    r"(?i)^met(?:er|re)s?$": "m",
    r"(?i)^f(?:eet|oot|t)$": "ft",
    r"(?i)^inch(?:es)?$": "in",
    r"(?i)^psi$": "psi",
    r"(?i)^watts?$": "W",
    r"l\b(?<!mol)(?<!gal)": "L",
    r"[µμ]": "u",
    r"\^|\*\*": "",
    r"−": "-",
    r"·": "*",
}


def split_unit(cell: str) -> tuple[str, str]:
    """Part ``300.1 K`` into its number and its unit. Any other cell has no unit."""
    match = _QUANTITY.fullmatch(cell) if len(cell) < 100 else None
    if match is None or re.fullmatch(r"[edq][+-]?\d+", match[2], re.I):
        return cell, ""
    return match[1], match[2]


def time_symbol(unit: str) -> str | None:
    """Return the key in `SECONDS` of a unit of time, however it is spelled."""
    word = unit.strip(" ()[]").lower()
    return _SYMBOLS.get(word) or (_SYMBOLS.get(word.removesuffix("s")) if len(word) > 2 else None)


def _candidates(name: str) -> list[str]:
    return [match[match.lastindex or 0] for match in _IN_NAME.finditer(name[:200])]


def time_unit_in(name: str) -> str | None:
    """Return the unit of ``time (min)``, ``t/h``, ``time_s`` or ``days``."""
    return next(filter(None, map(time_symbol, [*_candidates(name), name])), None)


def length_in(name: str) -> str:
    """Return the unit that ends ``x (mm)`` or ``x_mm``, or nothing."""
    match = _LENGTH_IN_NAME.search(name[-200:])
    return re.sub("[µμ]", "u", match[1]).removesuffix("ch") if match else ""


def symbol(unit: str) -> str:
    """Spell a unit in one way, so that ``degC`` and ``°C`` agree."""
    text = unicodedata.normalize("NFKC", unit.replace("º", "°")).strip()
    text = re.sub(r"^[(\[]([^()]*)[)\]]$", r"\1", text)
    for spelling, usual in _SPELLINGS.items():
        text = re.sub(spelling, usual, text)
    return text


def is_unit(text: str) -> bool:
    return len(text) < 30 and bool(_UNIT.fullmatch(symbol(text)) or time_symbol(text))


def unit_in(name: str) -> str:
    """Return the unit in a column's name. A letter such as that of ``T_C`` is rather a label."""
    bracketed = re.findall(r"[(\[]([^()\[\]]+)[)\]]", name[:200])
    ending = re.search(r"(?:[ _,/]|(?=°))((?:deg )?[^ _,]{2,})$", re.split(r" ?[(\[@]", name)[0])
    found = [*bracketed, *(ending.groups() if ending else ())]
    return next((symbol(unit) for unit in found if is_unit(unit) and unit not in "Aa"), "")
