"""Opens HDF5 files, and holds their compressed arrays to the limit."""

import io
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fracinv.io.files import existing_file
from fracinv.io.parsing import damaged, imported, unsupported
from fracinv.io.unpacking import Allowance

SIGNATURE = b"\x89HDF\r\n\x1a\n"


@contextmanager
def opened(source: bytes | Path) -> Iterator[Any]:
    h5py = imported("h5py", "hdf5")
    # HDF5 would lock a file that it opens itself, and fail on one that a program holds open.
    stream = io.BytesIO(source) if isinstance(source, bytes) else existing_file(source).open("rb")
    with stream, h5py.File(stream, "r") as file:
        yield file


def claim(dataset: Any, allowance: Allowance) -> None:
    """Count an array against the limit, unless the file holds it byte for byte."""
    if dataset.is_virtual or dataset.external:
        raise unsupported("HDF5 arrays that are stored in other files", "join them with h5repack")
    # A chunk is unpacked whole, even where it is larger than its array.
    size = max(dataset.nbytes, np.prod(dataset.chunks or 0, dtype=float) * dataset.dtype.itemsize)
    if size > min(dataset.id.get_storage_size(), dataset.file.id.get_filesize()):
        allowance.claim(int(size))


def array_of(dataset: Any, allowance: Allowance) -> NDArray[Any]:
    if dataset.dtype.base.kind not in "biufS":
        raise damaged(f"{dataset.name} holds no numbers")
    claim(dataset, allowance)
    return np.asarray(dataset[()])


def text_of(value: Any) -> str:
    """Return an attribute, or an array of characters, as text."""
    raw = value.encode() if isinstance(value, str) else np.asarray(value).tobytes()
    return raw.partition(b"\0")[0].decode(errors="backslashreplace").strip()
