"""Digests of a case's settings, so that a changed setting never meets a stale result.

Functions and classes enter twice: by their code and the plain values that it refers to, and by what
they compute on the case's own mesh, which also catches a change in anything they call.
"""

import dataclasses
import hashlib
import sys
import types
from collections.abc import Iterable, Mapping
from contextlib import suppress
from functools import cache, partial
from pathlib import Path, PurePath
from typing import Any

import numpy as np
import scipy.sparse as sp

from fracinv.arrays import Floats
from fracinv.discretization.base import Discretization, physics_of, system_of
from fracinv.discretization.delta import deltas_in
from fracinv.discretization.fields import sampled
from fracinv.discretization.instants import at_instant
from fracinv.errors import FracinvError
from fracinv.forward.memory import Memory
from fracinv.mesh.mesh import Mesh
from fracinv.series import Profile, Series, profile_values

# The code of these packages is known by its name, and what it refers to is not followed.
_LIBRARIES = {"fracinv", "numpy", "scipy", "skfem", *sys.stdlib_module_names} - {"__main__"}
_PLAIN = (int, float, complex, str, bytes, slice, range, np.generic, np.ufunc, PurePath)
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
        return [value.points, value.cells, value.middles, value.regions, value.boundaries]
    if isinstance(value, Discretization):
        if physics_of(value).varying:
            return [at_instant(value, 0.0), physics_of(value)]
        probe = value.project(lambda x: np.cos(x.sum(axis=0) / value.mesh.h))
        return [
            type(value),
            value.mesh,
            value.mass,
            value.stiffness,
            system_of(value).free,
            vars(system_of(value).boundary),
            *_varying_conditions(value),
            physics_of(value),
            probe,
        ]
    if isinstance(value, Memory):
        return [type(value), value.telling_values()]
    if isinstance(value, Series):
        return [value.times, value.values, value.steps]
    if isinstance(value, partial):
        return [value.func, value.args, value.keywords]
    if isinstance(value, types.CodeType):
        return [value.co_code, value.co_consts, value.co_names]
    if isinstance(value, types.FunctionType):
        cells = [cell.cell_contents for cell in value.__closure__ or ()]
        named = [value.__globals__.get(name) for name in _names(value.__code__) if _is_own(value)]
        return [value.__code__, value.__defaults__, value.__kwdefaults__, cells, named]
    if isinstance(value, type):
        members = [each for base in filter(_is_own, value.__mro__) for each in vars(base).items()]
        return [value.__qualname__, [m for m in members if callable(m[1]) or m[0][:2] != "__"]]
    if dataclasses.is_dataclass(value):
        return [type(value), *(getattr(value, each.name) for each in dataclasses.fields(value))]
    if isinstance(value, types.MethodType):
        return [value.__func__, value.__self__]
    if _is_own(type(value)) or isinstance(value, types.SimpleNamespace):
        return [type(value), getattr(value, "__dict__", None)]
    # These are a formula's text, and the functions within decorators.
    return [getattr(value, name, None) for name in ("text", "__wrapped__", "fget", "func")]


def _is_own(value: Any) -> bool:
    return str(value.__module__).partition(".")[0] not in _LIBRARIES


def _names(code: types.CodeType) -> list[str]:
    inner = [each for each in code.co_consts if isinstance(each, types.CodeType)]
    return [*code.co_names, *(name for each in inner for name in _names(each))]


def _digest(value: Any, within: tuple[int, ...] = ()) -> bytes:
    """`within` identifies the values that hold this one, which it may refer to in turn."""
    if isinstance(value, np.ndarray):
        pieces = [repr(value.shape).encode(), value.tobytes()]
    elif value is None or isinstance(value, _PLAIN):
        pieces = [repr(value).encode()]
    elif isinstance(value, set | frozenset):
        pieces = sorted(_digest(each, within) for each in value)
    else:
        parts = [] if id(value) in within else _parts(value)
        pieces = [_digest(part, (*within, id(value))) for part in parts]
    return hashlib.sha256(b"".join([type(value).__name__.encode(), *pieces])).digest()


def samples_on(
    mesh: Mesh, times: Floats, fields: Iterable[tuple[str, Any]], profile: Profile | None
) -> list[Any]:
    """Return what named functions of x or of x and t, and a profile, give up to the last time."""
    x = mesh.points[mesh.cells].mean(axis=1).T
    moments = times.max(initial=0, where=np.isfinite(times)) * np.linspace(0, 1, 1002)[1:]
    values = [] if profile is None else [profile_values(profile, moments)]
    for name, field in fields:
        if deltas := deltas_in(field):
            values += [profile_values(each.profile, moments) for each in deltas if each.profile]
        elif name in ("forcing", "forward") and callable(field):
            values += [np.asarray(field(x, t)) for t in (*moments[::40], *times)]
        elif callable(field):
            values.append(sampled(field, x, "a field"))
    return values


def fingerprint(*settings: Any) -> str:
    return _digest((_package_source(), settings)).hex()[:32]
