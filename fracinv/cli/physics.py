"""The flags that describe the mesh and the equation, which several commands share."""

import argparse
import importlib
import inspect
import os
import re
import sys
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from fracinv.cli.formula import field_of, number_of, profile_of
from fracinv.discretization.base import Discretization
from fracinv.discretization.conditions import Condition, Dirichlet, Neumann, Robin
from fracinv.discretization.p1 import GalerkinP1, LumpedMassP1
from fracinv.errors import FracinvError
from fracinv.forward.model import ForwardModel
from fracinv.mesh.mesh import Mesh

_CONDITIONS = {"dirichlet": (Dirichlet, 0, 1), "neumann": (Neumann, 0, 1), "robin": (Robin, 1, 2)}


def add_mesh(parser: argparse.ArgumentParser, nargs: str | None = None) -> None:
    parser.add_argument(
        "mesh", metavar="MESH", nargs=nargs, help="a gmsh file, or any of meshio's formats"
    )
    parser.add_argument(
        "--touching",
        choices=("refuse", "merge", "keep"),
        default="refuse",
        help="what to do with parts that touch but share no nodes (default: refuse)",
    )


def add_equation(parser: argparse.ArgumentParser, **alpha: Any) -> None:
    group = parser.add_argument_group("the equation")
    usually: dict[str, Any] = {"type": float, "required": True, "help": "the order, in (0, 2]"}
    group.add_argument("--alpha", **(usually | alpha))
    group.add_argument(
        "--discretization",
        default="galerkin",
        metavar="NAME",
        help="galerkin (default), lumped, or module:Class",
    )
    repeated: dict[str, Any] = {"action": "extend", "nargs": "+", "default": []}
    for name, usual in (("diffusivity", 1), ("reaction", 0)):
        text = f"a formula in x, y, z, or a number for each region (default: {usual})"
        group.add_argument(f"--{name}", metavar="[REGION=]VALUE", help=text, **repeated)
    text = (
        "dirichlet[:VALUE], neumann[:FLUX] or robin:COEFFICIENT[:AMBIENT]; other parts keep u = 0"
    )
    group.add_argument("--boundary", metavar="[NAME=]CONDITION", help=text, **repeated)
    group.add_argument("--source-profile", metavar="FORMULA", help="the source's factor in time t")


def discretization_class(name: str) -> type[Discretization]:
    if name in ("galerkin", "lumped"):
        return GalerkinP1 if name == "galerkin" else LumpedMassP1
    module, _, attribute = name.rpartition(":")
    if not module:
        raise FracinvError(
            f"Unknown discretization {name!r}; use galerkin, lumped or module:Class."
        )
    folder = os.getcwd()
    if module.endswith(".py"):
        folder = str(Path(module).resolve().parent)
        module = Path(module).stem
    if folder not in sys.path:
        sys.path.insert(0, folder)
    try:
        found = getattr(importlib.import_module(module), attribute)
    except Exception as error:  # Whatever the user's module raises, it cannot be used.
        raise FracinvError(
            f"Cannot import {name} ({type(error).__name__}: {error}); run from the module's "
            "folder, or install it."
        ) from error
    if not (isinstance(found, type) and issubclass(found, Discretization)):
        raise FracinvError(f"{name} is not a subclass of fracinv.Discretization; name one that is.")
    return found


def source_files(options: argparse.Namespace) -> list[Path]:
    """Return the file of a user's class, which is an input like any other."""
    if ":" not in options.discretization:
        return []
    file = inspect.getsourcefile(discretization_class(options.discretization))
    return [Path(file)] if file else []


def _by_group(items: list[str], groups: Mapping[Any, Any], flag: str) -> str | dict[Any, str]:
    """Return one text for everywhere, or a text for each named group."""
    texts = {}
    for item in items:
        match = re.fullmatch(r"(.*[^<>=])=([^=].*)", item, re.S)
        known = max((str(g) for g in groups if item.startswith(f"{g}=")), key=len, default=None)
        if known is None and match is None:
            if len(items) > 1:
                raise FracinvError(
                    f"{flag} takes one value for everywhere, or NAME=VALUE for each group."
                )
            return item
        name = known or (match[1] if match else "")
        key = int(name) if name not in groups and name.isdecimal() else name
        if key in texts:
            raise FracinvError(f"{flag} names {name!r} twice; keep one.")
        texts[key] = item[len(name) + 1 :]
    return texts


def _condition(text: str, mesh: Mesh) -> Condition:
    word, *values = text.split(":")
    kind, fewest, most = _CONDITIONS.get(word.strip().lower(), (None, 0, 0))
    if kind is None or not fewest <= len(values) <= most:
        raise FracinvError(
            f"Cannot read the condition {text!r:.60}; write dirichlet[:VALUE], neumann[:FLUX] or "
            "robin:COEFFICIENT[:AMBIENT]."
        )
    return kind(*(field_of(value, mesh.frame) for value in values))


@dataclass(frozen=True)
class Physics:
    """Makes the space that the flags describe, on any mesh."""

    kind: type[Discretization]
    diffusivity: list[str]
    reaction: list[str]
    boundary: list[str]

    @classmethod
    def of(cls, options: argparse.Namespace) -> "Physics":
        kind = discretization_class(options.discretization)
        return cls(kind, options.diffusivity, options.reaction, options.boundary)

    def __call__(self, mesh: Mesh) -> Discretization:
        given: dict[str, Any] = {}
        for name in ("diffusivity", "reaction"):
            if isinstance(texts := _by_group(getattr(self, name), mesh.regions, f"--{name}"), str):
                given[name] = field_of(texts, mesh.frame)
            elif texts:
                given[name] = {region: number_of(text) for region, text in texts.items()}
        if isinstance(texts := _by_group(self.boundary, mesh.boundaries, "--boundary"), str):
            given["boundary"] = _condition(texts, mesh)
        elif texts:
            given["boundary"] = {name: _condition(text, mesh) for name, text in texts.items()}
        return self.kind(mesh, **given)


def read_space(options: argparse.Namespace) -> Discretization:
    return Physics.of(options)(Mesh.read(options.mesh, touching=options.touching))


def model_on(
    space: Discretization, options: argparse.Namespace, alpha: float | None = None
) -> ForwardModel:
    return ForwardModel(
        space, alpha or options.alpha, source_profile=profile_of(options.source_profile)
    )
