"""Units, as they stand after a number or in the name of a column."""

import re
import unicodedata

# Each unit of time in seconds, under its symbol and then its other spellings.
_TIME_UNITS = {
    "ns nanosecond": 1e-9,
    "us µs μs microsecond": 1e-6,
    "ms msec milli millisecond": 1e-3,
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
LENGTH = r"(?:[mckµμun]?m|inch|in|ft)"
_LENGTH_IN_NAME = re.compile(rf"[ _,/(\[]({LENGTH})\s*[)\]]?$")
# A unit of readings is a product and quotient of these, in the spelling that `symbol` gives.
_QUANTITIES = {
    "temperature": "°[CFR]|K",
    "ratio": "%|‰|pp[mbt]",
    "pressure": "psi|atm|bar|Pa|mH2O|mHg",
    "time": "min|h|d|s",
    "length3": "gal|L",
    "length": "ft|in|m",
    "energy": "Btu|Wh|J",
    **{base: base for base in ("W", "V", "A", "N", "g", "mol", "M", "S", "Bq")},
}
_BASES = "|".join(f"(?P<{name}>{bases})" for name, bases in _QUANTITIES.items())
_FACTOR = re.compile(rf"[numcdhkMG]??(?:{_BASES})(?![a-zA-Z])")
# A single letter at the end of a name is a unit only after an underscore, a slash or "in".
_ENDING = re.compile(r"(?=(?:[_/]| in )(\S+)$|(?:^(?!.*/)|[ ,]|(?=°))((?:deg )?[^ ,]{2,})$)")
_SPELLINGS = {
    r"(?i)^(?:(?:°|o|deg(?:rees?)?)[ ._]?)?(?:c|celsius)$": "°C",
    r"(?i)^(?:(?:°|o|deg(?:rees?)?)[ ._]?)?(?:f|fahrenheit)$": "°F",
    r"(?i)^(?:(?:°|deg)[ ._]?k|kelvin)$": "K",
    r"(?i)^met(?:er|re)s?$": "m",
    r"(?i)^f(?:eet|oot|t)$": "ft",
    r"(?i)^inch(?:es)?$": "in",
    r"(?i)^psi$": "psi",
    r"(?i)^watts?$": "W",
    r"(?i)^gpm$": "gal/min",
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


def time_unit_in(name: str) -> str | None:
    """Return the unit of ``time (min)``, ``t/h``, ``time_s``, ``TimeMin`` or ``days``."""
    words = re.findall(r"[A-Z]?[a-zµμ]+|[A-Z]+", name[:200])
    return next(filter(None, (time_symbol(word) for word in words if word != "A")), None)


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


def quantity_of(unit: str) -> str:
    """Return what the `symbol` of a unit measures, such as ``length3/time``."""
    return _FACTOR.sub(lambda factor: str(factor.lastgroup), unit)


def is_unit(text: str) -> bool:
    shape = _FACTOR.sub("U", symbol(text[:30]))
    return bool(re.fullmatch(r"U(-?\d)?([/* ]\(?U(-?\d)?\)?)*", shape) or time_symbol(text))


def unit_in(name: str) -> str:
    """Return the unit in ``T (K)``, ``h [m asl]``, ``T_C``, ``T in K``, ``T °C`` or ``Celsius``."""
    bracketed = re.findall(r"[(\[]([^()\[\]]+)[)\]]", name[:200])
    stem = re.split(r" ?[(\[@]", name[:200])[0]
    is_label = re.fullmatch(r"[A-Z]\d+", stem)  # The well W2 is no watt squared.
    endings = [] if is_label else _ENDING.findall(stem)
    found = [*bracketed, *(own.split(" ")[0] for own in bracketed), *map("".join, endings)]
    return next((symbol(unit) for unit in found if unit not in "Aa" and is_unit(unit)), "")
