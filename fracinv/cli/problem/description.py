"""A problem's tables, the objects that they describe, and their file."""

from __future__ import annotations

import copy
import inspect
import os
import tomllib
from collections.abc import Mapping
from dataclasses import dataclass
from functools import reduce
from operator import getitem
from pathlib import Path
from typing import Any

import tomli_w

import fracinv as fi
from fracinv.cli.problem.calls import Call, mapping_of
from fracinv.cli.problem.entries import Entry
from fracinv.cli.problem.measurements import data_sets
from fracinv.cli.problem.reader import Reader, Slot
from fracinv.cli.problem.types import MODELS, SPACES, keywords_of
from fracinv.cli.provenance import path_from
from fracinv.formulas.vertex_field import VertexField
from fracinv.io.files import decoded, naming, read_bytes, write_text
from fracinv.results.names import FIELDS

_SHARED = ["mesh", "space", "model", "known", "output"]
_OF_AN_INVERSION = ["data", "experiments", "solver", "parameters"]


@dataclass(frozen=True, eq=False)
class Discretizer:
    """Makes the space on any mesh of the domain. Unlike a call it pickles."""

    kind: Any
    terms: Mapping[str, Any]

    def __call__(self, mesh: fi.Mesh) -> fi.Discretization:
        terms = {
            name: term.on(mesh) if isinstance(term, VertexField) else term
            for name, term in self.terms.items()
        }
        return self.kind(mesh, **terms)


def read_tables(path: str) -> dict[str, Any]:
    content = read_bytes(path)
    with naming(path):
        try:
            return tomllib.loads(decoded(content).removeprefix("\ufeff"))
        except (tomllib.TOMLDecodeError, RecursionError) as error:
            raise fi.FracinvError(f"This is not valid TOML: {error}; correct it.") from None


class Description:
    """The `tables` of a `file`, or those of flags, for which the `mesh` has been read already."""

    def __init__(self, tables: dict[str, Any], file: str = "", mesh: fi.Mesh | None = None) -> None:
        self.root = root = Entry(tables, file=file)
        root.require_keys([*_SHARED, "simulate", *_OF_AN_INVERSION * ("simulate" not in tables)])
        self.reader = reader = Reader(root, mesh)
        self.mesh = reader.mesh
        entry = root["space"]
        kind = reader.kind(entry, SPACES, fi.Discretization)
        first = next(iter(inspect.signature(kind).parameters), "mesh")
        if first in entry.table:
            raise entry[first].refusal("The mesh has a table of its own; move this there.")
        terms = reader.arguments(entry, kind, Slot(), "type", first)
        self.discretizer = Call(entry, Discretizer, kind=kind, terms=mapping_of(entry, terms))
        self.space = Call(entry, lambda make: make(self.mesh), make=self.discretizer)
        # Files are read once, whatever values the parameters take later.
        self.first_space = Call(entry, lambda: self.space(**self.guesses))

    @property
    def guesses(self) -> dict[str, float]:
        return {name: parameter.guess for name, parameter in self.reader.parameters.items()}

    @property
    def files(self) -> list[str]:
        return [*filter(None, [self.root.file]), *self.reader.input_files()]

    def model(self, space: Call | None = None, **given: Any) -> Call:
        """The `given` arguments take the place of the table's."""
        entry = self.root["model"].without(*given)
        slot = Slot(given={"space": space or self.space, **given})
        return self.reader.call(entry, self.reader.kind(entry, MODELS), slot)

    def known(self, entry: Entry | None = None, *, on_any_mesh: bool = False) -> Call:
        entry = entry or self.root["known"]
        entry.require_keys(FIELDS)
        given = {} if on_any_mesh else {"space": self.first_space}
        fields = {
            name: self.reader.value(
                entry[name], Slot(frozenset({"Field"}), given, name == "initial")
            )
            for name in entry.table
        }
        return mapping_of(entry, fields)

    def experiment(self, entry: Entry) -> dict[str, Any]:
        """Return the calls that make the arguments of an `Experiment`."""
        entry.require_keys(keywords_of(fi.Experiment))
        return self.reader.arguments(entry, fi.Experiment, Slot(), "data", "known") | {
            "data": data_sets(self.reader, entry["data"], self.first_space),
            "known": self.known(entry["known"]),
        }

    def write(self, path: Path, folder: Path) -> None:
        """Write the tables for a file that will lie in `folder`, with its paths from there."""
        tables = copy.deepcopy(self.root.value)
        texts = {keys: path_from(folder, file) for keys, file in self.reader.files.items()}
        for keys in self.reader.classes:
            module, _, name = reduce(getitem, keys, tables).rpartition(":")
            file = os.path.join(self.reader.folder, module.removesuffix(".py") + ".py")
            if os.path.isfile(file):
                texts[keys] = f"{path_from(folder, file)}:{name}"
        for keys, text in texts.items():
            reduce(getitem, keys[:-1], tables)[keys[-1]] = text
        tables.setdefault("output", {})["folder"] = "rerun"
        # The name of a file need not be valid Unicode, which must not cost the run its results.
        write_text(path, tomli_w.dumps(tables).encode(errors="backslashreplace").decode())
