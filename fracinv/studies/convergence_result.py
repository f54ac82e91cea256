"""The result of a convergence study."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from fracinv.arrays import Floats, Indices, PathLike, frozen
from fracinv.forward.memory import label_of
from fracinv.inverse.result import numbers
from fracinv.mesh.mesh import Mesh
from fracinv.plotting.rates import Curve, draw_rates
from fracinv.studies.problem import QUANTITIES, Problem
from fracinv.studies.runner import Record
from fracinv.studies.tabular import Column, Study, json_document

_SETTLED = 0.2
_ROUNDING = 1e-11


def mean_size(mesh: Mesh) -> float:
    return float((mesh.measure / len(mesh.cells)) ** (1 / mesh.dim))


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class ConvergenceStudy(Study):
    """The result of `convergence_study`, from the coarsest mesh to the finest. Print it.

    Attributes
    ----------
    h, sizes, unknowns : ndarray
        The largest cell diameter, the mean cell size ``(measure / cells)^(1/dim)``, and the number
        of free degrees of freedom.
    errors : mapping
        Relative errors for ``"eigenvalue"``, ``"forward"``, ``"initial"`` and ``"source"``.
    orders : mapping
        The orders between successive meshes, one fewer than there are meshes. They are taken
        against `sizes`, which unlike `h` is steady on unrelated and graded meshes.
    seconds : mapping
        The time that each quantity took on each mesh, on one thread, and that of ``"assembly"``.
        One solve gives both fields.
    preasymptotic : tuple of str
        The quantities whose order has not settled.
    name, alpha, memory, times, mu
        What was solved. `memory` spells out the operator in time, whose highest order is `alpha`.
    warnings : tuple of str
        Every doubt about this result.
    """

    name: str
    alpha: float
    memory: str = ""
    times: Floats
    mu: tuple[float, float]
    h: Floats
    sizes: Floats
    unknowns: Indices
    errors: Mapping[str, Floats]
    orders: Mapping[str, Floats]
    seconds: Mapping[str, Floats]
    preasymptotic: tuple[str, ...]
    warnings: tuple[str, ...]

    def _columns(self) -> dict[str, Column]:
        columns: dict[str, Column] = {"h": (self.h, ".4g"), "unknowns": (self.unknowns, "d")}
        for name in QUANTITIES:
            columns[name] = self.errors[name], ".2e"
            columns[f"{name}_order"] = [np.nan, *self.orders[name]], ".2f"
        total = sum(values for name, values in self.seconds.items() if name != "source")
        return columns | {"seconds": (total, ".2f")}

    def _document(self) -> str:
        return json_document("convergence", vars(self))

    def __str__(self) -> str:
        header, *rows = self._cells(self._columns())
        table = self._aligned([[name.rpartition("_")[2] for name in header], *rows])
        memory = self.memory or f"alpha = {self.alpha:g}"
        title = f"{self.name}, {memory}, t = {numbers(self.times)}"
        title += f", mu = {numbers(self.mu)}"
        notes = ["A third mesh would show whether the orders have settled."] * (len(self.h) < 3)
        return "\n".join([title, *table, *notes, *(f"warning: {text}" for text in self.warnings)])

    def plot(self, path: PathLike | None = None) -> Any:
        """Draw the errors on logarithmic axes, with slope triangles, and return the figure."""
        curves = [Curve(name, self.errors[name], self.orders[name][-1]) for name in QUANTITIES]
        return draw_rates(self.sizes, curves, "mean cell size", self.name, path)


def study_of_records(
    name: str, meshes: list[Mesh], problem: Problem, records: list[Record]
) -> ConvergenceStudy:
    sizes = np.array([mean_size(mesh) for mesh in meshes])
    errors = {}
    orders = {}
    unsettled = []
    doubts = [f"On the finest mesh: {message}" for message in records[-1]["warnings"]]
    for quantity in QUANTITIES:
        values = np.array([record["errors"][quantity] for record in records])
        observed = np.diff(np.log(np.where(values > 0, values, np.nan))) / np.diff(np.log(sizes))
        if quantity not in problem.exact:  # The refinement keeps 2⁻ᵖ of the error itself.
            values = values / (1 - 2 ** -np.fmax(observed[-1], 1))
        errors[quantity] = frozen(values)
        orders[quantity] = frozen(observed)
        if values[-1] < _ROUNDING:
            doubts.append(f"The {quantity} error is down to rounding, so its order means nothing.")
        elif observed[-1] < 0.5 or np.ptp(observed[-2:]) > _SETTLED:
            unsettled.append(quantity)
    if unsettled:
        doubts.append(
            f"Still pre-asymptotic: the order has not settled for {', '.join(unsettled)}. Add "
            "a finer mesh, or for the recovered fields take a larger mu."
        )
    return ConvergenceStudy(
        name=name,
        alpha=problem.memory.leading_order,
        memory=label_of(problem.memory),
        times=problem.times,
        mu=problem.mu,
        h=frozen(np.array([mesh.h for mesh in meshes])),
        sizes=frozen(sizes),
        unknowns=frozen(np.array([record["unknowns"] for record in records])),
        errors=errors,
        orders=orders,
        seconds={
            key: np.array([r["seconds"][key] for r in records]) for key in records[0]["seconds"]
        },
        preasymptotic=tuple(unsettled),
        warnings=tuple(doubts),
    )
