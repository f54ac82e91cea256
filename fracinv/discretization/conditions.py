"""Boundary conditions, constant in time."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from fracinv.arrays import Indices, as_floats, as_positive, frozen
from fracinv.discretization.fields import Field, Function
from fracinv.errors import FracinvError
from fracinv.mesh.mesh import Mesh, group_named
from fracinv.mesh.topology import find_rows


class _Condition:
    """Keeps its own copies of arrays, and compares by value."""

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
    """``u = value``."""

    value: Field = 0

    def __post_init__(self) -> None:
        self._keep("value", "The Dirichlet value")


@dataclass(frozen=True, eq=False)
class Neumann(_Condition):
    """``k ∂u/∂n = flux``, with n pointing outwards: a positive flux enters the domain."""

    flux: Field = 0

    def __post_init__(self) -> None:
        self._keep("flux", "The Neumann flux")


@dataclass(frozen=True, eq=False)
class Robin(_Condition):
    """``k ∂u/∂n = coefficient * (ambient - u)``."""

    coefficient: float | Function
    ambient: Field = 0

    def __post_init__(self) -> None:
        self._keep("coefficient", "The Robin coefficient")
        if not callable(self.coefficient):
            as_positive(self.coefficient, "The Robin coefficient", or_zero=True)
        self._keep("ambient", "The ambient value")


Condition: TypeAlias = Dirichlet | Neumann | Robin
Boundary: TypeAlias = Condition | Mapping[Any, Condition] | None


def conditions_on_facets(mesh: Mesh, boundary: Boundary) -> list[tuple[Condition, Indices]]:
    """Pair each condition with its facets. The default comes first, so named values win."""
    skin = mesh.skin.facets
    if boundary is None or isinstance(boundary, Condition):
        return [(boundary or Dirichlet(), skin)]
    if not isinstance(boundary, Mapping) or not all(
        isinstance(condition, Condition) for condition in boundary.values()
    ):
        raise FracinvError(
            "boundary must be a Dirichlet(), Neumann() or Robin(), or a mapping from boundary "
            f"names to them, not {boundary!r:.80}."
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
    parts.insert(0, (Dirichlet(), skin[holder < 0]))
    return [(condition, facets) for condition, facets in parts if len(facets)]
