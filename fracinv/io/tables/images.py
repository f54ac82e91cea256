"""The pages of a TIFF file, as matrices of numbers."""

import io
import math
from typing import Any
from xml.etree import ElementTree

import numpy as np

from fracinv.arrays import Floats
from fracinv.errors import FracinvError
from fracinv.io.parsing import guarded, imported
from fracinv.io.unpacking import Allowance

TIFF = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
# This is the number of that function among ImageJ's calibrations.
_STRAIGHT_LINE = 0


def read_pages(content: bytes) -> Floats:
    """Return ``(page, row, column)`` values, with the top row first. Previews are left out."""
    tifffile = imported("tifffile", "tiff")
    allowance = Allowance()
    frames = []
    with guarded("a TIFF file"), tifffile.TiffFile(io.BytesIO(content)) as file:
        for number, page in enumerate(file.pages, 1):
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
                raise ValueError(f"page {number} is not whole")
            allowance.claim(math.prod(page.shape) * np.dtype(float).itemsize)
            if page.compression not in tifffile.TIFF.DECOMPRESSORS:
                imported("imagecodecs", "tiff")
            frames.append(_readings(page, file.imagej_metadata or {}))
        if len({frame.shape for frame in frames}) != 1 or frames[0].ndim != 2:
            raise FracinvError("The pages differ in size, or there are none; save equal frames.")
    return np.array(frames)


def _readings(page: Any, imagej: dict[str, Any]) -> Floats:
    """Return ``offset + scale * pixel``, as ImageJ or GDAL state them, and NaN for no data."""
    pixels = page.asarray(maxworkers=1)
    if imagej.get("cf", _STRAIGHT_LINE) != _STRAIGHT_LINE:
        raise FracinvError("ImageJ's calibration is no straight line; save the image as 32-bit.")
    items = ElementTree.fromstring(page.tags.valueof("GDAL_METADATA", "<none/>"))
    gdal = {item.get("role"): item.text for item in items}
    scale = float(gdal.get("scale") or imagej.get("c1", 1))
    offset = float(gdal.get("offset") or imagej.get("c0", 0))
    mark = float(page.tags.valueof("GDAL_NODATA", "nan").replace(",", "."))
    with np.errstate(all="ignore"):
        is_empty = pixels == (pixels.dtype.type(mark) if pixels.dtype.kind == "f" else mark)
        return np.where(is_empty, np.nan, offset + scale * pixels.astype(float))
