"""Sections and numbers of an MSH file, read alike from text and from binary.

A layout is a string of kinds: ``i`` is an int, ``s`` a size_t and ``d`` a double. Every count is
checked against what the file really holds before anything is allocated.
"""

import re
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fracinv.errors import FracinvError
from fracinv.io.parsing import damaged, numbers, whole

_Columns = tuple[tuple[str, int], ...]
_LINE = re.compile(rb"\s*([^\n]*)\n?")


class Stream:
    """A position in the file, and the encoding that the header declared."""

    def __init__(self, content: bytes, position: int) -> None:
        self.content = content
        self.position = position
        self.section = "MeshFormat"
        self.binary = False
        self._dtypes: dict[str, np.dtype[Any]] = {}
        # The numbers of a text section that are parsed but not yet taken.
        self._values: NDArray[Any] | None = None

    def declare_binary(self, size: int) -> None:
        one = self.content[self.position : self.position + 4]
        order = {b"\1\0\0\0": "<", b"\0\0\0\1": ">"}.get(one)
        if order is None or size not in (4, 8):
            raise damaged("The binary header is not valid")
        self.position += 4
        self.binary = True
        codes = {"i": "i4", "s": f"i{size}", "d": "f8"}
        self._dtypes = {kind: np.dtype(order + code) for kind, code in codes.items()}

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
        """Leave a section, of which nothing may be left over."""
        if self.line() != self._end_marker() or (self._values is not None and len(self._values)):
            raise self.incomplete()
        self._values = None

    def table(self, rows: int, *columns: tuple[str, int]) -> list[NDArray[Any]]:
        """Take `rows` records of ``(kind, width)`` columns; return one array per column."""
        return self._binary_table(rows, columns) if self.binary else self._text_table(rows, columns)

    def _text_table(self, rows: int, columns: _Columns) -> list[NDArray[Any]]:
        place = f"${self.section}"
        if self._values is None:
            self._values = numbers(self.body(), np.int64 if place == "$Elements" else float, place)
        width = sum(width for _, width in columns)
        if not 0 <= rows * width <= len(self._values):
            raise self.incomplete()
        records = self._values[: rows * width].reshape(rows, width)
        self._values = self._values[rows * width :]
        parts = []
        for kind, width in columns:
            parts.append(records[:, :width] if kind == "d" else whole(records[:, :width], place))
            records = records[:, width:]
        return parts

    def _binary_table(self, rows: int, columns: _Columns) -> list[NDArray[Any]]:
        size = sum(self._dtypes[kind].itemsize * width for kind, width in columns)
        if not 0 <= rows * size <= len(self.content) - self.position:
            raise self.incomplete()
        parts = []
        start = self.position
        for kind, width in columns:
            dtype = self._dtypes[kind]
            strides = size, dtype.itemsize
            parts.append(
                np.ndarray((rows, width), dtype, self.content, start * bool(rows), strides)
            )
            start += width * dtype.itemsize
        self.position += rows * size
        return parts

    def take(self, kind: str, count: int) -> NDArray[Any]:
        return self.table(count, (kind, 1))[0][:, 0]

    def header(self, layout: str) -> list[int]:
        return [column.item() for column in self.table(1, *((kind, 1) for kind in layout))]

    def counted(self) -> list[int]:
        """Take a length and that many ints."""
        return list(self.take("i", *self.header("s")).tolist())

    def peek(self, count: int, offset: int = 0) -> list[int]:
        """Look at `count` ints that stand `offset` bytes ahead."""
        position = self.position
        self.position += offset
        values = self.take("i", count).tolist()
        self.position = position
        return list(values)

    def repeats(self, most: int, size: int, offsets: tuple[int, ...]) -> int:
        """Count the records of `size` bytes that agree with the next in the ints at `offsets`."""
        most = min(most, (len(self.content) - self.position) // size)
        if most < 1:
            raise self.incomplete()
        window = 1
        while window < most:
            window = min(8 * window, most)
            words = np.frombuffer(self.content, "i4", window * size // 4, self.position)
            keys = words.reshape(window, -1)[:, [offset // 4 for offset in offsets]]
            differs = (keys != keys[0]).any(axis=1)
            if differs.any():
                return int(differs.argmax())
        return most
