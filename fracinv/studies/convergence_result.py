"""The result of a convergence study."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from fracinv.arrays import Floats, Indices, frozen
from fracinv.forward.memory import label_of
from fracinv.mesh.mesh import Mesh
from fracinv.plotting.rates import ErrorCurve, Rates
from fracinv.results.names import FIELDS
from fracinv.results.reconstruction import numbers
from fracinv.studies.meshes import mean_size
from fracinv.studies.orders import (
    WRONG_EXACT,
    doubts_about_orders,
    observed_orders,
    unsettled,
    whole_errors,
)
from fracinv.studies.problem import Problem
from fracinv.studies.runner import Record
from fracinv.studies.table import Column, order_column
from fracinv.studies.tabular import Study, json_document

# Smooth fields converge at least linearly, so an order of half that has not settled.
_LEAST_ORDER = 1.0
_CURE = "Add a finer mesh, or for the recovered fields take a larger mu"
_BIAS = "check that exact holds the regularised fields, from which the true ones differ by the bias"


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class ConvergenceStudy(Study):
    """The result of `convergence_study`, from the coarsest mesh to the finest. Print it.

    Attributes
    ----------
    h, sizes, unknowns : ndarray
        The largest cell diameter, the mean cell size ``(measure / cells)^(1/dim)``, and the number
        of free degrees of freedom.
    errors : mapping
        Relative errors for ``"eigenvalue"``, ``"forward"`` and each recovered field.
    orders : mapping
        The orders between successive meshes, one fewer than there are meshes. They are taken
        against `sizes`, which unlike `h` is steady on unrelated and graded meshes.
    seconds : mapping
        The time that each quantity took on each mesh, on one thread, and that of ``"assembly"``.
        One solve gives all fields.
    preasymptotic : tuple of str
        The quantities whose order has not settled.
    name, alpha, memory, times, mu, norm
        What was solved. `memory` spells out the operator in time, whose highest order is `alpha`.
        With a `solver`, `mu` is ``None``.
    warnings : tuple of str
        Every doubt about this result.
    """

    name: str
    alpha: float
    memory: str = ""
    times: Floats
    mu: tuple[float, float] | None
    norm: str = "L2"
    h: Floats
    sizes: Floats
    unknowns: Indices
    errors: Mapping[str, Floats]
    orders: Mapping[str, Floats]
    seconds: Mapping[str, Floats]
    preasymptotic: tuple[str, ...]
    warnings: tuple[str, ...]

    def _columns(self) -> list[Column]:
        columns = [
            Column("h", self.h, ".4g", is_setting=True),
            Column("unknowns", self.unknowns, "d", is_setting=True),
        ]
        for name, errors in self.errors.items():
            columns += [Column(name, errors, ".2e"), order_column(name, self.orders[name])]
        repeated = [name for name in self.seconds if name in FIELDS][1:]
        total = sum(values for name, values in self.seconds.items() if name not in repeated)
        return [*columns, Column("seconds", total, ".2f")]

    def _rates(self) -> Rates:
        curves = [
            ErrorCurve(name, self.errors[name], self.orders[name][-1]) for name in self.errors
        ]
        return Rates(self.sizes, "mean cell size", curves, self.name)

    def _document(self) -> str:
        return json_document("convergence", vars(self))

    def __str__(self) -> str:
        parts = [self.name, self.memory or f"alpha = {self.alpha:g}", f"t = {numbers(self.times)}"]
        if self.mu is not None:
            parts.append(f"mu = {numbers(self.mu)}")
        if self.norm != "L2":
            parts.append(f"{self.norm} norm")
        notes = ["A third mesh would show whether the orders have settled."] * (len(self.h) < 3)
        return self._printed([", ".join(parts)], notes)


def study_of_records(
    name: str,
    meshes: list[Mesh],
    problem: Problem,
    records: list[Record],
    mu: tuple[float, float] | None,
) -> ConvergenceStudy:
    sizes = np.array([mean_size(mesh) for mesh in meshes])
    errors = {}
    orders = {}
    for quantity in records[0]["errors"]:
        values = np.array([record["errors"][quantity] for record in records])
        orders[quantity] = observed_orders(values, sizes)
        if quantity not in problem.exact:
            order = np.fmax(orders[quantity][-1], _LEAST_ORDER)
            values = whole_errors(values, order, "L2" if quantity == "eigenvalue" else problem.norm)
        errors[quantity] = frozen(values)
    preasymptotic = unsettled(errors, orders, _LEAST_ORDER / 2)
    doubts = [f"On the finest mesh: {message}" for message in records[-1]["warnings"]]
    suspects = {name: _BIAS if name in FIELDS else WRONG_EXACT for name in problem.exact}
    doubts += doubts_about_orders(errors, orders, preasymptotic, _CURE, suspects)
    return ConvergenceStudy(
        name=name,
        alpha=problem.memory.leading_order,
        memory=label_of(problem.memory),
        times=problem.times,
        mu=mu,
        norm=problem.norm,
        h=frozen(np.array([mesh.h for mesh in meshes])),
        sizes=frozen(sizes),
        unknowns=frozen(np.array([record["unknowns"] for record in records])),
        errors=errors,
        orders=orders,
        seconds={
            key: np.array([r["seconds"][key] for r in records]) for key in records[0]["seconds"]
        },
        preasymptotic=preasymptotic,
        warnings=tuple(doubts),
    )
