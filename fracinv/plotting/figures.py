"""Making and saving figures."""

from pathlib import Path
from typing import Any

from fracinv.arrays import PathLike
from fracinv.errors import FracinvError, listing
from fracinv.io.files import atomic

PICTURE_SUFFIXES = (".png", ".pdf", ".svg", ".jpg", ".jpeg", ".eps")


def new_figure(width: float, height: float, *, managed: bool) -> Any:
    """Return a figure. One that pyplot does not manage needs no display and no closing."""
    if managed:
        from matplotlib.pyplot import figure
    else:
        from matplotlib.figure import Figure as figure
    return figure(figsize=(width, height), layout="constrained")


def save(figure: Any, path: PathLike) -> None:
    if Path(path).suffix.lower() not in PICTURE_SUFFIXES:
        raise FracinvError(f"Cannot save a picture as {path}; use {listing(PICTURE_SUFFIXES)}.")
    with atomic(path) as scratch:
        figure.savefig(scratch, dpi=150)
