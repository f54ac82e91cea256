"""What `FilterSolver` returns."""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import nullcontext
from dataclasses import dataclass
from typing import Any

import numpy as np

from fracinv.arrays import Floats, PathLike
from fracinv.errors import FracinvError
from fracinv.inverse.filters.rules import RULES
from fracinv.io.archive import Record
from fracinv.plotting.lcurve import draw_lcurve
from fracinv.results.reconstruction import Reconstruction


def _lcurve_in(record: Record, key: str) -> dict[str, Floats]:
    curve = record.part(key)
    shape = curve.floats("mu", (None,), finite=False).shape
    return {name: curve.floats(name, shape, finite=False) for name in ("mu", "misfit", "norm")}


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class FilterReconstruction(Reconstruction):
    """The result of `FilterSolver`. It has not `converged` if its rule found no answer.

    Attributes
    ----------
    method : str
        The filter's name.
    mu : float
        The parameter that was used.
    rule : str or None
        The rule that was asked for it, or ``None`` if it was given.
    misfit, norm : float
        ``‖G x - y‖`` and ``‖x‖``, in the norm of the mass matrix.
    delta : float or None
        That norm of the stated noise.
    lcurve : mapping
        The arrays ``"mu"``, ``"misfit"`` and ``"norm"``, over the range in which the filter acts.
    iterations, step : int and float, or None
        Those of Landweber's method.
    """

    method: str
    mu: float
    rule: str | None
    misfit: float
    norm: float
    delta: float | None
    lcurve: Mapping[str, Floats]
    iterations: int | None
    step: float | None

    _kind = "filter"
    _readers = {  # noqa: RUF012
        "method": Record.text,
        "mu": Record.number,
        "rule": lambda record, key: record.choice(key, RULES) if key in record else None,
        "misfit": Record.number,
        "norm": Record.number,
        "delta": Record.number_or_none,
        "lcurve": _lcurve_in,
        "iterations": Record.count_or_none,
        "step": Record.number_or_none,
    }

    def plot_lcurve(self, path: PathLike | None = None) -> Any:
        """Draw the L-curve with the μ that was used, and return the figure, as `plot` does."""
        if not len(self.lcurve["mu"]):
            raise FracinvError("The filter does not depend on mu, so it has no L-curve.")
        curve = np.array([self.lcurve[name] for name in ("mu", "misfit", "norm")])
        chosen = np.array([self.mu, self.misfit, self.norm])
        with nullcontext() if path is None else self._target(path) as own:
            return draw_lcurve(curve, chosen, self.delta, f"L-curve: {self.method}", own)

    def _details(self) -> dict[str, str]:
        steps = f", {self.iterations:,} steps of {self.step:.3g}" if self.iterations else ""
        rows = {
            "method": self.method + steps,
            "mu": f"{self.mu:.4g} ({RULES[self.rule] if self.rule else 'given'})",
        }
        if self.delta:
            rows["misfit"] = f"{self.misfit / self.delta:.3g} times the stated noise"
        return rows
