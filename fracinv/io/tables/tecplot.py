"""Tables that declare their VARIABLES and hold them in ZONEs, as Tecplot's text files do.

A zone may list its values by variable and end in a list of cells, so its lines are not rows.
"""

import math
import re

import numpy as np

from fracinv.arrays import Floats
from fracinv.errors import FracinvError
from fracinv.io.tables import names
from fracinv.io.tables.numbers import parse_with_mark
from fracinv.io.tables.table import NumericColumn, Table

_VARIABLES = re.compile(r"^[ \t]*VARIABLES[ \t]*=", re.I | re.M)
_ZONE = re.compile(r"^[ \t]*ZONE\b", re.I | re.M)
_VALUES = re.compile(r"^[ \t]*[-+.]{0,2}\d", re.M)
_RECORD = re.compile(
    r"^[ \t]*(TEXT|GEOMETRY|CUSTOMLABELS|\w*AUXDATA|TITLE|FILETYPE)\b", re.I | re.M
)
_SETTING = re.compile(r'\b(\w+)\s*=\s*("[^"]*"|\([^()]*\)|[^\s,]+)')
_COUNT = re.compile(r"\d{1,9}")
# A run such as 40*0.0 is spelled out, up to this many values for each character of the zone.
_MOST_REPEATS = 100


def declares_variables(text: str) -> bool:
    return _VARIABLES.search(text[:10_000]) is not None


def read_zones(text: str) -> Table:
    """Return the rows of all zones, with a column of times where they state theirs."""
    text = re.sub(r"^[ \t]*#.*", "", text, flags=re.M)
    head, *zones = _ZONE.split(_VARIABLES.split(text, maxsplit=1)[-1])
    declared, values = _parted(head)
    found = re.findall(r'"([^"]*)"|([^\s,"]+)', _RECORD.split(declared)[0])
    header = [quoted.strip() or bare for quoted, bare in found]
    if not header or not (zones or values):
        raise FracinvError("The file declares no VARIABLES or has no values; export it again.")
    blocks: list[Floats] = []
    times = []
    for number, zone in enumerate(zones or [f"\n{values}"], 1):
        record, values = _parted(zone)
        settings = {key.upper(): value.strip('"') for key, value in _SETTING.findall(record)}
        try:
            blocks.append(_block(settings, values, len(header), blocks))
            times.append(_time(settings))
        except FracinvError as error:
            raise FracinvError(f"Zone {number}: {error}") from None
    columns = list(np.hstack(blocks))
    if None in times and any(time is not None for time in times):
        times = [time or 0.0 for time in times]
    if None not in times and "time" not in map(names.plain, header):
        header.append("time")
        columns.append(np.repeat(np.array(times, float), [block.shape[1] for block in blocks]))
    return Table(
        header, list(map(NumericColumn, columns)), range(1, len(columns[0]) + 1), decimal="."
    )


def _parted(text: str) -> tuple[str, str]:
    """Part a record from the lines of values after it."""
    first = _VALUES.search(text, max(text.find("\n"), 0))
    end = len(text) if first is None else first.start()
    return text[:end], _RECORD.split(text[end:])[0]


def _time(settings: dict[str, str]) -> float | None:
    """Return the solution time, or else the time in a title such as ``t=0.2`` or ``0.2 s``."""
    # Tecplot itself gives a zone without any time the strand 0 and the time 0.
    is_static = settings.get("STRANDID") == settings.get("SOLUTIONTIME") == "0"
    if "SOLUTIONTIME" in settings and not is_static:
        return float(parse_with_mark([settings["SOLUTIONTIME"]], [1], "SOLUTIONTIME", ".")[0])
    title = settings.get("T", "")
    is_seconds = re.fullmatch(r"[\d.eE+-]+ ?s", title) is not None
    return names.time_in(title, bare=is_seconds)


def _count(settings: dict[str, str], *keys: str) -> int | None:
    text = next((settings[key] for key in keys if key in settings), None)
    if text is not None and not _COUNT.fullmatch(text):
        raise FracinvError(f"{keys[0]} is {text!r:.60}, not a count; export the file again.")
    return None if text is None else int(text)


def _shared(settings: dict[str, str], count: int, earlier: list[Floats]) -> dict[int, Floats]:
    """Return the variables that a zone takes from an earlier one, as in ``([1-2]=1)``."""
    shared: dict[int, Floats] = {}
    pairs = re.findall(r"\[([\d,\s-]+)\](?:\s*=\s*(\d{1,9}))?", settings.get("VARSHARELIST", ""))
    for listed, zone in pairs:
        source = int(zone or len(earlier))
        for first, last in re.findall(r"(\d{1,9})(?:\s*-\s*(\d{1,9}))?", listed):
            if not (1 <= source <= len(earlier) and 1 <= int(first) <= int(last or first) <= count):
                raise FracinvError("it shares what no earlier zone has; export the file again.")
            shared |= {k: earlier[source - 1][k] for k in range(int(first) - 1, int(last or first))}
    return shared


def _words(text: str) -> list[str]:
    words = text.replace(",", " ").split()
    if "*" not in text:
        return words
    runs = [word.rpartition("*") for word in words]
    counts = [int(count) if _COUNT.fullmatch(count) else 1 for count, _, _ in runs]
    if sum(counts) > _MOST_REPEATS * len(text):
        raise FracinvError("it repeats a value too often; export it without repeat counts.")
    values = [run[2] if _COUNT.fullmatch(run[0]) else "".join(run) for run in runs]
    return [value for value, count in zip(values, counts, strict=True) for _ in range(count)]


def _block(settings: dict[str, str], text: str, count: int, earlier: list[Floats]) -> Floats:
    """Return a zone's ``(variable, node)`` values."""
    if "CELLCENTERED" in settings.get("VARLOCATION", "").upper():
        raise FracinvError("it has values at the cells' centres; export them at the nodes.")
    if {"D", "PASSIVEVARLIST"} & set(settings):
        raise FracinvError("it leaves out some variables; export all of them in every zone.")
    shared = _shared(settings, count, earlier)
    own = [k for k in range(count) if k not in shared]
    words = _words(text)
    packing = settings.get("DATAPACKING", settings.get("F", "")).upper()
    nodes = _count(settings, "N", "NODES")
    has_cells = nodes is not None or packing.startswith("FE")
    if nodes is None:
        sizes = [size for key in "IJK" if (size := _count(settings, key)) is not None]
        nodes = math.prod(sizes[:1] if has_cells else sizes) if sizes else None
    if nodes is None:
        nodes = 0 if has_cells else len(words) // max(len(own), 1)
    needed = nodes * len(own)
    fits = len(words) >= needed if has_cells else len(words) == needed
    if not needed or not fits or any(len(values) != nodes for values in shared.values()):
        raise FracinvError(
            f"it has {len(words)} values for {nodes} points of {len(own)} variables; check that "
            "the file is whole."
        )
    # Writers disagree on the default, so without a word on it only lines that are rows will do.
    if not packing and len(_words(text.lstrip().partition("\n")[0])) != len(own):
        raise FracinvError("it does not say how it is packed; add DATAPACKING=POINT or BLOCK.")
    values = parse_with_mark(words[:needed], range(1, needed + 1), "of the values", ".")
    block = np.empty((count, nodes))
    block[own] = values.reshape(-1, nodes) if "BLOCK" in packing else values.reshape(nodes, -1).T
    for variable, taken in shared.items():
        block[variable] = taken
    return block
