"""Reads MSH 2, 4.0 and 4.1, as text or binary."""

import re
from collections.abc import Callable
from functools import partial

from fracinv.errors import FracinvError
from fracinv.io.contents import FileContents
from fracinv.io.msh import version2, version4
from fracinv.io.msh.contents import Contents, NodeData
from fracinv.io.msh.stream import Stream
from fracinv.io.parsing import EXPORT

SectionReader = Callable[[Stream, Contents], None]

_HEADER = re.compile(rb"\$MeshFormat\s+(\d{1,2}(?:\.\d*)?)[ \t]+([01])[ \t]+(\d{1,2})[ \t]*\r?\n?")
# Before version 2.1 a name has no dimension, and holds for all.
_NAME = re.compile(rb"(?:(\d)\s+)?(-?\d{1,18})\s*(.*)")


def is_binary_msh(content: bytes) -> bool:
    header = _HEADER.search(content)
    return header is not None and header[2] == b"1"


def read_msh(content: bytes) -> FileContents:
    """Parse a binary file as it is, and a text file as `plain_text` gives it."""
    stream, readers = _open(content)
    contents = Contents()
    seen = set()
    while line := stream.line():
        if not line.startswith(b"$"):
            continue  # gmsh passes over text between sections.
        stream.section = line[1:80].decode("latin-1")
        seen.add(stream.section)
        if stream.section in readers:
            readers[stream.section](stream, contents)
        else:
            stream.body()
        stream.close()
    if "Elements" not in seen:
        raise FracinvError("There is no $Elements section; save the whole mesh into the file.")
    if "Periodic" in seen:
        contents.warnings.append(
            "The $Periodic section was ignored: periodic sides are ordinary boundaries here."
        )
    return contents.resolved()


def _open(content: bytes) -> tuple[Stream, dict[str, SectionReader]]:
    header = _HEADER.search(content)
    if header is None:
        raise _foreign(content)
    version = float(header[1])
    readers: dict[str, SectionReader] = {"PhysicalNames": _read_names, "NodeData": _read_node_data}
    if 2 <= version < 3:
        readers |= version2.SECTIONS
    elif version in (4.0, 4.1):
        early = version == 4.0
        readers |= {name: partial(read, early=early) for name, read in version4.SECTIONS.items()}
    else:
        raise FracinvError(
            f"MSH version {version:g} is not supported; save with Mesh.MshFileVersion = 4.1."
        )
    stream = Stream(content, header.end())
    if header[2] == b"1":
        stream.declare_binary(int(header[3]))
    stream.close()
    return stream, readers


def _foreign(content: bytes) -> FracinvError:
    start = content[:200].lstrip()
    if re.match(rb"\(\s*\d", start):
        return FracinvError(
            "This is an ANSYS Fluent mesh, not a gmsh file, although both end in .msh; export the "
            "mesh as gmsh MSH, VTU or Abaqus INP."
        )
    if start.startswith(b"$NOD"):
        return FracinvError("MSH version 1 is not supported; save with Mesh.MshFileVersion = 4.1.")
    return FracinvError(f"There is no valid $MeshFormat header, as gmsh's files have; {EXPORT}.")


def _unquoted(text: bytes) -> str:
    if len(text) > 1 and text[0] == text[-1] == ord('"'):
        text = text[1:-1]
    return text.decode(errors="backslashreplace")


def _read_names(stream: Stream, contents: Contents) -> None:
    for _ in range(stream.count()):
        match = _NAME.fullmatch(stream.line())
        if match is None:
            raise stream.incomplete()
        for dim in [int(match[1])] if match[1] else range(4):
            contents.names[dim, abs(int(match[2]))] = _unquoted(match[3])


def _tag_lines(stream: Stream) -> list[bytes]:
    lines = []
    for _ in range(stream.count()):
        lines.append(stream.line())
        if not lines[-1]:
            raise stream.incomplete()
    return lines


def _read_node_data(stream: Stream, contents: Contents) -> None:
    strings = _tag_lines(stream)
    reals = _tag_lines(stream)
    integers = _tag_lines(stream)
    time = float(reals[0]) if reals else None
    step, components, count = map(int, integers[:3])
    if not 1 <= components <= 9:
        raise stream.incomplete()
    # Binary node tags are ints from gmsh, but size_t from some other writers.
    end = min(max(stream.position + count * (4 + 8 * components), 0), len(stream.content))
    kind = "i" if stream.content[end : end + 8].lstrip().startswith(b"$End") else "s"
    tags, values = stream.table(count, (kind, 1), ("d", components))
    name = _unquoted(strings[0]) if strings else ""
    contents.data.append(NodeData(name or "data", time, step, tags[:, 0], values))
