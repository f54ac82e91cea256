"""What the parsers share: numbers from text, tags of nodes, and refusals."""

import importlib
import re
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any
from xml.etree import ElementTree

import numpy as np
from numpy.typing import NDArray

from fracinv.arrays import Indices, Mask
from fracinv.errors import FracinvError
from fracinv.io.files import decoded

EXPORT = "export the mesh as gmsh MSH or as VTU"

# Before version 2.3 NumPy stops at text that is no number. This mark shows that it came through.
_END_MARK = -7654321
_FORTRAN = bytes.maketrans(b",dD", b" ee")


def damaged(cause: str) -> FracinvError:
    """Refuse a file that contradicts itself. A feature that we lack is `unsupported`."""
    return FracinvError(
        f"{cause}. The file is truncated or damaged; copy it again or export it anew."
    )


def unsupported(feature: str, cure: str = EXPORT) -> FracinvError:
    return FracinvError(f"The file uses {feature}, which fracinv does not read; {cure}.")


def imported(module: str, extra: str) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError:
        package = module.partition(".")[0]
        raise FracinvError(
            f"This file needs the package {package}; install fracinv[{extra}]."
        ) from None


@contextmanager
def guarded(kind: str, cure: str = "save the table as CSV") -> Iterator[None]:
    """Refuse a file in which a parser, or its library, misses what the format promises."""
    try:
        with np.errstate(all="ignore"):
            yield
    except FracinvError:
        raise
    except Exception as error:
        raise FracinvError(
            f"The content is not laid out as fracinv expects of {kind} ({error!r:.150}). Check "
            f"that it is such a file and was copied whole, or {cure}."
        ) from error


def plain_text(content: bytes) -> bytes:
    """Return a whole text file in UTF-8, with Unix line ends."""
    text = decoded(content).encode()
    return text.replace(b"\r\n", b"\n").replace(b"\r", b"\n") if b"\r" in text else text


def spaced(text: bytes) -> bytes:
    """Turn commas into spaces, and Fortran's exponents into the usual ones."""
    return text.translate(_FORTRAN)


def xml_root(content: bytes) -> ElementTree.Element:
    try:
        return ElementTree.fromstring(content.lstrip())
    except ElementTree.ParseError as error:
        raise damaged(f"The XML is not well formed ({error})") from None


def numbers(text: bytes, dtype: type, place: str) -> NDArray[Any]:
    """Parse numbers that white space separates."""
    try:
        values: NDArray[Any] = np.fromstring(b"%b %d" % (text, _END_MARK), dtype=dtype, sep=" ")
    except (ValueError, DeprecationWarning):
        values = np.empty(0)
    if not len(values) or values[-1] != _END_MARK:
        raise damaged(f"{place} holds text where a number belongs")
    return values[:-1]


def word_starts(text: bytes) -> Indices:
    filled = np.frombuffer(b" " + text, np.uint8) > ord(" ")
    return np.flatnonzero(filled[1:] > filled[:-1])


def ragged_lines(text: bytes, dtype: type, place: str) -> tuple[NDArray[Any], Indices, Indices]:
    """Return all numbers, with the start and the length of each line that holds some."""
    words = word_starts(text)
    breaks = np.flatnonzero(np.frombuffer(b"\n" + text + b"\n", np.uint8) == ord("\n"))
    starts = np.searchsorted(words, breaks)
    lengths = np.diff(starts)
    values = numbers(text, dtype, place)
    if len(values) != len(words):
        raise damaged(f"{place} holds text where a number belongs")
    return values, starts[:-1][lengths > 0], lengths[lengths > 0]


def whole(values: NDArray[Any], place: str) -> Indices:
    if values.dtype.kind == "f" and not is_whole(values):
        raise damaged(f"{place} holds a fraction where a tag or count belongs")
    return values.astype(np.int64, copy=False)


def is_whole(values: NDArray[Any]) -> bool:
    if values.dtype.kind != "f":
        return True
    return bool((np.abs(values) < 2**53).all() and (values == np.floor(values)).all())


