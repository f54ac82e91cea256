"""Tensors, which are written row by row, as in ``[[3, 1], [1, 2 + x]]``."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from fracinv.arrays import Floats
from fracinv.errors import FracinvError
from fracinv.mesh.frame import Frame


def is_tensor(text: str) -> bool:
    return text.lstrip().startswith("[")


@dataclass(frozen=True, eq=False)
class TensorField:
    """``axes K axesᵀ``, for the ``(n, n)`` entries K and the mesh's ``(dim, n)`` axes."""

    entries: list[list[Any]]
    axes: Floats

    def __call__(self, x: Floats) -> Floats:
        tensor = np.zeros((len(self.entries), len(self.entries), *x.shape[1:]))
        for i, row in enumerate(self.entries):
            for j, entry in enumerate(row):
                tensor[i, j] = entry(x) if callable(entry) else entry
        return np.asarray(np.einsum("ai,ij...,bj->ab...", self.axes, tensor, self.axes))


def tensor_of(entries: list[list[Any]], frame: Frame) -> Any:
    """Return an array, or a function of position, along the mesh's own axes.

    The `entries` are rows of numbers and functions.
    """
    dim = len(frame.axes)
    # A mesh that was laid flat needs all the axes of its file.
    sizes = (dim, 3) if frame.is_standard else (3,)
    if len(entries) not in sizes or any(len(row) != len(entries) for row in entries):
        example = np.eye(sizes[0], dtype=int).tolist()
        raise FracinvError(
            f"A tensor must have {sizes[0]} row(s) of {sizes[0]} on this mesh; write it like "
            f"{example}, and in a flag within quotes."
        )
    tensor = TensorField(entries, frame.axes[:, : len(entries)])
    varies = any(callable(entry) for row in entries for entry in row)
    return tensor if varies else tensor(np.zeros(dim))


def tensor_rows(text: str) -> list[list[str]]:
    return [_items(row) for row in _items(text)]


def _items(text: str) -> list[str]:
    """Cut ``[a, b]`` at its own commas. An item may name a file, so Python cannot parse it."""
    text = text.strip()
    if not (text.startswith("[") and text.endswith("]")):
        return []
    items = [""]
    depth = 0
    for letter in text[1:-1].rstrip().removesuffix(","):
        depth += (letter in "([") - (letter in ")]")
        if letter == "," and not depth:
            items.append("")
        else:
            items[-1] += letter
    return [item.strip() for item in items]
