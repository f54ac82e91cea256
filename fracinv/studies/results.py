"""The results of the studies that refine the mesh, the step, or both."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from fracinv.arrays import Floats, Indices
from fracinv.plotting.rates import ErrorCurve, Rates
from fracinv.results.names import FIELDS
from fracinv.results.reconstruction import numbers
from fracinv.studies.orders import observed_orders
from fracinv.studies.table import Column, order_column
from fracinv.studies.tabular import Study


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class _RefinementStudy(Study):
    name: str
    memory: str = ""
    h: Floats
    unknowns: Indices
    steps: Indices | None = None
    sizes: Floats
    errors: Mapping[str, Floats]
    orders: Mapping[str, Floats]
    uncertainty: Mapping[str, Floats] = field(default_factory=dict)
    preasymptotic: tuple[str, ...]
    warnings: tuple[str, ...]

    @property
    def step_orders(self) -> Mapping[str, Floats]:
        """The orders against the mean step τ. Without steps there are none."""
        if self.steps is None:
            return {}
        return {name: observed_orders(each, 1 / self.steps) for name, each in self.errors.items()}

    @property
    def _refines_mesh(self) -> bool:
        return bool(np.ptp(self.h))

    def _table(self, time: float, seconds: Floats) -> list[Column]:
        settings = [("h", self.h, ".4g"), ("unknowns", self.unknowns, "d")] * self._refines_mesh
        if self.steps is not None:
            settings += [("steps", self.steps, "d"), ("step", time / self.steps, ".4g")]
        columns = [Column(*setting, is_setting=True) for setting in settings]
        for name, errors in self.errors.items():
            columns += [Column(name, errors, ".2e"), order_column(name, self.orders[name])]
            if self._refines_mesh and self.step_orders and name != "eigenvalue":
                columns.append(order_column(f"{name}_step", self.step_orders[name]))
        return [*columns, Column("seconds", seconds, ".2f")]

    def _rates(self) -> Rates:
        curves = [ErrorCurve(name, e, self.orders[name][-1]) for name, e in self.errors.items()]
        axis = "$h$" if self._refines_mesh else "time step"
        return Rates(self.sizes, axis, curves, self.name, getattr(self, "relative", True))

    def _notes(self) -> list[str]:
        shares = [
            f"{name} {max(u.max(), 0.01):.0%}" for name, u in self.uncertainty.items() if u.any()
        ]
        note = f"Estimated from refinements, and uncertain by up to: {', '.join(shares)}"
        return [note] if shares else []


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class ForwardStudy(_RefinementStudy):
    """The result of `forward_study` or `time_step_study`, from coarse to fine. Print it.

    Attributes
    ----------
    h : ndarray
        The largest cell diameter of the finest mesh. The other rows scale it by their mean cell
        diameter, since one largest cell varies by chance.
    unknowns, steps : ndarray
        The numbers of free degrees of freedom, and of steps in time or else ``None``.
    sizes : ndarray
        What the orders are taken against: `h`, or on one mesh the mean step.
    errors, orders, step_orders : mapping
        For each norm the errors, and the orders between successive rows in `sizes` and in the step.
    uncertainty : mapping
        For each norm, the share by which each error may be off. With an exact answer it is zero.
    seconds : ndarray
        The time of each solve.
    preasymptotic : tuple of str
        The norms whose order has not settled.
    name, memory, time, relative
        What was solved and measured.
    warnings : tuple of str
        Every doubt about this result.
    """

    _kind = "forward"
    time: float | Floats
    relative: bool = True
    seconds: Floats

    def _columns(self) -> list[Column]:
        return self._table(float(np.max(self.time)), self.seconds)

    def __str__(self) -> str:
        times = np.ravel(self.time)
        span = f"the largest error of {len(times)} times up to " if len(times) > 1 else ""
        heading = f"{self.name}, {self.memory}, {span}t = {times.max():g}"
        return self._printed([heading + ", absolute" * (not self.relative)], self._notes())


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class ConvergenceStudy(_RefinementStudy):
    """The result of `convergence_study`, from coarse to fine. Print it.

    Attributes
    ----------
    errors : mapping
        Relative errors for ``"eigenvalue"``, ``"forward"`` and each recovered field.
    h, unknowns, steps, sizes, orders, step_orders, uncertainty, preasymptotic, warnings
        As in `ForwardStudy`, for those quantities.
    seconds : mapping
        The time that each quantity took on each mesh, on one thread, and that of ``"assembly"``.
        One solve gives all fields.
    name, alpha, memory, times, mu, norm
        What was solved. `memory` spells out the operator in time, whose highest order is `alpha`.
        With a `solver`, `mu` is ``None``.
    """

    _kind = "convergence"
    alpha: float
    times: Floats
    mu: tuple[float, float] | None
    norm: str = "L2"
    seconds: Mapping[str, Floats]

    def _columns(self) -> list[Column]:
        repeated = [name for name in self.seconds if name in FIELDS][1:]
        spent = [values for name, values in self.seconds.items() if name not in repeated]
        return self._table(self.times[-1], np.sum(spent, axis=0))

    def __str__(self) -> str:
        parts = [self.name, self.memory or f"alpha = {self.alpha:g}", f"t = {numbers(self.times)}"]
        if self.mu is not None:
            parts.append(f"mu = {numbers(self.mu)}")
        if self.norm != "L2":
            parts.append(f"{self.norm} norm")
        notes = ["A third row would show whether the orders have settled."] * (len(self.h) < 3)
        return self._printed([", ".join(parts)], self._notes() + notes)
