"""The record of a space: its kind, its coefficients and its conditions."""

import inspect
import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from fracinv.arrays import Indices
from fracinv.discretization.base import Discretization, physics_of, system_of, with_physics
from fracinv.discretization.coefficients import (
    TERMS,
    Checked,
    CheckedFunction,
    Term,
    Varying,
    checked_coefficient,
)
from fracinv.discretization.conditions import (
    Condition,
    Dirichlet,
    Neumann,
    Reservoir,
    Robin,
    Unstated,
)
from fracinv.discretization.p1 import GalerkinP1, LumpedMassP1
from fracinv.io.archive import Record, damaged
from fracinv.mesh.mesh import Mesh
from fracinv.results.saved.functions import field_in, own, own_parts, profile_in, value_record

_KINDS = {"galerkin": GalerkinP1, "lumped": LumpedMassP1, "plain": Discretization}
# By the power of the radius in their weight.
_SYMMETRIES = (None, "axial", "spherical")
_CONDITIONS: dict[str, tuple[type[Condition], tuple[str, ...]]] = {
    "dirichlet": (Dirichlet, ("value",)),
    "neumann": (Neumann, ("flux",)),
    "robin": (Robin, ("coefficient", "ambient")),
    "reservoir": (Reservoir, ("capacity", "inflow", "resistance", "initial")),
}
# The name of an element of scikit-fem that takes no arguments, which ElementDG may wrap.
_ELEMENT = re.compile(r"(DG )?(Element(Line|Tri|Tet|Quad|Hex)(?!DG)[A-Za-z0-9]+)")


def space_record(space: Discretization) -> dict[str, Any]:
    physics = physics_of(space)
    kinds = {kind: name for name, kind in _KINDS.items()}
    return {
        "class": kinds.get(type(space)) or own(f"your class {type(space).__name__}"),
        "element": _element_record(space),
        "n_dofs": space.n_dofs,
        "free_dofs": system_of(space).free,
        "symmetry": _SYMMETRIES[physics.symmetry.power],
        **{name: _coefficient_record(getattr(physics, name), name) for name in TERMS},
        "conditions": [
            {**_condition_record(condition), "facets": facets}
            for condition, facets in physics.conditions
        ],
    }


def _element_record(space: Discretization) -> Any:
    if space.element is None and space.n_dofs == len(space.mesh.points):
        return None
    element = system_of(space).dofs.element
    is_wrapped = type(element).__name__ == "ElementDG"
    inner = element.elem if is_wrapped else element
    kind = type(getattr(inner, "modal", inner))
    name = "DG " * is_wrapped + kind.__name__
    if kind.__module__.startswith("skfem.") and not inspect.signature(kind).parameters:
        return name
    return own(f"your element {kind.__name__}")


def _coefficient_record(coefficient: Any, name: str) -> Any:
    if isinstance(coefficient, Varying):
        return own(f"your function for the {name}")
    if isinstance(coefficient, CheckedFunction):
        return value_record(coefficient.function, name)
    if coefficient.shape[1] == 1 and (coefficient == coefficient[0]).all():
        return coefficient[0, 0]
    return {"kind": "cells", "values": coefficient}


def _condition_record(condition: Condition) -> dict[str, Any]:
    for name, (kind, members) in _CONDITIONS.items():
        if type(condition) is kind or (kind is Dirichlet and type(condition) is Unstated):
            values = {
                member: value_record(getattr(condition, member), f"{kind.__name__} {member}")
                for member in (*members, "profile")
            }
            return {"kind": name, "unstated": isinstance(condition, Unstated), **values}
    return own(f"your class {type(condition).__name__}")


def symmetry_in(record: Record) -> str | None:
    return record.text("symmetry") if "symmetry" in record else None


def element_in(record: Record) -> Any:
    """Return one of scikit-fem's elements, or ``None`` for the linear one."""
    if "element" not in record:
        return None
    import skfem

    name = record.text("element")
    match = _ELEMENT.fullmatch(name)
    kind = match and getattr(skfem.element, match[2], None)
    if not match or not kind or inspect.signature(kind).parameters:
        raise damaged(f"there is no element {name!r:.40}")
    return skfem.ElementDG(kind()) if match[1] else kind()


def space_of(record: Record, mesh: Mesh) -> Discretization:
    """Return the space of a record that lacks nothing."""
    space = _KINDS[record.choice("class", _KINDS)](mesh, symmetry=symmetry_in(record))
    if "element" in record:
        space.element = element_in(record)
    given = [name for name in TERMS if name in record or name != "advection"]
    terms = {name: _coefficient_in(record, name, TERMS[name], mesh) for name in given}
    return with_physics(space, **terms, conditions=_conditions_in(record, mesh))


def with_saved(space: Discretization, record: Record, names: Sequence[str]) -> Discretization:
    """Give a caller's space some coefficients of a record, and its ``"conditions"`` if it can."""
    mesh = space.mesh
    changes: dict[str, Any] = {
        n: _coefficient_in(record, n, TERMS[n], mesh) for n in names if n in TERMS
    }
    if "conditions" in names and not own_parts(record.tree["conditions"]):
        changes["conditions"] = _conditions_in(record, mesh)
    return with_physics(space, **changes) if changes else space


def _conditions_in(record: Record, mesh: Mesh) -> tuple[tuple[Condition, Indices], ...]:
    shape = (None, mesh.skin.facets.shape[1])
    return tuple(
        (_condition_of(part, mesh), part.indices("facets", shape, len(mesh.points)))
        for part in record.parts("conditions")
    )


def _coefficient_in(record: Record, key: str, term: Term, mesh: Mesh) -> Checked:
    if not record.holds(key, dict) or record.part(key).text("kind") != "cells":
        return checked_coefficient(field_in(record, key, mesh), mesh, term)
    values = record.part(key).floats("values")
    shapes = [
        (len(mesh.cells), corners, *shape)
        for corners in (1, mesh.cells.shape[1])
        for shape in term.shapes(mesh.dim)
    ]
    if values.shape not in shapes:
        raise damaged(f"{key!r} has the wrong shape {values.shape}")
    term.checked(np.reshape(values, (-1, *values.shape[2:])), lambda _: "")
    return values


def _condition_of(record: Record, mesh: Mesh) -> Condition:
    kind, members = _CONDITIONS[record.choice("kind", _CONDITIONS)]
    if "unstated" in record and record.flag("unstated"):
        return Unstated()
    given = [member for member in members if member in record or member != "initial"]
    values = {member: field_in(record, member, mesh) for member in given}
    return kind(**values, profile=profile_in(record, "profile"))
