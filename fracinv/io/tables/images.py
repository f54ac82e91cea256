"""The pages of a TIFF file, as matrices of numbers."""

import io
import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fracinv.errors import FracinvError
from fracinv.io.tables.libraries import imported, parsing
from fracinv.io.unpacking import Allowance

TIFF = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")


def read_pages(content: bytes) -> NDArray[Any]:
    """Return ``(page, row, column)`` values, with the top row first. Previews are left out."""
    tifffile = imported("tifffile", "tiff", "a TIFF file")
    allowance = Allowance()
    frames = []
    with parsing("a TIFF file"), tifffile.TiffFile(io.BytesIO(content)) as file:
        for number, page in enumerate(file.pages):
            if page.is_reduced:
                continue
            if page.photometric != tifffile.PHOTOMETRIC.MINISBLACK or page.samplesperpixel != 1:
                raise FracinvError(
                    "The picture holds colours, not readings; export the measured values as one "
                    "grey channel."
                )
            if page.tags.valueof("Orientation", 1) != 1:
                raise FracinvError("The picture is marked as turned or mirrored; save it upright.")
            ends = np.add(page.dataoffsets, page.databytecounts, dtype=float)
            if not all(page.databytecounts) or ends.max() > len(content):
                raise ValueError(f"page {number + 1} is not whole")
            allowance.claim(math.prod(page.shape) * np.dtype(float).itemsize)
            if page.compression in tifffile.TIFF.DECOMPRESSORS:
                frames.append(page.asarray(maxworkers=1))
            else:
                frames.append(_by_pillow(content, number))
            if "GDAL_NODATA" in page.tags:
                frames[-1] = np.where(frames[-1] == page.nodata, np.nan, frames[-1])
        if len({frame.shape for frame in frames}) != 1 or frames[0].ndim != 2:
            raise FracinvError("The pages differ in size, or there are none; save equal frames.")
    return np.array(frames)


def _by_pillow(content: bytes, number: int) -> NDArray[Any]:
    """Decode LZW and its like, for which tifffile itself would need a large library."""
    from PIL import Image

    with Image.open(io.BytesIO(content), formats=["TIFF"]) as image:
        image.seek(number)
        return np.asarray(image)