def shaped(values: NDArray[Any], rows: int, width: int, place: str) -> NDArray[Any]:
    """Return the values as a table, if they are as many as the file announced."""
    if rows < 0 or width < 1 or values.size != rows * width:
        raise damaged(f"{place} holds {values.size} numbers in place of {rows} times {width}")
    return values.reshape(rows, width)


def record_starts(lengths: Indices, place: str) -> Indices:
    """Return where records start, given the length that one would have at each position."""
    from scipy.sparse import csr_array
    from scipy.sparse.csgraph import breadth_first_order

    size = len(lengths)
    first = int(lengths[0]) if size else 1
    if first > 0 and size % first == 0 and (lengths[::first] == first).all():
        return np.arange(0, size, first)
    # Each position points at the next record. Node `size` is the end, and the last is past it.
    following = np.arange(size) + lengths.clip(0, size + 1)
    following[(lengths < 1) | (following > size)] = size + 1
    rows = np.arange(size + 3).clip(max=size)
    graph = csr_array((np.ones(size), following, rows), shape=(size + 2, size + 2))
    visited = breadth_first_order(graph, 0, return_predecessors=False)
    if visited[-1] != size:
        raise damaged(f"{place} ends in the middle of a cell")
    return np.asarray(visited[:-1], np.int64)


class Cursor:
    """A position in a file of keywords and counted numbers."""

    def __init__(self, content: bytes) -> None:
        self.content = content
        self.position = 0

    def match(self, pattern: re.Pattern[bytes]) -> re.Match[bytes] | None:
        """Move past the pattern, if it stands here."""
        if match := pattern.match(self.content, self.position):
            self.position = match.end()
        return match

    def line(self) -> str:
        """Return the rest of this line."""
        end = self.content.find(b"\n", self.position)
        end = len(self.content) if end < 0 else end
        text = self.content[self.position : end]
        self.position = end + 1
        return text.decode(errors="backslashreplace").strip()

    def words(self) -> list[str]:
        """Return the words of the next line that has any."""
        while self.position < len(self.content):
            if words := self.line().split():
                return words
        return []

    def text_numbers(self, count: int, dtype: type, place: str) -> NDArray[Any]:
        # The window grows until it holds one word more, so a count alone allocates nothing.
        window = 8 * max(count, 1)
        while True:
            text = self.content[self.position : self.position + window]
            starts = word_starts(text)
            if len(starts) > count or len(text) < window:
                break
            window *= 3
        if not 0 <= count <= len(starts):
            raise damaged(f"{place} holds fewer than its {count} numbers")
        text = text[: starts[count]] if count < len(starts) else text
        self.position += len(text)
        return shaped(numbers(text, dtype, place), count, 1, place).ravel()

    def binary_numbers(self, count: int, dtype: str, place: str) -> NDArray[Any]:
        size = count * np.dtype(dtype).itemsize
        if not 0 <= size <= len(self.content) - self.position:
            raise damaged(f"{place} holds fewer than its {count} numbers")
        self.position += size
        return np.frombuffer(self.content, dtype, count, self.position - size)


class TagIndex:
    """Finds the row of a node or an element from its tag."""

    def __init__(self, tags: Indices) -> None:
        self._first = int(tags[0]) if len(tags) else 0
        self._count = len(tags)
        self._consecutive = bool((np.diff(tags) == 1).all())
        if not self._consecutive:
            self._order = np.argsort(tags, kind="stable")
            self._sorted = tags[self._order]

    def find(self, tags: Indices) -> tuple[Indices, Mask]:
        """Return the rows, and which tags are known."""
        if self._consecutive:
            rows = np.subtract(tags, self._first, dtype=np.int64)
            return rows, rows.view(np.uint64) < self._count
        places = np.searchsorted(self._sorted, tags).clip(max=self._count - 1)
        return self._order[places], self._sorted[places] == tags

    def rows(self, tags: Indices, section: str) -> Indices:
        """Return the rows of the nodes that elements use, which must all be known."""
        rows, known = self.find(tags)
        if not known.all():
            raise FracinvError(
                f"An element uses node {tags[~known][0]}, which no {section} defines; read the "
                "main file of the model, and check that it was copied whole."
            )
        return rows
