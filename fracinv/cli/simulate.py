"""Solve the forward problem, and write snapshots that invert reads."""

import argparse
import re
import shlex
import sys
from dataclasses import dataclass, fields, replace
from typing import Any, get_args

import numpy as np

from fracinv.arrays import as_count, as_generator, as_positive
from fracinv.cli.inputs import stated
from fracinv.cli.output import Output, add_output
from fracinv.cli.physics import add_equation, add_mesh, add_solver, described
from fracinv.cli.points import AddPoints
from fracinv.cli.problem.calls import Call
from fracinv.cli.problem.description import Description
from fracinv.cli.problem.reader import Slot
from fracinv.cli.provenance import provenance
from fracinv.discretization.base import Discretization, system_of
from fracinv.discretization.delta import deltas_in
from fracinv.formulas.vertex_field import VertexField
from fracinv.io.files import write_text
from fracinv.measurements.data import Snapshots, by_time, measurement_times
from fracinv.measurements.files.writing import write_fields
from fracinv.measurements.simulated_noise import NoiseKind
from fracinv.results.names import FIELDS
from fracinv.studies.tabular import json_document

EXAMPLE = (
    "fracinv simulate meshes/plate.msh --alpha 1.5 --times 0.2 0.6 \\\n"
    '      --initial "sin(pi*x)*sin(pi*y)" --source 1 --noise 1e-3 --refine 1 --out data'
)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_mesh(parser)
    parser.add_argument("--times", type=float, nargs="+", required=True, metavar="T")
    for name in FIELDS:
        parser.add_argument(
            f"--{name}",
            action=AddPoints,
            default="0",
            metavar="FIELD",
            help="a formula in x, y, z, FILE[:NAME], or points like 5*delta(0.3,0.4) (default: 0)",
        )
    parser.add_argument(
        "--noise",
        type=float,
        default=0.0,
        metavar="LEVEL",
        help="relative to each snapshot's largest value",
    )
    parser.add_argument("--noise-kind", choices=get_args(NoiseKind), default="gaussian")
    parser.add_argument(
        "--noise-length", type=float, metavar="L", help="of a correlation: in space, or in readings"
    )
    parser.add_argument("--seed", type=int, default=0, help="of the noise (default: 0)")
    parser.add_argument(
        "--refine",
        type=int,
        default=0,
        metavar="N",
        help="solve on a mesh refined N times, for data independent of MESH",
    )
    add_output(parser, required=True)
    add_solver(parser)
    add_equation(parser)


def _carried(field: Any, space: Discretization, fine: Discretization) -> Any:
    """Take a file's values to the finer space. Every other field holds on both."""
    if not isinstance(field, np.ndarray):
        return field
    if system_of(fine).dofs.are_vertices:
        return VertexField(space.mesh, field).on(fine.mesh)
    return space.evaluate(field, fine.dof_points)


def _in_space(field: Any) -> Any:
    """Leave out the profiles of any points."""
    return [replace(delta, profile=None) for delta in deltas_in(field)] or field


def _quoted(word: str) -> str:
    """Quote for the system's shell. Both of those on Windows take double quotes."""
    if sys.platform != "win32":
        return shlex.quote(word)
    return word if re.fullmatch(r"[\w.=:/\\+-]+", word) else f'"{word}"'


@dataclass(frozen=True)
class _Simulation:
    """The keys of the table ``simulate``, which are also flags."""

    times: list[float]
    refine: int = 0
    noise: float = 0.0
    noise_kind: NoiseKind = "gaussian"
    noise_length: float | None = None
    seed: int = 0

    def __post_init__(self) -> None:
        measurement_times(self.times)
        as_count(self.refine, "refine", 0)
        as_positive(self.noise, "noise", or_zero=True)
        as_generator(self.seed)


def run(options: argparse.Namespace) -> None:
    table = stated({key.name: getattr(options, key.name) for key in fields(_Simulation)})
    _Simulation(**table)  # A large mesh is not read for a wrong flag.
    simulate(described(options, simulate=table), options)


def simulate(description: Description, options: argparse.Namespace) -> None:
    root = description.root
    root["output"].require_keys(["folder"])
    arguments = description.reader.arguments(root["simulate"], _Simulation, Slot())
    plan = Call(root["simulate"], _Simulation, **arguments)()
    times = np.sort(measurement_times(plan.times))
    labels = [f"{time:.14g}" for time in times]
    tables = [f"snapshot_{label}.csv" for label in labels]
    refined = Call(
        root["space"],
        lambda make: make(description.mesh.refined(plan.refine)),
        make=description.discretizer,
    )
    model = description.model(refined if plan.refine else None)
    known = description.known()
    for name in description.guesses:
        raise root.refusal(f"A simulation fits nothing; give {name} as a plain number.")
    written = [*tables, "simulation.vtu", "simulation.json", "simulation.toml"]
    output = Output(options, written, description.files, alike=["snapshot_*.csv"])

    fine = model().space
    space = description.space()
    given = dict.fromkeys(FIELDS, 0.0) | known()
    with root.blamed():
        truth = {name: space.project(_in_space(field)) for name, field in given.items()}
        if plan.refine:
            given = {name: _carried(field, space, fine) for name, field in given.items()}
        values = model().solve(times, **given)
        data = Snapshots(times, fine.evaluate(values, space.dof_points) if plan.refine else values)
        shape = {"length": plan.noise_length, "points": space.dof_points}
        data = data.with_noise(plan.noise, plan.seed, plan.noise_kind, **shape)

    with output.staged() as stage:
        for table, snapshot in zip(tables, data.values, strict=True):
            write_fields(stage / table, space, {"u": snapshot})
        steps = {
            f"u@{label}": snapshot for label, snapshot in zip(labels, data.values, strict=True)
        }
        write_fields(stage / "simulation.vtu", space, steps | truth)
        snapshots = {"times": times, "files": tables, "noise_std": by_time(data)}
        write_text(
            stage / "simulation.json",
            json_document("simulation", provenance(options, output) | {"snapshots": snapshots}),
        )
        description.write(stage / "simulation.toml", output.folder)
    pairs = (
        f"{label}={output.folder / table}" for label, table in zip(labels, tables, strict=True)
    )
    print(
        "To invert them, pass" + " to fracinv invert" * bool(description.root.file),
        *(f"--snapshot {_quoted(pair)}" for pair in pairs),
    )
