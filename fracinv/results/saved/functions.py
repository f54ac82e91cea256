"""The record of a number, an array or a function. Of the user's own code it only has the name."""

from collections.abc import Mapping
from typing import Any, NoReturn

import numpy as np

from fracinv.discretization.delta import Delta
from fracinv.errors import FracinvError
from fracinv.formulas.formula import SpaceFormula, TimeFormula, WeightFormula
from fracinv.formulas.tensors import TensorField
from fracinv.formulas.vertex_field import VertexField
from fracinv.io.archive import Record
from fracinv.mesh.mesh import Mesh
from fracinv.results.saved.meshes import named
from fracinv.series import Series

OWN = "own"
_IN_SPACE = ("formula", "vertices", "tensor", "regions")


def own(what: str) -> dict[str, Any]:
    return {"kind": OWN, "what": what}


def own_parts(tree: Any) -> list[str]:
    """Return what a record lacks, because it was the user's own code."""
    if isinstance(tree, list):
        return list(dict.fromkeys(what for item in tree for what in own_parts(item)))
    if not isinstance(tree, dict):
        return []
    is_own = isinstance(kind := tree.get("kind"), str) and kind == OWN
    return [Record(tree, OWN).text("what")] if is_own else own_parts(list(tree.values()))


def series_record(series: Series) -> dict[str, Any]:
    columns = {"times": series.times, "values": series.values, "std": series.std}
    return {"kind": "series", "steps": series.steps, **columns}


def series_of(record: Record) -> Series:
    std = record.floats("std") if "std" in record else None
    return Series(record.floats("times"), record.floats("values"), record.flag("steps"), std=std)


def value_record(value: Any, name: str) -> Any:
    if isinstance(value, Mapping):
        return {"kind": "regions", "values": named(value)}
    if not callable(value):
        return value
    if type(value) is Series:
        return series_record(value)
    formula = getattr(value, "__self__", value)
    if type(formula) in (SpaceFormula, TimeFormula, WeightFormula):
        return {"kind": "formula", "text": formula.text}
    if type(value) is VertexField:
        return {"kind": "vertices", "values": value.values}
    if type(value) is TensorField:
        rows = [[value_record(entry, name) for entry in row] for row in value.entries]
        return {"kind": "tensor", "entries": rows, "axes": value.axes}
    return own(f"your function for the {name}")


def field_in(record: Record, key: str, mesh: Mesh) -> Any:
    """Return a number, an array, or a function of position."""
    if not record.holds(key, dict):
        return record.entry(key, int, float, np.ndarray)
    part = record.part(key)
    kind = part.choice("kind", _IN_SPACE)
    if kind == "formula":
        return SpaceFormula(part.text("text"), mesh.frame).at
    if kind == "regions":
        return {each.entry("name", str, int): each.number("value") for each in part.parts("values")}
    if kind == "vertices":
        return VertexField(mesh, part.floats("values", (len(mesh.points),)))
    rows = part.each("entries", list)
    entries = [[field_in(Record({key: each}, key), key, mesh) for each in row] for row in rows]
    return TensorField(entries, part.floats("axes", (mesh.dim, len(rows))))


def profile_in(record: Record, key: str) -> Any:
    if key not in record:
        return None
    part = record.part(key)
    is_series = part.choice("kind", ("series", "formula")) == "series"
    return series_of(part) if is_series else TimeFormula(part.text("text"))


def inputs_record(inputs: Mapping[str, Any]) -> dict[str, Any]:
    """Return that of a model's arguments, whose forcing is a list of Deltas with profiles."""
    record = dict(inputs)
    if wells := record.pop("forcing", ()):
        record["wells"] = [
            {**vars(well), "profile": value_record(well.profile, "profile of a Delta")}
            for well in wells
        ]
    return record


def wells_in(record: Record) -> tuple[Delta, ...]:
    wells = []
    for part in record.parts("wells") if "wells" in record else ():
        profile = _unsaved_profile if own_parts(part.tree) else profile_in(part, "profile")
        wells.append(
            Delta(part.each("point", int, float), part.number("strength"), profile=profile)
        )
    return tuple(wells)


def _unsaved_profile(time: Any) -> NoReturn:
    raise FracinvError(
        "This needs the profile of a known Delta, but a saved result holds no code, and so not "
        "your function for it; solve again, and give that profile as a Series."
    )
