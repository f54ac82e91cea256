"""Boundary conditions, constant in time."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from fracinv.arrays import Indices, as_floats, as_positive
from fracinv.discretization.fields import Field, Function
from fracinv.errors import FracinvError
from fracinv.mesh.mesh import Mesh, group_named
from fracinv.mesh.topology import find_rows


def _check(field: Field, name: str) -> None:
    if not callable(field):
        as_floats(field, name)


@dataclass(frozen=True)
class Dirichlet:
    """``u = value``."""

    value: Field = 0

    def __post_init__(self) -> None:
        _check(self.value, "The Dirichlet value")


@dataclass(frozen=True)
class Neumann:
    """``k ∂u/∂n = flux``, with n pointing outwards: a positive flux enters the domain."""

    flux: Field = 0

    def __post_init__(self) -> None:
        _check(self.flux, "The Neumann flux")


@dataclass(frozen=True)
class Robin:
    """``k ∂u/∂n = coefficient * (ambient - u)``."""

    coefficient: float | Function
    ambient: Field = 0

    def __post_init__(self) -> None:
        if not callable(self.coefficient):
            as_positive(self.coefficient, "The Robin coefficient", or_zero=True)
        _check(self.ambient, "The ambient value")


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
            if not _same(boundary[other], condition):
                raise FracinvError(
                    f"Boundaries {other!r} and {name!r} overlap and have different conditions; "
                    "name parts that do not overlap."
                )
        holder[places[outer]] = index
        parts.append((condition, facets[earlier < 0]))
    parts.insert(0, (Dirichlet(), skin[holder < 0]))
    return [(condition, facets) for condition, facets in parts if len(facets)]


def _same(first: Condition, second: Condition) -> bool:
    return type(first) is type(second) and all(
        map(np.array_equal, vars(first).values(), vars(second).values())
    )
