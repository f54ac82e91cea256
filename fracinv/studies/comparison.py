"""Several studies side by side."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fracinv.errors import FracinvError
from fracinv.plotting.rates import Rates
from fracinv.studies.table import Column
from fracinv.studies.tabular import Study, columns_of, rates_of


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Comparison(Study):
    """The result of `compare`. Print it. A column that is picked appears once for each study.

    Attributes
    ----------
    studies : mapping
        The studies by their labels.
    warnings : tuple of str
        Theirs, each with its label.
    """

    _kind = "comparison"
    studies: Mapping[str, Study]
    warnings: tuple[str, ...]

    def _columns(self) -> list[Column]:
        """Settings that all studies share stand once. By default each adds errors and orders."""
        tables = {label: columns_of(study) for label, study in self.studies.items()}
        first, *others = tables.values()
        settings = [c for c in first if c.is_setting and all(_has(table, c) for table in others)]
        shared = [replace(column, is_default=column is settings[0]) for column in settings]
        own = []
        for label, table in tables.items():
            errors = [curve.title for curve in rates_of(self.studies[label]).curves]
            for column in table:
                if not _has(shared, column):
                    is_default = column.name.removesuffix("_order") in errors
                    own.append(replace(column, group=label, is_default=is_default))
        return shared + own

    def _rates(self) -> Rates:
        each = {label: rates_of(study) for label, study in self.studies.items()}
        curves = [replace(c, label=label) for label, rates in each.items() for c in rates.curves]
        return replace(next(iter(each.values())), curves=curves, title="")

    def _content(self) -> dict[str, Any]:
        return {"studies": {label: vars(study) for label, study in self.studies.items()}}

    def __str__(self) -> str:
        return self._printed([])


def _has(table: list[Column], column: Column) -> bool:
    return any(
        other.name == column.name
        and len(other.values) == len(column.values)
        and np.allclose(other.values, column.values, atol=0, equal_nan=True)
        for other in table
    )


def compare(studies: Mapping[str, Study]) -> Comparison:
    """Put studies into one table and one picture, under the labels that are their keys.

    They must have the same rows: the same meshes, steps or levels of noise. Meshes that differ
    only in their grading count as the same.
    """
    is_flat = isinstance(studies, Mapping) and all(
        isinstance(study, Study) and not isinstance(study, Comparison) for study in studies.values()
    )
    if not is_flat or not studies or not all(map(str, studies)):
        raise FracinvError(
            "compare takes a mapping from labels to studies, as in {'Galerkin': first, 'lumped': "
            f"second}}, not {studies!r:.60}."
        )
    named = {str(label): study for label, study in studies.items()}
    first, *others = named
    rows, counts, *_ = columns_of(named[first])
    tables = {label: columns_of(named[label]) for label in others}
    are_alike = counts.name == "unknowns" and all(_has(table, counts) for table in tables.values())
    for label, table in tables.items():
        if not (are_alike or _has(table[:1], rows)):
            raise FracinvError(
                f"{label!r} does not have the values of {rows.name} that {first!r} has, so they "
                "cannot share a table; run the same kind of study on the same rows."
            )
    doubts = [f"{label}: {text}" for label, study in named.items() for text in study.warnings]
    return Comparison(studies=named, warnings=tuple(doubts))
