"""The tree of an XDMF file with its references resolved, and the arrays of its data items."""

import math
import re
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element

import numpy as np
from numpy.typing import NDArray

from fracinv.errors import FracinvError
from fracinv.io import hdf5
from fracinv.io.files import read_bytes
from fracinv.io.parsing import damaged, numbers, unsupported, whole, xml_root
from fracinv.io.unpacking import Allowance

_STEP = re.compile(r"(//?)([\w*]+)((?:\[[^\]]*\])*)")
_EQUALS = re.compile(r"""@(\w+)\s*=\s*["'](.*)["']""")
_KINDS = {"float": "f", "int": "i", "uint": "u", "char": "i", "uchar": "u"}
# References that go on for longer than this run in a circle.
DEEPEST = 20


def setting(element: Element, *names: str, default: str = "") -> str:
    """Return, in small letters, the first of an attribute's spellings that is there."""
    return next((element.attrib[n].strip().lower() for n in names if n in element.attrib), default)


class Document:
    """`files` closes the HDF5 files in the end."""

    def __init__(self, content: bytes, path: Path, files: ExitStack) -> None:
        self.root = xml_root(content)
        if self.root.tag != "Xdmf":
            raise unsupported(f"XML with the root <{self.root.tag}> in place of <Xdmf>")
        self._folder = path.parent
        self._files = files
        self._allowance = Allowance()
        self._opened: dict[Path, Any] = {}
        self._included: dict[str, Element] = {"": self.root, path.name: self.root}
        self._selected: dict[tuple[Element, str], list[Element]] = {}
        self._arrays: dict[object, NDArray[Any]] = {}

    def children(self, element: Element, tag: str) -> list[Element]:
        """Return the children with this tag, also those that are included or referred to."""
        found = []
        for child in element:
            found += self._include(child) if child.tag.endswith("include") else [child]
        return [self._referred(child) for child in found if child.tag == tag]

    def _include(self, element: Element) -> list[Element]:
        name = element.get("href", "")
        if name not in self._included:
            self._included[name] = xml_root(read_bytes(self._folder / name))
        root = self._included[name]
        pointer = element.get("xpointer", "").strip()
        if pointer.startswith("element(/1"):
            for place in pointer[len("element(/1") : -1].split("/")[1:]:
                root = root[int(place) - 1]
            return [root]
        return self._select(root, pointer[len("xpointer(") : -1]) if pointer else [root]

    def _referred(self, element: Element) -> Element:
        for _ in range(DEEPEST):
            if (reference := element.get("Reference")) is None:
                return element
            path = element.text or "" if reference.upper() == "XML" else reference
            element = self._select(self.root, path.strip())[0]
        raise damaged("References run in a circle")

    def _select(self, root: Element, path: str) -> list[Element]:
        if (root, path) not in self._selected:
            self._selected[root, path] = _follow(root, path)
        return self._selected[root, path]

    def array(self, item: Element, depth: int = 0) -> NDArray[Any]:
        """Return the values of a data item. Items that name the same array share it."""
        layout = setting(item, "Format", default="xml")
        kind = setting(item, "ItemType", "Type", default="uniform")
        named = layout == "hdf" and kind == "uniform"
        key = (item.text or "").strip() if named else item
        if key not in self._arrays:
            if kind == "hyperslab" and depth < DEEPEST:
                parts = [self.array(each, depth + 1) for each in self.children(item, "DataItem")]
                self._arrays[key] = _slab(*parts)
            elif kind != "uniform" and kind not in _KINDS:
                raise unsupported(f"a data item of the type {kind!r}")
            else:
                self._arrays[key] = self._stored(item, layout)
        return self._arrays[key]

    def _stored(self, item: Element, layout: str) -> NDArray[Any]:
        text = (item.text or "").strip()
        shape = [int(count) for count in item.get("Dimensions", "-1").split()]
        kind = setting(item, "NumberType", "DataType", default="float")
        if layout == "hdf":
            return self._from_hdf5(text)
        if layout == "xml":
            values = numbers(text.encode(), float, "A data item")
            if kind != "float":
                # DOLFIN marks what has no tag with the largest unsigned number.
                values = whole(np.where(values < 2**63, values, -1), "A data item")
        elif layout == "binary" and setting(item, "Compression", default="raw") == "raw":
            order = ">" if setting(item, "Endian") == "big" else "<"
            size = "1" if kind.endswith("char") else item.get("Precision", "4")
            stored = read_bytes(self._folder / text)[int(item.get("Seek", "0")) :]
            values = np.frombuffer(stored, order + _KINDS[kind] + size, math.prod(shape))
        else:
            raise unsupported(f"a data item in the format {layout!r}, or a compressed one")
        return values.reshape(shape)

    def _from_hdf5(self, address: str) -> NDArray[Any]:
        name, _, place = address.rpartition(":")
        path = self._folder / name.replace("\\", "/")
        # Some writers note the path from their working folder.
        path = path if path.is_file() else self._folder / path.name
        if not path.is_file():
            raise FracinvError(f"The numbers are in {name}, which is missing; put it beside this.")
        if path not in self._opened:
            self._opened[path] = self._files.enter_context(hdf5.opened(path))
        if place not in self._opened[path]:
            raise FracinvError(f"{name} holds no array {place}; take both files from one run.")
        return hdf5.array_of(self._opened[path][place], self._allowance)


def _slab(selection: NDArray[Any], source: NDArray[Any]) -> NDArray[Any]:
    """Cut out the start, the stride and the count that the selection gives for each axis."""
    rows = whole(selection, "A hyperslab").reshape(3, -1).T.tolist()
    source = source.ravel() if len(rows) == 1 else source
    return source[tuple(slice(start, start + step * count, step) for start, step, count in rows)]


def _follow(root: Element, path: str) -> list[Element]:
    """Follow an XPath with tests of attributes, places and tags, which is what writers use."""
    if _STEP.sub("", path):
        raise unsupported(f"the XPath {path!r:.80}")
    top = Element("")
    top.append(root)
    found = [top]
    for slashes, tag, tests in _STEP.findall(path):
        parents = found if slashes == "/" else [each for node in found for each in node.iter()]
        found = [each for node in dict.fromkeys(parents) for each in _passing(node, tag, tests)]
    if not found:
        raise damaged(f"Nothing stands at {path!r:.80}")
    return found


def _passing(parent: Element, tag: str, tests: str) -> Iterator[Element]:
    found = [child for child in parent if tag in ("*", child.tag)]
    for test in re.findall(r"\[\s*([^\]]*?)\s*\]", tests):
        if test.isdecimal():
            found = found[int(test) - 1 : int(test)]
        elif match := _EQUALS.fullmatch(test):
            found = [child for child in found if child.get(match[1]) == match[2]]
        elif test.startswith("self::"):
            found = [child for child in found if child.tag in re.findall(r"self::(\w+)", test)]
        else:
            raise unsupported(f"the XPath test {test!r:.80}")
    return iter(found)
