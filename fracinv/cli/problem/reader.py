"""Turns tables into calls. What a value means follows from the annotation of its keyword."""

from __future__ import annotations

import inspect
import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from difflib import get_close_matches
from functools import partial
from typing import Any

import fracinv as fi
from fracinv.cli.classes import imported_class
from fracinv.cli.problem.calls import Call, Fitted, list_of, mapping_of
from fracinv.cli.problem.entries import Entry
from fracinv.cli.problem.functions import field_in_time, function_of_u, point_in, vector_of
from fracinv.cli.problem.types import (
    MESHES,
    PARTS,
    Types,
    keywords_of,
    required_by,
    takes_any_keyword,
    words_of,
)
from fracinv.errors import listing
from fracinv.formulas.formula import TimeFormula, WeightFormula, field_of, is_formula
from fracinv.formulas.tensors import tensor_of
from fracinv.formulas.vertex_field import VertexField
from fracinv.io.files import existing_file
from fracinv.io.tables.units import SECONDS
from fracinv.measurements.files.agreement import RunUnits, agreeing_with

_PATHS = {"PathLike", "Logs", "Positions"}
_TEXTS = {"str", "Literal", "Names", "Units", "Marks", "Start", "NoiseKind", "Any"}
_ONLY_TEXT = {"str", "Sequence", "PathLike", "None"}
_READERS = (fi.read_field, fi.read_series, fi.read_sensors, fi.read_frames)
# The keyword of each condition that is a value of u.
_LEVELS: dict[Any, str] = {fi.Dirichlet: "value", fi.Robin: "ambient"}


@dataclass(frozen=True)
class Slot:
    """Where a value goes: the `words` of its annotation, and the arguments that are `given`.

    `is_solution` says that a file there holds values of u, whose units must agree.
    """

    words: frozenset[str] = frozenset()
    given: Mapping[str, Any] = field(default_factory=dict)
    is_solution: bool = False


