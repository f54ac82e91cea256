"""Tells whether the model that a caller brings is the one that a result was found with."""

import inspect
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from fracinv.arrays import Floats
from fracinv.errors import FracinvError, collected_warnings
from fracinv.forward.model import ForwardModel
from fracinv.forward.stepped import Model, model_for
from fracinv.io.archive import Record

# Two bases agree far better than this share of the solution's range, or than its rounding.
_TOLERANCE = 1e-4
_ROUNDING = 1e-9
_CURE = "pass the model that the result was found with"


def check_record(model: ForwardModel, times: Floats, fields: Mapping[str, Any]) -> dict[str, Any]:
    """Return the model's solution at the first, the middle and the last of the data's times."""
    chosen = np.unique(np.quantile(times, [0, 0.5, 1], method="lower"))
    with collected_warnings():
        return {"times": chosen, "solution": model.solve(chosen, **fields)}


def require_same_mesh(model: ForwardModel, saved: ForwardModel) -> None:
    mesh = saved.space.mesh
    given = model.space.mesh
    is_alike = given.points.shape == mesh.points.shape and model.space.n_dofs == saved.space.n_dofs
    if not is_alike or np.abs(given.points - mesh.points).max() > _TOLERANCE * mesh.diameters.min():
        raise FracinvError(f"The given model has another mesh or element; {_CURE}.")


def require_same(model: ForwardModel, check: Record, fields: Mapping[str, Any]) -> None:
    times = check.floats("times", (None,), finite=False)
    expected = check.floats("solution", (len(times), model.space.n_dofs))
    with collected_warnings():
        miss = np.abs(model.solve(times, **fields) - expected).max()
    if miss > _TOLERANCE * np.ptp(expected) + _ROUNDING * np.abs(expected).max():
        raise FracinvError(
            f"The given model is not the saved one: from the same fields, its solution differs by "
            f"{miss:.2g}. Check its order, coefficients and conditions, and {_CURE}."
        )


def built(build: Callable[..., Model], times: Floats, values: Mapping[str, float]) -> ForwardModel:
    """Call a calibration's function with those of the parameters that it takes."""
    signature = inspect.signature(build)
    takes_any = any(each.kind is each.VAR_KEYWORD for each in signature.parameters.values())
    taken = {n: value for n, value in values.items() if takes_any or n in signature.parameters}
    try:
        signature.bind(**taken)
    except TypeError as error:
        raise FracinvError(
            f"The function for the model cannot be called with the result's parameters ({error}); "
            "pass the ForwardModel, or the function that calibrate was given."
        ) from None
    return model_for(build(**taken), times)
