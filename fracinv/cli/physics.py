"""The flags that describe the mesh and the equation, which several commands share."""

import argparse
import re
from collections.abc import Mapping
from typing import Any

from fracinv.cli.conditions import FORMS, condition_of
from fracinv.cli.inputs import Inputs, add_file_options, names_a_file, stated
from fracinv.cli.memory import MEMORIES, alpha_of, number_or_text
from fracinv.cli.problem.description import Description
from fracinv.errors import FracinvError
from fracinv.linalg.factors import SOLVERS
from fracinv.results.names import FIELDS

# Each coefficient's value where its flag is left out.
COEFFICIENTS = {"diffusivity": 1.0, "capacity": 1.0, "reaction": 0.0, "ambient": 0.0}
_SPACES = {"galerkin": "GalerkinP1", "lumped": "LumpedMassP1"}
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


def _by_group(items: list[str], groups: Mapping[Any, Any], flag: str) -> str | dict[str, str]:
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
        if name in texts:
            raise FracinvError(f"{flag} names {name!r} twice; keep one.")
        texts[name] = item[len(name) + 1 :]
    return texts


def _coefficient(name: str, texts: str | dict[str, str], inputs: Inputs) -> Any:
    if isinstance(texts, str):
        return inputs.coefficient(texts, name)
    values = {region: inputs.coefficient(text, name) for region, text in texts.items()}
    for region in (region for region, value in values.items() if _varies(value)):
        raise FracinvError(
            f"The {name} of {region!r} varies in space, but a region takes a constant; give one "
            "formula or one file for the whole mesh."
        )
    return values


def _varies(value: Any) -> bool:
    return any(map(_varies, value)) if isinstance(value, list) else not isinstance(value, float)


def equation_tables(options: argparse.Namespace, inputs: Inputs, alpha: Any) -> dict[str, Any]:
    """Return the tables of the mesh, the space and the model."""
    name = options.discretization
    if name not in _SPACES and not name.rpartition(":")[0]:
        raise FracinvError(
            f"Unknown discretization {name!r}; use galerkin, lumped or module:Class."
        )
    mesh = inputs.mesh
    space = stated({"type": _SPACES.get(name, name), "symmetry": options.symmetry})
    for name in COEFFICIENTS:
        if items := getattr(options, name):
            space[name] = _coefficient(name, _by_group(items, mesh.regions, f"--{name}"), inputs)
    if isinstance(texts := _by_group(options.boundary, mesh.boundaries, "--boundary"), str):
        space["boundary"] = condition_of(texts, inputs)
    elif texts:
        space["boundary"] = {name: condition_of(text, inputs) for name, text in texts.items()}
    model = {"alpha": alpha}
    if options.source_profile is not None:
        model["source_profile"] = inputs.profile(options.source_profile)
    if getattr(options, "solver", "auto") != "auto":
        model["basis"] = {"type": "KrylovBasis", "solver": options.solver}
    return {"mesh": inputs.mesh_table, "space": space, "model": model}


def described(options: argparse.Namespace, **others: Any) -> Description:
    """Return the equation, with any fields that the command has flags for, and `others` tables."""
    alpha = alpha_of(options.alpha)
    inputs = Inputs(options)
    tables = equation_tables(options, inputs, alpha)
    texts = stated({name: getattr(options, name, None) for name in FIELDS})
    tables["known"] = {name: inputs.field(text) for name, text in texts.items()}
    return Description(tables | others, mesh=inputs.mesh)
