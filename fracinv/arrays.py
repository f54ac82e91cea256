"""Array types, and the checks that turn a caller's arguments into them."""

import os
from collections.abc import Iterable, Iterator
from datetime import date, timedelta
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from fracinv.errors import FracinvError

Floats: TypeAlias = NDArray[np.floating[Any]]
Indices: TypeAlias = NDArray[np.integer[Any]]
Mask: TypeAlias = NDArray[np.bool_]
Sparse: TypeAlias = Any
PathLike: TypeAlias = str | os.PathLike[str]


def _masks_as_nan(value: Any) -> Any:
    """Fill what is masked, also in a list of masked rows, whose masks NumPy would drop."""
    if np.ma.isMaskedArray(value):
        return np.ma.filled(value.astype(float), np.nan)
    if isinstance(value, list | tuple) and not set(map(type, value)) <= {int, float}:
        return [_masks_as_nan(item) for item in value]
    return value


def as_floats(value: Any, name: str, *, allow_nan: bool = False, allow_inf: bool = False) -> Floats:
    """Return a fresh float64 array of real numbers, which are finite unless allowed otherwise."""
    try:
        given = np.asarray(_masks_as_nan(value))
        if given.dtype.kind not in "biufO" or value is None:
            raise TypeError
        if given.dtype.kind == "O":  # pandas has an object of its own for a missing number.
            is_missing = [type(item).__name__ == "NAType" for item in given.flat]
            given = np.where(np.reshape(is_missing, given.shape), np.nan, given)
        array = np.array(given, dtype=float, order="C")
    except OverflowError:
        raise FracinvError(f"{name} holds a number beyond 1e308; check it.") from None
    except (TypeError, ValueError, RecursionError):
        raise FracinvError(
            f"{name} must hold real numbers in a regular shape, not {value!r:.60}."
        ) from None
    bad = np.isinf(array) if allow_nan else ~np.isfinite(array)
    if allow_inf:
        bad &= ~np.isposinf(array)
    if bad.any():
        where = f" (first at index {np.argwhere(bad)[0].tolist()})" if array.ndim else ""
        raise FracinvError(
            f"{name} holds NaN or infinity{where}, or is masked there; give finite numbers."
        )
    return array


def as_times(value: Any, name: str, *, allow_inf: bool = False) -> Floats:
    """Return times as numbers. Time differences of Python, NumPy or pandas become seconds."""
    try:
        given = np.asarray(value)
    except (TypeError, ValueError, RecursionError):
        return as_floats(value, name)
    items = list(given.flat) if given.dtype.kind == "O" else []
    if given.dtype.kind == "M" or any(isinstance(item, date) for item in items):
        raise FracinvError(f"{name} holds dates; subtract the moment of t = 0 from them.")
    if items and all(isinstance(item, timedelta) for item in items):
        return as_floats(np.reshape([item.total_seconds() for item in items], given.shape), name)
    if given.dtype.kind != "m":
        return as_floats(value, name, allow_inf=allow_inf)
    if np.datetime_data(given.dtype)[0] in ("Y", "M", "generic"):
        raise FracinvError(f"{name} has no unit of a fixed length; give days or a shorter unit.")
    return as_floats(given / np.timedelta64(1, "s"), name)


def finite_or_zero(times: Floats) -> Floats:
    """Return the times with 0 in place of ``inf``, for work that leaves the steady state aside."""
    return np.where(np.isinf(times), 0.0, times)


def as_number(value: Any, name: str) -> float:
    """Return one finite number."""
    array = as_floats(value, name)
    if array.ndim:
        raise FracinvError(f"{name} must be one number, not an array of shape {array.shape}.")
    return float(array)


def as_positive(value: Any, name: str, *, or_zero: bool = False) -> float:
    """Return one positive number."""
    number = as_number(value, name)
    if number < 0 or (number == 0 and not or_zero):
        raise FracinvError(f"{name} must be {'zero or ' * or_zero}positive, not {number:g}.")
    return number


def as_count(value: Any, name: str, least: int = 1) -> int:
    """Return a whole number of at least `least`."""
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < least:
        raise FracinvError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    return int(value)


def as_generator(seed: Any) -> np.random.Generator:
    """Return the random generator of a seed."""
    try:
        return np.random.default_rng(seed)
    except (TypeError, ValueError):
        raise FracinvError(f"seed must be a whole number of at least 0, not {seed!r}.") from None


def frozen(array: NDArray[Any]) -> NDArray[Any]:
    """Make an array read-only, so that whatever was cached from it stays true."""
    array.flags.writeable = False
    return array


def chunks(count: int, size: int = 16_384) -> Iterator[slice]:
    """Cut ``range(count)`` into pieces whose temporaries stay in the processor's cache."""
    return (slice(start, min(start + size, count)) for start in range(0, count, size))


def consecutive(sizes: Iterable[int]) -> list[slice]:
    """Return the places of blocks of these sizes, laid end to end."""
    ends = np.cumsum([0, *sizes])
    return list(map(slice, ends[:-1], ends[1:]))
