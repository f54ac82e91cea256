"""Fields as callers give them: a number, a function of position, or an array."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from fracinv.arrays import Floats, as_floats
from fracinv.discretization.delta import Deltas, deltas_in
from fracinv.errors import FracinvError
from fracinv.mesh.geometry import spelled

Function: TypeAlias = Callable[[Floats], ArrayLike]
InTime: TypeAlias = Callable[[Floats, float], ArrayLike]
Field: TypeAlias = ArrayLike | Function | Deltas | Mapping[Any, float]


def sampled(function: Function, x: Floats, name: str, *, finite: bool = True) -> Floats:
    """Evaluate a function at `x` of shape ``(dim, ...)``, and check what it returns."""
    return checked_samples(returned(function, x, name), x, name, finite=finite)


def returned(function: Function, x: Floats, name: str) -> Any:
    """Return whatever a function gives for `x`."""
    try:
        with np.errstate(all="ignore"):
            values = function(x)
    except (IndexError, TypeError) as error:
        raise FracinvError(
            f"The function for {name} failed ({error}); it must take one array x of shape "
            f"({len(x)}, ...) and work on it with NumPy."
        ) from error
    if np.ma.isMaskedArray(values) and np.ma.is_masked(values):
        raise FracinvError(
            f"The function for {name} returned masked values; fill them with numbers."
        )
    return values


def checked_samples(given: Any, x: Floats, name: str, *, finite: bool = True) -> Floats:
    """Turn what a function gave for `x` of shape ``(dim, ...)`` into one number per point."""
    values = np.asarray(given)
    if values.shape == (1, *x.shape[1:]):
        values = values[0]
    if values.dtype.kind not in "biuf" or values.shape not in ((), x.shape[1:]):
        raise FracinvError(
            f"The function for {name} returned {values.dtype} of shape {values.shape} for x of "
            f"shape {x.shape}; return one real value per point, as x[0] does."
        )
    values = values.astype(float, copy=False)
    if not values.ndim:
        values = np.broadcast_to(values, x.shape[1:])
    if finite and not np.isfinite(values).all():
        raise not_finite(name, x[:, ~np.isfinite(values)][:, 0])
    return values


def not_finite(name: str, place: Floats) -> FracinvError:
    return FracinvError(
        f"The function for {name} is NaN or infinite at {spelled(place)}; mend it there."
    )


def at_time(function: InTime, time: float) -> Function:
    """Turn a function of x and t into one of x, which unlike a closure pickles."""
    return partial(_called_at, function, time)


def _called_at(function: InTime, time: float, x: Floats) -> ArrayLike:
    return function(x, time)


def dof_values(field: Any, n_dofs: int, name: str) -> Floats:
    """Return a number or an array as one value per degree of freedom."""
    if deltas_in(field):
        raise FracinvError(
            f"{name} is a Delta, which has neither values at points nor a finite L2 norm; "
            "space.project turns it into an array."
        )
    values = as_floats(field, name)
    if values.shape not in ((), (n_dofs,)):
        raise FracinvError(
            f"{name} has the shape {values.shape}; give a number, a function, or one value for "
            f"each of the {n_dofs} degrees of freedom, boundary included."
        )
    return values if values.ndim else np.full(n_dofs, values)


def is_zero(field: Any) -> bool:
    return not callable(field) and np.ndim(field) == 0 and bool(field == 0)
