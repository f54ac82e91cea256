"""Recover fields, profiles and numbers from snapshots or sensors."""

import argparse

from fracinv.cli.data import Data, add_data
from fracinv.cli.fit import Parametrization, add_fit, parameters_of
from fracinv.cli.inputs import Inputs
from fracinv.cli.memory import MEMORIES
from fracinv.cli.method import Method, add_method
from fracinv.cli.output import Output, add_output
from fracinv.cli.physics import (
    EquationFlags,
    add_equation,
    add_mesh,
    add_solver,
    read_mesh,
    source_files,
)
from fracinv.cli.priors import add_priors, prior_options
from fracinv.cli.provenance import provenance
from fracinv.cli.results import add_pictures, picture_options, result_files, write_result
from fracinv.inverse.calibration.order import estimate_order
from fracinv.inverse.calibration.solver import calibrate
from fracinv.inverse.filters.result import FilterReconstruction
from fracinv.io.files import write_text
from fracinv.results.reconstruction import Reconstruction
from fracinv.studies.tabular import json_document

EXAMPLE = (
    "fracinv invert meshes/plate.msh --alpha 1.5 \\\n"
    "      --snapshot 0.2=early.csv --snapshot 0.6=late.vtu:u --out result"
)
# The order of ordinary diffusion starts the search where --alpha auto meets --fit.
_FIRST_ORDER = 1.0
_LCURVE = "lcurve.png"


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
    inputs = Inputs(options, read_mesh(options))
    physics = EquationFlags.of(options, inputs)
    space = physics(inputs.mesh)
    basis = physics.basis(space)  # Ranks share the assembly only if this comes first.
    known = method.known_fields(space, inputs)
    method.solver_options |= prior_options(options, method.unknowns, inputs)
    alpha = method.alpha or _FIRST_ORDER
    fit = Parametrization(physics, space, alpha, known)
    parameters = parameters_of(options, method.fitted, fit.numbers)
    files = [options.mesh, *measured.files, *inputs.files, *source_files(options)]
    written = [*result_files(method.profiles), *[_LCURVE] * method.is_filter, "summary.json"]
    output = Output(options, written, files, [_LCURVE, "source_profile.csv", "boundary_*.csv"])
    data = measured.read(space, inputs)
    sought = [name for name in method.unknowns if name not in known]
    pictures = picture_options(options, space, data, sought)

    spread = {}
    unknowns = method.unknowns
    if method.alpha is None and not options.fit:
        profile = physics.source_profile
        estimate = estimate_order(
            space, data, unknowns=unknowns, known=known, source_profile=profile, basis=basis
        )
        alpha = estimate.alpha
        spread = {"alpha_std": estimate.std}
        print(estimate)
    result: Reconstruction
    if parameters:
        result = calibrate(
            fit.build, data, parameters, unknowns, fit.known, **method.solver_options
        )
        if "alpha" in parameters:
            spread = {"alpha_std": result.parameter_std["alpha"]}
    else:
        result = method.solved(physics.model(space, alpha), data, known)
    print(result)

    with output.staged() as stage:
        write_result(stage, result, method.profiles, pictures)
        if isinstance(result, FilterReconstruction):
            result.plot_lcurve(stage / _LCURVE)
        summary = provenance(options, output) | {"result": result.summary() | spread}
        write_text(stage / "summary.json", json_document("summary", summary))
