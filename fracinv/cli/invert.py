"""Recover fields, profiles and numbers from snapshots or sensors."""

import argparse
from typing import Any

import numpy as np

from fracinv.cli.data import Data, add_data
from fracinv.cli.inputs import Inputs
from fracinv.cli.method import Method, add_method
from fracinv.cli.output import Output
from fracinv.cli.physics import Physics, add_equation, add_mesh, read_mesh, source_files
from fracinv.inverse.filters.alternating import AlternatingQBVSolver
from fracinv.inverse.gaussian.solver import BayesianSolver
from fracinv.inverse.result import Reconstruction, summary_of
from fracinv.io.files import write_text
from fracinv.measurements.data import Snapshots, at_times
from fracinv.progress import report
from fracinv.studies.tabular import json_document

EXAMPLE = (
    "fracinv invert meshes/plate.msh --alpha 1.5 --method bayes \\\n"
    "      --snapshot 0.2=early.csv --snapshot 0.6=late.vtu:u --out result"
)
_RESULTS = ("result.vtu", "result.csv", "result.png")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_mesh(parser)
    parser.add_argument("--out", required=True, metavar="DIR")
    add_data(parser)
    add_method(parser)
    parser.set_defaults(fit=[])
    add_equation(parser, type=str, help="the order, in (0, 2], or auto to estimate it")


def run(options: argparse.Namespace) -> None:
    measured = Data(options)
    method = Method(options, len(measured.times))
    options.method = method.name
    inputs = Inputs(options, read_mesh(options))
    physics = Physics.of(options, inputs)
    space = physics(inputs.mesh)
    known = method.known_fields(space, inputs)
    files = [options.mesh, *measured.files, *inputs.files, *source_files(options)]
    output = Output(options.out, [*_RESULTS, "summary.json"], files)
    data = measured.read(space, inputs)
    chosen: dict[str, Any] = {}
    alpha = method.alpha
    if alpha is None:
        estimate = estimate_order(
            space,
            data,
            unknowns=method.unknowns,
            known=known,
            source_profile=physics.source_profile,
        )
        alpha = estimate.alpha
        chosen = {"alpha_std": estimate.std}
        print(estimate)
    model = physics.model(space, alpha)
    result: Reconstruction
    if method.name == "bayes":
        result = BayesianSolver(model, method.unknowns, **method.solver_options).solve(data, known)
    else:
        outer = at_times(data, np.array([0, len(data.times) - 1]))
        assert isinstance(outer, Snapshots)
        result = AlternatingQBVSolver(model, method.mu).solve(outer)
    print(result)
    with output.staged() as stage:
        for name in _RESULTS:
            report(f"writing {name}")
            result.write(stage / name)
        summary = output.provenance(options) | {"result": summary_of(result) | chosen}
        write_text(stage / "summary.json", json_document("summary", summary))
