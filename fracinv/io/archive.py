"""A tree of numbers, texts and arrays in one ZIP file: a JSON document, and ``.npy`` files."""

import hashlib
import io
import json
import math
import tokenize
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp

from fracinv.arrays import Floats, Indices, Mask, PathLike, Sparse
from fracinv.errors import FracinvError, listing, warn
from fracinv.io.files import atomic
from fracinv.io.unpacking import LIMIT_VARIABLE, Allowance, check_archive, unpack_limit

# Compressing more real numbers than this takes noticeable time, and gains little.
_MANY_NUMBERS = 100_000
_DOCUMENT = "result.json"
_ARRAY = "$array"
_TYPES = {"f": "<f8", "i": "<i8", "u": "<i8", "b": "|b1"}
# Parsed JSON takes at most about this many times the bytes of its text.
_JSON_GROWTH = 30
# What the libraries raise for bytes, or for values, that are not as they were written.
_FAULTS = (
    *(zipfile.BadZipFile, zlib.error, EOFError, OSError, RuntimeError),
    *(ValueError, TypeError, LookupError, ArithmeticError, SyntaxError, tokenize.TokenError),
)

Shape = tuple[int | None, ...]


def damaged(cause: str) -> FracinvError:
    return FracinvError(f"The saved result is truncated or damaged ({cause}); copy it again.")


@contextmanager
def faults_as_damage() -> Iterator[None]:
    """Refuse a file whose parts do not fit together."""
    try:
        yield
    except FracinvError:
        raise
    except _FAULTS as error:
        raise damaged(f"{error!s:.100}") from error


class _Packer:
    """Takes the arrays out of a tree. Equal ones share a file, but each adds to the `size`."""

    def __init__(self) -> None:
        self.arrays: dict[str, Any] = {}
        self.size = 0

    def packed(self, value: Any) -> Any:
        if isinstance(value, Record):
            return self.packed(value.tree)
        if isinstance(value, Mapping):
            return {key: self.packed(each) for key, each in value.items()}
        if isinstance(value, list | tuple):
            return [self.packed(each) for each in value]
        if sp.issparse(value):
            matrix = sp.coo_matrix(value)
            entries = {"rows": matrix.row, "columns": matrix.col, "values": matrix.data}
            return self.packed({"shape": matrix.shape, **entries})
        if isinstance(value, np.generic):
            return self.packed(value.item())
        if isinstance(value, np.ndarray) or (isinstance(value, float) and not math.isfinite(value)):
            return {_ARRAY: self._name_of(np.asarray(value))}
        return value

    def _name_of(self, given: Any) -> str:
        array = np.asarray(given, _TYPES[given.dtype.kind], order="C")
        digest = hashlib.sha256(f"{array.dtype}{array.shape}".encode())
        digest.update(array.reshape(-1).data)
        name = f"{digest.hexdigest()[:24]}.npy"
        self.arrays[name] = array
        self.size += array.nbytes
        return name


