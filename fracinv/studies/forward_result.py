"""The result of a study of the forward problem, in the mesh or in the time step."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

from fracinv.arrays import Floats, Indices
from fracinv.plotting.rates import ErrorCurve, Rates
from fracinv.studies.table import Column, order_column
from fracinv.studies.tabular import Study, json_document


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class ForwardStudy(Study):
    """The result of `forward_study` or `time_step_study`, from coarse to fine. Print it.

    Attributes
    ----------
    h, unknowns : ndarray
        The largest cell diameter, and the number of free degrees of freedom.
    steps : ndarray or None
        The numbers of steps, in a study in the time step.
    sizes : ndarray
        What the orders are taken against: the mean cell size, or the step.
    errors, orders : mapping
        For each norm the relative errors, and the orders between successive rows.
    seconds : ndarray
        The time of each solve.
    preasymptotic : tuple of str
        The norms whose order has not settled.
    name, memory, time
        What was solved.
    warnings : tuple of str
        Every doubt about this result.
    """

    name: str
    memory: str
    time: float
    h: Floats
    unknowns: Indices
    steps: Indices | None
    sizes: Floats
    errors: Mapping[str, Floats]
    orders: Mapping[str, Floats]
    seconds: Floats
    preasymptotic: tuple[str, ...]
    warnings: tuple[str, ...]

    def _columns(self) -> list[Column]:
        settings = [("h", self.h, ".4g"), ("unknowns", self.unknowns, "d")]
        if self.steps is not None:
            settings = [("steps", self.steps, "d"), ("step", self.sizes, ".4g")]
        columns = [Column(*setting, is_setting=True) for setting in settings]
        for norm, errors in self.errors.items():
            columns += [Column(norm, errors, ".2e"), order_column(norm, self.orders[norm])]
        return [*columns, Column("seconds", self.seconds, ".2f")]

    def _rates(self) -> Rates:
        curves = [
            ErrorCurve(norm, self.errors[norm], self.orders[norm][-1]) for norm in self.errors
        ]
        axis = "mean cell size" if self.steps is None else "time step"
        return Rates(self.sizes, axis, curves, self.name)

    def _document(self) -> str:
        return json_document("forward", vars(self))

    def __str__(self) -> str:
        return self._printed([f"{self.name}, {self.memory}, t = {self.time:g}"])
