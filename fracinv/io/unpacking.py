"""The limit on what a compressed file may unpack to, checked before anything is unpacked."""

import bz2
import gzip
import io
import lzma
import math
import os
import zipfile
import zlib
from collections.abc import Callable
from typing import Any

from fracinv.errors import FracinvError

# A mesh of a million nodes in 3D unpacks to a third of this.
DEFAULT_LIMIT = 1e9
LIMIT_VARIABLE = "FRACINV_UNPACK_LIMIT"

_STREAMS: dict[bytes, Callable[[io.BytesIO], Any]] = {
    b"\x1f\x8b\x08": gzip.open,
    b"\xfd7zXZ\0": lzma.open,
    **{b"BZh%d1AY&SY" % level: bz2.open for level in range(1, 10)},
}
_PIECE = 2**20


def unpack_limit() -> float:
    """Return the bytes that one file may unpack to."""
    text = os.environ.get(LIMIT_VARIABLE, "")
    try:
        limit = float(text or DEFAULT_LIMIT)
    except ValueError:
        limit = math.nan
    if not limit > 0:
        raise FracinvError(f"{LIMIT_VARIABLE} is {text!r}; set it to a count of bytes, as in 4e9.")
    return limit


class Allowance:
    """Adds up the announced sizes of one file's parts, so that the limit holds for their sum."""

    def __init__(self) -> None:
        self._claimed = 0

    def claim(self, size: int) -> None:
        """Refuse a file whose headers announce `size` more bytes, if that is past the limit."""
        self._claimed += size
        if self._claimed > (limit := unpack_limit()):
            raise FracinvError(
                f"The file would unpack to more than the limit of {limit / 1e6:g} MB. If you trust "
                f"it, set the environment variable {LIMIT_VARIABLE} to a larger count of bytes."
            )


def check_archive(content: bytes) -> None:
    """Hold a ZIP archive, such as a workbook or ``.npz``, to the limit by its directory."""
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            members = archive.infolist()
    except (zipfile.BadZipFile, NotImplementedError, ValueError, OverflowError) as error:
        raise FracinvError(
            f"The archive is truncated or damaged ({error}); copy it again."
        ) from None
    # zipfile never returns more of a member than the directory announces.
    Allowance().claim(sum(member.file_size for member in members))


def unpacked(content: bytes) -> bytes:
    """Return what a gzip, bzip2 or xz stream holds, and any other content as it is.

    These streams announce no size that can be trusted, so they are first measured piece by piece,
    without keeping any.
    """
    opener = next((each for mark, each in _STREAMS.items() if content.startswith(mark)), None)
    if opener is None:
        return content
    try:
        with opener(io.BytesIO(content)) as stream:
            allowance = Allowance()
            while piece := stream.read(_PIECE):
                allowance.claim(len(piece))
            stream.seek(0)
            return bytes(stream.read())
    except (OSError, EOFError, zlib.error, lzma.LZMAError) as error:
        raise FracinvError(
            f"The compressed file is truncated or damaged ({error}); copy it again."
        ) from None
