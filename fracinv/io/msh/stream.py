"""Sections and numbers of an MSH file, read alike from text and from binary.

A layout is a string of kinds: ``i`` is an int, ``s`` a size_t and ``d`` a double. Every count is
checked against what the file really holds before anything is allocated.
"""

import re
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fracinv.arrays import Indices
from fracinv.errors import FracinvError
from fracinv.io import parsing
from fracinv.io.parsing import damaged

_LINE = re.compile(rb"\s*([^\n]*)\n?")


class Stream:
    """A position in the file, and the encoding that the header declared."""

    def __init__(self, content: bytes) -> None:
        self.content = content
        self.position = 0
        self.section = "MeshFormat"
        self.binary = False
        self.dtypes: dict[str, np.dtype[Any]] = {}

    def declare_binary(self, size: int) -> None:
        one = self.content[self.position : self.position + 4]
        order = {b"\1\0\0\0": "<", b"\0\0\0\1": ">"}.get(one)
        if order is None or size not in (4, 8):
            raise damaged("The binary header is not valid")
        self.position += 4
        self.binary = True
        codes = {"i": "i4", "s": f"i{size}", "d": "f8"}
        self.dtypes = {kind: np.dtype(order + code) for kind, code in codes.items()}

    def incomplete(self) -> FracinvError:
        return damaged(f"${self.section} is incomplete or does not match its counts")

    def line(self) -> bytes:
        """Return the next line that is not blank, or nothing at the end of the file."""
        match = _LINE.match(self.content, self.position)
        assert match is not None
        self.position = match.end()
        return match[1].strip()

    def count(self) -> int:
        """Read a line of text that holds one whole number."""
        line = self.line()
        if not re.fullmatch(rb"\+?\d{1,18}", line):
            raise self.incomplete()
        return int(line)

    def _end_marker(self) -> bytes:
        return b"$End" + self.section.encode("latin-1")

    def body(self) -> bytes:
        """Return the rest of the section."""
        end = self.content.find(self._end_marker(), self.position)
        if end < 0:
            raise self.incomplete()
        start = self.position
        self.position = end
        return self.content[start:end]

    def close(self) -> None:
        if self.line() != self._end_marker():
            raise self.incomplete()

    def parse(self, text: bytes, dtype: type) -> NDArray[Any]:
        return parsing.numbers(text, dtype, f"${self.section}")

    def numbers(self, dtype: type = float) -> "SectionNumbers":
        """Open the rest of the section as numbers."""
        return BinaryNumbers(self) if self.binary else TextNumbers(self, dtype)

    def ragged_lines(self, dtype: type) -> tuple[NDArray[Any], Indices, Indices]:
        """Return the rest of a text section as numbers, with each line's start and length."""
        return parsing.ragged_lines(self.body(), dtype, f"${self.section}")

    def whole(self, values: NDArray[Any]) -> Indices:
        return parsing.whole(values, f"${self.section}")


class SectionNumbers:
    """The numbers of one section, taken in order."""

    stream: Stream

    def table(self, rows: int, *columns: tuple[str, int]) -> list[NDArray[Any]]:
        """Take `rows` records of ``(kind, width)`` columns; return one array per column."""
        raise NotImplementedError

    def finish(self) -> None:
        """Check that nothing is left over."""

    def take(self, kind: str, count: int) -> NDArray[Any]:
        return self.table(count, (kind, 1))[0][:, 0]

    def header(self, layout: str) -> list[int]:
        return [int(column[0, 0]) for column in self.table(1, *((kind, 1) for kind in layout))]

    def counted(self) -> list[int]:
        """Take a length and that many ints."""
        return list(self.take("i", *self.header("s")).tolist())


class TextNumbers(SectionNumbers):
    def __init__(self, stream: Stream, dtype: type) -> None:
        self.stream = stream
        self._values = stream.parse(stream.body(), dtype)

    def table(self, rows: int, *columns: tuple[str, int]) -> list[NDArray[Any]]:
        width = sum(width for _, width in columns)
        if not 0 <= rows * width <= len(self._values):
            raise self.stream.incomplete()
        records = self._values[: rows * width].reshape(rows, width)
        self._values = self._values[rows * width :]
        parts = []
        for kind, width in columns:
            part = records[:, :width]
            records = records[:, width:]
            parts.append(part if kind == "d" else self.stream.whole(part))
        return parts

    def finish(self) -> None:
        if len(self._values):
            raise self.stream.incomplete()


class BinaryNumbers(SectionNumbers):
    def __init__(self, stream: Stream) -> None:
        self.stream = stream

    def table(self, rows: int, *columns: tuple[str, int]) -> list[NDArray[Any]]:
        stream = self.stream
        size = sum(stream.dtypes[kind].itemsize * width for kind, width in columns)
        if not 0 <= rows * size <= len(stream.content) - stream.position or size > 2**24:
            raise stream.incomplete()
        record = np.dtype([("", stream.dtypes[kind], (width,)) for kind, width in columns])
        records = np.frombuffer(stream.content, record, rows, stream.position)
        stream.position += rows * size
        return [records[name] for name in record.names or ()]

    def peek(self, count: int, offset: int = 0) -> list[int]:
        """Look at `count` ints that stand `offset` bytes ahead."""
        position = self.stream.position
        self.stream.position += offset
        values = self.take("i", count).tolist()
        self.stream.position = position
        return list(values)

    def repeats(self, most: int, size: int, offsets: tuple[int, ...]) -> int:
        """Count the records of `size` bytes that agree with the next in the ints at `offsets`."""
        content = self.stream.content
        start = self.stream.position
        most = min(most, (len(content) - start) // size)
        if most < 1:
            raise self.stream.incomplete()
        window = 1
        while window < most:
            window = min(8 * window, most)
            words = np.frombuffer(content, "i4", window * size // 4, start).reshape(window, -1)
            keys = words[:, [offset // 4 for offset in offsets]]
            differs = (keys != keys[0]).any(axis=1)
            if differs.any():
                return int(differs.argmax())
        return most
