"""The flags that describe the mesh and the equation, which several commands share."""

import argparse
import inspect
import re
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from fracinv.cli.classes import imported_class
from fracinv.cli.conditions import FORMS, condition_of
from fracinv.cli.inputs import Inputs, add_file_options, names_a_file
from fracinv.cli.memory import MEMORIES, MemoryCall, memory_of, number_or_text, own_memory
from fracinv.discretization.base import Discretization
from fracinv.discretization.p1 import GalerkinP1, LumpedMassP1
from fracinv.errors import FracinvError
from fracinv.formulas.vertex_field import VertexField
from fracinv.forward.model import ForwardModel
from fracinv.linalg.factors import SOLVERS
from fracinv.mesh.mesh import Mesh
from fracinv.series import Profile
from fracinv.spectral.krylov.basis import KrylovBasis

# Each coefficient's value where its flag is left out.
COEFFICIENTS = {"diffusivity": 1.0, "capacity": 1.0, "reaction": 0.0, "ambient": 0.0}
_MEANINGS = {
    "diffusivity": 'k, also a tensor such as "[[3,1],[1,2]]"',
    "capacity": "the factor on the time derivative",
    "reaction": "c in c (u - ambient)",
    "ambient": "the value that the reaction draws towards",
}


def add_mesh(parser: argparse.ArgumentParser, nargs: str | None = None) -> None:
    parser.add_argument(
        "mesh", metavar="MESH", nargs=nargs, help="a file of gmsh, VTK, Abaqus or another mesher"
    )
    parser.add_argument(
        "--touching",
        choices=("refuse", "merge", "keep"),
        default="refuse",
        help="what to do with sides that touch but share no nodes (default: refuse)",
    )


def add_equation(parser: argparse.ArgumentParser, **alpha: Any) -> None:
    group = parser.add_argument_group("the equation")
    usually: dict[str, Any] = {"type": number_or_text, "required": True, "help": MEMORIES}
    group.add_argument("--alpha", **(usually | alpha))
    group.add_argument(
        "--discretization",
        default="galerkin",
        metavar="NAME",
        help="galerkin (default), lumped, or module:Class",
    )
    repeated: dict[str, Any] = {"action": "extend", "nargs": "+", "default": []}
    for name, usual in COEFFICIENTS.items():
        text = (
            f"{_MEANINGS[name]}: a formula in x, y, z, FILE[:NAME], or a number for each region "
            f"(default: {usual:g})"
        )
        group.add_argument(f"--{name}", metavar="[REGION=]VALUE", help=text, **repeated)
    group.add_argument(
        "--symmetry", choices=("axial", "spherical"), help="the first coordinate is the radius"
    )
    text = (
        f"{FORMS}; other parts keep u = 0. A value, flux or ambient value may be a field, a "
        "profile, or FIELD@PROFILE"
    )
    group.add_argument("--boundary", metavar="[NAME=]CONDITION", help=text, **repeated)
    group.add_argument(
        "--source-profile",
        metavar="PROFILE",
        help="the source's factor in time: a formula in t, or a log [steps:]FILE[:NAME]",
    )
    add_file_options(parser)


def add_solver(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--solver",
        choices=SOLVERS,
        default="auto",
        help="of the linear systems; petsc spreads the work over the ranks of mpiexec "
        "(default: auto)",
    )


def discretization_class(name: str) -> type[Discretization]:
    if name in ("galerkin", "lumped"):
        return GalerkinP1 if name == "galerkin" else LumpedMassP1
    if not name.rpartition(":")[0]:
        raise FracinvError(
            f"Unknown discretization {name!r}; use galerkin, lumped or module:Class."
        )
    return imported_class(name, Discretization)


def own_classes(options: argparse.Namespace) -> list[type]:
    """Return the user's classes that the flags name."""
    name = options.discretization
    return [discretization_class(name)] * (":" in name) + own_memory(options.alpha)


def source_files(options: argparse.Namespace) -> list[Path]:
    """Return the files of a user's classes, which are inputs like any other."""
    files = dict.fromkeys(map(inspect.getsourcefile, own_classes(options)))
    return [Path(file) for file in files if file]


def _by_group(items: list[str], groups: Mapping[Any, Any], flag: str) -> str | dict[Any, str]:
    """Return one text for everywhere, or a text for each named group."""
    texts = {}
    for item in items:
        match = re.fullmatch(r"(.*[^<>=])=([^=].*)", item, re.S)
        known = max((str(g) for g in groups if item.startswith(f"{g}=")), key=len, default=None)
        if known is None and (match is None or names_a_file(item)):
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


def _coefficient(name: str, texts: str | dict[Any, str], inputs: Inputs) -> Any:
    if isinstance(texts, str):
        return inputs.coefficient(texts, name)
    values = {region: inputs.coefficient(text, name) for region, text in texts.items()}
    for region in (region for region, value in values.items() if callable(value)):
        raise FracinvError(
            f"The {name} of {region!r} varies in space, but a region takes a constant; give one "
            "formula or one file for the whole mesh."
        )
    return values


@dataclass(frozen=True, eq=False)
class EquationFlags:
    """Makes the space that the flags describe, on any mesh of the domain.

    `terms` holds the keywords of the space that were given.
    """

    kind: type[Discretization]
    terms: Mapping[str, Any]
    source_profile: Profile | None
    solver: str = "auto"

    @classmethod
    def of(cls, options: argparse.Namespace, inputs: Inputs) -> "EquationFlags":
        kind = discretization_class(options.discretization)
        mesh = inputs.mesh
        terms: dict[str, Any] = {"symmetry": options.symmetry} if options.symmetry else {}
        for name in COEFFICIENTS:
            if items := getattr(options, name):
                terms[name] = _coefficient(
                    name, _by_group(items, mesh.regions, f"--{name}"), inputs
                )
        if isinstance(texts := _by_group(options.boundary, mesh.boundaries, "--boundary"), str):
            terms["boundary"] = condition_of(texts, inputs)
        elif texts:
            terms["boundary"] = {name: condition_of(text, inputs) for name, text in texts.items()}
        profile = options.source_profile
        solver = getattr(options, "solver", "auto")
        return cls(kind, terms, None if profile is None else inputs.profile(profile), solver)

    def __call__(self, mesh: Mesh) -> Discretization:
        terms: dict[str, Any] = {
            name: term.on(mesh) if isinstance(term, VertexField) else term
            for name, term in self.terms.items()
        }
        return self.kind(mesh, **terms)

    def basis(self, space: Discretization) -> KrylovBasis | None:
        return None if self.solver == "auto" else KrylovBasis(space, solver=self.solver)

    def model(self, space: Discretization, alpha: float | str | MemoryCall) -> ForwardModel:
        return ForwardModel(
            space, memory_of(alpha), self.basis(space), source_profile=self.source_profile
        )


def read_mesh(options: argparse.Namespace) -> Mesh:
    return Mesh.read(options.mesh, touching=options.touching)


def read_model(options: argparse.Namespace) -> ForwardModel:
    mesh = read_mesh(options)
    physics = EquationFlags.of(options, Inputs(options, mesh))
    return physics.model(physics(mesh), options.alpha)
