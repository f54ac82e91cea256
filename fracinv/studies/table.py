"""Columns of numbers, as aligned text and as LaTeX."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import groupby
from typing import Any

import numpy as np

from fracinv.arrays import Floats
from fracinv.io.latex import as_latex

_SYMBOLS = {
    "h": "$h$",
    "step": r"$\tau$",
    "delta": r"$\delta$",
    "mu": r"$\mu$",
    "L2": "$L^2$",
    "H1": "$H^1$",
    "H1semi": r"$|\cdot|_1$",
    "max": r"$L^\infty$",
}
_ORDER = re.compile("(_step)?_order$")


@dataclass(frozen=True, eq=False)
class Column:
    """`values` with the `form` in which people read them; NaN is left blank.

    A `group` heads several neighbours. `is_setting` marks what was chosen, not measured.
    """

    name: str
    values: Any
    form: str
    is_default: bool = True
    is_setting: bool = False
    group: str = ""
    heading: str | None = None

    @property
    def full_name(self) -> str:
        name = self.name if self.heading is None else self.heading
        return f"{self.group}: {name}" if self.group else name

    @property
    def short_name(self) -> str:
        match = _ORDER.search(self.name)
        return match[0].strip("_").replace("_", " ") if match else self.name

    def cells(self, blank: str) -> list[str]:
        return [format(value, self.form) if np.isfinite(value) else blank for value in self.values]


def order_column(name: str, orders: Floats, *, is_default: bool = True) -> Column:
    """Return the orders of the errors `name`, each in the second of its two rows."""
    return Column(f"{name}_order", [np.nan, *orders], ".2f", is_default)


def aligned(columns: Sequence[Column]) -> list[str]:
    """Return the lines of a table for the screen."""
    blocks = []
    for group, members in groupby(columns, lambda column: column.group):
        texts = [[column.short_name, *column.cells("-")] for column in members]
        padded = [[cell.rjust(max(map(len, text))) for cell in text] for text in texts]
        lines = [group, *map("  ".join, zip(*padded, strict=True))]
        blocks.append([line.rjust(max(map(len, lines))) for line in lines])
    lines = ["    ".join(row) for row in zip(*blocks, strict=True)]
    return lines if lines[0].strip() else lines[1:]


def latex_table(columns: Sequence[Column]) -> str:
    header = [_heading(column, columns[:place]) for place, column in enumerate(columns)]
    head = [header]
    if any(column.group for column in columns):
        groups = groupby(column.group for column in columns)
        spans = [rf"\multicolumn{{{len(list(run))}}}{{c}}{{{as_latex(g)}}}" for g, run in groups]
        head = [spans, header]
    body = zip(*(map(_number, column.cells("--")) for column in columns), strict=True)
    lines = [
        rf"\begin{{tabular}}{{{'r' * len(columns)}}}",
        r"\hline",
        *(" & ".join(row) + r" \\" for row in head),
        r"\hline",
        *(" & ".join(row) + r" \\" for row in body),
        r"\hline",
        r"\end{tabular}",
    ]
    return "\n".join(lines) + "\n"


def _heading(column: Column, before: Sequence[Column]) -> str:
    """An order is named after its error, unless it stands right beside it."""
    if column.heading is not None:
        return column.heading
    if before and f"{before[-1].name}_order" == column.name:
        return column.short_name
    return " ".join(_SYMBOLS.get(word, word) for word in column.name.split("_"))


def _number(cell: str) -> str:
    if match := re.fullmatch(r"(.+)e([+-]\d+)", cell):
        return rf"${match[1]} \times 10^{{{int(match[2])}}}$"
    return f"${cell}$" if re.match(r"-\d", cell) else cell