def write_archive(path: PathLike, tree: Mapping[str, Any]) -> None:
    """Write atomically. The members carry no date, so the same tree gives the same bytes."""
    packer = _Packer()
    text = json.dumps(packer.packed(tree), indent=1, allow_nan=False)
    with (
        atomic(path) as scratch,
        zipfile.ZipFile(scratch, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive,
    ):
        with archive.open(_DOCUMENT, "w") as member:
            member.write(text.encode())
        for name, array in packer.arrays.items():
            is_futile = array.dtype.kind == "f" and array.size > _MANY_NUMBERS
            # A member with an entry of its own is stored as it is.
            entry = zipfile.ZipInfo(name) if is_futile else name
            with archive.open(entry, "w", force_zip64=True) as member:
                np.save(member, array, allow_pickle=False)
    if (size := packer.size + _JSON_GROWTH * len(text)) > unpack_limit():
        warn([f"{path} unpacks to {size:.2g} bytes; to load it, set {LIMIT_VARIABLE} above that."])


def read_archive(content: bytes) -> "Record":
    """Return the tree, within the limit on unpacking, after a test of each member's checksum."""
    foreign = FracinvError("This is no saved result; name a file that result.save() wrote.")
    if not b"PK\3\4".startswith(content[:4]):
        raise foreign
    check_archive(content)
    allowance = Allowance()
    with faults_as_damage(), zipfile.ZipFile(io.BytesIO(content)) as archive:
        if _DOCUMENT not in archive.namelist():
            raise foreign
        allowance.claim(_JSON_GROWTH * archive.getinfo(_DOCUMENT).file_size)
        unpack = partial(_unpacked, archive, allowance)
        return Record(json.loads(_member(archive, _DOCUMENT), object_hook=unpack), _DOCUMENT)


def _member(archive: zipfile.ZipFile, name: str) -> bytes:
    """Unpack no more than was announced, which zipfile promises only of these two methods."""
    entry = archive.getinfo(name)
    if entry.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
        raise damaged(f"{name} is neither stored nor deflated")
    with archive.open(entry) as member:
        return member.read(entry.file_size + 1)


def _unpacked(archive: zipfile.ZipFile, allowance: Allowance, entries: dict[str, Any]) -> Any:
    """Return the array that an object refers to. NumPy's own reader would trust its shape."""
    if _ARRAY not in entries:
        return entries
    name = entries[_ARRAY]
    allowance.claim(archive.getinfo(name).file_size)
    content = _member(archive, name)
    stream = io.BytesIO(content)
    np.lib.format.read_magic(stream)
    shape, is_fortran, dtype = np.lib.format.read_array_header_1_0(stream)
    if dtype.str not in _TYPES.values() or is_fortran:
        raise damaged(f"{name} is no plain array of numbers")
    array = np.frombuffer(content, dtype, offset=stream.tell()).reshape(shape)
    return array if array.ndim else array.item()


class Record:
    """An object of the tree. Each entry is checked as it is asked for, and `None` fits any size."""

    def __init__(self, tree: Any, name: str) -> None:
        if not isinstance(tree, dict):
            raise damaged(f"{name!r} is no object")
        self.tree: dict[str, Any] = tree

    def __contains__(self, key: str) -> bool:
        return self.tree.get(key) is not None

    def entry(self, key: str, *kinds: type) -> Any:
        if type(value := self.tree.get(key)) not in kinds:
            raise damaged(f"{key!r} is missing, or of a wrong kind")
        return value

    def holds(self, key: str, kind: type) -> bool:
        return isinstance(self.tree.get(key), kind)

    def text(self, key: str) -> str:
        return str(self.entry(key, str))

    def choice(self, key: str, known: Any) -> str:
        if (text := self.text(key)) not in known:
            raise damaged(f"{key!r} is {text!r:.40}, and not one of {listing(known)}")
        return text

    def flag(self, key: str) -> bool:
        return bool(self.entry(key, bool))

    def count(self, key: str) -> int:
        return int(self.entry(key, int))

    def number(self, key: str) -> float:
        return float(self.entry(key, int, float))

    def count_or_none(self, key: str) -> int | None:
        return self.count(key) if key in self else None

    def number_or_none(self, key: str) -> float | None:
        return self.number(key) if key in self else None

    def each(self, key: str, *kinds: type) -> tuple[Any, ...]:
        items = self.entry(key, list)
        if any(type(item) not in kinds for item in items):
            raise damaged(f"{key!r} holds an item of a wrong kind")
        return tuple(items)

    def part(self, key: str) -> "Record":
        return Record(self.entry(key, dict), key)

    def parts(self, key: str, count: int | None = None) -> list["Record"]:
        items = self.each(key, dict)
        if count not in (None, len(items)):
            raise damaged(f"{key!r} has {len(items)} items instead of {count}")
        return [Record(item, key) for item in items]

    def _array(self, key: str, kind: str, shape: Shape | None) -> Any:
        array = self.entry(key, np.ndarray)
        sizes = array.shape if shape is None else shape
        pairs = zip(sizes, array.shape, strict=False)
        fits = len(sizes) == array.ndim and all(size in (None, own) for size, own in pairs)
        if array.dtype.kind != kind or not fits:
            raise damaged(f"{key!r} has the wrong type, or the wrong shape {array.shape}")
        return array

    def floats(self, key: str, shape: Shape | None = None, *, finite: bool = True) -> Floats:
        array: Floats = self._array(key, "f", shape)
        if finite and not np.isfinite(array).all():
            raise damaged(f"{key!r} is not finite")
        return array

    def mask(self, key: str, shape: Shape) -> Mask:
        return np.asarray(self._array(key, "b", shape))

    def indices(self, key: str, shape: Shape, below: float) -> Indices:
        array: Indices = self._array(key, "i", shape)
        if ((array < 0) | (array >= below)).any():
            raise damaged(f"{key!r} holds an index out of range")
        return array

    def matrix(self, key: str, shape: tuple[int, int]) -> Sparse:
        """Return a dense or a sparse matrix, as it was written."""
        if self.holds(key, np.ndarray):
            return self.floats(key, shape)
        part = self.part(key)
        if part.each("shape", int) != shape:
            raise damaged(f"{key!r} has the wrong shape")
        values = part.floats("values", (None,))
        rows = part.indices("rows", values.shape, shape[0])
        columns = part.indices("columns", values.shape, shape[1])
        return sp.csr_matrix((values, (rows, columns)), shape)
