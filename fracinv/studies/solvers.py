"""A caller's `solver`: a function from a model to anything that recovers fields from snapshots."""

import inspect
from collections.abc import Callable, Mapping
from typing import Any, TypeAlias

import numpy as np

from fracinv.arrays import Floats
from fracinv.discretization.base import Discretization
from fracinv.discretization.fields import Field, dof_values
from fracinv.errors import FracinvError, listing
from fracinv.measurements.data import Snapshots
from fracinv.results.names import BOTH, FIELDS

MakeSolver: TypeAlias = Callable[..., Any]

_EXAMPLE = "as in solver=lambda model: FilterSolver(model, unknowns='initial')"


class Inversion:
    """A solver on its model, and the `unknowns` that it recovers. The other `truths` are known.

    A function `make` with a parameter named ``delta`` is also told the size of the noise.
    """

    def __init__(
        self,
        make: Any,
        space: Discretization,
        model: Any,
        times: Floats,
        truths: Mapping[str, Field],
        delta: float | None,
    ) -> None:
        if not callable(make):
            raise FracinvError(
                f"solver must be a function from a model to a solver, {_EXAMPLE}, not {make!r:.60}."
            )
        signature = inspect.signature(make)
        told = {"delta": delta} if delta is not None and "delta" in signature.parameters else {}
        try:
            signature.bind(model, **told)
        except TypeError as error:
            raise FracinvError(
                f"solver must take a model, and in a noise study it may take delta ({error})."
            ) from None
        solver = make(model, **told)
        if not callable(getattr(solver, "solve", None)):
            raise FracinvError(
                f"solver must return an object with a method solve(data), {_EXAMPLE}, not "
                f"{solver!r:.60}."
            )
        names = getattr(solver, "unknowns", BOTH)
        unknowns = (names,) if isinstance(names, str) else tuple(names)
        if not unknowns or not set(unknowns) <= set(FIELDS):
            raise FracinvError(
                f"A study measures the errors of {listing(FIELDS)}, not of {listing(unknowns)}; "
                "give the solver other unknowns."
            )
        if len(times) < len(unknowns):
            raise FracinvError(
                f"{len(times)} time(s) cannot separate {listing(unknowns)}; add times, or "
                f"name fewer unknowns, {_EXAMPLE}. The other fields are then known to it."
            )
        self.unknowns = unknowns
        self._solver = solver
        self._space = space
        self._model = model
        self._known = {n: truths[n] for n in FIELDS if n in truths and n not in unknowns}

    def settings(self) -> list[Any]:
        """Return what the solver was made with, for the key of a cached case."""
        own = getattr(self._solver, "__dict__", {})
        return [type(self._solver), {k: v for k, v in own.items() if v is not self._model}]

    def solve(self, data: Snapshots) -> tuple[dict[str, Floats], float]:
        """Return the recovered fields and the result's μ, or NaN."""
        known = self._known
        if known and not _takes(self._solver.solve, "known"):
            raise FracinvError(
                f"The solver does not recover {listing(known)}, so it must be told; define its "
                "method as solve(data, known), or make that field zero."
            )
        result = self._solver.solve(data, known=known) if known else self._solver.solve(data)
        fields = {}
        for name in self.unknowns:
            if not hasattr(result, name):
                raise FracinvError(
                    f"The solver's result has no attribute {name!r}; return an object that holds "
                    "each recovered field by its name, and list those in the solver's unknowns."
                )
            values = getattr(result, name)
            fields[name] = dof_values(values, self._space.n_dofs, f"The solver's {name}")
        return fields, _mu_of(result)


def _mu_of(result: Any) -> float:
    mus = np.ravel(getattr(result, "mu", np.nan))
    return float(mus[0]) if mus.dtype.kind in "fiu" and len(set(mus)) == 1 else np.nan


def _takes(function: Callable[..., Any], name: str) -> bool:
    parameters = inspect.signature(function).parameters
    return name in parameters or any(each.kind is each.VAR_KEYWORD for each in parameters.values())