class Reader:
    """Keeps what it meets: the `parameters`, and by their keys the `files` and own `classes`."""

    def __init__(self, root: Entry, mesh: fi.Mesh | None) -> None:
        self.folder = os.path.dirname(root.file)
        self.files: dict[tuple[str | int, ...], str] = {}
        self.classes: dict[tuple[str | int, ...], type] = {}
        asked = [each.value for each in root.walk() if each.keys[-1:] == ("time_unit",)]
        times = {unit for unit in SECONDS if unit in asked}
        self._units: RunUnits = {"times": times, "coordinates": set(), "readings": set()}
        self._groups: set[Any] = set()
        made = self._mesh(root["mesh"])
        self.mesh: fi.Mesh = made() if mesh is None else mesh
        self._groups = {*self.mesh.regions, *self.mesh.boundaries}
        named = root["parameters"]
        self.parameters = {name: self._parameter(named[name]) for name in named.table}

    def _mesh(self, entry: Entry) -> Call:
        mesh = self.call(entry, self.kind(entry, MESHES), Slot(), "refined")
        if "refined" not in entry.table:
            return mesh
        return Call(entry["refined"], fi.Mesh.refined, self=mesh, times=entry.table["refined"])

    def kind(self, entry: Entry, types: Types, base: type | None = None) -> Callable[..., Any]:
        """Return what a table's type names. With a `base`, it may be the user's own subclass."""
        name = entry.table.get("type", next(iter(types)))
        if base is not None and isinstance(name, str) and name.rpartition(":")[0]:
            with entry["type"].blamed():
                self.classes[entry["type"].keys] = imported_class(name, base, self.folder)
            return self.classes[entry["type"].keys]
        if not isinstance(name, str) or name not in types:
            raise entry["type"].unknown("type", name, types)
        return types[name]

    def arguments(
        self, entry: Entry, function: Callable[..., Any], slot: Slot, *others: str
    ) -> dict[str, Any]:
        """Check a table against a signature. The `others` are keys that the caller reads."""
        keywords = keywords_of(function)
        arguments = {key: value for key, value in slot.given.items() if key in keywords}
        if not takes_any_keyword(function):
            entry.require_keys(
                dict.fromkeys([*(key for key in keywords if key not in arguments), *others])
            )
        for key in entry.without(*others).table:
            is_solution = _is_level(entry.table, function, key)
            own = Slot(words_of(function, key), slot.given, slot.is_solution or is_solution)
            arguments[key] = self.value(entry[key], own)
        for key in (key for key in required_by(function) if key not in (*arguments, *others)):
            raise entry.refusal(f"The key {key!r} is missing; add it.")
        return arguments

    def call(self, entry: Entry, function: Callable[..., Any], slot: Slot, *others: str) -> Call:
        if function is fi.read_field and "space" not in slot.given:
            linear = replace(slot, given={"space": Call(entry, fi.GalerkinP1, mesh=self.mesh)})
            values = self.call(entry, function, linear)
            return Call(entry, VertexField, mesh=self.mesh, values=values)
        arguments = self.arguments(entry, function, slot, "type", *others)
        if function is fi.Delta:
            in_file = arguments["point"]
            arguments["point"] = Call(entry["point"], point_in, mesh=self.mesh, point=in_file)
        if function in _READERS:
            function = partial(self._read, function, slot.is_solution)
        return Call(entry, function, **arguments)

    def _read(self, reader: Callable[..., Any], is_solution: bool, /, **arguments: Any) -> Any:
        """Hold a file to the units of the others. Of its values, that is only asked of u's."""
        kinds = ["times", "coordinates", *["readings"] * is_solution]
        with agreeing_with({kind: self._units[kind] for kind in kinds}):
            return reader(**arguments)

    def value(self, entry: Entry, slot: Slot) -> Any:
        value = entry.value
        if isinstance(value, dict):
            return self._table(entry, slot)
        if isinstance(value, list):
            return self._list(entry, slot)
        if isinstance(value, str):
            with entry.blamed():
                return self._text(entry, slot.words)
        if isinstance(value, bool):
            is_taken = "bool" in slot.words
        elif isinstance(value, int | float):
            is_taken = not slot.words <= _ONLY_TEXT | {"bool"}
        else:  # What remains of TOML is a date or a time.
            is_taken = "Start" in slot.words
        if not (is_taken or "Any" in slot.words):
            raise _wrong_kind(entry, slot.words)
        return value

    def _text(self, entry: Entry, words: frozenset[str]) -> Any:
        text = entry.value
        if words & _PATHS:
            self.files[entry.keys] = os.path.join(self.folder, text)
            existing_file(self.files[entry.keys])
            return self.files[entry.keys]
        if "Names" in words and self._group(text) in self._groups:
            return self._group(text)
        if "Names" in words and text.isidentifier() and not is_formula(text):
            raise entry.unknown("group", text, sorted(map(str, self._groups)))
        if words & {"Coefficient", "InTime"}:
            return field_in_time(text, self.mesh.frame)
        if "Field" in words:
            return field_of(text, self.mesh.frame)
        formulas = {"Profile": TimeFormula, "Weight": WeightFormula, "Nonlinear": function_of_u}
        for word in words & formulas.keys():
            return formulas[word](text)
        if not words & _TEXTS:
            raise _wrong_kind(entry, words)
        return text

    def _list(self, entry: Entry, slot: Slot) -> Call:
        is_directed = "Coefficient" in slot.words and entry.keys[0] == "space"
        if is_directed and entry.keys[1] == "diffusivity":
            rows = [self._items(row, slot) for row in entry.parts()]
            return Call(entry, tensor_of, entries=list_of(entry, rows), frame=self.mesh.frame)
        if is_directed and entry.keys[1] == "advection":
            return Call(entry, vector_of, entries=self._items(entry, slot), frame=self.mesh.frame)
        return self._items(entry, slot)

    def _items(self, entry: Entry, slot: Slot) -> Call:
        return list_of(entry, [self.value(item, slot) for item in entry.listed()])

    def _group(self, name: str) -> str | int:
        """TOML's keys are text, but a mesh may name a group by its number."""
        return int(name) if name.isdecimal() and name not in self._groups else name

    def _table(self, entry: Entry, slot: Slot) -> Call:
        """A table is a call, a number to fit, or a mapping such as that from regions."""
        table = entry.table
        types = {n: kind for word in PARTS if word in slot.words for n, kind in PARTS[word].items()}
        if "Prior" in slot.words:
            priors = {name: self.call(entry[name], fi.Prior, Slot()) for name in table}
            return mapping_of(entry, priors)
        if types and any(isinstance(table.get(key), str) for key in ("type", "path")):
            base = fi.Memory if "Memory" in slot.words else None
            return self.call(entry, self.kind(entry, types, base), slot)
        if "Boundary" in slot.words and entry.keys[-1] != "boundary":
            raise entry.refusal(f"The key 'type' is missing; add one of {listing(types)}.")
        strangers = [key for key in table if self._group(key) not in self._groups]
        is_mapping = bool(types or slot.words & {"Mapping", "Units", "Any", *_PATHS})
        if not is_mapping or {"guess", "std", "bounds", "parameter"} & set(strangers):
            return self._fitted(entry)
        if slot.words & {"Field", "Coefficient"} and not table:
            raise _wrong_kind(entry, slot.words)
        for key in strangers if types else ():
            known = ["type", "path", "guess", *sorted(map(str, self._groups))]
            if "Field" in slot.words or get_close_matches(key, known[:3], cutoff=0.7):
                raise entry[key].unknown("key", key, known)
        name = str if slot.words & _PATHS else self._group
        return mapping_of(entry, {name(key): self.value(entry[key], slot) for key in table})

    def _parameter(self, entry: Entry) -> fi.Parameter:
        self.arguments(entry, fi.Parameter, Slot())  # This only checks it.
        return Call(entry, fi.Parameter, **entry.table)()

    def _fitted(self, entry: Entry) -> Call:
        is_known = entry.keys[:3:2] == ("experiments", "known")
        if not (is_known or entry.keys[0] in ("space", "model", "known")):
            raise entry.refusal(
                "Expected a plain value; only the numbers of space, model and known can be fitted."
            )
        if "parameter" in entry.table:
            entry.require_keys(["parameter"])
            name = entry.table["parameter"]
            if name not in list(self.parameters):
                raise entry.unknown("parameter", name, self.parameters)
            return Fitted(name)
        name = entry.place if is_known else entry.place.partition(".")[2]
        if name in self.parameters:
            raise entry.refusal(f"{name!r} is in [parameters] too; rename that one.")
        self.parameters[name] = self._parameter(entry)
        return Fitted(name)

    def input_files(self) -> list[str]:
        """Return every file that the problem reads. Those of the user's classes are among them."""
        sources = filter(None, map(inspect.getsourcefile, self.classes.values()))
        return [*self.files.values(), *sources]


def _is_level(table: Mapping[str, Any], function: Any, key: str) -> bool:
    """Tell whether a condition's field or profile is by itself a value of u."""
    if function not in _LEVELS:
        return False
    if key == "profile":
        return bool(table.get(_LEVELS[function]) == 1)
    return key == _LEVELS[function] and "profile" not in table


def _wrong_kind(entry: Entry, words: frozenset[str]) -> fi.FracinvError:
    names = [name for word in words & PARTS.keys() for name in PARTS[word]]
    wanted = "true or false" if "bool" in words else "text" if words <= _ONLY_TEXT else "a number"
    if names:
        wanted = "a number, or " * ("Boundary" not in words and "Basis" not in words)
        wanted += f"a table whose type is one of {', '.join(names)}"
    return entry.refusal(f"Expected {wanted}, not {entry.value!r:.60}.")
