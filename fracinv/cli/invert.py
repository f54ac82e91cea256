"""Recover fields, profiles and numbers from snapshots or sensors."""

import argparse

from fracinv.cli.data import Data, add_data
from fracinv.cli.fit import add_fit, free_numbers
from fracinv.cli.inputs import Inputs
from fracinv.cli.memory import MEMORIES
from fracinv.cli.method import Method, add_method
from fracinv.cli.output import add_output
from fracinv.cli.physics import add_equation, add_mesh, add_solver, equation_tables
from fracinv.cli.priors import add_priors, prior_options
from fracinv.cli.problem.description import Description
from fracinv.cli.problem.inversion import invert
from fracinv.cli.results import add_pictures, output_table

EXAMPLE = (
    "fracinv invert meshes/plate.msh --alpha 1.5 \\\n"
    "      --snapshot 0.2=early.csv --snapshot 0.6=late.vtu:u --out result"
)
# The order of ordinary diffusion starts the search where --alpha auto meets --fit.
_FIRST_ORDER = 1.0


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_mesh(parser)
    add_output(parser, required=True)
    add_data(parser)
    add_method(parser)
    add_priors(parser)
    add_fit(parser)
    add_pictures(parser)
    add_solver(parser)
    add_equation(parser, type=str, help=f"auto, to estimate one order; {MEMORIES}")


def run(options: argparse.Namespace) -> None:
    measured = Data(options)
    method = Method(options, len(measured.times))
    # The summary records what was used, so that a rerun does not depend on the defaults.
    options.method = method.name
    options.mu = method.mu_words
    inputs = Inputs(options)
    alpha = method.alpha or (_FIRST_ORDER if method.fitted else "auto")
    tables = equation_tables(options, inputs, alpha) | {
        "known": method.known_table(inputs),
        "data": measured.table(inputs),
        "solver": method.solver_table() | prior_options(options, method.unknowns, inputs),
        "output": output_table(options, inputs.mesh.dim),
    }
    free_numbers(options, method.fitted, tables, inputs.mesh)
    invert(Description(tables, mesh=inputs.mesh), options)
