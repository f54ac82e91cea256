"""The arrays of VTK's XML files: text, base64 or raw, inline or appended, compressed or not."""

import binascii
import bisect
import lzma
import re
import zlib
from typing import Any
from xml.etree.ElementTree import Element

import numpy as np
from numpy.typing import NDArray

from fracinv.io.parsing import (
    damaged,
    imported,
    numbers,
    plain_text,
    shaped,
    unsupported,
    xml_root,
)
from fracinv.io.unpacking import Allowance

DTYPES = {
    **{f"Int{8 * size}": f"i{size}" for size in (1, 2, 4, 8)},
    **{f"UInt{8 * size}": f"u{size}" for size in (1, 2, 4, 8)},
    "Float32": "f4",
    "Float64": "f8",
}
_TAG = re.compile(rb"""<!--|<(DataArray|AppendedData)\b(?:[^<>"']|"[^"<]*"|'[^'<]*')*+>""")
_COMPRESSORS = ("vtkZLibDataCompressor", "vtkLZMADataCompressor", "vtkLZ4DataCompressor")
# Enough for the dictionary of xz's highest preset.
_LZMA_MEMORY = 2**27


class XmlFile:
    """The tree of a file, whose bulk is kept from the XML parser and decoded on demand."""

    def __init__(self, content: bytes, allowance: Allowance) -> None:
        # Raw data may follow the tags, so a file whose tags can be read is left as it is.
        self._content = content if b"<VTKFile" in content else plain_text(content)
        self._allowance = allowance
        self._inline: list[slice] = []
        self._appended = slice(0, 0)
        self.root = xml_root(self._skeleton())
        if self.root.tag != "VTKFile":
            raise unsupported(f"XML with the root <{self.root.tag}> in place of <VTKFile>")
        self._order = ">" if self.root.get("byte_order") == "BigEndian" else "<"
        self._header = np.dtype(self._order + DTYPES[self.root.get("header_type", "UInt32")])
        self._compressor = self.root.get("compressor")
        appended = self.root.find("AppendedData")
        self._raw = appended is not None and appended.get("encoding") == "raw"
        offsets = (each.get("offset", "").strip() for each in self.root.iter())
        self._offsets = sorted(int(offset) for offset in offsets if offset)

    def _skeleton(self) -> bytes:
        """Return the XML with a running number in place of each array's data."""
        content = self._content
        kept = []
        start = position = 0
        while tag := _TAG.search(content, position):
            position = tag.end()
            if not tag[1]:
                position = content.find(b"-->", position) % (len(content) + 1)
            elif tag[0].endswith(b"/>"):
                continue
            elif tag[1] == b"DataArray":
                end = content.find(b"<", position) % (len(content) + 1)
                kept += [content[start:position], b"%d " % len(self._inline)]
                self._inline.append(slice(position, end))
                start = position = end
            else:
                end = content.rfind(b"</AppendedData>", position)
                if end < 0:
                    raise damaged("The appended data have no end")
                self._appended = slice(content.find(b"_", position, end) + 1 or end, end)
                kept.append(content[start:position])
                start = end
                break
        return b"".join([*kept, content[start:]])

    def array(self, element: Element, rows: int | None = None) -> NDArray[Any]:
        """Return the ``(rows, components)`` values of a ``DataArray``."""
        place = f"The array {element.get('Name', '')!r}"
        dtype = np.dtype(self._order + DTYPES[element.attrib["type"]])
        width = int(element.get("NumberOfComponents") or 1)
        layout = element.get("format", "ascii").lower()
        if rows == 0:
            return np.empty((0, 1), dtype)
        if layout == "ascii":
            kind = float if dtype.kind == "f" else np.int64
            text, start, end = self._span(element)
            values = numbers(text[start:end], kind, place)
            values = values.astype(dtype.name, copy=False) if kind is float else values
        else:
            appended = layout == "appended"
            stored = self._stored(element) if appended else _base64(*self._span(element))
            data = self._unpacked(stored, place) if self._compressor else self._plain(stored, place)
            values = np.frombuffer(data, dtype, len(data) // dtype.itemsize)
        return shaped(values, len(values) // max(width, 1) if rows is None else rows, width, place)

    def _span(self, element: Element) -> tuple[bytes, int, int]:
        """Return a text, and where in it an array's inline data begin and end."""
        if element.text is None:
            return b"", 0, 0
        number, _, rest = element.text.partition(" ")
        span = self._inline[int(number)]
        # Data may also follow a comment or a child element.
        rest += "".join(child.tail or "" for child in element)
        if not rest.strip():
            return self._content, span.start, span.stop
        text = self._content[span] + rest.encode()
        return text, 0, len(text)

    def _stored(self, element: Element) -> memoryview:
        offset = int(element.attrib["offset"])
        start = self._appended.start + offset
        if self._raw:
            return memoryview(self._content)[start : self._appended.stop]
        following = bisect.bisect(self._offsets, offset)
        end = self._appended.stop
        if following < len(self._offsets):
            end = min(end, self._appended.start + self._offsets[following])
        return _base64(self._content, start, end)

    def _counts(self, stored: memoryview, count: int) -> list[int]:
        return list(np.frombuffer(stored, self._header, count).tolist())

    def _plain(self, stored: memoryview, place: str) -> memoryview:
        (size,) = self._counts(stored, 1)
        data = stored[self._header.itemsize :]
        if size > len(data):
            raise damaged(f"{place} holds fewer than its {size} bytes")
        return data[:size]

    def _unpacked(self, stored: memoryview, place: str) -> memoryview:
        """Unpack: the header has the count of blocks, their size, the last's, and each packed."""
        if self._compressor not in _COMPRESSORS:
            raise unsupported(f"the compressor {self._compressor}", "save it with ZLib or none")
        (n_blocks,) = self._counts(stored, 1)
        if not n_blocks:
            return stored[:0]
        _, size, last, *packed = self._counts(stored, 3 + n_blocks)
        sizes = [size] * (n_blocks - 1) + [last or size]
        position = (3 + n_blocks) * self._header.itemsize
        self._allowance.claim(sum(sizes))
        data = np.empty(sum(sizes), np.uint8).data
        for index, (length, wanted) in enumerate(zip(packed, sizes, strict=True)):
            block = _decompressed(self._compressor, stored[position : position + length], wanted)
            if block is None or len(block) != wanted:
                raise damaged(f"{place} does not unpack to its stated size")
            data[index * size : index * size + wanted] = block
            position += length
        return data


def _base64(text: bytes, start: int, stop: int) -> memoryview:
    """Decode text in which the header and the data may each end in their own padding."""
    parts = []
    while start < stop:
        end = text.find(b"=", start, stop) + 1 or stop
        end += text[end : end + 1] == b"="
        parts.append(binascii.a2b_base64(memoryview(text)[start:end]))
        start = end
    return memoryview(b"".join(filter(None, parts)))


def _decompressed(compressor: str, block: memoryview, size: int) -> bytes | None:
    """Return at most one byte more than `size`, or ``None`` for a block without an end."""
    if "LZ4" in compressor:
        return bytes(imported("lz4.block", "lz4").decompress(block, uncompressed_size=size))
    by_zlib = "ZLib" in compressor
    stream = zlib.decompressobj() if by_zlib else lzma.LZMADecompressor(memlimit=_LZMA_MEMORY)
    data = stream.decompress(block, size + 1)
    return data if stream.eof else None
