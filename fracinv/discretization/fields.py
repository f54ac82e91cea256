"""Fields as callers give them: a number, a function of position, or an array."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from fracinv.arrays import Floats, as_floats, as_positive, frozen
from fracinv.errors import FracinvError, listing
from fracinv.mesh.geometry import spelled
from fracinv.mesh.mesh import Mesh, group_named

Function: TypeAlias = Callable[[Floats], ArrayLike]
Field: TypeAlias = ArrayLike | Function
Coefficient: TypeAlias = float | Function | Mapping[Any, float]


def sampled(function: Function, x: Floats, name: str, *, finite: bool = True) -> Floats:
    """Evaluate a function at `x` of shape ``(dim, ...)``, and check what it returns."""
    try:
        with np.errstate(all="ignore"):
            values = np.asarray(function(x))
    except (IndexError, TypeError) as error:
        raise FracinvError(
            f"The function for {name} failed ({error}); it must take one array x of shape "
            f"({len(x)}, ...) and work on it with NumPy."
        ) from error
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


def at_time(function: Callable[[Floats, float], ArrayLike], time: float) -> Function:
    """Turn a function of x and t into one of x."""
    return lambda x: function(x, time)


def dof_values(field: Any, n_dofs: int, name: str) -> Floats:
    """Return a number or an array as one value per degree of freedom."""
    values = as_floats(field, name)
    if values.shape not in ((), (n_dofs,)):
        raise FracinvError(
            f"{name} has the shape {values.shape}; give a number, a function, or one value for "
            f"each of the {n_dofs} degrees of freedom, boundary included."
        )
    return values if values.ndim else np.full(n_dofs, values)


def is_zero(field: Field) -> bool:
    return not callable(field) and np.ndim(field) == 0 and bool(field == 0)


def checked_coefficient(
    coefficient: Coefficient, mesh: Mesh, name: str, *, or_zero: bool
) -> Floats | Function:
    """Return one value per cell, or a function that checks its own sign."""
    if callable(coefficient):
        return Signed(coefficient, name, or_zero)
    if not isinstance(coefficient, Mapping):
        return np.broadcast_to(as_positive(coefficient, name, or_zero=or_zero), len(mesh.cells))
    values = np.full(len(mesh.cells), np.nan)
    for region, given in coefficient.items():
        cells = group_named(mesh.regions, region, "region")
        value = as_positive(given, f"The {name} of {region!r}", or_zero=or_zero)
        if (np.abs(values[cells] - value) > 0).any():
            raise FracinvError(
                f"Region {region!r} overlaps another with a different {name}; name regions that "
                "do not overlap, or give a function."
            )
        values[cells] = value
    if not or_zero and np.isnan(values).any():
        missing = [
            region for region, cells in mesh.regions.items() if np.isnan(values[cells]).any()
        ]
        raise FracinvError(
            f"{np.isnan(values).sum()} cells have no {name} (regions left out: "
            f"{listing(missing)}); give a value for every part of the mesh."
        )
    return frozen(np.nan_to_num(values))


@dataclass(frozen=True)
class Signed:
    """A function that refuses to be negative. Unlike a closure, it pickles."""

    function: Function
    name: str
    or_zero: bool

    def __call__(self, x: Floats) -> Floats:
        values = sampled(self.function, x, self.name)
        if (wrong := (values < 0 if self.or_zero else values <= 0)).any():
            raise FracinvError(
                f"The {self.name} is {values[wrong][0]:g} at {spelled(x[:, wrong][:, 0])}; it must "
                f"be {'zero or ' * self.or_zero}positive everywhere."
            )
        return values
