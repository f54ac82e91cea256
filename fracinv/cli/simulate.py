"""Solve the forward problem, and write snapshots that invert reads."""

import argparse
import re
import shlex
import sys
from typing import Any, get_args

import numpy as np

from fracinv.arrays import as_count, as_generator, as_positive
from fracinv.cli.inputs import Inputs
from fracinv.cli.memory import alpha_of
from fracinv.cli.output import Output, add_output
from fracinv.cli.physics import (
    EquationFlags,
    add_equation,
    add_mesh,
    add_solver,
    read_mesh,
    source_files,
)
from fracinv.cli.points import AddPoints
from fracinv.cli.provenance import provenance
from fracinv.discretization.base import Discretization, system_of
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


def _quoted(word: str) -> str:
    """Quote for the system's shell. Both of those on Windows take double quotes."""
    if sys.platform != "win32":
        return shlex.quote(word)
    return word if re.fullmatch(r"[\w.=:/\\+-]+", word) else f'"{word}"'


def run(options: argparse.Namespace) -> None:
    times = np.sort(measurement_times(options.times))
    alpha_of(options.alpha)
    as_generator(options.seed)
    as_positive(options.noise, "--noise", or_zero=True)
    labels = [f"{time:.14g}" for time in times]
    tables = [f"snapshot_{label}.csv" for label in labels]
    inputs = Inputs(options, read_mesh(options))
    physics = EquationFlags.of(options, inputs)
    space = fine = physics(inputs.mesh)
    fields = {name: inputs.field(getattr(options, name), space) for name in FIELDS}
    output = Output(
        options,
        [*tables, "simulation.vtu", "simulation.json"],
        [options.mesh, *inputs.files, *source_files(options)],
        alike=["snapshot_*.csv"],
    )
    truth = {name: space.project(field) for name, field in fields.items()}
    if as_count(options.refine, "--refine", 0):
        fine = physics(space.mesh.refined(options.refine))
        fields = {name: _carried(field, space, fine) for name, field in fields.items()}

    values = physics.model(fine, options.alpha).solve(times, **fields)
    data = Snapshots(times, values if fine is space else fine.evaluate(values, space.dof_points))
    shape = {"length": options.noise_length, "points": space.dof_points}
    data = data.with_noise(options.noise, options.seed, options.noise_kind, **shape)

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
    pairs = (
        f"{label}={output.folder / table}" for label, table in zip(labels, tables, strict=True)
    )
    print("To invert them, pass", *(f"--snapshot {_quoted(pair)}" for pair in pairs))
