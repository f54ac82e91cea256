"""Cuts an input file into keywords, each with its parameters and its data lines."""

import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fracinv.arrays import Floats, Indices
from fracinv.errors import FracinvError, listing
from fracinv.io.files import read_bytes
from fracinv.io.parsing import plain_text, ragged_lines, spaced, unsupported

_COMMENT = re.compile(rb"\n[ \t]*\*\*[^\n]*")
_INCLUDE = re.compile(rb"\n[ \t]*\*([ \t]*inc[lude \t]*,[^\n]*)", re.IGNORECASE)
# A keyword's line goes on after a comma, unless data follow.
_PARAMETER = rb"(?:[A-Za-z][\w ]*=|(?i:gen[erat]*|int[ernal]*|unsorted)[ \t]*(?=[,\n]))"
_KEYWORD = re.compile(rb"\n[ \t]*\*([^\n]*(?:(?<=,)\n[ \t]*%b[^\n]*)*)" % _PARAMETER)
_CONTINUED = re.compile(rb",[ \t]+\n")
_ENTRY = re.compile(r'(?:"[^"]*"|[^,"])+')
_BLANK_ENTRY = re.compile(rb",[ \t]*(?=,[ \t,]*[-+.\d])")
_MOST_INCLUDES = 1000
GENERATORS = ("NGEN", "NFILL", "NCOPY", "NMAP", "ELGEN", "ELCOPY", "IMPORT")
WITH_THICKNESS = ("SOLIDSECTION", "SHELLSECTION", "MEMBRANESECTION")
# The keywords that we heed, with their parameters. Any of these words may be cut short.
_WORDS = {
    "NODE": "NSET SYSTEM INPUT",
    "ELEMENT": "TYPE ELSET INPUT",
    "SURFACE": "NAME TYPE INTERNAL COMBINE CROP",
    "INCLUDE": "INPUT",
    **dict.fromkeys(("NSET", "ELSET"), "NSET ELSET GENERATE INSTANCE INTERNAL"),
    **dict.fromkeys(("PART", "INSTANCE"), "NAME PART"),
    **dict.fromkeys((*WITH_THICKNESS, "SHELLGENERALSECTION", "BEAMSECTION"), "ELSET MATERIAL"),
    **dict.fromkeys(
        (*GENERATORS, "SYSTEM", "ASSEMBLY", "ENDPART", "ENDINSTANCE", "ENDASSEMBLY"), ""
    ),
}


@dataclass
class Keyword:
    """`name` and the keys of `parameters` are spelled out, in capitals, without spaces."""

    name: str
    parameters: dict[str, str]
    body: bytes

    def required(self, parameter: str) -> str:
        if not self.parameters.get(parameter):
            raise FracinvError(f"*{self.name} lacks the parameter {parameter}; add it.")
        return self.parameters[parameter]

    def lines(self) -> Iterator[list[str]]:
        """Yield the entries of each data line."""
        return filter(None, map(_entries, self.body.decode().split("\n")))

    def numbers(self, dtype: type) -> tuple[NDArray[Any], Indices, Indices]:
        """Return all numbers, and each line's start and length. A blank entry is zero."""
        if b"<" in self.body:
            raise unsupported(f"*PARAMETER values in *{self.name}", "put in the numbers")
        return ragged_lines(spaced(_BLANK_ENTRY.sub(b",0", self.body)), dtype, f"*{self.name}")

    def table(self, width: int) -> Floats:
        """Return the first numbers of each data line, filled up with zeros."""
        values, starts, lengths = self.numbers(float)
        columns = np.arange(width)
        given = values.take(starts[:, None] + columns, mode="clip")
        return np.where(columns < lengths[:, None], given, 0.0)


def keywords_of(content: bytes, path: Path) -> list[Keyword]:
    text = _CONTINUED.sub(b",\n", _included(content, [path], []))
    parts = _KEYWORD.split(text)
    keywords = [_keyword(line, body) for line, body in zip(parts[1::2], parts[2::2], strict=True)]
    for keyword in keywords:
        if keyword.name in ("NODE", "ELEMENT") and "INPUT" in keyword.parameters:
            source = _located(keyword, [path])
            keyword.body = _included(read_bytes(source), [path, source], [])
    return keywords


def _entries(line: str) -> list[str]:
    return list(filter(None, (entry.replace('"', "").strip() for entry in _ENTRY.findall(line))))


def _keyword(line: bytes, body: bytes) -> Keyword:
    word, *entries = _entries(line.decode()) or [""]
    name = spelled_out(word, _WORDS)
    pairs = (entry.partition("=") for entry in entries)
    known = _WORDS.get(name, "").split()
    return Keyword(name, {spelled_out(key, known): value.strip() for key, _, value in pairs}, body)


def spelled_out(word: str, known: Iterable[str]) -> str:
    """Return the known word that begins so, or else the word itself, in capitals."""
    word = "".join(word.upper().split())
    matches = [each for each in known if each.startswith(word)]
    if len(matches) > 1 and word not in ("", "END"):
        raise FracinvError(f"{word} may stand for any of {listing(matches)}; spell it out.")
    return matches[0] if len(matches) == 1 else word


def _located(keyword: Keyword, chain: list[Path]) -> Path:
    """Find a file beside the main one or, failing that, beside the one that names it."""
    name = keyword.required("INPUT").replace("\\", "/")
    beside_main = chain[0].parent / name
    return beside_main if beside_main.exists() else chain[-1].parent / name


def _included(content: bytes, chain: list[Path], seen: list[Path]) -> bytes:
    """Return the text without comments, and with the files that it includes."""

    def insertion(match: re.Match[bytes]) -> bytes:
        source = _located(_keyword(match[1], b""), chain)
        seen.append(source)
        if source.resolve() in map(Path.resolve, chain) or len(seen) > _MOST_INCLUDES:
            raise FracinvError(f"{source.name} is included over and over; remove that *INCLUDE.")
        return _included(read_bytes(source), [*chain, source], seen)

    return _INCLUDE.sub(insertion, _COMMENT.sub(b"", b"\n" + plain_text(content)))
