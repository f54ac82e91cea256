"""Digests of a case's settings, so that a changed setting never meets a stale result.

Functions and classes enter twice: by their code and the plain values that it refers to, and by what
they compute on the case's own mesh, which also catches a change in anything they call.
"""

import dataclasses
import hashlib
import types
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp

from fracinv.arrays import Floats
from fracinv.discretization.base import Discretization, system_of
from fracinv.discretization.delta import Delta
from fracinv.discretization.fields import sampled
from fracinv.errors import FracinvError
from fracinv.forward.memory import Memory, samples_of
from fracinv.mesh.mesh import Mesh
from fracinv.series import Profile, Series, profile_values

_DEEPEST = 8
# What a function captures is part of it if it is one of these.
_SETTINGS = (int, float, str, np.generic, np.ndarray, dict, list, tuple, Series, types.FunctionType)
# A space knows no span of time, so its profiles are sampled in every likely unit.
_PROFILE_TIMES = np.geomspace(1e-9, 1e9, 128)


@cache
def _package_source() -> bytes:
    files = sorted(Path(__file__).parents[1].rglob("*.py"))
    return hashlib.sha256(b"".join(file.read_bytes() for file in files)).digest()


def _samples(profile: Profile) -> list[Any]:
    """Return a profile's values, as far as it is defined."""
    samples = []
    for time in _PROFILE_TIMES:
        with suppress(FracinvError, LookupError):
            samples.append(profile_values(profile, np.array([time])))
    return samples


def _varying_conditions(space: Discretization) -> list[Any]:
    system = system_of(space)
    return [
        (condition.profile, _samples(condition.profile), vars(system.unit_boundary([part])))
        for part, (condition, _) in enumerate(system.conditions)
        if condition.profile is not None
    ]


def _parts(value: Any) -> list[Any]:
    """Return what a compound value is made of."""
    if isinstance(value, Mapping):
        return list(value.items())
    if isinstance(value, list | tuple):
        return list(value)
    if sp.issparse(value):
        return [value.data, value.indices, value.indptr]
    if isinstance(value, Mesh):
        return [value.points, value.cells, value.regions, value.boundaries]
    if isinstance(value, Discretization):
        probe = value.project(lambda x: np.cos(x.sum(axis=0) / value.mesh.h))
        return [
            type(value),
            value.mesh,
            value.mass,
            value.stiffness,
            system_of(value).nodal_capacity,
            system_of(value).free,
            vars(system_of(value).boundary),
            *_varying_conditions(value),
            probe,
        ]
    if isinstance(value, Memory):
        return [type(value), samples_of(value)]
    if isinstance(value, Delta):
        return [np.array(value.point), value.strength]
    if isinstance(value, Series):
        return [value.times, value.values, value.steps]
    if isinstance(value, partial):
        return [value.func, value.args, value.keywords]
    if isinstance(value, types.CodeType):
        return [value.co_code, value.co_consts, value.co_names]
    if isinstance(value, types.FunctionType):
        cells = [cell.cell_contents for cell in value.__closure__ or ()]
        named = [value.__globals__.get(name) for name in value.__code__.co_names]
        plain = [each for each in cells + named if isinstance(each, _SETTINGS)]
        return [value.__code__, value.__defaults__, value.__kwdefaults__, plain]
    if isinstance(value, type):
        own = [base for base in value.__mro__[:-1] if not base.__module__.startswith("fracinv.")]
        methods = [
            m for base in own for m in vars(base).values() if isinstance(m, types.FunctionType)
        ]
        return [value.__qualname__, methods]
    if dataclasses.is_dataclass(value):
        return [type(value), *(getattr(value, each.name) for each in dataclasses.fields(value))]
    if isinstance(value, types.MethodType):
        return [value.__func__, value.__self__]
    if callable(value) and not hasattr(value, "text"):
        return [type(value), getattr(value, "__dict__", None)]
    return [getattr(value, "text", None)]


def _pieces(value: Any, depth: int) -> Iterator[bytes]:
    yield type(value).__name__.encode()
    if isinstance(value, np.ndarray):
        yield repr(value.shape).encode() + value.tobytes()
    elif value is None or isinstance(value, int | float | str | bytes | np.generic):
        yield repr(value).encode()
    elif depth < _DEEPEST:
        for part in _parts(value):
            yield from _pieces(part, depth + 1)
        yield b")"


def samples_on(
    mesh: Mesh,
    times: Floats,
    fields: Sequence[Any],
    histories: Sequence[Callable[[Floats, float], Any] | None],
    profile: Profile | None,
) -> list[Any]:
    """Return what functions of x, of x and t, and of t give on a mesh, up to the last time."""
    x = mesh.points[mesh.cells].mean(axis=1).T
    moments = times[-1] * np.linspace(0, 1, 1002)[1:]
    values = [sampled(field, x, "a field") for field in fields if callable(field)]
    for function in filter(None, histories):
        values += [np.asarray(function(x, t)) for t in (*moments[::40], *times)]
    if profile is not None:
        values.append(profile_values(profile, moments))
    return values


def fingerprint(*settings: Any) -> str:
    digest = hashlib.sha256(_package_source())
    for piece in _pieces(settings, 0):
        digest.update(piece)
    return digest.hexdigest()[:32]
