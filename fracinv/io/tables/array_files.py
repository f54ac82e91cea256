"""The named arrays of ``.npy``, ``.npz`` and ``.mat`` files. Nothing is ever unpickled."""

import io
import math
import struct
import zipfile
import zlib
from collections.abc import Iterator
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from fracinv.errors import FracinvError
from fracinv.io import hdf5
from fracinv.io.parsing import guarded
from fracinv.io.unpacking import Allowance

Arrays: TypeAlias = dict[str, NDArray[Any]]

NPY = b"\x93NUMPY"
MATLAB = b"MATLAB "

# The kinds of element in a MAT-file, and the classes of its matrices, by their numbers.
_PLAIN_ELEMENTS = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18}
_MATRIX = 14
_COMPRESSED = 15
_CELL = 1
_STRUCT = 2
_TEXT = 4
_NUMERIC = range(6, 16)
_COMPLEX_FLAG = 0x800
_HEADER_BYTES = 128
_TAG_BYTES = 8


def read_npy(content: bytes, kinds: str = "fiu") -> NDArray[Any]:
    stream = io.BytesIO(content)
    try:
        first = np.lib.format.read_magic(stream) == (1, 0)
        read = np.lib.format.read_array_header_1_0 if first else np.lib.format.read_array_header_2_0
        shape, by_column, dtype = read(stream)
        if dtype.kind not in kinds:
            raise ValueError(f"it holds {dtype}")
        flat = np.frombuffer(content, dtype, offset=stream.tell())
        return flat.reshape(shape, order="F" if by_column else "C")
    except Exception as error:  # NumPy's parser of the header raises many kinds.
        raise FracinvError(
            f"This is not a whole .npy file of real numbers ({error}); save a float array with "
            "numpy.save. Pickled objects are never loaded."
        ) from error


def read_npz(content: bytes) -> Arrays:
    with guarded("a .npz file"), zipfile.ZipFile(io.BytesIO(content)) as archive:
        members = [name for name in archive.namelist() if name.endswith(".npy")]
        return {name[:-4]: read_npy(archive.read(name), "fiubcUSmM") for name in members}


def read_mat(content: bytes) -> Arrays:
    """Return the variables, and the fields of any structure among them."""
    with guarded("a MAT-file"):
        if content.startswith(b"MATLAB 7.3"):
            return _from_hdf5(content)
        from scipy.io import loadmat

        variables = loadmat(io.BytesIO(_checked(content)), simplify_cells=True)
        return dict(_flattened(variables, ""))


def _flattened(variables: dict[str, Any], prefix: str) -> Iterator[tuple[str, NDArray[Any]]]:
    for name, value in variables.items():
        if isinstance(value, dict):
            yield from _flattened(value, f"{prefix}{name}.")
        elif not name.startswith("__"):
            array = np.asarray(value)
            is_text = array.dtype.kind == "O" and all(isinstance(v, str) for v in array.flat)
            yield prefix + name, array.astype(str) if is_text else array


def _checked(content: bytes) -> bytes:
    """Return a MAT-file's sound variables, unpacked within the limit.

    SciPy trusts the tags of a file, and a wrong one can crash the whole process.
    """
    order = "<" if content[_HEADER_BYTES - 2 : _HEADER_BYTES] == b"IM" else ">"
    allowance = Allowance()
    kept = [content[:_HEADER_BYTES]]
    for kind, body in _elements(memoryview(content)[_HEADER_BYTES:], order):
        if kind == _COMPRESSED:
            stream = zlib.decompressobj()
            kind, size = struct.unpack(f"{order}II", stream.decompress(body, _TAG_BYTES))
            allowance.claim(size)
            body = memoryview(stream.decompress(stream.unconsumed_tail, size + 1))
            if len(body) != size or not stream.eof:
                raise ValueError("a packed variable has the wrong size")
        if kind == _MATRIX and _is_plain(body, order):
            kept += [struct.pack(f"{order}II", kind, len(body)), bytes(body)]
    return b"".join(kept)


def _elements(content: memoryview, order: str) -> Iterator[tuple[int, memoryview]]:
    """Yield the kind and the body of each element. A short one shares its word with its tag."""
    place = 0
    while place < len(content):
        kind, size = struct.unpack_from(f"{order}II", content, place)
        short, kind = divmod(kind, 2**16)
        start = place + (_TAG_BYTES // 2 if short else _TAG_BYTES)
        end = start + (short or size)
        if end > len(content) or short > _TAG_BYTES // 2:
            raise ValueError("an element runs past its end")
        yield kind, content[start:end]
        place = end if kind == _COMPRESSED else end + (place - end) % _TAG_BYTES


def _is_plain(matrix: memoryview, order: str) -> bool:
    """Check a matrix, and tell whether it has only numbers and text, perhaps in structures."""
    if not matrix:
        return True
    parts = list(_elements(matrix, order))
    flags = struct.unpack(f"{order}II", parts[0][1])[0]
    kind = flags & 0xFF
    if kind not in (_CELL, _STRUCT, _TEXT, *_NUMERIC):
        return False
    count = math.prod(np.frombuffer(parts[1][1], f"{order}u4").tolist())
    # Flags, shape and name come first. Then follow the values, or a structure's field names.
    plain = {_CELL: 3, _STRUCT: 5, _TEXT: 4}.get(kind, 4 + bool(flags & _COMPLEX_FLAG))
    nested = {_CELL: count}.get(kind, 0)
    if kind == _STRUCT:
        nested = count * (len(parts[4][1]) // struct.unpack(f"{order}I", parts[3][1])[0])
    kinds = [own for own, _ in parts]
    is_sound = set(kinds[:plain]) <= _PLAIN_ELEMENTS and set(kinds[plain:]) <= {_MATRIX}
    if not is_sound or len(parts) != plain + nested or count > len(matrix):
        raise ValueError("a variable does not match its description")
    return all(_is_plain(body, order) for _, body in parts[plain:])


def _from_hdf5(content: bytes) -> Arrays:
    allowance = Allowance()
    arrays = {}

    def keep(path: str, item: Any) -> None:
        is_array = hasattr(item, "dtype") and item.dtype.kind in "fiu" and not path.startswith("#")
        is_number = item.attrs.get("MATLAB_class") != b"char" and "MATLAB_empty" not in item.attrs
        if is_array and is_number:  # MATLAB stores it by column.
            arrays[path.replace("/", ".")] = hdf5.array_of(item, allowance).T.squeeze()

    with hdf5.opened(content) as file:
        file.visititems(keep)
    return arrays
