"""Making and saving figures."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from fracinv.arrays import PathLike
from fracinv.errors import FracinvError, listing
from fracinv.io.files import atomic
from fracinv.plotting.scene import add_legend

PICTURE_SUFFIXES = (".png", ".pdf", ".svg", ".jpg", ".jpeg", ".eps")
# The height of a block's title, and of the legend of the marks, in inches.
_LINE = 0.3
# The space around each axes with its labels, in inches.
_PAD = 0.07
# Packing a PNG as hard as usual takes twice as long, and saves only a sixth of its size.
_EFFORT = 3


@dataclass(frozen=True)
class Block:
    """A part of a picture: its size in inches, and a function that fills a figure with it."""

    width: float
    height: float
    draw: Callable[[Any], Any]
    title: str = ""


def new_figure(width: float, height: float, *, managed: bool) -> Any:
    """Return a figure. One that pyplot does not manage needs no display and no closing."""
    if managed:
        from matplotlib.pyplot import figure
    else:
        from matplotlib.figure import Figure as figure
    return figure(figsize=(width, height), layout="constrained")


def stacked(blocks: Sequence[Block], *, managed: bool) -> Any:
    """Return a figure with the blocks one below the other, and a legend of their marks."""
    heights = [block.height + _LINE * (1 + len(block.title.splitlines())) for block in blocks]
    width = max(block.width for block in blocks)
    figure = new_figure(width, sum(heights), managed=managed)
    figure.get_layout_engine().set(w_pad=_PAD, h_pad=_PAD)
    parts = figure.subfigures(len(blocks), height_ratios=heights) if len(blocks) > 1 else [figure]
    for part, block in zip(parts, blocks, strict=True):
        block.draw(part)
        if block.title:
            part.suptitle(block.title, parse_math=False)
        add_legend(part)
    return figure


def save(figure: Any, path: PathLike) -> None:
    suffix = Path(path).suffix.lower()
    if suffix not in PICTURE_SUFFIXES:
        raise FracinvError(f"Cannot save a picture as {path}; use {listing(PICTURE_SUFFIXES)}.")
    options = {"pil_kwargs": {"compress_level": _EFFORT}} if suffix == ".png" else {}
    with atomic(path) as scratch:
        figure.savefig(scratch, dpi=150, **options)
