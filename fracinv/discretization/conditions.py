"""Boundary conditions: a field times an optional profile in time, or a function of x and t."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from functools import partial
from typing import Any, ClassVar, Self, TypeAlias

import numpy as np

from fracinv.arrays import Floats, Indices, as_floats, as_number, as_positive, frozen
from fracinv.discretization.coefficients import (
    ROBIN_COEFFICIENT,
    checked_function,
    required_arguments,
    takes_time,
)
from fracinv.discretization.fields import Field, Function, InTime, at_time, is_zero
from fracinv.errors import FracinvError
from fracinv.mesh.mesh import Mesh, group_named
from fracinv.mesh.topology import find_rows
from fracinv.series import Profile, checked_profile, profile_values


def _scaled(function: Function, factor: float, x: Floats) -> Any:
    return factor * np.asanyarray(function(x))


class _Condition:
    """Keeps its own copies of arrays, and compares by value."""

    profile: Profile | None
    # The member that the profile multiplies.
    _member: ClassVar[str]

    @property
    def given(self) -> Any:
        """The value, the flux or the ambient value."""
        return getattr(self, self._member)

    @property
    def varies(self) -> bool:
        """Whether that changes in time, by a profile or as a function of x and t."""
        return self.profile is not None or takes_time(self.given)

    def giving(self, field: Any) -> Self:
        """Return the condition with another field as its `given`, and without a profile."""
        return replace(self, **{self._member: field}, profile=None)  # type: ignore[type-var]

    def at(self, time: float) -> Self:
        """Return the constant condition that holds at a time."""
        given = self.given
        if self.profile is None:
            return self.giving(at_time(given, time)) if takes_time(given) else self
        factor = float(profile_values(self.profile, np.array(time), profile_name(self)))
        return self.giving(partial(_scaled, given, factor) if callable(given) else factor * given)

    def _keep_value(self, name: str) -> None:
        kind = type(self).__name__
        before = {"Robin": "coefficient, ", "Reservoir": "inflow="}.get(kind, "")
        example = f"{kind}({before}1, profile=...)"
        asks_for_time = {"t", "time"} & set(required_arguments(self.given))
        if asks_for_time and (self.profile is not None or not takes_time(self.given)):
            raise FracinvError(
                f"{name} depends on time, so it must be a function of (x, t), without a profile; "
                f"or else pass its factor in time as profile=, as in {example}."
            )
        self._keep(self._member, name)
        checked_profile(self.profile, profile_name(self))
        if self.profile is not None and not callable(self.given) and not np.any(self.given):
            raise FracinvError(
                f"{name} is zero, so its profile would have no effect; pass 1 for a profile that "
                f"holds the values themselves, as in {example}."
            )

    def _keep(self, member: str, name: str) -> None:
        field = getattr(self, member)
        if callable(field):
            return
        if np.ma.is_masked(field):
            raise FracinvError(f"{name} has masked entries; fill them with numbers.")
        values = as_floats(field, name)
        if not isinstance(field, int | float):
            object.__setattr__(self, member, frozen(values) if values.ndim else float(values))

    def __eq__(self, other: object) -> bool:
        return type(self) is type(other) and all(
            map(np.array_equal, vars(self).values(), vars(other).values())
        )

    def __hash__(self) -> int:
        members = vars(self).values()
        return hash(tuple(each.shape if isinstance(each, np.ndarray) else each for each in members))


@dataclass(frozen=True, eq=False)
class Dirichlet(_Condition):
    """``u = value * profile(t)``.

    The `profile` is a function of time or a `Series`, and 1 by default. Without one, the value may
    be a function of ``(x, t)``. Where two Dirichlet boundaries meet, the one that is named later
    gives both the value and the profile.
    """

    value: Field | InTime = 0
    _: KW_ONLY
    profile: Profile | None = None

    _member = "value"

    def __post_init__(self) -> None:
        self._keep_value("The Dirichlet value")


class Inflow(_Condition):
    """A condition that gives what enters, and no value."""


@dataclass(frozen=True, eq=False)
class Neumann(Inflow):
    """``k ∂u/∂n = flux * profile(t)``, with n pointing outwards: a positive flux enters the domain.

    It varies in time as `Dirichlet` does, but may have an integrable singularity at t = 0.
    """

    flux: Field | InTime = 0
    _: KW_ONLY
    profile: Profile | None = None

    _member = "flux"

    def __post_init__(self) -> None:
        self._keep_value("The Neumann flux")


@dataclass(frozen=True, eq=False)
class Robin(_Condition):
    """``k ∂u/∂n = coefficient * (ambient * profile(t) - u)``.

    The ambient value varies in time as in `Dirichlet`. For `TimeStepper`, the coefficient may be a
    function of ``(x, t)`` too.
    """

    coefficient: float | Function | InTime
    ambient: Field | InTime = 0
    _: KW_ONLY
    profile: Profile | None = None

    _member = "ambient"

    def __post_init__(self) -> None:
        self._keep("coefficient", "The Robin coefficient")
        if callable(self.coefficient):
            checked_function(self.coefficient, ROBIN_COEFFICIENT)
        else:
            as_positive(self.coefficient, "The Robin coefficient", or_zero=True)
        self._keep_value("The ambient value")

    def at(self, time: float) -> Self:
        held = super().at(time)
        if not takes_time(coefficient := self.coefficient):
            return held
        return replace(held, coefficient=at_time(coefficient, time))  # type: ignore[arg-type]


@dataclass(frozen=True, eq=False)
class Reservoir(Inflow):
    """A well-mixed body at the level w, such as a well with storage and a skin.

    It obeys ``capacity w' = inflow * profile(t) - ∫ k ∂u/∂n``, and on its boundary
    ``k ∂u/∂n = (w - u) / resistance``. The integral carries the weight of a symmetry.
    `Discretization.levels` reads w.

    Parameters
    ----------
    capacity : float
        What it stores for each unit of w: for a well, the area of its casing.
    inflow : float
        The whole rate that it is fed with, which is negative for a pump.
    resistance : float
        That of its wall. Without any, u is w there.
    initial : float, optional
        w(0), by default the mean initial value on its boundary.
    profile : callable or Series, optional
        As in `Neumann`.
    """

    capacity: float = 0
    inflow: float = 0
    resistance: float = 0
    initial: float | None = None
    profile: Profile | None = None

    _member = "inflow"

    def __post_init__(self) -> None:
        for name in ("capacity", "resistance"):
            number = as_positive(getattr(self, name), f"A reservoir's {name}", or_zero=True)
            object.__setattr__(self, name, number)
        if callable(self.inflow):
            raise FracinvError(
                "A reservoir's inflow is one number; pass its course in time as profile=, as in "
                "Reservoir(inflow=1, profile=...)."
            )
        object.__setattr__(self, "inflow", as_number(self.inflow, "A reservoir's inflow"))
        if self.initial is not None:
            object.__setattr__(
                self, "initial", as_number(self.initial, "A reservoir's initial level")
            )
        self._keep_value("A reservoir's inflow")


class Unstated(Dirichlet):
    """u = 0 where no condition was given. An inverse solver tests it against the data."""


Condition: TypeAlias = Dirichlet | Neumann | Robin | Reservoir
Boundary: TypeAlias = Condition | Mapping[Any, Condition] | None


def insulates(condition: Condition) -> bool:
    return isinstance(condition, Neumann) and is_zero(condition.flux)


def profile_name(condition: _Condition) -> str:
    what = "condition" if takes_time(condition.given) else "profile"
    return f"The {type(condition).__name__} {what}"


def static_factor(condition: Condition) -> float:
    """Return the factor on a condition's field in the part of the problem that is constant in time.

    For a value it is the profile at t = 0. A flux that varies may have no value there.
    """
    if condition.varies and isinstance(condition, Inflow):
        return 0.0
    if condition.profile is None:
        return 1.0
    return float(profile_values(condition.profile, np.zeros(1), profile_name(condition))[0])


def part_named(mesh: Mesh, parts: Sequence[tuple[Condition, Indices]], name: Any) -> int:
    """Return which of the parts from `conditions_on_facets` holds a named boundary."""
    named = group_named(mesh.boundaries, name, "boundary")
    holders = [
        index
        for index, (_, facets) in enumerate(parts)
        if (find_rows(named, facets, len(mesh.points)) >= 0).any()
    ]
    if len(holders) != 1:
        raise FracinvError(
            f"Boundary {name!r} lies under {len(holders)} conditions; give it one of its own in "
            "boundary=, which overlaps no other."
        )
    return holders[0]


def reservoir_named(mesh: Mesh, reservoirs: Sequence[tuple[Reservoir, Indices]], name: Any) -> int:
    named = group_named(mesh.boundaries, name, "boundary")
    for index, (_, facets) in enumerate(reservoirs):
        if (find_rows(named, facets, len(mesh.points)) >= 0).all():
            return index
    raise FracinvError(
        f"Boundary {name!r} has no Reservoir, and so no level; give it one in boundary=, or read "
        "u there by a sensor."
    )


def conditions_on_facets(mesh: Mesh, boundary: Boundary) -> list[tuple[Condition, Indices]]:
    """Pair each condition with its facets. The default comes first, so named values win."""
    skin = mesh.skin.facets
    if boundary is None or isinstance(boundary, Condition):
        return [(boundary or Unstated(), skin)]
    if not isinstance(boundary, Mapping) or not all(
        isinstance(condition, Condition) for condition in boundary.values()
    ):
        raise FracinvError(
            "boundary must be a Dirichlet(), Neumann(), Robin() or Reservoir(), or a mapping from "
            f"boundary names to them, not {boundary!r:.80}."
        )
    names = list(boundary)
    holder = np.full(len(skin), -1)
    parts = []
    for index, (name, condition) in enumerate(boundary.items()):
        facets = group_named(mesh.boundaries, name, "boundary")
        places = find_rows(facets, skin, len(mesh.points))
        outer = places >= 0
        if not outer.all() and not isinstance(condition, Dirichlet):
            raise FracinvError(
                f"Boundary {name!r} runs through the inside of the domain, where a flux has no "
                "outward direction; give it a Dirichlet condition or none."
            )
        earlier = np.where(outer, holder[places], -1)
        for other in (names[k] for k in np.unique(earlier[earlier >= 0])):
            if boundary[other] != condition:
                raise FracinvError(
                    f"Boundaries {other!r} and {name!r} overlap and have different conditions; "
                    "name parts that do not overlap."
                )
        holder[places[outer]] = index
        parts.append((condition, facets[earlier < 0]))
    parts.insert(0, (Unstated(), skin[holder < 0]))
    return [(condition, facets) for condition, facets in parts if len(facets)]
